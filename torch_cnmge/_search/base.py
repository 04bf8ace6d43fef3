"""The interface between a run and a search: the default one, or the paper's."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Candidate, Objective
from .._local.subset import ProblemSubset
from .._saving import Stateful
from .._status import Status
from .._verify.verdict import Verdict
from .pool import Pool


class Answer(NamedTuple):
    best: Candidate  # One row for each problem.
    is_minimum: np.ndarray  # (problems,) whether `best` was found to be a local minimum


class Search(Stateful, ABC):
    """A search for the lowest minimum. Its state can be saved between two generations."""

    objective: Objective
    verdict: Verdict
    confirms_values = False  # Whether the search can restart if a replayed value proves wrong.

    @abstractmethod
    def advance(self) -> None:
        """Run one generation, and stop in the budget the problems that are finished.

        `SearchStopped` or an interrupt may end the generation at any evaluation.
        """

    @abstractmethod
    def answer(self) -> Answer:
        """The best so far. Evaluates nothing, and is valid at any moment."""

    @abstractmethod
    def pools(self) -> tuple[Pool, Pool]:
        """The lowest distinct minima of each problem, and the points to restart from."""

    @abstractmethod
    def restart_from(self, answer: Answer, minima: Pool, parents: Pool) -> None:
        """Begin again, from what another search found."""

    def counts(self) -> np.ndarray:
        """(2, problems) the independent starts that ended at the answer, and all of them."""
        return np.zeros((2, self.objective.space.problems), dtype=np.int64)

    def restore_counts(self, found: np.ndarray, tried: np.ndarray) -> None:
        """After `restart_from`, take over the `counts` of the other search."""

    def settle_fixed(self) -> None:
        """Stop the problems whose bounds fix every variable. `x0` is then the answer."""
        objective = self.objective
        if objective.space.box is None:
            return
        best = objective.best.read()
        is_fixed, is_finite = to_host(
            torch.stack([objective.space.is_fixed.all(1), best.fun.isfinite()])
        )
        if (is_fixed := is_fixed & objective.budget.running).any():
            objective.budget.stop(Status.NONFINITE, is_fixed & ~is_finite)
            objective.budget.stop(Status.SETTLED, is_fixed)
            self.accept_starts(ProblemSubset(objective, np.flatnonzero(is_fixed)))

    @abstractmethod
    def accept_starts(self, subset: ProblemSubset) -> None:
        """Take the best points of these problems as their minima."""

    def open(self) -> None:
        """Before `fun` is probed for batching, try to meet the target with a few plain calls."""

    def check_target(self) -> None:
        """After a generation: examine the values that have met the target."""
        self.verdict.examine_target()

    def adopt(self, x: Tensor, rank: Tensor) -> None:
        """Offer points (problems, k, n) from elsewhere as parents, if the search has parents."""
