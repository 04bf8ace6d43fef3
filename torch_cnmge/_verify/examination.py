"""The evidence on a polled point. A scan is made only if a check asks for it and it is needed."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate.rounding import doubt
from .._local.subset import ProblemSubset
from .noise import measure_noise, resolution
from .poll import Poll
from .scans import SCAN_POINTS, Axes, travel
from .surroundings import FAR, look_around

SUSPECT = 1e-3  # A value whose error exceeds this share of the scale of f may be lowest by error.
_BLURRED_FLOOR = 0.5  # A kink or a cusp excuses a doubt of up to this share of the scale of f.
_AXES = 8  # The most variables of a point that are scanned.


class Limits(NamedTuple):
    """The limits on the scans."""

    points: float = 1.0  # How many points fit in memory at once.
    gradients: float = math.inf  # How many gradients the scans may cost.
    gtol: float | None = None  # The slope that the user accepts, if any.


class Scanned(NamedTuple):
    """What the scans along single variables found. Both are (problems, n)."""

    size: Tensor  # A better size for each variable, or 0.
    is_lower: Tensor  # Whether f is lower somewhere along the variable.


class Examination:
    """The evidence on one point in each problem.

    Tensors are (problems,), or (problems, n) if they describe the variables.
    """

    def __init__(self, subset: ProblemSubset, poll: Poll, has_ended: Tensor, limits: Limits):
        """`has_ended` says whether the descent to the point had finished."""
        objective, point, eps = subset.objective, poll.point, subset.space.eps
        self.subset, self.poll, self.point = subset, poll, point
        self.has_ended, self._limits = has_ended, limits
        self.around = around = look_around(objective, point, subset.tags)
        self.margin = SUSPECT * around.scale
        # Otherwise the poll's noise includes the tolerance of the constraints or of the gradient.
        is_poll_pure = poll.is_unconstrained and limits.gtol is None
        is_rough = around.roughness.fmax(poll.noise * is_poll_pure) > self.margin
        self.noise = noise = measure_noise(subset, point, self.margin, is_rough)
        self.doubt = self._doubt()
        self.rounding = 2 * resolution(point.fun, 0.0, eps)
        # A value that is lower by no more than this belongs to the same minimum.
        self.tolerance = poll.noise
        if is_poll_pure:  # Steep walls inflate the poll's noise.
            self.tolerance = poll.noise.fmin(self.margin + 4 * noise.bound + self.rounding / 2)
        self.is_feasible = objective.is_feasible(point.rank) & point.fun.isfinite()
        self.travel = travel(subset, point.x)
        # The change of f over the reach of each variable that can go downhill.
        free_gradient = subset.space.free_gradient(point.x, point.grad, subset.tags)
        self.slope = free_gradient.abs() * subset.space.reach(point.x, subset.tags)
        self.falls_ahead = (around.fall_ahead > self.tolerance) & poll.is_unconstrained
        # This far from the start, a valley can be narrower than a rounding of x, and seem to end.
        self.is_too_far = self.travel.amax(1) > -math.log(subset.space.precision.half)

        # Whether anything about the point hints at a fall without limit.
        is_odd = poll.is_singular | around.is_isolated | ~has_ended | self.falls_ahead
        is_odd |= ~point.grad.isfinite().all(1) | ~around.fall_ahead.isfinite()
        self._is_odd = is_odd | ((noise.value - point.fun).abs() + self.doubt > self.margin)
        self._score = self._suspicion()
        self._needs_scans = bool(to_host((self._is_odd | (self._score > 0).any(1)).any()))

    def _doubt(self) -> Tensor:
        """The part of the value's error that counts against the point.

        A kink passes on the error of its argument in full, and a cusp magnifies it, whatever the
        formula. That error only blurs the floor of the well, as long as the well is far deeper.
        """
        subset, point, precision = self.subset, self.point, self.subset.space.precision
        whole = doubt(point.fun, self.noise.error, precision)
        is_on_kink = self.poll.is_steep | ~point.grad.isfinite().all(1)
        is_blurred = (
            is_on_kink & (whole > self.margin) & (whole < _BLURRED_FLOOR * self.around.scale)
        )
        if not to_host(is_blurred.any()):
            return whole
        rest = subset.objective.traced_error(point.x, subset.tags, after_kinks=True)
        return doubt(point.fun, rest, precision).where(is_blurred & ~rest.isnan(), whole)

    @cached_property
    def scanned(self) -> Scanned:
        around, poll = self.around, self.poll
        if not (self._needs_scans and (axes := self._axes(self._score, SCAN_POINTS))):
            return Scanned(torch.zeros_like(self.slope), torch.zeros_like(around.flat))
        # A size that is far too large inflates the poll's noise, and its accuracy on kinks.
        accuracy = (self.point.fun.abs() * SUSPECT).clamp(max=poll.accuracy)
        accuracy = accuracy.where(poll.is_steep | poll.is_unconstrained, poll.accuracy)
        # With no graph to bound the error, a change of the usual size may be rounding.
        usual = self.tolerance.fmin(self.point.fun.abs() * self.subset.space.precision.tight)
        floor = (4 * self.noise.bound).where(self.noise.is_traced, usual) + self.rounding
        felt = (1e3 * floor + 10 * accuracy).unsqueeze(1)
        is_missized = around.flat | around.tiny
        # Under constraints, f can also be lowered by using up their tolerance.
        noise = torch.where(
            is_missized & poll.is_unconstrained,
            (floor + accuracy).unsqueeze(1),
            self.tolerance.unsqueeze(1),
        )
        found = axes.find_lower(*map(axes.of, (around.flat, noise, felt)))
        size, is_lower = map(axes.spread, found)
        # If too many variables are tiny to scan, and their present sizes are too coarse to resolve
        # f, they all take the magnitude of the largest among them.
        is_hidden = (self.tolerance > 0.1 * self.point.fun.abs()) & (around.tiny.sum(1) > _AXES)
        is_hidden = is_hidden.unsqueeze(1) & (around.rise_at_zero.abs().unsqueeze(1) > felt)
        shared = (self.point.x.abs() * around.tiny).amax(1, keepdim=True) * around.tiny * is_hidden
        return Scanned(size.where((size > 0) & is_missized, shared), is_lower)

    @property
    def is_resized(self) -> Tensor:
        return self.scanned.size.any(1)

    @property
    def is_beaten(self) -> Tensor:
        """Whether a scan, or the step ahead, found a lower value."""
        return self.scanned.is_lower.any(1) | self.falls_ahead

    @cached_property
    def fast_axes(self) -> Axes | None:
        """The steepest variables of the points that are beaten or may fall without limit."""
        if not self._needs_scans:
            return None
        is_odd = (self._is_odd | self.is_beaten) & self.is_feasible & ~self.noise.is_random
        score = self.slope.log1p().nan_to_num(1e3, 1e3) + self.travel * self.subset.space.eps
        return self._axes((score + 1e-30) * is_odd.unsqueeze(1), SCAN_POINTS // 2)

    def _suspicion(self) -> Tensor:
        """(problems, n) a positive score for each variable that is worth a scan.

        Flat variables score highest, then tiny ones, and then those that still have a slope.
        """
        around, slope, limits = self.around, self.slope, self._limits
        # Many variables with no gradient at all are unused, as the dead units of a network are.
        is_dead, is_level = around.flat & (slope == 0), around.is_level.unsqueeze(1)
        flat = around.flat & (~is_dead | (is_dead.sum(1, keepdim=True) <= _AXES) | is_level)
        least = (self.tolerance * (8 / FAR)).maximum(around.scale * 1e-2).unsqueeze(1)
        sloped = ~(slope <= least) & self.poll.is_unconstrained  # Constraints can hold a slope.
        share = (slope / slope.amax(1, keepdim=True)).nan_to_num(1.0)
        score = (3 + (slope > 0)) * flat + (1 + share) * around.tiny + share * sloped
        if limits.gtol is not None or limits.gradients < 2 * SCAN_POINTS:
            score *= is_level | around.is_isolated.unsqueeze(1)
        return score

    def _axes(self, score: Tensor, points_each: int) -> Axes:
        most = int(max(2, min(_AXES, self._limits.gradients / points_each)))
        return Axes(self.subset, self.point, score, most, self._limits.points)
