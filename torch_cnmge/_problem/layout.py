"""Translation between the user's structure of `x0` and flat real vectors."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._trees import rebuild, tensors_in
from .charts import Chart, chart_of

_PLAIN_DISPATCH = Tensor.__torch_dispatch__


def is_leaf(tree: Any) -> bool:
    """Whether `tree` is one array and not a container. A nested list of numbers is one array."""
    if isinstance(tree, (list, tuple)):
        return not hasattr(tree, "_fields") and all(
            isinstance(item, Number) or (isinstance(item, (list, tuple)) and is_leaf(item))
            for item in tree
        )
    return not isinstance(tree, Mapping)


def map_leaves(change: Callable[[Any], Any], tree: Any) -> Any:
    """The containers of `tree`, with `change` applied to each array in them."""
    if is_leaf(tree):
        return change(tree)
    items = tree.values() if isinstance(tree, Mapping) else tree
    return rebuild(tree, [map_leaves(change, item) for item in items])


def _has_subclass(tensor: Tensor) -> bool:
    """Whether `tensor` is of a subclass that only changes how torch functions treat it."""
    kind = type(tensor)
    # A subclass with its own dispatch keeps its numbers elsewhere, so it has no plain form.
    return kind not in (Tensor, nn.Parameter) and kind.__torch_dispatch__ is _PLAIN_DISPATCH


def _is_group(value: Any) -> bool:
    """Whether `value` is on a Lie group, as PyPose's SE3 is, so that its entries are not free."""
    kind = getattr(value, "ltype", None)
    return isinstance(value, Tensor) and not getattr(kind, "on_manifold", True)


def _as_kind(tensor: Tensor, kind: type[Tensor]) -> Tensor:
    try:
        return Tensor.as_subclass(tensor, kind)
    except RuntimeError:  # Older versions of torch, such as 2.5, refuse that during a recording.
        view = torch.ops.aten.alias(tensor)
        view.__class__ = kind
        return view


def plain(tensor: Tensor) -> Tensor:
    """`tensor` without its subclass, whose rules the solver's arithmetic need not keep."""
    return _as_kind(tensor, Tensor) if _has_subclass(tensor) else tensor


@dataclass(frozen=True)
class Leaf:
    """The place of one tensor in the structure."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    subclass: type[Tensor] | None = None
    attributes: dict[str, Any] | None = field(default=None, compare=False)  # A subclass's own.
    is_group: bool = False  # The variables are the logarithm of a Lie group's element.
    chart: Chart | None = field(default=None, compare=False)  # The variables are its coordinates.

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

    @property
    def eps(self) -> float:
        """The epsilon of the narrowest dtype in `x0`, to which some variables are rounded."""
        return max(torch.finfo(leaf.dtype).eps for leaf in self.leaves)

    def split(self, flat: Tensor) -> tuple[Tensor, ...]:
        """Cut `flat` (..., n) into a part (..., leaf.size) for each leaf."""
        return flat.split([leaf.size for leaf in self.leaves], dim=-1)

    def unflatten(self, flat: Tensor, *, copy: bool = False, typed: bool = True) -> Any:
        """(..., n) to the user's structure, each tensor with the same leading dimensions.

        With `typed`, each tensor is a point, of the subclass and on the manifold that it had in
        `x0`. A gradient should not be typed.
        """
        flat = self.embed(flat) if typed else flat
        if isinstance(self.skeleton, Leaf):
            return _restore(flat.clone() if copy else flat, self.skeleton, typed)
        pairs = zip(self.split(flat), self.leaves, strict=True)
        tensors = [_restore(part.clone() if copy else part, leaf, typed) for part, leaf in pairs]
        return _fill(self.skeleton, iter(tensors))

    @cached_property
    def has_charts(self) -> bool:
        return any(leaf.chart is not None for leaf in self.leaves)

    def embed(self, flat: Tensor) -> Tensor:
        """(..., n) from the variables to the entries of the tensors, which differ on manifolds."""
        return self._through_charts(flat, "point") if self.has_charts else flat

    def canonical(self, flat: Tensor) -> Tensor:
        """(..., n) the usual variables for the same point, so that equal points lie together."""
        if not self.has_charts:
            return flat
        usual = self._through_charts(flat, "canonical")
        return usual.where(usual.isfinite().all(-1, keepdim=True), flat)

    def flatten_point(self, tree: Any, name: str, lead: tuple[int, ...] = ()) -> Tensor:
        """Undo `unflatten`."""
        flat = self.flatten(tree, name, lead)
        return self._through_charts(flat, "coordinates") if self.has_charts else flat

    def _through_charts(self, flat: Tensor, way: str) -> Tensor:
        """Apply the method of `Chart` that is named `way` to each leaf that has a chart."""
        parts = list(self.split(flat))
        for place, leaf in enumerate(self.leaves):
            if leaf.chart is not None:
                shaped = parts[place].reshape(*flat.shape[:-1], *leaf.shape)
                parts[place] = getattr(leaf.chart, way)(shaped).reshape(parts[place].shape)
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)

    def name_of(self, place: int) -> str:
        """How the user would write the variable at `place` of the flat vector: x['w'][0, 2]."""
        for path, leaf in _paths(self.skeleton, "x"):
            if place < leaf.size:
                entry, part = divmod(place, 2 if leaf.dtype.is_complex else 1)
                index = ", ".join(
                    map(str, np.unravel_index(entry, leaf.shape) if leaf.shape else ())
                )
                suffix = (".real", ".imag")[part] if leaf.dtype.is_complex else ""
                return path + (f"[{index}]" if index else "") + suffix
            place -= leaf.size
        raise IndexError(place)

    def pair_up(self, tree: Any, name: str) -> list[Any]:
        """The parts of `tree` that stand where `x0` has tensors, in the order of `leaves`."""
        return list(_match(self.skeleton, tree, name))

    def flatten(self, tree: Any, name: str, lead: tuple[int, ...] = ()) -> Tensor:
        """A value in the user's structure, with leading dimensions `lead`, to (*lead, n)."""
        parts = []
        for leaf, value in zip(self.leaves, self.pair_up(tree, name), strict=True):
            value = value.Log() if leaf.is_group and _is_group(value) else value
            part = as_tensor(value, name, leaf.dtype, self.device)
            if not _has_shape(part, lead, leaf.shape):
                raise ValueError(
                    f"`{name}` has shape {tuple(part.shape)} where {lead + leaf.shape} is "
                    "needed. Give it the shape of `x0`."
                )
            part = torch.view_as_real(part.resolve_conj()) if part.is_complex() else part
            parts.append(part.reshape((*lead, leaf.size)).to(self.dtype))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)


def _has_shape(tensor: Tensor, lead: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether `tensor` is (*lead, *shape), allowing for sizes of one and a flattened `shape`."""
    if tensor.shape == lead + shape:
        return True
    found = [size for size in tensor.shape if size != 1]
    allowed = (lead + shape, (*lead, math.prod(shape)))
    return any(found == [size for size in sizes if size != 1] for sizes in allowed)


def as_tensor(value: Any, name: str, dtype: torch.dtype | None, device: Any) -> Tensor:
    """Convert a tensor, array, number or list of numbers, with an error that names `name`."""
    if not isinstance(value, Tensor):
        try:
            data = value
            if isinstance(value, (list, tuple)) and next(tensors_in(value), None) is not None:
                # Reading the tensors as numbers would lose their graphs, and vmap refuses it.
                return torch.stack([as_tensor(item, name, dtype, device) for item in value])
            if hasattr(value, "__array__"):
                # The copy makes read-only, reversed and byte-swapped arrays acceptable to torch.
                data = np.asarray(value)
                data = data.astype(data.dtype.newbyteorder("="), order="C")
            elif isinstance(value, (list, tuple)) and value and isinstance(value[0], np.ndarray):
                data = np.stack(value)
            if isinstance(data, np.ndarray):
                value = torch.as_tensor(data, device=device if dtype is None else "cpu")
            else:
                return torch.as_tensor(data, dtype=dtype, device="cpu").to(device)
        except (TypeError, ValueError, RuntimeError, OverflowError) as error:
            raise TypeError(
                f"`{name}` holds a {type(value).__name__} that is not numeric and rectangular. "
                "Use tensors, arrays or numbers."
            ) from error
    value = plain(value)
    if value.is_complex() and dtype is not None and not dtype.is_complex:
        raise TypeError(f"`{name}` is complex where real numbers are needed. Take its .real.")
    return value.to(device=device, dtype=dtype)


def read_start(x0: Any, batched: bool) -> tuple[Layout, Tensor]:
    """Check `x0` and return its layout and a flat copy of shape (problems, n)."""
    if isinstance(x0, Iterator):
        raise TypeError(
            "`x0` is an iterator. Pass a list of tensors, or the module itself instead of its "
            "parameters()."
        )
    tensors: list[Tensor] = []
    like = next((plain(t) for t in tensors_in(x0) if t.is_floating_point()), None)
    skeleton = map_leaves(lambda array: _read_leaf(array, like, batched, tensors), x0)
    leaves = [leaf for _, leaf in _paths(skeleton, "x0")]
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
            "(`x0.float()`), and use torch.autocast inside `fun` if the model needs half precision."
        )
    if len({t.device for t in tensors}) > 1:
        raise ValueError("The tensors in `x0` are on different devices. Move them to one.")
    dtype = reduce(torch.promote_types, (t.real.dtype for t in tensors))
    n = sum(leaf.size for leaf in leaves)
    layout = Layout(skeleton, tuple(leaves), n, dtype, tensors[0].device)
    flat = layout.flatten_point(_fill(skeleton, iter(tensors)), "x0", lead).reshape(-1, n).clone()
    if not flat.isfinite().all():
        fault = ", or is not on its manifold" * layout.has_charts
        raise ValueError(f"`x0` holds NaN or infinity{fault}. Start from finite numbers.")
    return layout, flat


def layout_of(output: Any, name: str, like: Layout, lead: int) -> Layout:
    """The layout of what the function `name` returned, without its first `lead` dimensions."""

    def zeros(array: Any) -> Tensor:
        tensor = as_tensor(array, name, None, like.device)
        dtype = like.dtype.to_complex() if tensor.is_complex() else like.dtype
        return torch.zeros(tensor.shape[lead:], dtype=dtype, device=like.device)

    return read_start(map_leaves(zeros, output), False)[0]


def _read_leaf(value: Any, like: Tensor | None, batched: bool, tensors: list[Tensor]) -> Leaf:
    """Describe one array of `x0`, and append it to `tensors`. `like` is the first real tensor."""
    is_group = _is_group(value)
    value = value.Log() if is_group else value
    if like is None or isinstance(value, Tensor):
        tensor = as_tensor(value, "x0", None, None)
    else:  # Arrays and numbers go to the device of `like`, and real numbers take its dtype too.
        tensor = as_tensor(value, "x0", None, like.device)
        if not (hasattr(value, "dtype") or tensor.is_complex()):
            tensor = as_tensor(value, "x0", like.dtype, like.device)
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(torch.get_default_dtype())
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_meta:
        raise TypeError("`x0` holds a sparse, nested or meta tensor. Give ordinary dense ones.")
    tensors.append(tensor.detach())
    shape = tuple(tensor.shape[batched:])
    if isinstance(value, Tensor) and _has_subclass(value):
        return Leaf(shape, tensor.dtype, type(value), dict(vars(value)), is_group, chart_of(value))
    return Leaf(shape, tensor.dtype)


def _restore(flat: Tensor, leaf: Leaf, typed: bool) -> Tensor:
    if leaf.dtype.is_complex:
        flat = torch.complex(flat[..., 0::2], flat[..., 1::2])
    if len(leaf.shape) != 1:
        flat = flat.reshape(flat.shape[:-1] + leaf.shape)
    tensor = flat if flat.dtype == leaf.dtype else flat.to(leaf.dtype)
    if typed and leaf.subclass is not None:
        tensor = _as_kind(tensor, leaf.subclass)
        vars(tensor).update(leaf.attributes or {})
        return tensor.Exp() if leaf.is_group else tensor  # type: ignore[attr-defined]
    return tensor


def _fill(skeleton: Any, values: Iterator[Any]) -> Any:
    """`skeleton` with the next of `values` in place of each leaf."""
    if isinstance(skeleton, Leaf):
        return next(values)
    items = skeleton.values() if isinstance(skeleton, dict) else skeleton
    return rebuild(skeleton, [_fill(item, values) for item in items])


def _paths(skeleton: Any, path: str) -> Iterator[tuple[str, Leaf]]:
    """Each leaf, with the Python expression that reaches it from `path`."""
    if isinstance(skeleton, Leaf):
        yield path, skeleton
    elif hasattr(skeleton, "_fields"):
        for name, item in zip(skeleton._fields, skeleton, strict=True):
            yield from _paths(item, f"{path}.{name}")
    else:
        for key, item in skeleton.items() if isinstance(skeleton, dict) else enumerate(skeleton):
            yield from _paths(item, f"{path}[{key!r}]")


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
