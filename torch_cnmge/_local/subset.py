"""Some of the problems of a run, which go through a stage together."""

from typing import Any

import numpy as np
from torch import Tensor

from .._arrays import to_device
from .._evaluate import Objective
from .._problem.space import Units
from . import Descent, Goal, LocalResult
from .constrained.seam import descend


class ProblemSubset:
    """Tensors and masks that go with a subset have one row for each of its `problems`.

    `minimize` has one problem. A large batch is worked through in subsets that fit in memory.
    """

    def __init__(self, objective: Objective, problems: np.ndarray) -> None:
        self.objective, self.problems, self.space = objective, problems, objective.space
        self.index = to_device(problems, self.space.device)
        self.tags = objective.tags_of(problems)

    def where(self, wanted: np.ndarray) -> "ProblemSubset":
        """The part of this subset that the mask `wanted` marks."""
        return self if wanted.all() else ProblemSubset(self.objective, self.problems[wanted])

    def rows(self, per_problem: Tensor) -> Tensor:
        """This subset's rows of a tensor that has a row for every problem of the run."""
        return per_problem.index_select(0, self.index)

    @property
    def units(self) -> Units:
        return self.space.units(self.tags)

    def descend(self, solver: Descent[Any], x: Tensor, goal: Goal) -> LocalResult:
        """Descend `x` (problems, count, n), towards a `goal` with a row for each problem."""
        shape = x.shape[:2]
        goal = Goal._make(
            t.unsqueeze(1).expand(shape).flatten() if isinstance(t, Tensor) else t for t in goal
        )
        canonical = self.objective.fun.flat.layout.canonical
        x, tags = canonical(x.flatten(0, 1)), self.tags.repeat(shape[1])
        ends = descend(solver, self.objective, x, tags, goal)
        ends = ends._replace(x=canonical(ends.x))
        return LocalResult._make(t.reshape(*shape, *t.shape[1:]) for t in ends)
