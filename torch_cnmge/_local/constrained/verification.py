"""Whether a point that was polished under constraints is a minimum, and to what precision."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._objective.objective import Objective
from ..._objective.owners import Owners
from ..descent import ROUNDING
from .restoration import Standing, restore, stand
from .tangent import estimate_multipliers, on_bounds, touching

_NEIGHBOURS = 4


class Appraisal(NamedTuple):
    standing: Standing
    noise: Tensor  # (lanes,) how much lower a rank may be, and yet no better
    multiplier: Tensor  # (lanes, m)


def appraise(objective: Objective, x: Tensor, owners: Owners) -> Appraisal:
    """Rank a polished `x` (lanes, n).

    Points that use up the tolerance have a lower f than the minimum, which lies on the limit.
    """
    constraints, eps = objective.constraints, objective.space.eps
    assert constraints is not None
    here = stand(objective, x, owners)
    values, scale = constraints.scales(x, owners)
    slopes = (here.grad * constraints.span(x, owners)).nan_to_num(0.0, 0.0, 0.0).abs()
    estimate = estimate_multipliers(objective, x, owners, here.grad, values, scale)
    if estimate is None:
        low, high = touching(constraints, values, scale)
        multiplier = 4 * slopes.mean(1, keepdim=True) / scale * (high.int() - (low & ~high).int())
    else:
        multiplier = estimate[0]
    slack = (multiplier.abs() * constraints.tolerance.add(scale, alpha=ROUNDING * eps)).sum(1)
    noise = 2 * slack + (here.rank.abs() + slopes.sum(1)) * (ROUNDING * eps)
    noise = noise.where(constraints.is_feasible(here.rank), here.rank * eps**0.4)
    return Appraisal(here, noise.nan_to_num(0.0, 0.0), multiplier)


def lower_neighbour(
    objective: Objective, found: Appraisal, owners: Owners
) -> tuple[Tensor, Tensor]:
    """The lowest of some neighbours on the same constraints, and its rank if that is lower.

    A descent also stops where f is stationary along the constraints but not least.
    """
    constraints, here = objective.constraints, found.standing
    assert constraints is not None
    lanes, n = here.x.shape
    near = constraints.neighbours(here.x, owners, _NEIGHBOURS).view(lanes, -1, n)[:, 1:]
    # Variables on a bound stay there, or their slope would hide the curvature of the rest.
    fixed = on_bounds(objective.space, here.x, owners).unsqueeze(1)
    near = here.x.unsqueeze(1).where(fixed, near).flatten(0, 1)
    each, side = owners.repeat(_NEIGHBOURS), found.multiplier.repeat_interleave(_NEIGHBOURS, 0)
    around = stand(
        objective, restore(objective, near, each, 6, objective.space.eps**0.7, side), each
    )
    rank, place = around.rank.view(lanes, -1).min(1)
    x = around.x.view(lanes, -1, n)[torch.arange(lanes, device=place.device), place]
    is_lower = (rank < here.rank - found.noise) & constraints.is_feasible(rank)
    return x, rank.where(is_lower, math.inf)
