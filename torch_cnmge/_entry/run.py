"""The search that one process runs, with its history; and how it is saved and taken up again."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._objective.batching import Batched
from .._objective.best import BestSeen, Sighting
from .._objective.inspection import check_repeatable, inspect
from .._objective.ledger import SearchStopped
from .._objective.memory import Footprint
from .._objective.objective import ranked
from .._objective.owners import to_device, to_host
from .._search.auto import AutoSearch
from .._search.base import Search
from .._search.published import PublishedSearch
from .._version import __version__
from .identity import digest, outline
from .intake import Task
from .summary import Summary, resized, to_plain


class Run:
    """A search, and all else that its next generation and its result depend on."""

    def __init__(self, task: Task, search: Search) -> None:
        self.task, self.search = task, search
        self.objective, self.ledger = search.objective, search.objective.ledger
        self._history_fun: list[Tensor] = []
        self._history_nfev: list[int] = []
        # (problems,) values that an earlier search, whose state is gone, confirmed to be minima.
        self._confirmed: Tensor | None = None
        self._curvature: Any = None

    @staticmethod
    def start(task: Task, method: str, patience: float | None) -> "Run":
        objective = task.objective()
        inspect(objective)
        curvature = task.curvature(objective)
        if method == "paper":
            run = Run(task, PublishedSearch(curvature, task.options, task.gtol))
        else:
            run = Run(task, AutoSearch(curvature, task.options, task.seed, task.gtol, patience))
        run._curvature = curvature
        return run

    def advance(self) -> None:
        """One generation, or as much of it as the budgets allow."""
        if not self.ledger.running.any():
            return
        try:
            self.objective.check_stops()
            self.search.advance()
            if not self._history_nfev:
                check_repeatable(self.objective)
        except SearchStopped:
            pass

    def note_generation(self) -> None:
        self._history_fun.append(self.objective.best.read().fun.clone())
        self._history_nfev.append(self.ledger.nfev)

    def summary(self) -> Summary:
        """Its tensors may be the search's own, and change when that goes on."""
        search, ledger, constraints = self.search, self.ledger, self.objective.constraints
        best, is_minimum = search.answer()
        if self._confirmed is not None:
            is_minimum = is_minimum | to_host(best.rank == self._confirmed)
        parents = search.state.parents if isinstance(search, AutoSearch) else search.minima
        maxcv, feasible = torch.zeros_like(best.fun), np.ones(len(best.fun), dtype=bool)
        if constraints is not None and best.violation is not None:
            maxcv, feasible = best.violation, to_host(constraints.is_feasible(best.rank))
            parents = parents.where(parents.f < constraints.infeasible_rank)
        return Summary(
            x=best.x,
            fun=best.fun,
            grad=best.grad,
            maxcv=maxcv,
            start_fun=self.objective.start_value,
            feasible=feasible,
            is_minimum=is_minimum,
            status=ledger.status.copy(),
            nfev=ledger.spent.copy(),
            njev=ledger.njev,
            nhev=ledger.nhev,
            minima=search.minima,
            parents=parents,
            history_fun=self._history(),
            history_nfev=np.array(self._history_nfev, dtype=np.int64),
        )

    def revision(self) -> str:
        """Names the runs that can load each other's `state_dict`. Ask before the first generation.

        The outline of the state is part of it, so that a change to the search's fields or sizes
        never needs a number to be raised by hand.
        """
        task = self.task
        sources = ["function" if callable(source) else source for source in (task.jac, task.hess)]
        settings = [task.layout.device.type, task.mode, sources]
        return f"{__version__}+{digest([settings, outline(self.state_dict())])[:16]}"

    def state_dict(self) -> dict[str, Any]:
        objective, ledger = self.objective, self.ledger
        state = {
            "search": self.search.state_dict(),
            "best": objective.best.read(),
            "confirmed": self._confirmed,
            "status": ledger.status,
            "nfev": ledger.spent,
            "njev": ledger.njev,
            "nhev": ledger.nhev,
            "history_fun": self._history(),
            "history_nfev": np.array(self._history_nfev, dtype=np.int64),
            "footprint": asdict(objective.footprint),
            "row_limit": objective.row_limit,
            "modes": {name: function.mode for name, function in self._functions().items()},
            "differences": objective.jac == "finite-difference",
            "exact_works": self._curvature.exact_works,
        }
        return to_plain(state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on exactly as the run of the same `revision` that wrote `state` would have."""
        objective, ledger, device = self.objective, self.ledger, self.task.layout.device
        objective.best = BestSeen(Sighting.from_plain(state["best"], device))
        self._confirmed = None if state["confirmed"] is None else state["confirmed"].to(device)
        ledger.status[:], ledger.spent[:] = state["status"].numpy(), state["nfev"].numpy()
        ledger.njev, ledger.nhev = state["njev"], state["nhev"]
        self._history_fun = list(state["history_fun"].to(device))
        self._history_nfev = state["history_nfev"].tolist()
        objective.footprint = Footprint(**state["footprint"])
        objective.row_limit = state["row_limit"]
        for name, function in self._functions().items():
            function.mode = state["modes"][name]
        if state["differences"]:
            objective.jac = "finite-difference"
        self._curvature.exact_works = state["exact_works"]
        self.search.load_state_dict(state["search"])

    def load_summary(self, saved: Summary) -> None:
        """Go on from what another search found: its answer, minima, parents and counts."""
        objective, ledger, search = self.objective, self.ledger, self.search
        rank, violation = ranked(saved.fun), None
        if objective.constraints is not None:
            feasible, violation = to_device(saved.feasible, rank.device), saved.maxcv
            rank = objective.constraints.rank(rank, violation, feasible)
        objective.best = BestSeen(Sighting(rank, saved.x, saved.fun, saved.grad, violation))
        self._confirmed = rank.where(to_device(saved.is_minimum, rank.device), math.nan)
        ledger.status[:], ledger.spent[:] = saved.status, saved.nfev
        ledger.njev, ledger.nhev = saved.njev, saved.nhev
        self._history_fun, self._history_nfev = list(saved.history_fun), saved.history_nfev.tolist()
        everyone = torch.arange(len(rank), device=rank.device)
        search.minima.store(everyone, resized(saved.minima, search.minima.f.shape[1]))
        if isinstance(search, AutoSearch):
            x = torch.cat([saved.x.unsqueeze(1), saved.parents.x], dim=1)
            search.adopt(x, torch.cat([rank.unsqueeze(1), saved.parents.f], dim=1))

    def _history(self) -> Tensor:
        if self._history_fun:
            return torch.stack(self._history_fun)
        return self.task.x0.new_empty(0, len(self.task.x0))

    def _functions(self) -> dict[str, Batched]:
        """The user's functions that may have fallen back from `vmap` to a loop."""
        given = {"fun": self.objective.fun, "jac": self.objective.jac}
        given["hess"] = self._curvature.source
        return {name: item for name, item in given.items() if isinstance(item, Batched)}
