"""The peak of resident memory (Linux and macOS)."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from benchmarks.runner.processes import process_pool

T = TypeVar("T")


def peak_memory(
    function: Callable[..., T], *args: object, warm_up: Callable[[], object] | None = None
) -> tuple[T, int]:
    """Return ``function(*args)`` and the bytes by which it raised the peak resident size.

    The call is made in a fresh process, so `function` and `warm_up` must be defined at the top of
    a module. That module's imports and the call of `warm_up` come first and are not charged.
    """
    with process_pool(1) as pool:
        return pool.submit(_measure, function, args, warm_up).result()


def _measure(function, args, warm_up):
    if warm_up is not None:
        warm_up()
    before = peak_bytes()
    result = function(*args)
    return result, peak_bytes() - before


def peak_bytes() -> int:
    if sys.platform == "linux":
        # Here getrusage starts from the parent's peak, which would hide a smaller one.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def reset_peak() -> int | None:
    """Lower this process's peak resident size to its present size and return it, if Linux can."""
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    return peak_bytes()
