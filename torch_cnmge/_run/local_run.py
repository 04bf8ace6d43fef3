"""The search for a minimum that one process runs, with its history and what it may report."""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._backends.batched import Batched
from .._evaluate import Candidate, Curvature, Incumbent, SearchStopped, choose_rows, ranked
from .._evaluate.derivative import DIFFERENCES
from .._evaluate.inspection import check_before_target, check_repeatable
from .._evaluate.modes import choose_modes
from .._paper.search import PaperSearch
from .._problem.space import distances
from .._problem.tags import NO_TAGS
from .._saving import Stateful, to_plain
from .._search import Answer, Pool, Search
from .._search.default import DefaultSearch, Recipe
from .._search.plan import Plan
from .._status import UNASKED, Status, warn
from .confirmation import Confirmed
from .fresh_draws import LEAST_DRAWS
from .scoring import Scorer
from .summary import Summary
from .task import Task


class LocalRun(Stateful):
    """A search, with everything else that its next generation and its result depend on.

    The search's values may come from a recording of `fun`, and a callback may change `fun`. So
    `Confirmed` checks each new answer by a true call. If the two values differ, this class restarts
    the search from the true one.
    """

    saved = (
        *("search", "objective", "curvature", "_confirmed"),
        *("_history_fun", "_history_nfev", "_has_changed"),
    )

    def __init__(self, task: Task, curvature: Curvature, search: Search) -> None:
        self.task, self.curvature, self.search = task, curvature, search
        self.objective, self.budget = search.objective, search.objective.budget
        self._confirmed = Confirmed(search, task.deadline)
        self._history_fun: list[Tensor] = []
        self._history_nfev: list[int] = []
        self._scorer: Scorer | None = None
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
        run = LocalRun(task, curvature, search)
        if task.score is not None:
            run._scorer = Scorer(task)
            run._scorer(curvature.objective.space.x0.unsqueeze(1))  # A fault shows before any work.
        return run

    def finish(self) -> None:
        """Before the final result, after any checkpoint."""

    def close(self) -> None:
        """Release what the run holds outside Python, however it has ended."""

    def _scored(self, answer: Answer) -> tuple[Answer, Tensor]:
        """With `score`, the answer is whichever has the lowest: the best point or a minimum."""
        (best, is_minimum), objective = answer, self.objective
        if self._scorer is None:
            return answer, torch.full_like(best.fun, math.nan)
        minima = self.search.pools()[0].trimmed()
        x = torch.cat([best.x.unsqueeze(1), minima.x], dim=1)
        f = torch.cat([best.fun.unsqueeze(1), minima.f], dim=1)
        is_wanted = f.isfinite()
        # A listed copy of the best point is less well polished.
        is_wanted[:, 1:] &= (
            distances(minima.x, x[:, :1], *objective.space.units(NO_TAGS))[..., 0] > 1e-3
        )
        score, place = self._scorer(x, is_wanted).min(1)
        is_other = (place > 0) & (score < math.inf)
        x, f = (t[torch.arange(len(x), device=x.device), place] for t in (x, f))
        other = Candidate(f, x, f, torch.full_like(x, math.nan), torch.zeros_like(f))
        return Answer(choose_rows(is_other, other, best), is_minimum | to_host(is_other)), score

    def advance(self) -> None:
        """One generation, or as much of it as the budgets allow."""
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
        """If `fun` fails again, a tape or rows report their last confirmed answer."""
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

    def note_generation(self) -> None:
        best = self._confirmed.best if self._confirmed.is_needed else self.objective.best.read()
        self._history_fun.append(best.fun.clone())
        self._history_nfev.append(self.budget.nfev)

    def describe(self) -> str:
        values = self.objective.best.read().fun
        if len(values) == 1:
            return f"best={float(values):.8g}"
        return f"median best={float(values.nanmedian()):.6g}, running={self.budget.running.sum()}"

    def summary(self, is_interim: bool = False) -> Summary:
        """The summary may share tensors with the search, which change in the next generation."""
        budget, (minima, parents) = self.budget, self.search.pools()
        if not self._confirmed.is_needed:
            best, is_minimum = self.search.answer()
        else:
            best, is_minimum = self._confirmed.interim() if is_interim else self._confirmed.answer
        (best, is_minimum), score = self._scored(Answer(best, is_minimum))
        history = self._history_fun + [best.fun] * is_interim
        lists_confirmed = self.objective.fun.is_unproven and self._confirmed.is_possible
        return Summary(
            x=best.x,
            fun=best.fun,
            grad=best.grad,
            maxcv=best.violation,
            start_fun=self.objective.start_value,
            feasible=to_host(self.objective.is_feasible(best.rank)),
            is_minimum=is_minimum,
            status=budget.status.copy(),
            nfev=budget.spent.copy(),
            njev=budget.njev,
            nhev=budget.nhev,
            minima=self._confirmed.minima if lists_confirmed else minima,
            parents=parents,
            history_fun=torch.stack(history) if history else best.fun.new_empty(0, len(best.fun)),
            history_nfev=np.array(self._history_nfev + [budget.nfev] * is_interim, dtype=np.int64),
            findings=self.search.verdict.report(is_minimum),
            starts=self.search.counts().T,
            reach=self.objective.space.units(NO_TAGS).reach(best.x),
            score=score,
            native_evals=self.objective.fun.engine.evals,
            looped_evals=budget.nfev * self.objective.is_looped,
        )

    def state_dict(self) -> dict[str, Any]:
        modes = [function.state_dict() for function in self._functions()]
        differences = self.objective.derivative.is_differenced
        more = {"modes": modes, "differences": differences}
        return {**super().state_dict(), **to_plain(more)}

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        """Go on exactly as the run that wrote `state` would have."""
        objective = self.objective
        super().load_state_dict(state, device)
        for function, saved in zip(self._functions(), state["modes"], strict=True):
            function.load_state_dict(saved, objective.space.size[:1])
        if state["differences"]:
            objective.derivative = DIFFERENCES

    def load_summary(self, saved: Summary) -> None:
        """Go on from what another search found: its answer, minima, parents and counts."""
        feasible = to_device(saved.feasible, saved.fun.device)
        rank = self.objective.rank(ranked(saved.fun), saved.maxcv, feasible)
        best = Candidate(rank, saved.x, saved.fun, saved.grad, saved.maxcv)
        self._restart_from(Answer(best, saved.is_minimum), saved.minima, saved.parents)
        self.search.verdict.findings = saved.findings.copy()
        self.search.restore_counts(*saved.starts.T)
        self.budget.spent, self.budget.status = saved.nfev.copy(), saved.status.copy()
        self.budget.njev, self.budget.nhev = saved.njev, saved.nhev
        self.objective.fun.engine.evals = saved.native_evals
        self._history_fun, self._history_nfev = list(saved.history_fun), saved.history_nfev.tolist()

    def _restart_from(self, answer: Answer, minima: Pool, parents: Pool) -> None:
        """Begin again from points whose values plain calls gave."""
        self.objective.best = Incumbent(answer.best)
        self.search.restart_from(answer, minima, parents)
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

    def _functions(self) -> list[Batched]:
        """All of the user's functions. Each saves its own mode and recordings."""
        source = self.curvature.source
        return [*self.objective.functions, *([source] if isinstance(source, Batched) else [])]
