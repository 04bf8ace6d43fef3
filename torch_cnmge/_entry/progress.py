"""Telling the user how a run is going: the progress bar and the callback."""

import sys
import time
from collections.abc import Callable
from typing import Any

from .._objective.ledger import Ledger
from .._objective.objective import Objective

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.2


class Progress:
    """A tqdm bar of evaluations, with a word on the search. tqdm is imported only if it appears."""

    def __init__(
        self, ledger: Ledger, wanted: bool | None, title: str, describe: Callable[[], str]
    ) -> None:
        self._ledger, self._title, self._describe = ledger, title, describe
        self._bar: Any = None
        self._next = time.monotonic() + (_QUIET_SECONDS if wanted is None else 0.0)
        self.enabled = _is_interactive() if wanted is None else wanted

    def update(self) -> None:
        """Called at every check of the lanes, so that a long generation shows life."""
        if self.enabled and time.monotonic() >= self._next:
            self._draw()

    def close(self) -> None:
        if self._bar is not None:
            self._draw()
            self._bar.close()

    def _draw(self) -> None:
        self._next = time.monotonic() + _REFRESH_SECONDS
        ledger = self._ledger
        if self._bar is None:
            from tqdm.auto import tqdm

            budget = ledger.max_evals * len(ledger.spent)
            total = int(budget) if budget < float("inf") else None
            self._bar = tqdm(total=total, initial=ledger.nfev, desc=self._title, unit=" evals")
        self._bar.set_postfix_str(self._describe(), refresh=False)
        self._bar.update(ledger.nfev - self._bar.n)


def describe_best(objective: Objective) -> str:
    values = objective.best.read().fun
    if len(values) == 1:
        return f"best={float(values):.8g}"
    return f"median best={float(values.nanmedian()):.6g}, running={objective.ledger.running.sum()}"


def asks_to_stop(callback: Callable[[Any], Any], result: Any) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    # Only a boolean counts, so that a callback such as `file.write` does not stop the search.
    is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    return is_boolean and bool(answer)


def _is_interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return False
