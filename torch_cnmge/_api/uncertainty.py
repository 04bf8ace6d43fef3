"""`residuals`, `covariance` and `stderr` of a fit, computed when they are first read."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.context import solver_modes
from .._backends.jacobians import Pullback, jacobian
from .._implicit.active import constraints_of
from .._problem.fitting import Fit
from .._problem.layout import Layout, as_tensor, map_leaves, read_start
from .._problem.tags import LaneTags
from .._run import Task
from .._status import silenced

_COPIES = 16  # Forming and factorising a Jacobian takes this many times its own memory.
_NAMES = ("residuals", "covariance", "stderr")


class Uncertainty:
    """Pickled results name this class, and hold its three cached properties."""

    def __init__(self, task: Task, x: Tensor) -> None:
        """`x` (problems, n) are the answers."""
        self._task, self._x = task, x

    @cached_property
    def residuals(self) -> Any:
        with solver_modes(self._x), silenced():
            model = Model(self._task, self._x)
            flat = torch.cat([model.residuals(x, tags).detach() for x, tags in model.parts(1)])
        return model.output.unflatten(flat if self._task.is_batch else flat[0])

    @cached_property
    def covariance(self) -> Tensor:
        task, n = self._task, self._x.shape[1]
        with solver_modes(self._x), silenced():
            model = Model(task, self._x)
            needed = 4 * n * (n + model.output.n) * self._x.itemsize
            if needed > task.memory:
                raise ValueError(
                    f"The covariance of {n:,} variables needs about {needed / 2**20:,.0f} MiB. "
                    f"Pass options=Options(max_memory={needed * 1.1:.1e}) to `least_squares`."
                )
            whole = torch.cat([model.covariance(x, tags) for x, tags in model.parts(n)])
        return whole if task.is_batch else whole[0]

    @cached_property
    def stderr(self) -> Any:
        errors = self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        return self._task.layout.unflatten(errors, typed=False)

    def __getstate__(self) -> dict[str, Any]:
        """The user's function may not be picklable, so the numbers are stored."""
        state = {}
        for name in _NAMES:
            with suppress(ValueError, AttributeError):  # The covariance is too large.
                state[name] = getattr(self, name)
        return state


class Model:
    """The residuals of a fit as the user's function gives them, outside any budget."""

    def __init__(self, task: Task, x: Tensor) -> None:
        assert task.fit is not None
        self._task, self._x, self._space = task.unlimited(), x, task.space()
        self._fit: Fit = task.fit
        self._entries = constraints_of(self._task)
        self.output: Layout  # The structure that `fun` returns, which the first call sets.
        self._function = self._task.batched(self._call, "fun", lambda output, _: output)
        self.residuals(x[:1], LaneTags.of(np.arange(1), x.device))

    def _call(self, x: Any, *args: Any) -> Tensor:
        """The residuals (..., m). With `jac`, Jᵀ and then the residuals (..., n + 1, m)."""
        output, residuals, rows = self._fit.parts(x, *args)
        if not hasattr(self, "output"):
            zeros_like = partial(_zeros_like, self._task.layout, residuals.ndim - 1)
            self.output = read_start(map_leaves(zeros_like, output), False)[0]
        return residuals if rows is None else torch.cat([rows, residuals.unsqueeze(-2)], dim=-2)

    def parts(self, rows: int) -> Iterator[tuple[Tensor, LaneTags]]:
        """The answers, in parts that fit in memory if each needs a matrix of `rows` x m."""
        each = _COPIES * rows * (self.output.n + rows) * self._x.itemsize
        size = max(1, int(self._task.memory / 3 / each))
        for start in range(0, len(self._x), size):
            x = self._x[start : start + size]
            yield x, LaneTags.of(np.arange(start, start + len(x)), x.device)

    def residuals(self, x: Tensor, tags: LaneTags) -> Tensor:
        if not x.requires_grad:  # `fun` may take a gradient itself.
            x = x.detach().clone().requires_grad_(self._task.jac is None)
        found = self._function(x, tags, eager=True)
        return found if self._fit.jac is None else found[:, -1]

    def covariance(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n, n) the estimate of Huber (1973), which for plain squares is s²(JᵀJ)⁻¹."""
        residuals, rows, error = self._linearised(x, tags)
        is_fixed = self._space.is_fixed[tags.index].unsqueeze(2)  # (lanes, n, 1)
        is_finite = (residuals.isfinite().all(1) & rows.isfinite().all(2).all(1)).view(-1, 1, 1)
        rows = rows.masked_fill(is_fixed | ~is_finite, 0.0)
        normals = self._equality_normals(x, tags).masked_fill(is_fixed, 0.0)
        inverse, is_undetermined, rank = _inverse(rows, normals, error)
        first, second = self._fit.influence(residuals)
        freedom = (residuals.shape[1] - rank).view(-1, 1, 1)
        variance = (first.square().sum(1) / second.mean(1).square()).view(-1, 1, 1) / freedom
        is_infinite = is_undetermined.unsqueeze(1) | is_undetermined.unsqueeze(2) | (freedom == 0)
        whole = (inverse * variance).masked_fill(is_infinite, math.inf)
        whole = whole.masked_fill(is_fixed | is_fixed.mT, 0.0)
        return whole.where(is_finite, math.nan).to(x.dtype)

    def _linearised(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor, float]:
        """r (lanes, m), Jᵀ (lanes, n, m), and the relative error of Jᵀ."""
        eps = self._space.eps
        if self._fit.jac is not None:
            both = self._function(x.clone(), tags).detach()
            return both[:, -1], both[:, :-1], eps
        if self._task.jac is None:
            leaf = x.detach().clone().requires_grad_()
            residuals = self.residuals(leaf, tags)
            rows = _checked_jacobian(residuals, leaf, eps)
            # If autograd gives NaN for finite residuals, differences replace it, as in a search.
            if (rows.isfinite().all(2).all(1) == residuals.isfinite().all(1)).all():
                return residuals.detach(), rows, eps
        return self.residuals(x, tags).detach(), self._differences(x, tags), eps ** (2 / 3)

    def _differences(self, x: Tensor, tags: LaneTags) -> Tensor:
        """Jᵀ (lanes, n, m) by central differences. A bound shortens the step on its side."""
        space = self._space
        length = x.abs().maximum(space.reach(x, tags) * 1e-3) * space.eps ** (1 / 3)
        rows = []
        for axis in torch.eye(space.n, dtype=x.dtype, device=x.device):
            a, b = (space.project(x + axis * length * sign, tags) for sign in (1, -1))
            rise = (self.residuals(a, tags) - self.residuals(b, tags)).detach()
            run = (a - b).sum(1, keepdim=True)
            rows.append((rise / run).where(run > 0, 0.0))
        return torch.stack(rows, dim=1)

    def _equality_normals(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n, equalities) the gradients of the equality constraints."""
        entries, leaf = self._entries, x.detach().clone().requires_grad_()
        return jacobian(entries.values(leaf, tags)[:, entries.lower == entries.upper], leaf, True)


def _checked_jacobian(residuals: Tensor, leaf: Tensor, eps: float) -> Tensor:
    """Jᵀ in n passes if one plain backward pass confirms that, and otherwise in m.

    The n passes differentiate the backward pass, which a custom backward may not support.
    """
    with suppress(RuntimeError, NotImplementedError):
        rows = jacobian(residuals, leaf)
        v = torch.arange(rows.shape[2], dtype=rows.dtype, device=rows.device).square().sin() + 1.5
        wanted = Pullback(residuals, leaf)(v.expand_as(residuals))
        if not ((rows @ v - wanted).abs() > (rows.abs() @ v) * eps**0.5).any():
            return rows
    return jacobian(residuals, leaf, reverse=True)


def _inverse(rows: Tensor, normals: Tensor, error: float) -> tuple[Tensor, Tensor, Tensor]:
    """(JᵀJ)⁻¹ along the constraints, the variables that J does not determine, and the rank of J.

    `rows` (lanes, n, m) is Jᵀ, with the relative `error`. `normals` is (lanes, n, equalities).
    Forming JᵀJ would lose half the digits, so this takes the SVD of J with columns of unit length.
    """
    (lanes, n, m), dtype, device = rows.shape, rows.dtype, rows.device
    if dtype != torch.float64:  # The SVD runs in float64, which most GPUs lack or run slowly.
        rows, normals = rows.cpu().double(), normals.cpu().double()
    length = rows.norm(dim=2, keepdim=True)
    length = length.where(length > 0, 1.0)
    rows, across = rows / length, rows.new_zeros(lanes, n, 0)
    if normals.shape[2]:  # `across` is an orthonormal basis of the normals, projected out of J.
        across, sizes, _ = torch.linalg.svd(normals / length, full_matrices=False)
        across = across * (sizes > sizes[:, :1] * error**0.5).unsqueeze(1)
        rows = rows - across @ (across.mT @ rows)
    padded = torch.cat([rows, across, rows.new_zeros(lanes, n, max(n - m, 0))], dim=2)
    axes, sizes, _ = torch.linalg.svd(padded, full_matrices=False)
    is_null = (sizes <= sizes[:, :1] * (error * 4 * math.sqrt(n))).unsqueeze(1)
    is_undetermined = (axes * is_null).norm(dim=2) > error**0.4
    # With Jᵀ = U S Vᵀ, the inverse is F Fᵀ for F = U / S, leaving out the null directions.
    factor = (axes / sizes.unsqueeze(1)).masked_fill(is_null, 0.0)
    factor = (factor - across @ (across.mT @ factor)) / length
    rank = n - is_null.sum((1, 2)) - across.square().sum((1, 2)).round()
    inverse = (factor @ factor.mT).to(dtype)
    return inverse.to(device), is_undetermined.to(device), rank.to(dtype).to(device)


def _zeros_like(layout: Layout, lead: int, output: Any) -> Tensor:
    """Zeros in the shape of one array of residuals, without its first `lead` dimensions."""
    tensor = as_tensor(output, "fun", None, layout.device)
    dtype = layout.dtype.to_complex() if tensor.is_complex() else layout.dtype
    return torch.zeros(tensor.shape[lead:], dtype=dtype, device=layout.device)
