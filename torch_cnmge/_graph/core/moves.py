"""Views and gathers. They change only where a value is loaded from, and so cost no statement."""

import math
from collections.abc import Sequence

import numpy as np

from .values import (
    INT,
    NoRule,
    Shape,
    Value,
    broadcast_shape,
    constant,
    copied,
    literal,
    stored,
    where,
    without_repeats,
)


def _same(axes: Sequence[int]) -> list[tuple[tuple[int, int], ...]]:
    """The moves for `Value.moved` that keep each of these old axes as it is."""
    return [((axis, 1),) for axis in axes]


def permute(a: Value, order: Sequence[int]) -> Value:
    return a.moved(tuple([a.shape[axis] for axis in order]), _same(order))


def move_axis(a: Value, source: int, place: int) -> Value:
    order = list(range(a.ndim))
    order.insert(place % a.ndim, order.pop(source))
    return permute(a, order)


def transposed(a: Value) -> Value:
    return move_axis(a, -1, -2)


def narrow(a: Value, axis: int, start: int, count: int, step: int = 1) -> Value:
    axis %= a.ndim
    axes = _same(range(a.ndim))
    axes[axis] = ((axis, step),)
    return a.moved((*a.shape[:axis], count, *a.shape[axis + 1 :]), axes, [(axis, start)])


def select(a: Value, axis: int, place: int) -> Value:
    axis %= a.ndim
    kept = [k for k in range(a.ndim) if k != axis]
    return a.moved(tuple([a.shape[k] for k in kept]), _same(kept), [(axis, place % a.shape[axis])])


def unsqueeze(a: Value, axis: int) -> Value:
    axis %= a.ndim + 1
    axes = _same(range(a.ndim))
    axes.insert(axis, ())
    return a.moved((*a.shape[:axis], 1, *a.shape[axis:]), axes)


def flip(a: Value, axis: int) -> Value:
    return narrow(a, axis, a.shape[axis] - 1, a.shape[axis], -1)


def diagonal(a: Value, offset: int = 0, first: int = -2, second: int = -1) -> Value:
    first, second = first % a.ndim, second % a.ndim
    row, column = max(-offset, 0), max(offset, 0)
    count = max(0, min(a.shape[first] - row, a.shape[second] - column))
    kept = [k for k in range(a.ndim) if k not in (first, second)]
    axes = [*_same(kept), ((first, 1), (second, 1))]
    return a.moved((*[a.shape[k] for k in kept], count), axes, [(first, row), (second, column)])


def windows(a: Value, axis: int, size: int, step: int, dilation: int = 1) -> Value:
    """Like `Tensor.unfold`: `axis` counts the windows, and a new last axis runs inside one."""
    count = (a.shape[axis] - (size - 1) * dilation - 1) // step + 1
    axes = [*_same(range(a.ndim)), ((axis, dilation),)]
    axes[axis] = ((axis, step),)
    return a.moved((*a.shape[:axis], count, *a.shape[axis + 1 :], size), axes)


def reshape(a: Value, shape: Sequence[int]) -> Value:
    shape = tuple(shape)
    if shape == a.shape:
        return a
    if 0 in shape:
        return literal(0, a.dtype, shape)
    # From the last axis, old and new axes are matched in runs with equally many entries. A run of
    # several old axes can be read as one only if every load steps through it evenly. `span` counts
    # the entries of the run's old axes so far, and `step` those of its new axes.
    old = [k for k, size in enumerate(a.shape) if size != 1]
    axes: list[tuple[tuple[int, int], ...]] = []
    fastest, step, span = 0, 1, 1
    for size in reversed(shape):
        if size != 1 and step == span:
            fastest = slowest = old.pop()
            step, span = 1, a.shape[fastest]
        while span % (step * size):
            inner, slowest = slowest, old.pop()
            if not _steps_evenly(a, slowest, inner):
                return reshape(copied(a) if a.nodes == 1 else stored(a), shape)
            span *= a.shape[slowest]
        axes.append(((fastest, step),) if size != 1 else ())
        step *= size
    return a.moved(shape, axes[::-1])


def _steps_evenly(a: Value, outer: int, inner: int) -> bool:
    """Whether, in every load of `a`, one step along `outer` is a whole row along `inner`."""
    if a.op in ("literal", "patched"):
        return True
    if a.op != "load":
        return all(_steps_evenly(operand, outer, inner) for operand in a.args)
    _, _, strides, index = a.args
    is_even = strides[outer] == strides[inner] * a.shape[inner]
    return is_even and (index is None or _steps_evenly(index, outer, inner))


def flatten(a: Value) -> Value:
    return reshape(a, (a.size,))


def positions(shape: Shape, axis: int) -> Value:
    """Integers of `shape` that count along `axis`."""
    axis %= len(shape)
    counts = np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1))
    return constant(counts).expand(shape)


def indexed(a: Value, indices: dict[int, Value], wraps: bool = True) -> Value:
    """Entries of `a` whose place along each axis in `indices` is given by those integers.

    The indices have the rank of `a`, and broadcast with its other axes. A negative index counts
    from the end if it `wraps`. A lane whose index is out of range fails its guard.
    """
    others = tuple([1 if axis in indices else size for axis, size in enumerate(a.shape)])
    shape = broadcast_shape(others, *[index.shape for index in indices.values()])
    if 0 in shape:
        return literal(0, a.dtype, shape)
    if stored(a).op == "literal":
        a = copied(a)
    buffer, offset, strides, _ = a.args
    # The distance into the buffer has a part that is known now, and one that varies by lane.
    known, places = np.zeros([1] * a.ndim, dtype=np.int64), None
    for axis, index in indices.items():
        size = a.shape[axis]
        if (array := index.array()) is None:
            term = _guarded(index, size, wraps) * strides[axis]
            places = term if places is None else places + term
            continue
        array = without_repeats(array)
        if array.min() < -size * wraps or array.max() >= size:
            raise NoRule("an index is out of range")
        known = known + array % size * strides[axis]
    steps = [0 if size == 1 else step for size, step in zip(others, strides, strict=True)]
    if (affine := _as_strides(known)) is not None:  # Then the known part needs no table.
        offset += int(known.flat[0])
        steps = [step + more for step, more in zip(steps, affine, strict=True)]
    else:
        places = constant(known) if places is None else places + constant(known)
    places = None if places is None else stored(places).expand(shape)
    nodes = 1 + (places is not None)
    return Value("load", (buffer, offset, tuple(steps), places), shape, a.dtype, nodes)


def _as_strides(places: np.ndarray) -> list[int] | None:
    """The step along each axis, if each has one step throughout."""
    strides = []
    for axis, size in enumerate(places.shape):
        steps = np.diff(places, axis=axis) if size > 1 else np.zeros(1, dtype=np.int64)
        if size > 1 and (steps != steps.flat[0]).any():
            return None
        strides.append(int(steps.flat[0]))
    return strides


def _guarded(index: Value, size: int, wraps: bool) -> Value:
    """`index`, with 0 wherever it is out of range, and a guard that then fails the lane."""
    index = stored(index.to(INT))
    index = stored(where(index < 0, index + size, index)) if wraps else index
    is_inside = stored((index >= 0) & (index < size))
    safe = copied(where(is_inside, index, 0))
    safe.buffer.guard = is_inside
    return safe


def take_along(a: Value, axis: int, index: Value) -> Value:
    """Like `torch.gather`."""
    axis %= a.ndim
    for other, size in enumerate(index.shape):
        if other != axis and size != a.shape[other]:
            a = narrow(a, other, 0, size)
    return indexed(a, {axis: index}, wraps=False)


def take(a: Value, axis: int, index: Value, wraps: bool = False) -> Value:
    """Like `torch.index_select`."""
    axis %= a.ndim
    along = reshape(index, (*[1] * axis, math.prod(index.shape), *[1] * (a.ndim - axis - 1)))
    return indexed(a, {axis: along}, wraps)
