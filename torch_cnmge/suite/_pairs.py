"""Squared distances between all pairs of points, with derivatives of any order."""

import numpy as np
import torch
from torch import Tensor

# From about this many points, one N × N product is cheaper than three differences a pair.
_GRAM_FROM = 48


def pair_constants(count: int) -> list[np.ndarray]:
    """Return each pair's first point, second point and place in a flattened N × N matrix."""
    first, second = np.triu_indices(count, 1)
    return [first, second, first * count + second]


def squared_distances(points: Tensor, first: Tensor, second: Tensor, place: Tensor) -> Tensor:
    """Map points (..., N, 3) to (..., N (N - 1) / 2)."""
    # The Gram form cancels a few digits, which only float64 can spare.
    if points.shape[-2] >= _GRAM_FROM and points.dtype == torch.float64:
        return _pick(_distance_matrix(points).flatten(-2), place)
    axes = points.mT.contiguous()  # (..., 3, N)
    return (_pick(axes, first) - _pick(axes, second)).square().sum(-2)


def _distance_matrix(points: Tensor) -> Tensor:
    """Return |p|² + |q|² − 2 p·q for all p and q, as one matrix product."""
    # Centring limits the cancellation. Unlike the mean, the median ignores a stray point.
    centred = points - points.detach().median(-2, keepdim=True).values
    norms = centred.square().sum(-1, keepdim=True)
    ones = torch.ones_like(norms)
    return torch.cat([centred, norms, ones], -1) @ torch.cat([-2 * centred, ones, norms], -1).mT


def _pick(values: Tensor, index: Tensor) -> Tensor:
    # On the last axis gather is faster than index_select, above all in the backward pass.
    return values.gather(-1, index.expand(*values.shape[:-1], -1))
