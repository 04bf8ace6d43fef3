"""What each back end takes, in microseconds on one core of a server, estimated from counts.

Choices rest on these estimates and never on a clock. So a seed gives one result with a cold or a
warm cache, and after a resume.
"""

import math

from .._graph.graph import Graph, Meta

# In torch:
_CALL = 100.0
_REPLAYED_OPERATION = 6.0
_CALLED_OPERATION = 10.0  # In a true call, with its Python and autograd.
_ENTRY = 1e-3  # For each entry that is written.
_PRODUCT = 3e-5  # For each multiplication in a matrix product.
# In machine code:
NATIVE_CALL = 30.0
_INSTRUCTION = 2.5e-4
_PAUSE = 150.0  # For an operation that has no rule, which torch runs.
# Recording and compiling each take a fixed time, and more for each operation.
_RECORD, _RECORD_OPERATION = 2500.0, 60.0
_BUILD, _BUILD_OPERATION = 30_000.0, 60.0
_BUILD_AXIS = 10.0  # For each axis of an operation's result.
# For each matrix product, the place of its left factor among the arguments.
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}


class TorchCost:
    """What a graph takes to replay in torch, and to compile."""

    def __init__(self, graph: Graph, written_bytes: int) -> None:
        self.operations, self.entries, self.products = len(graph.nodes), written_bytes // 8, 0
        self.build_time = _BUILD
        for node in graph.nodes:
            if node.op is None or not node.sources:
                continue
            if type(meta := node.meta) is Meta:  # A complex operation is lowered as two real ones.
                each = _BUILD_OPERATION + _BUILD_AXIS * len(meta.shape)
                self.build_time += each * (1 + meta.dtype.is_complex)
            if (left := _PRODUCTS.get(name := node.name)) is not None:
                self.products += math.prod(meta.shape) * node.args[left].meta.shape[-1]
            elif name == "convolution":  # Its backward pass is two more convolutions.
                self.products += 3 * math.prod(meta.shape) * math.prod(node.args[1].meta.shape[1:])

    def time(self, lanes: int) -> float:
        each = _ENTRY * self.entries + _PRODUCT * self.products
        overhead = _REPLAYED_OPERATION * self.operations * (1 if lanes > 1 else 0.5)
        return _CALL + overhead + each * lanes

    @property
    def least_native_time(self) -> float:
        """A lower bound for one vector of lanes, known before anything is built."""
        return _INSTRUCTION * (self.entries / 2 + 2 * self.products)


def true_call_time(operations: int, entries: int, lanes: int) -> float:
    """Of a function that makes that many operations, and saves that many entries in each lane."""
    return _CALL + _CALLED_OPERATION * operations + 4 * _ENTRY * entries * lanes


def recording_time(operations: int) -> float:
    return _RECORD + _RECORD_OPERATION * operations


def building_time(operations: int) -> float:
    """A guess at `TorchCost.build_time`, before there is a graph."""
    return _BUILD + _BUILD_OPERATION * operations


def native_time(instructions: int, pauses: int) -> float:
    """Of machine code on one vector of lanes."""
    return _INSTRUCTION * instructions + _PAUSE * pauses
