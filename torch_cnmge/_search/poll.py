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


def poll(brood: Brood, x: Tensor) -> Poll:
    """Try neighbours of `x` (problems, n) at many distances.

    A descent also stops at a saddle, at a kink and where the gradient is NaN. Values alone tell
    those from a minimum. Neighbours a few roundings away measure the noise in f.
    """
    objective, space = brood.objective, brood.objective.space
    _, f, grad = objective.evaluate(x, brood.owners)
    spare = min(objective.ledger.max_evals / 16, brood.plan.vectors / 16 / len(x))
    pairs = int(max(1, min(spare, 16, max(3, 2 * brood.plan.free_gradients))))
    few = brood.uniform(pairs, brood.n) < brood.log_uniform(pairs, 1, 2 * brood.n) / brood.n
    length = brood.log_uniform(pairs, math.sqrt(space.eps), _FARTHEST)
    step = brood.normal(pairs) * (few + 1e-3) * length
    shiver, far = brood.normal(_SHIVERS) * (8 * space.eps), brood.normal(2) * _FARTHEST
    moves = torch.cat([shiver, far, step, -step], dim=1) * space.reach(x, brood.owners).unsqueeze(1)
    around = (x.unsqueeze(1) + moves).flatten(0, 1)
    around, values = objective.values(around, brood.owners.repeat(moves.shape[1]))
    around, values = around.view(moves.shape), values.view(len(x), -1)

    # The point may lie at the edge of a jump or of the domain, so a few large rises are no noise.
    changes = (values - f.unsqueeze(1)).nan_to_num(0.0, 0.0)
    shivers, far_rise = changes[:, :_SHIVERS], changes[:, _SHIVERS : _SHIVERS + 2].abs().amin(1)
    noise = 4 * shivers.abs().sort(1).values[:, 1].maximum(-shivers.amin(1))
    # Where f is zero at the minimum, it is resolved against the walls of the basin.
    noise += (f.abs() + far_rise) * (ROUNDING * space.eps)
    if brood.toolkit.gtol is not None:  # What the gradient that was tolerated accounts for.
        slope = space.free_gradient(x, grad, brood.owners).unsqueeze(1).clamp(-brood.toolkit.gtol, brood.toolkit.gtol)
        noise += 2 * (slope * moves).abs().sum(2).amax(1).nan_to_num(0.0)
    lowest, place = values.min(1)
    lower_x = around.gather(1, place.view(-1, 1, 1).expand(-1, 1, brood.n)).squeeze(1)
    return Poll(f, grad, noise, lower_x, lowest.masked_fill(~(lowest < f - noise), math.inf))
