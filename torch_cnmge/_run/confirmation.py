"""Where `fun` runs as a tape or on rows unasked, only what a plain call confirmed is reported."""

import math
import time

import numpy as np
import torch

from .._arrays import to_host
from .._evaluate import Candidate, Objective, ranked
from .._saving import Stateful
from .._search import Answer, Pool, Search

_MINIMA = 8  # The most that are listed, as each costs a plain call.


class Confirmed(Stateful):
    """The answer and the minima of each problem, with the values that plain calls gave."""

    saved = ("best", "is_minimum", "minima")

    def __init__(self, answer: Answer, minima: Pool) -> None:
        self.best = Candidate._make(map(torch.clone, answer.best))
        self.is_minimum, self.minima = answer.is_minimum.copy(), minima

    @property
    def answer(self) -> Answer:
        return Answer(self.best, self.is_minimum)

    @staticmethod
    def at_start(objective: Objective) -> "Confirmed":
        """Only the first problem has had a plain call."""
        best = objective.best.read()
        new = Confirmed(
            Answer(best, np.zeros(len(best.x), dtype=bool)), Pool.empty(best.x, _MINIMA)
        )
        new.best.rank[1:], new.best.fun[1:], new.best.grad[1:] = math.inf, math.nan, math.nan
        return new

    def update(self, search: Search, deadline: float) -> None:
        """Take over what `search` has found, while the time lasts. Raises `WrongValues`."""
        objective, held = search.objective, self.best
        best, is_minimum = search.answer()
        is_new = to_host(((best.x != held.x).any(1) | held.fun.isnan()) & (best.rank < math.inf))
        self.is_minimum[~is_new] = is_minimum[~is_new]
        for turn, problem in enumerate(np.flatnonzero(is_new).tolist()):
            if turn and time.monotonic() >= deadline:
                break
            row = slice(problem, problem + 1)
            value, grad = objective.confirm(best.x[row], best.fun[row], problem)
            held.x[row], held.fun[row] = best.x[row], value
            held.grad[row] = best.grad[row] if grad is None else grad
            held.rank[row] = ranked(value).where(
                objective.is_feasible(best.rank[row]), best.rank[row]
            )
            held.violation[row] = best.violation[row]
            self.is_minimum[problem] = is_minimum[problem]
        self._update_minima(objective, search.pools()[0].resized(_MINIMA), deadline)

    def _update_minima(self, objective: Objective, found: Pool, deadline: float) -> None:
        old = self.minima
        same = (found.x.unsqueeze(2) == old.x.unsqueeze(1)).all(3) & (old.f < math.inf).unsqueeze(1)
        f = old.f.unsqueeze(1).where(same, math.inf).amin(2)  # (problems, places)
        for problem, place in np.argwhere(to_host((f == math.inf) & (found.f < math.inf))):
            if time.monotonic() + objective.fun.caller.seconds >= deadline:
                if objective.space.problems == 1:
                    return  # The list of the last generation is the fuller one.
                break
            lane = (problem, slice(place, place + 1))
            f[lane] = ranked(objective.confirm(found.x[lane], found.f[lane], problem)[0])
        f, order = f.sort(dim=1, stable=True)
        x = found.x.gather(1, order.unsqueeze(2).expand_as(found.x))
        self.minima = Pool(x, f, found.grad_norm.gather(1, order))
