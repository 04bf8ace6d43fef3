"""The first-order conditions at a point that was polished under constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._evaluate import ROUNDING, Candidate
from ..._problem.tags import LaneTags
from .linearise import Lineariser
from .normals import estimate_multipliers, touching
from .objective import ConstrainedObjective
from .restoration import rank_leniently
from .subproblem import lagrangian_gradient, solve_subproblem


class FirstOrder(NamedTuple):
    """The conditions of Karush, Kuhn and Tucker at some polished points."""

    point: Candidate
    noise: Tensor  # (lanes,) how much lower a rank may be and yet no better
    multiplier: Tensor  # (lanes, m)
    residual: Tensor | None  # (lanes, n) the Lagrangian's gradient, if the Jacobian is at hand
    is_vertex: Tensor  # (lanes,) whether n limits push back, so that no direction is free


def first_order(objective: ConstrainedObjective, x: Tensor, tags: LaneTags) -> FirstOrder:
    """Points that use up the tolerance have a lower f than the minimum, which lies on the limit."""
    constraints, eps = objective.constraints, objective.space.eps
    here, span = rank_leniently(objective, x, tags), constraints.span(x, tags)
    slopes = (here.grad * span).nan_to_num(0.0, 0.0, 0.0).abs()
    residual, is_vertex = None, torch.zeros_like(here.rank, dtype=torch.bool)
    if constraints.linear is not None:
        lineariser = Lineariser.checked_at(objective, x, tags)
        point = lineariser.around(here, tags)
        # The limits that stop a very short step downhill are those that x lies on.
        gain = slopes.double().amax(1, keepdim=True)
        factor = (span * (eps**0.6 / gain).nan_to_num(0.0, 0.0).sqrt()).diag_embed()
        near = point._replace(
            rounding=point.rounding.maximum(constraints.excess(point.values).abs())
        )
        step = solve_subproblem(constraints, near, tags, factor, lineariser.is_linear)
        pushes = (step.multiplier * step.length).abs() > eps**0.6
        is_vertex = (pushes.sum(1) == x.shape[1]) & (step.whitened.abs().amax(1) < eps**0.8)
        residual = lagrangian_gradient(point, step.multiplier).to(x.dtype)
        multiplier = step.multiplier[:, : len(constraints.lower)].to(x.dtype)
        blur = 2 * point.rounding.to(x.dtype)
    else:
        values, scale = constraints.scales(x, tags)
        estimate = estimate_multipliers(objective, x, tags, here.grad, values, scale)
        low, high = touching(constraints, values, scale)
        guess = 4 * slopes.mean(1, keepdim=True) / scale * (high.int() - (low & ~high).int())
        multiplier, blur = guess if estimate is None else estimate[0], scale * (ROUNDING * eps)
    best = objective.best.read()
    # The best point may have been forgiven more, while the sizes of x were too large.
    used = constraints.excess(constraints.plain_values(tags.gather(best.x), tags)).abs()
    used = used.nan_to_num(0.0, 0.0) * tags.gather(objective.is_feasible(best.rank)).unsqueeze(1)
    slack = (multiplier.abs() * (tags.gather(constraints.tolerance) + blur).maximum(used)).sum(1)
    noise = 2 * slack + (here.rank.abs() + slopes.sum(1)) * (ROUNDING * eps)
    noise = noise.where(objective.is_feasible(here.rank), here.rank * eps**0.4)
    return FirstOrder(here, noise.nan_to_num(0.0, 0.0), multiplier, residual, is_vertex)
