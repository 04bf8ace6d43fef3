"""What the entry points need of a search."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._objective.best import Sighting
from .._objective.objective import Objective
from .population import Pool


class Answer(NamedTuple):
    best: Sighting  # One row for each problem.
    is_minimum: np.ndarray  # (problems,) whether `best` was found to be a local minimum


class Search(ABC):
    """A recipe over the local solvers, advanced one generation at a time."""

    objective: Objective
    minima: Pool  # The lowest distinct local minima that each problem has met.

    @abstractmethod
    def advance(self) -> None:
        """Run one generation, and stop in the ledger the problems that are finished.

        `SearchStopped` or an interrupt may end it at any evaluation.
        """

    @abstractmethod
    def answer(self) -> Answer:
        """The best so far. Evaluates nothing, and is valid at any moment."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that the next generation depends on besides the gate, as tensors and numbers."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict` taken between two generations."""
