"""Giving up on a call that runs away, as an adaptive solver does on stiff equations."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._arrays import to_host
from .context import uncompiled

_FAR = 0.7  # Of a variable's size: after a longer move, a call may take quite another effort.
_SUSPECT, _RUNAWAY = 4, 40  # Multiples of the usual number of operations.
_ALWAYS_ALLOWED = 200_000  # Operations, which take about a second.


class Runaway(Exception):
    """A call took too many operations, or went on past the deadline."""


class Counter(TorchFunctionMode):
    """Counts torch's operations. Unlike a call's time, that count is the same in every run."""

    def __init__(self, limit: float = math.inf, deadline: float = math.inf) -> None:
        super().__init__()
        self.operations, self._limit, self._deadline = 0, limit, deadline

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        if self.operations > self._limit or time.monotonic() > self._deadline:
            raise Runaway(f"it was given up after {self.operations:,} operations")
        return func(*args, **(kwargs or {}))


class EffortLimit:
    """Limits the operations of plain calls. Counting is slow, so only far points are counted."""

    def __init__(self, usual: int, safe: Tensor, size: Tensor) -> None:
        """A call near `safe` (1, n) took `usual` operations. The variables have that `size`."""
        self.usual, self.safe, self._size = usual, safe, size
        self.limit = self._first_limit = max(_RUNAWAY * usual, _ALWAYS_ALLOWED)

    @contextmanager
    def over(self, x: Tensor, deadline: float) -> Iterator[None]:
        """Inside the block, a call at `x` (1, n) that exceeds the limit raises `Runaway`."""
        x = x.detach()
        if not to_host(((x - self.safe).abs() > _FAR * self.safe.abs().fmax(self._size)).any()):
            yield
            return
        try:
            with uncompiled(), Counter(self.limit, deadline) as counter:
                yield
        except Runaway:
            # The start may be the point that is unusually easy, so the limit grows. It grows by a
            # fixed step, as calls that never end would make geometric growth stall the search.
            self.limit += self._first_limit // 4
            raise
        if counter.operations <= _SUSPECT * self.usual:
            self.safe = x.clone()
