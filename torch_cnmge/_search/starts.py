"""Fresh starts, which owe nothing to the population."""

import math

import torch
from torch import Tensor

from .brood import Brood


def fresh(brood: Brood, count: int, low: float = 0.03, high: float = 100.0) -> Tensor:
    """Points in the box, or else around `x0` and the origin at `low` to `high` times its size.

    Where evaluations are nearly free, each child is the best of several of its own scale.
    """
    space, plan = brood.objective.space, brood.plan
    group = int(max(1, min(64, plan.free_gradients / count, 16_000 / (count * brood.n))))
    if space.problems > 1:
        group = max(group, 6)  # A descent costs dozens of evaluations.
    group = int(max(1, min(group, brood.objective.ledger.max_evals / 32 / count)))
    if brood.objective.constraints is not None:
        group = 1  # Values alone would pick the infeasible.

    def for_group(per_child: Tensor) -> Tensor:
        return per_child.repeat_interleave(group, dim=1) if group > 1 else per_child

    cube = _latin_hypercube(brood, count * group)
    x0, size = brood.own(space.x0), brood.own(space.size)
    kind = for_group(brood.uniform(count, 4))
    scale = for_group(brood.log_uniform(count, low, high))
    typical = size.mean(2, keepdim=True)
    # A start that is tiny by accident says nothing about units, so some children use 1.
    extent = size.where(kind[..., :1] < 0.4, typical.where(kind[..., :1] < 0.85, 1.0))
    offset = (2 * cube - 1) * math.sqrt(3)
    # Independent offsets never move the mean of many variables, so some children share one.
    offset = (
        offset.lerp(offset[..., :1], (kind[..., 3:] < 0.3).to(offset.dtype) * 0.9)
        if brood.n > 8
        else offset
    )
    x = (x0 * (kind[..., 1:2] < 0.6)).addcmul(offset, extent * scale)
    # Rates, widths and amplitudes are wrong by a factor rather than by a sum.
    x = (x0 * (offset * scale.log1p()).exp()).where(kind[..., 1:2] < 0.15, x)
    if space.box is not None:
        lower, upper = brood.own(space.box.lower), brood.own(space.box.upper)
        width = upper - lower
        in_box = (width < math.inf) & ((kind[..., 2:3] < 0.8) | (extent * scale > width))
        x = lower.addcmul(cube, width).where(in_box, brood.fold(x))
    return brood.best_of(x, group)


def _latin_hypercube(brood: Brood, count: int) -> Tensor:
    """(problems, count, n) in the unit cube, with one point in each stratum of every variable."""
    if count < 8 or count * brood.n > 2048:  # Strata gain nothing that is worth the sort.
        return brood.uniform(count, brood.n)
    order = brood.uniform(count, brood.n).argsort(1)
    return torch.add(brood.uniform(count, brood.n), order).div_(count)
