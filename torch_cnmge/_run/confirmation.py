"""Confirming by true calls of `fun` what a search reports.

A value may have come from a tape, from machine code or from residuals in place of `fun`, and a
callback may have changed `fun` since. `Batched.check` audits a few lanes now and then. This module
checks each new answer, after the generation that found it.
"""

import math
import time

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Candidate, choose_rows, ranked
from .._evaluate.rounding import doubt
from .._precision import ROUNDING
from .._problem.tags import NO_TAGS
from .._saving import Stateful
from .._search import Answer, Pool, Search

_MINIMA = 8  # The most that are listed if each costs a plain call.
_NEIGHBOURS = 12  # The most points, a few roundings from the answer, that are tried in its place.
_ERRORS = 16  # The lowest of many values may be off by this many times its rounding error.


class Confirmed(Stateful):
    """The last answer of each problem that a true call has confirmed, with that call's value."""

    saved = ("best", "is_minimum", "minima")

    def __init__(self, search: Search, deadline: float) -> None:
        self._search, self._objective, self._deadline = search, search.objective, deadline
        self.reset(Answer(search.objective.best.read(), search.answer().is_minimum))
        if self.is_needed:  # Only the first problem has had a plain call.
            self.best.rank[1:], self.best.fun[1:], self.best.grad[1:] = math.inf, math.nan, math.nan

    def reset(self, answer: Answer, minima: Pool | None = None) -> None:
        """Take values that are known to be true."""
        self.best = Candidate._make(map(torch.clone, answer.best))
        self.is_minimum = answer.is_minimum.copy()
        self.minima = (minima or Pool.empty(answer.best.x, 1)).resized(_MINIMA)

    @property
    def is_needed(self) -> bool:
        """Whether the search may hold values that `fun` itself did not give."""
        objective = self._objective
        is_replaced = objective.squares or objective.fun.engine.replaced_calls
        return bool(is_replaced or self._is_doubted)

    @property
    def _is_doubted(self) -> bool:
        return any(function.engine.is_doubted for function in self._objective.functions)

    @property
    def answer(self) -> Answer:
        return Answer(self.best, self.is_minimum)

    def interim(self) -> Answer:
        """The search's best points with true values, within a generation. Nothing is kept."""
        problems = np.arange(len(self.is_minimum))
        if self._objective.fun.calls_singly and len(problems) > 1:
            return self.answer  # A call for each problem would hold up the search.
        best = self._search.answer().best
        true, _ = self._true_values(best.x, problems, best.fun)
        return Answer(best._replace(fun=true), np.zeros_like(self.is_minimum))

    def update(self, again: np.ndarray | bool = False, is_counted: bool = False) -> bool:
        """Check each new answer, and those of the mask `again`. Returns whether all were right.

        If they were not, `best` holds true values to start again from, and the back end that gave
        the wrong ones has been dropped.
        """
        objective, held, was_doubted = self._objective, self.best, self._is_doubted
        best, is_minimum = self._search.answer()
        is_new = to_host(((best.x != held.x).any(1) | held.fun.isnan()) & (best.rank < math.inf))
        due = np.flatnonzero((is_new & self.is_needed) | again | was_doubted)
        true, checked = self._true_values(best.x, due, best.fun)
        spent, most = objective.budget.spent, objective.budget.max_evals
        spent[checked] += is_counted & (spent[checked] < most)
        if was_doubted or (len(checked) and not self._agree(best.x, best.fun, true, best.rank)):
            return self._correct(best)
        is_checked = np.isin(np.arange(len(is_new)), checked)
        is_current = is_checked | ~is_new  # The others came after the deadline.
        true = true.where(to_device(is_checked, true.device) | best.rank.isinf(), held.fun)
        self.is_minimum = np.where(is_current, is_minimum, self.is_minimum)
        rank = ranked(true).where(objective.is_feasible(best.rank), best.rank)
        confirmed = best._replace(rank=rank, fun=true)
        if len(checked) and self.is_needed and not objective.budget.running.any():
            confirmed = self._off_steep_side(confirmed, best.fun)
        self.best = choose_rows(to_device(is_current, true.device), confirmed, held)
        if len(checked) and (replayer := objective.fun.replayers.get(objective.job)):
            row = slice(checked[0], checked[0] + 1)
            data = objective.fun.data_of(objective.tags_of(checked[:1]), 1)
            replayer.refresh(best.x[row], data, best.fun[row], true[row])
        return not objective.fun.is_unproven or self._update_minima() or self._correct(self.best)

    def _off_steep_side(self, answer: Candidate, fast: Tensor) -> Candidate:
        """An answer on a kink may be on its gentle side by the rounding of the back end that gave
        the `fast` value, and on its steep side in `fun` itself. Then take a neighbour that is not.
        """
        objective, space, budget = self._objective, self._objective.space, self._objective.budget
        if space.problems > 1 or objective.constraint_functions or not self.is_minimum[0]:
            return answer
        noise = (
            (answer.fun.abs() * ROUNDING + objective.start_value.abs() / ROUNDING)
            * ROUNDING
            * space.eps
        )
        for turn in range(1, 1 + _NEIGHBOURS):
            has_room = budget.spent[0] < budget.max_evals and time.monotonic() < self._deadline
            if not (has_room and to_host(answer.fun > fast + noise)[0]):
                break
            move = (space.irregular() * (100 * turn)).sin() * (turn * space.eps)
            x = space.project(answer.x * (1 + move), NO_TAGS)
            value = objective.uncounted_values(x, NO_TAGS)
            budget.spent[0] += 1
            moved = answer._replace(x=x, rank=ranked(value), fun=value)
            answer = choose_rows(moved.rank < answer.rank, moved, answer)
        return answer

    def _update_minima(self) -> bool:
        """Give each newly listed minimum a plain call. Returns whether all values were right."""
        objective, old, found = self._objective, self.minima, self._search.pools()[0]
        found = found.resized(_MINIMA)
        same = (found.x.unsqueeze(2) == old.x.unsqueeze(1)).all(3) & (old.f < math.inf).unsqueeze(1)
        f = old.f.unsqueeze(1).where(same, math.inf).amin(2)  # (problems, places)
        for place, is_new in enumerate(to_host((f == math.inf) & (found.f < math.inf)).T):
            if time.monotonic() + objective.fun.caller.seconds >= self._deadline:
                if objective.space.problems == 1:
                    return True  # The list of the last generation is the fuller one.
                break
            if is_new.any():
                x, listed = found.x[:, place], found.f[:, place]
                true, checked = self._true_values(x, np.flatnonzero(is_new), listed)
                if not self._agree(x, listed, true, listed):
                    return False
                f[checked, place] = ranked(true[checked])
        f, order = f.sort(dim=1, stable=True)
        x = found.x.gather(1, order.unsqueeze(2).expand_as(found.x))
        self.minima = Pool(x, f, found.grad_norm.gather(1, order))
        return True

    def _true_values(
        self, x: Tensor, problems: np.ndarray, others: Tensor
    ) -> tuple[Tensor, np.ndarray]:
        """`others` (problems,) with true values at `x` for `problems`, and those that got one.

        In the modes "tape" and "direct", only one call is made after the deadline.
        """
        objective, values, done = self._objective, others.clone(), 0
        size = 1 if objective.fun.calls_singly else objective.rows_that_fit(2)
        deadline = self._deadline if objective.fun.is_unproven else math.inf
        while done < len(problems) and not (done and time.monotonic() >= deadline):
            part = problems[done : done + size]
            index, done = to_device(part, x.device), done + len(part)
            values[index] = objective.uncounted_values(x[index], objective.tags_of(part))
        return values, problems[:done]

    def _agree(self, x: Tensor, fast: Tensor, true: Tensor, rank: Tensor) -> bool:
        """Whether rounding explains the difference between each `fast` value and the `true` one."""
        objective, space = self._objective, self._objective.space
        gap = (fast - true).abs().where(rank < math.inf, 0.0)
        size = true.abs().nan_to_num(0.0, 0.0)
        fall = (objective.start_value - true).abs().nan_to_num(0.0, 0.0)
        tolerance = space.precision.agreed
        allowed = size * tolerance + fall * (ROUNDING * space.eps)
        is_close, is_near = to_host(torch.stack([gap <= allowed, gap <= (size + fall) * tolerance]))
        if is_close.all():
            return True
        # Residuals were noticed at the start, where large values can hide a small further term.
        if objective.squares == "noticed" or not is_near.all():
            return False
        doubtful = np.flatnonzero(~is_close)
        for part in np.array_split(doubtful, math.ceil(len(doubtful) / objective.rows_that_fit(2))):
            index = to_device(part, x.device)
            error = objective.uncounted_error(x[index], objective.tags_of(part))
            allowed[index] += _ERRORS * error.nan_to_num(math.inf)
        return bool(to_host((gap <= allowed).all()))

    def _correct(self, latest: Candidate) -> bool:
        """Drop the cause of wrong values. Keep the better of `latest` and the last answer."""
        objective, fun = self._objective, self._objective.fun
        if not self._is_doubted:  # Otherwise an audit has dropped the cause already.
            # Noticed residuals are the likelier cause, and go first.
            if objective.squares != "noticed" and fun.engine.replaced_calls:
                fun.distrust()
            objective.squares = ""
        for function in objective.functions:
            function.engine.is_doubted = False
        if not (fun.is_unproven or (fun.engine.is_on and fun.replayers)):
            fun.engine.replaced_calls = 0  # The search goes on from true values alone.
        latest, earlier = self._measured(latest), self._measured(self.best)
        best = choose_rows(earlier.rank < latest.rank, earlier, latest)
        self.reset(Answer(best, np.zeros_like(self.is_minimum)))
        return False

    def _measured(self, points: Candidate) -> Candidate:
        """One point of each problem, ranked by true calls of `fun` and of the constraints."""
        objective, problems = self._objective, np.arange(len(points.x))
        true, _ = self._true_values(points.x, problems, torch.full_like(points.fun, math.nan))
        tags, value = objective.tags_of(problems), ranked(true)
        if objective.careful.any():  # Otherwise a value that is rounding error would win again.
            error = objective.uncounted_error(points.x, tags)
            error = error.where(to_device(objective.careful, error.device), 0.0)
            value = value + doubt(true, error, objective.space.precision)
        violation = objective.violation(points.x, tags)
        is_within = violation <= points.violation + objective.constraint_tol
        rank = objective.rank(value, violation, objective.is_feasible(points.rank) & is_within)
        return points._replace(rank=rank, fun=true, violation=violation)
