"""Whether a batched call gave what a plain call gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from .._arrays import to_host
from .caller import Outputs

_VALUE_ROUNDING = 64  # Times eps, of a typical value: what cancellation may leave.
_SPREADS = 16  # Times the difference between neighbours, that rounding may cause.


class WrongValues(Exception):
    """A tape or a direct call disagreed with a plain one, so earlier values are in doubt."""


@dataclass
class Agreement:
    """Compares the outputs of one lane, on the scale that plain calls have shown."""

    eps: float
    typical: list[float]  # The size of each part.

    @staticmethod
    def of(plain: Sequence[Outputs], eps: float) -> "Agreement":
        sizes = [[_size(part) for part in _parts(outputs)] for outputs in plain]
        return Agreement(eps, [sorted(c)[len(c) // 2] for c in zip(*sizes, strict=True)])

    def holds(self, fast: Outputs, plain: Outputs, tolerance: float | None = None) -> bool:
        tolerance = tolerance or self.eps**0.58  # 1e-4 in float32, and 1e-9 in float64.
        parts = (_parts(outputs) for outputs in (fast, plain))
        pairs = zip(*parts, self.typical, strict=False)
        for place, (ours, theirs, typical) in enumerate(pairs):
            is_value = place == 0 and theirs.size == 1
            known = np.isfinite(theirs)
            if ours.size == 0:
                continue
            if is_value and not known.all():
                return not np.isfinite(ours).all()
            # A gradient vanishes at a minimum, and its rounding error does not.
            floor = typical * (_VALUE_ROUNDING * self.eps if is_value else tolerance)
            error = np.abs(ours[known] - theirs[known]).max(initial=0.0)
            if not error <= tolerance * _size(theirs) + floor:
                return False
        return True

    def explains(self, fast: Outputs, plain: Outputs, neighbours: Iterator[Outputs]) -> bool:
        """Whether other rounding can explain a difference, as it does in machine code.

        `neighbours` are plain calls: one more at the same point, and then some a few roundings
        away. Where those differ as much, the function is ill-conditioned or has a kink there.
        Where squares overflow, nothing can be told.
        """
        if self.holds(fast, plain, self.eps**0.4):
            return True
        ours, theirs = _parts(fast), _parts(plain)
        if not max(map(_size, theirs)) < torch.finfo(plain[0].dtype).max ** 0.5:
            return True
        if not self.holds(next(neighbours), plain):
            return False  # The function is noisy, and a recording holds one draw of its noise.
        around = [_parts(outputs) for outputs in neighbours]
        with np.errstate(all="ignore"):
            for place, (a, b) in enumerate(zip(ours, theirs, strict=False)):
                if any((np.isfinite(near[place]) != np.isfinite(b)).any() for near in around):
                    continue  # The point is at the edge of the domain.
                spread = max(_size(near[place] - b) for near in around)
                allowed = _SPREADS * spread + self.eps**0.4 * _size(b)
                if (np.isfinite(a) != np.isfinite(b)).any() or _size(a - b) > allowed:
                    return False
        return True


def _parts(outputs: Outputs) -> list[np.ndarray]:
    row = to_host(torch.cat([output.detach().flatten() for output in outputs])).astype(np.float64)
    return np.split(row, np.cumsum([output.numel() for output in outputs[:-1]], dtype=np.int64))


def _size(part: np.ndarray) -> float:
    return float(np.abs(part[np.isfinite(part)]).max(initial=0.0))
