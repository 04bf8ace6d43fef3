"""The answer that a stochastic search reports, with its score and its verdict."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Candidate, Incumbent, choose_rows, ranked
from .._findings import OF_ANSWER, Finding, Flaw
from .._saving import Stateful
from .._verify.verdict import Verdict
from .assessment import assess
from .feed import Feed


class Report(Stateful):
    """The only writer of `objective.best`, which holds the answer's point, value and gradient."""

    saved = ("score", "has_verdict", "is_minimum")

    def __init__(self, feed: Feed, verdict: Verdict) -> None:
        self._feed, self._objective, self._verdict = feed, feed.objective, verdict
        problems = feed.objective.space.problems
        self.score = np.full(problems, math.nan)  # It stays NaN if the call has no `score`.
        self.has_verdict, self.is_minimum = np.zeros((2, problems), dtype=bool)

    def replace(self, x: Tensor, value: np.ndarray, is_new: np.ndarray) -> None:
        """Make `x` (problems, n) the answer where it `is_new`, with the `value` from its race."""
        self._store(x, to_device(value, x.device, x.dtype), torch.full_like(x, math.nan), is_new)
        self.has_verdict &= ~is_new
        self.is_minimum &= ~is_new
        self._verdict.findings[is_new, OF_ANSWER] = Finding(error=math.nan).to_row()

    def judge(self, steps: float) -> np.ndarray:
        """Give a verdict on the running problems' answers, which took about that many `steps`.

        Returns (problems,) the standard errors of their values.
        """
        objective = self._objective
        x, due = objective.best.read().x, objective.budget.running
        objective.fun.audit.begin_anew()
        if (found := assess(self._feed, x, steps)) is None:
            return np.full(len(x), math.inf)
        self._store(x, found.fun, found.grad, due)
        is_level, errors = to_host(found.is_level), to_host(found.error).astype(float)
        self.has_verdict |= due
        self.is_minimum[due] = is_level[due]
        steepest = found.blame.topk(1).indices
        values, places, entries = map(to_host, (found.fun, steepest, x.gather(1, steepest)))
        for problem in np.flatnonzero(due):
            flaw = Flaw.NONE if is_level[problem] else Flaw.GRADIENT
            variables = ((places[problem, 0], entries[problem, 0]),)
            finding = Finding(flaw, values[problem], errors[problem], variables)
            self._verdict.findings[problem, OF_ANSWER] = finding.to_row()
        return errors

    def _store(self, x: Tensor, fun: Tensor, grad: Tensor, wanted: np.ndarray) -> None:
        held = self._objective.best.read()
        new = Candidate(ranked(fun), x, fun, grad, held.violation)
        self._objective.best = Incumbent(choose_rows(to_device(wanted, x.device), new, held))
