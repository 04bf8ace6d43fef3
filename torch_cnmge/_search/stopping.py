"""Whether a generation was an improvement, and whether a problem should restart or stop.

The *record* of a problem is its best rank, as of the last fall that was more than noise. A problem
has *stalled* once it has waited long enough for a new record.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import ROUNDING, choose_rows, has_lost_gradient, take_rows
from .._local.subset import ProblemSubset
from .._problem.space import distances
from .._saving import Stateful
from .._status import Status
from .._verify.verdict import is_far_out
from . import tuning
from .evidence import Evidence
from .plan import Plan
from .pool import Pool
from .population import is_plunging
from .refine import Minimum

# A landscape with this many minima is rugged. Its record is trusted once this many epochs that
# began from fresh starts have ended at it.
_RUGGED, _EPOCHS = 100, 5
_FAST = 0.02  # A fall by this share of `Pool.depth` in one generation promises more.
_DISTANT = 4.0  # In the logarithmic units of `distances`: about 50 times the size.
# A record is an outlier if it is this many times farther above the batch's median than the upper
# quartile is. Good fits with two degrees of freedom are that high once in 2,000.
_OUTLYING, _FEWEST_TO_COMPARE = 10.0, 8


class Signs(NamedTuple):
    """(problems,) hints that a best point should be looked at before the search goes on."""

    is_far: np.ndarray  # It has left the range in which descents go on.
    is_plunging: np.ndarray  # It is so steep that it may lie in a collapse.
    is_distant: np.ndarray  # It may be a far copy of a minimum, and lower by its rounding error.
    may_be_global: np.ndarray  # If it is a minimum, the `Proof` may show that none is lower.
    lacks_gradient: np.ndarray  # Its value is finite, and its gradient is NaN.


class Stopping(Stateful):
    """The counts behind the stopping rules, with one entry for each problem."""

    saved = (
        *("generation", "record", "_first_record", "_spent_at_record", "_last_rank", "_is_low"),
        *("since_record", "_since_better_parent", "falls_fast", "_epochs_at_record"),
    )

    def __init__(self, plan: Plan) -> None:
        self._plan, problems = plan, plan.space.problems
        self.generation = 0
        self.record = np.full(problems, math.inf)
        self._first_record = self.record.copy()  # The first record that was finite.
        self._spent_at_record = np.zeros(problems, dtype=np.int64)  # In evaluations.
        self.since_record = np.zeros(problems, dtype=np.int64)  # In generations.
        self._since_better_parent = np.zeros(problems, dtype=np.int64)  # In generations.
        self._epochs_at_record = np.zeros(problems, dtype=np.int64)  # See `restarts`.
        # The rest describe the last generation.
        self._last_rank = self.record.copy()  # The best rank, whether or not it is a record.
        self._best = self.record.copy()  # The same, or the best parent's if that is within noise.
        self.has_moved = np.zeros(problems, dtype=bool)  # Whether the best rank has changed.
        self.falls_fast = np.zeros(problems, dtype=bool)  # Whether the best parent fell fast.
        self.is_at_record = np.zeros(problems, dtype=bool)  # Whether it is as low as the record.
        self._is_low = np.zeros(problems, dtype=bool)  # Whether the best value is near the floor.
        self._is_cut_short = np.zeros(problems, dtype=bool)  # Whether the wait is not yet over.

    def note_generation(
        self,
        subset: ProblemSubset,
        parents: Pool,
        before: Tensor,
        verified: Minimum,
        has_collapse: np.ndarray,
        is_finished: np.ndarray,
    ) -> Signs:
        """Update the records. `before` (problems,) is the best parent's value a generation ago.

        The signs come to the host in the same wait.
        """
        problems, space = subset.problems, subset.space
        best = take_rows(subset.objective.best.read(), subset.index)
        is_far = is_far_out(subset, best)
        if has_collapse.any():  # The best point is then the collapse. The records are of minima.
            mask = to_device(has_collapse, space.device)
            lead = best._replace(rank=parents.f[:, 0], x=parents.x[:, 0])
            best, is_far = choose_rows(mask, lead, best), is_far & ~mask
        rounding = best.rank.abs().nan_to_num(0.0, 0.0) * (ROUNDING * space.eps)
        # Where f tends to zero, the verified minimum can always be had a little lower.
        away = distances(best.x[:, None], verified.x[:, None], *subset.units)
        is_known = (away.flatten() <= space.precision.loose) & (verified.rank < math.inf)
        facts = best.rank, parents.f[:, 0], before, parents.spread, rounding + verified.noise
        fast = _FAST * parents.depth(subset.rows(subset.objective.start_value))
        way = distances(best.x[:, None], subset.rows(space.x0)[:, None], *subset.units).flatten()
        is_low = self._plan.proof.is_near_floor(subset)
        is_lost = has_lost_gradient(best.fun, best.grad)
        signs = is_far, is_plunging(subset, parents), way > _DISTANT, is_low, is_lost
        host = to_host(torch.stack([*facts, is_known, fast, *signs])).astype(float)
        rank, parent, old_parent, spread, noise, known, fast_fall = host[:7]

        record, first = self.record[problems], self._first_record[problems]
        with np.errstate(invalid="ignore", over="ignore"):
            gained = np.nan_to_num(np.minimum(first - rank, np.abs(rank)), posinf=0.0)
            least_fall = 8 * noise + tuning.EQUAL_VALUES * np.maximum(spread, gained)
            improved = (rank < record - least_fall) & ((known == 0) | (record == math.inf))
            is_fast = old_parent - parent > fast_fall
            self.falls_fast[problems] = improved & is_fast
            has_better_parent = parent < old_parent - least_fall
            if self._plan.profile.discounts_unfinished:
                has_better_parent &= is_finished | is_fast
        self.has_moved[problems] = rank != self._last_rank[problems]
        self._last_rank[problems] = rank
        self._best[problems] = np.where(parent <= rank + 8 * noise, parent, rank)
        self.record[problems] = np.where(improved, rank, record)
        self._first_record[problems] = np.where(first < math.inf, first, rank)
        leaders = problems[improved]
        self._spent_at_record[leaders] = subset.objective.budget.spent[leaders]
        self.since_record[problems] = (self.since_record[problems] + 1) * ~improved
        self._since_better_parent[problems] += 1
        self._epochs_at_record[leaders] = 0
        self.is_at_record[problems] = parent <= self.record[problems] + 100 * least_fall
        self._since_better_parent[problems[has_better_parent]] = 0
        found = Signs(*host[7:] > 0)
        self._is_low[problems] = found.may_be_global
        return found._replace(
            may_be_global=found.may_be_global | (self._plan.proof.starts_needed > 0)
        )

    def forget(self, subset: ProblemSubset, first: Tensor) -> None:
        """Drop records that turned out to be rounding error, or a collapse.

        Later falls are measured from the values `first` (problems,).
        """
        self.record[subset.problems], self._first_record[subset.problems] = math.inf, to_host(first)

    def has_spent(self, share: float) -> bool:
        """Whether a default run has done this share of the work that it may."""
        return self._plan.patience is None and self._plan.spent_share(self.generation) >= share

    def has_stalled(
        self, subset: ProblemSubset, minima_met: np.ndarray, evidence: Evidence, is_sparse: bool
    ) -> np.ndarray:
        """(problems,) whether the search should settle, once its last descents are finished."""
        problems = subset.problems
        waited = self.since_record[problems]
        if self._plan.patience is not None:
            return waited >= self._plan.patience
        stalled = waited >= self.default_patience(problems, minima_met, is_sparse)
        is_agreed = waited >= self.patience_if_agreed(problems, minima_met, evidence)
        stalled |= is_agreed & ~self._are_outliers()[problems]
        stalled |= self.has_waited_in_proportion(subset)
        self._is_cut_short[problems] = ~stalled
        return stalled | self.has_spent(1)

    def _are_outliers(self) -> np.ndarray:
        """(problems,) those of a batch whose record is far above that of most other problems.

        Starts that agree on such a record prove little, as a lower minimum is likely.
        """
        records = self.record[np.isfinite(self.record)]
        if self._is_low.sum() > len(records) / 2:
            return ~self._is_low
        if len(records) < _FEWEST_TO_COMPARE:
            return np.zeros_like(self._is_low)
        median, quartile = np.quantile(records, [0.5, 0.75])
        spread = max(quartile - median, abs(median) * self._plan.space.precision.tight)
        return (self.record > median + _OUTLYING * spread) & ~self._is_low

    def default_patience(
        self, problems: np.ndarray, minima_met: np.ndarray, is_sparse: bool
    ) -> np.ndarray:
        """(problems,) the generations to wait without evidence: more if there are many minima."""
        patience = self._plan.profile.patience
        more = patience.per_minimum * np.clip(minima_met, 1, patience.most_minima)
        if self._plan.profile.patience_by_age:
            # The next record may take about as long as the last one did. With a sparse Hessian,
            # sweeps and Newton lanes tend to find the answer at once or not at all.
            record_generation = self.generation - self.since_record[problems]
            more = np.minimum(more, 2 * record_generation + (0 if is_sparse else 3))
        # On a rugged landscape, the record is in doubt until restarts have come back to it.
        is_in_doubt = (minima_met >= _RUGGED) & (self._epochs_at_record[problems] < _EPOCHS)
        is_in_doubt &= not (is_sparse and self._plan.structure.is_vector)  # As above.
        return patience.fixed + np.where(is_in_doubt, np.maximum(more, patience.if_rugged), more)

    def patience_if_agreed(
        self, problems: np.ndarray, minima_met: np.ndarray, evidence: Evidence
    ) -> np.ndarray:
        """(problems,) the shorter wait once enough starts have ended at the best; else infinity.

        If k starts found the best basin, another as wide is missed with a chance of about exp(-k).
        """
        found = evidence.times_found(self._best[problems], problems)
        tried, (copies, strays) = evidence.tried[problems], evidence.children[:, problems]
        wait = np.full(len(problems), math.inf)
        for rule in self._plan.profile.agreements:
            agreed = found + copies * (rule.share > 0)
            holds = (agreed >= rule.found) & (agreed >= rule.share * (tried + copies + strays))
            holds &= (tried >= rule.tried) & (minima_met <= rule.most_minima)
            wait[holds] = np.minimum(wait[holds], rule.wait)
        return wait + evidence.expects_new_basins(problems)

    def has_waited_in_proportion(self, subset: ProblemSubset) -> np.ndarray:
        """(problems,) whether the work since the record is twice the work that led to it."""
        plan, problems = self._plan, subset.problems
        before = self._spent_at_record[problems]
        is_long = subset.objective.budget.spent[problems] >= 3 * before + plan.spare_evals
        return is_long & (self.since_record[problems] >= 3) & plan.profile.limits_work

    def restarts(
        self, subset: ProblemSubset, children: int, generations: float, is_independent: bool
    ) -> np.ndarray:
        """(problems,) whether to forget the parents now, after `generations` with no better one.

        That ends an *epoch*, which `is_independent` of the others if it began from fresh starts.
        """
        profile = self._plan.profile
        wait = max(generations * profile.restart_wait, profile.children_before_restart / children)
        stuck = self._since_better_parent[subset.problems] >= wait
        self._since_better_parent[subset.problems[stuck]] = 0
        is_find = stuck & self.is_at_record[subset.problems]
        self._epochs_at_record[subset.problems] += is_find & is_independent
        return stuck

    def stop_finished(
        self, subset: ProblemSubset, stalled: np.ndarray, is_global: np.ndarray
    ) -> None:
        """Stop the `stalled` problems, and those that have still not shown a finite value."""
        problems, budget = subset.problems, subset.objective.budget
        has_value = self._first_record[problems] < math.inf
        if self.generation + 1 >= tuning.GENERATIONS_WITHOUT_VALUE:
            budget.stop(Status.NONFINITE, problems[~has_value])
        is_cut_short = self._is_cut_short[problems] & self.has_spent(1) & ~is_global
        budget.stop(Status.MAX_WORK, problems[stalled & has_value & is_cut_short])
        budget.stop(Status.SETTLED, problems[stalled & has_value])
