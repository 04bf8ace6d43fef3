"""The checks that a point must pass to be a minimum. docs/verdict.md states them for users.

A check returns `None` if it plainly passes. Otherwise it returns the problems that fail it
(problems,), and how much each variable is to blame (problems, n).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate.differences import nearest_step
from .._findings import Flaw
from .examination import Examination
from .scans import falls_along_ray

Failure = tuple[Tensor, Tensor] | None

_FAR_TRAVEL = 2.0  # In the units of `travel`: about six sizes from the start.
_WHOLE_WELL = 0.3  # Over the nearest step, a cusp rises by less than this share of the scale of f.
_UNRESOLVED = 0.1  # A value with more doubt than this share of the scale of f shows no minimum.


def is_random(seen: Examination) -> Failure:
    """The value changes from call to call."""
    return seen.noise.is_random, seen.travel


def runs_along_valley(seen: Examination) -> Failure:
    """Far from the start, f has fallen steadily along a valley that x can no longer follow."""
    is_lost = seen.is_too_far & (seen.around.is_isolated | seen.falls_ahead)
    if not (seen.fast_axes and to_host(is_lost.any())):
        return None
    is_steady, goes_on = falls_along_ray(seen.subset, seen.point)
    # With its right size, a variable may yet turn out to have a minimum.
    return is_lost & is_steady & (goes_on | seen.around.is_isolated) & ~seen.is_resized, seen.travel


def runs_along_variable(seen: Examination) -> Failure:
    """f falls steadily along one variable: until it overflows, or until the well that the other
    variables lie in has no width, as when a mixture's component shrinks onto a sample.
    """
    subset, point, around, axes = seen.subset, seen.point, seen.around, seen.fast_axes
    if not axes:
        return None
    noise = axes.of((seen.noise.bound / 4 + seen.rounding).unsqueeze(1))
    is_steady, overflows = map(axes.spread, axes.run_away(noise))
    has_collapsed = around.is_isolated & is_steady.any(1) & ~seen.is_resized
    if to_host(has_collapsed.any()):
        # Tiny variables stay, as a size that is far too large would jump out of a proper well too.
        sides = subset.space.either_side(point.x, (nearest_step(subset.space),), subset.tags)[:, 0]
        sides = point.x.unsqueeze(1).where((is_steady | around.tiny).unsqueeze(1), sides)
        values = subset.objective.values(sides.flatten(0, 1), subset.tags.repeat(2))[1]
        rise = values.view(-1, 2).amin(1) - point.fun
        has_collapsed &= rise > _WHOLE_WELL * around.scale + 4 * seen.noise.bound
    blame = overflows.where(overflows.any(1, keepdim=True), is_steady)
    return overflows.any(1) | has_collapsed, blame


def lies_at_pole(seen: Examination) -> Failure:
    """f falls by as much in each decade of the distance to the point."""
    if not (axes := seen.fast_axes):
        return None
    is_pole = axes.spread(axes.are_at_pole())
    return is_pole.any(1) & ~seen.is_resized, is_pole


def has_plunged(seen: Examination) -> Failure:
    """f has fallen out of all proportion to the start, and is steeper than ever."""
    return seen.poll.has_plunged & (seen.noise.error < seen.point.fun.abs() / 4), seen.slope


def is_rounding_error(seen: Examination) -> Failure:
    """The error of the value is not small beside the rise of f around the point."""
    return seen.doubt > _UNRESOLVED * seen.around.scale, seen.travel


def is_too_narrow(seen: Examination) -> Failure:
    """One rounding of x changes f by much."""
    return seen.poll.is_singular | (seen.is_too_far & seen.around.is_isolated), seen.slope


def lies_on_plateau(seen: Examination) -> Failure:
    """The gradient points one way on both sides, and the values are too coarse to follow it."""
    subset, around, objective = seen.subset, seen.around, seen.subset.objective
    has_gained_nothing = subset.rows(objective.start_value) - seen.point.fun <= seen.rounding
    blame = (around.is_level & has_gained_nothing).unsqueeze(1) & around.is_monotonic
    if objective.careful.any() and seen.poll.is_unconstrained:
        # Ranked with its error, a descent towards infinity ends where that error grows fast.
        is_careful = to_device(objective.careful[subset.problems], subset.space.device)
        is_held = (is_careful & (seen.doubt > 0)).unsqueeze(1) & (seen.slope > 0)
        # Far out, the sign of the gradient is noise too.
        is_lost = (around.effect < 4 * seen.doubt.unsqueeze(1)) & (seen.travel > _FAR_TRAVEL)
        blame |= is_held & (around.is_monotonic | is_lost)
    return blame.any(1), blame


def has_lower_point(seen: Examination) -> Failure:
    """f is lower somewhere along one variable, or further on the way from the start."""
    return seen.is_beaten, seen.scanned.is_lower


def is_unfinished(seen: Examination) -> Failure:
    """The descent had not ended, a neighbour is lower, or a variable had the wrong size."""
    return ~seen.has_ended | seen.poll.is_beaten | seen.is_resized, seen.slope


# The first check that a point fails names its flaw.
CHECKS: tuple[tuple[Callable[[Examination], Failure], Flaw], ...] = (
    (is_random, Flaw.NOISE),
    (runs_along_valley, Flaw.RUNAWAY),
    (runs_along_variable, Flaw.RUNAWAY),
    (lies_at_pole, Flaw.POLE),
    (has_plunged, Flaw.POLE),
    (is_rounding_error, Flaw.ROUNDING),
    (is_too_narrow, Flaw.NARROW),
    (lies_on_plateau, Flaw.PLATEAU),
    (has_lower_point, Flaw.SLOPE),
    (is_unfinished, Flaw.SLOPE),
)


def first_flaw(seen: Examination) -> tuple[Tensor, Tensor]:
    """The `Flaw` of each point (problems,), and the blame of its variables (problems, n)."""
    flaw, blame = torch.zeros_like(seen.margin, dtype=torch.long), seen.travel
    for check, kind in CHECKS:
        if (failure := check(seen)) is not None:
            is_first = failure[0] & (flaw == Flaw.NONE)
            flaw = flaw.masked_fill(is_first, kind)
            blame = failure[1].where(is_first.unsqueeze(1), blame)
    # The point that violates the constraints least need only be where its descent ended.
    return flaw.where(seen.is_feasible, ~seen.has_ended * Flaw.SLOPE), blame.nan_to_num(math.inf)
