"""A tape: one recorded call, run on lanes with none of its Python, in torch or as machine code."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._arrays import is_device_fault, to_host
from .._graph.aliasing import Unrecordable
from .._graph.authorship import first_sentence
from .._graph.core.values import NoRule
from .._graph.recording import draw_all, record
from .._status import logger
from .._trees import tensors_in
from .caller import Caller, Job, Outputs
from .costs import NATIVE_CALL, TorchCost, native_time
from .native.function import NativeFunction
from .native.ir import WIDTH
from .replay import Replay

_USUAL_LANES = 32  # Machine code is built only if it is quicker on this many lanes.


class Replayed(NamedTuple):
    outputs: Outputs  # Each (lanes, ...), and meaningless in a lane where `holds` is false.
    holds: np.ndarray  # (lanes,) whether the lane would have taken the recorded path
    reads: np.ndarray  # (lanes, reads) the floats that Python read, as by `.item()`


class Tape:
    """Gives what the recorded call would, in the lanes whose guards hold."""

    def __init__(
        self,
        caller: Caller,
        job: Job,
        x: Tensor,
        data: Sequence[Tensor],
        memory: float,
        seconds: float = math.inf,
    ) -> None:
        """Record a call at `x` (1, n), within the bytes and the time. Raises `Unrecordable`."""
        self._flat = flat = caller.flat
        self._drawn_for = flat.draws

        def call(point: Tensor, *rows: Tensor) -> Outputs:
            with flat.with_batch_of(rows[len(data) :]):
                outputs = caller.through(caller.one_draw, job, point, rows[: len(data)])
            self.outputs = tuple(output.detach().unsqueeze(0) for output in outputs)
            return outputs

        inputs = [x[0].detach().requires_grad_(job.differentiates), *(t[0] for t in data)]
        inputs += tensors_in(flat.batch)
        author, deadline = caller.domain.author, time.monotonic() + seconds
        try:
            self.recording = record(call, inputs, author, flat.draws, memory, deadline)
        except Exception as error:
            if isinstance(error, Unrecordable) or author.raised(error) or is_device_fault(error):
                raise
            reason = f"it failed while it was recorded ({first_sentence(error)})"
            raise Unrecordable(reason) from error
        self.inputs = [t.detach().clone() for t in (x, *data)]  # To record it again on resuming.
        self.draws = len(self.recording.drawn[0]) if self.recording.drawn else 1
        self.reads = self.recording.reads * self.draws
        # (2, reads) the range of each float in which plain calls have agreed with the tape.
        self.checked = np.array([[math.inf], [-math.inf]]).repeat(self.reads, 1)
        self.cost = TorchCost(self.recording.graph, self.recording.held_bytes)
        self.native: NativeFunction | None = None
        # The inputs that all lanes share: a minibatch, and the random draws if there is one set.
        self._shared = len(self.recording.graph.inputs) - 1 - len(data) if self.draws == 1 else 0
        self.in_torch = Replay(self.recording.graph, self._shared)

    @cached_property
    def _forward_in_torch(self) -> Replay:
        return Replay(self.recording.forward_graph, self._shared)

    def covers(self, reads: np.ndarray) -> np.ndarray:
        """(lanes,) whether all of a lane's `reads` (lanes, reads) are in the checked range."""
        return np.asarray(((reads >= self.checked[0]) & (reads <= self.checked[1])).all(1))

    def widen(self, reads: np.ndarray) -> None:
        """A plain call agreed with the tape in a lane that read these floats (reads,)."""
        self.checked = np.stack([np.fmin(self.checked[0], reads), np.fmax(self.checked[1], reads)])

    def compile(self, memory: float, at_any_cost: bool) -> None:
        """Raises `NoRule` with the reason if that cannot be done, or would not pay."""
        lanes = _USUAL_LANES * self.draws
        if not at_any_cost and self.cost.least_native_time * lanes / WIDTH > self.cost.time(lanes):
            raise NoRule("large kernels dominate it, and torch's are quicker")
        self.native = NativeFunction(self.recording.graph, memory)
        calls = [pause.function for pause in self.native.program.pauses]
        in_torch = ", ".join(dict.fromkeys(f"{call.__name__} ({call.reason})" for call in calls))
        if not (at_any_cost or self.is_quicker_natively(_USUAL_LANES)):
            self.native = None
            if calls:
                raise NoRule(f"torch would have to run {in_torch}")
            raise NoRule("torch's kernels are quicker on tensors of its size")
        if calls:
            logger.info("The machine code calls torch for %s.", in_torch)

    @property
    def native_time(self) -> float | None:
        """The microseconds that machine code takes for each of many lanes, if there is any."""
        if self.native is None:
            return None
        program = self.native.program
        return native_time(program.work, len(program.pauses)) * self.draws / WIDTH

    def is_quicker_natively(self, lanes: int) -> bool:
        # Machine code always works on whole vectors of `WIDTH` lanes.
        each, filled = self.native_time, math.ceil(lanes * self.draws / WIDTH) * WIDTH / self.draws
        return each is not None and NATIVE_CALL + each * filled < self.cost.time(lanes * self.draws)

    def replay(
        self,
        x: Tensor,
        data: Sequence[Tensor],
        whole: bool = True,
        natively: bool = False,
        is_late: Callable[[], bool] = lambda: False,
    ) -> Replayed:
        """At `x` (lanes, n): all the outputs if `whole`, and otherwise only the first."""
        recording, lanes, draws = self.recording, x.shape[0], self.draws
        inputs = [x.detach() if x.requires_grad else x, *data]
        if recording.drawn and (wanted := self._flat.draws) not in (None, self._drawn_for):
            recording.drawn[:] = draw_all(recording.drawers, wanted, x.device)
            self._drawn_for = wanted
        shared = [*tensors_in(self._flat.batch), *(t[0] for t in recording.drawn)]
        if draws > 1:  # Each lane becomes one lane for each draw.
            inputs = [t.repeat_interleave(draws, dim=0, output_size=lanes * draws) for t in inputs]
            inputs += [t.expand(lanes, *t.shape).flatten(0, 1) for t in recording.drawn]
            shared = []
        if natively and self.native is not None:
            inputs += [t.expand(lanes, *t.shape) for t in shared]
            results, holds = self.native(inputs, is_late)
        else:
            replay = self.in_torch if whole else self._forward_in_torch
            results, holds = replay(inputs + shared), np.ones(lanes * draws, dtype=bool)
        reads = to_host(results.pop()) if recording.reads else np.zeros((lanes, 0))
        if recording.has_guards:
            holds = holds & to_host(results.pop())
        outputs = tuple(results if whole else results[:1])
        if draws > 1:
            outputs = tuple(t.unflatten(0, (lanes, draws)).mean(1) for t in outputs)
            holds = np.asarray(holds.reshape(lanes, draws).all(1))
        return Replayed(outputs, holds, reads.reshape(lanes, self.reads))
