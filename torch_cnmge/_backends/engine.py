"""Whether and when a function is recorded and compiled."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

from .._status import logger

# "soon" is `compile=True`: as "native" where that is possible, and no error where it is not.
Choice = Literal["auto", "soon", "native", "torch"]
_SHARE_IF_LONG = 0.1  # A run that is known to be long builds after this share of the usual wait.
_SAVED = (
    *("is_on", "awaits_pure_call", "is_doubted", "eps"),
    *("operations", "entries", "evals", "replaced_calls"),
)


class Engine:
    """Keeps account of the time that a quicker back end would have saved, by kind of work.

    A back end is built once that time equals the cost of building it. A run then never takes
    much more than twice as long as it would with the best choice in hindsight.
    """

    def __init__(self, choice: Choice) -> None:
        self.choice = choice
        self.is_on = False  # Whether tapes and machine code may be built for speed, and used.
        self.awaits_pure_call = False  # Whether it turns on if the next call has no side effects.
        self.is_long = False  # Whether the run is known to go on for long.
        self.repays_recording = False  # Whether to record at once, as many calls will follow.
        self.memory = 0.0  # The bytes that tapes and machine code may take.
        self.threads = 1  # The number of threads that whole rounds in machine code may use.
        self.eps = 0.0  # The precision of the function.
        self.operations = self.entries = 0  # The size of one call, before there is a graph.
        self.evals = 0  # The evaluations that machine code has made.
        self.replaced_calls = 0  # The batches that no true call evaluated.
        self.is_doubted = False  # Whether values that were handed out may be wrong.
        self.refusal: str | None = None  # The last reason for not using machine code.
        # `spare_call(room)` charges one evaluation for a recording if more than `room` are left,
        # and returns whether it did. The calls of constraints and of `jac` are not counted.
        self.spare_call: Callable[[int], bool] = lambda room: True
        self._lost: dict[str, float] = {}  # Microseconds, by kind of work.

    @property
    def insists(self) -> bool:
        """Whether the user asked for machine code, so that it is built without waiting."""
        return self.choice in ("soon", "native")

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Inside the block, nothing is built, and no machine code runs."""
        was_on, self.is_on = self.is_on, False
        try:
            yield
        finally:
            self.is_on = was_on

    def refuse(self, name: str, reason: str, part: str = "") -> None:
        """Log why there is no machine code. `part` is as in "The descent on `fun`"."""
        if reason != self.refusal:
            logger.info("%s`%s` does not run as machine code, as %s.", part, name, reason)
        self.refusal = reason

    def note(self, work: str, lost: float) -> None:
        """Add the microseconds that a quicker back end would have saved on `work`."""
        self._lost[work] = self._lost.get(work, 0.0) + lost

    def is_due(self, work: str, cost: float, is_usual: bool = True, ahead: float = 0.0) -> bool:
        """Whether the time lost on `work`, and sure to be lost `ahead`, repays a `cost`.

        A run that is known to be long waits less, if the work `is_usual` in each generation.
        """
        share = 0.0 if self.insists else _SHARE_IF_LONG if self.is_long and is_usual else 1.0
        return self.is_on and self._lost.get(work, 0.0) + ahead >= share * cost

    def give_up(self, work: str) -> None:
        self._lost[work] = -math.inf

    def has_given_up(self, work: str) -> bool:
        return self._lost.get(work) == -math.inf

    def state_dict(self) -> dict[str, Any]:
        lost = [list(item) for item in self._lost.items()]
        return {"lost": lost, **{name: getattr(self, name) for name in _SAVED}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _SAVED}, _lost=dict(state["lost"]))
        self.is_on &= self.choice != "torch"
        self.awaits_pure_call &= self.choice != "torch"
