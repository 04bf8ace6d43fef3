"""Factors m(x) that blow up at known zeros of g, so that Newton on m g goes elsewhere."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._linalg import dot
from ..._problem.tags import LaneTags

# Maps x (lanes, n) to log m (lanes, 1) and its gradient p (lanes, n). The factor is kept as its
# logarithm, as a product over hundreds of points overflows.
Deflation = Callable[[Tensor, LaneTags], tuple[Tensor, Tensor]]


def deflate_step(step: Tensor, p: Tensor) -> Tensor:
    """Newton's step for m g, from that for g. The Jacobian m (H + g pᵀ) is never formed."""
    return step / (1 - dot(p, step))


class PublishedDeflation:
    """The paper's product of α / ‖x - r‖₁, with α = ‖r‖₁, or n at the origin."""

    def __init__(self, known: Tensor, filled: Tensor) -> None:
        self.known = known  # (problems, k, n)
        self.empty = ~filled  # (problems, k)
        alpha = known.abs().sum(2)
        self.log_alpha = alpha.masked_fill(alpha <= 1e-6, known.shape[2]).log()

    def __call__(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        offset, empty = x.unsqueeze(1) - tags.gather(self.known), tags.gather(self.empty)
        distance = offset.abs().sum(2)
        terms = (tags.gather(self.log_alpha) - distance.log()).masked_fill(empty, 0.0)
        weight = distance.reciprocal().masked_fill(empty, 0.0)
        return terms.sum(1, keepdim=True), -(offset.sign() * weight.unsqueeze(2)).sum(1)


class LocalDeflation:
    """The product of 1 + 1 / ‖(x - r) / w‖², which tends to 1 away from the known points r."""

    def __init__(self, known: Tensor, width: Tensor) -> None:
        self.width = width  # (1, n)
        self.centre = known.mean(0, keepdim=True)  # Squares about the centre lose fewer digits.
        self.known = (known - self.centre) / width  # (k, n)
        self.squares = self.known.square().sum(1)

    def __call__(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        z = (x - self.centre) / self.width
        squares = torch.addmm(self.squares + dot(z, z), z, self.known.T, alpha=-2)  # (lanes, k)
        inverse = squares.clamp_min_(torch.finfo(x.dtype).eps).reciprocal()
        weight = inverse / (squares + 1)
        p = (weight @ self.known - weight.sum(1, keepdim=True) * z) * (2 / self.width)
        return inverse.log1p_().sum(1, keepdim=True), p
