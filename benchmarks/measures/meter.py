"""The outside counter and clock, the same for every solver."""

import math
from collections.abc import Callable
from time import perf_counter

from torch import Tensor


class Stop(BaseException):
    """Ends a metered run. It is not an `Exception`, so that no solver's handler catches it."""


class Meter:
    """Stands in for `fun`, and stops the solver that calls it at a target or a time cap.

    A point counts once, with or without derivatives, and a batch counts whole. Second derivatives
    taken through an earlier call cost time but are not counted. The meter reads the values, so it
    cannot be called under ``vmap``.

    Parameters
    ----------
    fun
        Maps (..., n) to (...).
    bounds
        ``(lower, upper)`` or None. Values outside are counted, and otherwise ignored.
    target
        The run stops at the first finite value at or below this.
    cap
        Seconds. A value that arrives later is ignored, and stops the run.

    Attributes
    ----------
    evaluations : int
        Points so far.
    best : float
        The lowest finite value inside the bounds.
    seconds : float
        How long `run` took. If `reached`, this is the clock when the target was seen.
    reached, capped : bool
        Whether the target or the cap stopped the run.
    """

    def __init__(
        self,
        fun: Callable[[Tensor], Tensor],
        bounds: tuple[Tensor, Tensor] | None = None,
        target: float = -math.inf,
        cap: float = math.inf,
    ):
        self._fun, self._bounds, self._target, self._cap = fun, bounds, target, cap
        self._start = perf_counter()
        self.evaluations = 0
        self.best = math.inf
        self.seconds = math.nan
        self.reached = self.capped = False

    def run(self, solve: Callable[["Meter"], object]) -> object:
        """Start the clock and return ``solve(self)``, or None if the meter stopped it."""
        self._start = perf_counter()
        try:
            return solve(self)
        except Stop:
            return None
        finally:
            if not self.reached:
                self.seconds = perf_counter() - self._start

    def __call__(self, x: Tensor) -> Tensor:
        values = self._fun(x)
        count = values.numel()
        self.evaluations += count
        lowest = math.inf
        if count:
            lowest = values.item() if count == 1 else values.detach().min().item()
        elapsed = perf_counter() - self._start
        if elapsed > self._cap:
            self.capped = True
            raise Stop
        if not lowest >= self.best:  # An improvement, or a NaN that may hide one.
            if self._bounds is not None or not math.isfinite(lowest):
                lowest = self._lowest_valid(x.detach(), values.detach())
            self.best = min(self.best, lowest)
            if lowest <= self._target:
                self.reached, self.seconds = True, elapsed
                raise Stop
        return values

    def _lowest_valid(self, x: Tensor, values: Tensor) -> float:
        if self._bounds is not None:
            values = values.where((x.clamp(*self._bounds) == x).all(-1), math.inf)
        return values.nan_to_num(math.inf, math.inf, math.inf).min().item()
