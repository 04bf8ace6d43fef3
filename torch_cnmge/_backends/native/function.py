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
from .lanes import Lanes, Port
from .program import Instance, Pause, Program
from .schedule import schedule

MOST_NODES = 60_000  # A larger graph would take more than about ten seconds to build.
WIDTH = 8


def build(graph: Graph, memory: float, carried: int = 0) -> Program:
    """Raises `NoRule`, with the reason, if the graph cannot run as machine code in `memory`."""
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
        return Program(planned, WIDTH)


def _copied_bytes(tensor: Tensor) -> int:
    """An axis that is broadcast is held once. A sparse tensor is left out."""
    if tensor.layout is not torch.strided:
        return 0
    sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return math.prod(sizes) * tensor.element_size()


class CallFailed(RuntimeError):
    """An operation that torch runs for the machine code raised an error in some lane."""


def call_torch(instance: Instance, pause: Pause, lanes: np.ndarray) -> None:
    """Serve a pause: all lanes together if vmap allows that, and otherwise one by one."""
    inputs = [torch.from_numpy(instance.view(slot)[lanes]) for slot in pause.inputs]
    try:
        try:
            results = quietly(lambda: torch.func.vmap(pause.function)(*inputs))
        except (RuntimeError, UserWarning):
            rows = [pause.function(*row) for row in zip(*inputs, strict=True)]
            results = [torch.stack(column) for column in zip(*rows, strict=True)]
        for slot, result in zip(pause.outputs, results, strict=True):
            instance.view(slot)[lanes] = result.numpy()
    except (RuntimeError, IndexError, ValueError) as error:
        raise CallFailed from error


def rows_for(tensor: Tensor) -> np.ndarray:
    """`tensor` (rows, ...) as an array that a port can read. Rows that repeat are not copied."""
    is_held = tensor.dtype in NUMPY_TYPES
    array = NumPy.view(tensor if is_held else to_held(tensor.detach()))
    return array if array[:1].flags.c_contiguous else np.ascontiguousarray(array)


class NativeFunction:
    """Its outputs are the graph's, and then whether each lane's indices were in range."""

    def __init__(self, graph: Graph, memory: float, carried: int = 0) -> None:
        self.program = build(graph, memory, carried)
        self._metas: list[Meta] = [node.meta for node in graph.outputs]
        self._instance = Instance(self.program)
        self._lanes = Lanes(self._instance, call_torch)

    def __call__(
        self, inputs: Sequence[Tensor], is_late: Callable[[], bool] = bool
    ) -> tuple[list[Tensor], np.ndarray]:
        """Raises `CallFailed`. Once it `is_late`, the lanes that are left do not hold."""
        program, instance, lanes, count = self.program, self._instance, self._lanes, len(inputs[0])
        arrays = [np.empty((count, *slot.shape), slot.dtype) for slot in program.outputs]
        holds = np.ones(count, dtype=bool)
        outputs = [Port(instance, *pair) for pair in zip(program.outputs, arrays, strict=True)]
        if program.holds is not None:
            outputs.append(Port(instance, program.holds, holds))
        given = zip(program.inputs, map(rows_for, inputs), strict=True)
        lanes.begin(count, [Port(instance, *pair) for pair in given], outputs)
        try:
            while lanes.advance():
                if is_late():
                    holds[lanes.started :] = False
                    for array in arrays:
                        array[lanes.started :] = 0
                    break
        finally:
            lanes.end()
        pairs = zip(arrays, self._metas, strict=True)
        return [from_held(torch.from_numpy(array), meta.dtype) for array, meta in pairs], holds
