"""Comparing each problem's best value with a true call of `fun`, after a generation.

A value may have come from a tape, from machine code or from residuals in place of `fun`, and a
callback may have changed `fun` since.
"""

import math

import numpy as np
from torch import Tensor

from .._objective import ROUNDING, Candidate, Objective, Stateful, ranked, to_device, to_host


class Recheck(Stateful):
    saved = ("_checked_x",)

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._checked_x = objective.space.x0  # (problems, n) the best points at the last check

    def corrected_best(self, stale: np.ndarray | bool = False) -> Candidate | None:
        """`None` if the best values are true. Otherwise the best points with their true values.

        Whatever gave the wrong values is then no longer used. The problems that are `stale` are
        compared whatever gave their values, at the cost of an evaluation.
        """
        objective = self._objective
        is_doubted = any(function.engine.is_doubted for function in objective.functions)
        problems = self._problems_due(stale | is_doubted)
        if len(problems) == 0:
            return None
        best = objective.best.read()
        self._checked_x = best.x.clone()
        true = self._called_again(best, problems, with_constraints=is_doubted)
        # A tape has spared the true call that checks it, and the other causes have not.
        if objective.squares or np.any(stale):
            budget = objective.budget
            budget.spent[problems] += budget.spent[problems] < budget.max_evals
        if not is_doubted and self._agree(best, true.fun):
            return None
        self._drop_the_cause(is_doubted)
        self._checked_x = objective.space.x0
        is_within = true.violation <= best.violation + objective.constraint_tol
        feasible = objective.is_feasible(best.rank) & is_within
        return true._replace(rank=objective.rank(ranked(true.fun), true.violation, feasible))

    def _problems_due(self, in_any_case: np.ndarray | bool) -> np.ndarray:
        """The problems of that mask, and those whose new best point `fun` may not have seen."""
        objective, fun = self._objective, self._objective.fun
        is_due = np.broadcast_to(in_any_case, objective.space.problems)
        # Where the mode is checked, each point that is reported gets a plain call anyway.
        if objective.squares or (fun.engine.replaced_calls and not fun.is_checked):
            is_due = is_due | to_host((objective.best.read().x != self._checked_x).any(1))
        return np.flatnonzero(is_due)

    def _called_again(
        self, best: Candidate, problems: np.ndarray, with_constraints: bool
    ) -> Candidate:
        """`best` with what true calls give in `problems`: values, and perhaps violations."""
        objective, size = self._objective, self._objective.rows_that_fit()
        value, violation = best.fun.clone(), best.violation.clone()
        for part in np.split(problems, range(size, len(problems), size)):
            index, tags = to_device(part, value.device), objective.tags_of(part)
            value[index] = objective.uncounted_values(best.x[index], tags)
            if with_constraints:
                violation[index] = objective.violation(best.x[index], tags)
        return best._replace(fun=value, violation=violation)

    def _agree(self, best: Candidate, true: Tensor) -> bool:
        objective, eps = self._objective, self._objective.space.eps
        fall = (objective.start_value - true).abs().nan_to_num(0.0, 0.0)
        # A term that is no square may have been lost in the large values at the start.
        share = ROUNDING * eps**0.6 if objective.squares == "noticed" else 1
        is_close = (best.fun - true).abs() <= (true.abs() + fall * share) * eps**0.4
        return bool(to_host((is_close | (best.rank == math.inf)).all()))

    def _drop_the_cause(self, is_doubted: bool) -> None:
        """An engine that `is_doubted` has already been turned off, by an audit."""
        objective, fun = self._objective, self._objective.fun
        if not is_doubted:
            # Noticed residuals are the likelier cause, and go first.
            if objective.squares != "noticed" and fun.engine.replaced_calls:
                fun.engine.distrust(fun.name)
            objective.squares = ""
        for function in objective.functions:
            function.engine.is_doubted = False
            if not function.engine.is_on:  # The search goes on from true values alone.
                function.engine.replaced_calls = 0
