"""Values along single variables and along a ray, over many orders of magnitude.

Descents and polls take steps in proportion to the size of x. These scans do not, so they find
where that size is wrong, and whether a fall has a limit.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Candidate
from .._local.subset import ProblemSubset
from .._problem.space import Units
from .._problem.tags import LaneTags
from .noise import resolution, values_at

# The steps of a scan, as powers of ten times the reach.
_OUTWARD = (-0.5, 0, 0.5, 1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 21, 24, 28)
_INWARD = (-1, -2, -3, -4, -5, -6, -7, -8, -10, -12, -14, -16, -19, -22, -25, -28)
_TO_ZERO = (-0.3, -1, -2, -3, -4.5, -6, -8, -10, -13, -16, -math.inf)  # Powers of ten times x.
SCAN_POINTS = 2 * len(_OUTWARD) + len(_TO_ZERO)

# Shares of the way from x back to the start, and beyond x.
_BACK, _BEYOND = (0.1, 0.2, 0.3), (-0.02, -0.2, -1.0, -4.0)
_LEAST_RATIO = 8  # To tell a pole from a well, each step must be this many times the last.
_LEVEL = 0.01  # In a well, the slope by log |x| is below this share of the first step's rise.
_LONG_WAY = 5  # A variable has gone far once it, or its logarithm, has changed by this much.


class Axes:
    """Some variables of one point in each problem. Tensors of a scan have a row for each."""

    def __init__(
        self, subset: ProblemSubset, point: Candidate, score: Tensor, most: int, at_once: float
    ) -> None:
        """The `most` variables of highest positive `score` (problems, n), in each problem."""
        self._subset, self._point, self._at_once = subset, point, max(1, int(at_once))
        top, columns = score.topk(min(most, score.shape[1]), dim=1)
        self._host_rows, turns = np.nonzero(to_host(top > 0))
        self._rows = to_device(self._host_rows, score.device)
        self._columns = columns[self._rows, to_device(turns, score.device)]
        self._x = self.of(point.x)
        self._reach = self.of(subset.space.reach(point.x, subset.tags))
        # The reach from zero, even if the variable has an origin. It sets the rounding of x.
        self._coarse_reach = self._x.abs() + self.of(subset.units.size)

    def __len__(self) -> int:
        return len(self._host_rows)

    def of(self, tensor: Tensor) -> Tensor:
        """(axes, 1) from a tensor that broadcasts to (problems, n)."""
        return tensor.expand_as(self._point.x)[self._rows, self._columns].unsqueeze(1)

    def spread(self, found: Tensor) -> Tensor:
        """(problems, n) from (axes, 1), with zero for the variables that were not scanned."""
        blank = torch.zeros_like(self._point.x, dtype=found.dtype)
        return blank.index_put_((self._rows, self._columns), found[:, 0])

    def _points(self, places: Tensor, part: slice = slice(None)) -> tuple[Tensor, LaneTags]:
        """That `part` of the points (axes * count, n) with each variable at its `places`."""
        owners = np.arange(len(self)).repeat(places.shape[1])[part]
        axes = to_device(owners, places.device)
        points = self._point.x[self._rows[axes]]
        points.scatter_(1, self._columns[axes, None], places.flatten()[part, None].nan_to_num())
        return points, self._subset.tags.take(self._host_rows[owners])

    def _look(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """(axes, count) f with each variable at its `places`, and whether that is feasible."""
        objective, values, feasible = self._subset.objective, [], []
        for start in range(0, places.numel(), self._at_once):
            wanted, tags = self._points(places, slice(start, start + self._at_once))
            seen = objective.look(wanted, tags)
            values.append(seen.f)
            feasible.append((seen.x == wanted).all(1) & objective.meets_constraints(seen.x, tags))
        return torch.cat(values).view_as(places), torch.cat(feasible).view_as(places)

    def _rises(self, places: Tensor) -> tuple[Tensor, Tensor]:
        values, feasible = self._look(places)
        return values - self.of(self._point.fun.unsqueeze(1)), feasible

    def find_lower(self, is_flat: Tensor, noise: Tensor, felt: Tensor) -> tuple[Tensor, Tensor]:
        """Look far out where `is_flat`, close by elsewhere, and towards zero. All are (axes, 1).

        Returns the size that each variable should have, or 0; and whether any value was lower
        than the point's by more than `noise`. A change of `felt` is surely real.
        """
        x = self._x
        steps = self._reach * 10 ** x.new_tensor(_OUTWARD).where(is_flat, x.new_tensor(_INWARD))
        places = torch.cat([x + steps, x - steps, x * 10 ** x.new_tensor(_TO_ZERO)], dim=1)
        rises, feasible = self._rises(places)
        rises = rises.nan_to_num(math.inf, math.inf, math.inf)
        # A tiny variable that does not act like zero has a scale of its own.
        matters = ~is_flat & (rises[:, -len(_TO_ZERO) :].abs().amax(1, keepdim=True) > felt)
        rises = rises.masked_fill(~feasible, math.inf)
        # Among the places that are about equally low, take the first, which is the nearest.
        lowest = rises.amin(1, keepdim=True)
        is_lowest = rises <= lowest + noise.minimum(lowest.abs() / 2)
        place = places.gather(1, is_lowest.byte().argmax(1, keepdim=True))
        is_lower = lowest < -noise
        origin = self._subset.units.origin
        units = Units(self.of(self._subset.units.size), None if origin is None else self.of(origin))
        size = units.magnitude(place).where(is_lower, units.magnitude(x) * matters)
        ratio = size / units.size
        return size * ((ratio < 1e-2) | (is_flat & (ratio > 10))), is_lower

    def run_away(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """(axes, 1) whether f fell steadily on the way here, in the variable or its logarithm;
        and whether it goes on falling until the arithmetic fails.
        """
        subset, x = self._subset, self._x
        x0, size = (self.of(subset.rows(t)) for t in (subset.space.x0, subset.space.start_size))
        shares = x.new_tensor(_BACK + _BEYOND)
        log_way = x0.abs().where(x0 != 0, size).log() - x.abs().log()
        places = torch.cat([x + shares * (x0 - x), x * (shares * log_way).exp()], dim=1)
        rises, feasible = (t.view(len(x), 2, -1) for t in self._rises(places))
        way = torch.cat([x.abs() - x0.abs(), log_way.abs()], dim=1)
        is_steady = _climbs_evenly(rises[..., : len(_BACK)], noise) & (way >= _LONG_WAY)
        beyond = rises[..., len(_BACK) :]
        overflows = ~(beyond > noise.unsqueeze(2)).any(2) & ~beyond[..., -1].isfinite()
        overflows &= feasible[..., len(_BACK) :].all(2)
        return is_steady.any(1, keepdim=True), (is_steady & overflows).any(1, keepdim=True)

    def are_at_pole(self) -> Tensor:
        """(axes, 1) whether f falls by as much in each decade of the distance to the point."""
        subset, x, eps = self._subset, self._x, self._subset.space.eps
        # Beside an offset, there may be little room between a rounding of x and its reach.
        first = self._coarse_reach * (32 * eps)
        ratio = (self._reach / first).pow(1 / 3).clamp_max(eps ** (-1 / 7))
        steps = first * ratio ** torch.arange(4, device=x.device)
        places = x + torch.cat([steps, -steps], dim=1)
        values, feasible = (t.view(len(x), 2, -1) for t in self._look(places))
        is_steady = _climbs_evenly(values, resolution(values.abs().amax(2), 0.0, eps))
        is_steady &= (values[..., 3] >= values[..., 2]) & feasible.all(2) & (ratio >= _LEAST_RATIO)
        # A well that is far narrower than the size has the flanks of a pole, and a level floor.
        log_slope = (self.of(self._point.grad) * x).abs().masked_fill(x == 0, math.inf)
        is_steady &= ~(log_slope < (values[..., 1] - values[..., 0]) * _LEVEL)
        if to_host(is_steady.any()):
            # Terms that cancel can mimic a pole, but then the error is as large as the rise.
            nearest, tags = self._points(places)
            error = subset.objective.traced_error(subset.space.project(nearest, tags), tags)
            is_steady &= ~(values[..., 1] - values[..., 0] <= 2 * error.view(-1, 2, 4).amax(2))
        # On a bound the fall ends, however steep it is.
        is_free = ~self.of(subset.space.on_bounds(self._point.x, subset.tags))
        return is_steady.any(1, keepdim=True) & is_free


def _climbs_evenly(rises: Tensor, noise: Tensor) -> Tensor:
    """Whether `rises` (axes, ways, count), nearest first, climb as fast near as further out."""
    climbs = rises.diff(dim=2)
    is_even = climbs[..., 0] >= 0.8 * climbs[..., 1]
    return is_even & (climbs[..., :2].amin(2) > noise) & (climbs[..., 0] < math.inf)


def travel(subset: ProblemSubset, x: Tensor) -> Tensor:
    """(problems, n) how far each variable is from its start, in logarithms of its size."""
    space = subset.space
    return ((x - subset.rows(space.x0)).abs() / subset.rows(space.start_size)).log1p()


def has_gone_far(subset: ProblemSubset, x: Tensor) -> Tensor:
    """(problems,) whether a variable has grown by `_LONG_WAY`, as an exponent might, or has changed
    by a factor that spans a third of the dtype's digits.
    """
    x, x0, least = x.abs(), subset.rows(subset.space.x0).abs(), subset.space.precision.loose
    is_rescaled = (x.minimum(x0) < least * x.maximum(x0)) & (x0 > 0)
    return ((x - x0 >= _LONG_WAY) | is_rescaled).any(1)


def falls_along_ray(subset: ProblemSubset, point: Candidate) -> tuple[Tensor, Tensor]:
    """(problems,) whether f falls without slowing from the start to `point`; and on beyond it.

    Variables that have moved little beside the furthest stay where they have settled.
    """
    way = travel(subset, point.x)
    is_far = way >= way.amax(1, keepdim=True) / 2
    x0 = subset.rows(subset.space.x0).where(is_far, point.x).unsqueeze(1)
    shares = x0.new_tensor([1e-2, 1e-4, 1e-6, 1e-8, 2.0, 1e2, 1e6, 1e12]).unsqueeze(1)
    values = values_at(subset.objective, x0 + shares * (point.x.unsqueeze(1) - x0), subset.tags)
    f, (before, beyond) = point.fun.unsqueeze(1), values.split(4, dim=1)
    is_defined = beyond.isfinite().cumprod(1).bool()  # After -inf or NaN, values say nothing.
    turns = (beyond >= torch.cat([f, beyond[:, :-1]], dim=1)) & is_defined
    falls = torch.cat([f, before], dim=1).diff(dim=1)
    return (falls[:, 0] > 0) & (falls[:, :1] >= falls * 0.99).all(1), ~turns.any(1)
