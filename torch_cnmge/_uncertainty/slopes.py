"""The Jacobians that errors are made from: of the user's functions, and of the equalities."""

from contextlib import suppress

import torch
from torch import Tensor

from .._arrays import to_host
from .._backends.jacobians import Pullback, jacobian
from .._local.constrained.vector import ConstraintVector
from .._problem.tags import LaneTags


def checked_jacobian(output: Tensor, leaf: Tensor, eps: float) -> Tensor:
    """Jᵀ (lanes, n, m) in n passes if one plain backward pass confirms it, and otherwise in m.

    The n passes differentiate the backward pass, which a custom backward may not support.
    """
    with suppress(RuntimeError, NotImplementedError):
        rows = jacobian(output, leaf)
        v = torch.arange(rows.shape[2], dtype=rows.dtype, device=rows.device).square().sin() + 1.5
        wanted = Pullback(output, leaf)(v.expand_as(output))
        if not to_host(((rows @ v - wanted).abs() > (rows.abs() @ v) * eps**0.5).any()):
            return rows
    return jacobian(output, leaf, reverse=True)


def equality_normals(constraints: ConstraintVector, x: Tensor, tags: LaneTags) -> Tensor:
    """(lanes, n, equalities) the gradients of the equality constraints, in float64 on the host."""
    leaf = x.detach().clone().requires_grad_()
    values = constraints.values(leaf, tags)[:, constraints.lower == constraints.upper]
    return jacobian(values, leaf, reverse=True).cpu().double()
