"""The derivatives in x of the Lagrangian f + λ·c, at fixed multipliers."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Curvature, Product
from .._linalg.tangent import times
from .._problem.layout import plain
from .._problem.references import has_custom_backward
from .._problem.tags import LaneTags
from .._run import Task
from .._trees import Function
from .entries import Entries


class Hessian(NamedTuple):
    product: Product
    matrix: Tensor | None  # (lanes, n, n)
    # (lanes, 1) the size of λ·∇²c, in units of the metric. It may cancel ∇²f and leave rounding.
    bend: Tensor


class Lagrangian:
    """Each term is a problem of its own, so each finds its own source of second derivatives."""

    def __init__(
        self,
        task: Task,
        curvature: Curvature,
        entries: Entries,
        multiplier: Tensor,
        x: Tensor,
        tags: LaneTags,
    ) -> None:
        """`curvature` is that of f. `multiplier` (problems, m) belongs to `x` (problems, n)."""
        self.terms = [curvature]
        parts = zip(task.constraints, entries.functions, entries.split(multiplier), strict=True)
        for constraint, function, weights in parts:
            if not to_host((weights != 0).any()):
                continue
            is_custom = has_custom_backward(function(x.detach().requires_grad_(), tags))
            term = replace(
                task.unconstrained(),
                fun=partial(_weighted, constraint.fun, weights.ndim - 1),
                args=(weights if task.is_batch else weights[0], *constraint.args),
                jac=None,
                hess="finite-difference" if is_custom else None,
                draws=None,
            )
            self.terms.append(term.open())

    @property
    def noise(self) -> float:
        """The relative error of the last `hessian`."""
        return max(
            32 * term.objective.space.eps
            if term.exact_works or callable(term.source)
            else 2 * term.step
            for term in self.terms
        )

    def gradient(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n)"""
        return torch.stack([term.objective.evaluate(x, tags).g for term in self.terms]).sum(0)

    def hessian(self, x: Tensor, tags: LaneTags, metric: Tensor, dense: bool) -> Hessian:
        probe = self.terms[0].objective.space.irregular()
        probe = metric * probe / probe.norm()
        bend, matrix = torch.zeros_like(x[:, :1]), None
        products: list[Product] = []
        for place, term in enumerate(self.terms):
            product: Product
            if dense:
                part = term.dense(x, tags, precise=True)[1]
                product, matrix = partial(times, part), part if matrix is None else matrix + part
            else:
                product = term.operator(x, tags)[1]
                products.append(product)
            if place:
                bend += (metric * product(probe)).nan_to_num(0.0, 0.0, 0.0).norm(dim=1)[:, None]
        if matrix is not None:
            return Hessian(partial(times, matrix), matrix, bend)
        return Hessian(lambda v: torch.stack([each(v) for each in products]).sum(0), None, bend)


def _weighted(fun: Function, ndim: int, x: Any, weights: Tensor, *args: Any) -> Tensor:
    """λ·c for one constraint, whose output has `ndim` dimensions for one point."""
    values = plain(fun(x, *args)).to(weights.device, weights.dtype)
    terms = weights * values.where(weights != 0, 0.0)  # An inactive entry may be infinite.
    return terms.flatten(-ndim).sum(-1) if ndim else terms
