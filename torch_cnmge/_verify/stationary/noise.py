"""How noisy each equation is at a point, and how far it rises above that nearby."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._local import Field, Frame
from ..._local.stationary.frame import effect, rounding_error
from ..._problem.tags import NO_TAGS

# Unevenly spaced, as equal steps can all round alike. The first is the middle.
_NODES = (0.0, -1.0, -0.883, -0.701, -0.469, -0.197, 0.263, 0.521, 0.739, 0.907, 1.0)
_DEGREE = 6
_WIDTH = 1 / 16  # Of a stencil on either side, as a share of its distance from the point.
_NEAREST = 2048  # Roundings of x to the first stencil.
_FINE = 2**17  # Roundings of x, over which a degenerate zero must be smooth.
_GROWTH = 16  # Of the distance, from one stencil to the next.
_FAR = 0.25  # Of the frame's length.
_AGREEMENT = 0.01  # Between a slope and the Jacobian.
_SMOOTH = 1 / 16  # The most jitter in a smooth stencil, as a share of the change in g.
_STEEPEST = 16.0  # The highest order of a zero around which g underflows.
_NOISY = 1e-5  # Of g: more jitter than the polynomial leaves of any such power.


class Noise(NamedTuple):
    """Each tensor is (k, n). The first three have a column for each equation."""

    level: Tensor  # Beyond what the rounding of x explains.
    rise: Tensor  # The size of g where it is smooth, on the side where that is less.
    vanishes: Tensor  # Whether g is 0 wherever it was tried.
    reach: Tensor  # For each variable, how far it took for the last equation to show its slope.


def irregular_patterns(x: Tensor, count: int = 2) -> Tensor:
    """(count, n) fixed irregular patterns, with entries between 0.5 and 1.5."""
    counter = torch.arange(1, count * x.shape[1] + 1, dtype=x.dtype, device=x.device)
    return 0.5 + (counter * 0.6180339887).frac().square().mul(7).frac().view(count, -1)


def measure_noise(field: Field, frame: Frame, x: Tensor, scale: Tensor) -> Noise:
    """The noise at `x` (k, n), whose variables have the local `scale` (k, n).

    Short stencils move away on both sides until an equation changes as its Jacobian says. Nearer
    ones miss the rounding of a large term, as in exp(x) - 1. Farther ones would take the shape of
    g for noise. No stencil holds `x`, so a jump or a pole there is not noise either.
    """
    eps, length, tiny = field.gate.space.eps, frame.length(x), torch.finfo(x.dtype).tiny
    near, far = eps ** (1 / 3) * length, _FAR * length
    distance = (_NEAREST * eps * scale).minimum(far)
    level, fallback, last, largest = (torch.zeros_like(x) for _ in range(4))
    reach = distance.maximum(frame.negligible())
    rise = x.new_full((2, *x.shape), torch.nan)
    underflows = torch.zeros_like(rise, dtype=torch.bool)
    pending = torch.ones_like(x, dtype=torch.bool)
    rows = torch.arange(len(x), device=x.device)
    while len(rows):
        here = _Stencils.at(field, x[rows], distance[rows])
        used = here.finite & pending[rows]
        resolved = (here.resolved | ~used).all(0) & used.any(0)
        jitter = here.jitter.where(used & here.smooth, 0.0).amax(0)
        level[rows] = jitter.where(resolved, level[rows])
        involved = (here.depends.any(0) & resolved.unsqueeze(2)).any(1)
        reach[rows] = reach[rows].maximum(distance[rows] * involved)
        pending[rows] &= ~resolved
        # An inexact Jacobian never agrees. Then noise is what two stencils in a row both show.
        persists = (jitter > 0) & (jitter < _GROWTH * last[rows]) & (fallback[rows] == 0)
        fallback[rows] = jitter.where(persists, fallback[rows])
        last[rows] = jitter

        # Beyond a stretch where g underflows, a zero grows as a power and a tail far faster.
        is_power = (here.order > 0) & (here.order < _STEEPEST)
        # A stretch that is short, or ends in noise, is due to cancellation and may end at any size.
        is_near = (distance <= _GROWTH * near)[rows].all(1, keepdim=True)
        cancels = is_near | (here.jitter > here.size * _NOISY)
        is_power &= cancels | (here.size < tiny * _GROWTH**_STEEPEST)
        rises = here.smooth & (is_power | ~underflows[:, rows])
        rise[:, rows] = rise[:, rows].fmax(here.size.where(rises, 0.0).where(used, torch.nan))
        underflows[:, rows] |= used & here.underflows
        largest[rows] = largest[rows].maximum(here.size.where(used, 0.0).amax(0))

        # A slope that has yet to show in g belongs to a longer scale than the frame's.
        is_hidden = (used & ~here.resolved & here.is_hidden).any(0)
        may_pass = is_hidden.any(1, keepdim=True) & (distance * eps < length / eps)[rows]
        goes_on = pending[rows].any(1) & (may_pass | (distance < far)[rows]).any(1)
        # Large variables wait for the small ones, so as not to get far for nothing.
        limit = far.where((distance >= near).all(1, keepdim=True), near.maximum(distance))
        limit = limit.masked_fill((distance >= far).all(1, keepdim=True), torch.inf)
        distance = (distance * _GROWTH).maximum(frame.negligible()).minimum(limit)
        rows = rows[goes_on]
    lower = rise[0].fmin(rise[1]).nan_to_num(0.0)
    return Noise(fallback.where(pending, level), lower, largest == 0, reach)


def is_finely_sampled(field: Field, frame: Frame, x: Tensor, noise: Tensor) -> Tensor:
    """(k,) whether g is smooth, but for its `noise` (k, n), over very many roundings of `x`.

    Where it is not, as sin(x) + 1.001 is at a large x, a near miss cannot be told from a root.
    """
    distance = (_FINE * field.gate.space.eps * x.abs()).minimum(_FAR * frame.length(x))
    here = _Stencils.at(field, x, distance)
    return ~(here.jitter > _AGREEMENT * here.change + 3 * noise).any(2).any(0)


class _Stencils(NamedTuple):
    """Each tensor is (2, k, n): a side, a point and an equation."""

    finite: Tensor
    size: Tensor
    change: Tensor  # Over the stencil.
    underflows: Tensor  # Whether g and its slope both do.
    is_hidden: Tensor  # Whether g has a slope, which the stencil is too short to show.
    jitter: Tensor  # What a polynomial leaves, or 0 if the rounding of x explains that.
    smooth: Tensor  # Whether g changes by far more than that,
    resolved: Tensor  # and as the Jacobian says.
    order: Tensor  # The power of the distance with which g grows.
    depends: Tensor  # (2, k, n, n) where the Jacobian is not 0

    @staticmethod
    def at(field: Field, x: Tensor, distance: Tensor) -> "_Stencils":
        space, n, nodes = field.gate.space, x.shape[1], x.new_tensor(_NODES)
        far = distance * irregular_patterns(x)[0] * (1 + _WIDTH)
        ahead = space.inward(x, far, NO_TAGS)
        behind = (-ahead).where(space.project(x - ahead, NO_TAGS) == x - ahead, ahead * 0.7)
        offset = torch.cat([ahead, behind]) / (1 + _WIDTH)
        (middle, _, g), matrix = field.linearise(x.repeat(2, 1) + offset, NO_TAGS)
        half = offset * _WIDTH
        around = middle + nodes[1:].view(-1, 1, 1) * half
        others = field.at(around.view(-1, n), NO_TAGS).g.reshape(around.shape)
        changes = torch.cat([g.unsqueeze(0), others]) - g  # (nodes, 2 k, n)
        powers = nodes.unsqueeze(1) ** torch.arange(_DEGREE + 1, device=x.device)
        spare = torch.linalg.qr(powers, mode="complete").Q[:, _DEGREE + 1 :]
        jitter = torch.tensordot(spare.T, changes, 1).abs().amax(0)
        slope = torch.tensordot(torch.linalg.pinv(powers)[1], changes, 1)
        predicted = (matrix @ half.unsqueeze(2)).squeeze(2)
        mismatch = (slope - predicted).abs().maximum(jitter)
        change, tiny = changes.abs().amax(0), torch.finfo(x.dtype).tiny
        smooth = jitter + tiny < _SMOOTH * change
        rounding = rounding_error(matrix, middle) + g.abs() * (2 * space.eps)
        parts = (
            changes.isfinite().all(0),
            g.abs(),
            change,
            g.abs() + change + predicted.abs() < tiny,
            (predicted != 0) & ((change == 0) | (jitter > rounding) | (slope * predicted < 0)),
            jitter.where(jitter > rounding, 0.0),
            smooth,
            smooth & (mismatch < 2 * _AGREEMENT * effect(matrix, half.abs())),
            slope / g / _WIDTH,
            matrix != 0,
        )
        return _Stencils._make(part.unflatten(0, (2, -1)) for part in parts)
