"""One of the user's functions in its smooth form, with the multipliers of each problem."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._arrays import is_device_fault, is_system_fault
from ..._backends.batched import Batched
from ..._backends.caller import Job, Outputs
from ..._backends.engine import Engine
from ..._backends.replay import quietly
from ..._graph.graph import Graph
from ..._graph.interpreter import on_lanes
from ..._graph.kinks import smoothed
from ..._graph.recording import record
from ..._problem.tags import LaneTags
from ..._status import silenced


class SmoothFunction:
    """Stands in for a `Batched`, and runs its recorded graph with smooth forms for the kinks."""

    def __init__(self, function: Batched, graph: Graph) -> None:
        self._function, self._graph = function, graph
        self.engine = Engine("torch")  # The smooth form is never compiled.
        self.count = 0  # The number of kinks, k.
        self.state: tuple[Tensor, ...] = ()  # The multipliers and the widths, (problems, k) each.
        self.true_job: Job | None = None  # If set, each call also runs the function itself.
        self.true_outputs: Outputs = ()  # What the function itself last returned.

    @staticmethod
    def of(function: Batched, x: Tensor, tags: LaneTags, memory: float) -> "SmoothFunction | None":
        """Record one call at `x` (1, n). Returns `None` if it has no kinks with smooth forms.

        Unlike a tape it needs no guards, as an answer is accepted only if the function agrees.
        """
        caller = function.caller

        def call(*row: Tensor) -> Outputs:
            point, *data = (tensor.unsqueeze(0) for tensor in row)
            return (caller.through(caller.row, Job.OUTPUT, point, data)[0][0],)

        x = x.detach().requires_grad_()
        inputs = [t[0] for t in (x, *function.data_of(tags, 1))]
        try:
            recording = record(call, inputs, caller.domain.author, memory=memory, guarded=False)
            smooth = SmoothFunction(function, recording.graph)
            output, _, slopes = smooth.survey(x.expand(2, -1), tags.repeat(2))
            torch.autograd.grad(output.sum(), x)
        except Exception as error:  # It cannot be recorded, mapped over lanes or differentiated.
            if caller.domain.author.raised(error) or is_device_fault(error):
                raise
            return None
        smooth.count = slopes.shape[1]
        return smooth if smooth.count else None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def native(self, job: Job, lanes: int) -> None:
        """The machine code of the function has its kinks, and so cannot serve."""

    def __call__(self, x: Tensor, tags: LaneTags) -> Tensor:
        try:
            output = self.survey(x, tags)[0]
        except (RuntimeError, IndexError) as error:  # Some lane is outside the domain.
            if is_system_fault(error):
                raise
            output = self.caller.nothing(Job.OUTPUT, x)[0]
        if self.true_job is None:
            return output
        self.true_outputs = self._function.run(self.true_job, x.detach(), tags)
        return output.where(self.true_outputs[0].isfinite(), math.nan)

    def run(self, job: Job, x: Tensor, tags: LaneTags) -> Outputs:
        return self.caller.through(lambda leaf: self(leaf, tags), job, x, ())

    def survey(self, x: Tensor, tags: LaneTags) -> list[Tensor]:
        """The smooth output at `x` (lanes, n), and the kinks' arguments and slopes (lanes, k)."""
        inputs = [x, *self._function.data_of(tags, len(x))]
        state = [tags.gather(t).expand(len(x), -1) for t in self.state]

        def one_lane(*row: Tensor) -> list[Tensor]:
            return smoothed(self._graph, row[: len(inputs)], row[len(inputs) :])

        with silenced():
            return quietly(torch.enable_grad()(lambda: on_lanes(one_lane, *inputs, *state)))
