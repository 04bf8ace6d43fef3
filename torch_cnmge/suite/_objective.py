"""A formula bound to its size and its constant tensors."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Formula = Callable[..., Tensor]


def as_tensor(values: ArrayLike) -> Tensor:
    """Copy to a CPU tensor that autograd can use even if it is made in inference mode."""
    with torch.inference_mode(False):
        return torch.from_numpy(np.array(values, order="C"))


class Objective:
    """Calls ``formula(x, *constants)`` with the constants in x's dtype and on x's device.

    Integer constants are indices, and keep their dtype.
    """

    def __init__(self, formula: Formula, n: int, constants: Iterable[ArrayLike] = ()) -> None:
        self._formula = formula
        self._n = n
        self._constants = tuple(as_tensor(values) for values in constants)
        self._copies = {(torch.float64, torch.device("cpu")): self._constants}

    def __call__(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or not x.is_floating_point():
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"x must be a floating-point tensor, got {found}")
        if x.ndim == 0 or x.shape[-1] != self._n:
            raise ValueError(f"x must have shape (..., {self._n}), got {tuple(x.shape)}")
        if not self._constants:
            return self._formula(x)
        return self._formula(x, *self._constants_for(x.dtype, x.device))

    def _constants_for(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
        if torch.compiler.is_compiling():
            return self._convert(dtype, device)
        if (dtype, device) not in self._copies:
            # A tensor made under inference mode or a torch.func transform is unfit to keep.
            # Those modes belong to the calling thread, so another thread makes plain tensors.
            with ThreadPoolExecutor(1) as pool:
                self._copies[dtype, device] = pool.submit(self._convert, dtype, device).result()
        return self._copies[dtype, device]

    def _convert(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
        return tuple(
            constant.to(device, dtype if constant.is_floating_point() else constant.dtype)
            for constant in self._constants
        )
