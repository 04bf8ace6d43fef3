"""Whether and when a function is recorded and compiled. Counted work decides, and never a clock.

So a seed gives one result with a cold or a warm cache, and after a resume. Times are estimates in
microseconds, from one core of a server.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

from .._graph.graph import Graph, Meta
from .._status import logger

# "soon" is `compile=True`: as "native" where that is possible, and no error where it is not.
Choice = Literal["auto", "soon", "native", "torch"]

# In torch, with a few threads:
_CALL = 100.0
_OPERATION = 6.0  # Of a replay under vmap.
_REPLAYED_SHARE = 0.3  # Of the time of a true call, that machine code saves on a quick replay.
_CALLED_OPERATION = 10.0  # Of a true call, with its Python and autograd.
_ENTRY = 1e-3  # For each entry that is written.
_PRODUCT = 3e-5  # For each multiplication in a matrix product.
_TAPED_SHARE = 0.5  # Of the time of a replay under vmap, that machine code is sure to save.
# Recording a function, and compiling it: a fixed time, and more for each operation.
_RECORD, _RECORD_OPERATION = 2500.0, 60.0
_BUILD, _BUILD_OPERATION = 30_000.0, 60.0
_BUILD_AXIS = 10.0  # More for each axis of an operation's result, where the graph is known.
_SHARE_IF_LONG = 0.1
# In machine code:
NATIVE_CALL = 30.0
_INSTRUCTION = 2.5e-4
_PAUSE = 150.0  # For an operation that torch runs.

# For each matrix product, the place of its left factor among the arguments.
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}


class Engine:
    """The choice of back end for the functions that share it, and what came of that choice."""

    def __init__(self, choice: Choice) -> None:
        self.choice = choice
        self.is_long = False  # Whether the run is known to go on for long.
        self.repays_recording = False  # Whether to record at once, as many calls will follow.
        self.is_on = False  # Whether tapes and machine code may be built and used.
        self.memory, self.eps = 0.0, 0.0
        self.evals = 0  # The evaluations that machine code has made.
        self.replaced_calls = 0  # The batched true calls that tapes or machine code stood for.
        self.is_doubted = False  # Whether either has been found wrong after it was in use.
        self.refusal: str | None = None  # The last reason for not using machine code.
        # `spare_call(room)` charges one evaluation for a recording if more than `room` are left,
        # and returns whether it did. The calls of constraints and of `jac` are not counted.
        self.spare_call: Callable[[int], bool] = lambda room: True
        self._operations = self._entries = 0
        self._time_in_torch: dict[str, float] = {}  # For each kind of work.

    @property
    def insists(self) -> bool:
        return self.choice in ("soon", "native")

    def allow(self, eps: float, operations: int, entries: int) -> None:
        """Turn the engine on. `eps` is the precision of `fun`, and the counts size one call."""
        self.is_on, self.eps = True, eps
        self._operations, self._entries = operations, entries

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Inside the block, nothing is built, and every call is a true one."""
        was_on, self.is_on = self.is_on, False
        try:
            yield
        finally:
            self.is_on = was_on

    def distrust(self, name: str) -> None:
        self.is_on, self.is_doubted = False, self.replaced_calls > 0
        self.refuse(name, "its recorded graph disagreed with a plain call")

    def refuse(self, name: str, reason: str, part: str = "") -> None:
        """`part` names what is refused, where that is not the function as a whole."""
        if reason != self.refusal:
            logger.info("%s`%s` does not run as machine code, as %s.", part, name, reason)
        self.refusal = reason

    def note_call(self, work: str, lanes: int, is_replayed: bool) -> None:
        """Count a call that torch serves: a true one, or a replay in place of one."""
        time = _CALL + _CALLED_OPERATION * self._operations + 4 * _ENTRY * self._entries * lanes
        self.note(work, time * _REPLAYED_SHARE if is_replayed else time)

    def note_tape(self, work: str, graph: "TorchCost", lanes: int) -> None:
        """Count a call in the mode "tape"."""
        self.note(work, _TAPED_SHARE * graph.time(lanes))

    def should_record(self, work: str) -> bool:
        cost = 0.0 if self.repays_recording else _RECORD + _RECORD_OPERATION * self._operations
        return self.is_due(work, cost, is_usual=True)

    def should_compile(self, work: str, is_usual: bool, graph: "TorchCost | None" = None) -> bool:
        """Without the cost of its `graph`, the function's size is guessed from its first call."""
        cost = _BUILD_OPERATION * self._operations if graph is None else graph.build_time
        return self.is_due(work, _BUILD + cost, is_usual)

    def note(self, work: str, lost: float) -> None:
        self._time_in_torch[work] = self._time_in_torch.get(work, 0.0) + lost

    def is_due(self, work: str, cost: float, is_usual: bool) -> bool:
        """Build once the time in torch equals that `cost`, as the run may last as long again.

        A run that is known to be long waits less, for work that `is_usual` in every generation.
        """
        share = 0.0 if self.insists else _SHARE_IF_LONG if self.is_long and is_usual else 1.0
        return self.is_on and self._time_in_torch.get(work, 0.0) >= share * cost

    def give_up(self, work: str) -> None:
        self._time_in_torch[work] = -math.inf

    def has_given_up(self, work: str) -> bool:
        return self._time_in_torch.get(work) == -math.inf

    def state_dict(self) -> dict[str, Any]:
        lost = [[work, amount] for work, amount in self._time_in_torch.items()]
        sizes = [self.eps, self._operations, self._entries, self.evals, self.replaced_calls]
        return {"flags": [self.is_on, self.is_doubted], "sizes": sizes, "lost": lost}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.is_on, self.is_doubted = state["flags"]
        self.is_on &= self.choice != "torch"
        self.eps, self._operations, self._entries, self.evals, self.replaced_calls = state["sizes"]
        self._time_in_torch = dict(state["lost"])


class TorchCost:
    """What a graph takes in torch, and to compile."""

    def __init__(self, graph: Graph, written_bytes: int) -> None:
        self.operations, self.entries, self.products = len(graph.nodes), written_bytes // 8, 0
        self.build_time = 0.0  # To compile it, beside the fixed time.
        for node in graph.nodes:
            if node.op is None or not node.sources:
                continue
            if type(meta := node.meta) is Meta:  # A complex operation is lowered as two real ones.
                each = _BUILD_OPERATION + _BUILD_AXIS * len(meta.shape)
                self.build_time += each * (1 + meta.dtype.is_complex)
            if (left := _PRODUCTS.get(name := node.name)) is not None:
                self.products += _size(node.meta) * node.args[left].meta.shape[-1]
            elif name == "convolution":  # Its backward pass takes as many again, twice.
                self.products += 3 * _size(node.meta) * math.prod(node.args[1].meta.shape[1:])

    def time(self, lanes: int) -> float:
        each = _ENTRY * self.entries + _PRODUCT * self.products
        return _CALL + _OPERATION * self.operations * (1 if lanes > 1 else 0.5) + each * lanes

    @property
    def least_native_time(self) -> float:
        """Of one set of lanes, known before anything is built."""
        return _INSTRUCTION * (self.entries / 2 + 2 * self.products)


def set_time(work: int, pauses: int) -> float:
    """Of machine code on one set of lanes."""
    return _INSTRUCTION * work + _PAUSE * pauses


def _size(meta: Meta) -> int:
    return math.prod(meta.shape)
