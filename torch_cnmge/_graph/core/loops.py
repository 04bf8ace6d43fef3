"""Operations that need statements of their own: reductions, scans, writes and joins."""

import math
from collections.abc import Callable, Sequence

from .moves import move_axis, narrow, permute, positions, reshape, select, unsqueeze, windows
from .values import (
    BOOL,
    INT,
    Operand,
    Value,
    assign,
    base_and_patches,
    copied,
    empty,
    literal,
    stored,
    where,
)

Region = Callable[[Value], Value]  # A view or a gather that picks a part of the value it is given.

_BLOCK = 32  # A long sum is taken in blocks. Its rounding error is then as small as torch's.


def identity(op: str, dtype: object) -> float:
    """The identity element of `op`, from which a reduction starts."""
    largest = True if dtype is BOOL else 2**63 - 1 if dtype is INT else math.inf
    lowest = False if dtype is BOOL else -(2**63) if dtype is INT else -math.inf
    return {"add": 0, "mul": 1, "or": 0, "and": 1, "max": lowest, "min": largest}[op]


def reduce(op: str, a: Value, axes: Sequence[int], keep: bool = False) -> Value:
    """Combine the entries along `axes` by `op`. With `keep`, those axes stay with size 1."""
    gone = sorted({axis % a.ndim for axis in axes}) if a.ndim else []
    kept = [axis for axis in range(a.ndim) if axis not in gone]
    shape = tuple([a.shape[axis] for axis in kept])
    ordered, count = permute(a, [*kept, *gone]), math.prod([a.shape[axis] for axis in gone])
    if count == 0:
        result = literal(identity(op, a.dtype), a.dtype, shape)
    elif count == 1:
        result = reshape(ordered, shape)
    elif op == "add" and a.dtype.is_floating_point and count > 4 * _BLOCK:
        result = _long_sum(ordered, len(kept))
    else:
        result = empty(shape, a.dtype)
        assign(result, ordered, reduce=op)
    return (
        reshape(result, [1 if k in gone else n for k, n in enumerate(a.shape)]) if keep else result
    )


def _long_sum(a: Value, kept: int) -> Value:
    """The sum over all but the first `kept` axes, as a sum of partial sums."""
    axis = max(range(kept, a.ndim), key=a.shape.__getitem__)
    size, others = a.shape[axis], math.prod(a.shape[kept:]) // a.shape[axis]
    block = min(max(_BLOCK // others, 1), size)
    blocks, rest = divmod(size, block)
    partial = empty((*a.shape[:kept], blocks), a.dtype)
    assign(partial, move_axis(windows(a, axis, block, block), axis, kept), reduce="add")
    if rest:
        assign(select(partial, -1, -1), narrow(a, axis, size - rest, rest), "add", "add")
    return reduce("add", partial, [-1])


def total(a: Value, axis: int = -1, keep: bool = False) -> Value:
    return reduce("add", a, [axis], keep)


def matmul(a: Value, b: Value) -> Value:
    """(..., i, k) times (..., k, j)."""
    return total(unsqueeze(a, -2) * unsqueeze(move_axis(b, -1, -2), -3))


def first_extreme(op: str, a: Value, axis: int) -> tuple[Value, Value]:
    """The "max" or "min" along `axis`, and its first index. Both keep that axis, with size 1."""
    extreme = reduce(op, stored(a), [axis], keep=True)
    places = where(a.eq(extreme) | a.isnan(), positions(a.shape, axis), a.shape[axis])
    return extreme, reduce("min", places, [axis], keep=True)


def scan(op: str, a: Value, axis: int) -> Value:
    """The running result of `op` along `axis`."""
    result = copied(a)
    if a.ndim and (count := a.shape[axis] - 1) > 0:  # Entries are written in ascending order.
        assign(narrow(result, axis, 1, count), narrow(result, axis, 0, count), op)
    return result


def written(base: Value, region: Region, value: Operand, combine: str | None = None) -> Value:
    """`base` after `value` was written to a region, or combined with what is there."""
    if combine == "add" and base.dtype is not BOOL and isinstance(value, Value):
        place = region(empty(base.shape, base.dtype))  # Only its offset and strides are used.
        patch = (stored(value) if value.op == "patched" else value).to(base.dtype)
        first, earlier = base_and_patches(base)
        patches = [*earlier, (place, patch.expand(place.shape))]
        return Value("patched", (first, patches), base.shape, base.dtype)
    result = copied(base)
    assign(region(result), value, combine)
    return result


def spread(shape: Sequence[int], region: Region, value: Value) -> Value:
    """Zeros of `shape` with `value` added to a region: the backward pass of taking that region."""
    return written(literal(0, value.dtype, shape), region, value, "add")


def concatenate(parts: Sequence[Value], axis: int) -> Value:
    if len(parts) == 1:
        return parts[0]
    shape = list(parts[0].shape)
    shape[axis] = sum([part.shape[axis] for part in parts])
    result, start = empty(shape, parts[0].dtype), 0
    for part in parts:
        assign(narrow(result, axis, start, part.shape[axis]), part)
        start += part.shape[axis]
    return result


def padded(a: Value, widths: dict[int, tuple[int, int]], fill: float) -> Value:
    """`a` padded by (before, after) entries along each axis in `widths`. A negative width crops."""
    for axis, (before, after) in widths.items():
        a = narrow(a, axis, max(-before, 0), a.shape[axis] + min(before, 0) + min(after, 0))
    if all(max(pair) <= 0 for pair in widths.values()):
        return a
    shape = list(a.shape)
    for axis, (before, after) in widths.items():
        shape[axis] += max(before, 0) + max(after, 0)

    def inside(result: Value) -> Value:
        for axis, (before, _) in widths.items():
            result = narrow(result, axis, max(before, 0), a.shape[axis])
        return result

    return written(literal(fill, a.dtype, shape), inside, a)
