"""Rules for views, joins and pads, and for their backward passes."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.loops import concatenate, padded, spread, written
from ..core.moves import (
    diagonal,
    flatten,
    flip,
    narrow,
    permute,
    positions,
    reshape,
    select,
    take,
    unsqueeze,
    windows,
)
from ..core.values import Value, constant, literal, stored, where
from .table import rule, rules


@rule("transpose", is_linear=True)
def transpose(a: Value, first: int, second: int) -> Value:
    order = list(range(a.ndim))
    if order:
        order[first], order[second] = order[second], order[first]
    return permute(a, order)


@rule("slice", is_linear=True)
def sliced(a: Value, axis: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Value:
    places = range(a.shape[axis])[start:end:step]
    return narrow(a, axis, places.start, len(places), step)


@rule("split_with_sizes unsafe_split_with_sizes", is_linear=True)
def split_with_sizes(a: Value, sizes: Sequence[int], axis: int = 0) -> list[Value]:
    starts = itertools.accumulate(sizes, initial=0)
    return [narrow(stored(a), axis, *span) for span in zip(starts, sizes, strict=False)]


@rule("split unsafe_split", is_linear=True)
def split(a: Value, size: int, axis: int = 0) -> list[Value]:
    starts = range(0, max(a.shape[axis], 1), max(size, 1))
    return split_with_sizes(a, [min(size, a.shape[axis] - start) for start in starts], axis)


@rule("flip", is_linear=True)
def flipped(a: Value, axes: Sequence[int]) -> Value:
    for axis in axes if a.ndim else ():
        a = flip(a, axis)
    return a


@rule("roll", is_linear=True)
def roll(a: Value, shifts: Sequence[int], axes: Sequence[int] = ()) -> Value:
    if not axes:
        return reshape(roll(flatten(a), shifts, [0]), a.shape)
    for shift, axis in zip(shifts, axes, strict=True):
        if size := a.shape[axis]:
            cut = -shift % size
            head, tail = split_with_sizes(a, [cut, size - cut], axis)
            a = concatenate([tail, head], axis)
    return a


@rule("repeat", is_linear=True)
def repeat(a: Value, times: Sequence[int]) -> Value:
    sizes = [1] * (len(times) - a.ndim) + list(a.shape)
    pairs = list(zip(times, sizes, strict=True))
    tiles = reshape(a, [n for size in sizes for n in (1, size)])
    return reshape(tiles.expand([n for pair in pairs for n in pair]), [k * n for k, n in pairs])


@rule("cat", promotes=True, is_linear=True)
def cat(parts: Sequence[Value], axis: int = 0) -> Value:
    return concatenate([part for part in parts if part.shape != (0,)] or parts, axis)


@rule("block_diag", promotes=True, is_linear=True)
def block_diag(parts: Sequence[Value]) -> Value:
    blocks = [reshape(part, (1, 1, *part.shape)[-2:]) for part in parts]
    rows, before, width = [], 0, sum([block.shape[1] for block in blocks])
    for block in blocks:
        rows.append(padded(block, {1: (before, width - before - block.shape[1])}, 0))
        before += block.shape[1]
    return concatenate(rows, 0)


@rule("diag_embed", is_linear=True)
def diag_embed(a: Value, offset: int = 0, first: int = -2, second: int = -1) -> Value:
    shape, size = list(a.shape[:-1]), a.shape[-1] + abs(offset)
    for axis in sorted([first % (a.ndim + 1), second % (a.ndim + 1)]):
        shape.insert(axis, size)
    return spread(shape, lambda whole: diagonal(whole, offset, first, second), a)


def _lower(a: Value, offset: int) -> Value:
    return constant(np.tri(a.shape[-2], a.shape[-1], offset, dtype=bool))


@rule("tril", is_linear=True)
def tril(a: Value, offset: int = 0) -> Value:
    return where(_lower(a, offset), a, literal(0, a.dtype))


@rule("triu", is_linear=True)
def triu(a: Value, offset: int = 0) -> Value:
    return where(_lower(a, offset - 1), literal(0, a.dtype), a)


@rule("unfold", is_linear=True)
def unfold(a: Value, axis: int, size: int, step: int) -> Value:
    return windows(stored(a), axis % a.ndim, size, step) if a.ndim else a.expand([size])


def _backward_of(view: Callable[..., Value]) -> Callable[..., Value]:
    return lambda grad, shape, *settings: spread(shape, lambda a: view(a, *settings), grad)


def _widths(ndim: int, pads: Sequence[int]) -> dict[int, tuple[int, int]]:
    """(before, after) by axis. Torch lists `pads` from the last axis."""
    return {ndim - 1 - k: (pads[2 * k], pads[2 * k + 1]) for k in range(len(pads) // 2)}


def _register_pads(mode: Any, prefix: str) -> None:
    """Register the rules of a pad that repeats entries, as `mode` of `numpy.pad` does."""

    def region(a: Value, pads: Sequence[int]) -> Value:
        for axis, (before, after) in _widths(a.ndim, pads).items():
            places = np.pad(np.arange(a.shape[axis]), (max(before, 0), max(after, 0)), mode)
            a = take(a, axis, constant(places[max(-before, 0) : len(places) + min(after, 0)]))
        return a

    def backward(grad: Value, a: Value, pads: Sequence[int]) -> Value:
        places = region(reshape(positions((a.size,), 0), a.shape), pads)
        flat = spread([a.size], lambda whole: take(whole, 0, places), flatten(grad))
        return reshape(flat, a.shape)

    for rank in (1, 2, 3):
        rules({f"{prefix}{rank}d": region, f"{prefix}{rank}d_backward": backward}, is_linear=True)


_register_pads("reflect", "reflection_pad")
_register_pads("edge", "replication_pad")
rules(
    {
        "view _unsafe_view _reshape_alias reshape squeeze unsqueeze": reshape,
        "expand clone _to_copy alias detach lift_fresh_copy": Value.expand,
    },
    takes_shape=True,
    is_linear=True,
)
rules(
    {
        "t": lambda a: transpose(a, 0, -1),
        "permute": lambda a, order: permute(a, [axis % a.ndim for axis in order]),
        "select": select,
        "unbind": lambda a, axis=0: [select(stored(a), axis, k) for k in range(a.shape[axis])],
        "diagonal": lambda a, offset=0, first=0, second=1: diagonal(a, offset, first, second),
        "constant_pad_nd": lambda a, pads, fill=0: padded(a, _widths(a.ndim, pads), fill),
        "select_backward": _backward_of(select),
        "slice_backward": _backward_of(sliced),
        "unfold_backward": _backward_of(unfold),
        "diagonal_backward": _backward_of(diagonal),
        "select_scatter": lambda a, part, *at: written(a, lambda b: select(b, *at), part),
        "slice_scatter": lambda a, part, *at: written(a, lambda b: sliced(b, *at), part),
    },
    is_linear=True,
)
rule("stack", promotes=True, is_linear=True)(
    lambda parts, axis=0: concatenate([unsqueeze(part, axis) for part in parts], axis)
)
