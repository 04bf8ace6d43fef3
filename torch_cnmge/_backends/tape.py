"""A recorded call, run on lanes with none of its Python: as machine code, or else in torch."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._arrays import to_host
from .._graph.core.values import NoRule
from .._graph.recording import Recording
from .engine import NATIVE_CALL, TorchCost, set_time
from .native.function import NativeFunction
from .native.ir import WIDTH
from .replay import Replay

_USUAL_LANES = 32  # Machine code is built only if it is quicker on so many.


class Replayed(NamedTuple):
    outputs: tuple[Tensor, ...]  # Each (lanes, ...), and meaningless where a guard fails.
    holds: np.ndarray  # (lanes,) whether the lane would have taken the recorded path
    reads: np.ndarray  # (lanes, reads) the floats whose range is guarded


class Tape:
    """Gives what the recorded call would, in the lanes whose guards hold."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.native: NativeFunction | None = None
        self.draws = len(recording.drawn[0]) if recording.drawn else 1
        self.written_bytes = recording.held_bytes * self.draws  # By one lane.
        self.ranges = recording.reads * self.draws
        self.cost = TorchCost(recording.graph, recording.held_bytes)
        self.in_torch = Replay(recording.graph)

    @cached_property
    def _forward_in_torch(self) -> Replay:
        return Replay(self.recording.forward_graph)

    def compile(self, memory: float, at_any_cost: bool) -> None:
        """Raises `NoRule` with the reason if that cannot be done, or would not pay."""
        lanes = _USUAL_LANES * self.draws
        if not at_any_cost and self.cost.least_native_time * lanes / WIDTH > self.cost.time(lanes):
            raise NoRule("large kernels dominate it, and torch's are quicker")
        self.native = NativeFunction(self.recording.graph, memory)
        if not (at_any_cost or self.is_quicker_natively(_USUAL_LANES)):
            calls = [pause.function for pause in self.native.program.pauses]
            self.native = None
            if calls:
                raise NoRule(f"torch would have to run {calls[0].__name__} ({calls[0].reason})")
            raise NoRule("torch's kernels are quicker on tensors of its size")

    @property
    def native_time(self) -> float | None:
        """In microseconds, for one of many lanes."""
        if self.native is None:
            return None
        program = self.native.program
        return set_time(program.work, len(program.pauses)) * self.draws / WIDTH

    def is_quicker_natively(self, lanes: int) -> bool:
        each, filled = self.native_time, -(-lanes * self.draws // WIDTH) * WIDTH / self.draws
        return each is not None and NATIVE_CALL + each * filled < self.cost.time(lanes * self.draws)

    def replay(
        self,
        x: Tensor,
        data: Sequence[Tensor],
        whole: bool = True,
        natively: bool = False,
        is_late: Callable[[], bool] = bool,
    ) -> Replayed:
        """At `x` (lanes, n): every output, or else only the first."""
        recording, lanes, draws = self.recording, x.shape[0], self.draws
        inputs = [x.detach() if x.requires_grad else x, *data]
        if recording.drawn:
            inputs = [t.repeat_interleave(draws, dim=0, output_size=lanes * draws) for t in inputs]
            inputs += [t.expand(lanes, *t.shape).flatten(0, 1) for t in recording.drawn]
        if natively and self.native is not None:
            results, holds = self.native(inputs, is_late)
        else:
            replay = self.in_torch if whole else self._forward_in_torch
            results, holds = replay(inputs), np.ones(lanes * draws, dtype=bool)
        reads = to_host(results.pop()) if recording.reads else np.zeros((lanes, 0))
        if recording.has_guards:
            holds = holds & to_host(results.pop())
        outputs = tuple(results if whole else results[:1])
        if draws == 1:
            return Replayed(outputs, holds, reads)
        means = tuple(t.unflatten(0, (lanes, draws)).mean(1) for t in outputs)
        return Replayed(
            means, np.asarray(holds.reshape(lanes, draws).all(1)), reads.reshape(lanes, self.ranges)
        )
