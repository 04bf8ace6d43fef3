"""How the children of a generation are divided among the operators."""

from collections.abc import Sequence

import numpy as np

from ..._saving import Stateful
from .. import tuning
from ..hessians import Hessians
from .table import Operator


class OperatorShares(Stateful):
    """Shifts children toward the operators whose earlier ones were selected."""

    saved = ("_tried", "_earned", "_carried", "_descents")

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = operators
        self._gradients = np.array([op.gradients for op in operators])
        self.makes_starts = np.array([op.parents == 0 for op in operators])  # Independent ones.
        self._tried, self._earned = np.zeros((2, len(operators)))
        self._carried = np.zeros(len(operators))  # Fractions of a child, from the last division.
        self._descents = np.array([1.0, 40.0])  # How many there were, and their gradients.

    def has(self, name: str) -> bool:
        return any(op.name == name for op in self.operators)

    def divide(self, children: int, parents: int, hessians: Hessians) -> np.ndarray:
        """(operators,) how many of the `children` each operator makes."""
        plan, gradients = hessians.plan, self._gradients
        prior = np.array([op.weight(parents, hessians) for op in self.operators])
        # The mean reward, drawn toward that of all operators where there are few trials.
        mean = (self._earned.sum() + 0.1) / (self._tried.sum() + 1)
        weight = prior * (tuning.LEAST_SHARE * mean + (self._earned + 2 * mean) / (self._tried + 2))
        if plan.is_costly:  # For each gradient, the operator's own and the descent's.
            weight /= 1 + gradients * self._descents[0] / self._descents[1]
        due = weight / weight.sum() * children
        if not self._tried.any() and not (plan.is_large_batch or plan.is_costly):
            due = due + [op.head_start for op in self.operators]
        elif plan.is_costly and not plan.is_model:  # One try, as soon as it can be afforded.
            due = due + (self._tried == 0) * [op.head_start >= 1 for op in self.operators]
        due = np.where(prior > 0, self._carried + due, 0.0)

        is_short = plan.is_large_batch
        each = tuning.OPERATOR_GRADIENTS_IN_BATCH if is_short else tuning.OPERATOR_GRADIENTS
        affordable = np.floor(each * children / np.maximum(gradients, 1) + (not is_short))
        cap = np.where(gradients > 0, affordable, children) * (prior > 0)
        costly = (gradients > tuning.COSTLY_OPERATOR) & (cap > 0)
        cap[costly & (np.arange(len(cap)) != np.argmax(np.where(costly, due, -np.inf)))] = 0
        # Each child goes to the operator that is then owed most.
        given = np.arange(children)
        owed = np.where(given < cap[:, None], due[:, None] - given, -np.inf).ravel()
        chosen = np.argsort(-owed, kind="stable")[:children]
        counts = np.bincount(chosen // children, minlength=len(cap))
        # An operator at its cap carries nothing over.
        self._carried = np.where((counts == cap) & (counts > 0), 0.0, due - counts)
        self._carried -= self._carried.sum() * prior / prior.sum()
        return counts

    def record(self, maker: np.ndarray, reward: np.ndarray, gradients: float = 0) -> None:
        """For some children: the place of the operator that made each, and what it earned."""
        counts = np.bincount(maker, minlength=len(self.operators))
        kept = tuning.RETAINED ** min(1.0, len(reward) / tuning.CHILDREN_OF_RECORD)
        self._descents = kept * self._descents + [len(reward), max(gradients, 1)]
        self._tried = kept * self._tried + counts
        self._earned = kept * self._earned + np.bincount(maker, reward, len(counts))
