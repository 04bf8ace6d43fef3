"""Loop nests: one or more statements as the straight-line body of one set of loops."""

import math
from typing import Any, NamedTuple

import torch

from ..._graph.core.values import INT, Buffer, NoRule, Shape, Statement

Place = tuple[Buffer, int, Shape]  # A buffer, an offset, and a stride for each loop.

_SHORT_AXIS = 4  # An axis of at most this size, such as that of three coordinates, is unrolled.
_WORTH_UNROLLING = 32  # A statement with fewer entries is not unrolled, and so shares its kernel.
_LONGEST_UNROLLED = 64  # The most instructions that unrolling may give.


class Loops(NamedTuple):
    """How a statement runs: its loops, of which the last are reduced, and one unrolled axis."""

    statement: Statement
    extents: Shape
    reduced: int
    copies: list[list[Place]]  # For each step along the unrolled axis, the place of each load.
    sums_copies: bool  # Whether the unrolled axis is reduced.


def loops_of(statement: Statement, tiles: bool = False) -> Loops:
    """With `tiles`, a long reduction gets several accumulators, which the processor overlaps."""
    shape, kept = statement.shape, statement.kept
    axes = [axis for axis, size in enumerate(shape) if size != 1]
    axis, factor = _unrolled_axis(statement, axes, tiles)
    if factor > 1 and factor == shape[axis]:
        axes.remove(axis)
    scales = [(k, factor if k == axis else 1) for k in axes]
    places = [(b, offset, tuple([s[k] * n for k, n in scales])) for b, offset, s in statement.loads]
    copies = [places]
    for step in range(1, factor):
        moves = zip(places, statement.loads, strict=True)
        copies.append([(b, start + step * load[2][axis], s) for (b, start, s), load in moves])
    extents = tuple([shape[k] // n for k, n in scales])
    return Loops(statement, extents, sum([k >= kept for k in axes]), copies, axis >= kept)


def _unrolled_axis(statement: Statement, axes: list[int], tiles: bool) -> tuple[int, int]:
    """The axis to unroll and the number of copies, or (-1, 1) for none."""
    shape, most = statement.shape, _LONGEST_UNROLLED // len(statement.instructions)
    if math.prod(shape) >= _WORTH_UNROLLING:
        for axis in reversed(axes):
            if shape[axis] <= min(_SHORT_AXIS, most):
                return axis, shape[axis]
        if tiles and statement.reduce:
            # Prefer a kept axis, along which the copies of a product share one factor's loads.
            for axis in [k for k in axes if k < statement.kept][-2:][::-1] + axes[-1:]:
                for factor in (4, 3, 2):
                    if shape[axis] % factor == 0 and factor <= most:
                        return axis, factor
    return -1, 1


class Nest:
    """One loop body. Instructions are (operation, type, *earlier instructions), except for these:

    - ("literal", type, number in `literals`)
    - ("load", type, number in `places`, index instruction or None)
    - ("offset", type, number in `places`, None): an index that is the same for all lanes
    - ("store", type, number in `places`, index instruction or None, value, combination or None)
    - ("total", type, operation, value): the value, reduced over the reduced loops
    """

    def __init__(self, loops: Loops) -> None:
        self.extents, self.reduced = loops.extents, 0
        self.statements: list[Statement] = []
        self.instructions: list[tuple[Any, ...]] = []
        self.places: list[Place] = []
        self.literals: list[tuple[Any, torch.dtype]] = []
        self.reads: set[Buffer] = set()  # Those read from memory, and not through `forwarded`.
        self.writes: set[Buffer] = set()
        self.forwarded: dict[Place, int] = {}  # What was stored at each place, for later loads.
        self._known: dict[Any, int] = {}
        self.add(loops)

    def add(self, loops: Loops) -> None:
        statement, terms = loops.statement, []
        self.statements.append(statement)
        self.reduced = max(self.reduced, loops.reduced)
        dtype = statement.instructions[statement.target][1]
        for step, places in enumerate(loops.copies):
            value, index = self._evaluate(statement, places)
            if loops.reduced:
                value = self._numbered(("total", dtype, statement.reduce, value), step)
            terms.append(value)
            if loops.sums_copies and step + 1 < len(loops.copies):
                continue
            for term in terms[:-1]:
                value = self._numbered((statement.reduce, dtype, term, value))
            terms, target = [], places[-1]
            store = "store", dtype, len(self.places), index, value, statement.combine
            self.instructions.append(store)
            self.places.append(target)
            self.writes.add(target[0])
            if len(target[0].writes) == 1 and index is None and not loops.reduced:
                self.forwarded[target] = value

    def _evaluate(self, statement: Statement, places: list[Place]) -> tuple[int, int | None]:
        """Add one copy's instructions. Return those of its value and of its target's index."""
        numbers: list[Any] = []
        loads, literals = iter(places), iter(statement.literals)
        for op, dtype, *operands in statement.instructions:
            if op == "literal":
                key = repr(number := next(literals)), dtype
                if key not in self._known:
                    self._known[key] = self._numbered(("literal", dtype, len(self.literals)))
                    self.literals.append((number, dtype))
                numbers.append(self._known[key])
            elif op != "load":
                numbers.append(self._numbered((op, dtype, *[numbers[k] for k in operands])))
            else:
                place = next(loads)
                index = self._safe_index(place, numbers[operands[0]] if operands else None)
                is_target = len(numbers) == statement.target
                numbers.append(index if is_target else self._load("load", place, index))
        return numbers[statement.value], numbers[statement.target]

    def _numbered(self, instruction: tuple[Any, ...], *more: int) -> int:
        """The number of `instruction`, which is added unless it is known with the same `more`."""
        number = self._known.setdefault((instruction, *more), len(self.instructions))
        if number == len(self.instructions):
            self.instructions.append(instruction)
        return number

    def _load(self, op: str, place: Place, index: int | None) -> int:
        if index is None and place in self.forwarded:
            return self.forwarded[place]
        key = op, place, index
        if key not in self._known or place[0] in self.writes:
            self._known[key] = len(self.instructions)
            self.instructions.append((op, place[0].dtype, len(self.places), index))
            self.places.append(place)
            self.reads.add(place[0])
        return self._known[key]

    def _safe_index(self, place: Place, index: int | None) -> int | None:
        """Keep an access inside its buffer, even if a rule is wrong.

        Strides and constant indices are checked now. An index that varies is clamped in the code.
        """
        buffer, low, strides = place
        high = low
        for extent, stride in zip(self.extents, strides, strict=True):
            low, high = low + min((extent - 1) * stride, 0), high + max((extent - 1) * stride, 0)
        least, most = -low, buffer.size - 1 - high  # The range that an index may have.
        if index is None:
            if least <= 0 <= most:
                return None
        elif (table := self._source(index)) is not None and table[0].data is not None:
            if least <= table[0].data.min() and table[0].data.max() <= most:
                return self._load("offset", table, None)
        elif least <= most:
            for op, limit in (("max", least), ("min", most)):
                self.literals.append((limit, INT))
                bound = self._numbered(("literal", INT, len(self.literals) - 1))
                index = self._numbered((op, INT, index, bound))
            return index
        raise NoRule("an operation would reach outside its tensor")

    def _source(self, instruction: int) -> Place | None:
        """Where the instruction loads from, if it is a load with no index of its own."""
        op, _, *operands = self.instructions[instruction]
        return self.places[operands[0]] if op == "load" and operands[1] is None else None
