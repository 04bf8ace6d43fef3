"""Translation between the user's structure of `x0` and flat real vectors."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_leaf(tree: Any) -> bool:
    """Whether `tree` is one array: anything but a container, or a nested list of numbers."""
    if isinstance(tree, (list, tuple)):
        return all(
            isinstance(item, Number) or (isinstance(item, (list, tuple)) and is_leaf(item))
            for item in tree
        )
    return not isinstance(tree, Mapping)


def rebuild(container: Any, items: list[Any]) -> Any:
    """A container of the same kind as `container` that holds `items`."""
    if isinstance(container, Mapping):
        return dict(zip(container, items, strict=True))
    if hasattr(container, "_fields"):
        return type(container)(*items)
    return tuple(items) if isinstance(container, tuple) else items


def map_tensors(change: Callable[[Tensor], Any], tree: Any) -> Any:
    """`tree` with `change` applied to each tensor; containers without tensors are not copied."""
    if isinstance(tree, Tensor):
        return change(tree)
    if not isinstance(tree, (dict, list, tuple)):
        return tree
    old = list(tree.values() if isinstance(tree, dict) else tree)
    new = [map_tensors(change, item) for item in old]
    return tree if all(a is b for a, b in zip(old, new, strict=True)) else rebuild(tree, new)


@dataclass(frozen=True)
class Leaf:
    """The place of one tensor in the structure."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.dtype.is_complex else 1)


@dataclass(frozen=True)
class Layout:
    """The structure of `x0`. A complex entry takes two neighbouring places in the flat vector."""

    skeleton: Any  # The user's containers, with a Leaf for each tensor.
    leaves: tuple[Leaf, ...]
    n: int
    dtype: torch.dtype  # The widest real type among the leaves.
    device: torch.device

    def unflatten(self, flat: Tensor) -> Any:
        """(..., n) to the user's structure, each tensor with the same leading dimensions."""
        if isinstance(self.skeleton, Leaf):
            return _restore(flat, self.skeleton)
        parts = flat.split([leaf.size for leaf in self.leaves], dim=-1)
        return _fill(self.skeleton, map(_restore, parts, self.leaves))

    def pair_up(self, tree: Any, name: str) -> list[Any]:
        """The parts of `tree` that stand where `x0` has tensors, in the order of `leaves`."""
        return list(_match(self.skeleton, tree, name))

    def flatten(self, tree: Any, name: str, lead: tuple[int, ...] = ()) -> Tensor:
        """A value in the user's structure, with leading dimensions `lead`, to (*lead, n)."""
        parts = []
        for leaf, value in zip(self.leaves, self.pair_up(tree, name), strict=True):
            part = as_tensor(value, name, leaf.dtype, self.device)
            if part.numel() != math.prod(lead + leaf.shape):
                raise ValueError(
                    f"`{name}` has shape {tuple(part.shape)} where {lead + leaf.shape} is "
                    "needed. Give it the shape of `x0`."
                )
            part = torch.view_as_real(part.resolve_conj()) if part.is_complex() else part
            parts.append(part.reshape(*lead, leaf.size).to(self.dtype))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)


def as_tensor(value: Any, name: str, dtype: torch.dtype | None, device: Any) -> Tensor:
    """Convert a tensor, array, number or list of numbers, with an error that names `name`."""
    if isinstance(value, Tensor):
        return value.to(device=device, dtype=dtype)
    try:
        # The copy makes read-only and reversed arrays acceptable to torch.
        data = value.copy() if isinstance(value, np.ndarray) else value
        return torch.as_tensor(data, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"`{name}` holds a {type(value).__name__} that is not numeric and rectangular. "
            "Use tensors, arrays or numbers."
        ) from error


def read_start(x0: Any, batched: bool) -> tuple[Layout, Tensor]:
    """Check `x0` and return its layout and a flat copy of shape (problems, n)."""
    tensors: list[Tensor] = []
    leaves: list[Leaf] = []

    def visit(tree: Any) -> Any:
        if not is_leaf(tree):
            items = tree.values() if isinstance(tree, Mapping) else tree
            return rebuild(tree, [visit(item) for item in items])
        tensor = as_tensor(tree, "x0", None, None).detach()
        if not (tensor.is_floating_point() or tensor.is_complex()):
            tensor = tensor.to(torch.get_default_dtype())
        tensors.append(tensor)
        leaves.append(Leaf(tuple(tensor.shape[batched:]), tensor.dtype))
        return leaves[-1]

    skeleton = visit(x0)
    if sum(tensor.numel() for tensor in tensors) == 0:
        raise ValueError("`x0` is empty. Give at least one variable.")
    lead = tuple(tensors[0].shape[:batched])
    if batched and any(t.ndim == 0 or t.shape[:1] != lead for t in tensors):
        raise ValueError(
            "Every tensor in `x0` needs the same leading size, the number of problems; got "
            f"shapes {[tuple(t.shape) for t in tensors]}."
        )
    if any(torch.finfo(t.dtype).bits < 32 for t in tensors):
        raise TypeError(
            "`x0` is in half precision, which cannot resolve a minimum. Pass it in float32 "
            "(`x0.float()`), and cast inside `fun` if the model needs half precision."
        )
    if len({t.device for t in tensors}) > 1:
        raise ValueError("The tensors in `x0` are on different devices. Move them to one.")
    dtype = reduce(torch.promote_types, (t.real.dtype for t in tensors))
    n = sum(leaf.size for leaf in leaves)
    layout = Layout(skeleton, tuple(leaves), n, dtype, tensors[0].device)
    flat = layout.flatten(_fill(skeleton, iter(tensors)), "x0", lead).reshape(-1, n).clone()
    if not flat.isfinite().all():
        raise ValueError("`x0` holds NaN or infinity. Start from finite numbers.")
    return layout, flat


def _restore(flat: Tensor, leaf: Leaf) -> Tensor:
    if leaf.dtype.is_complex:
        flat = torch.complex(flat[..., 0::2], flat[..., 1::2])
    if len(leaf.shape) != 1:
        flat = flat.reshape(flat.shape[:-1] + leaf.shape)
    return flat if flat.dtype == leaf.dtype else flat.to(leaf.dtype)


def _fill(skeleton: Any, values: Iterator[Any]) -> Any:
    if isinstance(skeleton, Leaf):
        return next(values)
    items = skeleton.values() if isinstance(skeleton, dict) else skeleton
    return rebuild(skeleton, [_fill(item, values) for item in items])


def _match(skeleton: Any, tree: Any, name: str) -> Iterator[Any]:
    if isinstance(skeleton, Leaf):
        yield tree
    elif isinstance(skeleton, dict):
        if not isinstance(tree, Mapping) or set(tree) != set(skeleton):
            raise ValueError(f"`{name}` must be a dict with the keys of `x0`: {list(skeleton)}.")
        for key, item in skeleton.items():
            yield from _match(item, tree[key], name)
    else:
        if not isinstance(tree, (list, tuple)) or len(tree) != len(skeleton):
            raise ValueError(f"`{name}` must be a sequence of {len(skeleton)} items, as `x0` is.")
        for item, value in zip(skeleton, tree, strict=True):
            yield from _match(item, value, name)
