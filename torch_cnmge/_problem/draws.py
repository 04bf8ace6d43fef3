"""`samples`: random draws that are the same at every point, from a fork of torch's generator."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

_lock = threading.RLock()  # Runs in several threads share torch's generators.
SEED_STRIDE = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio: no two seeds of a series are close.


def _renew_lock() -> None:
    """The thread that held the lock at a fork does not exist in the child."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class _MpsGenerator:
    """MPS shows its global generator only through functions."""

    get_state = staticmethod(lambda: torch.mps.get_rng_state())
    set_state = staticmethod(lambda state: torch.mps.set_rng_state(state))
    manual_seed = staticmethod(lambda seed: torch.mps.manual_seed(seed))


def _global_generators(device: torch.device) -> list[Any]:
    """The generators that code on `device` may draw from."""
    if device.type in ("cuda", "xpu"):
        own = getattr(torch, device.type).default_generators[device.index or 0]
        return [torch.default_generator, own]
    return [torch.default_generator, *([_MpsGenerator] if device.type == "mps" else [])]


def random_state(device: torch.device) -> bytes:
    return b"".join(g.get_state().numpy().tobytes() for g in _global_generators(device))


def rewinder(device: torch.device) -> Callable[[], None]:
    """A function that puts the global generators back as they are now."""
    saved = [(generator, generator.get_state()) for generator in _global_generators(device)]

    def rewind() -> None:
        for generator, state in saved:
            generator.set_state(state)

    return rewind


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of `device`, and put them back afterwards."""
    with _lock:
        rewind = rewinder(device)
        try:
            for generator in _global_generators(device):
                generator.manual_seed(seed)
            yield
        finally:
            rewind()


@dataclass(frozen=True)
class Draws:
    """The draws of `samples`.

    Each has its own seed, because a rejection sampler uses a varying count of random numbers, and
    would otherwise change all later draws.
    """

    seeds: tuple[int, ...]

    @staticmethod
    def of(count: int, seed: int, stream: int = 0) -> "Draws":
        """`count` draws. Those of different streams are independent, even with the same `seed`."""
        return Draws(tuple(np.random.SeedSequence([seed, stream]).generate_state(count).tolist()))
