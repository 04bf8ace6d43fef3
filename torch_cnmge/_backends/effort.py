"""Counting the Python calls that a function makes, and giving up on a call that runs away."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._arrays import to_host

_CHECK_EVERY = 1024  # Events.
_FAR = 0.7  # Of |x| plus the size of x0: a move after which the effort may be quite another.
_SUSPECT, _RUNAWAY = 4, 40  # Multiples of the usual effort.
_ALWAYS_ALLOWED = 2_000_000  # Events: about a second.


class Runaway(Exception):
    """A call was given up, as an adaptive solver may never end on stiff equations."""


@dataclass
class Count:
    events: int = 0  # Calls and returns, of Python's functions and of compiled ones.


@contextmanager
def counting(limit: float = math.inf, deadline: float = math.inf) -> Iterator[Count]:
    """Count the events of the block, which unlike its time are the same in every run.

    Beyond `limit` or `deadline`, the next arithmetic of torch or NumPy raises `Runaway`. Code has
    to expect errors from those, so it is left in order. Under a profiler, nothing is counted.
    """
    count, is_over = Count(), False

    def note(frame: Any, event: str, function: Any) -> None:
        nonlocal is_over
        count.events += 1
        if count.events % _CHECK_EVERY == 0:
            is_over = count.events > limit or time.monotonic() > deadline
        if is_over and event == "c_call" and _is_arithmetic(function):
            raise Runaway(f"it was given up after {count.events // 2:,} calls inside it")

    if sys.getprofile() is not None:
        yield count
        return
    sys.setprofile(note)
    try:
        yield count
    finally:
        sys.setprofile(None)


def _is_arithmetic(function: Any) -> bool:
    owner = getattr(function, "__module__", None) or type(function.__self__).__module__
    names = ("abs", "all", "any", "array", "asarray", "cat", "dot", "max", "reduce", "stack", "sum")
    return owner.partition(".")[0] in ("torch", "numpy") and function.__name__ in names


class EffortLimit:
    """Limits the effort of plain calls. Counting is slow, so it is kept for doubtful points."""

    def __init__(self, usual: int, x0: Tensor, size: Tensor) -> None:
        """`usual` events were counted near `x0` (1, n), whose variables have that `size`."""
        self.usual, self._size = usual, size
        self.limit = max(_RUNAWAY * usual, _ALWAYS_ALLOWED)
        self.safe = x0  # The last point at which the effort was found to be usual.

    @contextmanager
    def over(self, x: Tensor, deadline: float) -> Iterator[None]:
        x = x.detach()
        if not to_host(((x - self.safe).abs() > _FAR * self.safe.abs().fmax(self._size)).any()):
            yield
            return
        try:
            with counting(self.limit, deadline) as count:
                yield
        except Runaway:
            self.limit += self.limit // 4  # In case it is x0 that is unusual.
            raise
        if count.events <= _SUSPECT * self.usual:
            self.safe = x.clone()
