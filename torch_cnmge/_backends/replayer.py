"""Evaluating lanes by the tapes of one job: a lane that no tape can serve gets a plain call."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import is_out_of_memory, to_device, to_host
from .._graph.aliasing import Unrecordable
from .._graph.authorship import first_sentence
from .._graph.core.values import NoRule
from .._graph.recording import record
from .._status import logger
from .agreement import Agreement
from .caller import Caller, Job, Outputs, joined, rows_of
from .engine import Engine
from .tape import Replayed, Tape

_MOST_TAPES = 3  # One for each path that the function often takes.
_MISSES_FOR_A_TAPE = 12  # About what a recording costs in plain calls. It doubles with each.
_TRIAL_REPLAYS = 24  # After so many, tapes must have served a lane for every two.
_SHARE_OF_TIME = 0.25  # Of what is left, that a recording may take.


@dataclass
class _Path:
    """A tape, where it was recorded, and the range of each read float that has been checked."""

    tape: Tape
    x: Tensor  # (1, n)
    data: list[Tensor]
    value: float
    low: np.ndarray | None = None  # (reads,)
    high: np.ndarray | None = None

    def covers(self, reads: np.ndarray) -> np.ndarray:
        """(lanes,) from `reads` (lanes, reads)."""
        if self.low is None or self.high is None:
            return np.full(len(reads), not self.tape.ranges)
        return np.asarray(((reads >= self.low) & (reads <= self.high)).all(1))

    def widen(self, reads: np.ndarray) -> None:
        self.low = reads if self.low is None else np.minimum(self.low, reads)
        self.high = reads if self.high is None else np.maximum(self.high, reads)


@dataclass
class _Counts:
    recordings: int = 0
    misses: int = 0  # Plain calls inside the domain, less an allowance for each lane served.
    replays: int = 0  # Since `pays` was last decided.
    served: int = 0  # The lanes that those replays evaluated.


class Replayer:
    """The tapes of one function, the most recently useful first."""

    def __init__(self, caller: Caller, job: Job, engine: Engine, memory: float) -> None:
        self.caller, self.job, self._engine, self._memory = caller, job, engine, memory
        self._paths: list[_Path] = []
        self._saved_paths: list[dict[str, Any]] = []  # Of a checkpoint, yet to be recorded again.
        self.agreement = Agreement(0.0, [])  # Its owner sets the scale of the outputs.
        self.pays = True
        self.is_compiled = False  # Whether its tapes are made into machine code.
        self._counts = _Counts()

    @property
    def paths(self) -> list[_Path]:
        """After a resume they are recorded at their first use, which a finished run never makes."""
        while self._saved_paths:
            saved, device = self._saved_paths[-1], self.caller.flat.layout.device
            x, *data = (t.to(device) for t in (saved["x"], *saved["data"]))
            self._add_path(x, data, in_time=False)
            if saved["low"] is not None:
                path = self._paths[0]
                path.low, path.high = saved["low"].numpy(), saved["high"].numpy()
            self._saved_paths.pop()
        return self._paths

    @property
    def needs_vmap(self) -> bool:
        """If it does, a replay in torch is little quicker than the function itself under vmap."""
        return self.paths[0].tape.in_torch.needs_vmap

    def serves(self, lanes: int) -> bool:
        # One lane would leave the checked range of the read floats at each step, and need a call.
        return lanes > 1 or not self.paths[0].tape.ranges

    def is_native(self, lanes: int, tape: Tape | None = None) -> bool:
        """Whether machine code would serve so many lanes: that of `tape`, or of the usual one."""
        tape, engine = tape or self.paths[0].tape, self._engine
        if tape.native is None or not engine.is_on:
            return False
        return engine.insists or tape.is_quicker_natively(lanes)

    def record(self, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        """Add the tape of a call at `x` (1, n), and return its outputs. Raises `Unrecordable`."""
        self._counts.recordings += 1
        return self._add_path(x, data, in_time=True)

    def _add_path(self, x: Tensor, data: Sequence[Tensor], in_time: bool) -> Outputs:
        caller = self.caller
        tape, outputs = record_call(caller, self.job, x, data, self._memory, in_time)
        value = float(outputs[0].sum())
        path = _Path(tape, x.detach().clone(), [t.clone() for t in data], value)
        self._paths = [path, *self._paths[: _MOST_TAPES - 1]]
        logger.info("`%s` was recorded as %d operations.", caller.name, tape.cost.operations)
        if self.is_compiled and self._engine.is_on:
            self._compile(tape)
        return outputs

    def compile(self) -> bool:
        """Make machine code of these tapes and of later ones. Returns whether any has it."""
        self.is_compiled = sum(self._compile(path.tape) for path in self.paths) > 0
        return self.is_compiled

    def _compile(self, tape: Tape) -> bool:
        engine = self._engine
        try:
            tape.compile(engine.memory / _MOST_TAPES, at_any_cost=engine.choice == "native")
        except NoRule as error:
            engine.refuse(self.caller.name, str(error), self.job.title)
        except Exception as error:  # A fault of the compiler costs speed alone.
            reason = f"compiling it failed ({first_sentence(error)})"
            engine.refuse(self.caller.name, reason, self.job.title)
        return tape.native is not None

    def evaluate(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> tuple[Outputs, np.ndarray]:
        """The outputs at `x` (lanes, n), and the rows that no plain call gave."""
        total, outputs, served, counts = x.shape[0], None, [], self._counts
        pending = np.arange(total)
        for path in list(self.paths):
            lanes = (x, data) if outputs is None else rows_of(x, data, to_device(pending, x.device))
            natively = self.is_native(len(pending), path.tape)
            found = self._replay(path.tape, job, *lanes, natively)
            done = replayed = found.holds
            if path.tape.ranges:
                done, replayed = self._check_ranges(path, job, *lanes, found)
            served.append(pending[replayed])
            self._engine.evals += natively * len(served[-1])
            counts.replays += 1
            counts.served += len(served[-1])
            if outputs is None:
                outputs = found.outputs
            else:
                _put(outputs, pending, found.outputs)
            if path is not self.paths[0] and 2 * done.sum() > total:
                self.paths.sort(key=partial(_is_other, path))
            pending = pending[~done]
            if len(pending) == 0:
                break
        assert outputs is not None
        counts.misses = max(0, counts.misses - (total - len(pending) + 3) // 4)
        if len(pending):
            self._call_plainly(job, x, data, pending, outputs)
        if counts.replays >= _TRIAL_REPLAYS:
            self.pays = 2 * counts.served >= counts.replays
            counts.replays = counts.served = 0
        return outputs, served[0] if len(served) == 1 else np.concatenate(served)

    def tape_at(self, x: Tensor, data: Sequence[Tensor]) -> Tape | None:
        """The tape of the path that `x` (1, n) takes, which is recorded if it is new."""
        for path in self.paths:
            if not path.tape.recording.has_guards:
                return path.tape
            if self._replay(path.tape, self.job, x, data, natively=False).holds[0]:
                return path.tape
        is_recorded = self._engine.spare_call(1) and self._try_recording(x, data)
        return self.paths[0].tape if is_recorded else None

    def alone(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs | None:
        """A replay of `x` (1, n) by itself, which rounds as a plain call does."""
        for path in self.paths:
            found = self._replay(path.tape, job, x, data, natively=False)
            if found.holds[0]:
                return found.outputs
        return None

    def refresh(self, x: Tensor, data: Sequence[Tensor], fast: Outputs, plain: Outputs) -> None:
        """Record again at `x`, if floats frozen into the tape are so large as to blur the value.

        An ELBO is built as `float(f) + (f - float(f))`, which a tape rounds at its own f.
        """
        path = self.paths[0]
        if path.tape.recording.leaks_floats:
            ours, value = float(fast[0].flatten()[0]), float(plain[0].flatten()[0])
            blurred = abs(ours - value) > 8 * torch.finfo(x.dtype).eps * abs(value)
            if blurred and 16 * abs(value) < abs(path.value) and self._try_recording(x, data):
                self._paths = [other for other in self.paths if other is not path]

    def _replay(
        self, tape: Tape, job: Job, x: Tensor, data: Sequence[Tensor], natively: bool
    ) -> Replayed:
        """An operation that fails in one lane fails them all, so the lanes are then halved."""
        try:
            if not self.caller.is_late:
                return tape.replay(x, data, job is self.job, natively, lambda: self.caller.is_late)
        except (RuntimeError, IndexError) as error:
            if is_out_of_memory(error):
                raise
            if len(x) > 1:
                halves = slice(len(x) // 2), slice(len(x) // 2, None)
                a, b = (self._replay(tape, job, *rows_of(x, data, h), natively) for h in halves)
                return Replayed(
                    joined([a.outputs, b.outputs]),
                    np.concatenate([a.holds, b.holds]),
                    np.concatenate([a.reads, b.reads]),
                )
        nothing = self.caller.nothing(job, x.detach())
        return Replayed(nothing, np.zeros(len(x), dtype=bool), np.zeros((len(x), tape.ranges)))

    def _check_ranges(
        self,
        path: _Path,
        job: Job,
        x: Tensor,
        data: Sequence[Tensor],
        found: Replayed,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(lanes,) twice: whether `found` is now right for a lane, and without a plain call.

        Code that branches on a float compares it with a threshold. If plain calls at both ends of
        a range agree with the tape, no threshold lies inside. So the extremes are called first.
        """
        _, holds, reads = found
        called = np.zeros(len(x), dtype=bool)
        while len(doubtful := np.flatnonzero(holds & ~called & ~path.covers(reads))):
            middle = np.median(reads[holds], axis=0) if path.low is None else path.low
            row = int(doubtful[np.abs(reads[doubtful] - middle).sum(1).argmax()])
            lane = slice(row, row + 1)
            plain = self.caller.in_time(job, *rows_of(x, data, lane))
            if self.agreement.holds(tuple(output[lane] for output in found.outputs), plain):
                path.widen(reads[row])
            for output, right in zip(found.outputs, plain, strict=True):
                output[lane] = right
            called[row] = True
        return holds, holds & ~called

    def _call_plainly(
        self, job: Job, x: Tensor, data: Sequence[Tensor], rows: np.ndarray, outputs: Outputs
    ) -> None:
        """Fill in `rows`, and record the path of the lowest if such lanes are many."""
        lanes = [rows_of(x, data, slice(row, row + 1)) for row in rows]
        plain = joined([self.caller.in_time(job, *lane) for lane in lanes])
        _put(outputs, rows, plain)
        values, counts = to_host(plain[0].reshape(len(rows), -1)[:, 0]), self._counts
        inside = np.flatnonzero(np.isfinite(values))
        counts.misses += len(inside)
        if len(inside) and counts.misses >= _MISSES_FOR_A_TAPE * 2 ** (counts.recordings - 1):
            counts.misses = counts.replays = counts.served = 0
            self._try_recording(*lanes[inside[values[inside].argmin()]])

    def _try_recording(self, x: Tensor, data: Sequence[Tensor]) -> bool:
        if _MISSES_FOR_A_TAPE * self.caller.seconds > self.caller.time_left:
            return False
        try:
            self.record(x, data)
        except Unrecordable as error:
            logger.info("Another path of `%s` has no tape: %s.", self.caller.name, error)
            return False
        return True

    def state_dict(self) -> dict[str, Any]:
        paths = [{k: v for k, v in vars(path).items() if k != "tape"} for path in self._paths]
        return {
            "job": self.job.name,
            "is_compiled": self.is_compiled,
            "paths": self._saved_paths + paths,
            "counts": asdict(self._counts),
            "scale": asdict(self.agreement),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.is_compiled, self.agreement = state["is_compiled"], Agreement(**state["scale"])
        self._saved_paths, self._counts = list(state["paths"]), _Counts(**state["counts"])


def record_call(
    caller: Caller, job: Job, x: Tensor, data: Sequence[Tensor], memory: float, in_time: bool
) -> tuple[Tape, Outputs]:
    """The tape of a call at `x` (1, n), and its outputs. Raises `Unrecordable`."""
    results = []

    def call(point: Tensor, *rows: Tensor) -> Outputs:
        results.append(caller.attempt(caller.one_draw, job, point, rows))
        return results[0]

    point = x[0].detach().requires_grad_(job.differentiates)
    deadline = time.monotonic() + _SHARE_OF_TIME * caller.time_left if in_time else math.inf
    inputs, author = [point, *(t[0] for t in data)], caller.domain.author
    try:
        recording = record(call, inputs, author, caller.flat.draws, memory, deadline)
    except Exception as error:
        if isinstance(error, Unrecordable) or author.raised(error):
            raise
        raise Unrecordable(f"it failed while it was recorded ({first_sentence(error)})") from error
    return Tape(recording), tuple(output.detach().unsqueeze(0) for output in results[0])


def _is_other(path: _Path, other: _Path) -> bool:
    return other is not path


def _put(outputs: Outputs, rows: np.ndarray, parts: Outputs) -> None:
    index = to_device(rows, outputs[0].device)
    for output, part in zip(outputs, parts, strict=True):
        output.index_copy_(0, index, part)
