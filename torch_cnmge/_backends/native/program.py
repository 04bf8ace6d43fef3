"""A scheduled graph as a table of steps, and the memory in which one set of lanes runs it."""

from typing import Any, NamedTuple

import numpy as np

from ..._graph.core.values import NUMPY_TYPES, Buffer, Call, NoRule, Value
from . import jit
from .forms import Form
from .ir import WIDTH
from .schedule import Schedule

_MOST_KERNELS = 500  # Each different kernel takes a few milliseconds to compile.
_CACHE_LINE = 64


class Slot(NamedTuple):
    """Where a value is in a program's memory."""

    offset: int  # In bytes for one lane.
    shape: tuple[int, ...]
    dtype: Any  # A NumPy type.


class Pause(NamedTuple):
    """A step that returns to Python, where `function` fills the outputs from the inputs."""

    word: int  # The index of the step's first word in the table.
    function: Any
    inputs: list[Slot]
    outputs: list[Slot]


class Program:
    """A table of steps. It never changes, so threads share it, each with its own `Instance`.

    A pause and the last step are two words of 0, which a `Runner` may overwrite with a jump.
    """

    def __init__(self, schedule: Schedule) -> None:
        self.size, self.work = schedule.size, schedule.work

        def slot(value: Value) -> Slot:
            return Slot(schedule.offsets[value.buffer], value.shape, NUMPY_TYPES[value.dtype])

        self.inputs, self.outputs = [*map(slot, schedule.inputs)], [*map(slot, schedule.outputs)]
        self.holds = None if schedule.holds is None else slot(schedule.holds)
        self.pauses: list[Pause] = []
        self._constants: dict[int, np.ndarray] = {}  # Held, since the table has their addresses.
        words: list[int] = []
        in_memory: list[int] = []  # The words that are offsets into an instance's memory.
        uses: dict[Form, list[int]] = {}  # The words that get the address of each form's kernel.
        for step in schedule.steps:
            if isinstance(step, Call):
                slots = [*map(slot, step.inputs)], [*map(slot, step.outputs)]
                self.pauses.append(Pause(len(words), step.function, *slots))
                words += [0, 0]
                continue
            form, arguments = step
            uses.setdefault(form, []).append(len(words))
            words += [0, *arguments.extents]
            for buffer, offset, strides in arguments.pointers:
                if buffer.data is None:
                    in_memory.append(len(words))
                start, size = self._start_and_size(buffer, schedule)
                words += [start + offset * size, *[stride * size for stride in strides]]
            words += arguments.literals
        if len(uses) > _MOST_KERNELS:
            raise NoRule(f"it has {len(uses):,} different loops, which would be slow to compile")
        self.table = np.array([*words, 0, 0], np.int64)
        self.in_memory = np.array(in_memory, np.int64)
        self._kernels = jit.kernels_for(uses)
        for places, (_, address) in zip(uses.values(), self._kernels, strict=True):
            self.table[places] = address

    def _start_and_size(self, buffer: Buffer, schedule: Schedule) -> tuple[int, int]:
        """In bytes: where the buffer begins, and how long one of its entries is."""
        if buffer.data is None:
            return schedule.offsets[buffer] * WIDTH, buffer.dtype.itemsize * WIDTH
        self._constants[id(buffer.data)] = buffer.data
        return buffer.data.ctypes.data, buffer.data.itemsize


class Instance:
    """A program's memory, and a copy of its table that points into that memory."""

    def __init__(self, program: Program) -> None:
        self.program = program
        room = np.zeros(program.size * WIDTH + _CACHE_LINE, np.uint8)
        self._memory = room[-room.ctypes.data % _CACHE_LINE :]
        self.table = program.table.copy()
        self._base: int = self._memory.ctypes.data
        self.table[program.in_memory] += self._base
        self.start: int = self.table.ctypes.data

    def address(self, slot: Slot) -> int:
        return self._base + slot.offset * WIDTH

    def view(self, slot: Slot) -> np.ndarray:
        """(WIDTH, ...) the value in each lane."""
        array = np.ndarray((*slot.shape, WIDTH), slot.dtype, self._memory, slot.offset * WIDTH)
        return np.moveaxis(array, -1, 0)
