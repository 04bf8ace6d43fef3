"""The verdict on a point, from samples that played no part in choosing it."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from .._evaluate import ROUNDING, SearchStopped
from .feed import Feed

_LEAST_SAMPLES = 16  # With fewer, a slope that matters could pass for noise.
MOST_SAMPLES = 512  # Before the number is rounded up to whole passes over the batches.
_LEAST_PASS = 8  # In a pass of at least this many batches, one batch may fail.
# The largest mean square of the slopes, in standard errors. At the true minimum it is about 1.
_MEAN_SQUARE = 4.0
# A slope is ignored if moving x by its own size changes f by less than these shares: of the
# standard error of f, and of the decrease since x0, which serves where the noise vanishes.
_NEGLIGIBLE, _FALL = 0.1, 1e-5
_BESIDE = 0.02  # Of the reach. An average of points in the box comes only this near to a bound.


class Assessment(NamedTuple):
    """Each field has a row for each problem."""

    fun: Tensor  # The mean value.
    error: Tensor  # Its standard error.
    grad: Tensor  # (n,) the mean gradient
    blame: Tensor  # (n,) the square of each slope, in its standard errors
    is_level: Tensor  # Whether the gradient cannot be told from zero.


def assess(feed: Feed, x: Tensor, steps: float) -> Assessment | None:
    """Assess `x` (problems, n), which took that many `steps` to find.

    A budget may cut the samples short. The result is `None` if it left fewer than two.
    """
    objective, space = feed.objective, feed.objective.space
    # With more samples than went into the answer, its own small error would show as a slope.
    samples = feed.in_whole_passes(int(min(max(steps / 12, 2 * _LEAST_SAMPLES), MOST_SAMPLES)))
    if feed.stream.is_in_order:
        samples = max(samples, feed.stream.period)
    mean = squares = torch.zeros_like(torch.cat([x[:, :1], x], dim=1))
    count = torch.zeros_like(x[:, :1])
    done = 0
    with suppress(SearchStopped):
        while done < samples:  # Welford's sums, of the value and the gradient side by side.
            f, g = feed.evaluate(x.unsqueeze(1))
            counts = f.isfinite()
            seen = torch.cat([f, g[:, 0]], dim=1).where(counts, mean)
            count, change = count + counts, seen - mean
            mean = mean + change / count.clamp_min(1)
            squares = squares.addcmul(change, seen - mean)
            done += 1
    if done < 2:
        return None
    errors = (squares / (count - 1) / count).sqrt()
    fun, error, grad = mean[:, 0].where(count[:, 0] > 0, math.nan), errors[:, 0], mean[:, 1:]

    reach = x.abs() + space.size
    fall = (objective.start_value - fun).abs().nan_to_num(0.0, 0.0)
    unseen = _NEGLIGIBLE * error / math.sqrt(space.n) + fall * (ROUNDING * space.eps)
    unseen = unseen + _FALL * fall.fmin(fun.abs() + fall * _FALL**0.5)
    # Allow for the rounding of a large f, but by only a small share of the decrease since x0.
    unseen = unseen + (fun.abs() * space.precision.tight).fmin(fall * _FALL**0.5)
    slope = grad
    if space.box is not None:
        room = (x - space.box.lower).where(grad > 0, space.box.upper - x)
        is_held = (room <= _BESIDE * reach) & (room * grad.abs() <= (error + unseen).unsqueeze(1))
        slope = grad.masked_fill(is_held, 0.0)
    blame = (slope / errors[:, 1:].hypot(unseen.unsqueeze(1) / reach)).square()
    blame = blame.masked_fill(slope == 0, 0.0).nan_to_num(math.inf)
    moving = (slope != 0).sum(1).clamp_min(1)
    is_level = blame.sum(1) <= _MEAN_SQUARE * moving
    is_level &= blame.amax(1) <= _MEAN_SQUARE * (4 + math.log(space.n))
    # A value that is NaN on many samples has no mean. But a short last batch may always fail.
    period = feed.stream.period
    failures = 0.01 * done + math.ceil(done / period) * (period >= _LEAST_PASS)
    is_level &= (count[:, 0] >= max(_LEAST_SAMPLES, done - failures)) & fun.isfinite()
    is_level &= done >= period or not feed.stream.is_in_order
    return Assessment(fun, error, grad, blame, is_level)
