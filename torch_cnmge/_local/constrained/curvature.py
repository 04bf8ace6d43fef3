"""Positive definite models B of the Lagrangian's Hessian, each held as a factor K: B⁻¹ = K Kᵀ."""

import torch
from torch import Tensor

from ..._linalg import dot

_DAMPING = 0.2  # Powell's: an update keeps at least this share of the curvature along the step.
_STIFFNESS = 10.0  # The curvature across an active limit, as a multiple of the Hessian's norm.


def factor_of(hessian: Tensor, normals: Tensor, span: Tensor, gain: Tensor, least: float) -> Tensor:
    """K for `hessian` (lanes, n, n). `gain` (lanes, 1) is the change in f over a `span`.

    At a minimum, the Hessian need only be definite along the active limits, whose gradients are
    `normals` (lanes, r, n). So curvature is added across them, which changes no step along them.
    """
    span = span.unsqueeze(1)
    hessian, normals = hessian * span * span.mT, normals * span
    normals = (normals / torch.linalg.vector_norm(normals, dim=2, keepdim=True)).nan_to_num_(0.0)
    norm = hessian.abs().sum(2).amax(1, keepdim=True)
    stiffened = hessian + normals.mT.bmm(normals) * (_STIFFNESS * norm + gain).unsqueeze(2)
    curvature, axes = torch.linalg.eigh(stiffened.nan_to_num_(0.0, 0.0, 0.0))
    # Along a flat direction, a curvature of `least` times the gain sends the step to a limit.
    curvature = curvature.abs() + least * gain + 1e-14 * norm
    return span.mT * axes / curvature.sqrt().unsqueeze(1)


def updated_factor(
    factor: Tensor, p: Tensor, change: Tensor, flattest: float, is_first: Tensor
) -> Tensor:
    """Damped BFGS on K, after the step K `p` has changed the gradient by `change` (lanes, n).

    Where the model curves more than the function, the whole model is first scaled down, by a
    factor of at least `flattest`. That lets the steps on a linear program grow fast. In the lanes
    `is_first` (lanes, 1), it may be scaled up too.
    """
    q = change.unsqueeze(1).bmm(factor).squeeze(1)  # An exact model would have q = p.
    ratio = (dot(q, q) / dot(p, p)).sqrt_().clamp_min_(flattest)
    root = ratio.where(is_first, ratio.clamp_max(1.0)).sqrt_()
    p, q = p * root, q / root
    pp, pq = dot(p, p), dot(p, q)
    q = p.lerp(q, ((1 - _DAMPING) * pp / (pp - pq)).where(pq < _DAMPING * pp, 1.0))
    pq = pq.maximum(_DAMPING * pp)
    v = (p * (pq / pp).sqrt_() - q) / pq  # The update in product form is K (I + p vᵀ).
    new = factor.baddbmm(factor.bmm(p.unsqueeze(2)), v.unsqueeze(1)).div_(root.unsqueeze(2))
    return new.where((v.sum(1, keepdim=True) * root).isfinite().unsqueeze(2), factor)
