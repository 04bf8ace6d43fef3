"""Squared distances between all pairs of points."""

import numpy as np
from torch import Tensor


def pair_constants(count: int) -> list[np.ndarray]:
    """Return the constants that `squared_distances` needs for this many points."""
    return list(np.triu_indices(count, 1))


def squared_distances(points: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Map points (..., N, 3) to (..., N (N - 1) / 2)."""
    axes = points.mT.contiguous()
    return (axes.index_select(-1, first) - axes.index_select(-1, second)).square().sum(-2)
