"""The derivatives in x of the Lagrangian f + λ·c, at fixed multipliers λ."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Curvature, Product
from .._linalg import times
from .._local.constrained.vector import ConstraintVector
from .._problem.layout import plain
from .._problem.references import has_custom_backward
from .._problem.tags import LaneTags
from .._run import Task


class Hessian(NamedTuple):
    product: Product
    matrix: Tensor | None  # (lanes, n, n) if it was asked for
    # (lanes, 1) the size of λ·∇²c in the scaled variables. Where that term cancels ∇²f, its size
    # sets the rounding error of the sum.
    bend: Tensor


class Lagrangian:
    """f and λ·c are opened as two objectives, so each has its own source of second derivatives."""

    def __init__(
        self,
        task: Task,
        curvature: Curvature,
        constraints: ConstraintVector,
        multiplier: Tensor,
        x: Tensor,
        tags: LaneTags,
    ) -> None:
        """`curvature` is that of f. `multiplier` (problems, m) is λ at `x` (problems, n)."""
        self.terms = [curvature]  # The curvature of λ·c follows, unless λ is zero.
        parts = multiplier.split([shape.numel() for shape in constraints.shapes] or 1, dim=1)
        active = [place for place, part in enumerate(parts) if to_host((part != 0).any())]
        if not active:
            return

        def weighted_sum(point: Any, *pairs: tuple[Tensor, tuple[Any, ...]]) -> Any:
            terms = []
            for place, (weights, args) in zip(active, pairs, strict=True):
                values = plain(task.constraints[place].fun(point, *args)).to(x.device, x.dtype)
                lead = values.shape[: values.ndim - len(constraints.shapes[place])]
                values = values.reshape(*lead, -1)
                # An inactive entry may be infinite.
                terms.append((weights * values.where(weights != 0, 0.0)).sum(-1))
            return sum(terms)

        pairs = [
            (parts[i] if task.is_batch else parts[i][0], task.constraints[i].args) for i in active
        ]
        is_custom = has_custom_backward(constraints.values(x.detach().requires_grad_(), tags))
        hess = "finite-difference" if is_custom else None
        term = replace(task, fun=weighted_sum, args=tuple(pairs), jac=None, hess=hess, draws=None)
        self.terms.append(term.unconstrained().open())

    @property
    def noise(self) -> float:
        """The relative error of the last `hessian`."""
        differenced = [t for t in self.terms if not (t.exact_works or t.is_supplied_whole)]
        return 2 * differenced[0].step if differenced else 32 * self.terms[0].objective.space.eps

    def gradient(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n) the gradient of f + λ·c."""
        return torch.stack([term.objective.evaluate(x, tags).g for term in self.terms]).sum(0)

    def hessian(self, x: Tensor, tags: LaneTags, metric: Tensor, dense: bool) -> Hessian:
        matrix, bend = None, torch.zeros_like(x[:, :1])
        products: list[Product]
        if dense:
            matrices = torch.stack([term.dense(x, tags, precise=True)[1] for term in self.terms])
            matrix, products = matrices.sum(0), [partial(times, each) for each in matrices]
        else:
            products = [term.operator(x, tags)[1] for term in self.terms]
        if len(products) > 1:
            probe = self.terms[0].objective.space.irregular()
            image = metric * products[1](metric * probe / probe.norm())
            bend = image.nan_to_num(0.0, 0.0, 0.0).norm(dim=1, keepdim=True)
        return Hessian(lambda v: torch.stack([each(v) for each in products]).sum(0), matrix, bend)
