"""The residuals of a fit at its answers, and the spread that their Jacobian gives."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._backends.caller import Job
from .._evaluate import SearchStopped
from .._evaluate.budget import Budget
from .._evaluate.probing import Probe, charging
from .._implicit.active import constraints_of
from .._local.constrained.vector import ConstraintVector
from .._problem.fitting import Fit
from .._problem.layout import Layout, layout_of
from .._problem.tags import LaneTags
from .._run import Task
from .slopes import checked_jacobian, equality_normals
from .spread import Spread, from_jacobian
from .statistics import scatter

_COPIES = 16  # Forming and factorising a Jacobian takes this many times its own memory.
_CACHED_ENTRIES = 1 << 20  # Larger Jacobians in one call would fall out of the processor's caches.
_PROBE_CALLS = 8


class Residuals:
    """The residuals as the user's function gives them. `task.x0` holds the answers.

    It counts its evaluations in `budget`, and raises `SearchStopped` rather than exceed it.
    """

    def __init__(self, task: Task, budget: Budget) -> None:
        assert task.fit is not None
        self._task, self._space, self.budget = task, task.space(), budget
        self._fit: Fit = task.fit
        self.bytes_needed = 0  # The memory for the spread of one problem, which `measure` sets.
        self.output: Layout  # The structure that `fun` returns, which the first call sets.
        self._function = task.batched(self._call, "fun", lambda output, _: output)

    @cached_property
    def _constraints(self) -> ConstraintVector:
        return constraints_of(self._task)

    def _call(self, x: Any, *args: Any) -> Tensor:
        """The residuals (..., m). With `jac`, Jᵀ and then the residuals (..., n + 1, m)."""
        output, residuals, rows = self._fit.parts(x, *args)
        if not hasattr(self, "output"):
            self.output = layout_of(output, "fun", self._task.layout, residuals.ndim - 1)
        return residuals if rows is None else torch.cat([rows, residuals.unsqueeze(-2)], dim=-2)

    def replay_if_possible(self) -> None:
        """Try a tape, for a batch that vmap refuses and that would take too long in a loop."""
        x, tags = self._space.x0[:1], LaneTags.of(np.arange(1), self._space.device)
        function, budget = self._function, self.budget

        if budget.has_room(tags.repeat(room := _PROBE_CALLS + 2 * x.shape[1] + 1), room):
            self._at(x, tags)
            function.mode, function.is_chosen = "vmap", False
            charge = charging(budget, tags)
            Probe(function, Job.OUTPUT, self._space, budget, tags, charge).choose(tape=True)

    def _at(self, x: Tensor, tags: LaneTags) -> Tensor:
        if not self.budget.has_room(tags, len(x)):
            raise SearchStopped
        self.budget.charge(tags, len(x))
        is_replayed = self._function.mode == "tape"
        if not x.requires_grad:  # `fun` may take a gradient itself.
            x = x.detach().clone().requires_grad_(self._task.jac is None and not is_replayed)
        return self._function(x, tags, eager=not is_replayed)

    def measure(self, most_work: float) -> tuple[Tensor, Spread | None]:
        """The residuals (problems, m), and their spread if that fits in memory and in `most_work`.

        The work of one problem is n² (n + m).
        """
        x0, n, start, size = self._space.x0, self._space.n, 0, 1
        residuals, spreads = [], []
        while start < len(x0):
            x = x0[start : start + size]
            tags = LaneTags.of(np.arange(start, start + len(x)), x.device)
            by_autograd = self._task.jac is None and self._function.mode != "tape"
            output = self._at(leaf := x.clone().requires_grad_(by_autograd), tags)
            found = output.detach() if self._fit.jac is None else output[:, -1].detach()
            entries = n * (n + found.shape[1])
            self.bytes_needed = 4 * entries * x.itemsize
            if self.bytes_needed <= self._task.memory and n * entries <= most_work:
                spreads.append(self._spread(x, tags, found, *self._jacobian(leaf, output, tags)))
            residuals.append(found)
            room = min(self._task.memory / 3 / _COPIES / x.itemsize, _CACHED_ENTRIES)
            start, size = start + len(x), max(1, int(room / entries))
        return torch.cat(residuals), Spread.joined(spreads) if spreads else None

    def _spread(
        self, x: Tensor, tags: LaneTags, residuals: Tensor, rows: Tensor, error: float
    ) -> Spread:
        fit, normals = self._fit, equality_normals(self._constraints, x, tags)
        residuals, rows = residuals.cpu().double(), rows.cpu().double()
        is_finite = residuals.isfinite().all(1) & rows.isfinite().all(2).all(1)
        rows = rows.masked_fill(~is_finite.view(-1, 1, 1), 0.0)
        # A residual that is masked, omitted or given no weight is zero, and so are its slopes.
        counts = (residuals != 0) | (rows != 0).any(1)
        spread, rank = from_jacobian(rows, normals, self._space.is_fixed[tags.index].cpu(), error)
        freedom = counts.sum(1) - rank
        scales = scatter(residuals, counts, freedom, fit.loss, fit.f_scale, fit.absolute_sigma)
        variance, rise = (scale.where(is_finite, math.nan) for scale in scales)
        freedom = freedom.masked_fill(is_finite & fit.absolute_sigma, math.inf)
        return spread.scaled(variance, rise, freedom)

    def _jacobian(self, leaf: Tensor, output: Tensor, tags: LaneTags) -> tuple[Tensor, float]:
        """Jᵀ (lanes, n, m) at the points `leaf` that gave this `output`, and its relative error."""
        eps = self._space.eps
        if self._fit.jac is not None:
            return output[:, :-1].detach(), eps
        if leaf.requires_grad:
            rows = checked_jacobian(output, leaf, eps)
            # If autograd gives NaN for finite residuals, differences replace it, as in a search.
            if to_host((rows.isfinite().all(2).all(1) == output.isfinite().all(1)).all()):
                return rows, eps
        return self._differenced_jacobian(leaf.detach(), tags), eps ** (2 / 3)

    def _differenced_jacobian(self, x: Tensor, tags: LaneTags) -> Tensor:
        """Jᵀ (lanes, n, m) by central differences. A bound shortens the step on its side."""
        space, rows = self._space, []
        reach = space.reach(x, tags)
        length = x.abs().clamp(reach * 1e-3, reach) * space.precision.loose
        for axis in torch.eye(space.n, dtype=x.dtype, device=x.device):
            step = axis * space.resolved(length, x)
            a, b = (space.project(x + step * sign, tags) for sign in (1, -1))
            rise, run = (self._at(a, tags) - self._at(b, tags)).detach(), (a - b).sum(1, True)
            rows.append((rise / run).where(run > 0, 0.0))
        return torch.stack(rows, dim=1)
