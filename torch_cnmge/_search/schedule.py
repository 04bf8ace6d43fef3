"""One account of all the work of a search, from which each activity draws by what it earns.

Work is counted in *calls*: the fixed cost of one batched call of `fun` and of the solver's step
around it. Evaluations add to that by their estimated time. No clock is read, so a seed repeats.

This account only divides the work. What ends a default run is `Plan.spent_share`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np

from .._local.lbfgs import LBFGS_COST
from .._saving import Stateful
from . import tuning
from .plan import Plan

# Listing the minima may take this share of the work, or so many calls where calls are cheap.
_LISTING_SHARE, _LISTING_CALLS = 0.25, 100


class Activity(IntEnum):
    """The work besides that on starts and children, which gets whatever these leave."""

    FINISH = 0  # Long descents of the best parent and of `x0`.
    POLISH = 1  # Of a record, with its polls and scans, before the search has settled.
    STRATEGY = 2  # Runs of the evolution strategy.


class Schedule(Stateful):
    """An activity may run while it has had less than its share of all the work so far."""

    saved = ("_work", "_counts", "_spent", "_earns")

    def __init__(self, plan: Plan) -> None:
        self._plan, self._work, self._counts = plan, 0.0, np.zeros(3)
        self._spent = np.zeros(len(Activity))
        self._earns = np.zeros(len(Activity), dtype=bool)  # Whether it lowers the best parent.

    @property
    def work(self) -> float:
        """The work so far. What was done since the last reading is priced as it would be now."""
        objective, budget = self._plan.objective, self._plan.objective.budget
        native = objective.fun.engine.evals
        counts = np.array([objective.calls, native, budget.nfev + budget.nhev - native], float)
        prices = 1.0, self.evaluation, self._evaluation_in_torch
        self._work += max(float((counts - self._counts) @ prices), 0.0)
        self._counts = counts
        return self._work

    @property
    def evaluation(self) -> float:
        """The work of one more lane in one round."""
        time = self._plan.native_round(LBFGS_COST)
        return self._evaluation_in_torch if time is None else time / tuning.CALL_TIME

    @property
    def _evaluation_in_torch(self) -> float:
        plan = self._plan
        free = plan.free_lanes(LBFGS_COST) * plan.space.problems * plan.objective.evals_per_gradient
        return 0.0 if plan.objective.is_looped else 1 / free

    def allows(self, activity: Activity, ahead: float = 0.0) -> bool:
        """Whether `activity` is within its share, even after `ahead` more work."""
        profile = self._plan.profile
        share = (profile.finish_share, tuning.POLISH_SHARE, profile.strategy_share)[activity]
        if self._earns[activity]:  # Six times the share, but at most half of the rest on top.
            share = min((1 + share) / 2, 6 * share)
        return bool(self._spent[activity] + ahead <= share * self.work)

    def left_to_list(self, problems: int) -> float:
        """The evaluations of each of so many problems for polishing minima other than the best."""
        plan, work = self._plan, _LISTING_SHARE * self.work / self._plan.space.problems
        if not plan.profile.polishes_late:
            work = max(work, _LISTING_CALLS / problems)
        return work / (self._evaluation_in_torch or 1.0)

    @contextmanager
    def doing(self, activity: Activity) -> Iterator[None]:
        before = self.work
        try:
            yield
        finally:
            self._spent[activity] += self.work - before

    def reward(self, activity: Activity, earns: bool) -> None:
        self._earns[activity] = earns
