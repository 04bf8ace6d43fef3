"""How the children of a generation are divided among the operators."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..._local.lbfgs import LBFGS_COST
from ..._saving import Stateful
from .. import tuning
from .context import OperatorContext
from .table import Operator

_LEAST_SHARE = 0.15  # So that none starves, each operator gets this share of the mean reward.
_RETAINED, _FADING_CHILDREN = 0.9, 12  # The statistics fade to 0.9 in a generation of 12 or more.
_COSTLY = 32  # Of the operators that take more gradients for a child, only one runs a generation.


class OperatorShares(Stateful):
    """Shifts children toward the operators whose earlier children were selected."""

    saved = ("_tried", "_earned", "_owed", "_descents")

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = operators
        self._gradients = np.array([op.gradients for op in operators])
        self._calls = np.array([op.calls for op in operators])
        self._head_starts = np.array([op.head_start for op in operators])
        self.makes_starts = np.array([op.parents == 0 for op in operators])
        # For each operator: fading sums of its children and their rewards, and the fraction of a
        # child that it is owed from the last division.
        self._tried, self._earned, self._owed = np.zeros((3, len(operators)))
        self._descents = np.array([1.0, 40.0])  # Fading sums of all descents, and their gradients.

    def has(self, name: str) -> bool:
        return any(op.name == name for op in self.operators)

    def divide(self, children: int, parents: int, ctx: OperatorContext) -> np.ndarray:
        """(operators,) how many of the `children` each operator makes from so many `parents`."""
        profile, gradients = ctx.plan.profile, self._gradients
        allowance = profile.operator_gradients * children // np.maximum(gradients, 1)
        cap = np.where(gradients > 0, allowance + (profile.operator_gradients > 0), children)
        prior = np.array([op.weight(parents, ctx) for op in self.operators]) * (cap > 0)
        cap *= prior > 0

        # Each operator's mean reward, drawn toward the mean of all while it has had few children.
        mean = (self._earned.sum() + 0.1) / (self._tried.sum() + 1)
        reward = _LEAST_SHARE * mean + (self._earned + 2 * mean) / (self._tried + 2)
        weight = prior * (reward / mean) ** profile.greed
        if profile.rewards_per_gradient:  # A child costs the operator's gradients and a descent's.
            cost = gradients.astype(float)
            if (round_time := ctx.plan.native_round(LBFGS_COST)) is not None:
                cost += self._calls * tuning.CALL_TIME / round_time
            weight /= 1 + cost * self._descents[0] / self._descents[1]
        head_start = profile.head_start * self._head_starts * (self._tried == 0)
        due = np.where(prior > 0, self._owed + weight / weight.sum() * children + head_start, 0.0)

        costly = (gradients > _COSTLY) & (cap > 0)
        cap[costly & (np.arange(len(cap)) != np.argmax(np.where(costly, due, -np.inf)))] = 0
        # Each child goes to the operator that is then owed most. `claims[i, k]` is what operator i
        # is still owed after k children.
        given = np.arange(children)
        claims = np.where(given < cap[:, None], due[:, None] - given, -np.inf)
        chosen = np.argsort(-claims.ravel(), kind="stable")[:children]
        counts = np.bincount(chosen // children, minlength=len(cap))
        # An operator that reached its cap is owed nothing. The debts are kept summing to zero.
        self._owed = np.where((counts == cap) & (counts > 0), 0.0, due - counts)
        self._owed -= self._owed.sum() * prior / prior.sum()
        return counts

    def make(self, counts: np.ndarray, ctx: OperatorContext) -> list[Tensor]:
        """The children (problems, count, n) of each operator that has a positive count."""
        makers = zip(self.operators, counts.tolist(), strict=True)
        return [operator.make(ctx, count) for operator, count in makers if count]

    def record(self, maker: np.ndarray, reward: np.ndarray, gradients: float = 0) -> None:
        """Note each child's operator and `reward`, and the `gradients` of all their descents."""
        counts = np.bincount(maker, minlength=len(self.operators))
        kept = _RETAINED ** min(1.0, len(reward) / _FADING_CHILDREN)
        self._descents = kept * self._descents + [len(reward), max(gradients, 1)]
        self._tried = kept * self._tried + counts
        self._earned = kept * self._earned + np.bincount(maker, reward, len(counts))
