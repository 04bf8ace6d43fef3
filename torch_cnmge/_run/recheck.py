"""Comparing each problem's best value with a true call of `fun`, after a generation.

A value may have come from a tape, from machine code or from residuals in place of `fun`, and a
callback may have changed `fun` since.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import ROUNDING, Candidate, Objective, ranked
from .._problem.tags import LaneTags
from .._saving import Stateful

_ERRORS = 16  # Times its estimated rounding error, by which the lowest of many values may be off.


class Recheck(Stateful):
    saved = ("_checked_x",)

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._checked_x = objective.space.x0  # (problems, n) the best points at the last check

    def after_generation(self) -> Candidate | None:
        """Check each new best point that `fun` itself may not have seen.

        Like the two other checks, it returns `None` if the best values are true. Otherwise it
        returns the best points with their true values, and what gave the wrong ones is dropped.
        """
        objective = self._objective
        if not (objective.squares or self._is_replayed or self._is_doubted):
            return None
        is_new = to_host((objective.best.read().x != self._checked_x).any(1))
        # A replayed value was counted as the call that now checks it. Residuals were another call.
        return self._corrected(is_new, is_counted=bool(objective.squares))

    def after_callback(self) -> Candidate | None:
        """A recording does not see what a callback has changed. This check counts no evaluation,
        so that a callback which changes nothing leaves the search as it is.
        """
        running = self._objective.budget.running
        return self._corrected(running, is_counted=False) if self._is_replayed else None

    def at_the_end(self, problems: np.ndarray) -> Candidate | None:
        """Check the problems of that mask, whatever gave their values."""
        return self._corrected(problems, is_counted=True)

    @property
    def _is_replayed(self) -> bool:
        """Where the mode is checked, each point that is reported gets a plain call anyway."""
        fun = self._objective.fun
        return fun.engine.replaced_calls > 0 and not fun.is_checked

    @property
    def _is_doubted(self) -> bool:
        """Whether an audit has found wrong a recording or machine code that was in use."""
        return any(function.engine.is_doubted for function in self._objective.functions)

    def _corrected(self, is_due: np.ndarray, is_counted: bool) -> Candidate | None:
        objective, budget, is_doubted = self._objective, self._objective.budget, self._is_doubted
        problems = np.flatnonzero(is_due | is_doubted)
        if len(problems) == 0:
            return None
        best = objective.best.read()
        self._checked_x = best.x.clone()
        true = self._for_each(problems, objective.uncounted_values, best.x, best.fun)
        budget.spent[problems] += is_counted & (budget.spent[problems] < budget.max_evals)
        if not is_doubted and self._agree(best, true):
            return None
        violation = best.violation
        if is_doubted:
            violation = self._for_each(problems, objective.violation, best.x, violation)
        self._drop_the_cause(is_doubted)
        self._checked_x = objective.space.x0
        is_within = violation <= best.violation + objective.constraint_tol
        rank = objective.rank(ranked(true), violation, objective.is_feasible(best.rank) & is_within)
        return best._replace(rank=rank, fun=true, violation=violation)

    def _for_each(
        self,
        problems: np.ndarray,
        function: Callable[[Tensor, LaneTags], Tensor],
        x: Tensor,
        others: Tensor,
    ) -> Tensor:
        """(all problems,) `function` at the rows `problems` of `x`, and `others` elsewhere."""
        objective, size, found = self._objective, self._objective.rows_that_fit(2), others.clone()
        for part in np.split(problems, range(size, len(problems), size)):
            index = to_device(part, x.device)
            found[index] = function(x[index], objective.tags_of(part))
        return found

    def _agree(self, best: Candidate, true: Tensor) -> bool:
        """Whether rounding explains the difference between each best value and the `true` one."""
        objective, eps = self._objective, self._objective.space.eps
        gap = (best.fun - true).abs().where(best.rank < math.inf, 0.0)
        size = true.abs().nan_to_num(0.0, 0.0)
        fall = (objective.start_value - true).abs().nan_to_num(0.0, 0.0)
        allowed = size * eps**0.4 + fall * (ROUNDING * eps)
        is_close, is_near = to_host(torch.stack([gap <= allowed, gap <= (size + fall) * eps**0.4]))
        if is_close.all():
            return True
        # Residuals were noticed at the start, where large values can hide a small further term.
        if objective.squares == "noticed" or not is_near.all():
            return False
        doubtful = np.flatnonzero(~is_close)
        error = self._for_each(doubtful, objective.uncounted_error, best.x, torch.zeros_like(gap))
        return bool(to_host((gap <= allowed + _ERRORS * error.nan_to_num(math.inf)).all()))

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
