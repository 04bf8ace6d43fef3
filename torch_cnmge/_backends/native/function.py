"""A recorded graph as machine code that takes and returns tensors with a row for each lane."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._arrays import NumPy
from ..._graph.core.values import NUMPY_TYPES, NoRule
from ..._graph.graph import Graph, Meta
from ..._graph.lowering import from_held, lower, to_held
from ..._graph.recording import without_collections
from ..replay import quietly
from . import jit
from .ir import WIDTH
from .program import Instance, Pause, Program
from .runner import Port, Runner
from .schedule import schedule

MOST_NODES = 60_000  # A larger graph would take more than about ten seconds to build.


def _build(graph: Graph, memory: float, carried: int) -> Program:
    """Raises `NoRule`, with the reason, if the graph cannot run as machine code in `memory`."""
    with jit.lock:
        jit.host()
    if len(graph.nodes) > MOST_NODES:
        raise NoRule(f"it has {len(graph.nodes):,} operations, and the most is {MOST_NODES:,}")
    constants = [node.constant for node in graph.nodes if node.constant is not None]
    if sum(_copied_bytes(tensor) for tensor in constants) > memory:
        raise NoRule("a copy of its data would not fit in `max_memory`")
    with without_collections():
        planned = schedule(lower(graph), carried)
        if planned.size * WIDTH > memory:
            raise NoRule("its lanes would not fit in `max_memory`")
        return Program(planned)


def _copied_bytes(tensor: Tensor) -> int:
    """The bytes of a constant's copy, in which a broadcast axis is held once. 0 if it is sparse."""
    if tensor.layout is not torch.strided:
        return 0
    sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return math.prod(sizes) * tensor.element_size()


def call_torch(instance: Instance, pause: Pause, lanes: np.ndarray) -> None:
    """Run a pause's function on all `lanes` at once. If that raises, run each lane by itself."""
    *outputs, has_worked = map(instance.view, pause.outputs)
    inputs = [torch.from_numpy(instance.view(slot)[lanes]) for slot in pause.inputs]

    def attempt(function: Callable[..., Sequence[Tensor]], rows: slice | int) -> bool:
        try:
            results = quietly(lambda: function(*(tensor[rows] for tensor in inputs)))
            for output, result in zip(outputs, results, strict=True):
                output[lanes[rows]] = result.numpy()
        except (RuntimeError, IndexError, ValueError, UserWarning):
            return False
        return True

    has_worked[lanes] = attempt(torch.func.vmap(pause.function), slice(None)) or [
        attempt(pause.function, row) for row in range(len(lanes))
    ]


def rows_for(tensor: Tensor) -> np.ndarray:
    """`tensor` (rows, ...) as an array that a port can read. Rows that repeat are not copied."""
    is_held = tensor.dtype in NUMPY_TYPES
    array = NumPy.view(tensor if is_held else to_held(tensor.detach()))
    return array if array[:1].flags.c_contiguous else np.ascontiguousarray(array)


class NativeFunction:
    """A call returns the graph's outputs, and the rows in which no index and no call failed.

    `carried` is as in `schedule`.
    """

    def __init__(self, graph: Graph, memory: float, carried: int = 0) -> None:
        self.program = _build(graph, memory, carried)
        self._metas: list[Meta] = [node.meta for node in graph.outputs]
        self._instance = Instance(self.program)
        self._runner = Runner(self._instance, call_torch)

    def __call__(
        self, inputs: Sequence[Tensor], is_late: Callable[[], bool] = bool
    ) -> tuple[list[Tensor], np.ndarray]:
        """Once `is_late()` is true, the rows not yet begun get zeros and are marked invalid."""
        program, instance, runner = self.program, self._instance, self._runner
        count = len(inputs[0])
        arrays = [np.empty((count, *slot.shape), slot.dtype) for slot in program.outputs]
        holds = np.ones(count, dtype=bool)
        outputs = [Port(instance, *pair) for pair in zip(program.outputs, arrays, strict=True)]
        if program.holds is not None:
            outputs.append(Port(instance, program.holds, holds))
        given = zip(program.inputs, map(rows_for, inputs), strict=True)
        runner.begin(count, [Port(instance, *pair) for pair in given], outputs, is_late)
        try:
            while runner.advance():
                if is_late():
                    holds[runner.started :] = False
                    for array in arrays:
                        array[runner.started :] = 0
                    break
        finally:
            runner.end()
        pairs = zip(arrays, self._metas, strict=True)
        return [from_held(torch.from_numpy(array), meta.dtype) for array, meta in pairs], holds
