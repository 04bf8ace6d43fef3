"""Checks on what the user's functions return.

`lead` is the leading shape that an output should have: () for one point, or (lanes,). A `read_`
function with its first arguments bound is a `Reader`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .layout import Layout, as_tensor, is_leaf, plain

# Checks and converts what the user's function returned, given the leading shape it should have.
Reader = Callable[[Any, tuple[int, ...]], Tensor]


def read_value(layout: Layout, value: Any, lead: tuple[int, ...], name: str = "fun") -> Tensor:
    """What `fun` returned, as a tensor of shape `lead`."""
    if not isinstance(value, Tensor):
        if value is None or isinstance(value, (tuple, dict, str)):
            raise TypeError(
                f"`{name}` returned {type(value).__name__}. Return one number, as a tensor; to "
                "return a gradient of your own beside it, pass jac=True."
            )
        if isinstance(value, list) and any(isinstance(item, Tensor) for item in value):
            raise TypeError(f"`{name}` returned a list of tensors. Return one, such as their sum.")
        value = as_tensor(value, name, layout.dtype, layout.device)
    value = plain(value)
    if value.shape != lead:
        if value.numel() != math.prod(lead):
            cure = (
                f"With vectorized=True it gets {lead[0]} points and must return one value for "
                "each: reduce over the other dimensions only."
                if lead
                else "Return one number, for example with .sum() or .mean()."
            )
            raise ValueError(f"`{name}` returned shape {tuple(value.shape)}. {cure}")
        value = value.reshape(lead)
    if value.dtype != layout.dtype or value.device != layout.device:
        if value.is_complex():
            raise TypeError(f"`{name}` returned a complex value. Return its .real or .abs().")
        value = value.to(layout.device, layout.dtype)
    return value


def read_gradient(layout: Layout, value: Any, lead: tuple[int, ...]) -> Tensor:
    """What `jac` returned, as (*lead, n)."""
    return layout.flatten(value, "jac", lead).clone()  # `jac` may reuse its output's memory.


def read_pair(read_first: Reader, read_second: Reader, pair: Any, lead: tuple[int, ...]) -> Tensor:
    """What `fun` returned with jac=True, both parts side by side as (*lead, entries)."""
    first, second = split_pair(pair)
    parts = read_first(first, lead), read_second(second, lead)
    return torch.cat([part.reshape(*lead, -1) for part in parts], dim=-1)


def split_pair(pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise TypeError(
            "With jac=True, `fun` must return the pair (value, gradient), not "
            f"{type(pair).__name__}. Return both, or leave `jac` out."
        )
    return pair[0], pair[1]


def read_matrix(layout: Layout, value: Any, name: str, shape: tuple[int, ...], rows: str) -> Tensor:
    """The Jacobian or Hessian that `name` returned, as `shape`. `rows` says what a row is for."""
    value = value.toarray() if hasattr(value, "toarray") else value  # SciPy's sparse matrices
    matrix = as_tensor(value, name, layout.dtype, layout.device)
    matrix = matrix if matrix.layout == torch.strided else matrix.to_dense()
    *lead, m, n = shape
    is_transposed = matrix.shape[-2:] == (n, m) and 1 < n != m > 1
    lacks_lanes = name == "hess" and lead > [1] and matrix.shape[:1] != shape[:1]
    if matrix.numel() != math.prod(shape) or is_transposed or lacks_lanes:
        raise ValueError(
            f"`{name}` returned shape {tuple(matrix.shape)}. Return {shape}, with a row for each "
            f"{rows} and a column for each flattened variable."
        )
    return matrix.reshape(shape)


def read_hessian(layout: Layout, value: Any, lead: tuple[int, ...]) -> Tensor:
    return read_matrix(layout, value, "hess", (*lead, layout.n, layout.n), "variable").clone()


def read_jacobian(layout: Layout, value: Any, lead: tuple[int, ...]) -> Tensor:
    return read_matrix(layout, value, "jac", (*lead, layout.n, layout.n), "equation")


def flatten_output(value: Any, name: str, layout: Layout, lead: tuple[int, ...]) -> Tensor:
    """A tensor, or nested containers of them, as (*lead, entries) real numbers."""
    if not is_leaf(value):
        items = value.values() if isinstance(value, Mapping) else value
        return torch.cat([flatten_output(item, name, layout, lead) for item in items], dim=-1)
    part = as_tensor(
        value, name, None if isinstance(value, Tensor) else layout.dtype, layout.device
    )
    if part.shape[: len(lead)] != lead:
        raise ValueError(
            f"`{name}` returned shape {tuple(part.shape)}. With vectorized=True it gets {lead[0]} "
            "points and must return one row for each."
        )
    if part.is_complex():
        part = torch.stack([part.real, part.imag], dim=-1)
    return part.reshape(*lead, math.prod(part.shape[len(lead) :])).to(layout.dtype)


def read_residual(layout: Layout, value: Any, lead: tuple[int, ...]) -> Tensor:
    """What the `fun` of `roots` returned, as (*lead, n)."""
    residual = flatten_output(value, "fun", layout, lead)
    if residual.shape[-1] != layout.n:
        raise ValueError(
            f"`fun` returned {residual.shape[-1]} equations for {layout.n} unknowns, and `roots` "
            "needs a square system. For any other, minimize the sum of squares."
        )
    return residual
