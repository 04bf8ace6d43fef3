"""How the scatter of the residuals scales a fit's errors, and the quantiles behind intervals."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class _Loss(NamedTuple):
    """The *influence* ψ(r) = r rho'(z), with z = (r / f_scale)², is half the slope of the loss."""

    weight: Callable[[Tensor], Tensor]  # rho'(z)
    smoothing: float = 1.0  # The width over which ψ' is smooth by itself, in units of `f_scale`.
    # If ψ falls again, a tiny `f_scale` seeks the mode, and the answer's scatter ceases to grow
    # below about this many times σ / ∛m. That was checked on simulated lines of 20 to 400 samples.
    least_scale: float = 0.0


_LOSSES = {
    "soft_l1": _Loss(lambda z: (1 + z).rsqrt()),
    "huber": _Loss(lambda z: z.clamp_min(1).rsqrt()),
    "cauchy": _Loss(lambda z: 1 / (1 + z), 0.25, 0.3),
    "arctan": _Loss(lambda z: 1 / (1 + z * z), 0.25, 1.9),
}
_NODES = 24  # This many points stand for the Gaussian kernel that smooths the residuals.
_MEDIAN_SIZE = 0.6745  # The median of |z|, for a standard normal z.


def scatter(
    residuals: Tensor, counts: Tensor, freedom: Tensor, loss: str, f_scale: float, is_known: bool
) -> tuple[Tensor, Tensor]:
    """(problems,) the factor of (JᵀJ)⁻¹ in the covariance, and the `Spread.rise` of the loss.

    They are E[ψ²] / E[ψ']² and E[ψ²] / E[ψ'] (Huber 1973), and both s² for plain squares. Only the
    `residuals` (problems, m) that `counts` marks are used. If their scatter `is_known`, it is 1.
    """
    one = torch.ones_like(freedom)
    if loss == "linear":
        variance = one if is_known else residuals.square().sum(1) / freedom
        return variance.where(is_known | (freedom > 0), math.inf), variance
    shape = _LOSSES[loss]
    if is_known:
        normal, scale = _normal_nodes(2000).view(1, -1), one[:1] * f_scale
        square, slope = (t.mean() for t in _moments(normal, one[:1] * 2e-3, shape, scale))
        return one * square / slope**2, one * square / slope

    # A fit with a small `f_scale` passes through n samples, whose slopes ψ' would swamp the mean.
    # So the residuals are smoothed as in Silverman's rule, keeping their spread.
    count = counts.sum(1).double()
    spread = residuals.abs().where(counts, math.nan).nanmedian(1).values / _MEDIAN_SIZE
    spread = spread * count / freedom
    scale = (shape.least_scale * spread * count ** (-1 / 3)).clamp_min(f_scale)
    width = (1.06 * spread * count**-0.2).square() - (shape.smoothing * f_scale) ** 2
    width = width.clamp_min(1e-6 * f_scale**2).sqrt()
    shrink = (1 + (width / spread).nan_to_num(0.0, 0.0).clamp_max(1).square()).rsqrt()
    moments = _moments(residuals * shrink.unsqueeze(1), width * shrink, shape, scale)
    square, slope = ((moment * counts).sum(1) for moment in moments)
    rise = square / freedom / (slope / count)
    return (rise * count / slope).where((freedom > 0) & (slope > 0), math.inf), rise


def _moments(residuals: Tensor, width: Tensor, loss: _Loss, scale: Tensor) -> tuple[Tensor, Tensor]:
    """(problems, m) the means of ψ² and ψ' over Gaussian kernels of this `width` (problems,)."""
    square, slope = torch.zeros_like(residuals), torch.zeros_like(residuals)
    nodes = _normal_nodes(_NODES if bool((width > 0.01 * scale).any()) else 2).tolist()
    for node in nodes:
        moved = residuals + width.unsqueeze(1) * node
        influence = moved * loss.weight((moved / scale.unsqueeze(1)).square())
        square.addcmul_(influence, influence)
        slope.add_(influence, alpha=node)  # Stein's lemma, which needs no derivative.
    return square / len(nodes), slope / width.unsqueeze(1) / len(nodes)


def _normal_nodes(count: int) -> Tensor:
    """Equally likely standard normal numbers, with a variance of exactly 1."""
    chances = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    nodes = torch.special.ndtri(chances)
    return nodes / nodes.square().mean().sqrt()


def quantile(level: float, freedom: Tensor) -> Tensor:
    """(problems,) the t within which Student's |T| lies with this chance; normal at infinity."""
    distinct, place = freedom.unique(return_inverse=True)
    return freedom.new_tensor([_quantile(level, count) for count in distinct.tolist()])[place]


def _quantile(level: float, freedom: float) -> float:
    if not freedom >= 1:
        return math.inf
    if freedom > 1e7:
        tail = torch.tensor((1 - level) / 2, dtype=torch.float64, device="cpu")
        return -float(torch.special.ndtri(tail))
    # With t = √ν tan θ, the density of θ is proportional to cos θ to the power ν - 1.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    whole = math.sqrt(math.pi) * math.exp(math.lgamma(freedom / 2) - math.lgamma((freedom + 1) / 2))
    low, high = 0.0, min(math.pi / 2, 12 / math.sqrt(freedom))
    for _ in range(50):
        angle = (low + high) / 2
        chance = angle * weights @ np.cos(angle * (nodes + 1) / 2) ** (freedom - 1) / whole
        low, high = (angle, high) if chance < level else (low, angle)
    return math.sqrt(freedom) * math.tan(angle)
