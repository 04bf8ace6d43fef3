"""The noise model: how far a computed value can be trusted. docs/verdict.md states it.

A value has a rounding error, which the recorded graph bounds or else neighbouring values show. It
may also be a random draw. Whatever its formula, it resolves nothing below `resolution`.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Candidate, Objective
from .._evaluate.differences import nearest_step
from .._local.subset import ProblemSubset
from .._precision import ROUNDING
from .._problem.tags import LaneTags

# Places on a short line, with its middle first. They are uneven, as equal steps could round alike.
STENCIL = (0.0, -1.0, -0.883, -0.701, -0.469, -0.197, 0.263, 0.521, 0.739, 0.907, 1.0)
_DEGREE = 6  # A polynomial of this degree stands for the smooth part of the values on a stencil.
_POWERS = np.vander(STENCIL, _DEGREE + 1, increasing=True)
_SLOPE_WEIGHTS = np.linalg.pinv(_POWERS)[1]
_RESIDUAL_BASIS = np.linalg.qr(_POWERS, mode="complete")[0][:, _DEGREE + 1 :].T
_REPEATS = 4  # Calls that test for randomness. Two small dropout masks can be equal by chance.


class Noise(NamedTuple):
    """The noise of one value in each problem. Each field is (problems,)."""

    value: Tensor  # From a new call of `fun` itself.
    error: Tensor  # The estimate of its noise, from whichever source.
    bound: Tensor  # The part of that which the recorded graph proves, or 0.
    is_traced: Tensor  # Whether there is such a graph.
    is_random: Tensor  # Whether the value changes from call to call.


def measure_noise(
    subset: ProblemSubset, point: Candidate, margin: Tensor, may_sample: Tensor | bool
) -> Noise:
    """Call `fun` again at `point`. A change of its value by over `margin` counts as error.

    Where there is no graph, neighbours are evaluated in the problems that `may_sample`.
    """
    objective, precision = subset.objective, subset.space.precision
    value, bound = objective.measure(point.x, subset.tags)
    is_traced, bound = ~bound.isnan(), bound.nan_to_num(0.0, math.inf)
    error, gap = bound, (value - point.fun).abs().nan_to_num(math.inf)
    usual = point.fun.abs() * precision.tight
    has_changed = gap > 4 * bound + (usual + margin).fmin(point.fun.abs() * precision.loose)
    any_sampled, any_changed = to_host(torch.stack([~is_traced & may_sample, has_changed]).any(1))
    if any_sampled:
        error = bound.where(is_traced, _sampled_error(objective, point.x, subset.tags))
    if not (objective.is_noisy or any_changed):
        return Noise(value, error, bound, is_traced, torch.zeros_like(is_traced))

    # A batch rounds differently from one point, but the same call must give the same value.
    again = torch.stack([objective.measure(point.x, subset.tags)[0] for _ in range(_REPEATS)])
    spread = (again - value).abs().nan_to_num(0.0).amax(0)
    is_random = spread > usual + 4 * bound
    gap = gap.where(gap > 4 * error + usual + margin, 0.0)
    if objective.is_misled_at(point.x, subset.tags):  # The run will correct such values itself.
        gap = torch.zeros_like(gap)
    error = spread.where(is_random, error.maximum(gap))
    return Noise(value, error, bound, is_traced, is_random)


def resolution(value: Tensor, rise: Tensor | float, eps: float) -> Tensor:
    """The least noise of any value. The `rise` around the point counts where the value is zero."""
    return (value.abs() + rise) * (ROUNDING * eps)


def fit_stencil(values: Tensor) -> tuple[Tensor, Tensor]:
    """Split `values` (len(STENCIL), ...) into a polynomial and noise.

    Returns the slope in the middle, per half length of the stencil, and the size of the noise.
    Both have the shape (...), so the values may be those of several points and equations.
    """
    changes = values - values[0]
    slope = torch.tensordot(values.new_tensor(_SLOPE_WEIGHTS), changes, 1)
    residuals = torch.tensordot(values.new_tensor(_RESIDUAL_BASIS), changes, 1)
    return slope, residuals.abs().amax(0)


def values_at(objective: Objective, points: Tensor, tags: LaneTags) -> Tensor:
    """(problems, count) f at `points` (problems, count, n). `tags` has a lane for each problem."""
    problems, count, _ = points.shape
    return objective.look(points.flatten(0, 1), tags.repeat(count)).f.view(problems, count)


def _sampled_error(objective: Objective, x: Tensor, tags: LaneTags) -> Tensor:
    """(problems,) the noise of f on a stencil to either side of `x` (problems, n).

    Neither stencil holds `x`, so a cusp, a jump or a pole there does not pass for noise.
    """
    space = objective.space
    shares = tuple((14 + 4 * place) * nearest_step(space) for place in STENCIL)
    values = values_at(objective, space.either_side(x, shares, tags).flatten(1, 2), tags)
    slope, noise = fit_stencil(values.view(len(x), len(STENCIL), 2).transpose(0, 1))
    # On a steep wall, the rounding of the points themselves scatters the values a little.
    return noise.where(noise > slope.abs() / 64, 0.0).nan_to_num(0.0, 0.0).amax(1)


def rise_by_rounding(objective: Objective, point: Candidate, tags: LaneTags) -> Tensor:
    """(problems,) how much f rises on both sides when x changes by a few of its own roundings.

    If a small term is rounded away between two huge ones that cancel, only this shows the error.
    """
    space, x = objective.space, point.x
    move = x.abs() * (space.irregular() - 1.5) * (ROUNDING * space.eps)
    values = values_at(objective, torch.stack([x + move, x - move], dim=1), tags)
    return (values.amin(1) - point.fun).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
