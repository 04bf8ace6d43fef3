"""The search for all points: generations of lanes, until they find nothing new."""

from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

import torch
from torch import Tensor

from .._arrays import to_device
from .._linalg.sparse import Sparse
from .._local import Field, Frame, Goal, GradientField, LaneStatus, LocalResult
from .._local.lbfgs import Lbfgs
from .._local.stationary.following import EigenvectorFollowing
from .._local.stationary.modes import SOFT_MODES
from .._local.stationary.zeros import UndampedNewton
from .._problem.starts import GivenStarts
from .._problem.tags import NO_TAGS
from .._status import Status, logger
from .._verify.stationary.verification import Verifier
from .._verify.stationary.verified import Verified
from .catalogue import Catalogue
from .key import Key
from .starts import SmoothStarts, Starts

_MAX_POINTS = 5000
_MAX_DEGENERATE = 200  # With no key, so many points with zero modes are a continuum.
_VECTORS_PER_POINT = 4 * (SOFT_MODES + 12)  # A point's memory, with copies and lanes to spare.
_PATIENCE = 3  # Generations with no new point before the search stops, at the least.
_USEFUL_YIELD = 0.01  # New points for each lane, above which the same kind of lane runs again.
_LEAST_LANES = 4
_ROUNDS, _SPARSE_ROUNDS, _FOLLOWING_ROUNDS, _DESCENT_ROUNDS = 40, 30, 80, 200


class Kind(Enum):
    """How the lanes of a generation move."""

    PLAIN = "Newton's method"
    DEFLATED = "Newton's method, repelled by the known points"
    STEERED = "to a chosen index, or with sparse matrices downhill"


@dataclass
class LandscapeSearch:
    """Collects the zeros of `field`. With `index`, other points only seed new starts."""

    field: Field
    index: int | None = None
    key: Key | None = None
    max_points: float | None = None
    patience: float | None = None
    gtol: float | None = None
    most_lanes: int | None = None
    seed: int = 0
    given: GivenStarts | None = None

    deflates: ClassVar[bool] = True  # A benchmark turns it off.

    def __post_init__(self) -> None:
        field, self.space, self.budget = self.field, self.field.gate.space, self.field.gate.budget
        self.frame, self.is_sparse = Frame.of(self.space), isinstance(field.form, Sparse)
        self.catalogue = Catalogue(self.frame, self.key)
        self.verify = Verifier(field, self.frame, self.gtol)
        kind_of_starts = SmoothStarts if self.is_sparse else Starts
        self.starts = kind_of_starts(field, self.catalogue, self.seed, self.given or GivenStarts())
        # On a mesh most plain lanes end at the same few points, so deflation comes first there.
        self.kinds = [Kind.DEFLATED, Kind.PLAIN] if self.is_sparse else [Kind.PLAIN, Kind.DEFLATED]
        self.kinds += [Kind.STEERED] * field.symmetric
        if self.index == 0 or (self.index and not self.is_sparse):
            self.kinds = [Kind.STEERED]

        n = self.space.n
        wide = int(min(512, 8 * field.gate.free_rows / n, 1e5 / n**2))
        lanes = self.most_lanes or max(wide, 8 if field.form.colours > 64 else 32)
        self.lanes = min(lanes, max(1, field.lanes_that_fit() * 4 // 5))
        room = field.gate.memory / (_VECTORS_PER_POINT * n * self.space.dtype.itemsize)
        self.most_points = int(max(1, min(_MAX_POINTS, room))) if self.is_sparse else _MAX_POINTS
        self.turn = 0  # Counts the changes of kind.
        self.launched = self.launched_at_discovery = 0  # Lanes so far, and up to the last find.
        self.saw_finite = False

    def wanted(self) -> Verified:
        """The points to report, in ascending order of value."""
        points = self.catalogue.points
        order = points.f.argsort(stable=True)
        order = order[self._is_wanted(points)[order]]
        return points.take(order[: int(min(self.max_points or self.most_points, len(order)))])

    def count(self) -> int:
        return int(self._is_wanted(self.catalogue.points).sum())

    def advance(self) -> None:
        """Run one generation, and stop the budget if that was the last."""
        kind = self.kinds[self.turn % len(self.kinds)]
        count, before = self._affordable_lanes(kind), self.count()
        steers = kind is Kind.STEERED and not self.is_sparse
        ends = self._follow_eigenvectors(count) if steers else self._run_newton(kind, count)
        self.saw_finite = self.saw_finite or bool(ends.f.isfinite().any())
        converged = ends.x[to_device(ends.status == LaneStatus.CONVERGED, self.space.device)]
        with self.field.gate.fun.engine.paused():  # Only true calls vouch for a point.
            points, _ = self.verify(self.catalogue.unseen(converged))
        if len(self.catalogue) - before >= self.most_points:
            points = points.take(self._is_wanted(points))
        self.catalogue.add(points)

        new = self.count() - before
        self.launched += count
        if new:
            self.launched_at_discovery = self.launched
        # Any new point is enough to go on if most lanes converge, as they are then cheap.
        self.turn += new <= (0 if 2 * len(converged) > count else _USEFUL_YIELD * count)
        logger.debug("%d %s lanes: %d converged, %d new.", count, kind.name, len(converged), new)
        self._stop_if_finished()

    @property
    def _is_finding(self) -> bool:
        """Whether the last generation found a new point, or this is the first."""
        return self.launched == self.launched_at_discovery

    def _is_wanted(self, points: Verified) -> Tensor:
        return (points.index == (self.index or 0)) | (self.index is None)

    def _symmetries(self) -> int:
        """How many zero modes every known point has. One variable at least is left."""
        counts = self.catalogue.points.zero_modes
        return min(int(counts.min()), self.space.n - 1) if len(counts) else 0

    def _affordable_lanes(self, kind: Kind) -> int:
        """Under a budget, the lanes must be able to finish and to have their ends verified."""
        field, rounds = self.field, _FOLLOWING_ROUNDS if kind is Kind.STEERED else _ROUNDS
        to_verify = 8 * SOFT_MODES * field.evals_per_value if self.is_sparse else 2 * self.space.n
        each = field.evals_per_jacobian * rounds / 2 + to_verify + 8
        room = (self.budget.max_evals - self.budget.nfev) / each
        return int(min(self.lanes, max(_LEAST_LANES if room > _LEAST_LANES else 1, room)))

    def _fresh_starts(self, count: int, lanes: int) -> Tensor:
        """At least `count` starts for a generation of `lanes`, which need no known point."""
        x, given = self.starts.fresh(count), self.starts.given.points
        if self.launched == 0:
            return torch.cat([self.space.x0, x[1:], x[:0] if given is None else given[0]])
        # With a key, far points are poor copies of near ones.
        outward = self.key is None or len(self.catalogue) == 0
        # Before giving up, look at other scales, unless a symmetry or a mesh makes that costly.
        if self._is_finding or self.is_sparse or (not outward and self._symmetries()):
            return x
        return torch.cat([self.starts.other_scales(lanes // 4, outward), x])

    def _parents(self, count: int, weights: Tensor | float = 1.0) -> Verified:
        """Known points to start near.

        A point that few lanes reach is preferred, as its neighbours tend to be hard to reach too.
        """
        known = self.catalogue.points
        if self.index is not None:
            weights = 0.1 ** (known.index - self.index + 0.5).abs().clamp_max(8.0)
        return known.take(self.starts.choose(weights / self.catalogue.visits.sqrt(), count))

    def _run_newton(self, kind: Kind, count: int) -> LocalResult:
        field, catalogue = self.field, self.catalogue
        filling, derived = 0, count * 3 // 4 if len(catalogue) else 0
        if self.key is None and count >= 16 and len(catalogue) > 4 * self.space.n:
            # While generations find points, the gaps among the known points pay best.
            filling = count * 7 // 8 if self._is_finding else count // 2
            derived = (count - filling) // 2
        x = self._fresh_starts(count - derived - filling, count)
        if filling:
            x = torch.cat([x, self.starts.in_gaps(filling)])
        if derived:
            x = torch.cat([x, self.starts.around(self._parents(derived))])
        if kind is Kind.STEERED:  # Newton's method is drawn to saddles, which outnumber minima.
            assert isinstance(field, GradientField)
            goal = Goal(xtol=self.space.precision.coarse)
            x = Lbfgs(rounds=_DESCENT_ROUNDS).descend(field.objective, x, NO_TAGS, goal).x
        deflates = kind is Kind.DEFLATED and self.deflates and len(catalogue)
        return UndampedNewton(
            field=field,
            frame=self.frame,
            rounds=_SPARSE_ROUNDS if self.is_sparse else _ROUNDS,
            deflation=catalogue.deflation(1.0 if self.is_sparse else 0.5) if deflates else None,
            has_symmetry=field.symmetric and self._symmetries() > 0,
        ).solve_in_parts(x)

    def _follow_eigenvectors(self, count: int) -> LocalResult:
        known, starts = self.catalogue.points, self.starts
        derived = count * 3 // 4 if len(known.x) else 0
        x = self._fresh_starts(count - derived, count)
        # Minima are easy to reach from anywhere, and saddles from minima.
        index = (starts.uniform(len(x)) < 0.5) * (1 if self.index is None else self.index)
        if derived:
            # Each index gets a share, the low ones more, however few points it has.
            shares = 1 / (known.index.bincount()[known.index] * (1.0 + known.index) ** 2)
            parents = self._parents(derived, shares)
            change = (starts.uniform(derived) * 3.5).long().clamp_max(2) - 1
            aim = (parents.index.unsqueeze(1) + change).clamp(0, self.space.n)
            index = torch.cat([index, aim if self.index is None else aim * 0 + self.index])
            x = torch.cat([x, starts.hops(parents, 1.0)])
        return EigenvectorFollowing(
            field=self.field,
            frame=self.frame,
            rounds=_FOLLOWING_ROUNDS,
            index=index,
            symmetries=self._symmetries(),
        ).solve(x)

    def _stop_if_finished(self) -> None:
        points = self.catalogue.points
        is_full = self.count() >= (self.max_points or self.most_points)
        if self.max_points is None and self.key is None:
            degenerate = self._is_wanted(points) & (points.zero_modes > 0)
            is_full = is_full or int(degenerate.sum()) >= _MAX_DEGENERATE
        if is_full:
            self.budget.stop(Status.MAX_POINTS)
        if self.patience is None:
            # Few lanes at a time are weak evidence, and so is a pause after a long run of finds.
            least = 256 if self.is_sparse else min(768, 2e4 / self.space.n)
            limit = max(_PATIENCE * self.lanes, least, self.launched_at_discovery / 2)
        else:
            limit = self.patience * self.lanes
        is_barren = self.launched - self.launched_at_discovery >= limit
        if is_barren or (not self.saw_finite and self.launched >= _PATIENCE * self.lanes):
            self.budget.stop(Status.SETTLED if self.saw_finite else Status.NONFINITE)
