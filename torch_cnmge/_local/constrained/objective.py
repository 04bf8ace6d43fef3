"""The gate to an objective under constraints, which adds each lane's penalty and ranks points."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._evaluate import Candidate, Objective, ranked
from ..._problem.tags import LaneTags
from .constraints import ConstraintSet


class ConstrainedObjective(Objective):
    def __init__(self, constraints: ConstraintSet, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.constraints, self.constraint_functions = constraints, constraints.functions
        for function in constraints.functions:
            self.equip(function)
        self.constraint_tol = constraints.tol
        self.screens = False  # A low value alone says nothing.
        self.best.read().violation.fill_(math.inf)

    @property
    def shows_fun_itself(self) -> bool:
        return False

    def record(
        self, x: Tensor, value: Tensor, grad: Tensor, tags: LaneTags, leaf: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        f, constraints = ranked(value), self.constraints
        if tags.penalty is None:
            values, merit, merit_grad = constraints.values(x, tags), f, grad
        else:
            point = x.detach().requires_grad_() if leaf is None else leaf
            values = constraints.values(point, tags)
            term = constraints.term(values, tags.penalty)
            (term_grad,) = torch.autograd.grad(
                term.sum(), point, create_graph=leaf is not None, materialize_grads=True
            )
            merit, merit_grad = ranked(f + term.detach()), grad + term_grad
        rank, violation = constraints.judge(f, values.detach(), tags.gather(constraints.tolerance))
        self.offer(Candidate(rank, x, value, grad.detach(), violation), tags)
        return merit, merit_grad

    def allowance(
        self, tags: LaneTags, rounding: Tensor, consistent: Tensor | None = None
    ) -> Tensor:
        """(lanes, m) the tolerance, or else the entries' `rounding` where that is larger.

        Far enough out, rounding would excuse a contradiction too, so it has a cap except in lanes
        whose problem is known to be `consistent` (lanes, 1).
        """
        tolerance, most = tags.gather(self.constraints.tolerance), self.constraints.most_rounding
        if most is None:
            return tolerance
        capped = rounding.minimum(tags.gather(most))
        return tolerance.maximum(
            capped if consistent is None else rounding.where(consistent, capped)
        )

    def violation(self, x: Tensor, tags: LaneTags) -> Tensor:
        values = self.constraints.values(x.detach().requires_grad_(), tags)
        return self.constraints.violation(values.detach())

    def meets_constraints(self, x: Tensor, tags: LaneTags) -> Tensor:
        excess = self.constraints.excess(self.constraints.plain_values(x, tags)).abs_()
        return (excess <= tags.gather(self.constraints.tolerance)).all(1)

    def rank(self, f: Tensor, violation: Tensor, feasible: Tensor) -> Tensor:
        return self.constraints.rank(f, violation, feasible)

    def is_feasible(self, rank: Tensor) -> Tensor:
        return rank < self.constraints.infeasible_rank

    def is_tie(self, polished: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
        # The best point seen may be lower only because it uses up the tolerance.
        is_close = super().is_tie(polished, seen + noise, noise)
        return is_close & (polished < self.constraints.infeasible_rank / 2)
