"""The record that describes one test problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, with its start, box and best known value.

    Attributes
    ----------
    name : str
        For example ``"rastrigin"``.
    number : int or None
        Its number in the paper, 1 to 148; None for any other problem.
    fun : callable
        Maps points ``(..., n)`` to values ``(...)``, in the dtype and on the device of its input.
    x0 : Tensor
        The start, float64 of shape ``(n,)``. It may lie outside the box.
    bounds : tuple of Tensor, or None
        ``(lower, upper)``, each ``(n,)``, infinite at an open end.
    f_best : float
        The lowest known value: ``-inf`` if unbounded below, ``nan`` if unknown at this size.
    source : str
        How `f_best` is known.
    """

    name: str
    number: int | None
    fun: Callable[[Tensor], Tensor] = field(repr=False)
    x0: Tensor = field(repr=False)
    bounds: tuple[Tensor, Tensor] | None = field(repr=False)
    f_best: float
    source: str

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.x0.shape[0]

    @property
    def target(self) -> float:
        """``f_best + 1e-4 max(1, |f_best|)``, or `f_best` itself when that is not finite."""
        if not math.isfinite(self.f_best):
            return self.f_best
        return self.f_best + _TOLERANCE * max(1.0, abs(self.f_best))

    def solved(self, value: float | Tensor) -> bool:
        """Tell whether one value of `fun` is at most `target`; never so if `f_best` is unknown."""
        if isinstance(value, Tensor):
            if value.numel() != 1:
                raise ValueError(
                    f"value must be one number, got shape {tuple(value.shape)}; "
                    "for a batch, use values <= problem.target"
                )
            value = value.item()
        return bool(value <= self.target)
