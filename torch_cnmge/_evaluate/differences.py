"""Derivatives and roughness from the values at neighbouring points."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._backends.caller import Outputs
from .._problem.space import Space
from .._problem.tags import LaneTags
from .gate import Gate

Values = Callable[[Tensor, LaneTags], Tensor]  # Evaluates points (lanes, n).


def differenced(
    gate: Gate, values: Values, x: Tensor, tags: LaneTags, rough: bool = False
) -> tuple[Tensor, Tensor]:
    """The value, and the gradient to second order: central, or one-sided beside a bound.

    A `rough` gradient is to first order, from half as many values.
    """
    space, n = gate.space, gate.space.n
    step = (space.precision.half if rough else space.precision.loose / 4) * space.reach(x, tags)
    sides = [space.inward(x, step, tags)]
    if not rough:
        second = space.project(x - sides[0], tags) - x
        sides.append(second.where(second.abs() > sides[0].abs() / 2, (x + sides[0] / 2) - x))
    value, slopes = None, []
    width = max(1, gate.rows_that_fit() // (2 * len(x)))
    for start in range(0, n, width):
        columns = torch.arange(start, min(start + width, n), device=x.device)
        axes = columns.unsqueeze(1) == torch.arange(n, device=x.device)  # (width, n)
        centre = x.unsqueeze(1)
        stencil = [centre] * (value is None) + [centre + side.unsqueeze(1) * axes for side in sides]
        points = torch.cat(stencil, dim=1)
        around = values(points.flatten(0, 1), tags.repeat(points.shape[1])).view(len(x), -1)
        if value is None:
            value, around = around[:, 0], around[:, 1:]
        rises = (around - value.unsqueeze(1)).chunk(len(sides), dim=1)
        a = sides[0][:, columns]
        slope = slope_a = rises[0] / a
        if not rough:
            b = sides[1][:, columns]
            slope_b = rises[1] / b
            slope = (slope_a * b - slope_b * a) / (b - a)
            # At the edge of the domain, the slope comes from the side that is inside.
            slope = slope.where(slope.isfinite(), slope_a.where(slope_a.isfinite(), slope_b))
        slopes.append(slope.masked_fill(a == 0, 0.0))
    assert value is not None
    return value, torch.cat(slopes, dim=1)


def forward_jacobian(values: Values, x: Tensor, moved: Tensor, tags: LaneTags) -> Outputs:
    """The values (lanes, m) of a vector function, and its transposed Jacobians (lanes, n, m).

    Each variable in turn goes from `x` to `moved` (lanes, n). One that does not move gives NaN.
    """
    lanes, n = x.shape
    axes = torch.eye(n + 1, n, dtype=torch.bool, device=x.device)
    stencil = moved.unsqueeze(1).where(axes, x.unsqueeze(1)).flatten(0, 1)
    around = values(stencil, tags.repeat(n + 1)).unflatten(0, (lanes, n + 1))
    return around[:, -1], (around[:, :-1] - around[:, -1:]) / (moved - x).unsqueeze(2)


def nearest_step(space: Space) -> float:
    """A share of `Space.reach` that changes how a formula rounds, and its exact value hardly."""
    return 4 * space.precision.fine


def roughness(value: Tensor, around: Tensor) -> Tensor:
    """(lanes,) the error of `value`, from values `around` (lanes, pairs, 2) at ± `nearest_step`."""
    bend = (around - value.view(-1, 1, 1)).sum(2)
    return bend.abs().nan_to_num(0.0, 0.0).amax(1) / 2
