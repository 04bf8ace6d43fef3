"""Comparing the outputs of a quicker back end with those of plain calls, and when to do so."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._precision import Precision
from .caller import Outputs

_FIRST_WAIT, _LONGEST_WAIT = 16, 256  # Calls between two comparisons.
_LANES_AT_FIRST = 3  # Different lanes on which a new back end must agree.
# In units of eps: the error that cancellation may leave in a value, as a share of a typical value,
# and also the relative step in x to a neighbouring point.
_ROUNDINGS = 64
_SPREADS = 16  # Rounding may cause this many times the difference between neighbouring points.
_CHAOTIC = 0.01  # A function is chaotic where a few roundings of x change it by this share.


@dataclass
class Audit:
    """Chooses the lanes that get a plain call: several at first, and then ever fewer."""

    calls: int = 0
    next_call: int = _FIRST_WAIT
    longest_wait: int = _LONGEST_WAIT // 4
    owed: int = 0  # The number of lanes that are compared at the next chance.

    def begin_anew(self, operations: int = 0) -> None:
        """Check a new back end at once, and later less often if a plain call is long."""
        self.owed = _LANES_AT_FIRST
        self.longest_wait = max(self.longest_wait, _LONGEST_WAIT, 2 * operations)

    def choose(self, rows: np.ndarray) -> list[int]:
        """Count a call, and return those of its `rows` that are due for a comparison."""
        self.calls += 1
        count = min(max(self.owed, self.calls >= self.next_call), len(rows))
        if not count:
            return []
        self.owed = max(self.owed - count, 0)
        self.next_call = self.calls + min(max(self.calls, _FIRST_WAIT), self.longest_wait)
        places = self.calls * 7919 + np.arange(count) * len(rows) // count  # 7919 is a prime.
        return list(rows[places % len(rows)].tolist())


@dataclass
class Agreement:
    """Compares the outputs of one lane, on the scale that plain calls have shown."""

    eps: float
    typical: list[float]  # The size of each output.

    @staticmethod
    def of(plain: Sequence[Outputs], eps: float) -> "Agreement":
        sizes = [map(_size, _on_host(outputs)) for outputs in plain]
        return Agreement(eps, [sorted(c)[len(c) // 2] for c in zip(*sizes, strict=True)])

    def holds(self, fast: Outputs, plain: Outputs, tolerance: float | None = None) -> bool:
        """Whether `fast` is within a relative `tolerance` of `plain`, where that is finite."""
        tolerance = tolerance or Precision(self.eps).tight
        pairs = zip(_on_host(fast), _on_host(plain), self.typical, strict=False)
        for place, (ours, theirs, typical) in enumerate(pairs):
            is_value, known = place == 0 and theirs.size == 1, np.isfinite(theirs)
            if is_value and not known.all():
                return not np.isfinite(ours).all()
            # A gradient vanishes at a minimum, and its rounding error does not.
            floor = typical * (_ROUNDINGS * self.eps if is_value else tolerance)
            error = np.abs(ours[known] - theirs[known]).max(initial=0.0)
            if not error <= tolerance * _size(theirs) + floor:
                return False
        return True

    def explains(self, fast: Outputs, plain: Outputs, neighbours: Iterator[Outputs]) -> bool:
        """Whether rounding explains the difference. Batches and machine code round differently.

        `neighbours` are plain calls at the points of `neighbours_of`. Where those differ as much,
        the function is ill-conditioned or has a kink there.
        """
        tolerance = Precision(self.eps).agreed
        if self.holds(fast, plain, tolerance):
            return True
        ours, theirs = _on_host(fast), _on_host(plain)
        if not max(map(_size, theirs)) < torch.finfo(plain[0].dtype).max ** 0.5:
            return True  # Where squares overflow, nothing can be told.
        if not self.holds(next(neighbours), plain):
            return False  # The function is noisy, and a recording holds one draw of its noise.
        around = [_on_host(outputs) for outputs in neighbours]
        with np.errstate(all="ignore"):
            for place, (a, b) in enumerate(zip(ours, theirs, strict=False)):
                if any((np.isfinite(near[place]) != np.isfinite(b)).any() for near in around):
                    continue  # The point is at the edge of the domain.
                spread = max(_size(near[place] - b) for near in around)
                allowed = _SPREADS * spread + tolerance * _size(b)
                if (np.isfinite(a) != np.isfinite(b)).any() or _size(a - b) > allowed:
                    return False
                if place == 0 and spread > _CHAOTIC * _size(b):
                    break  # The derivatives then differ by many orders of magnitude.
        return True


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


def _on_host(outputs: Outputs) -> list[np.ndarray]:
    """Each output flattened and in float64, after one wait on the device."""
    row = to_host(torch.cat([output.detach().flatten() for output in outputs])).astype(np.float64)
    return np.split(row, np.cumsum([output.numel() for output in outputs[:-1]], dtype=np.int64))


def _size(part: np.ndarray) -> float:
    return float(np.abs(part[np.isfinite(part)]).max(initial=0.0))
