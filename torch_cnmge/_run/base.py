"""What one process keeps around any search for a minimum: its history, summary and saved state."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._backends.batched import Batched
from .._evaluate import Candidate, Curvature, Incumbent, ranked
from .._evaluate.derivative import DIFFERENCES
from .._problem.tags import NO_TAGS
from .._saving import Stateful, to_plain
from .._search import Answer, Pool, Search
from .summary import Summary
from .task import Task


class BaseRun(Stateful, ABC):
    """A search, with everything else that its next generation and its result depend on.

    `LocalRun` is for a function that gives the same value twice. `StochasticRun` is for the others.
    """

    saved: ClassVar[tuple[str, ...]] = (
        *("search", "objective", "curvature"),
        *("_history_fun", "_history_nfev"),
    )

    def __init__(self, task: Task, curvature: Curvature, search: Search) -> None:
        self.task, self.curvature, self.search = task, curvature, search
        self.objective, self.budget = search.objective, search.objective.budget
        self._history_fun: list[Tensor] = []
        self._history_nfev: list[int] = []

    @abstractmethod
    def advance(self) -> None:
        """Run one generation, or as much of it as the budgets allow."""

    @abstractmethod
    def _reported(self, is_interim: bool) -> tuple[Answer, Tensor, Pool]:
        """The answer, its score (problems,), and the minima that a summary lists."""

    def reopen_if_changed(self) -> bool:
        """Go on if the last callback has changed `fun`. Returns whether the search is running."""
        return False

    def confirm_after_error(self) -> None:
        """Make the answer fit to report, after an exception has ended a generation."""

    def finish(self) -> None:
        """Complete the answer. This is called after the last checkpoint, and before the result."""

    def close(self) -> None:
        """Release what the run holds outside Python, however it has ended."""

    def note_generation(self) -> None:
        self._history_fun.append(self._best().fun.clone())
        self._history_nfev.append(self.budget.nfev)

    def _best(self) -> Candidate:
        """The points whose values the history records."""
        return self.objective.best.read()

    def describe(self) -> str:
        values = self.objective.best.read().fun
        if len(values) == 1:
            return f"best={float(values):.8g}"
        return f"median best={float(values.nanmedian()):.6g}, running={self.budget.running.sum()}"

    def summary(self, is_interim: bool = False) -> Summary:
        """The summary may share tensors with the search, which change in the next generation."""
        (best, is_minimum), score, minima = self._reported(is_interim)
        budget, history = self.budget, self._history_fun + [best.fun] * is_interim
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
            minima=minima,
            parents=self.search.pools()[1],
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
        """Begin again from points whose values are known to be right."""
        self.objective.best = Incumbent(answer.best)
        self.search.restart_from(answer, minima, parents)

    def _functions(self) -> list[Batched]:
        """All of the user's functions. Each saves its own mode and recordings."""
        source = self.curvature.source
        return [*self.objective.functions, *([source] if isinstance(source, Batched) else [])]
