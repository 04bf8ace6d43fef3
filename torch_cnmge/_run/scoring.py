"""`score`: a second function of x, which chooses among the points that a search has found."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Candidate, Objective, choose_rows, ranked
from .._problem.draws import seeded
from .._problem.outputs import read_value
from .._problem.space import distances
from .._problem.tags import NO_TAGS, LaneTags
from .._search import Answer, Pool
from .task import Task


class Scorer:
    """Calls `score`, outside the budgets, and with the same random numbers at every point."""

    def __init__(self, task: Task) -> None:
        self._task, self._score = task, task.score
        self._function = task.unlimited().batched(self._call, "score", self._read, args=())
        if not task.is_batch:  # One call a point, as a validation set may be large.
            self._function.fall_back(None)
        self._known: tuple[Tensor, Tensor] | None = None  # The last points, and their scores.

    def _call(self, x: Any) -> Any:
        assert self._score is not None
        module = self._task.module
        modes = [] if module is None else [(part, part.training) for part in module.modules()]
        try:
            return self._score(x)
        finally:
            for part, was_training in modes:  # `score` may call .eval().
                part.training = was_training

    def _read(self, value: Any, lead: tuple[int, ...]) -> Tensor:
        return read_value(self._task.layout, value, lead, "score")

    def __call__(self, x: Tensor, is_wanted: Tensor | None = None) -> Tensor:
        """(problems, count) at `x` (problems, count, n). NaN and unwanted scores are infinite."""
        scores = torch.full_like(x[..., 0], math.inf)
        is_new = scores.isinf() if is_wanted is None else is_wanted.clone()
        if self._known is not None and x.numel() * self._known[0].shape[1] <= 1 << 24:
            is_same = (x.unsqueeze(2) == self._known[0].unsqueeze(1)).all(3) & is_new.unsqueeze(2)
            scores = self._known[1].unsqueeze(1).where(is_same, math.inf).amin(2)
            is_new &= scores.isinf()
        points, places = x.flatten(0, 1), is_new.flatten().nonzero()[:, 0]
        for part in places.split(4096 if self._task.is_batch else 1) if len(places) else ():
            tags = LaneTags.of(np.zeros(len(part), dtype=np.int64), x.device)
            with seeded(0, x.device):
                scores.view(-1)[part] = ranked(self._function(points[part], tags).detach())
        self._known = x.clone(), scores
        return scores


class Chooser:
    """Of the best point and the listed minima, the one with the lowest score is the answer."""

    def __init__(self, scorer: Scorer, objective: Objective) -> None:
        self._scorer, self._objective = scorer, objective
        # A `Pool` keeps no gradients or violations. `complete` finds those of a chosen minimum.
        self._grad = torch.full_like(objective.space.x0, math.nan)
        self._violation = torch.zeros_like(self._grad[:, 0])
        scorer(objective.space.x0.unsqueeze(1))  # A fault in `score` shows before any work.

    def among(self, answer: Answer, minima: Pool) -> tuple[Answer, Tensor]:
        """The chosen answer, and its score (problems,)."""
        best, minima = answer.best, minima.trimmed()
        x = torch.cat([best.x.unsqueeze(1), minima.x], dim=1)
        f = torch.cat([best.fun.unsqueeze(1), minima.f], dim=1)
        is_wanted = f.isfinite()
        # A listed copy of the best point is less well polished.
        away = distances(minima.x, x[:, :1], *self._objective.space.units(NO_TAGS))[..., 0]
        is_wanted[:, 1:] &= (away > 1e-3) & self._objective.is_feasible(minima.f)
        score, place = self._scorer(x, is_wanted).min(1)
        is_other = (place > 0) & (score < math.inf)
        x, f = (t[torch.arange(len(x), device=x.device), place] for t in (x, f))
        other = Candidate(f, x, f, self._grad, self._violation)
        is_minimum = answer.is_minimum | to_host(is_other)
        return Answer(choose_rows(is_other, other, best), is_minimum), score

    def complete(self, answer: Answer, minima: Pool) -> None:
        """Once the search is over, evaluate the minima that `among` chooses."""
        objective, x = self._objective, self.among(answer, minima)[0].best.x
        self._violation = objective.violation(x, objective.tags_of(np.arange(len(x))))
        is_due = to_host((x != answer.best.x).any(1))
        if objective.derivative.is_differenced:  # The differences must not overrun `max_evals`.
            budget = objective.budget
            is_due = is_due & (budget.spent + objective.evals_per_gradient <= budget.max_evals)
        problems, size = np.flatnonzero(is_due), objective.rows_that_fit(2)
        for start in range(0, len(problems), size):
            part = problems[start : start + size]
            index = to_device(part, x.device)
            self._grad[index] = objective.uncounted_gradients(x[index], objective.tags_of(part))
