"""The run of a search on fresh samples, in which no value can be confirmed by a second call."""

import math
import time
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from .._arrays import to_device
from .._evaluate import SearchStopped
from .._evaluate.modes import choose_modes
from .._problem.stream import Stream
from .._search import Answer, Pool
from .._search.plan import Plan
from .._stochastic.search import StochasticSearch
from .base import BaseRun
from .scoring import Scorer
from .task import Task

_ASSESSING_SHARE = 0.08  # This share of `max_time` is kept back for the verdict.


class StochasticRun(BaseRun):
    search: StochasticSearch

    def __init__(self, task: Task) -> None:
        self.stream = Stream(task.batches, task.seed, task.layout.device)
        try:
            draws, batch = self.stream.next()
            curvature = replace(task, draws=draws, batch=batch, target=None).open(checked=True)
        except BaseException:
            self.stream.close()
            raise
        objective, scorer = curvature.objective, None if task.score is None else Scorer(task)
        if not objective.fun.is_chosen:
            with suppress(SearchStopped):  # The probes compare calls on the first sample.
                choose_modes(objective, checked=True)
        plan = Plan(objective, task.options, task.starts, task.gtol, task.patience)
        search = StochasticSearch(curvature, plan, self.stream, task.seed, task.target, scorer)
        super().__init__(task, curvature, search)
        if task.deadline < math.inf:
            self.budget.deadline -= _ASSESSING_SHARE * max(task.deadline - time.monotonic(), 0)

    def advance(self) -> None:
        with suppress(SearchStopped):
            self.search.settle_fixed()
            self.objective.check_stops()
            self.search.advance()

    def finish(self) -> None:
        self.budget.deadline = self.task.deadline
        self.search.finish()
        if self._history_nfev:
            self._history_nfev[-1] = self.budget.nfev
            self._history_fun[-1] = self.objective.best.read().fun.clone()

    def close(self) -> None:
        self.stream.close()

    def _reported(self, is_interim: bool) -> tuple[Answer, Tensor, Pool]:
        score = to_device(self.search.report.score, self.task.x0.device, self.task.x0.dtype)
        return self.search.answer(), score, self.search.pools()[0]
