"""The noise model: how far a computed value can be trusted. docs/verdict.md states it."""

import numpy as np
import torch
from torch import Tensor

from .._evaluate import Objective
from .._evaluate.differences import nearest_step
from .._precision import ROUNDING
from .._problem.tags import LaneTags

# Places on a short line, of which the first is the middle. Equal steps could all round alike.
STENCIL = (0.0, -1.0, -0.883, -0.701, -0.469, -0.197, 0.263, 0.521, 0.739, 0.907, 1.0)
_DEGREE = 6  # Of the polynomial that stands for the smooth part of the values on a stencil.
_POWERS = np.vander(STENCIL, _DEGREE + 1, increasing=True)
_SLOPE_WEIGHTS = np.linalg.pinv(_POWERS)[1]
_RESIDUAL_BASIS = np.linalg.qr(_POWERS, mode="complete")[0][:, _DEGREE + 1 :].T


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


def sampled_error(objective: Objective, x: Tensor, tags: LaneTags) -> Tensor:
    """(problems,) the noise of f on a stencil to either side of `x` (problems, n).

    Neither stencil holds `x`, so a cusp, a jump or a pole there does not pass for noise.
    """
    space = objective.space
    shares = tuple((14 + 4 * place) * nearest_step(space) for place in STENCIL)
    points = space.either_side(x, shares, tags).flatten(0, 2)
    values = objective.look(points, tags.repeat(2 * len(STENCIL))).f
    slope, noise = fit_stencil(values.view(len(x), len(STENCIL), 2).transpose(0, 1))
    # On a steep wall, the rounding of the points themselves scatters the values a little.
    return noise.where(noise > slope.abs() / 64, 0.0).nan_to_num(0.0, 0.0).amax(1)
