"""How a minimum moves with its parameters θ: the implicit function theorem, transposed.

Let a(x, θ) = 0 be the active bounds and constraints, A their gradients, λ their multipliers,
L = f + λ·a, and H its Hessian. For a cotangent x̄, solve H u - Aᵀν = x̄ with A u = 0. Then
θ̄ = ∂(ν·a - u·∇L)/∂θ. A cotangent f̄ adds f̄ ∂L/∂θ, by the envelope theorem.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._backends.batched import Batched
from .._linalg import dot
from .._linalg.tangent import solve_dense, solve_matrix_free
from .._problem.outputs import read_gradient, read_value
from .._problem.references import has_custom_backward
from .._run import Task
from .active import ActiveSet, contacts
from .entries import Entries
from .lagrangian import Hessian, Lagrangian
from .parameters import Parameters

_LARGEST_DENSE = 500
_MATRICES = 12  # Of n x n, that a dense solve holds.
_VECTORS = 24  # Of n, that a matrix-free solve holds.
CHANGED = (
    "`{name}` no longer gives what the search found, so the minimum cannot be differentiated. It "
    "is random, or something that it closes over changed before backward(), such as a loop "
    "variable. Pass that through `args`."
)


class Minima(NamedTuple):
    x: Tensor  # (problems, n)
    fun: Tensor  # (problems,)
    values: Tensor  # (problems, m) of the constraints


class Pullback(NamedTuple):
    grads: list[Tensor]  # For each parameter that is wanted.
    flaws: dict[str, Tensor]  # (problems,) each


def problems_at_once(task: Task, entries: int) -> int:
    n, itemsize = task.layout.n, task.layout.dtype.itemsize
    each = _MATRICES * n * n if _is_dense(task) else _VECTORS * n
    return max(1, int(task.memory / 2 / ((each + 6 * entries * n) * itemsize)))


def _is_dense(task: Task) -> bool:
    n = task.layout.n
    fits = _MATRICES * n * n * task.layout.dtype.itemsize <= task.memory / 2
    return task.hess != "hvp" and n <= _LARGEST_DENSE and fits


class Sensitivity:
    """The minima of the problems `index` of `parameters.task`."""

    def __init__(self, parameters: Parameters, index: Tensor, found: Minima) -> None:
        self.parameters, self.live = parameters, parameters.task.part(index)
        self.task, self.x = self.live.detached(), found.x
        self.curvature = self.task.unconstrained().open()
        self.objective, self.space = self.curvature.objective, self.curvature.objective.space
        self.tags = tags = self.objective.tags_of(np.arange(len(self.x)))
        _, f, self.g = self.objective.evaluate(self.x, tags)
        self.reach = self.space.reach(self.x, tags)
        self.entries = Entries(self.live)
        self.touched = contacts(self.objective, self.entries, self.x, self.g, tags)
        self._check_unchanged(f, found)
        read = partial(read_value, self.task.layout)
        self._fun = self._live_function(self.live.value_function, "fun", read)

    def _check_unchanged(self, f: Tensor, before: Minima) -> None:
        fall = (self.objective.start_value - before.fun).abs().nan_to_num(0.0, 0.0)
        slopes = (self.g * self.reach).nan_to_num(0.0, 0.0, 0.0).abs().sum(1)
        share = max(1e-5, 1e3 * self.space.eps)  # A function may work in float32 whatever x is.
        noise = share * (before.fun.abs() + fall + slopes) + 1e2 * self.space.eps
        if not to_host(((f - before.fun).abs() <= noise).all()):
            raise RuntimeError(CHANGED.format(name="fun"))
        noise = share / self.space.eps**0.5 * self.touched.change + share * before.values.abs()
        if to_host(((self.touched.values - before.values).abs() > noise).any()):
            raise RuntimeError(CHANGED.format(name="constraints"))

    def _live_function(self, function: Callable, name: str, read: Callable) -> Batched:
        is_looped = self.objective.is_looped and self.live.mode == "vmap"
        live = replace(self.live, mode="loop") if is_looped else self.live
        batched = live.batched(function, name, read)
        # The first call tells a module's variables from its constants, so it is not redirected.
        batched(self._point(self.x[:1]), self.tags.take(slice(0, 1)))
        return batched

    def _point(self, x: Tensor) -> Tensor:
        """`x` as the search gave it to `fun`, which may take a gradient itself."""
        return x.detach().requires_grad_(self.task.jac is None)

    def pull_back(self, x_bar: Tensor | None, fun_bar: Tensor | None) -> Pullback:
        active = self._active_set(keeps_weak=False)
        grads, flaws = self._pull_back(active, x_bar, fun_bar)
        flaws["dependent"] = self._is_torn(active)
        if x_bar is not None and to_host(active.weak.any()):
            others, _ = self._pull_back(self._active_set(keeps_weak=True), x_bar, fun_bar)
            flaws["weak"] = active.weak.any(1) & _exceed(
                [a - b for a, b in zip(grads, others, strict=True)], grads, self.space.eps**0.3
            )
        return Pullback(grads, flaws)

    def _active_set(self, keeps_weak: bool) -> ActiveSet:
        metric = self.reach if _is_dense(self.task) else torch.ones_like(self.x)
        at = self.x, self.g, self.tags
        return ActiveSet(self.objective, self.entries, self.touched, *at, metric, keeps_weak)

    def _pull_back(
        self, active: ActiveSet, x_bar: Tensor | None, fun_bar: Tensor | None
    ) -> Pullback:
        x, tags, tangent = self.x, self.tags, active.tangent
        multiplier = active.multiplier[:, active.n :]
        lagrangian = Lagrangian(self.task, self.curvature, self.entries, multiplier, x, tags)
        dense = x_bar is not None and _is_dense(self.task)
        hessian = lagrangian.hessian(x, tags, tangent.metric, dense)
        flaws = {"unsettled": self._is_unsettled(active, hessian)}
        terms, weights = [], torch.zeros_like(active.multiplier)
        if fun_bar is not None:
            terms.append(fun_bar * self._value(x))
            weights += fun_bar.unsqueeze(1) * active.multiplier
        if x_bar is not None:
            solve = partial(solve_matrix_free, hessian.product)
            if hessian.matrix is not None:
                solve = partial(solve_dense, hessian.matrix)
            u, flaws["singular"] = solve(tangent, x_bar, lagrangian.noise, hessian.bend)
            weights += active.balance(x_bar - hessian.product(u))
            terms.append(-self._slope_of_fun(u))
            if len(lagrangian.terms) > 1:
                is_exact = all(term.exact_works for term in lagrangian.terms[1:])
                terms.append(-self._slope(partial(self._weighted, multiplier), u, is_exact))
        terms.append(self._gaps(active, weights))
        return Pullback(self.parameters.gradients(torch.stack(terms).sum()), flaws)

    def _value(self, x: Tensor) -> Tensor:
        x = x if x.requires_grad else self._point(x)
        with self.parameters.redirection:
            return self._fun(x, self.tags)

    def _weighted(self, weights: Tensor, x: Tensor) -> Tensor:
        """(problems,) the entries of the constraints at `x`, summed with `weights`."""
        with self.parameters.redirection:
            values = self.entries(x, self.tags)
        return (weights * values.where(weights != 0, 0.0)).sum(1)

    def _gaps(self, active: ActiveSet, weights: Tensor) -> Tensor:
        """(problems,) `weights`·a, but for a constant."""
        n, box, entries = active.n, self.live.box, self.entries
        lower, upper = (self.x, self.x) if box is None else box
        bounds = upper.where(active.at_upper[:, :n], lower)
        limits = entries.upper.where(active.at_upper[:, n:], entries.lower)
        limits = torch.cat([bounds, limits], dim=1).where(active.active, 0.0)
        return self._weighted(weights[:, n:], self.x) - (weights * limits).sum(1)

    def _slope_of_fun(self, u: Tensor) -> Tensor:
        if (gradient := self.live.gradient_function) is not None:
            jac = self._live_function(gradient, "jac", partial(read_gradient, self.task.layout))
            with self.parameters.redirection:
                g = jac(self.x, self.tags)
            # The user's gradient serves unless it has lost a parameter that the value has.
            if self.parameters.reached(g) >= self.parameters.reached(self._value(self.x)):
                return dot(u, g).squeeze(1)
        # `hess` may be the user's word that `fun` is not to be differentiated twice.
        return self._slope(self._value, u, bool(self.curvature.exact_works))

    def _slope(self, function: Callable[[Tensor], Tensor], u: Tensor, is_exact: bool) -> Tensor:
        """(problems,) the derivative of `function` along u, with a graph to the parameters."""
        x, tags = self.x, self.tags
        if is_exact:
            leaf = x.detach().requires_grad_()
            value = function(leaf).sum()
            # A custom backward may drop the parameters' part with no sign of it in the Hessian.
            if not has_custom_backward(value):
                with suppress(NotImplementedError):
                    (g,) = torch.autograd.grad(
                        value, leaf, create_graph=True, materialize_grads=True
                    )
                    return dot(u, g.where(u != 0, 0.0)).squeeze(1)
        # Central differences along u need only first derivatives.
        stride = (u / self.reach).abs().amax(1, keepdim=True)
        length = (self.space.eps ** (1 / 3) / 4 / stride).nan_to_num(1.0, 1.0)
        if self.space.box is not None:
            lower, upper = (tags.gather(end) for end in self.space.box)
            # From a weak bound, the centre moves inwards.
            is_on_bound = (
                self.touched.gap[:, : x.shape[1]] <= self.space.eps**0.2 * self.touched.filled
            )
            room = torch.minimum(x - lower, upper - x).where(~is_on_bound, (upper - lower) / 2)
            length = length.minimum((room / u.abs()).masked_fill(u == 0, math.inf).amin(1, True))
            x = x.clamp(lower + length * u.abs(), upper - length * u.abs())
        ahead, behind = (self.space.project(x + way * length * u, tags) for way in (1, -1))
        return (function(ahead) - function(behind)) / (2 * length.squeeze(1))

    def _is_unsettled(self, active: ActiveSet, hessian: Hessian) -> Tensor:
        """(problems,) whether the lowest point down the free gradient is a real step away."""
        tangent, eps = active.tangent, self.space.eps
        g = self.g.masked_fill(tangent.metric == 0, 0.0)
        slope = tangent.project(g * tangent.metric)
        steepest = slope.abs().amax(1, keepdim=True)
        direction = (slope / steepest).nan_to_num(0.0) * tangent.metric
        bend = dot(direction, hessian.product(direction)).abs()
        step = (direction * dot(direction, g) / bend / self.reach).nan_to_num(0.0).abs()
        balanced = steepest <= (g * tangent.metric).abs().amax(1, keepdim=True) * eps**0.5
        unsettled = (step.amax(1, keepdim=True) > eps**0.3) & ~balanced
        return unsettled.squeeze(1) | ~g.isfinite().all(1)

    def _is_torn(self, active: ActiveSet) -> Tensor:
        """(problems,) whether the parameters move dependent limits apart, which makes a kink.

        Dependent equalities make none: they stay consistent, or no point meets them.
        """
        weights = active.dependence()
        suspect = ((weights != 0) & active.is_inequality).any(1)
        if not to_host(suspect.any()):
            return suspect
        weights = weights * suspect.unsqueeze(1)
        weights = weights / weights.abs().amax()
        # With irregular factors nothing cancels, which gives the scale of what should.
        factors = torch.arange(1, weights.numel() + 1).to(weights).sqrt().mul(40).sin().add(1.5)
        moved, scale = (
            self.parameters.at_their_leaves(self.parameters.gradients(self._gaps(active, w).sum()))
            for w in (weights, weights * factors.view_as(weights))
        )
        return suspect & _exceed(moved, scale, self.space.eps**0.4)


def _exceed(tensors: list[Tensor], scales: list[Tensor], share: float) -> bool:
    """Whether any of `tensors` has an entry above that share of the largest in its scale."""
    pairs = zip(tensors, scales, strict=True)
    return any(t.numel() and to_host(t.abs().max() > share * s.abs().max()) for t, s in pairs)
