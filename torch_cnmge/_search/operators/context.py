"""What an operator needs to make children: the parents, the space and random numbers."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..._evaluate import Objective
from ..._evaluate.screening import screen
from ..._local import Sampler
from ..._problem.space import Space
from ..._problem.tags import LaneTags
from ..hessians import Hessians
from ..plan import Plan
from ..pool import Pool


@dataclass(frozen=True)
class OperatorContext(Sampler):
    """One generation of some problems. Children are tensors of shape (problems, count, n)."""

    parents: Pool
    hessians: Hessians
    tags: LaneTags  # One lane for each problem.

    @property
    def plan(self) -> Plan:
        return self.hessians.plan

    @property
    def space(self) -> Space:
        return self.hessians.plan.space

    def own(self, per_problem: Tensor) -> Tensor:
        """(all problems, n) to (problems, 1, n)."""
        return self.tags.gather(per_problem).unsqueeze(1)

    @cached_property
    def _filled(self) -> Tensor:
        return self.parents.filled.view(-1, 1, 1)

    def parent(self, count: int, bias: float = 2.0) -> Tensor:
        """Parents drawn with a preference for the better; `bias` 1 is none."""
        place = (self.uniform(count).pow_(bias) * self._filled).long()
        return self.parents.x.gather(1, place.expand(-1, -1, self.n))

    def extent(self, x: Tensor, uneven: float = 0.3) -> Tensor:
        """(problems, count, n) a length for each child, which may differ between variables.

        No one length suits every problem, so each child draws one: the size of each variable,
        their mean size, or a quarter of the box.
        """
        count, space = x.shape[1], self.space
        size = self.own(space.size)
        each = self.either(x.abs().maximum(size * 1e-3), size, count, 0.7)
        extent = self.either(each, each.mean(2, keepdim=True), count, uneven)
        if space.box is None:
            return extent
        width = self.own(space.box.upper) - self.own(space.box.lower)
        return self.either(
            (width / 4).where(width < math.inf, extent), extent.minimum(width), count
        )

    def reflect(self, x: Tensor) -> Tensor:
        """`x` reflected at the bounds, so that children do not pile up on them."""
        box = self.space.box
        if box is None:
            return x
        lower, upper = self.own(box.lower), self.own(box.upper)
        return (2 * x.clamp(lower, upper) - x).clamp(lower, upper)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The points inside the box, their values and their gradients, shaped as `x` is."""
        point, f, g = self.plan.objective.evaluate(x.flatten(0, 1), self.tags.repeat(x.shape[1]))
        return point.view(x.shape), f.view(x.shape[:2]), g.reshape(x.shape)

    def best_of(self, x: Tensor, group: int) -> Tensor:
        """The lowest point in each run of `group` neighbouring children."""
        if group == 1:
            return x
        values = screen if self.plan.is_costly else Objective.values
        point, f = values(self.plan.objective, x.flatten(0, 1), self.tags.repeat(x.shape[1]))
        place = f.view(len(x), -1, group, 1).argmin(2, keepdim=True)
        points = point.view(len(x), -1, group, self.n)
        return points.gather(2, place.expand(-1, -1, 1, self.n)).squeeze(2)
