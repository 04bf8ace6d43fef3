"""Timing a call that finds nothing compiled, as the first call with a new function does."""

import time
from collections.abc import Callable

from torch_cnmge._backends.native import jit
from torch_cnmge._local import native


def empty_caches() -> None:
    jit.clear_cache()
    native.clear_cache()


def timed_cold(call: Callable[[], object]) -> tuple[float, object]:
    """The seconds of `call` with empty caches, and what it returned."""
    empty_caches()
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result
