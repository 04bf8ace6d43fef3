"""A few values around a polished point, which show the scale of f and the variables in doubt."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .._evaluate import ROUNDING, Candidate, Objective, ranked
from .._evaluate.differences import nearest_step, roughness
from .._problem.tags import LaneTags

FAR = 1e-2  # Of `Space.reach`.
_JUMP = 1e-2  # Of the scale of f. A smooth function or a kink rises far less at the nearest step.


class Surroundings(NamedTuple):
    """Each has a row for each problem."""

    scale: Tensor  # A change in f that matters here.
    roughness: Tensor  # The noise in f, or the depth of a cusp.
    fall_ahead: Tensor  # A little further on the way from the start, as along a narrow valley.
    is_isolated: Tensor  # Whether f jumps on both sides, at the nearest step.
    flat: Tensor  # (problems, n) the variables that have no effect that the values resolve
    tiny: Tensor  # (problems, n) those so far below their size that steps are too coarse for them
    rise_at_zero: Tensor  # With all of those at zero.
    is_monotonic: Tensor  # (problems, n) whether the gradient has one sign on both sides


def look_around(objective: Objective, point: Candidate, tags: LaneTags) -> Surroundings:
    space, x, f = objective.space, point.x, point.fun
    x0, f0 = tags.gather(space.x0), tags.gather(objective.start_value)
    size = tags.gather(space.size)
    tiny = (x.abs() < size * space.eps**0.4) & ~space.on_bounds(x, tags)

    def points() -> Iterator[Tensor]:
        for share in (FAR, nearest_step(space)):
            yield from space.either_side(x, (share,), tags)[:, 0].unbind(1)
        yield 2 * x
        yield x0 + FAR * space.irregular() * (
            x0.abs() + size.minimum(tags.gather(space.start_size))
        )
        yield x.masked_fill(tiny, 0.0)
        yield x.lerp(x0, -FAR)

    values, grads = _look_at(objective, points(), tags, len(x), kept=(0, 1, 6))
    doubled, by_start, at_zero, ahead = values[:, -4:].unbind(1)
    rises = (values[:, :4] - f.unsqueeze(1)).nan_to_num(math.inf, math.inf, -math.inf)

    # Where the formula has broken down the rise is arbitrary too, so the start also has a say.
    overall = (f0 - f).abs().fmax((by_start - f0).abs().nan_to_num(0.0, 0.0))
    scale = rises[:, :2].abs().amin(1).fmin(overall.where(f0.isfinite(), math.nan))
    scale = scale.where(scale < math.inf, f.abs())
    noise = f.abs() * (ROUNDING * space.eps)
    is_isolated = rises[:, 2:4].amin(1) > _JUMP * scale + 8 * noise

    far = grads[:, :2] if not objective.derivative.is_differenced else point.grad.unsqueeze(1)
    effect = far.abs().amax(1) * space.reach(x, tags) * FAR
    is_dead = (point.grad == 0) & (far == 0).any(1)  # A step may cross zero, and overflow there.
    flat = ((effect <= noise.unsqueeze(1)) | is_dead) & ~tags.gather(space.is_fixed)
    # Zero is often the answer, and then the gradient vanishes there.
    is_settled = (at_zero <= f).unsqueeze(1) & ~(grads[:, 2].abs() > 0)
    is_settled &= ~(grads[:, 2].isnan() & (not objective.derivative.is_differenced))
    is_monotonic = (far.sign() * point.grad.sign().unsqueeze(1)).amin(1) > 0
    rough = roughness(f, values[:, 2:-4].view(len(x), -1, 2))
    # Doubling is exact, so it stays in a valley that is narrower than the spacing of x.
    promised = -(point.grad * x).sum(1)
    is_straight = ((f - doubled) / promised - 1).abs() < 0.1
    is_straight &= (promised > f.abs() / 2) & (x.abs() > 2 * size).any(1)
    fall = (f - ranked(ahead)).masked_fill(is_straight, math.inf)
    tiny &= ~is_settled & ~flat
    return Surroundings(scale, rough, fall, is_isolated, flat, tiny, at_zero - f, is_monotonic)


def _look_at(
    objective: Objective, points: Iterator[Tensor], tags: LaneTags, lanes: int, kept: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Values (lanes, k) at `points`, each (lanes, n), and the gradients at those that are `kept`.

    No more of them are made at once than fit in a call.
    """
    values: list[Tensor] = []
    grads: list[Tensor] = []
    while group := list(islice(points, max(1, objective.rows_that_fit() // lanes))):
        _, f, g = objective.look(torch.stack(group, 1).flatten(0, 1), tags.repeat(len(group)))
        each = enumerate(g.view(lanes, len(group), -1).unbind(1), len(values))
        grads += [grad for place, grad in each if place in kept]
        values += f.view(lanes, -1).unbind(1)
    return torch.stack(values, 1), torch.stack(grads, 1)


def error_of_place(objective: Objective, point: Candidate, tags: LaneTags) -> Tensor:
    """(problems,) how much f rises on both sides when x changes by a few of its own roundings.

    It is large where equal huge numbers absorb the term that tells them from each other.
    """
    space, x = objective.space, point.x
    move = x.abs() * (space.irregular() - 1.5) * (8 * space.eps)
    around = torch.stack([x + move, x - move], dim=1).flatten(0, 1)
    values = objective.look(around, tags.repeat(2)).f.view(len(x), 2)
    return (values.amin(1) - point.fun).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)


def jumps_without(
    objective: Objective, point: Candidate, tags: LaneTags, held: Tensor, scale: Tensor
) -> Tensor:
    """(problems,) whether the point is isolated even if the variables `held` do not move."""
    x = point.x.unsqueeze(1)
    around = objective.space.either_side(point.x, (nearest_step(objective.space),), tags)[:, 0]
    values = objective.values(x.where(held.unsqueeze(1), around).flatten(0, 1), tags.repeat(2))[1]
    return values.view(-1, 2).amin(1) - point.fun > _JUMP * scale
