"""Checks on the suite's integer arguments."""

from numbers import Integral

import torch


def checked_integer(name: str, value: object, least: int) -> int:
    """Return `value` as an int, or raise an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def seeded_generator(seed: int) -> torch.Generator:
    """Return a CPU generator of its own, so that the global one is left alone."""
    seed = checked_integer("seed", seed, 0)
    if seed >= 2**64:
        raise ValueError(f"seed must be below 2**64, got {seed}")
    return torch.Generator("cpu").manual_seed(seed)
