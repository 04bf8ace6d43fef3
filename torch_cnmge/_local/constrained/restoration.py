"""Moving lanes onto the constraints by Gauss-Newton steps, which never evaluate the objective."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._evaluate import Candidate, ranked
from ..._problem.tags import LaneTags
from .normals import normals, takes_all
from .objective import ConstrainedObjective

# Tried side by side: parts of the whole step, then of the step cut to one span.
_WHOLE = (1.0, 0.5, 2.0)
_CUT = (0.5, 0.1, 0.01)


def restore(
    objective: ConstrainedObjective,
    x: Tensor,
    tags: LaneTags,
    rounds: int,
    enough: float,
    side: Tensor | None = None,
) -> Tensor:
    """Points near `x` (lanes, n) that violate less, until `enough` of each entry's scale is left.

    Where `side` (lanes, m) is positive or negative, the entry is brought to its upper or lower
    limit from the inside too, and the variables on bounds stay there. Near a minimum, that leaves
    an error in f of second order.
    """
    constraints, space = objective.constraints, objective.space
    values, scale = constraints.scales(x, tags)
    lower, upper = constraints.lower.expand_as(values), constraints.upper.expand_as(values)
    held = torch.zeros_like(values, dtype=torch.bool)
    if side is not None:
        lower, upper, held = upper.where(side > 0, lower), lower.where(side < 0, upper), side != 0
    held = held | (lower == upper)

    def gaps(values: Tensor) -> Tensor:
        """(trials, lanes, m) or (lanes, m) the excess over the limits, in units of the scale."""
        nearest = values.clamp(lower, upper)
        return ((values - nearest) / scale).masked_fill_(values == nearest, 0.0)

    gap, tolerance = gaps(values), tags.gather(constraints.tolerance)
    merit = ranked(gap.abs().sum(1))
    enough *= math.sqrt(gap.shape[1])

    def is_short(gap: Tensor, merit: Tensor) -> Tensor:
        return (merit > enough) | ((gap * scale).abs() > tolerance / 2).any(1)

    going = is_short(gap, merit) & (merit < math.inf)
    whole, cut = (to_device(np.array(t), x.device, x.dtype) for t in (_WHOLE, _CUT))
    trials, lanes = len(whole) + len(cut), torch.arange(len(x), device=x.device)
    each = tags.repeat(trials)
    for done in range(rounds):
        if (x.is_cpu or done % 2) and not to_host(going.any()):
            break
        urgency = (gap.abs() + held).nan_to_num(0.0) * going.unsqueeze(1)
        if urgency.shape[1] > 2 * space.n:  # The worst are enough to fix a step.
            urgency = urgency * (urgency >= urgency.topk(2 * space.n).values[:, -1:])
        active = normals(objective, x, tags, urgency)
        if active is None:
            break
        metric = span = constraints.span(x, tags)
        if side is not None:
            metric = span.masked_fill(space.on_bounds(x, tags), 0.0)
        step = active.shortest_step(-gap * scale, metric)
        if side is None and (blocked := space.blocked(x, -step, tags)) is not None:
            step = active.shortest_step(-gap * scale, span.masked_fill(blocked & (step != 0), 0.0))

        stride = (step / span).nan_to_num(0.0).abs().amax(1, keepdim=True)
        parts = torch.cat([whole.expand(len(x), -1), cut / stride.clamp_min(1.0)], dim=1)
        points = x.unsqueeze(1).addcmul(parts.unsqueeze(2), step.unsqueeze(1))
        points = space.project(points.flatten(0, 1), each)
        tried = gaps(constraints.plain_values(points, each).view(len(x), trials, -1).movedim(1, 0))
        merits = ranked(tried.abs().sum(2))
        # The whole step is the shortest way, so it is taken whenever it does well.
        merits[1:].masked_fill_(merits[0] <= merit / 10, math.inf)
        lowest, choice = merits.min(0)
        accept = going & (lowest < merit)
        x = points.view(len(x), trials, -1)[lanes, choice].where(accept.unsqueeze(1), x)
        gap = tried[choice, lanes].where(accept.unsqueeze(1), gap)
        going = accept & is_short(gap, lowest) & (lowest < merit * 0.9)
        merit = lowest.where(accept, merit)
    return x


def rank_leniently(objective: ConstrainedObjective, x: Tensor, tags: LaneTags) -> Candidate:
    """Evaluate and rank `x` (lanes, n), forgiving a violation that one rounding of x explains.

    The gate cannot do that at every call, as it takes the constraints' gradients.
    """
    constraints = objective.constraints
    x, f, g = objective.evaluate(x, tags)
    values = constraints.plain_values(x, tags)
    allowance, excess = tags.gather(constraints.tolerance), constraints.excess(values).abs()
    consistent = tags.gather(objective.is_feasible(objective.best.read().rank)).unsqueeze(1)
    most = objective.allowance(tags, torch.full_like(values, math.inf), consistent)
    doubtful = (excess > allowance) & (excess <= most).all(1, keepdim=True)
    if takes_all(doubtful) or to_host(doubtful.any()):
        active = normals(objective, x, tags, doubtful.to(x.dtype))
        if active is not None:
            rounding = constraints.rounding(x, tags, values.gather(1, active.entries), active.rows)
            allowance = objective.allowance(tags, active.scatter(2 * rounding), consistent)
    rank, violation = constraints.judge(f, values, allowance)
    objective.offer(seen := Candidate(rank, x, f, g, violation), tags)
    return seen
