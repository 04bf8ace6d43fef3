"""The quadratic program that gives SQP its step: a model of f, under the linearised constraints."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.polytope import Polytope, nearest_point
from ..._precision import ROUNDING
from ..._problem.tags import LaneTags
from .constraints import ConstraintSet

# `Polytope.softness` of bounds and linear entries, and of curved entries. So where linearised
# constraints contradict each other, the curved ones give way.
_HARD, _SOFT = 1e-13, 1e-9
_MISSED = 1e-3  # A row that is missed by this share of the step's length shows a contradiction.


class Linearised(NamedTuple):
    """f and c at some points, to first order. All but the first two fields are in float64."""

    rank: Tensor  # (lanes,)
    x: Tensor  # (lanes, n)
    f: Tensor  # (lanes,)
    g: Tensor  # (lanes, n)
    values: Tensor  # (lanes, m)
    jacobian: Tensor  # (lanes, m, n)
    rounding: Tensor  # (lanes, m) the rounding error of the values


class Step(NamedTuple):
    """A solution. Its r rows are the m entries of c, followed by the n variables if bounded."""

    move: Tensor  # (lanes, n) the step d
    whitened: Tensor  # (lanes, n) K⁻¹d
    multiplier: Tensor  # (lanes, r)
    side: Tensor  # (lanes, r) 1 or -1 where a row is held at its upper or lower limit, else 0
    length: Tensor  # (lanes, r) the length of each row times K
    is_consistent: Tensor  # (lanes, 1) whether the step meets every row


def solve_subproblem(
    constraints: ConstraintSet,
    point: Linearised,
    tags: LaneTags,
    factor: Tensor,
    is_linear: Tensor,
    side: Tensor | None = None,
) -> Step:
    """Minimise g·d + |K⁻¹d|² / 2 within the limits, where K is `factor` (lanes, n, n).

    In the variables p = K⁻¹d, that is the point of a polytope nearest to -Kᵀg. `side` is a guess
    at `Step.side`.
    """
    space, (lanes, n) = constraints.space, point.x.shape
    rows, rounding = point.jacobian.bmm(factor), point.rounding / 2
    lower, upper = constraints.lower - point.values, constraints.upper - point.values
    # Without this, repeated or dependent entries would contradict each other by their rounding.
    lower, upper = (end.masked_fill_(end.abs() <= point.rounding, 0.0) for end in (lower, upper))
    hard = max(_HARD, (ROUNDING * space.eps) ** 2)
    softness = torch.full_like(lower, _SOFT).masked_fill_(is_linear, hard)
    if space.box is not None:
        x = point.x.double()
        rows = torch.cat([rows, factor], dim=1)
        lower = torch.cat([lower, tags.gather(space.box.lower) - x], dim=1)
        upper = torch.cat([upper, tags.gather(space.box.upper) - x], dim=1)
        rounding = torch.cat([rounding, x.abs() * space.eps], dim=1)
        softness = torch.cat([softness, torch.full_like(x, hard)], dim=1)

    # Scale the rows to unit length. No step changes a zero row, so its limits are opened.
    length = torch.linalg.vector_norm(rows, dim=2)
    inverse = length.reciprocal().nan_to_num_(math.nan, math.nan).unsqueeze(2)
    lower = (lower.unsqueeze(2) * inverse).nan_to_num_(-math.inf, math.inf, -math.inf)
    upper = (upper.unsqueeze(2) * inverse).nan_to_num_(math.inf, math.inf, -math.inf)
    rows, rounding = (rows * inverse).nan_to_num_(0.0, 0.0, 0.0), rounding.unsqueeze(2) * inverse
    guess = torch.zeros_like(lower) if side is None else side.unsqueeze(2)
    guess = guess * upper.where(guess > 0, lower).isfinite()
    free = point.g.unsqueeze(1).bmm(factor).neg_().nan_to_num_(0.0, 0.0, 0.0).view(lanes, n, 1)
    polytope = Polytope(rows, lower, upper, softness.unsqueeze(2), rounding)
    whitened, multiplier, held = nearest_point(polytope, free, guess, 20 + 6 * n)

    height = rows.bmm(whitened)
    size = whitened.abs().add_(free.abs(), alpha=1e-10).amax(1, keepdim=True)
    is_missed = (height - height.clamp(lower, upper)).abs_() > rounding.add(size, alpha=_MISSED)
    columns = factor.bmm(whitened), whitened, (multiplier * inverse).nan_to_num_(0.0), held
    move, whitened, multiplier, held = (column.squeeze(2) for column in columns)
    return Step(move, whitened, multiplier, held, length, ~is_missed.any(1))


def lagrangian_gradient(point: Linearised, multiplier: Tensor) -> Tensor:
    """(lanes, n) for the `multiplier` (lanes, r) of a `Step`, or for its first m columns."""
    m = point.values.shape[1]
    g = point.g.unsqueeze(1).baddbmm(multiplier[:, None, :m], point.jacobian).squeeze(1)
    return g if multiplier.shape[1] == m else g + multiplier[:, m:]


def moved(
    constraints: ConstraintSet, x: Tensor, tags: LaneTags, step: Step, share: Tensor
) -> Tensor:
    """`x` after a `share` (lanes, 1) of `step`. A whole step to a bound lands on it exactly."""
    space = constraints.space
    x = x.double().addcmul(step.move, share).to(x.dtype)
    if space.box is not None:
        side = step.side[:, -space.n :] * ((share == 1) & step.is_consistent)
        x = tags.gather(space.box.lower).where(side < 0, x)
        x = tags.gather(space.box.upper).where(side > 0, x)
    return space.project(x, tags)
