"""The gate to an objective under constraints. It ranks points, and adds each lane's penalty."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._evaluate import Candidate, Objective, ranked
from ..._problem.tags import LaneTags
from .constraints import ConstraintSet


def penalty_of(weight: Tensor, multiplier: Tensor) -> Tensor:
    """(lanes, 3, m) the `LaneTags.penalty` for weights w and multipliers λ, each (lanes, m).

    Such a lane sees the augmented Lagrangian f + Σ w/2 excess(c + λ/w)² - λ²/2w (Nocedal and
    Wright, section 17.4). The third row holds the constant.
    """
    return torch.stack([weight, multiplier, -multiplier / weight * multiplier / 2], dim=1)


class ConstrainedObjective(Objective):
    """Every feasible point ranks ahead of every infeasible one, and those rank by violation."""

    def __init__(self, constraints: ConstraintSet, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.constraints, self.constraint_functions = constraints, constraints.functions
        for function in constraints.functions:
            self.equip(function)
        self.constraint_tol = constraints.tol
        self.screens = False  # A low value of f alone says nothing.
        self.best.read().violation.fill_(math.inf)
        limits = torch.finfo(self.space.dtype)
        self._infeasible_ranks = math.sqrt(limits.max), limits.max / 64  # The least and the most.
        self._least_tolerance = constraints.tolerance.min().clamp_min(limits.tiny)

    @property
    def shows_fun_itself(self) -> bool:
        return False

    def record(
        self, x: Tensor, value: Tensor, grad: Tensor, tags: LaneTags, leaf: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        if tags.penalty is None:
            self.consider(x, value, grad.detach(), self.constraints.plain_values(x, tags), tags)
            return ranked(value), grad
        point = x.detach().requires_grad_() if leaf is None else leaf
        values = self.constraints.values(point, tags)
        weight, multiplier, constant = tags.penalty.unbind(1)
        excess = self.shifted_excess(values, weight, multiplier)
        term = constant.addcmul(weight * excess, excess, value=0.5).sum(1)
        (term_grad,) = torch.autograd.grad(
            term.sum(), point, create_graph=leaf is not None, materialize_grads=True
        )
        self.consider(x, value, grad.detach(), values.detach(), tags)
        return ranked(value + term.detach()), grad + term_grad

    def shifted_excess(self, values: Tensor, weight: Tensor, multiplier: Tensor) -> Tensor:
        """(lanes, m) the excess of c + λ/w, with a graph. Times w, it is the next multiplier."""
        lower, upper = self.constraints.lower, self.constraints.upper
        shifted = values.addcdiv(multiplier, weight)
        inside = (shifted > lower) & (shifted < upper)
        return (shifted - shifted.detach().clamp(lower, upper)).masked_fill(inside, 0.0)

    def consider(
        self,
        x: Tensor,
        value: Tensor,
        grad: Tensor,
        values: Tensor,
        tags: LaneTags,
        rounding: Tensor | None = None,
    ) -> Candidate:
        """Rank points where f is `value` and c is `values`, and offer them as the best.

        The `rounding` (lanes, m) of the values is forgiven too, where the caller knows it.
        """
        excess = self.constraints.excess(values).abs_()
        feasible = (excess <= self.allowance(tags, rounding)).all(1)
        violation = excess.amax(1).nan_to_num_(math.inf, math.inf)
        seen = Candidate(self.rank(ranked(value), violation, feasible), x, value, grad, violation)
        self.offer(seen, tags)
        return seen

    def allowance(self, tags: LaneTags, rounding: Tensor | None = None) -> Tensor:
        """(lanes, m) the excess that is forgiven: the tolerance, or a larger `rounding`.

        Far enough from the origin, rounding would excuse constraints that contradict each other.
        So it is capped until the problem is known to have a feasible point.
        """
        tolerance, most = tags.gather(self.constraints.tolerance), self.constraints.most_rounding
        if rounding is None or most is None:
            return tolerance
        is_known_feasible = tags.gather(self.is_feasible(self.best.read().rank)).unsqueeze(1)
        return tolerance.maximum(
            rounding.where(is_known_feasible, rounding.minimum(tags.gather(most)))
        )

    def violation(self, x: Tensor, tags: LaneTags) -> Tensor:
        # A point with a graph is never served by a replay, so these are the user's own values.
        values = self.constraints.values(x.detach().requires_grad_(), tags).detach()
        return self.constraints.excess(values).abs_().amax(1).nan_to_num_(math.inf, math.inf)

    def meets_constraints(self, x: Tensor, tags: LaneTags) -> Tensor:
        excess = self.constraints.excess(self.constraints.plain_values(x, tags)).abs_()
        return (excess <= self.allowance(tags)).all(1)

    def rank(self, f: Tensor, violation: Tensor, feasible: Tensor) -> Tensor:
        least, most = self._infeasible_ranks
        by_violation = (violation / self._least_tolerance).sqrt_().mul_(least).clamp_(least, most)
        rank = f.clamp_max(least / 2).where(feasible, by_violation)
        return rank.masked_fill_(f == math.inf, math.inf)

    def is_feasible(self, rank: Tensor) -> Tensor:
        return rank < self._infeasible_ranks[0]

    def is_tie(self, polished: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
        # The best point seen may be lower only because it uses up the tolerance.
        is_close = super().is_tie(polished, seen + noise, noise)
        return is_close & (polished < self._infeasible_ranks[0] / 2)
