"""Running a program on many jobs, of which each lane takes the next as soon as it is free."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from . import driver, jit
from .ir import WIDTH
from .program import Instance, Pause, Slot

_WORK_OF_A_BLOCK = 20_000_000  # A few milliseconds, after which Python sees Ctrl-C and the clock.

Serve = Callable[[Instance, Pause, np.ndarray], None]  # Also given the lanes that have a job.


class Port(NamedTuple):
    """A value of an instance, and the array that holds it for each job."""

    instance: Instance
    slot: Slot
    array: np.ndarray  # (rows, ...)
    rows: np.ndarray | None = None  # (jobs,) the row of each job, unless that is its own number


def address_of(array: np.ndarray) -> int:
    try:  # A third of the time of `array.ctypes`, for an array that is whole and writable.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):
        return array.ctypes.data


@cache
def _run() -> Callable[[int], int]:
    """A call through ctypes releases the GIL."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(jit.driver().addresses["run"])


class Runner:
    """Repeats `main` until its `done` is true in a lane, or just once if there is none.

    With a `callee`, that runs in place of each pause of `main`: once for each row of the pause's
    first input, and with its other inputs as the ports have left them.
    """

    def __init__(
        self, main: Instance, serve: Serve, done: Slot | None = None, callee: Instance | None = None
    ) -> None:
        self.work = main.program.work
        self._serve, self._functions = serve, jit.driver().addresses
        self._stop, self._always = np.zeros(2, np.int64), np.ones(WIDTH, np.uint8)
        self._own_rows = np.zeros(0, np.int64)
        self._held: list[object] = [main, callee]  # All that the tables have addresses of.
        self._step = step = np.zeros(driver.LANES + WIDTH, np.int64)
        step[0] = self._functions["exchange"]
        step[driver.BODY], step[driver.STOP] = main.start, self._stop.ctypes.data
        step[driver.DONE] = self._always.ctypes.data if done is None else main.address(done)
        self._address = step.ctypes.data
        main.table[-2:] = self._functions["jump"], self._address
        paused = main if callee is None else callee
        self._pauses = {paused.start + 8 * p.word: (paused, p) for p in paused.program.pauses}
        for pause in main.program.pauses if callee is not None else ():
            self._link(main, pause, callee)  # type: ignore[arg-type]

    def _link(self, main: Instance, pause: Pause, callee: Instance) -> None:
        """Make the steps that call `callee` for each row, and jump to them in place of `pause`."""
        (points,), program = pause.inputs, callee.program
        jump, copy = self._functions["jump"], self._functions["copy"]
        results = [*program.outputs, *([program.holds] if program.holds else [])]
        rows = points.shape[0]
        table = np.zeros(rows * (11 + 4 * len(results)) + 2, np.int64)
        words: list[int] = []

        def row_of(slot: Slot, row: int, like: Slot) -> tuple[int, int]:
            size = math.prod(like.shape) * np.dtype(like.dtype).itemsize * WIDTH
            if slot.dtype != like.dtype or math.prod(slot.shape) != rows * math.prod(like.shape):
                raise ValueError(f"A call gives {like} where rows of {slot} are wanted.")
            return main.address(slot) + row * size, size

        callee.table[-2] = jump
        for row in range(rows):
            words += [
                copy,
                callee.address(program.inputs[0]),
                *row_of(points, row, program.inputs[0]),
            ]
            # The callee ends in a jump, which is pointed at the step after its call.
            after = table.ctypes.data + 8 * (len(words) + 7)
            words += [copy, callee.start + 8 * (len(callee.table) - 1), after - 8, 8]
            words += [jump, callee.start, after]
            for slot, result in zip(pause.outputs[:-1], results, strict=True):
                address, size = row_of(slot, row, result)
                words += [copy, address, callee.address(result), size]
        table[:] = [*words, jump, main.start + 8 * (pause.word + 2)]
        main.table[pause.word : pause.word + 2] = jump, table.ctypes.data
        self._held.append(table)
        self.work += rows * program.work

    def begin(
        self,
        jobs: int,
        inputs: Sequence[Port],
        outputs: Sequence[Port],
        is_late: Callable[[], bool],
    ) -> None:
        """`is_late` is asked after each call to torch, and can end the block with that round."""
        if len(self._own_rows) < jobs:
            self._own_rows = np.arange(2 * jobs, dtype=np.int64)
        words = [*self._words(inputs, jobs), 0]
        table = np.array([*words, *self._words(outputs, jobs), 0], np.int64)
        self._ports, self._is_late, start = (inputs, outputs, table), is_late, address_of(table)
        self._step[driver.INPUTS], self._step[driver.OUTPUTS] = start, start + 8 * len(words)
        self._step[driver.NEXT_JOB], self._step[driver.JOBS] = 0, jobs
        self._step[driver.LANES :] = -1

    def _words(self, ports: Sequence[Port], jobs: int) -> list[int]:
        """The machine code trusts these numbers, so they are checked here."""
        words: list[int] = []
        own = address_of(self._own_rows)
        for instance, slot, array, rows in ports:
            if (entries := math.prod(slot.shape)) == 0:
                continue
            fits = array.dtype == slot.dtype and array.size == entries * len(array)
            if rows is None:
                fits = fits and len(array) >= jobs
            else:
                is_listed = rows.dtype == np.int64 and rows.shape == (jobs,)
                fits = fits and is_listed and rows.min() >= 0 and rows.max() < len(array)
            if not (fits and array[:1].flags.c_contiguous and (rows is None or rows.flags.forc)):
                raise ValueError(f"An array of {array.dtype} {array.shape} does not fit {slot}.")
            words += instance.address(slot), entries, array.itemsize, address_of(array)
            words += array.strides[0], own if rows is None else address_of(rows)
        return words

    @property
    def started(self) -> int:
        """How many jobs have been taken."""
        return int(self._step[driver.NEXT_JOB])

    def advance(self, most_rounds: float = math.inf) -> bool:
        """One block of rounds, after which the outputs of all jobs that were taken are up to date.

        Returns whether any job is left.
        """
        step, run = self._step, _run()
        step[driver.ROUNDS_LEFT] = max(min(_WORK_OF_A_BLOCK // (self.work + 1), most_rounds), 1)
        address = run(self._address)
        while address in self._pauses:
            self._serve(*self._pauses[address], np.flatnonzero(step[driver.LANES :] >= 0))
            if self._is_late():  # The work of a block leaves out the time that torch takes.
                step[driver.ROUNDS_LEFT] = 0
            address = run(address + 16)
        words = step.tolist()
        return words[driver.NEXT_JOB] < words[driver.JOBS] or max(words[driver.LANES :]) >= 0

    def end(self) -> None:
        """Let go of the arrays."""
        del self._ports, self._is_late
