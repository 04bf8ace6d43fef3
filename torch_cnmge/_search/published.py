"""CNMGE as published: deflation from fixed starts, evolution by midpoints, one Newton solve."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._local.descent import has_run_away
from .._local.lanes import Ends, Verdict
from .._local.stationary.continuation import follow_flow
from .._local.stationary.field import GradientField
from .._objective.curvature import Curvature
from .._objective.owners import to_device, to_host
from .._options import Options
from .._status import Status
from .base import Answer, Search
from .population import Pool, select
from .published_evolution import midpoints, published_seeds, survivors
from .published_points import Collector, default_max_points


class PublishedSearch(Search):
    """One `advance` is one deflated solve, one generation of midpoints, or the refinement."""

    def __init__(self, curvature: Curvature, options: Options, gtol: float | None) -> None:
        self.objective, self.options = curvature.objective, options
        if self.objective.constraints is not None:
            raise ValueError(
                "method='paper' takes no `constraints`, as the published method has none. Use "
                "method='auto', or give `bounds` alone."
            )
        x0 = self.objective.space.x0
        self.collector = Collector(curvature, options, gtol, default_max_points(x0.shape[1]))
        self.field = GradientField(curvature, projected=True, absolute_step=True)
        self.minima = Pool.empty(x0, options.population)
        self.parents = Pool.empty(x0, 0)
        self.generation = -1  # Of the evolution, which has not begun.

    def advance(self) -> None:
        objective, options = self.objective, self.options
        if self.generation < 0 and len(self.collector.unfinished):
            self._note_minima(*self.collector.advance())
        elif self.generation < 0:
            self.begin_evolution(self.collector.found)
        elif self.generation < options.generations:
            children = midpoints(self.parents.x)
            self.parents = survivors(objective, self.parents, children, options.population)
            self.generation += 1
        else:
            self._refine()

    def begin_evolution(self, known: Pool) -> None:
        """Choose the first parents among `known` and the published seeds."""
        seeds = published_seeds(self.objective.space, self.options.population)
        self.parents = survivors(self.objective, known, seeds, self.options.population)
        self.generation = 0

    def answer(self) -> Answer:
        best, lowest = self.objective.best.read(), self.minima.f[:, 0]
        # A solve stops at `gtol`, so a neighbour that was differenced can be a little lower.
        slack = lowest.abs() * (64 * self.objective.space.eps) + 1e-3 * self.collector.rules.gtol
        return Answer(best, to_host((lowest < math.inf) & (lowest <= best.rank + slack)))

    def state_dict(self) -> dict[str, Any]:
        return {
            "collector": self.collector.state_dict(),
            "minima": [tensor.clone() for tensor in self.minima],
            "parents": [tensor.clone() for tensor in self.parents],
            "generation": self.generation,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self.objective.space.device
        self.collector.load_state_dict(state["collector"])
        self.minima = Pool(*(tensor.to(device, copy=True) for tensor in state["minima"]))
        self.parents = Pool(*(tensor.to(device, copy=True) for tensor in state["parents"]))
        self.generation = state["generation"]

    def _refine(self) -> None:
        objective, ledger, space = self.objective, self.objective.ledger, self.objective.space
        self._polish(np.flatnonzero(ledger.running), self.parents.x[:, 0])
        # The answer is the lowest point seen, which may be a trial point that no stage kept.
        best, is_minimum = self.answer()
        elsewhere = to_host((best.x != self.parents.x[:, 0]).any(1))
        self._polish(np.flatnonzero(ledger.running & ~is_minimum & elsewhere), best.x)
        objective.check_stops()
        best = objective.best.read()
        away = has_run_away(
            space, best.x, best.rank, objective.owners_of(np.arange(space.problems))
        )
        ledger.stop(Status.NONFINITE, to_host(best.rank == math.inf))
        ledger.stop(Status.UNBOUNDED, to_host(away))
        ledger.stop(Status.SETTLED)

    def _polish(self, problems: np.ndarray, x: Tensor) -> None:
        """Algorithm 1 for `problems`, from their rows of `x` (all problems, n)."""
        if len(problems):
            owners, x = self.objective.owners_of(problems), x[to_device(problems, x.device)]
            ends = follow_flow(self.field, x, owners, self.collector.rules, self.options.max_steps)
            self._note_minima(problems, ends)

    def _note_minima(self, problems: np.ndarray, ends: Ends) -> None:
        """Add to `minima` the ends, one for each of `problems`, that curve upwards."""
        converged = ends.verdict == Verdict.CONVERGED
        if not converged.any():
            return
        assert ends.grad_norm is not None
        space, owners = self.objective.space, self.objective.owners_of(problems)
        size = max(1, self.field.lanes_that_fit())
        parts = [slice(start, start + size) for start in range(0, len(problems), size)]
        hessians = (self.field.linearise(ends.x[part], owners.take(part))[1] for part in parts)
        upward = torch.cat([self._is_semidefinite(hessian) for hessian in hessians])
        new = Pool(ends.x.unsqueeze(1), ends.f.unsqueeze(1), ends.grad_norm.unsqueeze(1))
        new = new.where((upward & to_device(converged, space.device)).unsqueeze(1))
        index = to_device(problems, space.device)
        self.minima.store(index, select(self.minima.of(index), new, space.size[index])[0])

    def _is_semidefinite(self, hessian: Tensor) -> Tensor:
        """(lanes,) up to the error of differencing. `hessian` is overwritten."""
        error = hessian.abs().amax((1, 2)).unsqueeze(1) * (50 * self.field.curvature.step)
        hessian.diagonal(dim1=1, dim2=2).add_(error + torch.finfo(hessian.dtype).tiny)
        return torch.linalg.cholesky_ex(hessian).info == 0
