"""Rules for gathers, scatters and sorting."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from ..core.loops import identity, reduce, spread, total, written
from ..core.moves import (
    flatten,
    indexed,
    move_axis,
    narrow,
    permute,
    positions,
    reshape,
    take,
    take_along,
    unsqueeze,
)
from ..core.values import INT, NoRule, Operand, Value, broadcast_shape, literal, stored, where
from .pointwise import type_of
from .reductions import squeezed
from .table import rule, rules

_COMBINATIONS = {None: None, "sum": "add", "add": "add", "prod": "mul", "multiply": "mul"}
_COMBINATIONS |= {"amax": "max", "amin": "min", "mean": "add"}


@rule("index _unsafe_index", is_linear=True)
def index(a: Value, indices: Sequence[Value | None]) -> Value:
    given = {axis: item for axis, item in enumerate(indices) if item is not None}
    if any(item.dtype is not INT for item in given.values()):
        raise NoRule("it indexes by a mask")
    shape = broadcast_shape(*[item.shape for item in given.values()])
    others = [axis for axis in range(a.ndim) if axis not in given]
    # Order the axes as: the indexed ones, new ones for `shape`, and the others.
    a = permute(stored(a), [*given, *others])
    for _ in shape:
        a = unsqueeze(a, len(given))
    lead, tail = len(given) + len(shape), [1] * len(others)
    placed = [reshape(k, [*[1] * (lead - k.ndim), *k.shape, *tail]) for k in given.values()]
    result = indexed(a, dict(enumerate(placed)))
    result = reshape(result, result.shape[len(given) :])
    first = min(given)
    if max(given) - first == len(given) - 1:  # In torch, adjacent indices keep their position.
        for axis in range(first):
            result = move_axis(result, len(shape) + axis, axis)
    return result


@rule("index_put _unsafe_index_put", is_linear=True)
def index_put(a: Value, indices: Sequence[Any], value: Value, accumulate: bool = False) -> Value:
    def region(whole: Value) -> Value:
        return index(whole, indices)

    rank = region(a).ndim
    value = reshape(value, value.shape[max(value.ndim - rank, 0) :])
    return written(a, region, value, "add" if accumulate else None)


def _at_least_1d(a: Value) -> Value:
    return a if a.ndim else unsqueeze(a, 0)


@rule("gather", is_linear=True)
def gather(a: Value, axis: int, places: Value, sparse_grad: bool = False) -> Value:
    if places.size == 0:
        return literal(0, a.dtype, places.shape)
    return reshape(take_along(_at_least_1d(a), axis, _at_least_1d(places)), places.shape)


@rule("scatter scatter_reduce", is_linear=True)
def scatter(
    a: Value,
    axis: int,
    places: Value,
    source: Operand,
    reduce: Any = None,
    include_self: Any = True,
) -> Value:
    if places.size == 0:
        return a
    shape, a, places = a.shape, _at_least_1d(a), stored(_at_least_1d(places))
    if not isinstance(source, Value):
        source = literal(source, a.dtype, places.shape)
    source = _at_least_1d(source)
    for other, size in enumerate(places.shape):
        source = narrow(source, other, 0, size)

    def region(whole: Value) -> Value:
        return take_along(whole, axis, places)

    combine = _COMBINATIONS[reduce]
    if combine and not include_self:
        # Forget the old entries. An extreme can start from any one of the new ones.
        start = stored(source) if combine in ("max", "min") else identity(combine, a.dtype)
        a = written(a, region, start)
    result = written(a, region, source, combine)
    if reduce == "mean":
        counts = literal(include_self, a.dtype, a.shape)
        counts = stored(written(counts, region, literal(1, a.dtype), "add"))
        result = result / where(counts.eq(0), 1.0, counts)
    return reshape(result, shape)


@rule("index_select", is_linear=True)
def index_select(a: Value, axis: int, places: Value) -> Value:
    return take(a, axis, places) if a.ndim else a


@rule("index_add", is_linear=True)
def index_add(a: Value, axis: int, places: Value, source: Value, alpha: float = 1) -> Value:
    return written(a, lambda whole: take(whole, axis, places), source * alpha, "add")


@rule("embedding")
def embedding(table: Value, places: Value, *_: Any) -> Value:
    return reshape(take(table, 0, places), [*places.shape, table.shape[1]])


@rule("embedding_dense_backward")
def embedding_backward(grad: Value, places: Value, rows: int, skip: int, by_count: bool) -> Value:
    if by_count:
        raise NoRule("it scales an embedding's gradient by counts")
    grad = reshape(where(unsqueeze(places, -1).eq(skip), 0, grad), [places.size, grad.shape[-1]])
    return spread([rows, grad.shape[-1]], lambda whole: take(whole, 0, places), grad)


@rule("sort")
def sort(
    a: Value, dim: int = -1, descending: bool = False, stable: Any = None
) -> tuple[Value, Value]:
    """Rank each entry by counting those that go before it, so all lanes take the same steps."""
    if a.ndim == 0 or a.size == 0:
        return a, literal(0, INT, a.shape)
    row = move_axis(stored(a), dim, -1)
    mine, other = unsqueeze(row, -1), unsqueeze(row, -2)
    low, high = (mine, other) if descending else (other, mine)
    is_below = (low < high) | (high.isnan() & ~low.isnan())  # NaN is the largest.
    is_level = low.eq(high) | (low.isnan() & high.isnan())
    is_earlier = positions(other.shape, -1) < positions(mine.shape, -2)
    rank = total((is_below | (is_level & is_earlier)).to(INT))
    order = scatter(literal(0, INT, row.shape), -1, rank, positions(row.shape, -1))
    return move_axis(take_along(row, -1, order), -1, dim), move_axis(order, -1, dim)


@rule("topk")
def topk(a: Value, k: int, dim: int = -1, largest: bool = True, _: bool = True) -> list[Value]:
    return [narrow(part, dim, 0, k) if a.ndim else part for part in sort(a, dim, largest)]


@rule("kthvalue")
def kthvalue(a: Value, k: int, dim: int = -1, keep: bool = False) -> list[Value]:
    if a.ndim == 0:
        return list(sort(a))
    return squeezed([narrow(part, dim, k - 1, 1) for part in sort(a, dim)], dim, keep)


@rule("median")
def median(a: Value, dim: int | None = None, keep: bool = False) -> Any:
    if dim is None:
        return median(flatten(a), 0)[0] if a.size else literal(math.nan, a.dtype)
    if a.ndim == 0:
        return sort(a)
    size = a.shape[dim]
    numbers = reduce("add", (~a.isnan()).to(INT), [dim], keep=True)
    place = where(numbers < size, numbers, (size - 1) // 2)  # A NaN wins, and NaNs sort last.
    return squeezed([take_along(part, dim, place) for part in sort(a, dim)], dim, keep)


@rule("searchsorted")
def searchsorted(
    edges: Value,
    a: Any,
    out_int32: bool = False,
    right: bool = False,
    side: Any = None,
    **more: Any,
) -> Value:
    if any(item is not None for item in more.values()):
        raise NoRule("it searches through a `sorter`")
    if not isinstance(a, Value):
        a = literal(a, torch.promote_types(edges.dtype, type_of(a)))
    a, edges = unsqueeze(a, -1), unsqueeze(edges, -2) if edges.ndim > 1 else edges
    is_after = edges > a if right or side == "right" else edges >= a
    return total((~is_after).to(INT))  # A NaN has no edge after it, and so goes last.


rules(
    {
        "scatter_add": lambda a, axis, places, source: scatter(a, axis, places, source, "sum"),
        "take": lambda a, places: index(flatten(a), [places]),
        "put": lambda a, places, source, accumulate=False: reshape(
            index_put(flatten(a), [places], reshape(source, places.shape), accumulate), a.shape
        ),
        "index_copy": lambda a, axis, places, source: written(
            a, lambda whole: take(whole, axis, places), source
        ),
        "index_fill": lambda a, axis, places, fill: written(
            a, lambda whole: take(whole, axis, places, wraps=True), fill
        ),
    },
    is_linear=True,
)
rule("bucketize")(lambda a, edges, **settings: searchsorted(edges, a, **settings))
