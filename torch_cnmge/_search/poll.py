"""Checking by values alone that a point is a minimum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._local.descent import ROUNDING
from .brood import Brood

_SHIVERS = 4  # Neighbours a few roundings away.
_FARTHEST = 1e-2  # Of `Space.reach`.


class Poll(NamedTuple):
    """What the neighbours of a point showed. The first dimension is problems."""

    f: Tensor  # (problems,) at the point
    grad: Tensor  # (problems, n)
    noise: Tensor  # (problems,) differences in f up to this are rounding
    lower_x: Tensor  # (problems, n) the lowest neighbour
    lower_f: Tensor  # (problems,) its value; infinite unless it is lower by more than the noise
    steep: Tensor | None = None  # (problems,) whether the gradient is large, as it is on a kink
    singular: Tensor | None = None  # (problems,) whether it is so large that f has no floor


def poll(brood: Brood, x: Tensor) -> Poll:
    """Try neighbours of `x` (problems, n) at many distances.

    A descent also stops at a saddle, at a kink and where the gradient is NaN. Values alone tell
    those from a minimum. Neighbours a few roundings away measure the noise in f.
    """
    objective, space, gtol = brood.objective, brood.objective.space, brood.toolkit.gtol
    _, f, grad = objective.evaluate(x, brood.owners)
    tries = int(max(2, min(objective.ledger.max_evals / 8, 32, 4 + 4 * brood.plan.free_gradients)))
    # Each neighbour moves a share of the variables by a length. The first few move them all.
    fixed = brood.uniform(_SHIVERS + 2).fill_(_FARTHEST)
    fixed[:, :_SHIVERS] = 8 * space.eps
    lengths = torch.cat([fixed, brood.log_uniform(tries, math.sqrt(space.eps), _FARTHEST)], dim=1)
    shares = torch.cat([fixed + 1, brood.log_uniform(tries, 1, 2 * brood.n) / brood.n], dim=1)
    values, lower_x = _neighbours(brood, x, lengths, shares)

    # The point may lie at the edge of a jump or of the domain, so a few large rises are no noise.
    changes = (values - f.unsqueeze(1)).nan_to_num(0.0, 0.0)
    shivers, far_rise = changes[:, :_SHIVERS], changes[:, _SHIVERS : _SHIVERS + 2].abs().amin(1)
    noise = 4 * shivers.abs().sort(1).values[:, 1].maximum(-shivers.amin(1))
    # Where f is zero at the minimum, it is resolved against the walls of the basin.
    noise += (f.abs() + far_rise) * (ROUNDING * space.eps)
    slope = space.free_gradient(x, grad, brood.owners).abs().nan_to_num(0.0)
    reach = space.reach(x, brood.owners)
    if gtol is not None:  # The fall that the gradient which was tolerated accounts for.
        noise += 4 * _FARTHEST * (slope.clamp_max(gtol) * reach).sum(1)
    lowest = values.amin(1)
    tilt = (slope * reach).norm(dim=1)
    pull = (slope * x).abs().amax(1)  # It vanishes at a cusp, but not at a pole or a logarithm.
    singular = (tilt * space.eps).minimum(pull * 10) > 1e-3 * (f.abs() + far_rise)
    steep = tilt * _FARTHEST > far_rise * space.eps**0.3
    if gtol is not None:
        steep &= slope.amax(1) > gtol
    return Poll(
        f,
        grad,
        noise,
        lower_x,
        lowest.masked_fill(~(lowest < f - noise), math.inf),
        steep,
        singular,
    )


def _neighbours(brood: Brood, x: Tensor, lengths: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Values (problems, count) at random neighbours, and the lowest of them (problems, n).

    `lengths` and `shares` are (problems, count, 1). As many are made at once as memory allows.
    """
    objective, centre = brood.objective, x.unsqueeze(1)
    reach = objective.space.reach(x, brood.owners).unsqueeze(1)
    at_once = max(1, int(brood.plan.vectors / 16 / len(x)))
    values, lowest_x, lowest = [], centre, torch.full_like(centre[..., :1], math.inf)
    for length, share in zip(lengths.split(at_once, 1), shares.split(at_once, 1), strict=True):
        count = length.shape[1]
        # The rest move a little too, or a saddle would be left for another on its mirror plane.
        moves = brood.normal(count).mul_((brood.uniform(count, brood.n) < share) + 1e-3)
        around = moves.mul_(length).mul_(reach).add_(centre).flatten(0, 1)
        around, value = objective.values(around, brood.owners.repeat(count))
        values.append(value.view(len(x), count))
        low, place = value.view(len(x), count, 1).min(1, keepdim=True)
        found = around.view(moves.shape).gather(1, place.expand(-1, 1, brood.n))
        lowest_x, lowest = found.where(low < lowest, lowest_x), low.minimum(lowest)
    return torch.cat(values, dim=1), lowest_x.squeeze(1)
