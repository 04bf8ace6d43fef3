"""Small pieces that many formulas share."""

import numpy as np
from torch import Tensor


def one_to(n: int) -> np.ndarray:
    """Return 1, 2, ..., n as floats."""
    return np.arange(1.0, n + 1)


def indices(n: int) -> list[np.ndarray]:
    """Return the constants of a formula that needs only i = 1..n."""
    return [one_to(n)]


def table(text: str) -> np.ndarray:
    """Read numbers separated by white space."""
    return np.array(text.split(), dtype=np.float64)


def fourth(t: Tensor) -> Tensor:
    """Return t⁴; two squarings are much cheaper than a general power."""
    return t.square().square()


def sum_sq(t: Tensor) -> Tensor:
    """Sum the squares over the last axis."""
    return t.square().sum(-1)


def blocks(x: Tensor, size: int) -> tuple[Tensor, ...]:
    """Split (..., n) into `size` interleaved parts, each (..., n / size)."""
    return x.reshape(*x.shape[:-1], x.shape[-1] // size, size).unbind(-1)


def columns(x: Tensor) -> tuple[Tensor, ...]:
    """Split (..., n) into n parts, each (..., 1), which broadcast against a row of data."""
    return x.split(1, -1)
