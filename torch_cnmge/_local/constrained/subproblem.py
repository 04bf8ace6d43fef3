"""The quadratic program that gives a step: a model of f, under the linearised constraints."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.polytope import Polytope, nearest_point
from ..._problem.tags import LaneTags
from .constraints import ConstraintSet

# Where the linearised constraints contradict each other, the bounds and the linear entries hold.
_HARD, _SOFT = 1e-13, 1e-9
_MISSED = 1e-3  # Of the step's length. A row that is missed by more shows a contradiction.


class Linearised(NamedTuple):
    """f and c at some points, to first order. All but the first two are in float64."""

    rank: Tensor  # (lanes,)
    x: Tensor  # (lanes, n)
    f: Tensor  # (lanes,)
    g: Tensor  # (lanes, n)
    values: Tensor  # (lanes, m)
    jacobian: Tensor  # (lanes, m, n)
    rounding: Tensor  # (lanes, m) of the values


class Step(NamedTuple):
    """A solution. Its r rows are the m entries of c, and then the variables if there is a box."""

    move: Tensor  # (lanes, n)
    whitened: Tensor  # (lanes, n) the move is the model's factor times this
    multiplier: Tensor  # (lanes, r) positive at an upper limit
    side: Tensor  # (lanes, r) 1 or -1 where a row is held at its upper or lower limit
    length: Tensor  # (lanes, r) of each row, in the model's metric
    is_consistent: Tensor  # (lanes, 1) whether the move meets every row


def solve_subproblem(
    constraints: ConstraintSet,
    point: Linearised,
    tags: LaneTags,
    factor: Tensor,
    is_linear: Tensor,
    side: Tensor | None = None,
) -> Step:
    """Minimise g·d + |K⁻¹d|² / 2, where K is `factor` (lanes, n, n). `side` is a guess."""
    space, (lanes, n), values = constraints.space, point.x.shape, point.values
    rows, lower, upper = point.jacobian.bmm(factor), constraints.lower, constraints.upper
    # Repeated or degenerate entries would contradict each other by their rounding.
    lower, upper = ((end - values) for end in (lower, upper))
    lower, upper = (end.masked_fill_(end.abs() <= point.rounding, 0.0) for end in (lower, upper))
    rounding, hard = point.rounding / 2, max(_HARD, (8 * space.eps) ** 2)
    softness = torch.full_like(values, _SOFT).masked_fill_(is_linear, hard)
    if space.box is not None:
        x = point.x.double()
        rows = torch.cat([rows, factor], dim=1)
        lower = torch.cat([lower, tags.gather(space.box.lower) - x], dim=1)
        upper = torch.cat([upper, tags.gather(space.box.upper) - x], dim=1)
        rounding = torch.cat([rounding, x.abs() * space.eps], dim=1)
        softness = torch.cat([softness, torch.full_like(x, hard)], dim=1)
    length = torch.linalg.vector_norm(rows, dim=2)
    # No step changes a zero row, so it is left out.
    inverse = length.reciprocal().nan_to_num_(math.nan, math.nan).unsqueeze(2)
    lower = (lower.unsqueeze(2) * inverse).nan_to_num_(-math.inf, math.inf, -math.inf)
    upper = (upper.unsqueeze(2) * inverse).nan_to_num_(math.inf, math.inf, -math.inf)
    rows = (rows * inverse).nan_to_num_(0.0, 0.0, 0.0)
    guess = torch.zeros_like(lower) if side is None else side.unsqueeze(2)
    guess = guess * upper.where(guess > 0, lower).isfinite()
    free = point.g.unsqueeze(1).bmm(factor).neg_().nan_to_num_(0.0, 0.0, 0.0).view(lanes, n, 1)
    polytope = Polytope(rows, lower, upper, softness.unsqueeze(2), rounding.unsqueeze(2) * inverse)
    whitened, multiplier, held = nearest_point(polytope, free, guess, 20 + 6 * n)
    height = rows.bmm(whitened)
    sizes = whitened.abs().add_(free.abs(), alpha=1e-10).amax(1, keepdim=True)
    missed = (height - height.clamp(lower, upper)).abs_() > polytope.rounding.add(
        sizes, alpha=_MISSED
    )
    return Step(
        factor.bmm(whitened).squeeze(2),
        whitened.squeeze(2),
        (multiplier * inverse).nan_to_num_(0.0).squeeze(2),
        held.squeeze(2),
        length,
        ~missed.any(1),
    )


def lagrangian_gradient(point: Linearised, multiplier: Tensor) -> Tensor:
    """(lanes, n) with the `multiplier` (lanes, r) of a `Step`, or its first m columns."""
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
