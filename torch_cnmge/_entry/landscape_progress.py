"""The progress bar of a search for many points."""

import time
from collections.abc import Callable
from typing import Any

from .._objective.gate import Gate
from .progress import _QUIET_SECONDS, _is_interactive


class PointsProgress:
    """A tqdm bar of evaluations, with the number of points. tqdm is imported only if it appears."""

    def __init__(self, gate: Gate, wanted: bool | None, count: Callable[[], int]) -> None:
        self._ledger, self._count = gate.ledger, count
        self._bar: Any = None
        shown = _is_interactive() if wanted is None else wanted
        self._from = time.monotonic() + _QUIET_SECONDS * (wanted is None) if shown else None

    def update(self) -> None:
        if self._from is None or time.monotonic() < self._from:
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="searching", unit=" evals")
        self._bar.set_postfix_str(f"points={self._count()}", refresh=False)
        self._bar.update(self._ledger.nfev - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self.update()
            self._bar.close()
