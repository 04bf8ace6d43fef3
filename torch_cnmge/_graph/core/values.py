"""Values, which are lazy pointwise expressions, and the statements that store them in buffers."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

Shape: TypeAlias = tuple[int, ...]
Operand: TypeAlias = "Value | float"

BOOL, INT, SINGLE, DOUBLE = torch.bool, torch.int64, torch.float32, torch.float64
NUMPY_TYPES: dict[torch.dtype, Any] = {
    BOOL: np.bool_,
    INT: np.int64,
    SINGLE: np.float32,
    DOUBLE: np.float64,
}
_RANK = {dtype: rank for rank, dtype in enumerate(NUMPY_TYPES)}  # The wider type ranks higher.
_COMPARISONS = ("lt", "le", "eq", "ne")
# An expression with more nodes is stored in parts, so that its addresses fit in registers.
_MOST_FUSED = 20
_clock = itertools.count()  # Statements run in the order in which they were made.


class NoRule(Exception):
    """An operation cannot be written in the core set. The message says why."""


class Buffer:
    """A flat array that each lane has to itself. With `data` it is a constant that lanes share."""

    __slots__ = ("data", "dtype", "guard", "size", "writes")

    def __init__(self, size: int, dtype: torch.dtype, data: np.ndarray | None = None) -> None:
        self.size, self.dtype, self.data = size, dtype, data
        self.writes: list[Statement | Call] = []
        self.guard: Value | None = None  # A lane that uses the buffer fails unless this holds.


class Listing:
    """Expressions as a flat list of instructions, each (operation, type, *earlier instructions).

    The addresses of loads and the numbers of literals are listed apart from the instructions, so
    that listings which differ only in those can share their machine code.
    """

    __slots__ = ("_numbered", "instructions", "literals", "loads")

    def __init__(self) -> None:
        self.instructions: list[tuple[Any, ...]] = []
        self.loads: list[tuple[Buffer, int, Shape]] = []  # Buffer, offset and strides.
        self.literals: list[Any] = []  # For an "argument" instruction, the argument's position.
        self._numbered: dict[Any, int] = {}

    def add(self, value: "Value") -> int:
        """List `value` after its operands, unless it is listed. Return its instruction's number."""
        op, args = value.op, value.args
        key = args if op == "load" else value
        number = self._numbered.get(key)
        if number is None:
            if op == "load":
                operands = [] if args[3] is None else [self.add(args[3])]
                self.loads.append(args[:3])
            elif op in ("literal", "argument"):
                operands = []
                self.literals.append(args[0])
            else:
                operands = [self.add(a) for a in args]
            number = self._numbered[key] = len(self.instructions)
            self.instructions.append((op, value.dtype, *operands))
        return number


class Statement(Listing):
    """target[i] = combine(target[i], reduce over j of value[i, j]), for i in ascending order.

    Either operation may be absent. The first `kept` axes of `shape` are i, and the rest are j.
    `value` and `target` are instructions. The target is the last load, with no stride along j.
    """

    __slots__ = ("combine", "kept", "order", "reduce", "shape", "target", "value")

    def __init__(
        self, target: "Value", value: "Value", combine: str | None, reduce: str | None
    ) -> None:
        super().__init__()
        self.shape, self.kept, self.combine, self.reduce = value.shape, target.ndim, combine, reduce
        if reduce:
            axes = [((axis, 1),) if axis < self.kept else () for axis in range(value.ndim)]
            target = target.moved(value.shape, axes)
        self.value = self.add(value)
        self._numbered.pop(target.args, None)  # So that the target is the last load.
        self.target = self.add(target)
        self._numbered.clear()
        self.order = next(_clock)

    def buffers(self) -> list[Buffer]:
        """The buffers that the statement reads, and last the one that it writes."""
        return [load[0] for load in self.loads]


class Call:
    """A step in which a Python function fills whole buffers from whole buffers.

    It runs an operator that has no rule. The last output says whether the call worked in that lane.
    """

    __slots__ = ("function", "inputs", "order", "outputs", "reads", "writes")

    def __init__(self, function: Any, inputs: Sequence["Value"], outputs: Sequence["Value"]):
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.reads, self.writes = {v.buffer for v in inputs}, {v.buffer for v in outputs}
        self.order = next(_clock)
        for output in outputs:
            output.buffer.writes.append(self)

    def buffers(self) -> list[Buffer]:
        return [value.buffer for value in (*self.inputs, *self.outputs)]


class Value:
    """A tensor of one lane. What `args` holds depends on `op`:

    - "literal": the number that every entry has.
    - "load": a buffer, an offset, strides, and `None` or integers of this shape. Entry i is at
      offset + strides · i + integers[i].
    - "patched": a value, and a list of (region, value) pairs that are yet to be added to it. A
      backward pass sums many tensors that are zero outside one region, and so they share a buffer.
    - any other: the operands of that pointwise operation, all of this shape.

    `nodes` is the size of the expression. Operators build larger expressions, as on tensors.
    """

    __slots__ = ("args", "dtype", "nodes", "op", "shape")

    def __init__(
        self, op: str, args: tuple[Any, ...], shape: Shape, dtype: torch.dtype, nodes: float = 1
    ) -> None:
        self.op, self.args, self.shape, self.dtype, self.nodes = op, args, shape, dtype, nodes

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def buffer(self) -> Buffer:
        """The buffer that a "load" reads."""
        return self.args[0]

    def is_literal(self, number: float) -> bool:
        return self.op == "literal" and self.args[0] == number

    def __add__(self, other: Operand) -> "Value":
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> "Value":
        return apply("sub", self, other)

    def __mul__(self, other: Operand) -> "Value":
        return apply("mul", self, other)

    def __truediv__(self, other: Operand) -> "Value":
        return apply("div", self, other)

    def __rsub__(self, other: float) -> "Value":
        return apply("sub", other, self)

    def __rtruediv__(self, other: float) -> "Value":
        return apply("div", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Value":
        return apply("neg", self)

    def __abs__(self) -> "Value":
        return apply("abs", self)

    def __lt__(self, other: Operand) -> "Value":
        return apply("lt", self, other)

    def __le__(self, other: Operand) -> "Value":
        return apply("le", self, other)

    def __gt__(self, other: Operand) -> "Value":
        return apply("lt", other, self)

    def __ge__(self, other: Operand) -> "Value":
        return apply("le", other, self)

    def eq(self, other: Operand) -> "Value":
        return apply("eq", self, other)

    def ne(self, other: Operand) -> "Value":
        return apply("ne", self, other)

    def __and__(self, other: Operand) -> "Value":
        return apply("and", self, other)

    def __or__(self, other: Operand) -> "Value":
        return apply("or", self, other)

    def __xor__(self, other: Operand) -> "Value":
        return apply("xor", self, other)

    def __invert__(self) -> "Value":
        return apply("xor", self, True if self.dtype is BOOL else -1)

    def __bool__(self) -> bool:
        """Refuse: a rule that expected a number here would take one branch for every lane."""
        raise NoRule("a value that varies stands where a number is needed")

    def isnan(self) -> "Value":
        return self.ne(self)

    def to(self, dtype: torch.dtype) -> "Value":
        if dtype is self.dtype:
            return self
        if self.op == "literal" and _RANK[dtype] > _RANK[self.dtype]:
            return literal(self.args[0], dtype, self.shape)
        if (array := self.array()) is not None:
            with np.errstate(all="ignore"):
                return constant(array.astype(NUMPY_TYPES[dtype]))
        source = stored(self) if self.op == "patched" else self
        return Value("cast", (source,), self.shape, dtype, source.nodes + 1)

    def array(self) -> np.ndarray | None:
        """The entries, if they are the same in every lane and known now."""
        if self.op == "literal":
            return np.broadcast_to(NUMPY_TYPES[self.dtype](self.args[0]), self.shape)
        if self.op != "load" or (data := self.buffer.data) is None or self.args[3] is not None:
            return None
        _, offset, strides, _ = self.args
        steps = [stride * data.itemsize for stride in strides]
        return np.ndarray(self.shape, data.dtype, data, offset * data.itemsize, steps)

    def moved(self, shape: Shape, axes: Sequence[Any], start: Sequence[Any] = ()) -> "Value":
        """A view of `shape`, from which every view in `moves` is made.

        A move is a list of pairs (old axis, number of steps). One step along the new axis k makes
        the move `axes[k]`. The move `start` leads from the old first entry to the new one.
        """
        if self.op == "patched":
            stored(self)
        if self.op == "literal":
            return Value("literal", self.args, shape, self.dtype)
        if self.op != "load":
            moved = {id(a): a.moved(shape, axes, start) for a in self.args}
            args = tuple([moved[id(a)] for a in self.args])
            return Value(self.op, args, shape, self.dtype, self.nodes)
        buffer, offset, old, index = self.args
        for axis, count in start:
            offset += old[axis] * count
        strides = tuple([sum([old[axis] * count for axis, count in steps]) for steps in axes])
        index = None if index is None else index.moved(shape, axes, start)
        return Value("load", (buffer, offset, strides, index), shape, self.dtype, self.nodes)

    def expand(self, shape: Sequence[int]) -> "Value":
        """Broadcast. An expression is stored first, or each entry would be computed many times."""
        shape, old = tuple(shape), self.shape
        if shape == old:
            return self
        if self.op == "literal":
            return Value("literal", self.args, shape, self.dtype)
        if self.op != "load" and math.prod(shape) > math.prod(old):
            stored(self)
        lead = len(shape) - len(old)
        axes = [()] * lead + [((k, 1),) if size != 1 else () for k, size in enumerate(old)]
        return self.moved(shape, axes)


def literal(number: Any, dtype: torch.dtype, shape: Sequence[int] = ()) -> Value:
    if dtype is SINGLE:
        with np.errstate(over="ignore"):
            number = np.float32(number)
    kind = bool if dtype is BOOL else int if dtype is INT else float
    return Value("literal", (kind(number),), tuple(shape), dtype)


def without_repeats(array: np.ndarray) -> np.ndarray:
    """A view of `array` in which each broadcast axis has size 1."""
    return array[(*(slice(None if stride else 1) for stride in array.strides), ...)]


def constant(array: np.ndarray) -> Value:
    """A copy of `array`, which holds each entry of a broadcast axis once."""
    dtype = next(key for key, kind in NUMPY_TYPES.items() if kind == array.dtype)
    if array.size == 0:
        return literal(0, dtype, array.shape)
    compact = without_repeats(array)
    data = compact.flatten()
    bits = data.view(f"u{data.itemsize}")
    if bits[0] == bits[-1] and (bits == bits[0]).all():
        return literal(data[0], dtype, array.shape)
    return _whole(Buffer(data.size, dtype, data), compact.shape).expand(array.shape)


def _contiguous_strides(shape: Shape) -> Shape:
    strides, step = [], 1
    for size in reversed(shape):
        strides.append(step)
        step *= size
    return tuple(strides[::-1])


def _whole(buffer: Buffer, shape: Shape) -> Value:
    return Value("load", (buffer, 0, _contiguous_strides(shape), None), shape, buffer.dtype)


def empty(shape: Sequence[int], dtype: torch.dtype) -> Value:
    """A new buffer, which the caller must fill by `assign` before it hands the value on."""
    return _whole(Buffer(math.prod(shape), dtype), tuple(shape))


def assign(
    target: Value, value: Operand, combine: str | None = None, reduce: str | None = None
) -> None:
    """Add a `Statement` that writes `target`. `reduce` runs over the extra last axes of `value`."""
    if not isinstance(value, Value):
        value = literal(value, target.dtype, target.shape)
    elif value.op == "patched":
        stored(value)
    value = value.to(target.dtype)
    value = value if reduce else value.expand(target.shape)
    if 0 not in value.shape:
        target.buffer.writes.append(Statement(target, value, combine, reduce))


def base_and_patches(value: Value) -> tuple[Any, ...]:
    """The `args` of a "patched" value. Any other value is its own base, with no patches."""
    return value.args if value.op == "patched" else (value, [])


def copied(value: Value) -> Value:
    """`value` in a new buffer, which the caller may change by `assign`."""
    base, patches = base_and_patches(value)
    result = empty(value.shape, value.dtype)
    assign(result, base)
    for region, patch in patches:
        place = Value("load", (result.buffer, *region.args[1:]), region.shape, value.dtype)
        assign(place, patch, "add")
    return result


def stored(value: Value) -> Value:
    """Compute `value` into a buffer, and turn it into a load, in place, for all its later uses."""
    if value.op != "literal" and (value.op != "load" or value.args[3] is not None):
        snapshot = Value(value.op, value.args, value.shape, value.dtype, value.nodes)
        value.op, value.args, value.nodes = "load", copied(snapshot).args, 1
    return value


def packed(value: Value) -> Value:
    """`value`, copied if needed, as a contiguous load of a whole buffer that is not constant."""
    if stored(value).op == "load":
        buffer, offset, strides, _ = value.args
        steps = zip(value.shape, strides, _contiguous_strides(value.shape), strict=True)
        is_whole = buffer.data is None and buffer.size == value.size and offset == 0
        if is_whole and all(size == 1 or stride == wanted for size, stride, wanted in steps):
            return value
    return copied(value)


def broadcast_shape(*shapes: Shape) -> Shape:
    first = shapes[0]
    return first if shapes.count(first) == len(shapes) else np.broadcast_shapes(*shapes)


def apply(op: str, *operands: Operand) -> Value:
    """A pointwise operation. Operands are broadcast, and cast to the widest of their types."""
    masks = 1 if op == "where" else 0  # The leading operands that keep their own type.
    values = [a for a in operands if isinstance(a, Value)]
    typed = [a for a in operands[masks:] if isinstance(a, Value)]
    dtype = max([a.dtype for a in typed], key=_RANK.__getitem__)
    if not dtype.is_floating_point and float in map(type, operands):
        raise NoRule(f"{op} mixes integers with a float")
    shape = broadcast_shape(*[a.shape for a in values])
    args = []
    for place, a in enumerate(operands):
        if not isinstance(a, Value):
            args.append(literal(a, dtype, shape))
            continue
        if a.op == "patched" and op != "add":
            stored(a)
        args.append((a if place < masks else a.to(dtype)).expand(shape))
    if (simpler := _simplified(op, args)) is not None:
        return simpler
    while (nodes := 1 + sum([a.nodes for a in args])) > _MOST_FUSED:
        stored(max(args, key=lambda a: a.nodes))
    return Value(op, tuple(args), shape, BOOL if op in _COMPARISONS else dtype, nodes)


def _simplified(op: str, args: list[Value]) -> Value | None:
    if op == "mul":
        a, b = args
        return a if b.is_literal(1) else b if a.is_literal(1) else None
    if op == "where" and args[0].op == "literal":
        return args[1] if args[0].args[0] else args[2]
    if op == "add" and "patched" in (args[0].op, args[1].op):
        (a, some), (b, more) = map(base_and_patches, args)
        base = a if b.is_literal(0) else b if a.is_literal(0) else a + b
        return Value("patched", (base, [*some, *more]), base.shape, base.dtype)
    return None


def where(mask: Value, a: Operand, b: Operand) -> Value:
    return apply("where", mask, a, b)


def maximum(a: Operand, b: Operand) -> Value:
    """The larger operand, or NaN if either is NaN."""
    return apply("max", a, b)


def minimum(a: Operand, b: Operand) -> Value:
    """The smaller operand, or NaN if either is NaN."""
    return apply("min", a, b)


def clamp(a: Value, min: "Operand | None" = None, max: "Operand | None" = None) -> Value:
    """Like `torch.clamp`. The limits are the first operands, so that `a` wins a tie."""
    a = a if min is None else maximum(min, a)
    return a if max is None else minimum(max, a)


def sqrt(a: Value) -> Value:
    return apply("sqrt", a)


def copysign(a: Operand, b: Operand) -> Value:
    return apply("copysign", a, b)
