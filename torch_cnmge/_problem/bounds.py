"""Every spelling of `bounds`, read into one flat box."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .layout import Layout, Leaf, as_tensor


@dataclass(frozen=True)
class Bounds:
    """Limits on the variables, with no doubt about which side is which.

    Parameters
    ----------
    lower, upper
        Each a number, a tensor that broadcasts to `x0`, or the structure of `x0` holding those.
        `None`, infinity or a key left out of a dict is an open end. Equal limits fix a variable.
        A real limit on a complex entry holds for both its parts, and a complex one for each.
    """

    lower: Any = None
    upper: Any = None


class Box(NamedTuple):
    lower: Tensor  # (problems, n)
    upper: Tensor  # (problems, n)


def read_bounds(bounds: Any, layout: Layout, problems: int | None) -> Box | None:
    """The box that `bounds` describes, or `None` if it is open. `problems` is set for a batch.

    A limit that requires a gradient keeps its autograd graph.
    """
    if bounds is None:
        return None
    boxes, errors = [], []
    for lower, upper, is_flat in _readings(bounds, layout):
        try:
            sides = ((lower, -math.inf), (upper, math.inf))
            boxes.append(Box(*(_side(*side, is_flat, layout, problems) for side in sides)))
        except (TypeError, ValueError) as error:
            errors.append(error)
    if not boxes:
        raise errors[0]
    box = boxes[0] if len(boxes) == 1 else _the_ordered_reading(boxes, bounds)
    _check_room(box, problems)
    return box if (box.lower.isfinite() | box.upper.isfinite()).any() else None


def _readings(bounds: Any, layout: Layout) -> list[tuple[Any, Any, bool]]:
    """The ways to read `bounds`, each as (lower, upper, whether those list the flat variables)."""
    if isinstance(bounds, Bounds):
        return [(bounds.lower, bounds.upper, False)]
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return [(bounds.lb, bounds.ub, False)]
    is_array = isinstance(bounds, (Tensor, np.ndarray))
    if not (isinstance(bounds, (list, tuple)) or (is_array and bounds.ndim > 0)):
        raise TypeError(
            "`bounds` must be Bounds(lower, upper), a pair (lower, upper), or one (low, high) "
            f"pair for each variable; got {type(bounds).__name__}. To limit some tensors by name, "
            "write Bounds(lower={name: ...}, upper={name: ...})."
        )
    as_sides = len(bounds) == 2
    as_pairs = len(bounds) == layout.n and all(map(_is_pair, bounds))
    if as_sides and as_pairs:  # With two variables, the kinds of container may settle it.
        if isinstance(bounds, list) and all(isinstance(item, tuple) for item in bounds):
            as_sides = False
        elif isinstance(bounds, tuple) and all(isinstance(b, (Tensor, np.ndarray)) for b in bounds):
            as_pairs = False
    if not (as_sides or as_pairs):
        raise ValueError(
            f"`bounds` has {len(bounds)} items. Give (lower, upper), or one (low, high) pair "
            f"for each of the {layout.n} variables."
        )
    readings = [(bounds[0], bounds[1], False)] if as_sides else []
    if as_pairs:
        readings.append(([pair[0] for pair in bounds], [pair[1] for pair in bounds], True))
    return readings


def _is_pair(item: Any) -> bool:
    if isinstance(item, (Tensor, np.ndarray)):
        return tuple(item.shape) == (2,)
    return isinstance(item, (list, tuple)) and len(item) == 2 and all(map(_is_scalar, item))


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, Number) or getattr(value, "ndim", None) == 0


def _the_ordered_reading(boxes: list[Box], bounds: Any) -> Box:
    """For a 2 x 2 table, whose rows may be sides or variables: the box with lower < upper."""
    ordered = [box for box in boxes if (box.lower < box.upper).all()]
    if len(ordered) == 1 or (ordered and all(map(torch.equal, *ordered))):
        return ordered[0]
    (a, b), (c, d) = ([None if v is None else float(v) for v in row] for row in bounds)
    raise ValueError(
        "`bounds` is 2 x 2, and not exactly one reading of it has lower < upper throughout. "
        f"Write Bounds(lower=[{a}, {b}], upper=[{c}, {d}]) if its rows are the sides, or "
        f"[({a}, {b}), ({c}, {d})] if its rows are the variables."
    )


def _check_room(box: Box, problems: int | None) -> None:
    valid = (box.lower <= box.upper) & (box.lower < math.inf) & (box.upper > -math.inf)
    if not valid.all():
        problem, variable = (~valid).nonzero()[0].tolist()
        place = f"variable {variable}" + ("" if problems is None else f" of problem {problem}")
        lower, upper = (end.detach()[problem, variable] for end in box)
        raise ValueError(
            f"`bounds` leaves no room for {place}: lower is {lower:g} and upper is {upper:g}. Give "
            "lower <= upper, with None for an open end."
        )


def _side(side: Any, open_end: float, flat: bool, layout: Layout, problems: int | None) -> Tensor:
    """One side of the box as (problems, n)."""
    if flat or _runs_over_all(side, layout):
        whole = Leaf((layout.n,), layout.dtype)
        limits = _limits(side, open_end, whole, layout, problems)
        if len({leaf.dtype for leaf in layout.leaves}) == 1:
            return limits
        rounded = layout.unflatten(limits, typed=False)  # Rounds each limit to its leaf's dtype.
        return layout.flatten(rounded, "bounds", (len(limits),))
    parts = _by_leaf(layout.skeleton, side)
    columns = [_limits(value, open_end, leaf, layout, problems) for leaf, value in parts]
    return columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)


def _runs_over_all(side: Any, layout: Layout) -> bool:
    """Whether `side` is in SciPy's form: one limit for each of the flattened variables."""
    if isinstance(side, (list, tuple)):
        is_flat = len(side) == layout.n and all(map(_is_scalar, side))
    else:
        is_flat = tuple(getattr(side, "shape", ())) == (layout.n,)
    return is_flat and any(leaf.shape != (layout.n,) for leaf in layout.leaves)


def _by_leaf(skeleton: Any, side: Any) -> Iterator[tuple[Leaf, Any]]:
    """Each leaf with its limits. A number or array given for a container limits all its leaves."""
    if isinstance(skeleton, Leaf):
        yield skeleton, side
        return
    items = list(skeleton.values() if isinstance(skeleton, dict) else skeleton)
    if not isinstance(side, (Mapping, list, tuple)):
        sides = [side] * len(items)
    elif isinstance(skeleton, dict):
        if not isinstance(side, Mapping) or not set(side) <= set(skeleton):
            raise ValueError(f"`bounds` needs a dict with keys of `x0` here: {list(skeleton)}.")
        sides = [side.get(key) for key in skeleton]
    elif isinstance(side, Mapping) or len(side) != len(items):
        raise ValueError(f"`bounds` needs a sequence of {len(items)} items here, as `x0` has.")
    else:
        sides = list(side)
    for item, value in zip(items, sides, strict=True):
        yield from _by_leaf(item, value)


def _limits(
    value: Any, open_end: float, leaf: Leaf, layout: Layout, problems: int | None
) -> Tensor:
    """The limits of one leaf as (problems, leaf.size), rounded to its type."""
    value = _close_open_ends(value, open_end)
    is_complex = leaf.dtype.is_complex and as_tensor(value, "bounds", None, None).is_complex()
    dtype = leaf.dtype if is_complex else leaf.dtype.to_real()
    limits = as_tensor(value, "bounds", dtype, layout.device)
    shape = leaf.shape if problems is None else (problems, *leaf.shape)
    try:
        limits = (limits.reshape(()) if limits.numel() == 1 else limits).expand(shape)
    except RuntimeError:
        raise ValueError(
            f"`bounds` has shape {tuple(limits.shape)}, which does not broadcast to the shape "
            f"{shape} in `x0`. Give a number, or one limit for each variable."
        ) from None
    if leaf.dtype.is_complex:
        limits = torch.stack([limits.real, limits.imag] if is_complex else [limits] * 2, dim=-1)
    return limits.reshape(problems or 1, leaf.size).to(layout.dtype)


def _close_open_ends(value: Any, open_end: float) -> Any:
    """`value` with the infinity `open_end` in place of each `None`."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, (list, tuple)):
        return [_close_open_ends(item, open_end) for item in value]
    return open_end if value is None else value
