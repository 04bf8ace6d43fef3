"""Threads: several for machine code, and one for torch's small operations.

Torch splits an operation on as few as a thousand entries among its threads. They then spin on cores
that machine code needs, and on a shared machine each split waits for a thread that is not running.
`torch.set_num_threads` would change other threads too, and leave MKL in another state for good.
OpenMP's own setting belongs to the calling thread alone.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache

import torch


@cache
def _openmp() -> ctypes.CDLL | None:
    """The process's own symbols, if they include OpenMP's."""
    with suppress(OSError, TypeError):  # Windows has no such library.
        if hasattr(library := ctypes.CDLL(None), "omp_set_num_threads"):
            return library
    return None


@contextmanager
def in_one_thread(is_wanted: bool) -> Iterator[None]:
    if not is_wanted or torch.get_num_threads() == 1 or (openmp := _openmp()) is None:
        yield
        return
    # OpenMP itself is asked, as on macOS this copy of it may belong to another library than torch.
    threads = openmp.omp_get_max_threads()
    openmp.omp_set_num_threads(1)
    try:
        yield
    finally:
        if openmp.omp_get_max_threads() == 1:  # Otherwise `fun` has made a choice of its own.
            openmp.omp_set_num_threads(threads)


@cache
def _pool() -> ThreadPoolExecutor:
    """The threads are kept, as starting one means waiting until a core is free for it."""
    return ThreadPoolExecutor(os.cpu_count(), "torch_cnmge")


if hasattr(os, "register_at_fork"):  # A child process has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def helped_by(helpers: Sequence[Callable[[], bool]]) -> Iterator[None]:
    """Call each helper in another thread until it returns `False`, and wait for all at the end.

    A helper that has not begun by then is never called. If the block raises, none is called again.
    """
    has_failed, futures = threading.Event(), []

    def repeat(helper: Callable[[], bool]) -> None:
        while not has_failed.is_set() and helper():
            pass

    try:
        with suppress(RuntimeError):  # The system allows no more threads.
            for helper in helpers:
                futures.append(_pool().submit(repeat, helper))
        yield
        for future in [future for future in futures if not future.cancel()]:
            future.result()
    finally:
        has_failed.set()
        wait([future for future in futures if not future.cancel()])
