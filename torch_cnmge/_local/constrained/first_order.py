"""Multipliers by least squares, and how much f a point can gain by using up the tolerance."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._evaluate import Candidate
from ..._linalg.tangent import Normals
from ..._precision import ROUNDING
from ..._problem.tags import LaneTags
from .objective import ConstrainedObjective
from .restoration import MOST_NORMALS, rank_leniently


class Estimate(NamedTuple):
    """The constraints at some points. Each tensor is (lanes, m)."""

    values: Tensor
    scale: Tensor
    side: Tensor  # 1 at or above an upper limit, -1 at or below a lower limit, and otherwise 0
    multiplier: Tensor | None  # `None` if too many entries are on their limits.


def estimate_multipliers(
    objective: ConstrainedObjective, x: Tensor, g: Tensor, tags: LaneTags
) -> Estimate:
    """The λ of the entries on their limits that best balances the gradient `g` of f at `x`."""
    constraints, space = objective.constraints, objective.space
    values, scale = constraints.scales(x, tags)
    margin = scale * space.precision.fine
    low, high = values <= constraints.lower + margin, values >= constraints.upper - margin
    multiplier = None
    if found := constraints.marked_gradients(x, tags, low | high, objective, MOST_NORMALS):
        entries, rows = found
        normals = Normals(rows, constraints.span(x, tags), space.on_bounds(x, tags))
        multiplier = torch.zeros_like(values).scatter_(1, entries, normals.multipliers(g))
        # An inequality can only push inwards.
        multiplier = multiplier.where(torch.where(multiplier > 0, high, low), 0.0)
    return Estimate(values, scale, high.int() - (low & ~high).int(), multiplier)


class FirstOrder(NamedTuple):
    point: Candidate
    noise: Tensor  # (lanes,) a rank that is lower by no more than this is no better
    multiplier: Tensor  # (lanes, m)


def first_order(objective: ConstrainedObjective, x: Tensor, tags: LaneTags) -> FirstOrder:
    """Evaluate the polished points `x` (lanes, n), and find the noise in their ranks.

    A minimum lies on its limits. A point that is outside them by a forgiven excess has an f that
    is lower by λ times that excess, and is no better.
    """
    constraints, precision = objective.constraints, objective.space.precision
    here = rank_leniently(objective, x, tags)
    slopes = (here.grad * constraints.span(x, tags)).nan_to_num(0.0, 0.0, 0.0).abs()
    _, scale, side, multiplier = estimate_multipliers(objective, x, here.grad, tags)
    if multiplier is None:  # A generous guess at its size will do.
        multiplier = 4 * slopes.mean(1, keepdim=True) / scale * side
    forgiven = objective.allowance(tags) + scale * (ROUNDING * precision.eps)
    noise = 2 * (multiplier.abs() * forgiven).sum(1)
    noise += (here.rank.abs() + slopes.sum(1)) * (ROUNDING * precision.eps)
    noise = noise.where(objective.is_feasible(here.rank), here.rank * precision.loose)
    return FirstOrder(here, noise.nan_to_num(0.0, 0.0), multiplier)
