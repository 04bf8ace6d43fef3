"""Timing a call, also from empty caches, as the first call with a new function finds them."""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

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
