"""Points in any structure that `minimize` takes, as flat NumPy vectors."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .workload import Workload


def leaves(x: Any) -> list:
    """The tensors and arrays of x, in order. Of a module, the trainable parameters."""
    if isinstance(x, nn.Module):
        return [parameter for parameter in x.parameters() if parameter.requires_grad]
    if isinstance(x, Mapping):
        x = list(x.values())
    if isinstance(x, list | tuple):
        return [leaf for part in x for leaf in leaves(part)]
    return [x]


def flatten(x: Any) -> NDArray:
    """All of x as one new float64 vector."""
    return np.concatenate([_array(leaf).ravel() for leaf in leaves(x)], dtype=float)


def duplicate(x: Any, requires_grad: bool = False) -> Any:
    """A copy of x that shares nothing with it. Tensor subclasses keep their type."""
    if isinstance(x, Tensor):
        return x.detach().clone().requires_grad_(requires_grad)
    if isinstance(x, np.ndarray):
        return torch.tensor(x, requires_grad=True) if requires_grad else x.copy()
    if isinstance(x, Mapping):
        return {name: duplicate(part, requires_grad) for name, part in x.items()}
    if isinstance(x, list | tuple):
        return type(x)(duplicate(part, requires_grad) for part in x)
    return copy.deepcopy(x)


def box(workload: Workload) -> tuple[NDArray, NDArray]:
    """The flat lower and upper bounds, infinite where there are none."""
    bounds = workload.keywords.get("bounds")
    if bounds is None:
        bounds = (-np.inf, np.inf)
    elif hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    elif len(bounds) != 2:  # SciPy's n pairs.
        return tuple(np.array(bounds, dtype=float).T)
    shapes = [tuple(leaf.shape) for leaf in leaves(workload.x0)]

    def spread(end):
        parts = [end] if len(shapes) == 1 else leaves(end)
        if len(parts) == 1:
            parts *= len(shapes)
        return flatten([np.broadcast_to(_array(p), s) for p, s in zip(parts, shapes, strict=True)])

    return spread(bounds[0]), spread(bounds[1])


class Flat:
    """Plain calls of a workload's `fun` at flat vectors, through one working copy of `x0`."""

    def __init__(self, workload: Workload):
        self._fun = workload.fun
        self._jac = workload.keywords.get("jac") is True
        self.point = duplicate(workload.x0, requires_grad=not self._jac)
        self._leaves = leaves(self.point)
        self.eps = max(np.finfo(_array(leaf).dtype).eps.item() for leaf in self._leaves)

    def place(self, vector: NDArray) -> Any:
        """Write `vector` into the working copy, and return that."""
        start = 0
        for leaf in self._leaves:
            array = _array(leaf)
            array[...] = vector[start : start + array.size].reshape(array.shape)
            start += array.size
        return self.point

    def value(self, vector: NDArray) -> float:
        output = self._fun(self.place(vector))
        return number(output[0] if self._jac else output)

    def value_and_gradient(self, vector: NDArray) -> tuple[float, NDArray]:
        output = self._fun(self.place(vector))
        if self._jac:
            return number(output[0]), flatten(output[1])
        gradient = torch.autograd.grad(output, self._leaves, materialize_grads=True)
        return number(output), flatten(gradient)


def number(value: Any) -> float:
    return value.item() if isinstance(value, Tensor) else float(value)


def _array(leaf: Any) -> NDArray:
    """A view of the leaf's own memory."""
    if isinstance(leaf, Tensor):
        return leaf.as_subclass(Tensor).detach().numpy()
    return np.asarray(leaf)
