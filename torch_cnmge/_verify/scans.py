"""Which variables of a point are scanned, and what the scans add up to."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Candidate, take_rows
from .._local.subset import ProblemSubset
from .axes import SCAN_POINTS, Axis
from .surroundings import FAR, Surroundings, jumps_without

_AXES = 8  # Variables that the verdict scans, which takes a call each.


class Limits(NamedTuple):
    """What the scans may take."""

    points: float = 1.0  # That fit in memory.
    gradients: float = math.inf
    gtol: float | None = None  # With one, the user accepts a slope.
    ranks_by_value: bool = True  # As in `Plan`.


@dataclass(frozen=True)
class Scans:
    """Of one point in each problem. Masks and scores are (problems, n)."""

    subset: ProblemSubset
    point: Candidate
    noise: Tensor  # (problems,) of f, as the poll found it
    around: Surroundings
    limits: Limits

    @cached_property
    def slope(self) -> Tensor:
        """How much f changes over the reach of each variable that can go downhill."""
        space, tags, (_, x, _, grad, _) = self.subset.space, self.subset.tags, self.point
        return space.free_gradient(x, grad, tags).abs() * space.reach(x, tags)

    @cached_property
    def score(self) -> Tensor:
        """Positive for the variables worth a scan: the flat ones first, the tiny, the sloped."""
        around, slope, limits = self.around, self.slope, self.limits
        # Many variables with no gradient at all are unused, as the dead units of a network are.
        is_dead, is_level = around.flat & (slope == 0), around.flat.all(1, keepdim=True)
        flat = around.flat & (~is_dead | (is_dead.sum(1, keepdim=True) <= _AXES) | is_level)
        least = (self.noise * (8 / FAR)).maximum(around.scale * 1e-2).unsqueeze(1)
        sloped = ~(slope <= least) & limits.ranks_by_value  # Constraints can hold a slope.
        share = (slope / slope.amax(1, keepdim=True)).nan_to_num(1.0)
        score = (3 + (slope > 0)) * flat + (1 + share) * around.tiny + share * sloped
        if limits.gtol is not None or limits.gradients < 2 * SCAN_POINTS:
            score *= is_level | around.is_isolated.unsqueeze(1)
        return score

    @cached_property
    def falls_ahead(self) -> Tensor:
        """(problems,)"""
        return (self.around.fall_ahead > self.noise) & self.limits.ranks_by_value

    def for_lower(self, floor: Tensor, accuracy: Tensor) -> tuple[Tensor, Tensor]:
        """Better sizes, or 0; and the variables along which f is lower by more than its noise.

        `floor` (problems,) is that noise, without the part that a wrong size adds to the poll's.
        On kinks the point may lie higher than the minimum by `accuracy`.
        """
        around, noise, felt = self.around, self.noise.unsqueeze(1), 1e3 * floor + 10 * accuracy
        floor = (floor + accuracy).unsqueeze(1)
        size, is_lower = torch.zeros_like(self.slope), torch.zeros_like(around.flat)
        for rows, axis in self._axes(self.score, SCAN_POINTS):
            is_flat, is_tiny = axis.of(around.flat[rows]), axis.of(around.tiny[rows])
            # Under constraints, f can also be lowered by using up their tolerance.
            least = floor[rows].where((is_flat | is_tiny) & self.limits.ranks_by_value, noise[rows])
            place = rows, axis.column[:, 0]
            size[place], is_lower[place] = (
                t[:, 0] for t in axis.scan(is_flat, least, felt[rows, None])
            )
        size = size * (around.flat | around.tiny)
        return size.where(size > 0, self._common_size(felt)), is_lower

    def _common_size(self, felt: Tensor) -> Tensor:
        """(problems, n) for tiny variables that are too many to scan, if their values matter and a
        rounding at their present size hides f. Otherwise 0.
        """
        around, point = self.around, self.point
        is_hidden = (self.noise > 0.1 * point.fun.abs()) & (around.rise_at_zero.abs() > felt)
        is_hidden &= around.tiny.sum(1) > _AXES
        return (
            (point.x.abs() * around.tiny).amax(1, keepdim=True) * around.tiny * is_hidden[:, None]
        )

    def for_no_limit(self, wanted: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In the `wanted` problems, the variables that run away until the arithmetic fails, those
        that run away while others are caught in a well of no width, and those at a pole.
        """
        subset, x = self.subset, self.point.x
        # The gradient of the rest is small, unless it is NaN.
        way = moved(subset, x)
        score = self.slope.log1p().nan_to_num(1e3, 1e3) + way * subset.space.eps + 1e-30
        is_steady, is_open, is_pole = (torch.zeros_like(x, dtype=torch.bool) for _ in range(3))
        for rows, axis in self._axes(score * wanted.unsqueeze(1), SCAN_POINTS // 2):
            place, noise = (rows, axis.column[:, 0]), floor[rows, None]
            is_steady[place], is_open[place] = (t[:, 0] for t in axis.runs_away(noise))
            is_pole[place] = axis.is_pole()[:, 0]
        is_caught = self.around.is_isolated & is_steady.any(1)
        if to_host(is_caught.any()):
            # A variable whose size is far too large would jump out of a proper well too.
            scale, held = self.around.scale, is_steady | self.around.tiny
            is_caught &= jumps_without(subset.objective, self.point, subset.tags, held, scale)
        return is_open, is_steady & is_caught.unsqueeze(1), is_pole

    def _axes(self, score: Tensor, points: int) -> Iterator[tuple[Tensor, Axis]]:
        """The variables of highest positive score, each with the rows of its problems."""
        most = int(max(2, min(_AXES, self.limits.gradients / points)))
        top, columns = score.topk(min(most, score.shape[1]), dim=1)
        for turn, wanted in enumerate(to_host(top > 0).T):
            if not wanted.any():
                return
            subset = self.subset.where(wanted)
            rows = to_device(np.flatnonzero(wanted), score.device)
            at_once = max(1, int(self.limits.points / len(rows)))
            point, column = take_rows(self.point, rows), columns[rows, turn : turn + 1]
            yield rows, Axis(subset.objective, point, subset.tags, column, at_once)


def moved(subset: ProblemSubset, x: Tensor) -> Tensor:
    """(problems, n) how far each variable is from its start, in logarithms of its size."""
    space = subset.space
    return ((x - subset.rows(space.x0)).abs() / subset.rows(space.start_size)).log1p()
