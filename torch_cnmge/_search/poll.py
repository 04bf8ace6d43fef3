"""Checking by values alone that a point is a minimum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._local.descent import ROUNDING
from .brood import Brood

_NOISE_POINTS = 4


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
    centre = x.unsqueeze(1)
    _, f, grad = objective.evaluate(x, brood.owners)
    spare = min(objective.ledger.max_evals / 16, brood.plan.vectors / 8 / len(x))
    pairs = int(max(1, min(spare, 16, max(3, 2 * brood.plan.free_gradients))))
    reach = space.reach(x, brood.owners).unsqueeze(1)
    few = brood.uniform(pairs, brood.n) < brood.log_uniform(pairs, 1, 2 * brood.n) / brood.n
    step = brood.normal(pairs) * (few + 1e-3) * brood.log_uniform(pairs, math.sqrt(space.eps), 1e-2) * reach
    shiver = brood.normal(_NOISE_POINTS) * reach * (8 * space.eps)
    around = centre + torch.cat([shiver, step, -step], dim=1)
    around, values = objective.values(around.flatten(0, 1), brood.owners.repeat(around.shape[1]))
    around, values = around.view(len(x), -1, brood.n), values.view(len(x), -1)

    # Only falls count, as the point may lie at the edge of a jump or of the domain.
    shifts = values[:, :_NOISE_POINTS] - f.unsqueeze(1)
    smallest = shifts.abs().nan_to_num(0.0, 0.0).median(1).values
    noise = 4 * smallest.maximum(-shifts.amin(1)).nan_to_num(0.0, 0.0) + f.abs() * (ROUNDING * space.eps)
    lowest, place = values.min(1)
    lower_x = around.gather(1, place.view(-1, 1, 1).expand(-1, 1, brood.n)).squeeze(1)
    return Poll(f, grad, noise, lower_x, lowest.masked_fill(~(lowest < f - noise), math.inf))
