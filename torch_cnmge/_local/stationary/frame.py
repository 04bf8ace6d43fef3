"""The region in which zeros are sought, and the lengths against which steps are measured."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problem.space import Space
from ..._problem.tags import LaneTags

ALLOWED = 8  # The residual of a zero, in units of its noise.
_SAME_UNITS = 300  # Entries of x0 within this factor of their median are taken to share units.
_RANGE = 1e13  # Sizes this far beyond both 1 and the scale are tried.
_DEEPEST = 8.0  # The most that a step takes off the logarithm of the distance to an edge.


class Frame(NamedTuple):
    """Each tensor is (problems, n), or once gathered broadcasts to (lanes, n)."""

    centre: Tensor  # Of the box, or in an open variable the start.
    scale: Tensor  # A quarter of the box, or in an open variable the size of the start.

    @staticmethod
    def of(space: Space) -> "Frame":
        typical = space.size.quantile(0.5, dim=1, keepdim=True, interpolation="higher")
        alike = (space.size * _SAME_UNITS > typical) & (space.size < typical * _SAME_UNITS)
        scale = typical.where(alike, space.size)
        if space.box is None:
            return Frame(space.x0, scale)
        width = space.box.upper - space.box.lower
        closed = (width > 0) & (width < torch.inf)
        centre = (space.box.lower + width / 2).where(closed, space.x0)
        return Frame(centre, (width / 4).where(closed, scale))

    def gather(self, tags: LaneTags) -> "Frame":
        return Frame(tags.gather(self.centre), tags.gather(self.scale))

    def length(self, x: Tensor) -> Tensor:
        """(lanes, n) a long step from `x`."""
        return (x - self.centre).abs_().add_(self.scale)

    def rounding(self, x: Tensor) -> Tensor:
        """(lanes, n) a step from `x` that the type can barely resolve."""
        return (x.abs() + self.scale) * torch.finfo(x.dtype).eps

    def widened(self, x: Tensor) -> "Frame":
        """With a scale (lanes, n) that keeps up with points far outside the frame."""
        away = ((x - self.centre) / self.scale).abs().amax(1, keepdim=True)
        return Frame(self.centre, self.scale * (away / 32).clamp_min(1.0))

    def smallest(self) -> Tensor:
        """The least size at which zeros are sought on purpose."""
        return self.scale.clamp_max(1.0) / _RANGE

    def largest(self) -> Tensor:
        return self.scale.clamp_min(1.0) * _RANGE

    def negligible(self) -> Tensor:
        """The size below which a variable that is still shrinking is tried at 0."""
        info = torch.finfo(self.scale.dtype)
        return (self.scale.clamp_max(1.0) * info.eps**3).clamp_min(info.tiny / info.eps)

    def local_scale(self, x: Tensor, g: Tensor, matrix: Tensor) -> Tensor:
        """(lanes, n) the least step that changes some equation by the size of its terms.

        It tells a concentration of 1e-12, which has that scale, from a rounded 0 in x + y - 1.
        """
        terms = (effect(matrix, x.abs()) + g.abs()).unsqueeze(2)
        steps = (terms / matrix.abs()).nan_to_num(math.inf, math.inf).amin(1)
        steps = steps.minimum(x.abs() + self.scale).where((matrix != 0).any(1), x.abs())
        return steps.where(steps > 0, self.negligible())


def effect(matrix: Tensor, step: Tensor) -> Tensor:
    """(lanes, n) the most that each entry of g changes when no variable moves beyond `step`."""
    return (matrix.abs() * step.unsqueeze(1)).sum(2)


def rounding_error(matrix: Tensor, x: Tensor) -> Tensor:
    """(lanes, n) how much of g may be due to the rounding of x, or to underflow."""
    info = torch.finfo(x.dtype)
    return effect(matrix, (x.abs() * info.eps).clamp_min_(info.tiny)) + info.tiny


def short_of(edge: Tensor | float, x: Tensor, step: Tensor) -> Tensor:
    """`step`, taken in the logarithm of the distance to `edge` where it would get there."""
    gap = x - edge
    share = step / gap
    return (gap * share.clamp_min(-_DEEPEST).expm1()).where(share <= -1, step)


def backward_error(g: Tensor, matrix: Tensor, step: Tensor) -> Tensor:
    """(lanes, 1) the share of `step` that could account for g. It has no units of x or g."""
    tiny = torch.finfo(g.dtype).tiny
    return (g.abs() / effect(matrix, step).clamp_min_(tiny)).amax(1, keepdim=True)
