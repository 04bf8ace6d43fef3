"""Peak memory of a call, measured in a process of its own (Linux and macOS)."""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def peak_memory(
    function: Callable[..., T], *args: object, warm_up: Callable[[], object] | None = None
) -> tuple[T, int]:
    """Return ``function(*args)`` and the bytes by which it raised the peak resident size.

    The call is made in a fresh process, so `function` and `warm_up` must be defined at the top of
    a module. That module's imports and the call of `warm_up` come first and are not charged.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, args, warm_up).result()


def _measure(function, args, warm_up):
    if warm_up is not None:
        warm_up()
    before = _peak_bytes()
    result = function(*args)
    return result, _peak_bytes() - before


def _peak_bytes() -> int:
    if sys.platform == "linux":
        # Here getrusage starts from the parent's peak, which would hide a smaller one.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
