"""What a run needs of a search for a minimum."""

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
    """A recipe over the local solvers. Its state is saved between two generations."""

    objective: Objective
    verdict: Verdict
    confirms_values = False  # Whether it can start again, should a tape turn out to be wrong.

    @abstractmethod
    def advance(self) -> None:
        """Run one generation, and stop in the budget the problems that are finished.

        `SearchStopped` or an interrupt may end it at any evaluation.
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
        """After `restart_from`."""

    def settle_fixed(self) -> None:
        """Stop the problems that have no free variable, whose start has been evaluated."""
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
        """Try whatever needs only plain calls, and may make all else needless."""

    def check_target(self) -> None:
        """After a generation: examine the values that have met the target."""
        self.verdict.examine_target()

    def adopt(self, x: Tensor, rank: Tensor) -> None:
        """Take points (problems, k, n) that were found elsewhere as parents, if it has any."""
