"""The progress bar. tqdm is imported only if one appears."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._evaluate import Gate

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.2


@contextmanager
def progress_bar(
    gate: Gate | None, wanted: bool | None, describe: Callable[[], str]
) -> Iterator[None]:
    """Show a bar that counts the evaluations of `gate`, redrawn when the gate checks its stops."""
    if gate is None or not (_is_interactive() if wanted is None else wanted):
        yield
        return
    bar: Any = None
    budget, due = gate.budget, time.monotonic() + (_QUIET_SECONDS if wanted is None else 0.0)

    def draw() -> None:
        nonlocal bar, due
        due = time.monotonic() + _REFRESH_SECONDS
        if bar is None:
            from tqdm.auto import tqdm

            total = (
                int(budget.max_evals) * len(budget.spent) if budget.max_evals < math.inf else None
            )
            bar = tqdm(total=total, initial=budget.nfev, desc="searching", unit=" evals")
        bar.set_postfix_str(describe(), refresh=False)
        bar.update(budget.nfev - bar.n)

    gate.on_check = lambda: draw() if time.monotonic() >= due else None
    try:
        yield
    finally:
        gate.on_check = None
        if bar is not None:
            draw()
            bar.close()


def _is_interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return False
