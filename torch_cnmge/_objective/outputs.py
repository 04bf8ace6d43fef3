"""Checks on what the user's functions return. Each is a `Reader` once its layout is bound."""

import math
from typing import Any

import torch
from torch import Tensor

from .layout import Layout, as_tensor


def read_value(layout: Layout, value: Any, lead: tuple[int, ...]) -> Tensor:
    """What `fun` returned, as a tensor of shape `lead`."""
    if not isinstance(value, Tensor):
        if value is None or isinstance(value, (tuple, dict, str)):
            raise TypeError(
                f"`fun` returned {type(value).__name__}. Return one number, as a tensor; a "
                "gradient of your own goes in a separate `jac`."
            )
        if isinstance(value, list) and any(isinstance(item, Tensor) for item in value):
            raise TypeError("`fun` returned a list of tensors. Return one, such as their sum.")
        value = as_tensor(value, "fun", layout.dtype, layout.device)
    if value.shape != lead:
        if value.numel() != math.prod(lead):
            cure = (
                f"With vectorized=True it gets {lead[0]} points and must return one value for "
                "each: reduce over the other dimensions only."
                if lead
                else "Return one number, for example with .sum() or .mean()."
            )
            raise ValueError(f"`fun` returned shape {tuple(value.shape)}. {cure}")
        value = value.reshape(lead)
    if value.dtype != layout.dtype or value.device != layout.device:
        if value.is_complex():
            raise TypeError("`fun` returned a complex value. Return its .real or .abs().")
        value = value.to(layout.device, layout.dtype)
    return value


def read_gradient(layout: Layout, value: Any, lead: tuple[int, ...]) -> Tensor:
    """What `jac` returned, as (*lead, n)."""
    return layout.flatten(value, "jac", lead).clone()  # `jac` may reuse its output's memory.


def read_hessian(layout: Layout, value: Any, lead: tuple[int, ...]) -> Tensor:
    """What `hess` returned, as (*lead, n, n)."""
    if hasattr(value, "toarray"):  # SciPy's sparse matrices
        value = value.toarray()
    matrix = as_tensor(value, "hess", layout.dtype, layout.device)
    matrix = matrix if matrix.layout == torch.strided else matrix.to_dense()
    shape = (*lead, layout.n, layout.n)
    if matrix.numel() != math.prod(shape) or (lead > (1,) and matrix.shape[:1] != lead):
        raise ValueError(
            f"`hess` returned shape {tuple(matrix.shape)}. Return {shape}, over the flattened "
            "variables."
        )
    return matrix.reshape(shape).clone()
