"""Evaluating all lanes on one new sample."""

import numpy as np
from torch import Tensor

from .._evaluate import Objective
from .._problem.stream import Stream
from .._problem.tags import LaneTags


class Feed:
    """A *sample* is one seed for the draws of `fun`, with one batch if there are batches."""

    def __init__(self, objective: Objective, stream: Stream) -> None:
        self.objective, self.stream = objective, stream
        self._tags: dict[int, LaneTags] = {}  # By the number of lanes of each problem.

    def advance(self) -> None:
        """Every evaluation from now on is on the next sample."""
        draws, batch = self.stream.next()
        for function in self.objective.functions:
            function.flat.use(draws, batch)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Values (problems, lanes) and gradients at `x` (problems, lanes, n), on a new sample."""
        objective, (problems, lanes, _) = self.objective, x.shape
        objective.check_stops()
        if lanes not in self._tags:
            self._tags[lanes] = objective.tags_of(np.arange(problems)).repeat(lanes)
        self.advance()
        _, f, g = objective.evaluate(x.flatten(0, 1), self._tags[lanes])
        return f.view(problems, lanes), g.reshape(x.shape)

    def in_whole_passes(self, steps: int) -> int:
        """`steps`, rounded up to passes over the batches if those are not much longer.

        A loader that is not shuffled shows the mean of its data only over a whole pass.
        """
        period = self.stream.period
        return -(-steps // period) * period if period <= 2 * steps else steps
