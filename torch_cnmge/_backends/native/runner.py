"""Running a program on many jobs, the rows of a batch. A lane that is free takes the next job."""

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

Serve = Callable[[Instance, Pause, np.ndarray], None]  # Runs a pause for the lanes that have a job.


class Port(NamedTuple):
    """A value of an instance, and the array that holds it for each job."""

    instance: Instance
    slot: Slot
    array: np.ndarray  # (rows, ...)
    rows: np.ndarray | None = None  # (jobs,) the row of each job; by default, job k has row k


def _address_of(array: np.ndarray) -> int:
    try:  # Three times as quick as `array.ctypes`, but only for a contiguous, writable array.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):
        return array.ctypes.data


@cache
def _run() -> Callable[[int], int]:
    """A call through ctypes releases the GIL."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(jit.driver().addresses["run"])


class Runner:
    """Repeats `main` in each lane until the value `done` is true there, or once without `done`.

    `main` may be a solver's round and `callee` the objective. The callee then replaces each pause
    of `main`. It runs once for each row of the pause's input, and gets its other inputs from ports.
    """

    def __init__(
        self, main: Instance, serve: Serve, done: Slot | None = None, callee: Instance | None = None
    ) -> None:
        self.work = main.program.work
        self._serve, self._functions = serve, jit.driver().addresses
        self._stop, self._always = np.zeros(2, np.int64), np.ones(WIDTH, np.uint8)
        self._own_rows = np.zeros(0, np.int64)
        self._held: list[object] = [main, callee]  # Kept alive, as tables hold their addresses.
        self._step = step = np.zeros(driver.LANES + WIDTH, np.int64)
        step[0] = self._functions["exchange"]
        step[driver.BODY], step[driver.STOP] = main.start, self._stop.ctypes.data
        step[driver.DONE] = self._always.ctypes.data if done is None else main.address(done)
        self._address = step.ctypes.data
        main.table[-2:] = self._functions["jump"], self._address
        paused = main if callee is None else callee
        self._pauses = {paused.start + 8 * p.word: (paused, p) for p in paused.program.pauses}
        if callee is not None:
            for pause in main.program.pauses:
                self._link(main, pause, callee)

    def _link(self, main: Instance, pause: Pause, callee: Instance) -> None:
        """Make the steps that call `callee` for each row, and jump to them in place of `pause`."""
        (points,), program, point = pause.inputs, callee.program, callee.program.inputs[0]
        jump, copy = self._functions["jump"], self._functions["copy"]
        results = [*program.outputs, *([program.holds] if program.holds else [])]
        rows = points.shape[0]
        # A row takes two copies of four words, a jump of three, and one more copy for each result.
        table = np.zeros(rows * (11 + 4 * len(results)) + 2, np.int64)
        words: list[int] = []

        def row_of(slot: Slot, row: int, like: Slot) -> tuple[int, int]:
            """The address and the bytes of a row of `slot`, which must have the form of `like`."""
            size = math.prod(like.shape) * np.dtype(like.dtype).itemsize * WIDTH
            if slot.dtype != like.dtype or math.prod(slot.shape) != rows * math.prod(like.shape):
                raise ValueError(f"A call gives {like} where rows of {slot} are wanted.")
            return main.address(slot) + row * size, size

        callee.table[-2] = jump
        for row in range(rows):
            words += [copy, callee.address(point), *row_of(points, row, point)]
            # The callee ends in a jump. Copy the return address `after` into that, from the word
            # that follows the jump to the callee.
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
        leader: "Runner | None" = None,
    ) -> None:
        """Set the jobs. If `is_late()` after a call to torch, the block ends with that round.

        A runner with a `leader` shares that runner's jobs, and may run beside it in another thread.
        """
        if len(self._own_rows) < jobs:
            self._own_rows = np.arange(2 * jobs, dtype=np.int64)
        words = [*self._words(inputs, jobs), 0]
        table = np.array([*words, *self._words(outputs, jobs), 0], np.int64)
        self._ports, self._is_late, start = (inputs, outputs, table), is_late, _address_of(table)
        self._step[driver.INPUTS], self._step[driver.OUTPUTS] = start, start + 8 * len(words)
        self._next_job: np.ndarray = np.zeros(1, np.int64) if leader is None else leader._next_job
        self._step[driver.NEXT_JOB], self._step[driver.JOBS] = _address_of(self._next_job), jobs
        self._step[driver.LANES :] = -1

    def _words(self, ports: Sequence[Port], jobs: int) -> list[int]:
        """The words of a list of ports. Machine code trusts them, so they are checked here."""
        words: list[int] = []
        own = _address_of(self._own_rows)
        for instance, slot, array, rows in ports:
            if (entries := math.prod(slot.shape)) == 0:
                continue
            fits = array.dtype == slot.dtype and array.size == entries * len(array)
            if rows is None:
                fits = fits and len(array) >= jobs
            else:
                is_listed = rows.dtype == np.int64 and rows.shape == (jobs,)
                fits = fits and is_listed and rows.min() >= 0 and rows.max() < len(array)
            first = array[:1]
            if not (fits and first.flags.c_contiguous and (rows is None or rows.flags.forc)):
                raise ValueError(f"An array of {array.dtype} {array.shape} does not fit {slot}.")
            words += instance.address(slot), entries, array.itemsize, _address_of(first)
            words += array.strides[0], own if rows is None else _address_of(rows)
        return words

    @property
    def started(self) -> int:
        """How many jobs have been taken."""
        return int(min(self._next_job[0], self._step[driver.JOBS]))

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
            address = run(address + 16)  # The step after the pause's two words.
        words = step.tolist()
        return self._next_job[0] < words[driver.JOBS] or max(words[driver.LANES :]) >= 0

    def end(self) -> None:
        """Let go of the arrays."""
        del self._ports, self._is_late
