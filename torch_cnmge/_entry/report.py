"""From the state of a search to a `Result`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._objective.layout import Layout
from .._objective.ledger import RUNNING
from .._objective.owners import to_device, to_host
from .._points import Classifier, Points
from .._result import History, Result
from .._search.base import Search
from .._search.population import Pool
from .._status import MESSAGES, Status
from .intake import Task

_UNVERIFIED = " `x` was not confirmed to be a local minimum."
_RUNNING = "The search is still running."


def build_result(task: Task, search: Search, history: list[tuple[Tensor, int]]) -> Result:
    """The best so far. `history` holds each generation's best values (problems,) and `nfev`."""
    objective, ledger, layout = search.objective, search.objective.ledger, task.layout
    best, is_minimum = search.answer()
    maxcv = torch.zeros_like(best.fun) if best.violation is None else best.violation
    tol = math.inf if objective.constraints is None else objective.constraints.tol
    target = -math.inf if objective.target is None else objective.target
    finite = best.rank < math.inf
    facts = [finite, maxcv <= tol, finite & (best.rank <= target)]
    is_finite, feasible, at_target = to_host(torch.stack(facts))

    # A problem that is still running is reported as it would be if the callback stopped it.
    status = np.where(ledger.status == RUNNING, int(Status.CALLBACK), ledger.status)
    status[(status == Status.SETTLED) & ~feasible] = Status.INFEASIBLE
    status[at_target & feasible] = Status.TARGET
    success = is_finite & feasible & (at_target | (is_minimum & (status != Status.UNBOUNDED)))

    values = torch.stack([values for values, _ in history]) if history else best.fun[None][:0]
    counts = torch.tensor([nfev for _, nfev in history], dtype=torch.int64, device="cpu")
    minima = MinimaByProblem(task, search.minima, status, ledger.nfev, ledger.nhev)
    pick: Any = slice(None) if task.is_batch else 0
    return Result(
        x=layout.unflatten(best.x[pick].clone()),
        fun=best.fun[pick].clone(),
        grad=layout.unflatten(best.grad[pick].clone()),
        success=to_device(success, layout.device) if task.is_batch else bool(success[0]),
        status=to_device(status, layout.device) if task.is_batch else Status(status[0]),
        message=_RUNNING if ledger.running.any() else _message(status, success, task.is_batch),
        nfev=ledger.nfev,
        njev=ledger.njev,
        nhev=ledger.nhev,
        nit=len(history),
        maxcv=maxcv[pick].clone(),
        minima=minima if task.is_batch else minima[0],
        history=History(values[:, pick], counts),
    )


def _message(status: np.ndarray, success: np.ndarray, is_batch: bool) -> str:
    if is_batch:
        kinds, counts = np.unique(status, return_counts=True)
        parts = ", ".join(f"{k} {Status(s).name}" for s, k in zip(kinds, counts, strict=True))
        return f"{success.sum()} of {len(status)} problems succeeded: {parts}."
    explained = success[0] or status[0] in (Status.UNBOUNDED, Status.NONFINITE, Status.INFEASIBLE)
    return MESSAGES[Status(status[0])] + ("" if explained else _UNVERIFIED)


class MinimaByProblem(Sequence[Points]):
    """The `minima` of a batch. Each problem's `Points` is built when it is asked for."""

    def __init__(self, task: Task, pool: Pool, status: np.ndarray, nfev: int, nhev: int) -> None:
        self._task: Task | None = task
        self._layout: Layout = task.layout
        self._pool = Pool(*(tensor.clone() for tensor in pool))
        self._status, self._nfev, self._nhev = status, nfev, nhev

    def __len__(self) -> int:
        return len(self._status)

    def __getitem__(self, problem: Any) -> Any:
        if isinstance(problem, slice):
            return [self[i] for i in range(len(self))[problem]]
        problem = range(len(self))[problem]
        count = int(to_host(self._pool.f[problem] < math.inf).sum())
        return Points(
            self._layout,
            *(tensor[problem, :count] for tensor in self._pool),
            status=Status(self._status[problem]),
            nfev=self._nfev,
            nhev=self._nhev,
            classify=self._classifier(problem),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_task": None}  # The user's function may not be picklable.

    def _classifier(self, problem: int) -> Classifier | None:
        return None if self._task is None else None
