"""A Jacobian as independent modes, and which of them are zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._problem.tags import NO_TAGS
from .field import Field
from .frame import Frame

_TINY = 1e-3  # Of the frame's scale.


class Modes(NamedTuple):
    """J right = values * left, column by column, with the variables in units of a scale."""

    values: Tensor  # (lanes, m) ascending eigenvalues, or singular values if J is not symmetric
    left: Tensor  # (lanes, n, m) weights on g, which give its component in each mode
    right: Tensor  # (lanes, n, m) the step in x for a unit of each mode
    scale: Tensor  # (lanes, n, 1)

    def components(self, g: Tensor) -> Tensor:
        """(lanes, n) to (lanes, m)."""
        return (g.unsqueeze(1) @ self.left).squeeze(1)

    def step(self, amounts: Tensor) -> Tensor:
        """(lanes, m) to (lanes, n)."""
        return (self.right @ amounts.unsqueeze(2)).squeeze(2)

    def bound(self, error: Tensor) -> Tensor:
        """(lanes, m) the largest components that g can have, if it is within `error` (lanes, n)."""
        return (error.unsqueeze(1) @ self.left.abs()).squeeze(1)

    def amounts_within(self, step: Tensor) -> Tensor:
        """(lanes, m) the most of each mode that moves no variable beyond `step` (lanes, n)."""
        return 1 / (self.right.abs() / step.unsqueeze(2)).amax(1)

    def project(self, x: Tensor, which: Tensor) -> Tensor:
        """(lanes, n) the part of `x` that lies along the modes `which` (lanes, m)."""
        return self.step(((x.unsqueeze(2) / self.scale) * (self.right / self.scale)).sum(1) * which)

    def are_soft(self, eps: float) -> Tensor:
        size = self.values.abs()
        return size <= size.amax(1, keepdim=True) * eps**0.5

    def take(self, rows: Tensor) -> "Modes":
        return Modes._make(tensor[rows] for tensor in self)


def decompose(matrix: Tensor, scale: Tensor, symmetric: bool) -> Modes:
    """The modes of `matrix` (lanes, n, n). Scaling by `scale` keeps a Hessian's index."""
    column = scale.expand(matrix.shape[:2]).unsqueeze(2)
    scaled = matrix * column.mT * column if symmetric else matrix * column.mT
    scaled = scaled.nan_to_num(0.0, 0.0, 0.0)
    if symmetric:
        size = _largest(scaled.flatten(1), 1)  # LAPACK can fail to converge on extreme entries.
        values, vectors = torch.linalg.eigh(scaled / size.unsqueeze(2))
        vectors = vectors * column
        return Modes(values * size, vectors, vectors, column)
    rows = _largest(scaled, 2)  # Each equation has its own units.
    left, values, right = torch.linalg.svd(scaled / rows)
    return Modes(values, left / rows, right.mT * column, column)


def decompose_locally(matrix: Tensor, frame: Frame, local: Tensor, symmetric: bool) -> Modes:
    """The same where the variables have the scales `local` (lanes, n), which may be far apart."""
    if not symmetric:
        return decompose(matrix, local, symmetric)
    # A Hessian's rows cannot be scaled alone. So a tiny variable that is stiff gets a scale at
    # which its curvature is like that of the others, or else like the softest.
    tiny = local < frame.scale * _TINY
    roots = matrix.diagonal(dim1=1, dim2=2).abs().sqrt() * frame.scale
    usual = roots.masked_fill(tiny, 0.0).amax(1, keepdim=True)
    usual = usual.where(usual > 0, roots.masked_fill(roots == 0, torch.inf).amin(1, keepdim=True))
    share = (0.6 * usual / roots).nan_to_num(1.0)  # Not 1: equal eigenvalues mix their modes.
    share = share.clamp(torch.finfo(matrix.dtype).eps ** 2, 1.0).masked_fill(~tiny, 1.0)
    return decompose(matrix, frame.scale * share, symmetric)


def find_zero_modes(
    field: Field, frame: Frame, x: Tensor, g: Tensor, modes: Modes, amount: Tensor | None = None
) -> Tensor:
    """(lanes, m) the modes along which g is not linear, even over a very short distance.

    No threshold on the eigenvalues can tell a soft mode in a stiff problem from the leftover
    curvature at x⁴. The slope of g over a short step can: only a true eigenvalue predicts it.
    """
    amount = short_amounts(field, frame, x, modes) if amount is None else amount
    errors = slope_errors(field, x, g, modes, amount)
    # Where a bound is in the way on both sides, only the eigenvalue is left to go by.
    return (
        (errors >= 0.5).any(0).where(~errors.isnan().all(0), modes.are_soft(field.gate.space.eps))
    )


def short_amounts(field: Field, frame: Frame, x: Tensor, modes: Modes) -> Tensor:
    """(lanes, m) steps over which a g with the frame's scale is linear, and above its noise."""
    step = field.gate.space.eps ** (1 / 3) * frame.length(x) + 64 * frame.rounding(x)
    return modes.amounts_within(step)


def slope_errors(field: Field, x: Tensor, g: Tensor, modes: Modes, amount: Tensor) -> Tensor:
    """(2, lanes, m) the relative error of each mode's value, as the slope of g on either side.

    It is NaN where a step of `amount` (lanes, m) leaves the box or the domain.
    """
    lanes, n, count = modes.right.shape
    move = (modes.right * amount.unsqueeze(1)).mT
    held, assumed = field.held(x, g, NO_TAGS), torch.zeros_like(amount)
    if held is not None:  # Their curvature is made up, so it is not checked.
        move = move * ~held.unsqueeze(1)
        assumed = modes.values * ((modes.right / modes.scale).square() * held.unsqueeze(2)).sum(1)
    wanted = torch.cat([x.unsqueeze(1) + move, x.unsqueeze(1) - move]).view(-1, n)
    there = field.at(wanted, NO_TAGS)
    change = there.g.reshape(2, lanes, count, n) - g.unsqueeze(1)
    slopes = (change * modes.left.mT).sum(3) / torch.stack([amount, -amount]) + assumed
    measured = (there.x == wanted).all(1).view(2, lanes, count) & slopes.isfinite()
    errors = (slopes / modes.values - 1).abs().nan_to_num(torch.inf)
    return errors.masked_fill(~measured, torch.nan)


def _largest(matrix: Tensor, dim: int) -> Tensor:
    size = matrix.abs().amax(dim, keepdim=True)
    return size.masked_fill(size < torch.finfo(matrix.dtype).tiny, 1.0)
