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
from .._linalg import dot
from .._linalg.tangent import solve_dense, solve_matrix_free
from .._problem.outputs import read_gradient, read_value
from .._problem.references import has_custom_backward
from .._run import Task
from .active import ActiveSet, Contacts, constraints_of
from .lagrangian import Hessian, Lagrangian
from .parameters import Parameters

_LARGEST_DENSE = 500  # With more variables, the Hessian is used through its products alone.
_MATRICES = 12  # A dense solve holds this many (n, n) matrices.
_VECTORS = 24  # A matrix-free solve holds this many vectors of n numbers.
CHANGED = (
    "`{name}` no longer gives what the search found, so the minimum cannot be differentiated. It "
    "is random, or something that it closes over changed before backward(), such as a loop "
    "variable. Pass that through `args`."
)
OfPoints = Callable[[Tensor], Tensor]  # Maps x (problems, n), with a graph to the parameters.
Flaws = dict[str, Tensor]  # For each reason why a gradient may be wrong, a mask (problems,).


class Minima(NamedTuple):
    x: Tensor  # (problems, n)
    fun: Tensor  # (problems,)
    values: Tensor  # (problems, m) of the constraints


def problems_at_once(task: Task, entries: int) -> int:
    """How many problems of a batch, with so many constraint `entries`, fit in memory together."""
    n, itemsize = task.layout.n, task.layout.dtype.itemsize
    each = _MATRICES * n * n if _is_dense(task) else _VECTORS * n
    return max(1, int(task.memory / 2 / ((each + 6 * entries * n) * itemsize)))


def _is_dense(task: Task) -> bool:
    n = task.layout.n
    fits = _MATRICES * n * n * task.layout.dtype.itemsize <= task.memory / 2
    return task.hess != "hvp" and n <= _LARGEST_DENSE and fits


class Sensitivity:
    """Differentiates the minima that were `found` for the problems `index` of `parameters.task`."""

    def __init__(self, parameters: Parameters, index: Tensor, found: Minima) -> None:
        # Derivatives in x come from the detached `task`, and those in θ from the `live` one.
        self.parameters, self.live = parameters, parameters.task.part(index)
        self.task, self.x = self.live.detached(), found.x
        self.curvature = self.task.unconstrained().open()
        self.objective, self.space = self.curvature.objective, self.curvature.objective.space
        self.tags = self.objective.tags_of(np.arange(len(self.x)))
        self.reach = self.space.reach(self.x, self.tags)
        self.constraints = constraints_of(self.live)
        self.contacts = Contacts(self.objective, self.constraints, self.x, self.tags)
        self._check_unchanged(found)
        self._fun = self._live_function(self.live.value_function, "fun", read_value)

    def _check_unchanged(self, before: Minima) -> None:
        now, precision = self.contacts, self.space.precision
        fall = (self.objective.start_value - before.fun).abs().nan_to_num(0.0, 0.0)
        slopes = (now.g * self.reach).nan_to_num(0.0, 0.0, 0.0).abs().sum(1)
        share = max(1e-5, 1e3 * precision.eps)  # A function may work in float32 whatever x is.
        noise = share * (before.fun.abs() + fall + slopes) + 1e2 * precision.eps
        if not to_host(((now.f - before.fun).abs() <= noise).all()):
            raise RuntimeError(CHANGED.format(name="fun"))
        noise = share * (now.change / precision.half + before.values.abs())
        if to_host(((now.values - before.values).abs() > noise).any()):
            raise RuntimeError(CHANGED.format(name="constraints"))

    def _live_function(self, function: Callable, name: str, read: Callable) -> OfPoints:
        """One of the user's functions, whose output has a graph to the parameters' new leaves."""
        is_looped = self.objective.is_looped and self.live.mode == "vmap"
        live = replace(self.live, mode="loop") if is_looped else self.live
        batched = live.batched(function, name, partial(read, live.layout))

        def as_in_search(x: Tensor) -> Tensor:
            """The search gave `fun` a point with a graph, and `fun` may take a gradient itself."""
            return x if x.requires_grad else x.detach().requires_grad_(live.jac is None)

        def call(x: Tensor) -> Tensor:
            with self.parameters.redirection:
                return batched(as_in_search(x), self.tags)

        # The first call tells a module's variables from its constants, so it is not redirected.
        batched(as_in_search(self.x[:1]), self.tags.take(slice(0, 1)))
        return call

    def pull_back(self, x_bar: Tensor | None, fun_bar: Tensor | None) -> tuple[list[Tensor], Flaws]:
        """The gradient of each wanted parameter, from the cotangents of x and of the value."""
        metric = self.reach if _is_dense(self.task) else torch.ones_like(self.x)
        active = ActiveSet(self.contacts, metric)
        grads, flaws = self._pull_back(active, x_bar, fun_bar)
        flaws["dependent"] = self._has_limits_that_part(active)
        if x_bar is not None:
            flaws["corner"] = self.contacts.are_at_kinks(active.active) & ~flaws["unsettled"]
        if x_bar is not None and to_host(active.weak.any()):
            # A weak limit makes a kink only if the gradient differs on its active side.
            others, _ = self._pull_back(ActiveSet(self.contacts, metric, True), x_bar, fun_bar)
            changes = [a - b for a, b in zip(grads, others, strict=True)]
            flaws["weak"] = active.weak.any(1) & _exceed(changes, grads, self.space.precision.loose)
        return grads, flaws

    def _pull_back(
        self, active: ActiveSet, x_bar: Tensor | None, fun_bar: Tensor | None
    ) -> tuple[list[Tensor], Flaws]:
        """Builds the scalar in the module's docstring, term by term, and differentiates it."""
        x, tags, tangent = self.x, self.tags, active.tangent
        multiplier = active.multiplier[:, active.n :]
        lagrangian = Lagrangian(self.task, self.curvature, self.constraints, multiplier, x, tags)
        dense = x_bar is not None and _is_dense(self.task)
        hessian = lagrangian.hessian(x, tags, tangent.metric, dense)
        flaws = {"unsettled": self._is_unsettled(active, hessian)}
        terms, weights = [], torch.zeros_like(active.multiplier)  # The weights of a: f̄ λ + ν.
        if fun_bar is not None:
            terms.append(fun_bar * self._fun(x))
            weights += fun_bar.unsqueeze(1) * active.multiplier
        if x_bar is not None:
            solve = partial(solve_matrix_free, hessian.product)
            if hessian.matrix is not None:
                solve = partial(solve_dense, hessian.matrix)
            u, flaws["singular"] = solve(tangent, x_bar, lagrangian.noise, hessian.bend)
            weights += active.balance(x_bar - hessian.product(u))
            terms.append(-self._slope_of_fun(u))
            for term in lagrangian.terms[1:]:
                terms.append(-self._slope(partial(self._weighted, multiplier), u, term.exact_works))
        terms.append(self._weighted_limits(active, weights))
        return self.parameters.gradients(torch.stack(terms).sum()), flaws

    def _weighted(self, weights: Tensor, x: Tensor) -> Tensor:
        """(problems,) `weights`·c(x)."""
        with self.parameters.redirection:
            values = self.constraints.values(x, self.tags)
        return (weights * values.where(weights != 0, 0.0)).sum(1)

    def _weighted_limits(self, active: ActiveSet, weights: Tensor) -> Tensor:
        """(problems,) `weights`·a, without the terms that depend on no parameter."""
        n, constraints = active.n, self.constraints
        lower, upper = (self.x, self.x) if self.live.box is None else self.live.box
        bounds = upper.where(active.at_upper[:, :n], lower)
        limits = constraints.upper.where(active.at_upper[:, n:], constraints.lower)
        limits = torch.cat([bounds, limits], dim=1).where(active.active, 0.0)
        return self._weighted(weights[:, n:], self.x) - (weights * limits).sum(1)

    def _slope_of_fun(self, u: Tensor) -> Tensor:
        """(problems,) u·∇f, with a graph to the parameters."""
        if (jac := self.live.gradient_function) is not None and not self.live.layout.has_charts:
            g = self._live_function(jac, "jac", read_gradient)(self.x)
            # The user's gradient serves, unless it has lost a parameter that the value has.
            if self.parameters.reached(g) >= self.parameters.reached(self._fun(self.x)):
                return dot(u, g).squeeze(1)
        return self._slope(self._fun, u, self.curvature.exact_works)

    def _slope(self, function: OfPoints, u: Tensor, has_exact_hessian: bool | None) -> Tensor:
        """(problems,) the derivative of `function` along u, with a graph to the parameters."""
        x, space = self.x, self.space
        if has_exact_hessian:
            leaf = x.detach().requires_grad_()
            value = function(leaf).sum()
            # A custom backward may drop the parameters' part with no sign of it in the Hessian.
            if not has_custom_backward(value):
                with suppress(NotImplementedError):
                    g = torch.autograd.grad(value, leaf, create_graph=True, materialize_grads=True)
                    return dot(u, g[0].where(u != 0, 0.0)).squeeze(1)
        # A central difference along u needs only first derivatives.
        stride = (u / self.reach).abs().amax(1, keepdim=True)
        length = (space.precision.loose / 4 / stride).nan_to_num(1.0, 1.0)
        if space.box is not None:
            # Shorten the step to fit in the box. Off a weak bound, move its centre inwards instead.
            lower, upper = map(self.tags.gather, space.box)
            is_on_bound = self.contacts.is_on[:, : space.n]
            room = torch.minimum(x - lower, upper - x).where(~is_on_bound, (upper - lower) / 2)
            length = length.minimum((room / u.abs()).masked_fill(u == 0, math.inf).amin(1, True))
            x = x.clamp(lower + length * u.abs(), upper - length * u.abs())
        ahead, behind = (space.project(x + way * length * u, self.tags) for way in (1, -1))
        return (function(ahead) - function(behind)) / (2 * length.squeeze(1))

    def _is_unsettled(self, active: ActiveSet, hessian: Hessian) -> Tensor:
        """(problems,) whether a Newton step along the free gradient would still move x."""
        metric, precision = active.tangent.metric, self.space.precision
        g = self.contacts.g.masked_fill(metric == 0, 0.0)
        slope = active.tangent.project(g * metric)
        steepest = slope.abs().amax(1, keepdim=True)
        direction = (slope / steepest).nan_to_num(0.0) * metric
        curvature = dot(direction, hessian.product(direction)).abs()
        step = (direction * dot(direction, g) / curvature / self.reach).nan_to_num(0.0).abs()
        is_balanced = steepest[:, 0] <= (g * metric).abs().amax(1) * precision.half
        return ((step.amax(1) > precision.loose) & ~is_balanced) | ~g.isfinite().all(1)

    def _has_limits_that_part(self, active: ActiveSet) -> Tensor:
        """(problems,) whether the parameters move dependent limits apart, which makes a kink.

        Dependent equalities make no kink: either they stay consistent, or no point meets them.
        """
        weights = active.dependence()
        suspect = ((weights != 0) & self.contacts.is_inequality).any(1)
        if not to_host(suspect.any()):
            return suspect

        def gradients(weights: Tensor) -> list[Tensor]:
            total = self._weighted_limits(active, weights).sum()
            return self.parameters.at_their_leaves(self.parameters.gradients(total))

        # The gradients cancel if the limits move together. With irregular factors they do not
        # cancel, which gives a size to compare with.
        weights = weights * suspect.unsqueeze(1)
        weights = weights / weights.abs().amax()
        factors = torch.arange(1, weights.numel() + 1).to(weights).sqrt().mul(40).sin().add(1.5)
        sizes = gradients(weights * factors.view_as(weights))
        return suspect & _exceed(gradients(weights), sizes, self.space.precision.loose)


def _exceed(tensors: list[Tensor], sizes: list[Tensor], share: float) -> bool:
    """Whether any of `tensors` has an entry above that `share` of the largest in its `sizes`."""
    pairs = zip(tensors, sizes, strict=True)
    return any(t.numel() and to_host(t.abs().max() > share * s.abs().max()) for t, s in pairs)
