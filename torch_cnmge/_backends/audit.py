"""Which lanes of a recorded function are compared with plain calls, and when."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host

_FIRST, _LONGEST = 16, 64  # Calls between two comparisons.
_LANES_AT_FIRST = 3  # Different ones, on which a new tape or new machine code must agree.
_ROUNDINGS = 64  # The distance of a point's neighbours.


@dataclass
class Audit:
    calls: int = 0
    next_call: int = _FIRST
    longest: int = _LONGEST
    owed: int = 0  # Lanes that are compared as soon as there are any.

    def begin_anew(self, operations: int) -> None:
        """Check a new back end at once, and later less often if its plain calls are long."""
        self.owed, self.longest = _LANES_AT_FIRST, max(self.longest, 4 * _LONGEST, 2 * operations)

    def rows(self, values: Tensor, unseen: np.ndarray, target: Tensor | None) -> list[int]:
        """Those of the rows `unseen` of `values` (lanes, ...) that get a plain call."""
        self.calls += 1
        count = min(max(self.owed, self.calls >= self.next_call), len(unseen))
        rows: list[int] = []
        if count:
            self.owed = max(self.owed - count, 0)
            self.next_call = self.calls + min(max(self.calls, _FIRST), self.longest)
            places = self.calls * 7919 + np.arange(count) * len(unseen) // count
            rows += unseen[places % len(unseen)].tolist()
        if target is not None:
            is_low = to_host(values.reshape(len(values), -1)[:, 0] <= target)
            rows += unseen[is_low[unseen]].tolist()
        return list(dict.fromkeys(rows))


def neighbours_of(
    x: Tensor, eps: float, box: Sequence[Tensor] | None, problem: int
) -> Iterator[Tensor]:
    """`x` (1, n), and two points in the problem's box that are a few roundings to either side."""
    yield x
    pattern = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device).square().sin()
    for sign in (1, -1):
        near = x.detach() * (1 + pattern * (sign * _ROUNDINGS * eps))
        if box is not None:
            near = near.clamp(*(end[problem % len(end)] for end in box))
        yield near.requires_grad_(x.requires_grad)
