"""Evaluating lanes by the tapes of one job. A lane that no tape can serve gets a plain call."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import is_system_fault, to_device, to_host
from .._graph.aliasing import Unrecordable
from .._graph.authorship import first_sentence
from .._graph.core.values import NoRule
from .._status import logger
from .audit import Agreement
from .caller import Caller, Job, Outputs, joined, rows_of
from .engine import Engine
from .tape import Replayed, Tape

_MOST_TAPES = 3  # One for each path through the function that lanes often take.
_MISSES_FOR_A_TAPE = 12  # About what a recording costs in plain calls. It doubles with each tape.
_MOST_SURPLUS = 240  # The most served lanes that count towards later trials.
_TRIAL_REPLAYS = 24  # After this many replays, the tapes must have served half as many lanes.
_SHARE_OF_TIME = 0.25  # A recording may take this share of what is left of `max_time`.
_TITLES = {
    **dict.fromkeys((Job.GRAM, Job.PULLBACK), "The Jacobian of "),
    Job.PRODUCT: "The Hessian of ",
}


@dataclass
class _Counts:
    recordings: int = 0
    misses: int = 0  # Plain calls inside the domain, less an allowance for each lane served.
    replays: int = 0  # Since `pays` was last decided.
    served: int = 0  # The lanes that those replays evaluated.


class Replayer:
    """The tapes of one job of one function, with the most recently useful tape first."""

    def __init__(self, caller: Caller, job: Job, engine: Engine) -> None:
        self.caller, self.job, self._engine = caller, job, engine
        self.agreement = Agreement(engine.eps, [])  # The first recording sets its scale.
        self.pays = True  # Whether enough lanes take the recorded paths.
        self.is_compiled = False  # Whether its tapes are made into machine code.
        self._tapes: list[Tape] = []
        self._saved_tapes: list[dict[str, Any]] = []  # From a checkpoint, and not yet recorded.
        self._counts = _Counts()

    @property
    def tapes(self) -> list[Tape]:
        """After a resume the tapes are recorded at their first use, so never in a finished run."""
        while self._saved_tapes:
            saved, device = self._saved_tapes[-1], self.caller.flat.layout.device
            x, *data = (t.to(device) for t in saved["inputs"])
            self._add_tape(x, data, math.inf).checked = saved["checked"].numpy()
            self._saved_tapes.pop()
        return self._tapes

    @property
    def has_tapes(self) -> bool:
        """Whether `tapes` can be read with no call of the function."""
        return bool(self._tapes) and not self._saved_tapes

    def is_native(self, lanes: int, tape: Tape | None = None) -> bool:
        """Whether machine code would serve that many lanes of `tape`, or of the first tape."""
        tape, engine = tape or self.tapes[0], self._engine
        if tape.native is None or not engine.is_on:
            return False
        return engine.insists or tape.is_quicker_natively(lanes)

    def record(self, x: Tensor, data: Sequence[Tensor]) -> None:
        """Add the tape of a call at `x` (1, n). Raises `Unrecordable`."""
        self._counts.recordings += 1
        tape = self._add_tape(x, data, _SHARE_OF_TIME * self.caller.time_left)
        if not self.agreement.typical:
            self.agreement = Agreement.of([tape.outputs], self._engine.eps)

    def _add_tape(self, x: Tensor, data: Sequence[Tensor], seconds: float) -> Tape:
        tape = Tape(self.caller, self.job, x, data, self._engine.memory, seconds)
        self._tapes = [tape, *self._tapes[: _MOST_TAPES - 1]]
        logger.info("`%s` was recorded as %d operations.", self.caller.name, tape.cost.operations)
        if self.is_compiled and self._engine.is_on:
            self._compile(tape)
        return tape

    def compile(self) -> None:
        """Make machine code of these tapes and of later ones, unless that fails for all."""
        self.is_compiled = sum(map(self._compile, self.tapes)) > 0

    def _compile(self, tape: Tape) -> bool:
        try:
            tape.compile(self._engine.memory / _MOST_TAPES, self._engine.choice == "native")
        except NoRule as error:
            self.refuse(str(error))
        except Exception as error:  # A fault of the compiler costs speed alone.
            self.refuse(f"compiling it failed ({first_sentence(error)})")
        return tape.native is not None

    def refuse(self, reason: str) -> None:
        """Log why this job does not run as machine code."""
        self._engine.refuse(self.caller.name, reason, _TITLES.get(self.job, ""))

    def evaluate(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> tuple[Outputs, np.ndarray]:
        """The outputs at `x` (lanes, n), and the rows that a tape gave and no plain call did."""
        total, outputs, served, counts = x.shape[0], None, [], self._counts
        pending = np.arange(total)
        for tape in list(self.tapes):
            lanes = (x, data) if outputs is None else rows_of(x, data, to_device(pending, x.device))
            natively = self.is_native(len(pending), tape)
            found = self._replay(tape, job, *lanes, natively)
            replayed = self._check_reads(tape, job, *lanes, found) if tape.reads else found.holds
            served.append(pending[replayed])
            self._engine.evals += natively * len(served[-1])
            counts.replays += 1
            counts.served += len(served[-1])
            if outputs is None:
                outputs = found.outputs
            else:
                _put(outputs, pending, found.outputs)
                if 2 * found.holds.sum() > total:
                    self._tapes.insert(0, self._tapes.pop(self._tapes.index(tape)))
            pending = pending[~found.holds]
            if len(pending) == 0:
                break
        assert outputs is not None
        counts.misses = max(0, counts.misses - math.ceil((total - len(pending)) / 4))
        if len(pending):
            self._call_plainly(job, x, data, pending, outputs)
        if counts.replays >= _TRIAL_REPLAYS:
            self.pays = 2 * counts.served >= counts.replays
            # A surplus is kept, so that one lane which lingers on a kink does not end batching.
            surplus = min(counts.served - counts.replays // 2, _MOST_SURPLUS)
            counts.replays, counts.served = 0, max(0, surplus)
        return outputs, served[0] if len(served) == 1 else np.concatenate(served)

    def tape_at(self, x: Tensor, data: Sequence[Tensor]) -> Tape | None:
        """The tape of the path that `x` (1, n) takes, which is recorded if it is new."""
        for tape in self.tapes:
            if not tape.recording.has_guards or self._replay(tape, self.job, x, data).holds[0]:
                return tape
        is_recorded = self._engine.spare_call(1) and self._try_recording(x, data)
        return self.tapes[0] if is_recorded else None

    def refresh(self, x: Tensor, data: Sequence[Tensor], replayed: Tensor, true: Tensor) -> None:
        """Record again at `x` (1, n), if floats that are frozen into the tape blur its value.

        Pyro builds an ELBO as `float(f) + (f - float(f))`. A tape then rounds every value as
        coarsely as the value at which it was recorded.
        """
        tape = self.tapes[0]
        if tape.recording.leaks_floats:
            ours, value, recorded = (float(t.sum()) for t in (replayed, true, tape.outputs[0]))
            is_blurred = abs(ours - value) > 8 * torch.finfo(x.dtype).eps * abs(value)
            if is_blurred and 16 * abs(value) < abs(recorded) and self._try_recording(x, data):
                self._tapes = [other for other in self._tapes if other is not tape]

    def _replay(
        self, tape: Tape, job: Job, x: Tensor, data: Sequence[Tensor], natively: bool = False
    ) -> Replayed:
        """An operation that fails in one lane fails in all, so the lanes are then halved."""
        try:
            if not self.caller.is_late:
                return tape.replay(x, data, job is self.job, natively, lambda: self.caller.is_late)
        except (RuntimeError, IndexError) as error:
            if is_system_fault(error):
                raise
            if len(x) > 1:
                halves = slice(len(x) // 2), slice(len(x) // 2, None)
                parts = [self._replay(tape, job, *rows_of(x, data, h), natively) for h in halves]
                outputs, holds, reads = zip(*parts, strict=True)
                return Replayed(joined(outputs), np.concatenate(holds), np.concatenate(reads))
        nothing = self.caller.nothing(job, x.detach())
        return Replayed(nothing, np.zeros(len(x), dtype=bool), np.zeros((len(x), tape.reads)))

    def _check_reads(
        self, tape: Tape, job: Job, x: Tensor, data: Sequence[Tensor], found: Replayed
    ) -> np.ndarray:
        """Give plain calls to lanes whose floats are new. Returns (lanes,) those that needed none.

        Code that branches on a float compares it with a threshold. If plain calls at both ends of
        a range agree with the tape, no threshold lies inside. So the extremes are called first.
        """
        outputs, trusted, reads = found.outputs, found.holds.copy(), found.reads
        while len(doubtful := np.flatnonzero(trusted & ~tape.covers(reads))):
            is_new = np.isinf(tape.checked[0]).all()
            middle = np.median(reads[found.holds], axis=0) if is_new else tape.checked[0]
            row = int(doubtful[np.abs(reads[doubtful] - middle).sum(1).argmax()])
            lane = slice(row, row + 1)
            plain = self.caller.in_time(job, *rows_of(x, data, lane))
            if self.agreement.holds(tuple(output[lane] for output in outputs), plain):
                tape.widen(reads[row])
            for output, right in zip(outputs, plain, strict=True):
                output[lane] = right
            trusted[row] = False
        return trusted

    def _call_plainly(
        self, job: Job, x: Tensor, data: Sequence[Tensor], rows: np.ndarray, outputs: Outputs
    ) -> None:
        """Fill in `rows` of `outputs`. After many such misses, record the lowest one's path."""
        lanes = [rows_of(x, data, slice(row, row + 1)) for row in rows]
        plain = joined([self.caller.in_time(job, *lane) for lane in lanes])
        _put(outputs, rows, plain)
        values, counts = to_host(plain[0].reshape(len(rows), -1)[:, 0]), self._counts
        inside = np.flatnonzero(np.isfinite(values))
        counts.misses += len(inside)
        if len(inside) and counts.misses >= _MISSES_FOR_A_TAPE * 2 ** (counts.recordings - 1):
            counts.misses = counts.replays = 0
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
        tapes = [
            {"inputs": tape.inputs, "checked": torch.from_numpy(tape.checked)}
            for tape in self._tapes
        ]
        return {
            "job": self.job.name,
            "is_compiled": self.is_compiled,
            "tapes": self._saved_tapes + tapes,
            "counts": asdict(self._counts),
            "agreement": asdict(self.agreement),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.is_compiled, self.agreement = state["is_compiled"], Agreement(**state["agreement"])
        self._saved_tapes, self._counts = list(state["tapes"]), _Counts(**state["counts"])


def _put(outputs: Outputs, rows: np.ndarray, parts: Outputs) -> None:
    index = to_device(rows, outputs[0].device)
    for output, part in zip(outputs, parts, strict=True):
        output.index_copy_(0, index, part)
