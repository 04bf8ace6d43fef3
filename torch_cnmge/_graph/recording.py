"""Recording one call of a function as a graph. This is the one use of `TorchDispatchMode`."""

import functools
import gc
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._problem.draws import Draws, seeded
from .._trees import Function
from .aliasing import Unrecordable, reshaped
from .authorship import Authorship, first_sentence
from .graph import Graph, Meta, Node
from .transcript import Transcript

try:
    from torch.utils._python_dispatch import TorchDispatchMode
except ImportError:  # Without it nothing is recorded, and the loop takes over.
    TorchDispatchMode = None  # type: ignore[assignment, misc]

_MOST_STEPS = 400_000  # Each takes about 500 bytes during a recording.
_LONG = 100  # A call with more operations is abandoned once it is known to be unrecordable.
_EXPORTS = ("numpy", "tolist", "__array__", "__dlpack__", "data_ptr")
# The operators that `_terms_of` follows back from the value.
_SUMS = ("add", "sub", "rsub", "neg", "clone", "stack", "view", "reshape", "expand")
_SCALINGS = ("mul", "div", "sum", "mean", "_to_copy")
aten = torch.ops.aten


class Recording(NamedTuple):
    """A call's graph. Its outputs are the call's, then `holds` and `reads` where it has them.

    `holds` is whether a lane would have taken the recorded path. `reads` (floats,) are numbers that
    a library read out of tensors, and may have branched on.
    """

    graph: Graph
    has_guards: bool
    reads: int  # The length of the output `reads`, or 0 if there is none.
    leaks_floats: bool  # Whether any float was read, if only to be logged.
    # What each random operation gives, as (draws, ...). The graph's last inputs take a row of each.
    drawn: list[Tensor]
    drawers: list[Callable[[], Tensor]]  # Each makes one of those draws again.
    held_bytes: int  # The memory of the tensors that the call made.

    @property
    def forward_graph(self) -> Graph:
        """The graph of the value, `holds` and `reads` alone, which has no backward pass."""
        inputs, nodes, outputs = self.graph
        checks = outputs[len(outputs) - self.has_guards - bool(self.reads) :]
        return Graph.of(inputs, nodes, [outputs[0], *checks])


class _Active(threading.local):
    recorder: "_Recorder | None" = None


_active = _Active()


class _Recorder:
    """Passes operations to a transcript until one cannot be recorded."""

    def __init__(self, transcript: Transcript, memory: float, deadline: float) -> None:
        self.transcript, self._memory, self._deadline = transcript, memory, deadline
        self.refusal: str | None = None
        self.is_paused = False

    def refuse(self, reason: str) -> None:
        self.refusal = self.refusal or reason + self.transcript.where()

    def run(self, operator: Any, args: Any, kwargs: Any) -> Any:
        if self.is_paused:
            return operator(*args, **kwargs)
        finish = self._attempt(self.transcript.prepare, operator, args, kwargs)
        result = operator(*args, **kwargs)
        if finish is not None:
            self._attempt(finish, result)
            if self.transcript.aliases.held_bytes > self._memory:
                self.refuse("its graph would not fit in `max_memory`")
            elif len(self.transcript.builder.nodes) > _MOST_STEPS:
                self.refuse("it takes too many operations")
            elif time.monotonic() > self._deadline:
                self.refuse("recording it would take too much of `max_time`")
        if self.refusal is not None and len(self.transcript.builder.nodes) > _LONG:
            raise Unrecordable(self.refusal)  # The rest of the call would be slow, and of no use.
        return result

    def _attempt(self, action: Function, *args: Any) -> Any:
        """`action(*args)`, unless the call has been refused. An error becomes the refusal."""
        if self.refusal is None:
            try:
                return action(*args)
            except Unrecordable as error:
                self.refuse(str(error))
            except (RuntimeError, TypeError, AttributeError, IndexError) as error:
                self.refuse(f"an operation could not be recorded ({first_sentence(error)})")
        return None


if TorchDispatchMode is not None:

    class _Mode(TorchDispatchMode):
        def __init__(self, recorder: _Recorder) -> None:
            super().__init__()
            self._recorder = recorder

        def dispatch(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            return self._recorder.run(operator, args, kwargs or {})

    # With this name in the class body, torch would import its compiler, which takes a second.
    _Mode.__torch_dispatch__ = _Mode.dispatch  # type: ignore[method-assign, assignment]


class _Exports(TorchFunctionMode):
    """Refuses a call whose numbers leave torch through no operator, as by `.numpy()`."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _EXPORTS and self._recorder.transcript.aliases.varies(args[0]):
            self._recorder.refuse(f"its numbers leave torch by {name}()")
        return func(*args, **(kwargs or {}))


def record(
    call: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    author: Authorship,
    draws: Draws | None = None,
    memory: float = math.inf,
    deadline: float = math.inf,
    guarded: bool = True,
) -> Recording:
    """Record `call(*inputs)`, whose first output is the value. Raises `Unrecordable`.

    If it is not `guarded`, numbers may leave torch unseen, and the graph may be wrong elsewhere.
    """
    if TorchDispatchMode is None:
        raise Unrecordable("this version of torch cannot record it")
    device = inputs[0].device
    transcript = Transcript(author, device, draws is not None)
    recorder = _Recorder(transcript, memory, deadline)
    # Copies, so that each has a storage to itself.
    inputs = [t.detach().clone().requires_grad_(t.requires_grad) for t in inputs]
    given = [transcript.input(tensor) for tensor in inputs]
    first_draw = nullcontext() if draws is None else seeded(draws.seeds[0], device)
    exports = _Exports(recorder) if guarded else nullcontext()
    outer, _active.recorder = _active.recorder, recorder
    try:
        with without_collections(), first_draw, exports, _Mode(recorder):
            outputs = call(*inputs)
    finally:
        _active.recorder = outer
    if recorder.refusal is not None:
        raise Unrecordable(recorder.refusal)
    results = [transcript.aliases.read(output) for output in outputs]
    given += [node for node, _ in transcript.draws]
    holds, reads = _checks(transcript, results[0], inputs[0].dtype) if guarded else (None, None)
    checks = [node for node in (holds, reads) if node is not None]
    drawers = [again for _, again in transcript.draws]
    return Recording(
        graph=Graph.of(given, transcript.builder.nodes, [*results, *checks]),
        has_guards=holds is not None,
        reads=0 if reads is None else reads.meta.shape[0],
        leaks_floats=bool(transcript.reads),
        drawn=[] if draws is None else draw_all(drawers, draws, device),
        drawers=drawers,
        held_bytes=transcript.aliases.held_bytes,
    )


def as_one_node(function: Callable[..., Sequence[Tensor]], *args: Tensor) -> Sequence[Tensor]:
    """`function(*args)`. A recording takes it as one operation, and does not look inside."""
    recorder = _active.recorder
    if recorder is None:
        return function(*args)
    recorder.is_paused = True
    try:
        node, results = recorder.transcript.call(function, args, {}), function(*args)
        node.meta = Meta.of(results)
        recorder.transcript.bind(results, node, node.name)
    finally:
        recorder.is_paused = False
    return results


@contextmanager
def without_collections() -> Iterator[None]:
    """Pause Python's garbage collector. A graph has many objects to scan, and little garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def draw_all(
    drawers: Sequence[Callable[[], Tensor]], draws: Draws, device: torch.device
) -> list[Tensor]:
    """What each random operation gives in each draw, as (draws, ...)."""
    rows = []
    for seed in draws.seeds:
        with seeded(seed, device):
            rows.append([again() for again in drawers])
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def _checks(
    transcript: Transcript, value: Node, dtype: torch.dtype
) -> tuple[Node | None, Node | None]:
    """The nodes of `holds` and `reads`.

    Code that reads a term of the value usually logs it or checks it for NaN, so a guard only needs
    it to be finite. If the user's code reads any other float, it probably branches on that float,
    which no guard can follow. `reads` has all the floats but the terms that only a library read.
    """
    add, guards = transcript.builder.add, [*transcript.guards]

    def stacked(nodes: Sequence[Node], dtype: torch.dtype) -> Node:
        numbers = [reshaped(transcript.builder, node, ()) for node in nodes]
        kinds = {number.meta.dtype for number in numbers}
        meta = Meta((len(nodes),), functools.reduce(torch.promote_types, kinds))
        vector = add(aten.stack.default, numbers, meta=meta)
        return add(aten._to_copy.default, vector, dtype=dtype, meta=meta._replace(dtype=dtype))

    terms = _terms_of(value) if transcript.reads else set()
    for node, is_own, where in transcript.reads:
        if is_own and node not in terms:
            raise Unrecordable(f"it reads a number out of a tensor{where}")
    floats = list({read.node: None for read in transcript.reads})
    reported = list({r.node: None for r in transcript.reads if r.is_own or r.node not in terms})
    if floats:
        numbers = stacked(floats, dtype)
        is_finite = add(aten.isfinite.default, numbers, meta=Meta((len(floats),), torch.bool))
        guards.append(transcript.all(is_finite))
    holds = transcript.all(stacked(guards, torch.bool)) if guards else None
    return holds, stacked(reported, dtype) if reported else None


def _terms_of(value: Node) -> set[Node]:
    """`value`, and the numbers that were scaled and added to make it."""
    found, pending = set(), [value]
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            varying = [source for source in node.sources if source.constant is None]
            is_scaled = len(varying) == 1 and node.name in _SCALINGS
            if is_scaled and node.name == "div":
                is_scaled = varying[0] is node.args[0]
            if is_scaled or (varying and node.name in _SUMS):
                pending += varying
    return found
