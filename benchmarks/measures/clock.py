"""Timing a call, also from empty caches, as the first call with a new function finds them."""

import math
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

import torch_cnmge

T = TypeVar("T")


def empty_caches() -> None:
    """Call `clear_cache` in every module of the package that has it, whatever the release."""
    for name, module in list(sys.modules.items()):
        if name.startswith("torch_cnmge.") and hasattr(module, "clear_cache"):
            module.clear_cache()


def timed(call: Callable[[], T]) -> tuple[float, T]:
    """The seconds that `call` takes, and what it returns."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def timed_cold(call: Callable[[], T]) -> tuple[float, T]:
    empty_caches()
    return timed(call)


def race_cold(fun: Callable, x0: Tensor, target: float, cap: float, seed: int) -> dict:
    """The row of a run of `minimize` that stops only at `target`, or after `cap` seconds."""
    limits = {"target": target, "max_time": cap, "patience": math.inf, "progress": False}
    seconds, result = timed_cold(lambda: torch_cnmge.minimize(fun, x0, seed=seed, **limits))
    solved = float(result.fun) <= target and seconds < cap
    return {"solved": solved, "seconds": seconds, "evaluations": result.nfev}
