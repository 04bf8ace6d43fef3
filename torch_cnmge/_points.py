"""A set of stationary points or roots."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ._objective.layout import Layout
from ._status import Status

# Flat points (k, n) to their index (k,) and their number of zero modes (k,).
Classifier = Callable[[Tensor], tuple[Tensor, Tensor]]


class Points:
    """Distinct points, in ascending order of `fun`."""

    def __init__(
        self,
        layout: Layout,
        flat: Tensor,
        fun: Tensor,
        grad_norm: Tensor,
        *,
        status: Status,
        nfev: int,
        nhev: int,
        classify: Classifier | None = None,
    ) -> None:
        self._layout, self._flat, self._classify = layout, flat, classify
        self.fun, self.grad_norm = fun, grad_norm
        self.status, self.nfev, self.nhev = status, nfev, nhev

    def __len__(self) -> int:
        return len(self.fun)

    @property
    def x(self) -> Any:
        return self._layout.unflatten(self._flat)
