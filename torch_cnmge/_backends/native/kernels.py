"""The LLVM function of one form. It reads its arguments from a table, and returns the next step."""

from typing import Any

import torch

from ..._graph.core.loops import identity
from ..._graph.core.values import BOOL, INT
from .forms import Form, Pointer
from .ir import SCALARS, VECTORS, WIDTH, Emitter, Module

_IN_MEMORY = {**SCALARS, BOOL: "i8"}


def define_kernel(module: Module, name: str, form: Form) -> None:
    module.parts[name] = _Kernel(module, form).text(name)


class _Kernel(Emitter):
    """Writes one kernel. Level k is the body of loop k, and level 0 is outside all loops.

    Each instruction goes to the outermost level at which its operands are known.
    """

    def __init__(self, module: Module, form: Form) -> None:
        super().__init__(module)
        self._form, self._words = form, 1  # The words of the step so far: the kernel's address.
        levels = range(form.loops + 1)
        self._phis: list[list[str]] = [[] for _ in levels]
        self._after = form.loops + 1  # The level of what follows the reduced loops.
        self._bodies: list[list[str]] = [[] for _ in range(self._after + 1)]
        self._values: list[str] = []  # The name of each instruction's result.
        self._levels: list[int] = []  # The level of each instruction.
        self._extents = [self._argument("i64") for _ in levels[1:]]
        self._pointers = [self._pointer(pointer) for pointer in form.pointers]
        for instruction in form.instructions:
            self._instruction(*instruction)

    def _go_to(self, level: int) -> None:
        self.lines = self._bodies[level]

    def _argument(self, kind: str) -> str:
        """Load the next word of the step, before the loops."""
        self._go_to(0)
        self._words += 1
        address = self.emit(f"getelementptr i64, ptr %step, i64 {self._words - 1}")
        return self.emit(f"load {kind}, ptr {address}")

    def _size(self, pointer: Pointer) -> int:
        """The bytes of one entry."""
        return pointer.dtype.itemsize * (1 if pointer.is_constant else WIDTH)

    def _pointer(self, pointer: Pointer) -> tuple[str, int]:
        """The address at the present pass of the loops, and the level at which it is known."""
        address, known = self._argument("ptr"), 0
        for level, stride in enumerate(pointer.strides, 1):
            if stride != 0:
                step = self._argument("i64") if stride is None else stride * self._size(pointer)
                self._go_to(level)
                distance = self.emit(f"mul i64 %i{level}, {step}")
                address = self.emit(f"getelementptr i8, ptr {address}, i64 {distance}")
                known = level
        return address, known

    def _instruction(self, op: str, dtype: torch.dtype, *rest: Any) -> None:
        level = 0
        if op == "literal":
            kind = _IN_MEMORY[dtype]
            value = self._from_memory(self.splat(self._argument(kind), kind), dtype)
        elif op == "total":
            value, level = self._total(rest[0], rest[1], dtype), self._after
        elif op == "store":
            place, index, stored, combine = rest
            self._go_to(max(self._levels[stored], self._form.loops))
            value = self._store(place, index, self._values[stored], combine)
        elif op in ("load", "offset"):
            place, index = rest
            level = max(self._pointers[place[0]][1], 0 if index is None else self._levels[index])
            self._go_to(level)
            address, lanes = self._address(place, index)
            if op == "offset":
                value = self.emit(f"load i64, ptr {address}")
            else:
                value = self._load(self._form.pointers[place[0]], address, lanes)
        else:
            self._go_to(level := max(self._levels[k] for k in rest))
            given = self._form.instructions[rest[-1]][1]
            value = self.pointwise(op, dtype, [self._values[k] for k in rest], given)
        self._values.append(value)
        self._levels.append(level)

    def _total(self, op: str, term: int, dtype: torch.dtype) -> str:
        """Reduce instruction `term`. A phi carries the running result round each reduced loop."""
        form, running = self._form, self.constant(identity(op, dtype), dtype)
        carried = []
        for level in range(form.loops - form.reduced + 1, form.loops + 1):
            carried.append((level, self.name(), running))
            running = carried[-1][1]
        self._go_to(form.loops)
        step, _, *factors = form.instructions[term]
        if op == "add" and step == "mul" and dtype.is_floating_point:
            op, operands = "fma", [*(self._values[k] for k in factors), running]
        else:
            operands = [running, self._values[term]]
        total = self.pointwise(op, dtype, operands, dtype)
        for level, name, first in carried:
            sources = f"[{first}, %head{level - 1}], [{total}, %latch{level}]"
            self._phis[level].append(f"{name} = phi {VECTORS[dtype]} {sources}")
        return total

    def _address(self, place: tuple[int, int], index: int | None) -> tuple[str, list[str] | None]:
        """The address of an entry, and a list of one for each lane if the lanes' indices differ."""
        pointer, (address, _) = self._form.pointers[place[0]], self._pointers[place[0]]
        size = self._size(pointer)
        if place[1]:
            address = self.emit(f"getelementptr i8, ptr {address}, i64 {place[1] * size}")
        if index is None:
            return address, None
        entry, indices = f"[{size} x i8]", self._values[index]
        if self._form.instructions[index][0] == "offset":
            return self.emit(f"getelementptr {entry}, ptr {address}, i64 {indices}"), None
        lanes = []
        for lane in range(WIDTH):
            number = self.emit(f"extractelement {VECTORS[INT]} {indices}, i32 {lane}")
            inside = 0 if pointer.is_constant else lane * pointer.dtype.itemsize
            own = self.emit(f"getelementptr {entry}, ptr {address}, i64 {number}, i64 {inside}")
            lanes.append(own)
        return address, lanes

    def _load(self, pointer: Pointer, address: str, lanes: list[str] | None) -> str:
        kind = _IN_MEMORY[pointer.dtype]
        vector, value = f"<{WIDTH} x {kind}>", "poison"
        if lanes is not None:
            for lane, own in enumerate(lanes):
                number = self.emit(f"load {kind}, ptr {own}")
                value = self.emit(f"insertelement {vector} {value}, {kind} {number}, i32 {lane}")
        elif pointer.is_constant:
            value = self.splat(self.emit(f"load {kind}, ptr {address}"), kind)
        else:
            value = self.emit(f"load {vector}, ptr {address}, align {pointer.dtype.itemsize}")
        return self._from_memory(value, pointer.dtype)

    def _from_memory(self, value: str, dtype: torch.dtype) -> str:
        is_truth = dtype is BOOL
        return self.emit(f"icmp ne <{WIDTH} x i8> {value}, zeroinitializer") if is_truth else value

    def _store(
        self, place: tuple[int, int], index: int | None, value: str, combine: str | None
    ) -> str:
        pointer, (address, lanes) = self._form.pointers[place[0]], self._address(place, index)
        dtype, kind = pointer.dtype, _IN_MEMORY[pointer.dtype]
        vector = f"<{WIDTH} x {kind}>"
        if combine is not None:
            old = self._load(pointer, address, lanes)
            value = self.pointwise(combine, dtype, (old, value), dtype)
        if dtype is BOOL:
            value = self.emit(f"zext {VECTORS[BOOL]} {value} to {vector}")
        if lanes is None:
            self.lines.append(f"store {vector} {value}, ptr {address}, align {dtype.itemsize}")
        for lane, own in enumerate(lanes or ()):
            number = self.emit(f"extractelement {vector} {value}, i32 {lane}")
            self.lines.append(f"store {kind} {number}, ptr {own}")
        return value

    def text(self, name: str) -> str:
        loops = self._form.loops
        lines = [f"define ptr @{name}(ptr %step) nounwind {{", "head0:", *self._bodies[0]]
        for k in range(1, loops + 1):
            counter = f"%i{k} = phi i64 [0, %head{k - 1}], [%next{k}, %latch{k}]"
            lines += [f"br label %head{k}", f"head{k}:", counter, *self._phis[k], *self._bodies[k]]
        for k in range(loops, 0, -1):  # Every loop makes at least one pass.
            lines += [f"br label %latch{k}", f"latch{k}:", f"%next{k} = add nuw i64 %i{k}, 1"]
            lines.append(f"%more{k} = icmp ne i64 %next{k}, {self._extents[k - 1]}")
            lines += [f"br i1 %more{k}, label %head{k}, label %exit{k}", f"exit{k}:"]
            lines += self._bodies[self._after] if k == loops - self._form.reduced + 1 else []
        following = f"%following = getelementptr i64, ptr %step, i64 {self._words}"
        return "\n".join([*lines, following, "ret ptr %following }"])
