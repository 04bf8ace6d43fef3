"""The progress bar."""

import sys
import time
from typing import Any

from .._objective.objective import Objective

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.2


class Progress:
    """A tqdm bar of evaluations, with the best value. tqdm is imported only if it appears."""

    def __init__(self, objective: Objective, wanted: bool | None) -> None:
        self._objective = objective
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
        ledger = self._objective.ledger
        if self._bar is None:
            from tqdm.auto import tqdm

            budget = ledger.max_evals * len(ledger.spent)
            total = int(budget) if budget < float("inf") else None
            self._bar = tqdm(total=total, initial=ledger.nfev, desc="minimize", unit=" evals")
        values = self._objective.best.read().fun
        if len(values) == 1:
            text = f"best={float(values):.8g}"
        else:
            text = f"median best={float(values.nanmedian()):.6g}, running={ledger.running.sum()}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(ledger.nfev - self._bar.n)


def _is_interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return False
