"""One process's search of a function that gives the same value twice, and what it may report."""

import math
import time
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from .._evaluate import Candidate, Curvature, SearchStopped
from .._evaluate.inspection import check_before_target, check_repeatable
from .._evaluate.modes import choose_modes
from .._paper.search import PaperSearch
from .._search import Answer, Pool, Search
from .._search.default import DefaultSearch, Recipe
from .._search.plan import Plan
from .._status import UNASKED, Status, warn
from .base import BaseRun
from .confirmation import Confirmed
from .fresh_draws import LEAST_DRAWS
from .scoring import Chooser, Scorer
from .task import Task


class LocalRun(BaseRun):
    """A run that reports only values that `fun` itself has given.

    The search's values may come from a recording of `fun`, and a callback may change `fun`. So
    `Confirmed` checks each new answer by a true call. If the two values differ, this class restarts
    the search from the true one.
    """

    saved = (*BaseRun.saved, "_confirmed", "_has_changed")

    def __init__(self, task: Task, curvature: Curvature, search: Search) -> None:
        super().__init__(task, curvature, search)
        self._confirmed = Confirmed(search, task.deadline)
        self._chooser = None if task.score is None else Chooser(Scorer(task), self.objective)
        self._has_changed = False  # Whether `fun` has been seen to change during the run.

    @staticmethod
    def start(task: Task, recipe: Recipe) -> "LocalRun":
        """Raises `FunctionDraws` if `fun` is random, and the task may use fresh samples."""
        curvature = task.open(checked=task.method == "auto", leaves_draws=task.may_be_fresh)
        if task.method == "paper":
            search: Search = PaperSearch(curvature, task.options, task.gtol)
        else:
            plan = Plan(curvature.objective, task.options, task.starts, task.gtol, task.patience)
            plan.wants_all_minima = task.score is not None
            search = DefaultSearch(curvature, plan, recipe, task.seed)
        return LocalRun(task, curvature, search)

    def _best(self) -> Candidate:
        return self._confirmed.best if self._confirmed.is_needed else super()._best()

    def _answer(self, is_interim: bool = False) -> Answer:
        """The best points, before `score` has had its say."""
        if not self._confirmed.is_needed:
            return self.search.answer()
        return self._confirmed.interim() if is_interim else self._confirmed.answer

    def _reported(self, is_interim: bool) -> tuple[Answer, Tensor, Pool]:
        answer, minima = self._answer(is_interim), self.search.pools()[0]
        listed = self._confirmed.minima if self.objective.fun.is_unproven else minima
        if self._chooser is None:
            return answer, torch.full_like(answer.best.fun, math.nan), listed
        return *self._chooser.among(answer, minima), listed

    def finish(self) -> None:
        if self._chooser is not None:
            self._chooser.complete(self._answer(), self.search.pools()[0])

    def advance(self) -> None:
        if not self.budget.running.any():
            return
        if self.task.callback is not None and self._confirmed.is_needed:
            # A recording does not see what a callback has changed. This check is not counted, so
            # that a callback which changes nothing leaves the search as it is.
            self._confirm(again=self.budget.running, is_counted=False)
        is_first = not self._history_nfev
        with suppress(SearchStopped):
            if is_first:
                self.search.settle_fixed()
            self.objective.check_stops()
            if is_first:
                check_before_target(self.objective)
                self.search.open()
            if self.search.confirms_values and not self.objective.fun.is_chosen:
                choose_modes(self.objective, checked=True)
            self._reserve_time()
            self.search.advance()
            if is_first:
                check_repeatable(self.objective)
        self.search.check_target()
        if self.objective.fun.is_unproven and self.objective.careful.any():
            # Ranking values with their rounding error takes plain calls, so stop batching.
            self.objective.fun.fall_back(None)
        self._confirm_new()
        if not is_first and not self.budget.running.any():
            self._check_unchanged()

    def reopen_if_changed(self) -> bool:
        """Reopen a search that settled in its first generation, if `fun` has changed since.

        A later generation is not reopened, as a callback may go on changing `fun` for ever.
        """
        objective, settled = self.objective, np.isin(self.budget.status, UNASKED)
        is_repeatable = not (objective.is_noisy or objective.careful.any())
        if len(self._history_nfev) == 1 and settled.any() and is_repeatable:
            self._confirm(again=settled, is_counted=False)
        return bool(self.budget.running.any())

    def confirm_after_error(self) -> None:
        """If `fun` fails again, the modes "tape" and "direct" keep their last confirmed answer."""
        try:
            self._confirm_new()
        except (Exception, KeyboardInterrupt):
            if not self.objective.fun.is_unproven:
                self._confirmed.reset(self.search.answer())

    def _confirm_new(self) -> None:
        """Bring what is reported up to date with the search, where that takes true calls."""
        if self._confirmed.is_needed:
            # A replayed value was counted as the call that now checks it. Residuals were not.
            self._confirm(again=False, is_counted=bool(self.objective.squares))

    def _confirm(self, again: np.ndarray | bool, is_counted: bool) -> bool:
        """Returns whether the values were right. Otherwise the search goes on from true ones."""
        confirmed = self._confirmed
        if confirmed.update(again, is_counted):
            return True
        for status in (*UNASKED, Status.UNBOUNDED, Status.NONFINITE, Status.TARGET):
            self.budget.reopen(status)  # These stops rested on wrong values.
        nothing = Pool.empty(confirmed.best.x, 1)
        self._restart_from(confirmed.answer, nothing, nothing)
        return False

    def _check_unchanged(self) -> None:
        """At the end of the run, check the best value again: a callback may have changed `fun`."""
        budget, objective = self.budget, self.objective
        stale = np.isin(budget.status, UNASKED) & (budget.spent < budget.max_evals)
        if objective.is_noisy or objective.careful.any() or objective.fun.caller.is_late:
            return
        if stale.any() and not self._confirm(again=stale, is_counted=True):
            if self._has_changed:  # A function that keeps changing would never let the search end.
                budget.stop(Status.SETTLED)
            else:
                warn(
                    "`fun` now gives another value at the best point than it did before, so the "
                    "search went on from there. Do not change what `fun` depends on during a "
                    "search; call `minimize` again after each change."
                )
            self._has_changed = True

    def _restart_from(self, answer: Answer, minima: Pool, parents: Pool) -> None:
        super()._restart_from(answer, minima, parents)
        self._confirmed.reset(answer, minima)

    def _reserve_time(self) -> None:
        """End the search early enough for the plain calls that follow it."""
        task, caller = self.task, self.objective.fun.caller
        calls = float(self.objective.fun.is_unproven)
        if task.draws is not None:
            calls += max(1.0, LEAST_DRAWS / len(task.draws.seeds))
        if calls and self.budget.deadline == task.deadline < math.inf:
            left = task.deadline - time.monotonic()
            self.budget.deadline -= min(calls * len(task.x0) * caller.seconds, left / 4)
            caller.deadline = self.budget.deadline
