"""Whether a generation was an improvement, and whether a problem should restart or stop."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import ROUNDING, take_rows
from .._local.subset import ProblemSubset
from .._problem.space import distances
from .._saving import Stateful
from .._status import Status
from .._verify.verdict import is_far_out
from . import tuning
from .consensus import patience_once_agreed, starts_agree
from .evidence import Evidence
from .plan import Plan
from .pool import Pool
from .refine import Minimum


class Stopping(Stateful):
    """The counts behind the stopping rules, with one entry for each problem."""

    saved = (
        *("generation", "record", "_first_record", "_spent_at_record"),
        *("since_record", "_since_better_parent", "_is_confirmed"),
    )

    def __init__(self, plan: Plan) -> None:
        self._plan, self._patience, problems = plan, plan.patience, plan.space.problems
        self.generation = 0
        self.record = np.full(problems, math.inf)  # The best rank, as of its last real improvement.
        self._best = self.record.copy()  # As of the last generation.
        self._first_record = self.record.copy()  # The first that was finite.
        self._spent_at_record = np.zeros(problems, dtype=np.int64)
        self.since_record = self._spent_at_record.copy()  # In generations, as is the next.
        self._since_better_parent = self._spent_at_record.copy()
        self._is_confirmed = np.zeros(problems, dtype=bool)  # Several starts ended at the record.

    def note_first_descents(self, subset: ProblemSubset, x: Tensor, f: Tensor) -> None:
        """Independent starts ended at `x` (problems, count, n), with the values `f`."""
        if self._plan.dense_entries:
            self._is_confirmed[subset.problems] = to_host(starts_agree(subset, x, f))

    def note_generation(
        self, subset: ProblemSubset, parents: Pool, before: Tensor, verified: Minimum
    ) -> np.ndarray:
        """The arguments are the subset's own; `before` is the best parent's value at the start.

        Returns `is_far_out` (problems,), which comes to the host in the same wait.
        """
        problems, space = subset.problems, subset.space
        best = take_rows(subset.objective.best.read(), subset.index)
        rounding = best.rank.abs().nan_to_num(0.0, 0.0) * (ROUNDING * space.eps)
        away = distances(
            *(t.unsqueeze(1) for t in (best.x, verified.x, subset.rows(space.size)))
        ).flatten()
        # Where f tends to zero, the same minimum can always be had a little lower.
        is_known = (away <= space.eps**0.4) & (verified.rank < math.inf)
        facts = best.rank, parents.f[:, 0], before, parents.spread, rounding + verified.noise
        host = to_host(torch.stack([*facts, is_known, is_far_out(subset, best)])).astype(float)
        rank, parent, old_parent, spread, noise, known, far = host

        record, first = self.record[problems], self._first_record[problems]
        with np.errstate(invalid="ignore", over="ignore"):
            gained = np.nan_to_num(np.minimum(first - rank, np.abs(rank)), posinf=0.0)
            least = 8 * noise + tuning.EQUAL_VALUES * np.maximum(spread, gained)
            improved = (rank < record - least) & ((known == 0) | (record == math.inf))
            has_better_parent = parent < old_parent - least
        self._best[problems] = np.where(parent <= rank + 8 * noise, parent, rank)
        self.record[problems] = np.where(improved, rank, record)
        self._first_record[problems] = np.where(first < math.inf, first, rank)
        leaders = problems[improved]
        self._spent_at_record[leaders] = subset.objective.budget.spent[leaders]
        self._is_confirmed[problems] &= ~improved | (record == math.inf)
        self.since_record[problems] = (self.since_record[problems] + 1) * ~improved
        self._since_better_parent[problems] += 1
        self._since_better_parent[problems[has_better_parent]] = 0
        return far > 0

    def forget(self, subset: ProblemSubset) -> None:
        """The record was no true value."""
        self.record[subset.problems] = math.inf
        self._first_record[subset.problems] = to_host(
            subset.rows(subset.objective.best.read().rank)
        )

    def next_generation(self) -> None:
        self.generation += 1

    def has_spent(self, share: float) -> bool:
        """Whether a default run has done this share of the work that it may."""
        return self._patience is None and self._plan.spent_share(self.generation) >= share

    def has_stalled(
        self, subset: ProblemSubset, minima_met: np.ndarray, evidence: Evidence, is_sparse: bool
    ) -> np.ndarray:
        """(problems,) whether the search should settle, once its last descents are finished."""
        problems = subset.problems
        waited = self.since_record[problems]
        if self._patience is not None:
            return waited >= self._patience
        stalled = waited >= self.default_patience(problems, minima_met, is_sparse)
        if not self._is_thorough:
            is_batch = self._plan.is_large_batch
            is_sure = waited >= evidence.patience(self._best[problems], problems, is_batch)
            # A costly search has too few starts to rule out one more minimum among several.
            stalled |= is_sure & ((minima_met <= 1) | (not self._plan.is_costly))
        return stalled | self.has_waited_in_proportion(subset) | self.has_spent(1)

    @property
    def _is_thorough(self) -> bool:
        """Whether the user has given time to spend, or has said that a lower value exists."""
        return self._plan.spends_budget or self._plan.objective.target is not None

    def default_patience(
        self, problems: np.ndarray, minima_met: np.ndarray, is_sparse: bool = False
    ) -> np.ndarray:
        """For an answer that few starts have found: longer, the more minima there are."""
        if self._plan.is_large_batch:  # It has no evaluations to spare.
            return np.full(len(problems), tuning.PATIENCE_IN_BATCH)
        if self._plan.is_costly:  # Its generations are small.
            each, most = tuning.COSTLY_PATIENCE_PER_MINIMUM[self._is_thorough]
            more = 1 + each * (np.clip(minima_met, 1, most) - 1)
        else:
            each, most = tuning.PATIENCE_PER_MINIMUM
            more = each * np.minimum(minima_met, most)
        if not (self._is_thorough or self._plan.is_costly):
            # Where records came late, the next may take as long.
            last, (first, per_generation) = self.since_record[problems], tuning.PATIENCE_BY_AGE
            age = self.generation - last
            more = np.minimum(more, first * (not is_sparse) + per_generation * age)
        brief = patience_once_agreed(self._plan, minima_met)
        return np.where(self._is_confirmed[problems], brief, tuning.LEAST_PATIENCE + more)

    def has_waited_in_proportion(self, subset: ProblemSubset) -> np.ndarray:
        """Whether the work since the record is already twice the work that led to it."""
        plan, problems = self._plan, subset.problems
        before = self._spent_at_record[problems]
        is_long = subset.objective.budget.spent[problems] >= 3 * before + plan.spare_evals
        is_long &= self.since_record[problems] >= tuning.LEAST_PATIENCE
        return is_long & (not plan.spends_budget)

    def restarts(self, subset: ProblemSubset, children: int, generations: float) -> np.ndarray:
        """(problems,) whether to forget the parents now, after `generations` with no better one."""
        wait = max(generations, tuning.CHILDREN_BEFORE_RESTART / children * self._plan.is_costly)
        stuck = self._since_better_parent[subset.problems] >= wait
        self._since_better_parent[subset.problems[stuck]] = 0
        return stuck

    def stop_finished(self, subset: ProblemSubset, stalled: np.ndarray) -> None:
        problems, budget = subset.problems, subset.objective.budget
        has_value = self._first_record[problems] < math.inf
        if self.generation + 1 >= tuning.GENERATIONS_WITHOUT_VALUE:
            budget.stop(Status.NONFINITE, problems[~has_value])
        budget.stop(Status.SETTLED, problems[stalled & has_value])
