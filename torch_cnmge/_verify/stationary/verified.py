"""Verified zeros, with how well each is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._local.stationary.modes import SOFT_MODES

_PATTERNS = 4


class Verified(NamedTuple):
    """One row for each point."""

    x: Tensor  # (k, n)
    f: Tensor
    grad_norm: Tensor
    index: Tensor  # type: ignore[assignment]
    zero_modes: Tensor
    slack: Tensor  # (k, n) how far off each variable may be
    shifts: Tensor  # (k, patterns, n) some of the ways in which the point may be off
    soft: Tensor  # (k, modes, n) the softest directions that are not zero modes

    @staticmethod
    def empty(x: Tensor) -> "Verified":
        none, n = x[:0, 0], x.shape[1]
        shifts, soft = (x.new_zeros(0, rows, n) for rows in (_PATTERNS, min(n, SOFT_MODES)))
        return Verified(x[:0], none, none, none.long(), none.long(), x[:0], shifts, soft)

    def take(self, rows: Tensor) -> "Verified":
        return Verified._make(tensor[rows] for tensor in self)

    def join(self, *others: "Verified") -> "Verified":
        return Verified._make(map(torch.cat, zip(self, *others, strict=True)))


def irregular_patterns(x: Tensor, count: int = 1) -> Tensor:
    """(count, n) fixed irregular patterns, with entries between 0.5 and 1.5."""
    counter = torch.arange(1, count * x.shape[1] + 1, dtype=x.dtype, device=x.device)
    return 0.5 + (counter * 0.6180339887).frac().square().mul(7).frac().view(count, -1)


def shift_patterns(x: Tensor) -> Tensor:
    """(k, patterns, n) irregular directions. The first increases each x, the second each |x|."""
    sizes, chance = irregular_patterns(x, 2 * _PATTERNS).chunk(2)
    signs = (chance - 1).repeat(len(x), 1, 1)
    signs[:, 0], signs[:, 1] = 1.0, x
    return sizes.copysign(signs)
