"""Eight values around a polished point, which show the scale of f and the variables in doubt."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .._evaluate import Candidate, Objective, ranked
from .._evaluate.differences import nearest_step, roughness
from .._problem.tags import LaneTags
from .noise import resolution

FAR = 1e-2  # The step over which the scale of f is measured, as a share of `Space.reach`.
_JUMP = 1e-2  # Over the nearest step, a kink rises by far less than this share of the scale of f.


class Surroundings(NamedTuple):
    """The first six fields are (problems,), and the rest are (problems, n)."""

    scale: Tensor  # The scale of f: how much it rises over the step `FAR`.
    roughness: Tensor  # The bend of f at the nearest step: its noise, or the depth of a cusp.
    fall_ahead: Tensor  # How much lower f is a little further on the way from the start.
    is_isolated: Tensor  # Whether f jumps up on both sides, at the nearest step.
    is_level: Tensor  # Whether every variable that can move is `flat`.
    rise_at_zero: Tensor  # How much f rises if all the tiny variables are set to zero.
    effect: Tensor  # How much each variable changes f over the step `FAR`, by its gradient.
    flat: Tensor  # The variables whose effect is too small for the values to show.
    tiny: Tensor  # The variables so far below their size that steps are too coarse for them.
    is_monotonic: Tensor  # The variables whose gradient has one sign on both sides.


def look_around(objective: Objective, point: Candidate, tags: LaneTags) -> Surroundings:
    space, x, f = objective.space, point.x, point.fun
    x0, f0 = tags.gather(space.x0), tags.gather(objective.start_value)
    size = tags.gather(space.size)
    tiny = (x.abs() < size * space.precision.loose) & ~space.on_bounds(x, tags)

    def points() -> Iterator[Tensor]:
        """Two far and two near neighbours, and then the four points that are named below."""
        for share in (FAR, nearest_step(space)):
            yield from space.either_side(x, (share,), tags)[:, 0].unbind(1)
        yield 2 * x
        start_reach = space.units(tags).magnitude(x0) + size.minimum(tags.gather(space.start_size))
        yield x0 + FAR * space.irregular() * start_reach
        yield x.masked_fill(tiny, 0.0)
        yield x.lerp(x0, -FAR)

    values, grads = _look_at(objective, points(), tags, len(x), kept=(0, 1, 6))
    doubled, by_start, at_zero, ahead = values[:, 4:].unbind(1)
    rises = (values[:, :4] - f.unsqueeze(1)).nan_to_num(math.inf, math.inf, -math.inf)
    far_grads, grad_at_zero = grads[:, :2], grads[:, 2]
    if objective.derivative.is_differenced:  # These points got no gradients.
        far_grads, grad_at_zero = point.grad.unsqueeze(1), torch.zeros_like(x)

    # Where the formula has broken down, the rise is arbitrary too. So the start limits the scale.
    overall = (f0 - f).abs().fmax((by_start - f0).abs().nan_to_num(0.0, 0.0))
    scale = rises[:, :2].abs().amin(1).fmin(overall.where(f0.isfinite(), math.nan))
    scale = scale.where(scale < math.inf, f.abs())
    noise = resolution(f, 0.0, space.eps)

    effect = far_grads.abs().amax(1) * space.reach(x, tags) * FAR
    # A zero gradient on one side is enough, as the step to the other may cross zero and overflow.
    is_dead = (point.grad == 0) & (far_grads == 0).any(1)
    is_fixed = tags.gather(space.is_fixed)
    flat = ((effect <= noise.unsqueeze(1)) | is_dead) & ~is_fixed
    is_zero_right = (at_zero <= f).unsqueeze(1) & (grad_at_zero == 0)

    # Doubling x is exact, so it stays in a straight valley that is narrower than a rounding of x.
    promised = -(point.grad * x).sum(1)
    is_straight = ((f - doubled) / promised - 1).abs() < 0.1
    is_straight &= (promised > f.abs() / 2) & (x.abs() > 2 * size).any(1)
    return Surroundings(
        scale=scale,
        roughness=roughness(f, values[:, None, 2:4]),
        fall_ahead=(f - ranked(ahead)).masked_fill(is_straight, math.inf),
        is_isolated=rises[:, 2:].amin(1) > _JUMP * scale + 8 * noise,
        is_level=(flat | is_fixed).all(1),
        rise_at_zero=at_zero - f,
        effect=effect,
        flat=flat,
        tiny=tiny & ~is_zero_right & ~flat,
        is_monotonic=(far_grads.sign() * point.grad.sign().unsqueeze(1)).amin(1) > 0,
    )


def _look_at(
    objective: Objective, points: Iterator[Tensor], tags: LaneTags, lanes: int, kept: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Values (lanes, k) at `points`, each (lanes, n), and the gradients at those that are `kept`.

    No more points are made at once than fit in a call.
    """
    values: list[Tensor] = []
    grads: list[Tensor] = []
    while group := list(islice(points, max(1, objective.rows_that_fit() // lanes))):
        _, f, g = objective.look(torch.stack(group, 1).flatten(0, 1), tags.repeat(len(group)))
        each = enumerate(g.view(lanes, len(group), -1).unbind(1), len(values))
        grads += [grad for place, grad in each if place in kept]
        values += f.view(lanes, -1).unbind(1)
    return torch.stack(values, 1), torch.stack(grads, 1)
