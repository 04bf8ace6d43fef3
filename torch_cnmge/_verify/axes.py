"""Values along single variables, over many orders of magnitude.

Descents and polls take steps in proportion to the size of x. These scans do not, so they find
where that size is wrong, and whether a fall has a limit.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import ROUNDING, Candidate, Objective
from .._problem.space import Space
from .._problem.tags import LaneTags

_OUTWARD = (-0.5, 0, 0.5, 1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 21, 24, 28)  # Decades of the reach.
_INWARD = (-1, -2, -3, -4, -5, -6, -7, -8, -10, -12, -14, -16, -19, -22, -25, -28)
_TO_ZERO = (-0.3, -1, -2, -3, -4.5, -6, -8, -10, -13, -16, -math.inf)  # Decades of x.
SCAN_POINTS = 2 * len(_OUTWARD) + len(_TO_ZERO)

# Shares of the way from x back to the start, and beyond x.
_BACK, _BEYOND = (0.1, 0.2, 0.3, 0.4, 0.5), (-0.02, -0.2, -1.0, -4.0)
_LEAST_WAY = 5  # Of a logarithm: x has changed by so many factors of e, or it is one itself.


@dataclass(frozen=True)
class Axis:
    """One variable of a point in each problem."""

    objective: Objective
    point: Candidate
    tags: LaneTags
    column: Tensor  # (problems, 1)
    at_once: int  # Points of each problem that fit in memory.

    def of(self, per_variable: Tensor) -> Tensor:
        """(problems, n) to (problems, 1)."""
        return per_variable.expand_as(self.point.x).gather(1, self.column)

    def points(self, places: Tensor) -> Tensor:
        """(problems * count, n) with the variable at `places` (problems, count)."""
        count = places.shape[1]
        x, column = self.point.x.unsqueeze(1), self.column.unsqueeze(1).expand(-1, count, 1)
        return (
            x.expand(-1, count, -1)
            .scatter(2, column, places.unsqueeze(2))
            .flatten(0, 1)
            .nan_to_num()
        )

    def values(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """(problems, count) f at those points, and whether they are feasible."""
        objective, values, feasible = self.objective, [], []
        for part in places.split(self.at_once, dim=1):
            wanted, tags = self.points(part), self.tags.repeat(part.shape[1])
            seen = objective.look(wanted, tags)
            is_inside = (seen.x == wanted).all(1)
            is_inside &= objective.meets_constraints(seen.x, tags)
            values.append(seen.f.view(part.shape))
            feasible.append(is_inside.view(part.shape))
        return torch.cat(values, dim=1), torch.cat(feasible, dim=1)

    def rises(self, places: Tensor) -> tuple[Tensor, Tensor]:
        values, feasible = self.values(places)
        return values - self.point.fun.unsqueeze(1), feasible

    def scan(self, is_flat: Tensor, noise: Tensor, felt: Tensor) -> tuple[Tensor, Tensor]:
        """Look far out where `is_flat` (problems, 1), close by elsewhere, and towards zero.

        Returns (problems, 1) the size that the variable should have, or 0; and whether any value
        was lower than the point's by more than `noise`. A change of `felt` is surely real.
        """
        x = self.of(self.point.x)
        reach = self.of(self.objective.space.reach(self.point.x, self.tags))
        steps = reach * 10 ** x.new_tensor(_OUTWARD).where(is_flat, x.new_tensor(_INWARD))
        places = torch.cat([x + steps, x - steps, x * 10 ** x.new_tensor(_TO_ZERO)], dim=1)
        rises, feasible = self.rises(places)
        rises = rises.nan_to_num(math.inf, math.inf, math.inf)
        # A tiny value that does not act like zero has a scale of its own.
        matters = ~is_flat & (rises[:, -len(_TO_ZERO) :].abs().amax(1, keepdim=True) > felt)
        rises = rises.masked_fill(~feasible, math.inf)
        # Of places that are as low as each other, the first is the nearest.
        lowest = rises.amin(1, keepdim=True)
        is_lowest = rises <= lowest + noise.minimum(lowest.abs() / 2)
        place = places.gather(1, is_lowest.byte().argmax(1, keepdim=True))
        is_lower = lowest < -noise
        size = place.abs().where(is_lower, x.abs() * matters)
        ratio = size / self.of(self.tags.gather(self.objective.space.size))
        size = size * ((ratio < 1e-2) | (is_flat & (ratio > 10)))
        return size, is_lower

    def runs_away(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """(problems, 1) whether f fell steadily on the way here, in x or in its logarithm; and
        whether it goes on so until the arithmetic fails.
        """
        space, x = self.objective.space, self.of(self.point.x)
        x0, size = (self.of(self.tags.gather(t)) for t in (space.x0, space.start_size))
        shares = x.new_tensor(_BACK + _BEYOND)
        log_way = x0.abs().where(x0 != 0, size).log() - x.abs().log()
        places = torch.cat([x + shares * (x0 - x), x * (shares * log_way).exp()], dim=1)
        rises, feasible = (t.view(len(x), 2, -1) for t in self.rises(places))
        way = torch.cat([x.abs() - x0.abs(), log_way.abs()], dim=1)
        is_steady = _is_steady(rises[..., : len(_BACK)], noise) & (way >= _LEAST_WAY)
        beyond = rises[..., len(_BACK) :]
        is_open = ~(beyond > noise.unsqueeze(2)).any(2) & ~beyond[..., -1].isfinite()
        is_open &= feasible[..., len(_BACK) :].all(2)
        return is_steady.any(1, keepdim=True), (is_steady & is_open).any(1, keepdim=True)

    def is_pole(self) -> Tensor:
        """(problems, 1) whether f falls by as much in each decade of the distance to the point."""
        objective, space, x = self.objective, self.objective.space, self.of(self.point.x)
        shares = x.new_tensor([32 * space.eps ** (1 - k / 7) for k in range(4)])
        steps = self.of(space.reach(self.point.x, self.tags)) * shares
        places = x + torch.cat([steps, -steps], dim=1)
        values, feasible = (t.view(len(x), 2, -1) for t in self.values(places))
        noise = values.abs().amax(2) * (ROUNDING * space.eps)
        is_steady = _is_steady(values, noise) & (values[..., 3] >= values[..., 2]) & feasible.all(2)
        if objective.is_traced and to_host(is_steady.any()):
            # Unlike the error of terms that cancel, that of a pole is gone a few roundings away.
            tags = self.tags.repeat(2)
            error = objective.measure(space.project(self.points(places[:, ::4]), tags), tags)[1]
            is_steady &= values[..., 1] - values[..., 0] > 2 * error.view(-1, 2)
        # On a bound the fall ends, however steep it is.
        is_free = ~self.of(space.on_bounds(self.point.x, self.tags))
        return is_steady.any(1, keepdim=True) & is_free


def has_gone_far(space: Space, x: Tensor, tags: LaneTags) -> Tensor:
    """(problems,) whether a variable, or its exponential, is orders of magnitude from its start."""
    x, x0 = x.abs(), tags.gather(space.x0).abs()
    way = (x - x0).maximum((x / x0).log().abs().where(x0 > 0, 0.0))
    return way.amax(1) >= _LEAST_WAY


def falls_along_ray(
    objective: Objective, point: Candidate, tags: LaneTags, way: Tensor
) -> tuple[Tensor, Tensor]:
    """(problems,) whether f falls without slowing from the start to `point`; and on beyond it.

    Variables whose `way` (problems, n) is short beside the longest stay where they have settled.
    """
    is_far = way >= way.amax(1, keepdim=True) / 2
    x0 = tags.gather(objective.space.x0).where(is_far, point.x).unsqueeze(1)
    shares = x0.new_tensor([1e-2, 1e-4, 1e-6, 1e-8, 2.0, 1e2, 1e6, 1e12]).unsqueeze(1)
    wanted = x0 + shares * (point.x.unsqueeze(1) - x0)
    values = objective.look(wanted.flatten(0, 1), tags.repeat(len(shares))).f.view(len(point.x), -1)
    f = point.fun.unsqueeze(1)
    # Once it is -inf or NaN, later values say nothing.
    is_defined = values[:, 4:].isfinite().cumprod(1).bool()
    turns = (values[:, 4:] >= torch.cat([f, values[:, 4:-1]], dim=1)) & is_defined
    falls = torch.cat([f, values[:, :4]], dim=1).diff(dim=1)
    return (falls[:, 0] > 0) & (falls[:, :1] >= falls * 0.99).all(1), ~turns.any(1)


def _is_steady(rises: Tensor, noise: Tensor) -> Tensor:
    """Whether `rises` (problems, ways, count), nearest first, climb as fast near as far out."""
    climbs = rises.diff(dim=2)
    is_even = climbs[..., 0] >= 0.8 * climbs[..., 1]
    return is_even & (climbs[..., :2].amin(2) > noise) & (climbs[..., 0] < math.inf)
