"""Applies the noise model to each equation, on stencils ever farther from a point."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._local import Field, Frame
from ..._local.stationary.frame import rounding_error
from ..._problem.tags import NO_TAGS
from ..noise import STENCIL, fit_stencil
from .verified import irregular_patterns

_WIDTH = 1 / 16  # Half the length of a stencil, as a share of its distance from the point.
_NEAREST = 2048  # The first stencil is this many roundings of x away.
_GROWTH = 16  # Each stencil is this many times as far away as the last.
FAR = 0.25  # The last is at this share of the frame's length, unless a slope has yet to show.
AGREEMENT = 0.01  # The relative error within which a slope agrees with the Jacobian.
_STEEPEST = 16.0  # The highest order of a zero that is recognised where g underflows around it.
_NOISY = 1e-5  # A stencil's polynomial fits any power up to that order to within this share of g.


class Survey(NamedTuple):
    """What g does around k points. Each is (k, n), and all but `reach` describe the equations."""

    noise: Tensor  # The noise of g, where the rounding of x does not explain it.
    rise: Tensor  # The size of g where it is smooth, on the side where that is less.
    vanishes: Tensor  # Whether g is 0 wherever it was tried.
    reach: Tensor  # How far each variable had to move for all its equations to show their slopes.


class Stencils(NamedTuple):
    """Each tensor but the last is (2, k, n): a side, a point and an equation."""

    finite: Tensor
    size: Tensor  # |g| in the middle.
    change: Tensor  # The most that g differs from its value in the middle.
    underflows: Tensor  # Whether g and its slope both underflow.
    is_hidden: Tensor  # Whether g has a slope, which the stencil is too short to show.
    noise: Tensor  # The residual of the polynomial, or 0 if the rounding of x explains that.
    smooth: Tensor  # Whether g changes by far more than its noise.
    resolved: Tensor  # Whether it also changes as the Jacobian says.
    order: Tensor  # The power of the distance with which g grows.
    slopes: Tensor  # (2, k, entries) the Jacobians

    @staticmethod
    def at(field: Field, x: Tensor, distance: Tensor) -> "Stencils":
        """On both sides of `x` (k, n). Where a bound is in the way, both lie on the other side."""
        space, form, tiny = field.gate.space, field.form, torch.finfo(x.dtype).tiny
        ahead = space.inward(x, distance * irregular_patterns(x) * (1 + _WIDTH), NO_TAGS)
        behind = (-ahead).where(space.project(x - ahead, NO_TAGS) == x - ahead, ahead * 0.7)
        offset = torch.cat([ahead, behind]) / (1 + _WIDTH)
        (middle, _, g), matrix = field.linearise(x.repeat(2, 1) + offset)
        half = offset * _WIDTH
        others, _ = field.sample(middle + x.new_tensor(STENCIL[1:]).view(-1, 1, 1) * half)
        slope, noise = fit_stencil(torch.cat([g.unsqueeze(0), others]))
        change = (others - g).abs().amax(0)
        predicted = form.times(matrix, half.unsqueeze(1)).squeeze(1)
        mismatch = (slope - predicted).abs().maximum(noise)
        smooth = noise + tiny < change / 16
        is_noisy = noise > rounding_error(form, matrix, middle, space.eps) + g.abs() * 2 * space.eps
        stencils = Stencils(
            finite=change.isfinite(),
            size=g.abs(),
            change=change,
            underflows=g.abs() + change + predicted.abs() < tiny,
            is_hidden=(predicted != 0) & ((change == 0) | is_noisy | (slope * predicted < 0)),
            noise=noise.where(is_noisy, 0.0),
            smooth=smooth,
            resolved=smooth & (mismatch < 2 * AGREEMENT * form.effect(matrix, half.abs())),
            order=slope / g / _WIDTH,
            slopes=matrix,
        )
        return Stencils._make(part.unflatten(0, (2, -1)) for part in stencils)


def survey(field: Field, frame: Frame, x: Tensor, scale: Tensor) -> Survey:
    """What g does around `x` (k, n), whose variables have the local `scale` (k, n).

    Short stencils move away on both sides until each equation changes as its Jacobian says. Nearer
    ones miss the rounding of a large term, as in exp(x) - 1. Farther ones would take the shape of
    g for noise. No stencil holds `x`, so a jump or a pole there is not noise either.
    """
    space, form, length = field.gate.space, field.form, frame.length(x)
    near, far = space.precision.loose * length, FAR * length
    distance = (_NEAREST * space.eps * scale).minimum(far)
    level, fallback, last, largest = (torch.zeros_like(x) for _ in range(4))
    reach = distance.maximum(frame.negligible())
    rise = x.new_full((2, *x.shape), torch.nan)
    underflowed = torch.zeros_like(rise, dtype=torch.bool)
    pending = torch.ones_like(x, dtype=torch.bool)
    rows = torch.arange(len(x), device=x.device)
    while len(rows):
        here = Stencils.at(field, x[rows], distance[rows])
        used = here.finite & pending[rows]
        resolved = (here.resolved | ~used).all(0) & used.any(0)
        noise = here.noise.where(used & here.smooth, 0.0).amax(0)
        level[rows] = noise.where(resolved, level[rows])
        acting = form.scaled(here.slopes.abs().amax(0), resolved, torch.ones_like(noise))
        reach[rows] = reach[rows].maximum(distance[rows] * (form.column_maxima(acting) > 0))
        pending[rows] &= ~resolved
        # An inexact Jacobian never agrees. Then noise is what two stencils in a row both show.
        persists = (noise > 0) & (noise < _GROWTH * last[rows]) & (fallback[rows] == 0)
        fallback[rows] = noise.where(persists, fallback[rows])
        last[rows] = noise

        is_near = (distance <= _GROWTH * near)[rows].all(1, keepdim=True)
        rises = here.smooth & (_grows_as_a_power(here, is_near) | ~underflowed[:, rows])
        rise[:, rows] = rise[:, rows].fmax(here.size.where(rises, 0.0).where(used, torch.nan))
        underflowed[:, rows] |= used & here.underflows
        largest[rows] = largest[rows].maximum(here.size.where(used, 0.0).amax(0))

        # A slope that has yet to show in g belongs to a longer scale than the frame's.
        is_hidden = (used & ~here.resolved & here.is_hidden).any(0).any(1, keepdim=True)
        may_pass = is_hidden & (distance * space.eps < length / space.eps)[rows]
        goes_on = pending[rows].any(1) & (may_pass | (distance < far)[rows]).any(1)
        # Large variables wait at `near` and at `far` until the small ones have caught up.
        limit = far.where((distance >= near).all(1, keepdim=True), near.maximum(distance))
        limit = limit.masked_fill((distance >= far).all(1, keepdim=True), torch.inf)
        distance = (distance * _GROWTH).maximum(frame.negligible()).minimum(limit)
        rows = rows[goes_on]
    lower = rise[0].fmin(rise[1]).nan_to_num(0.0)
    return Survey(fallback.where(pending, level), lower, largest == 0, reach)


def _grows_as_a_power(here: Stencils, is_near: Tensor) -> Tensor:
    """Whether g, where it emerges from a stretch of exact zeros, has a multiple zero and no tail.

    After underflow, a zero emerges tiny and grows as a power, and a tail grows far faster. A
    stretch that is short, or that ends in noise, is due to cancellation and may end at any size.
    """
    cancels = is_near | (here.noise > here.size * _NOISY)
    is_tiny = here.size < torch.finfo(here.size.dtype).tiny * _GROWTH**_STEEPEST
    return (here.order > 0) & (here.order < _STEEPEST) & (cancels | is_tiny)
