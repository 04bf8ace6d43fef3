"""The parents and the minima of each problem, and how far their descents have got.

*Parents* are the best distinct ends of descents, converged or not, from which children are made.
*Minima* are the ends that converged with a small gradient, and are listed in the result.

A problem *has a collapse* once the verdict has found a place where f falls without limit. From then
on, only a minimum may become the best parent, so that the search seeks the lowest of the minima.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import (
    Array,
    as_tensor,
    namespace,
    quickest,
    quiet_arithmetic,
    to_device,
    to_host,
    viewed,
)
from .._local import LaneStatus, LocalResult
from .._local.subset import ProblemSubset
from .._precision import Precision
from .._problem.space import Units
from .._saving import Stateful
from .._verify.poll import PLUNGING
from . import tuning
from .evidence import Evidence
from .plan import Plan
from .pool import Pool, select

# A converged end is a minimum if its slope is below this share of its gap to the best value.
_TIGHT = 1e-3
_FLOOR = 10  # In units of the best minimum's depth, how far below it a descent is given up.


class Population(Stateful):
    """One row for each problem. Counts and flags are kept on the host, to spare waits."""

    saved = (
        *("parents", "champions", "epochs", "minima", "loose", "from_x0", "x0_running"),
        *("best_finished", "attempts", "count", "minima_met", "evidence"),
        *("has_collapse", "on_kinks"),
    )

    def __init__(self, plan: Plan) -> None:
        self._plan, x0 = plan, plan.space.x0
        self.parents = Pool.empty(x0, plan.population)
        # The best parent of each epoch. A batch does not use them.
        self.champions = Pool.empty(x0, plan.population // 2 if len(x0) == 1 else 1)
        self.epochs = 0
        self.minima = Pool.empty(x0, plan.kept_minima)
        self.loose = Pool.empty(x0, plan.kept_minima)  # Ends that may be minima, if polished.
        self.evidence = Evidence(plan)
        self.from_x0 = x0.clone()  # Where the descent from x0 has got to.
        self.x0_running = np.ones(len(x0), dtype=bool)  # Whether that descent is unfinished.
        self.best_finished = ~self.x0_running  # Whether the best parent's descent ended by itself.
        # Failures in a row to finish the descents from x0 and from the best parent.
        self.attempts = np.zeros(len(x0), dtype=np.int64)
        self.count = np.zeros(len(x0), dtype=np.int64)  # Of the parents.
        self.minima_met = np.zeros(len(x0), dtype=np.int64)  # Converged ends that were new parents.
        self.has_collapse = np.zeros(len(x0), dtype=bool)
        self.on_kinks = np.zeros(len(x0), dtype=bool)  # Whether the verified minimum lies on kinks.

    def admit(
        self, subset: ProblemSubset, ends: LocalResult, is_start: np.ndarray | bool = False
    ) -> np.ndarray:
        """Select parents and minima among the old ones and `ends` (problems, lanes).

        `is_start` marks the descents from independent starts. Returns the reward of each end.
        """
        problems, old = subset.problems, self.parents.of(subset.index)
        if self.has_collapse[problems].any():
            ends = self._without_collapses(subset, old, ends)
        xp = quickest(old.f, old.f.shape[1] + ends.f.shape[1])
        facts = subset.units, subset.rows(subset.objective.start_value)
        with quiet_arithmetic():
            packed = as_tensor(self._select(subset, *viewed(xp, (old, ends, *facts))))
        if has_starts := np.any(is_start):  # The evidence comes to the host in the same wait.
            described = self.evidence.describe(subset, ends, self.parents.of(subset.index))
            packed = torch.cat([packed, described], dim=1)
        host, evidence = np.split(to_host(packed), [4 + ends.f.shape[1]], axis=1)
        self.count[problems], minima, lowest, is_record = host[:, :4].astype(np.int64).T
        self.minima_met[problems] += minima
        finished = ends.status[np.arange(len(problems)), lowest] != LaneStatus.RUNNING
        self.best_finished[problems] = np.where(is_record, finished, self.best_finished[problems])
        if has_starts:
            self.evidence.note(problems, evidence, ends.status, np.asarray(is_start))
        return host[:, 4:]

    def _without_collapses(
        self, subset: ProblemSubset, parents: Pool, ends: LocalResult
    ) -> LocalResult:
        device = ends.f.device
        is_minimum = to_device(ends.status == LaneStatus.CONVERGED, device)
        is_minimum &= is_flat(subset, Pool(ends.x, ends.f, ends.grad_norm))
        is_sound = to_device(~self.has_collapse[subset.problems], device).unsqueeze(1)
        is_kept = is_minimum | is_sound | (ends.f >= parents.f[:, :1])
        return ends._replace(f=ends.f.where(is_kept, math.inf))

    def note_collapse(self, subset: ProblemSubset) -> None:
        """Begin again from the minima alone, as other parents may be on their way to a collapse."""
        self.has_collapse[subset.problems], self.x0_running[subset.problems] = True, False
        self.best_finished[subset.problems] = True
        self.champions.f.index_fill_(0, subset.index, math.inf)
        self.forget_parents(subset)
        ends = self.ends(subset).resized(self.parents.f.shape[1])
        status = np.full(ends.f.shape, int(LaneStatus.CONVERGED))
        self.admit(subset, LocalResult(ends.x, ends.f, status, ends.grad_norm, ends.grad_norm))

    def floor(self, subset: ProblemSubset) -> Tensor | None:
        """(problems,) a value so far below the known minima that only a collapse will reach it."""
        if not self.has_collapse[subset.problems].any():
            return None
        start = subset.rows(subset.objective.start_value)
        lowest = subset.rows(self.parents.f[:, 0].minimum(self.minima.f[:, 0]))
        depth = lowest.abs().maximum((start - lowest).abs())
        # While no minimum is known, the start is the only guide, and a poor one.
        guess = -start.abs() / subset.space.precision.half
        floor = (lowest - _FLOOR * depth).where(lowest < math.inf, guess)
        is_wanted = to_device(self.has_collapse[subset.problems], floor.device)
        return floor.where(is_wanted & (floor < 0), -math.inf)

    def _select(
        self, subset: ProblemSubset, old: Pool, ends: LocalResult, units: Units, start: Array
    ) -> Array:
        """Store the new pools, and pack all that `admit` needs on the host into one array.

        Its columns are the number of parents, the number of new minima, the lowest lane, whether
        that lane beat the best parent, and then the reward of each lane.
        """
        xp, f, children = namespace(start), ends.f, Pool(ends.x, ends.f, ends.grad_norm)
        tol = old.spread * max(tuning.EQUAL_VALUES, subset.space.eps)
        # While all parents are copies of one minimum, their spread is only the descents' error.
        tol = xp.fmax(tol, old.depth(start) * tuning.NEGLIGIBLE_FALL)
        parents, novel = select(old, children, units, tol)
        self.parents.store(subset.index, Pool(*map(as_tensor, parents)))

        converged = ends.status == int(LaneStatus.CONVERGED)
        credible = xp.from_host(f, converged)
        if converged.any():
            # A lane also ends where it cannot move: at a saddle, on a plateau, against a kink.
            has_fallen = ends.grad_norm < ends.first_grad_norm * 1e-2
            slope = _slope(children, units)
            credible = credible & has_fallen & _is_small(slope, f, start, subset.space.precision)
            # In a curved valley, steps are also short long before the minimum.
            gap = xp.nan_to_num(f - parents.f[:, :1] + parents.spread[:, None], 0.0, 0.0, None)
            is_tight = slope <= _TIGHT * gap
            for pool, wanted in ((self.minima, is_tight), (self.loose, ~is_tight)):
                if not xp.surely_all(~(wanted := wanted & credible)):
                    _keep(pool, subset, Pool(*map(as_tensor, children.where(wanted))))
        if self._plan.profile.races:  # A lane that lost a race was heading for some other minimum.
            credible = credible | xp.from_host(f, ends.status == int(LaneStatus.ABANDONED))

        lowest = xp.amin(f, 1)
        facts = [parents.filled, (novel & credible).sum(1), f.argmin(1), lowest < old.f[:, 0] - tol]
        # A new parent earns little, more in the best quarter, and most as the new best of all.
        merit = 0.05 + 0.75 * (f < old.quantile(0.25)[:, None])
        merit += (f < old.f[:, :1]) * (0.5 + 4.0 * (f == lowest[:, None]))
        reward = merit * (novel & (old.f[:, 1:2] < math.inf))
        return xp.concat([xp.stack(facts, 1), reward], 1)

    def adopt(self, subset: ProblemSubset, x: Tensor, rank: Tensor) -> None:
        """Offer points (problems, k, n) as parents, but not as minima."""
        status = np.full(rank.shape, int(LaneStatus.ABANDONED))
        unknown = torch.full_like(rank, math.nan)
        self.admit(subset, LocalResult(x, rank, status, unknown, unknown))

    def keep_minima(self, subset: ProblemSubset, found: Pool) -> None:
        _keep(self.minima, subset, found)

    def ends(self, subset: ProblemSubset) -> Pool:
        """The lowest of the minima and the loose ends together."""
        minima, loose = (pool.of(subset.index) for pool in (self.minima, self.loose))
        return select(minima, loose, subset.units)[0]

    def note_x0(self, subset: ProblemSubset, x: Tensor, running: np.ndarray) -> None:
        self.from_x0.index_copy_(0, subset.index, x)
        self.x0_running[subset.problems] &= running

    def forget_minima(self, subset: ProblemSubset) -> None:
        for pool in (self.minima, self.loose):
            pool.f.index_fill_(0, subset.index, math.inf)

    def forget_below(self, subset: ProblemSubset, least: Tensor) -> None:
        """Drop the points below `least` (problems,), which the caller knows to be far copies."""
        for pool in (self.parents, self.champions, self.minima, self.loose):
            own = pool.of(subset.index)
            pool.f.index_fill_(0, subset.index, math.inf)
            _keep(pool, subset, own.where(own.f >= least.unsqueeze(1)))

    def start_afresh(self, subset: ProblemSubset) -> None:
        """Forget everything, as the values seen so far cannot be trusted."""
        self.forget_parents(subset)
        self.forget_minima(subset)
        self.champions.f.index_fill_(0, subset.index, math.inf)
        self.minima_met[subset.problems], self.has_collapse[subset.problems] = 0, False
        self.evidence.forget(subset.problems)
        self.from_x0.index_copy_(0, subset.index, subset.rows(subset.space.x0))
        self.x0_running[subset.problems] = True

    @property
    def is_crossing(self) -> bool:
        """Whether this epoch began from the champions."""
        return self._plan.profile.crosses_champions and self.epochs > 0 and self.epochs % 2 == 0

    def restart(self, subset: ProblemSubset, is_at_record: np.ndarray) -> None:
        """Forget the parents. An unfinished descent to the record takes the place of `x0`'s."""
        is_kept = (is_at_record & ~self.best_finished & ~self.has_collapse)[subset.problems]
        if is_kept.any():
            kept = subset.where(is_kept)
            self.from_x0.index_copy_(0, kept.index, kept.rows(self.parents.x[:, 0]))
            self.x0_running[kept.problems] = True
        crosses, self.epochs = self._plan.profile.crosses_champions, self.epochs + 1
        champions, best = self.champions.of(subset.index), self.parents.of(subset.index).resized(1)
        self.forget_parents(subset)
        if crosses:
            tolerance = best.f[:, 0].abs() * subset.space.precision.loose
            champions = select(champions, best, subset.units, tolerance)[0]
            self.champions.store(subset.index, champions)
            if self.is_crossing:
                self.adopt(subset, champions.x, champions.f)

    def forget_parents(self, subset: ProblemSubset) -> None:
        self.parents.f.index_fill_(0, subset.index, math.inf)
        self.count[subset.problems] = self.attempts[subset.problems] = 0


def is_flat(subset: ProblemSubset, points: Pool) -> Tensor:
    """(problems, count) whether the gradient is small beside f and its fall from `x0`."""
    start = subset.rows(subset.objective.start_value)
    return _is_small(_slope(points, subset.units), points.f, start, subset.space.precision)


def is_plunging(subset: ProblemSubset, parents: Pool) -> Tensor:
    """(problems,) whether the best parent is so steep that it may lie in a collapse."""
    best = parents.resized(1)
    fall = (subset.rows(subset.objective.start_value).unsqueeze(1) - best.f).abs()
    return (_slope(best, subset.units) > PLUNGING * (fall + best.f.abs()))[:, 0]


def _is_small(slope: Array, f: Array, start: Array, precision: Precision) -> Array:
    start = namespace(f).nan_to_num(start, 0.0, 0.0, 0.0)[:, None]
    # In float32, the values stop falling while the gradient is still above `FLAT`.
    return slope <= max(tuning.FLAT, precision.loose) * (abs(f) + abs(start - f))


def _slope(points: Pool, units: Units) -> Array:
    """(problems, count) the change in f that the gradient predicts over the size of x."""
    return points.grad_norm * namespace(points.x).amin(units.reach(points.x), 2)


def _keep(pool: Pool, subset: ProblemSubset, found: Pool) -> None:
    kept, _ = select(pool.of(subset.index), found, subset.units)
    pool.store(subset.index, kept)
