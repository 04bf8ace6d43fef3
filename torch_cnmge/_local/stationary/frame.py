"""The region in which zeros are sought, and the lengths against which steps are measured."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import Stored
from ..._problem.bounds import Box
from ..._problem.space import Space

FAR_OUT = 100.0  # Ordinary starts lie within this multiple of the scale from the centre.
_SAME_UNITS = 300  # Entries of x0 within this factor of their median are taken to share units.
_RANGE = 1e13  # Zeros are sought at sizes this many times above and below both 1 and the scale.
_DEEPEST = 8.0  # The most that a step takes off the logarithm of the distance to an edge.


class Frame(NamedTuple):
    """Each tensor broadcasts to (lanes, n)."""

    centre: Tensor  # The centre of the box, or the start in a variable that is not bounded.
    scale: Tensor  # A quarter of the box, or the size of the start in such a variable.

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

    def length(self, x: Tensor) -> Tensor:
        """(lanes, n) a long step from `x`."""
        return (x - self.centre).abs_().add_(self.scale)

    def share(self, step: Tensor, x: Tensor) -> Tensor:
        """(lanes, 1) the largest share of the length at `x` that `step` takes in any variable."""
        return (step / self.length(x)).abs_().amax(1, keepdim=True)

    def rounding(self, x: Tensor) -> Tensor:
        """(lanes, n) a step from `x` that the type can barely resolve."""
        return (x.abs() + self.scale) * torch.finfo(x.dtype).eps

    def distance(self, x: Tensor) -> Tensor:
        """(lanes, 1) how far `x` is from the centre, in units of the scale."""
        return ((x - self.centre) / self.scale).abs().amax(1, keepdim=True)

    def widened(self, x: Tensor) -> "Frame":
        """The frame with a scale (lanes, n) that keeps up with points `x` far outside it."""
        return Frame(self.centre, self.scale * (self.distance(x) / 32).clamp_min(1.0))

    def smallest(self) -> Tensor:
        """The least size at which zeros are sought on purpose."""
        return self.scale.clamp_max(1.0) / _RANGE

    def largest(self) -> Tensor:
        return self.scale.clamp_min(1.0) * _RANGE

    def negligible(self) -> Tensor:
        """The size below which a variable that is still shrinking is tried at 0."""
        info = torch.finfo(self.scale.dtype)
        return (self.scale.clamp_max(1.0) * info.eps**3).clamp_min(info.tiny / info.eps)

    def local_scale(self, form: Stored, x: Tensor, g: Tensor, matrix: Tensor) -> Tensor:
        """(lanes, n) the least step that changes some equation by the size of its terms.

        It tells a concentration of 1e-12, which has that scale, from a rounded 0 in x + y - 1.
        """
        terms = form.effect(matrix, x.abs()) + g.abs()
        relative = form.scaled(matrix, 1 / terms, torch.ones_like(x))
        steps = 1 / form.column_maxima(relative.nan_to_num(0.0, math.inf, math.inf))
        steps = steps.minimum(x.abs() + self.scale).where(form.column_maxima(matrix) > 0, x.abs())
        return steps.where(steps > 0, self.negligible())


def rounding_error(form: Stored, matrix: Tensor, x: Tensor, eps: float) -> Tensor:
    """(lanes, n) how much of g may be due to the rounding of x, or to underflow."""
    tiny = torch.finfo(x.dtype).tiny
    return form.effect(matrix, (x.abs() * eps).clamp_min_(tiny)) + tiny


def short_of(edge: Tensor | float, x: Tensor, step: Tensor) -> Tensor:
    """`step`, taken in the logarithm of the distance to `edge` where it would get there."""
    gap = x - edge
    share = step / gap
    return (gap * share.clamp_min(-_DEEPEST).expm1()).where(share <= -1, step)


def short_of_edges(box: Box | None, x: Tensor, step: Tensor) -> Tensor:
    """`step`, kept short of the bounds and of 0, where the domains of log and sqrt end."""
    step = short_of(0.0, x, step)
    return step if box is None else short_of(box.upper, x, short_of(box.lower, x, step))
