"""Every spelling of `bounds`, read into one flat box."""

import math
from dataclasses import dataclass
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .layout import Layout, Leaf, as_tensor, is_leaf


@dataclass(frozen=True)
class Bounds:
    """Limits on the variables, with no doubt about which side is which.

    Parameters
    ----------
    lower, upper
        Each a number, a tensor that broadcasts to `x0`, or the structure of `x0` holding those.
        `None` or infinity is an open end. Equal limits fix a variable.
    """

    lower: Any = None
    upper: Any = None


class Box(NamedTuple):
    lower: Tensor  # (problems, n)
    upper: Tensor  # (problems, n)


def read_bounds(bounds: Any, layout: Layout, problems: int | None) -> Box | None:
    """The box that `bounds` describes, or `None` if it is open. `problems` is set for a batch."""
    if bounds is None:
        return None
    boxes, errors = [], []
    for lower, upper, flat in _readings(bounds, layout):
        try:
            boxes.append(_checked_box(lower, upper, flat, layout, problems))
        except (TypeError, ValueError) as error:
            errors.append(error)
    if len(boxes) + len(errors) == 2 and len(boxes) != 1:
        boxes = [_the_ordered_reading(boxes, bounds)]
    if not boxes:
        raise errors[0]
    box = boxes[0]
    return box if (box.lower.isfinite() | box.upper.isfinite()).any() else None


def _readings(bounds: Any, layout: Layout) -> list[tuple[Any, Any, bool]]:
    """The ways to read `bounds`, as (lower, upper, whether they run over the flat variables)."""
    if isinstance(bounds, Bounds):
        return [(bounds.lower, bounds.upper, False)]
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return [(bounds.lb, bounds.ub, False)]
    is_array = isinstance(bounds, (Tensor, np.ndarray))
    if not (isinstance(bounds, (list, tuple)) or (is_array and bounds.ndim > 0)):
        raise TypeError(
            "`bounds` must be Bounds(lower, upper), a pair (lower, upper), or one (low, high) "
            f"pair for each variable; got {type(bounds).__name__}."
        )
    as_sides = len(bounds) == 2
    as_pairs = len(bounds) == layout.n and all(map(_is_pair, bounds))
    if as_sides and as_pairs:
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
    """Settle a 2 x 2 table, whose rows may be the sides or the variables."""
    ordered = [box for box in boxes if (box.lower < box.upper).all()]
    if len(ordered) == 1 or (ordered and all(map(torch.equal, *ordered))):
        return ordered[0]
    (a, b), (c, d) = ([None if v is None else float(v) for v in row] for row in bounds)
    raise ValueError(
        "`bounds` is 2 x 2, and not exactly one reading of it has lower < upper throughout. "
        f"Write Bounds(lower=[{a}, {b}], upper=[{c}, {d}]) if its rows are the sides, or "
        f"[({a}, {b}), ({c}, {d})] if its rows are the variables."
    )


def _checked_box(lower: Any, upper: Any, flat: bool, layout: Layout, problems: int | None) -> Box:
    box = Box(
        _side(lower, -math.inf, flat, layout, problems),
        _side(upper, math.inf, flat, layout, problems),
    )
    valid = (box.lower <= box.upper) & (box.lower < math.inf) & (box.upper > -math.inf)
    if not valid.all():
        problem, variable = (~valid).nonzero()[0].tolist()
        raise ValueError(
            f"`bounds` leaves no room for variable {variable}: lower is "
            f"{box.lower[problem, variable]:g} and upper is {box.upper[problem, variable]:g}. "
            "Give lower <= upper, with None for an open end."
        )
    return box


def _side(side: Any, open_end: float, flat: bool, layout: Layout, problems: int | None) -> Tensor:
    """One side of the box as (problems, n)."""
    whole = Leaf((layout.n,), layout.dtype)
    is_array = isinstance(side, (Tensor, np.ndarray))
    if flat or _is_scalar(side):
        parts = [(whole, side)]
    elif is_array and tuple(side.shape) == whole.shape and not _broadcasts(side, layout, problems):
        parts = [(whole, side)]  # SciPy's Bounds run over the flattened variables.
    elif is_leaf(side) and not isinstance(side, (list, tuple)):
        parts = [(leaf, side) for leaf in layout.leaves]
    else:
        parts = list(zip(layout.leaves, layout.pair_up(side, "bounds"), strict=True))
    columns = [_limits(value, open_end, leaf, layout, problems) for leaf, value in parts]
    return columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)


def _broadcasts(side: Any, layout: Layout, problems: int | None) -> bool:
    return all(leaf.shape[-1:] == tuple(side.shape) for leaf in layout.leaves)


def _limits(
    value: Any, open_end: float, leaf: Leaf, layout: Layout, problems: int | None
) -> Tensor:
    """The limits of one leaf as (problems, leaf.size). Both parts of a complex entry share one."""
    value = _close_open_ends(value, open_end)
    real_type = torch.empty((), dtype=leaf.dtype).real.dtype
    limits = as_tensor(value, "bounds", real_type, layout.device).detach().to(layout.dtype)
    shape = leaf.shape if problems is None else (problems, *leaf.shape)
    try:
        limits = limits.reshape(()) if limits.numel() == 1 else limits
        limits = limits.expand(shape).reshape(problems or 1, -1)
    except RuntimeError:
        raise ValueError(
            f"`bounds` has shape {tuple(limits.shape)}, which does not broadcast to the shape "
            f"{shape} in `x0`. Give a number, or one limit for each variable."
        ) from None
    return limits.repeat_interleave(2, dim=1) if leaf.dtype.is_complex else limits


def _close_open_ends(value: Any, open_end: float) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, (list, tuple)):
        return [_close_open_ends(item, open_end) for item in value]
    return open_end if value is None else value
