"""Moving points onto the constraints by Gauss-Newton steps, which never evaluate f."""

import math

import torch
from torch import Tensor

from ..._arrays import to_host
from ..._evaluate import Candidate, ranked
from ..._linalg.tangent import Normals
from ..._problem.tags import LaneTags
from .objective import ConstrainedObjective
from .vector import excess_over

MOST_NORMALS = 400  # With more, least squares cost more than further updates of the multipliers.
_SHORTER = (0.5, 0.1, 0.01)  # Tried beside the whole step, as shares of that step cut to one span.


def restore(
    objective: ConstrainedObjective,
    x: Tensor,
    tags: LaneTags,
    rounds: int,
    enough: float,
    side: Tensor | None = None,
) -> Tensor:
    """Points near `x` (lanes, n) that violate less, until the excess is `enough` in scales.

    Where `side` (lanes, m) is positive or negative, the entry is brought to its upper or lower
    limit from the inside too, and variables on bounds stay there. Near a minimum, that leaves an
    error in f of second order.
    """
    constraints, space = objective.constraints, objective.space
    values, scale = constraints.scales(x, tags)
    lower, upper = constraints.lower, constraints.upper
    if side is not None:
        lower, upper = upper.where(side > 0, lower), lower.where(side < 0, upper)
    tolerance, enough = objective.allowance(tags), enough * math.sqrt(values.shape[1])

    def measure(values: Tensor) -> tuple[Tensor, Tensor]:
        """The excess (..., lanes, m) over the limits above, and its sum in scales (..., lanes)."""
        excess = excess_over(lower, upper, values)
        return excess, ranked((excess / scale).abs_().sum(-1))

    excess, total = measure(values)
    going, lanes = total < math.inf, torch.arange(len(x), device=x.device)
    trial_tags = tags.repeat(1 + len(_SHORTER))
    for done in range(rounds):
        going &= (total > enough) | (excess.abs() > tolerance / 2).any(1)
        # On an accelerator, a few idle rounds cost less than a wait in each.
        if (x.is_cpu or done in (4, 8)) and not to_host(going.any()):
            break
        is_wanted = ((excess != 0) | (lower == upper)) & going.unsqueeze(1)
        found = constraints.marked_gradients(x, tags, is_wanted, objective, MOST_NORMALS)
        if found is None:
            break
        (entries, rows), span = found, constraints.span(x, tags)
        normals = Normals(rows, span, None if side is None else space.on_bounds(x, tags))
        step = normals.shortest_step(-excess.gather(1, entries))

        cut = step / (step / span).nan_to_num(0.0).abs().amax(1, keepdim=True).clamp_min(1.0)
        trials = torch.stack([x + step, *(x + share * cut for share in _SHORTER)], dim=1)
        trials = space.project(trials.flatten(0, 1), trial_tags)
        values = constraints.plain_values(trials, trial_tags).unflatten(0, (len(x), -1))
        trial_excess, trial_total = measure(values.transpose(0, 1))
        lowest, choice = trial_total.min(0)
        accept = going & (lowest < total)
        x = trials.unflatten(0, (len(x), -1))[lanes, choice].where(accept.unsqueeze(1), x)
        excess = trial_excess[choice, lanes].where(accept.unsqueeze(1), excess)
        going, total = accept & (lowest < total * 0.9), lowest.where(accept, total)
    return x


def rank_leniently(objective: ConstrainedObjective, x: Tensor, tags: LaneTags) -> Candidate:
    """Evaluate and rank `x` (lanes, n), forgiving an excess that the rounding of x explains.

    The gate cannot do that at every call, as the rounding takes the gradients of the entries.
    """
    constraints = objective.constraints
    x, f, g = objective.evaluate(x, tags)
    values = constraints.plain_values(x, tags)
    excess, rounding = constraints.excess(values).abs(), torch.zeros_like(values)
    may_be_forgiven = (excess <= objective.allowance(tags, rounding + math.inf)).all(1, True)
    in_doubt = (excess > objective.allowance(tags)) & may_be_forgiven
    if found := constraints.marked_gradients(x, tags, in_doubt, objective, MOST_NORMALS):
        entries, rows = found
        rounding.scatter_(1, entries, constraints.rounding(x, values.gather(1, entries), rows))
    return objective.consider(x, f, g, values, tags, 2 * rounding)
