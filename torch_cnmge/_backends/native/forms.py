"""Splitting a nest into its form, which decides its machine code, and the numbers that it is given.

Nests of one form share a kernel whatever their sizes, addresses and literals. So an unrolled
solver of thousands of steps compiles as quickly as one step, and new data need no compiling.
"""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._graph.core.values import NUMPY_TYPES, Buffer, Shape
from .nests import Nest

# Places fewer than this many entries apart share a pointer, and an innermost stride of at most this
# many is a constant in the code.
_NEAR = 8
_ACCESSES = ("load", "offset", "store")  # The instructions that have a place.


class Pointer(NamedTuple):
    dtype: torch.dtype
    is_constant: bool
    strides: tuple[int | None, ...]  # One for each loop, or `None` where it is an argument.


class Form(NamedTuple):
    """All that a kernel's code depends on. The last `reduced` of its `loops` are reduced.

    Instructions are as in `Nest`, with (pointer, displacement) for each place.
    """

    loops: int
    reduced: int
    pointers: tuple[Pointer, ...]
    instructions: tuple[tuple[Any, ...], ...]


class Arguments(NamedTuple):
    """What a kernel reads from its step of the table, in this order."""

    extents: Shape
    pointers: list[tuple[Buffer, int, list[int]]]  # The buffer, offset and strides not in the form.
    literals: list[int]  # As the bits of a word.


def split(nest: Nest, needed: Container[Buffer]) -> tuple[Form, Arguments]:
    """Stores to buffers that are not `needed` are dropped, with the instructions that feed them."""
    live = _live(nest, needed)
    accesses = [step for k in live if (step := nest.instructions[k])[0] in _ACCESSES]
    loops, extents, reduced = _collapsed(nest, [nest.places[step[2]][2] for step in accesses])
    starts: dict[tuple[Buffer, Shape], list[tuple[int, int]]] = {}
    pointers: list[Pointer] = []
    instructions: list[tuple[Any, ...]] = []
    arguments = Arguments(extents, [], [])
    renamed: dict[int | None, int | None] = {None: None}

    def pointer_of(number: int) -> tuple[int, int]:
        """The pointer for a place, which is new if none is near, and the distance from it."""
        buffer, offset, all_strides = nest.places[number]
        strides = tuple([all_strides[k] for k in loops])
        for pointer, start in starts.setdefault((buffer, strides), []):
            if loops and abs(offset - start) < _NEAR:
                return pointer, offset - start
        starts[buffer, strides].append((len(pointers), offset))
        last = len(strides) - 1
        fixed = [
            s if s == 0 or (k == last and 0 < s <= _NEAR) else None for k, s in enumerate(strides)
        ]
        pointers.append(Pointer(buffer.dtype, buffer.data is not None, tuple(fixed)))
        given = [s for s, in_form in zip(strides, fixed, strict=True) if in_form is None]
        arguments.pointers.append((buffer, offset, given))
        return len(pointers) - 1, 0

    for number in live:
        op, dtype, *rest = nest.instructions[number]
        if op == "literal":
            arguments.literals.append(_bits(*nest.literals[rest[0]]))
            rest = []
        elif op in ("load", "offset"):
            rest = [pointer_of(rest[0]), renamed[rest[1]]]
        elif op == "store":
            rest = [pointer_of(rest[0]), renamed[rest[1]], renamed[rest[2]], rest[3]]
        elif op == "total":
            rest = [rest[0], renamed[rest[1]]]
        else:
            rest = [renamed[k] for k in rest]
        renamed[number] = len(instructions)
        instructions.append((op, dtype, *rest))
    return Form(len(loops), reduced, tuple(pointers), tuple(instructions)), arguments


def _live(nest: Nest, needed: Container[Buffer]) -> list[int]:
    """The numbers of the instructions that the stores to `needed` depend on, in order."""
    wanted: set[Any] = set()
    live = []
    for number in reversed(range(len(nest.instructions))):
        op, _, *rest = nest.instructions[number]
        if number in wanted or (op == "store" and nest.places[rest[0]][0] in needed):
            live.append(number)
            is_pointwise = op not in (*_ACCESSES, "total", "literal")
            wanted.update(rest if is_pointwise else rest[1:3])
    return live[::-1]


def _collapsed(nest: Nest, strides: list[Shape]) -> tuple[list[int], Shape, int]:
    """Join neighbouring loops that every place steps through evenly.

    Returns the innermost loop of each run, the extents of the runs, and how many are reduced.
    """
    first_reduced = len(nest.extents) - nest.reduced
    loops: list[int] = []
    extents: list[int] = []
    for k, extent in enumerate(nest.extents):
        if k and k != first_reduced and all(s[k - 1] == s[k] * extent for s in strides):
            loops[-1], extents[-1] = k, extents[-1] * extent
        else:
            loops.append(k)
            extents.append(extent)
    return loops, tuple(extents), sum([k >= first_reduced for k in loops])


def _bits(number: Any, dtype: torch.dtype) -> int:
    return int.from_bytes(np.array(number, NUMPY_TYPES[dtype]).tobytes(), "little", signed=True)
