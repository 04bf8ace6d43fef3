"""Why a search stopped, and the package's warnings and logger."""

import logging
import os
import re
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from inspect import currentframe
from typing import Any

logger = logging.getLogger("torch_cnmge")


class Status(IntEnum):
    """Why a search stopped. No status claims that a minimum is global."""

    SETTLED = 0
    TARGET = 1
    MAX_EVALS = 2
    MAX_TIME = 3
    CALLBACK = 4
    UNBOUNDED = 5
    NONFINITE = 6
    INFEASIBLE = 7
    MAX_POINTS = 8
    MAX_WORK = 9


UNASKED = Status.SETTLED, Status.MAX_WORK  # The search stopped by its own rules.

STILL_RUNNING = "The search is still running."
MESSAGES = {
    Status.SETTLED: "The search settled: no lower value is to be expected.",
    Status.TARGET: "A value at or below `target` was found.",
    Status.MAX_EVALS: "The evaluation budget is spent. Raise `max_evals` to search for longer.",
    Status.MAX_TIME: "The time is up. Raise `max_time` to search for longer.",
    Status.CALLBACK: "The search was stopped by `callback` or by an interrupt.",
    Status.UNBOUNDED: "The value falls without limit. Give `bounds`, or see `minima` for the "
    "local minima that were met.",
    Status.NONFINITE: "`fun` was NaN or infinite at every point tried. Start inside its domain, "
    "or give `bounds` that enclose it.",
    Status.INFEASIBLE: "No point satisfied `constraints`; `x` violates them least. Check that "
    "they do not contradict each other or `bounds`.",
    Status.MAX_POINTS: "The cap on the number of points was reached. Raise `max_points`, or give "
    "a `key` if the points are copies of each other or form a continuum.",
    Status.MAX_WORK: "A default call reached its limit on work before it could settle. Give "
    "`patience`, with `max_time` or `max_evals`, to search for longer.",
}


class ObjectiveWarning(UserWarning):
    """The objective works, but in a slower or less reliable way than it could."""


def warn(message: str, category: type[Warning] = ObjectiveWarning) -> None:
    """Issue a warning that points at the line that called into this package."""
    package = os.path.dirname(__file__) + os.sep
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(currentframe())]
    outermost = max((k for k, file in enumerate(files) if file.startswith(package)), default=0)
    warnings.warn(message, category, stacklevel=outermost + 2)


class _ShowOnce:
    """A `warnings.showwarning` that passes on each text once, in the thread that made it."""

    def __init__(self) -> None:
        self.previous = warnings.showwarning
        self.thread: int | None = threading.get_ident()  # `None` once its search has ended.
        self._seen: set[str] = set()

    def __call__(self, message: Warning | str, *details: Any, **named: Any) -> None:
        if threading.get_ident() == self.thread:
            if str(message) in self._seen:
                return
            self._seen.add(str(message))
        self.previous(message, *details, **named)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Show no warning twice in this block. A library may warn at thousands of trial points."""
    warnings.showwarning = hook = _ShowOnce()
    try:
        yield
    finally:
        hook.thread = None
        # Searches in several threads may end in any order. The last removes the others' hooks.
        while isinstance(newest := warnings.showwarning, _ShowOnce) and newest.thread is None:
            warnings.showwarning = newest.previous


@contextmanager
def silenced(pattern: re.Pattern[str] | None = None) -> Iterator[None]:
    """Ignore the warnings whose text matches `pattern`, or all warnings if it is `None`."""
    if getattr(sys.flags, "context_aware_warnings", False):  # Python 3.14 may not read `filters`.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", pattern.pattern if pattern else "")
            yield
        return
    # Otherwise `catch_warnings` is not safe among threads, and makes Python repeat warnings.
    filters: Any = warnings.filters
    ignore = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, ignore)
    try:
        yield
    finally:
        with suppress(ValueError):  # `fun` may have reset the filters.
            filters.remove(ignore)
