"""The constraints of a search, with their units, their rounding errors and their tolerance."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._backends.batched import Batched
from ..._linalg import or_one, times
from ..._precision import ROUNDING
from ..._problem.constraints import Constraint
from ..._problem.layout import Layout
from ..._problem.space import Space
from ..._problem.tags import NO_TAGS, LaneTags
from .linear import LinearPart
from .vector import ConstraintVector

_PROBES = 5  # Random directions along which the scales are measured.
_PROBLEMS_PER_CALL = 64
_LARGEST_DENSE = 400  # With more variables, SQP's factorisations cost more than a penalty's rounds.
_LARGEST_JACOBIANS = 1 << 25  # The most numbers that SQP may hold for Jacobians.


class ConstraintSet(ConstraintVector):
    """A `ConstraintVector` with at least one entry, and what was measured of it at the starts."""

    def __init__(
        self,
        constraints: Sequence[Constraint],
        batch: Callable[..., Batched],
        layout: Layout,
        space: Space,
        tol: float | None,
    ) -> None:
        """`tol` is the user's absolute tolerance, if any. `space.size` may be corrected."""
        super().__init__(constraints, batch, layout, space)
        self.lower, self.upper = self.lower.detach(), self.upper.detach()
        _check_limits(self.lower, self.upper)
        generator = torch.Generator(space.device).manual_seed(0)
        directions = space.x0.new_empty(_PROBES, space.n).normal_(generator=generator)
        self._lengths = space.x0.new_tensor([[0.05], [space.precision.half]])  # In spans.
        self._probes = (self._lengths.unsqueeze(2) * directions).flatten(0, 1)  # Long, then short.

        # If the constraints have no data that differs by problem, the first problem stands for all.
        varies = any(function.problem_data for function in self.functions)
        problems = torch.arange(space.problems if varies else 1, device=space.device)
        self.linear = self._find_linear_part(problems) if self._suits_sqp(len(problems)) else None
        scale = torch.cat([self._start_scale(part) for part in problems.split(_PROBLEMS_PER_CALL)])
        scale = scale.expand(space.problems, -1)

        self.tol = tol or (1e-8 if layout.dtype == torch.float64 else 1e-4)
        # (problems, m) the excess that is always forgiven. By default it is smaller for an entry
        # in small units, which would otherwise hold everywhere.
        self.tolerance = self.tol * (torch.ones_like(scale) if tol else self._small_unit(scale))
        # (problems, m) the most excess that may be put down to rounding. A user's `tol` is final.
        self.most_rounding = None if tol else scale * space.precision.half

    def _suits_sqp(self, problems: int) -> bool:
        """SQP runs on the CPU alone, as each of its steps needs float64 and several waits."""
        n, m = self.space.n, len(self.lower)
        is_small = n <= _LARGEST_DENSE and m * max(problems * n, m) <= _LARGEST_JACOBIANS
        return is_small and self.space.device.type == "cpu"

    def _find_linear_part(self, problems: Tensor) -> LinearPart:
        space, x0, tags = self.space, self.space.x0[problems], self._tags(problems)
        linear = LinearPart.find(self, x0, self.span(x0, tags), tags)
        # A start of zeros says nothing of the size of x, but the limits of linear entries do.
        sizes = linear.sizes
        if space.box is not None:
            sizes = sizes.minimum(space.box.upper - space.box.lower)
        space.size = sizes.where((sizes > 0) & (space.x0 == 0).all(1, True), space.size)
        return linear

    def _start_scale(self, problems: Tensor) -> Tensor:
        """(problems, m) the scale of each entry at x0, plus its excess there."""
        values, scale = self.scales(self.space.x0[problems], self._tags(problems))
        return scale + self.excess(values).abs().nan_to_num(0.0, 0.0)

    def _small_unit(self, scale: Tensor) -> Tensor:
        """The unit of each entry's default tolerance: its `scale`, but at most 1.

        A start that is far too large inflates the scale. So the unit of a linear entry is also at
        most the size of its terms, at an x as large as the limits suggest.
        """
        if self.linear is not None:
            size = (self.linear.rows.abs() * self.linear.sizes.nan_to_num(0.0).unsqueeze(1)).sum(2)
            scale = scale.minimum(size).where(size > 0, scale)
        return scale.clamp_max(1.0)

    def _tags(self, problems: Tensor) -> LaneTags:
        return NO_TAGS if self.space.problems == 1 else LaneTags(None, problems)

    def span(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n) the unit of each variable: its reach, but at most the width of the box."""
        reach, box = self.space.reach(x, tags), self.space.box
        return reach if box is None else reach.minimum(tags.gather(box.upper - box.lower))

    def neighbours(self, x: Tensor, tags: LaneTags, count: int) -> Tensor:
        """(lanes * (1 + count), n) each point of `x`, followed by `count` points around it."""
        centre = x.unsqueeze(1)
        around = centre + self.span(x, tags).unsqueeze(1) * self._probes[:count]
        points = torch.cat([centre, around], dim=1).flatten(0, 1)
        return self.space.project(points, tags.repeat(1 + count))

    def scales(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """c(x), and the scale of each entry. Both are (lanes, m).

        Long secants do not vanish at the centre of a ball, as gradients do. But they overstate the
        slope of a ball that is smaller than they are, so short ones are used near a limit.
        """
        count = 2 * _PROBES
        values = self.plain_values(self.neighbours(x, tags, count), tags.repeat(1 + count))
        here, around = values.view(len(x), 1 + count, -1).split([1, count], dim=1)
        change, here = (around - here).abs_().nan_to_num_(0.0, 0.0), here.squeeze(1)
        long, short = (change.view(len(x), 2, _PROBES, -1).mean(2) / self._lengths).unbind(1)
        scale = torch.fmin(long, (short + self.to_limits(here)).masked_fill(short == 0, math.inf))
        return here, or_one(scale)

    def rounding(self, x: Tensor, values: Tensor, rows: Tensor) -> Tensor:
        """(lanes, k) the error that rounding explains in `values`, whose gradients are `rows`."""
        terms = times(rows.abs(), x.abs().to(rows.dtype)).add_(values.abs())
        return terms.mul_(ROUNDING / 4 * self.space.eps).nan_to_num_(0.0, 0.0)


def _check_limits(lower: Tensor, upper: Tensor) -> None:
    if len(lower) == 0:
        raise ValueError("The functions in `constraints` return no entries. Leave them out.")
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise ValueError(
            "`constraints` has limits that no number meets: lower > upper, NaN, or an infinity "
            "on the wrong side. Swap or mend them."
        )
