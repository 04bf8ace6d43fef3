"""What an operator needs to make children: the parents, the space and random numbers."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..._evaluate import Objective
from ..._evaluate.screening import screen
from ..._local import Sampler
from ..._problem.space import Space, Units
from ..._problem.tags import LaneTags
from ..hessians import Hessians
from ..plan import Plan
from ..pool import Pool

_LONGEST_MOVE = 0.3  # As a root mean square over the variables, in units of their reach.
_CELL_MOVE = 0.15  # The most for each entry of a cell, in units of the size of the positions.


@dataclass(frozen=True)
class OperatorContext(Sampler):
    """An operator's view of one generation, for a subset of the problems.

    Points are tensors (problems, count, n). The methods of `Sampler` draw tensors of that layout.
    """

    parents: Pool
    hessians: Hessians
    tags: LaneTags  # Says which problem each row is.
    floor: Tensor | None = None  # (problems,) lower values are taken to lie in a collapse

    @property
    def plan(self) -> Plan:
        return self.hessians.plan

    @property
    def space(self) -> Space:
        return self.hessians.plan.space

    @property
    def units(self) -> Units:
        return self.space.units(self.tags)

    def own(self, per_problem: Tensor) -> Tensor:
        """These problems' rows of a tensor (all problems, n), as (problems, 1, n)."""
        return self.tags.gather(per_problem).unsqueeze(1)

    @cached_property
    def _filled(self) -> Tensor:
        return self.parents.filled.view(-1, 1, 1)

    def parent(self, count: int, bias: float = 2.0) -> Tensor:
        """Draw `count` parents. A `bias` of 1 is uniform, and a larger one favours the best."""
        bias *= (1 + self.plan.profile.greed) / 2 if bias > 1 else 1
        place = (self.uniform(count).pow_(bias) * self._filled).long()
        return self.parents.x.gather(1, place.expand(-1, -1, self.n))

    def extent(self, x: Tensor, uneven: float = 0.3) -> Tensor:
        """A unit of length for each variable of the points `x`, by which to scale a move.

        No one unit suits every problem, so each point draws one: a quarter of the box, the mean
        size of the variables, or (with the chance `uneven`) the size of each variable.
        """
        count, space = x.shape[1], self.space
        size, magnitude = self.own(space.size), self.units.magnitude(x)
        if space.origin is not None:  # The minimum may yet lie as far away as |x0| suggests.
            is_near = self.uniform(count) < 0.7
            size = size.where(is_near, self.own(space.start_size))
            magnitude = magnitude.where(is_near, x.abs())
        each = self.either(magnitude.maximum(size * 1e-3), size, count, 0.7)
        extent = self.either(each, each.mean(2, keepdim=True), count, uneven)
        if space.box is None:
            return extent
        width = self.own(space.box.upper) - self.own(space.box.lower)
        quarter = (width / 4).where(width < math.inf, extent)
        return self.either(quarter, extent.minimum(width), count)

    def reflect(self, x: Tensor) -> Tensor:
        """`x` reflected at the bounds, so that children do not pile up on them."""
        box = self.space.box
        if box is None:
            return x
        lower, upper = self.own(box.lower), self.own(box.upper)
        return (2 * x.clamp(lower, upper) - x).clamp(lower, upper)

    def restrained(self, x: Tensor, base: Tensor) -> Tensor:
        """`x`, with its move from `base` shortened to `_LONGEST_MOVE` if `fun` is a simulation."""
        if not self.plan.is_simulation:
            return x
        length = ((x - base) / self.units.reach(base)).square().mean(2, keepdim=True).sqrt()
        return base.lerp(x, (_LONGEST_MOVE / length).clamp_max(1.0))

    def with_near_cell(self, x: Tensor) -> Tensor:
        """`x`, but with a simulation's cell near the best parent's, so that it keeps a volume."""
        if not self.plan.is_simulation:
            return x
        is_cell = self.plan.structure.in_cell
        sizes, best = self.own(self.space.start_size), self.parents.x[:, :1]
        most = sizes.masked_fill(is_cell, math.nan).nanmean(2, keepdim=True) * _CELL_MOVE
        return x.clamp(best - most, best + most).where(is_cell, x)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The points, values and gradients, once `x` is in the box and near the best cell."""
        x = self.with_near_cell(x)
        point, f, g = self.plan.objective.evaluate(x.flatten(0, 1), self.tags.repeat(x.shape[1]))
        return point.view(x.shape), f.view(x.shape[:2]), g.reshape(x.shape)

    def best_of(self, x: Tensor, group: int) -> Tensor:
        """Evaluate `x` (problems, count * group, n), and keep the lowest of each `group` rows."""
        x = self.with_near_cell(x)
        if group == 1:
            return x
        values = screen if self.plan.profile.screens_by_value else Objective.values
        point, f = values(self.plan.objective, x.flatten(0, 1), self.tags.repeat(x.shape[1]))
        if self.floor is not None:
            f = f.view(len(x), -1)
            f = f.where(f >= self.floor.unsqueeze(1), math.inf)
        place = f.view(len(x), -1, group, 1).argmin(2, keepdim=True)
        points = point.view(len(x), -1, group, self.n)
        return points.gather(2, place.expand(-1, -1, 1, self.n)).squeeze(2)
