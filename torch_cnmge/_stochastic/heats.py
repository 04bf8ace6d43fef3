"""When a heat begins and ends, and what the heats so far have shown.

A *heat* races new starts against the champion, until the last of them has settled or cannot catch
up. Its *leader* is its best lane. The problems of a batch run their heats together.
"""

import math

import numpy as np

from .._saving import Stateful
from .._search.plan import Plan

_CATCH_UP = 3  # A heat ends if its leader would not reach the champion in this many more stages.
_MISSES_IF_RUGGED = 8  # Where there are several minima, this many heats must fail in a row.


class Heats(Stateful):
    """The arrays are (problems,)."""

    saved = ("is_on", "count", "found", "_misses", "_has_won", "_is_rugged", "_gap", "_steps")

    def __init__(self, plan: Plan) -> None:
        self._plan, self._budget, problems = plan, plan.objective.budget, plan.space.problems
        self.is_on = False  # Whether a heat is running.
        self.count = np.zeros(problems, dtype=np.int64)  # The heats that have ended.
        self.found = self.count.copy()  # Those that ended at the champion's level.
        self._misses = self.count.copy()  # Those since the last that found a new champion.
        self._has_won = np.zeros(problems, dtype=bool)  # Whether the present heat has found one.
        self._is_rugged = self._has_won.copy()  # Whether a heat has ended at another level.
        # The leader's value less the champion's, after the last stage. It is 0 if the champion
        # came from this heat.
        self._gap = np.full(problems, math.inf)
        self._steps = np.zeros(2)  # Of the champion's own lanes, and of heats after the first.

    @property
    def has_rivals(self) -> bool:
        """Whether a heat after the first is running, whose starts are not the champion's own."""
        return bool(self.is_on and self.count.any())

    @property
    def is_own(self) -> np.ndarray:
        """Whether the champion came from the lanes that are running."""
        return (self._gap == 0) | (not self.is_on)

    def note_steps(self, steps: int, lanes: int) -> None:
        # Under `max_evals`, a step costs as much as it has lanes.
        cost = lanes if self._budget.max_evals < math.inf else 1
        self._steps[int(self.has_rivals)] += cost * steps

    def needs_more(self, width: int) -> np.ndarray:
        """Whether a problem is running, and has not had all the heats that it should.

        `width` is the number of lanes that cost about as little as one.
        """
        usual = np.where(self._is_rugged, _MISSES_IF_RUGGED, int(width >= 3))
        patience = usual if self._plan.patience is None else self._plan.patience
        return self._budget.running & (self._misses < patience)

    def is_due(self, width: int, has_slowed: np.ndarray, is_quiet: np.ndarray) -> bool:
        """Whether to begin a heat, given whether each champion now gains little, or nothing.

        Heats get three quarters of the steps if there are several minima, and else a fifth.
        """
        if not self.count.any():
            return True
        (alone, in_heats), needs_more = self._steps, self.needs_more(width)
        if in_heats > self._budget.max_evals / 4:  # The champion needs steps of its own.
            return bool(needs_more.any() and 2 * in_heats <= alone)
        is_in_share = in_heats <= alone * (3.0 if self._is_rugged.any() else 0.25)
        has_settled = is_quiet & (self._plan.patience != math.inf)
        # Until the champion has slowed, any child of it would win.
        return bool((needs_more & ((is_in_share & has_slowed) | has_settled)).any())

    def begin(self) -> None:
        self.is_on = True
        self._gap = np.full_like(self._gap, math.inf if self.count.any() else 0.0)

    @np.errstate(invalid="ignore")
    def follow(
        self,
        gap: np.ndarray,
        tolerance: np.ndarray,
        is_better: np.ndarray,
        is_beside: np.ndarray,
        may_end: bool,
    ) -> np.ndarray | None:
        """Note a stage, and end the heat once its leader has nothing more to show.

        The leader ended at this `gap`. It replaced the champion where it `is_better`, and it is a
        rival in the champion's basin where it `is_beside`. Returns whether the heat has found a
        new champion, or `None` if the heat goes on.
        """
        running, is_first = self._budget.running, self.count == 0
        self._has_won |= is_better & ~self.is_own & ~is_beside & (gap < -tolerance)
        pace = np.nan_to_num(self._gap - gap, nan=0.0, posinf=math.inf, neginf=-math.inf)
        is_spent = (gap > -tolerance) & ~(_CATCH_UP * pace > gap + tolerance)
        self._gap = np.where(is_better | is_first, 0.0, gap)
        if not (may_end and (is_spent | is_beside | ~running).all()):
            return None
        is_level = is_beside | (gap <= 3 * tolerance)
        is_in_higher_basin = ~is_level & (10 * pace < gap)
        self._is_rugged |= running & ~is_first & (self._has_won | is_in_higher_basin)
        has_won = self._has_won | is_first
        self._misses = (self._misses + running) * ~has_won
        self.found = np.where(has_won, 1, self.found + (is_level & running))
        self.count += running
        self._has_won[:], self.is_on = False, False
        return has_won
