"""The search for all points: generations of lanes, until they find nothing new."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from .._arrays import to_device
from .._local import Field, Frame, LaneStatus, LocalResult
from .._local.stationary.following import EigenvectorFollowing
from .._local.stationary.zeros import InteriorNewton
from .._problem.starts import GivenStarts
from .._problem.tags import NO_TAGS
from .._status import Status, logger
from .._verify.stationary.verification import Verified, Verifier
from .catalogue import Catalogue
from .key import Key
from .starts import Starts

MAX_POINTS = 5000
MAX_UNKEYED_DEGENERATE = 200  # So many points with zero modes are a continuum.
_PATIENCE = 3
_USEFUL_YIELD = 0.01  # New points for each lane, above which the same kind of lane runs again.
_LEAST_LANES = 4
_SCREENED = 8  # Candidates for each start that is chosen by its residual.


class Kind(Enum):
    """The kinds of lane, with the rounds that each may take."""

    PLAIN = 48
    DEFLATED = 40
    FOLLOWING = 80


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

    def __post_init__(self) -> None:
        field, self.space, self.budget = self.field, self.field.gate.space, self.field.gate.budget
        self.frame = Frame.of(self.space)
        self.catalogue = Catalogue(self.frame, self.key)
        self.starts = Starts(self.space, self.frame, self.seed, self.given or GivenStarts())
        self.lanes = min(
            self.most_lanes or self._default_lanes(), max(1, field.lanes_that_fit() * 4 // 5)
        )
        self._prepare()
        self.turn = 0  # Counts the changes of kind.
        self.launched = self.launched_at_discovery = 0
        self.saw_finite = False

    def _prepare(self) -> None:
        self.verify: Callable[[Tensor], tuple[Verified, Tensor]]
        self.verify = Verifier(self.field, self.frame, self.gtol)
        self.kinds = [Kind.PLAIN, Kind.DEFLATED, *([Kind.FOLLOWING] * self.field.symmetric)]
        if self.index is not None:
            self.kinds = [Kind.FOLLOWING]
        self.most_points = MAX_POINTS
        self.least_barren = min(768, 2e4 / self.space.n)  # Lanes, before the search may settle.

    def wanted(self) -> Verified:
        """The points to report, in ascending order of value."""
        points = self.catalogue.points
        order = points.f.argsort(stable=True)
        if self.index is not None:
            order = order[points.index[order] == self.index]
        cap = self.most_points if self.max_points is None else self.max_points
        return points.take(order[: int(min(cap, len(order)))])

    def count(self) -> int:
        index = self.catalogue.points.index
        return len(index) if self.index is None else int((index == self.index).sum())

    def advance(self) -> None:
        """Run one generation, and stop the budget if that was the last."""
        kind = self.kinds[self.turn % len(self.kinds)]
        if kind is Kind.DEFLATED and len(self.catalogue) == 0:
            kind = Kind.PLAIN
        count, before = self._affordable(kind), self.count()
        ends = self._run(kind, count)
        self.saw_finite = self.saw_finite or bool(ends.f.isfinite().any())
        converged = ends.x[to_device(ends.status == LaneStatus.CONVERGED, self.space.device)]
        with self.field.gate.fun.engine.paused():  # Only true calls vouch for a point.
            points, _ = self.verify(self.catalogue.unseen(converged))
        if self.index is not None and len(self.catalogue) - before >= self.most_points:
            points = points.take(points.index == self.index)
        self.catalogue.add(points)

        new = self.count() - before
        self.launched += count
        if new:
            self.launched_at_discovery = self.launched
        # Any new point is enough to go on if most lanes converge, as they are then cheap.
        self.turn += new <= (0 if 2 * len(converged) > count else _USEFUL_YIELD * count)
        logger.debug("%d %s lanes: %d converged, %d new.", count, kind.name, len(converged), new)
        self._stop_if_finished()

    def _default_lanes(self) -> int:
        n = self.space.n
        return int(
            max(8 if n > 64 else 32, min(512, 8 * self.field.gate.free_rows / n, 1e5 / n**2))
        )

    def _affordable(self, kind: Kind) -> int:
        """Lanes for this generation. Under a budget they must finish, and leave some to verify."""
        room = (self.budget.max_evals - self.budget.nfev) / self._evals_per_lane(kind)
        return int(min(self.lanes, max(_LEAST_LANES if room > _LEAST_LANES else 1, room)))

    def _evals_per_lane(self, kind: Kind) -> float:
        return self.field.evals_per_jacobian * (kind.value / 2) + 2 * self.space.n + 8

    def _run(self, kind: Kind, count: int) -> LocalResult:
        catalogue, starts = self.catalogue, self.starts
        is_finding = self.launched == self.launched_at_discovery
        settings: dict[str, Any] = {"field": self.field, "frame": self.frame, "races": is_finding}
        settings.update(rounds=kind.value, check_every=2)
        derived = count * 3 // 4 if len(catalogue) else 0
        gaps = kind is not Kind.FOLLOWING and catalogue.key is None and count >= 16
        gaps = gaps and len(catalogue) > 4 * self.space.n
        # While generations find points, the gaps among the known points pay best.
        filling = (count * 7 // 8 if is_finding else count // 2) if gaps else 0
        derived = (count - filling) // 2 if gaps else derived
        x = starts.fresh(count - derived - filling)
        if self.launched == 0:
            x[0] = self.space.x0[0]
            x = torch.cat([x, starts.given_points()])
        # Before giving up, look at other scales. With a key, far points are poor copies, and
        # points with a symmetry are too costly to seek blindly.
        outward = catalogue.key is None or len(catalogue) == 0
        others = 0 if is_finding or (not outward and self._symmetries()) else count // 4
        if outward:
            x = starts.enlarged(x, catalogue.points.x)
        if others:
            x = torch.cat([starts.other_scales(others, catalogue.points.x, outward), x])
        if kind is Kind.FOLLOWING:
            return self._follow(x, derived, settings)
        if filling:
            x = torch.cat([x, self._gaps(filling)])
        if derived:
            # A point that few lanes reach tends to have neighbours that few lanes reach.
            rare = starts.choose(1 / catalogue.visits, derived)
            hopping, blending = rare.tensor_split([derived // 2 if len(catalogue) > 1 else derived])
            partners = starts.choose(torch.ones_like(catalogue.visits), len(blending))
            known = catalogue.points
            hops, _ = starts.hops(known.take(hopping), 2.0)
            x = torch.cat([x, hops, starts.blends(known.x[blending], known.x[partners])])
        deflation = catalogue.deflation(share=0.5) if kind is Kind.DEFLATED else None
        has_symmetry = self.field.symmetric and self._symmetries() > 0
        settings.update(deflation=deflation, has_symmetry=has_symmetry)
        inside = torch.arange(len(x), device=x.device).unsqueeze(1) < others * 3 // 4
        return InteriorNewton(**settings, inside=inside).solve(x)

    def _symmetries(self) -> int:
        """How many zero modes every known point has. One variable at least is left."""
        counts = self.catalogue.points.zero_modes
        return min(int(counts.min()), self.space.n - 1) if len(counts) else 0

    def _gaps(self, count: int) -> Tensor:
        """Of many starts among the known points, those whose deflated residual is least."""
        catalogue = self.catalogue
        pivots = self.starts.choose(1 / catalogue.visits, count)
        x, _, g = self.field.at(
            self.starts.completions(catalogue.points.x, pivots, _SCREENED), NO_TAGS
        )
        residual = (g * self.frame.scale if self.field.symmetric else g).norm(dim=1)
        clearance = catalogue.clearance(x)
        score = (residual / clearance**2).nan_to_num(torch.inf)
        best = score.topk(2 * count, largest=False).indices
        return catalogue.spread_out(x[best], clearance[best])[:count]

    def _follow(self, fresh: Tensor, derived: int, settings: dict[str, Any]) -> LocalResult:
        known, starts, n = self.catalogue.points, self.starts, self.space.n
        # Minima are easy to reach from anywhere, and saddles from minima.
        chance = starts.uniform(len(fresh))[:, 0]
        index = (chance < 0.5) * (self.index if self.index is not None else 1)
        x, lead = fresh, torch.zeros_like(fresh)
        if derived:
            if self.index is None:
                # Each index gets a share, the low ones more, however few points it has.
                weights = 1 / (known.index.bincount()[known.index] * (1.0 + known.index) ** 2)
            else:
                weights = 0.1 ** (known.index - self.index + 0.5).abs().clamp_max(8.0)
            parents = known.take(starts.choose(weights / self.catalogue.visits.sqrt(), derived))
            hops, direction = starts.hops(parents, 1.0)
            chance = starts.uniform(derived, 2)
            aim = (parents.index + (chance[:, 0] * 3.5).long().clamp_max(2) - 1).clamp(0, n)
            index = torch.cat([index, aim if self.index is None else aim * 0 + self.index])
            x, lead = torch.cat([x, hops]), torch.cat([lead, direction * (chance[:, 1:] < 0.5)])
        settings = {**settings, "lead": lead, "symmetries": self._symmetries()}
        return EigenvectorFollowing(index=index.unsqueeze(1), **settings).solve(x)

    def _stop_if_finished(self) -> None:
        count, points = self.count(), self.catalogue.points
        full = count >= (self.most_points if self.max_points is None else self.max_points)
        if self.max_points is None and self.catalogue.key is None:
            degenerate = points.zero_modes > 0
            if self.index is not None:
                degenerate &= points.index == self.index
            full = full or int(degenerate.sum()) >= MAX_UNKEYED_DEGENERATE
        if full:
            self.budget.stop(Status.MAX_POINTS)
        since_discovery = self.launched - self.launched_at_discovery
        if self.patience is None:
            # Few lanes at a time are weak evidence, and so is a pause after a long run of finds.
            least = max(_PATIENCE * self.lanes, self.least_barren)
            limit = max(least, self.launched_at_discovery / 2)
        else:
            limit = self.patience * self.lanes
        if since_discovery >= limit or (
            not self.saw_finite and self.launched >= _PATIENCE * self.lanes
        ):
            self.budget.stop(Status.SETTLED if self.saw_finite else Status.NONFINITE)
