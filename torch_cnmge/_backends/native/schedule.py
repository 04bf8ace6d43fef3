"""From a lowered graph to a list of steps, and a place in memory for each buffer."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ..._graph.core.elementary import FUNCTIONS
from ..._graph.core.loops import reduce
from ..._graph.core.values import BOOL, Buffer, Call, Statement, Value, assign, copied, empty
from ..._graph.lowering import Lowered
from .forms import Arguments, Form, split
from .fusion import Step, fused, needed_for
from .nests import Nest, loops_of

# The cost of each instruction, and of entering a kernel, in simple instructions on one vector.
_WORK = {"div": 8, "sqrt": 12, "literal": 0, "store": 2, **dict.fromkeys(FUNCTIONS, 50)}
_WORK_OF_A_STEP = 25


class Schedule(NamedTuple):
    """Sizes and offsets are in bytes for one lane."""

    steps: list[tuple[Form, Arguments] | Call]
    offsets: dict[Buffer, int]
    size: int
    inputs: list[Value]
    outputs: list[Value]
    holds: Value | None  # Whether the lane's indices and calls were valid, if any can fail.
    work: int


def schedule(lowered: Lowered, carried: int = 0) -> Schedule:
    """The first `carried` outputs replace the first inputs, so that the steps can be repeated."""
    inputs, outputs = lowered.inputs, list(lowered.outputs)
    given = {value.buffer for value in inputs}
    for k in range(carried):
        # An output that is another input is copied first, as that input may be overwritten.
        if outputs[k].buffer in given - {inputs[k].buffer}:
            outputs[k] = copied(outputs[k])
    statements, touched = needed_for([value.buffer for value in outputs])
    holds = _all_guards(touched)
    results = [value.buffer for value in (*outputs, *([] if holds is None else [holds]))]
    steps = fused(statements if holds is None else needed_for(results)[0])
    needed = {*results, *[buffer for step in steps for buffer in step.reads]}
    homes = {results[k]: inputs[k].buffer for k in range(carried)}
    offsets, size = _allocate(steps, needed, [v.buffer for v in inputs], set(results), homes)
    # A carried output that could not be written over its input is copied there at the end.
    for source, target in zip(outputs[:carried], inputs, strict=False):
        if source.size and offsets[source.buffer] != offsets[target.buffer]:
            steps.append(Nest(loops_of(Statement(target, source, None, None))))
    needed |= given
    planned = [
        step if isinstance(step, Call) else split(step, needed)
        for step in steps
        if not _copies_in_place(step, offsets)
    ]
    work = sum([_work(*step) for step in planned if not isinstance(step, Call)])
    outputs[:carried] = inputs[:carried]
    return Schedule(planned, offsets, size, inputs, outputs, holds, work)


def _all_guards(touched: set[Buffer]) -> Value | None:
    """Whether the guards of all these buffers hold, or `None` if they have none."""
    guarded = sorted((b for b in touched if b.guard is not None), key=lambda b: b.writes[0].order)
    if not guarded:
        return None
    holds = empty((), BOOL)
    assign(holds, True)
    for buffer in guarded:
        assert buffer.guard is not None
        assign(holds, reduce("and", buffer.guard, range(buffer.guard.ndim)), "and")
    return holds


def _bytes(buffer: Buffer) -> int:
    return 8 * max(math.ceil(buffer.size * buffer.dtype.itemsize / 8), 1)  # Whole words.


def _allocate(
    steps: Sequence[Step],
    needed: set[Buffer],
    inputs: Sequence[Buffer],
    results: set[Buffer],
    homes: dict[Buffer, Buffer],
) -> tuple[dict[Buffer, int], int]:
    """The offset of each buffer, and the total size.

    A buffer's memory is reused after its last use, which keeps a round in the cache. `homes` gives
    the input that a carried result replaces. The result goes straight there if that input is dead.
    """
    last = {b: k for k, step in enumerate(steps) for b in step.reads | step.writes}
    offsets: dict[Buffer, int] = {}
    free: dict[int, list[int]] = defaultdict(list)
    size, lasting = 0, results.union(inputs)

    def place(buffer: Buffer) -> None:
        nonlocal size
        if rooms := free[_bytes(buffer)]:
            offsets[buffer] = rooms.pop()
        else:
            offsets[buffer], size = size, size + _bytes(buffer)

    def is_dead(home: Buffer, k: int, result: Buffer) -> bool:
        """Whether step k may write `result` over its home."""
        if home in results or last.get(home, -1) > k:
            return False
        return last.get(home, -1) < k or _may_overwrite(steps[k], home, result)

    for buffer in (*inputs, *(b for b in results if not b.writes and b not in inputs)):
        place(buffer)
    for k, step in enumerate(steps):
        if isinstance(step, Call):
            used = step.buffers()
        else:  # A buffer that is only passed on in registers needs no memory.
            used = [buffer for buffer, _, _ in step.places if buffer in needed]
        used = [buffer for buffer in dict.fromkeys(used) if buffer.data is None]
        dying = [b for b in used if last[b] == k and b not in lasting]
        for buffer in [b for b in used if b not in offsets]:
            reusable = [b for b in dying if b in offsets and b not in step.writes]
            old = next((b for b in reusable if _may_overwrite(step, b, buffer)), None)
            if buffer in homes and is_dead(homes[buffer], k, buffer):
                offsets[buffer] = offsets[homes[buffer]]
            elif old is not None:
                offsets[buffer] = offsets[old]
                dying.remove(old)
            else:
                place(buffer)
        for buffer in dying:
            free[_bytes(buffer)].append(offsets[buffer])
    return offsets, size


def _may_overwrite(step: Step, old: Buffer, new: Buffer) -> bool:
    """Whether the step reads each entry of `old` only just before it writes that entry of `new`."""
    if isinstance(step, Call) or step.reduced or (old.size, old.dtype) != (new.size, new.dtype):
        return False
    loaded: set[object] = set()
    written: set[object] = set()
    for op, _, *rest in step.instructions:
        if op in ("load", "store") and (place := step.places[rest[0]])[0] in (old, new):
            if rest[1] is not None or (op == "load" and (place[0] is new or place[1:] in written)):
                return False
            (loaded if op == "load" else written).add(place[1:])
    return loaded <= written and math.prod(step.extents) * len(written) == new.size


def _copies_in_place(step: Step, offsets: dict[Buffer, int]) -> bool:
    """Whether the step only copies a buffer to another that got the same memory."""
    if isinstance(step, Call) or len(step.statements) > 1:
        return False
    (statement,) = step.statements
    is_two_loads = len(statement.instructions) == len(statement.loads) == 2
    if not is_two_loads or statement.combine or statement.reduce:
        return False
    (source, *here), (target, *there) = statement.loads
    return here == there and offsets.get(source, -1) == offsets.get(target)


def _work(form: Form, arguments: Arguments) -> int:
    each = sum([_WORK.get(op, 1) for op, *_ in form.instructions])
    return _WORK_OF_A_STEP + each * math.prod(arguments.extents)
