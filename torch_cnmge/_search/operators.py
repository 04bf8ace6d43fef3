"""The operators that make children, and how the lanes are shared among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from . import starts, sweep, variation
from .brood import Brood
from .flights import coarse_newton, deflated_newton
from .toolkit import Toolkit


@dataclass(frozen=True)
class Operator:
    name: str  # Operators of one kind and different sizes share a name.
    make: Callable[[Brood, int], Tensor]
    prior: float = 1.0  # Its share before anything is known.
    parents: int = 1  # Distinct parents that it needs.
    gradients: int = 0  # Evaluations that making one child takes.
    usable: Callable[[Toolkit], bool] = lambda toolkit: True
    head_start: float = 0.0  # Lanes that it gets first.
    most_parents: float = math.inf  # Few parents mean that descents repeat the same basins.

    def suits(self, parents: int, toolkit: Toolkit) -> bool:
        enough = self.parents <= parents <= self.most_parents
        return enough and self.usable(toolkit) and toolkit.plan.can_use(self.name, self.gradients)


def _unconstrained(toolkit: Toolkit) -> bool:
    return toolkit.objective.constraints is None


def _has_cheap_newton(toolkit: Toolkit) -> bool:
    system = toolkit.newton
    return system is not None and system.probes <= 32 and _unconstrained(toolkit)


def _has_small_hessian(toolkit: Toolkit) -> bool:
    alone = toolkit.objective.space.problems == 1
    return toolkit.n <= 16 and alone and _has_cheap_newton(toolkit)


def _has_rows(width: int, toolkit: Toolkit) -> bool:
    n = toolkit.objective.space.n
    return n % width == 0 and n >= 4 * width and toolkit.band is None and _unconstrained(toolkit)


def _has_basis(toolkit: Toolkit) -> bool:
    small = 1 < toolkit.objective.space.n <= 256
    return small and toolkit.dense is not None and toolkit.band is None and _unconstrained(toolkit)


def _is_long(toolkit: Toolkit) -> bool:
    return toolkit.n > 8


def _sweep(
    name: str, make: Callable[..., Tensor], points: int, low: float, high: float, **fields: Any
) -> Operator:
    fields = {"gradients": points, "usable": _unconstrained, **fields}
    return Operator(name, partial(make, points=points, low=low, high=high), **fields)


def _relocations(width: int) -> Operator:
    make, usable = partial(variation.relocations, width=width), partial(_has_rows, width)
    return Operator("relocations", make, gradients=variation.RELOCATION_TRIES, usable=usable)


OPERATORS = (
    Operator("fresh", partial(starts.fresh, low=0.03, high=0.5), prior=0.5, parents=0),
    Operator("fresh", partial(starts.fresh, low=0.5, high=4.0), prior=1.5, parents=0),
    Operator("fresh", partial(starts.fresh, low=4.0, high=100.0), parents=0),
    Operator("midpoints", variation.midpoints, parents=2),
    Operator("segments", variation.segments, parents=2),
    Operator("differences", variation.differences, parents=3),
    Operator("hop_all", partial(variation.hop_all, low=0.003, high=0.1), prior=0.5),
    Operator("hop_all", partial(variation.hop_all, low=0.1, high=0.5)),
    Operator("hop_all", partial(variation.hop_all, low=0.5, high=3.0), prior=0.5),
    Operator("hop_few", partial(variation.hop_few, low=0.03, high=0.7), prior=0.5),
    Operator("hop_few", partial(variation.hop_few, low=0.7, high=5.0)),
    Operator("drift", variation.drifts, usable=_is_long),
    _relocations(2),
    _relocations(3),
    _sweep("sweep", sweep.sweep, 64, 0.01, 1.0, prior=0.5),
    _sweep("sweep", sweep.sweep, 128, 1.5, 10.0, head_start=2.0),
    _sweep("eigenbasis", sweep.sweep_eigenbasis, 128, 0.5, 8.0, gradients=256, usable=_has_basis),
    Operator("coarse", coarse_newton, 0.7, gradients=64, usable=_has_cheap_newton, head_start=0.5),
    Operator(
        "deflation", deflated_newton, 0.5, gradients=100, usable=_has_small_hessian, most_parents=8
    ),
)

_GRADIENTS = np.array([op.gradients for op in OPERATORS])
_DEAR = 32  # Gradients a child.
_MEMORY = 0.9  # What is left of an operator's record after one generation.


class Payoff:
    """Shifts lanes toward the operators whose children are selected."""

    def __init__(self) -> None:
        self.tried = np.zeros(len(OPERATORS))
        self.earned = np.zeros(len(OPERATORS))
        self.owed = np.zeros(len(OPERATORS))  # Fractions of a lane, carried to the next time.

    def share(self, lanes: int, parents: int, toolkit: Toolkit) -> np.ndarray:
        """(operators,) how many of `lanes` children each operator makes."""
        plan = toolkit.plan
        prior = np.array([op.prior * op.suits(parents, toolkit) for op in OPERATORS])
        # The rate of success, drawn toward the average where there are few trials.
        average = (self.earned.sum() + 0.1) / (self.tried.sum() + 1)
        weight = prior * (0.15 * average + (self.earned + 2 * average) / (self.tried + 2))
        due = weight / weight.sum() * lanes
        if not self.tried.any() and not plan.is_crowded:
            due = due + [op.head_start for op in OPERATORS]
        self.owed = np.where(prior > 0, self.owed + due, 0.0)

        # Operators that evaluate get no more evaluations than the descents will, and take turns.
        allowance = (2 if plan.is_crowded else 12) * lanes / np.maximum(_GRADIENTS, 1)
        most = np.where(_GRADIENTS > 0, np.floor(allowance + (not plan.is_crowded)), lanes) * (
            prior > 0
        )
        dear = (_GRADIENTS > _DEAR) & (most > 0)
        most[dear & (np.arange(len(most)) != np.argmax(np.where(dear, self.owed, -np.inf)))] = 0
        counts = np.zeros(len(OPERATORS), dtype=np.int64)
        for _ in range(lanes):
            counts[np.argmax(np.where(counts < most, self.owed - counts, -np.inf))] += 1
        # One that has had all it may has had its turn; debts do not pile up.
        self.owed = np.where((counts == most) & (counts > 0), 0.0, self.owed - counts)
        self.owed -= self.owed.sum() * prior / prior.sum()
        return counts

    def record(self, counts: np.ndarray, reward: np.ndarray) -> None:
        """`reward` (children,) is in the order in which `counts` made them."""
        maker = np.repeat(np.arange(len(OPERATORS)), counts)
        self.tried = _MEMORY * self.tried + counts
        self.earned = _MEMORY * self.earned + np.bincount(maker, reward, len(OPERATORS))
