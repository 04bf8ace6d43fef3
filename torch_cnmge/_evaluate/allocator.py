"""Working with glibc's allocator, which decides how much of what was freed stays resident."""

import ctypes
import mmap
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

_LOOK_EVERY = 1 / 256  # Of the cap, in bytes of points evaluated.
_RESIDENT_SHARE = 0.6  # Of the cap. The rest is for what a round allocates between two looks.


class Allocator:
    """Gives freed blocks back to the system once the process has grown by most of `cap` bytes."""

    def __init__(self, cap: float) -> None:
        _keep_freed_blocks()
        self._cap, self._seen, self._start = cap, 0, _resident()

    def note(self, size: int) -> None:
        """After a call on `size` bytes of points."""
        self._seen += size
        if self._seen >= _LOOK_EVERY * self._cap and (trim := _trim()) is not None:
            self._seen = 0
            if _resident() - self._start > _RESIDENT_SHARE * self._cap:
                trim(0)


@cache
def _keep_freed_blocks() -> None:
    """Until it has freed a larger one, glibc gives each block over 128 KiB back to the system.

    Every temporary of a batch would then be paged in anew, which takes longer than its arithmetic.
    """
    np.empty(1 << 24, np.uint8)


@cache
def _trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def _resident() -> int:
    """Bytes, or 0 where the system does not say."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    return 0
