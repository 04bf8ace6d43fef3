"""Ordering statements, and joining those with the same loops so that values stay in registers."""

import math
from collections.abc import Sequence

from ..._graph.core.values import Buffer, Call, Statement
from .nests import Loops, Nest, loops_of

Step = Nest | Call

# Joined statements run faster, but make new forms to compile. So in a graph that repeats itself,
# with over `_REPEATS` statements for each kind, only loops of `_LEAST_ENTRIES` or more are joined.
_REPEATS, _LEAST_ENTRIES = 4, 16
_MOST_STATEMENTS = 1000  # In a longer graph, no statements are joined.
_MOST_INSTRUCTIONS, _MOST_BUFFERS = 120, 14  # A larger nest would run out of registers.
_WINDOW = 24  # How many steps back a statement looks for a nest to join.


def needed_for(buffers: Sequence[Buffer]) -> tuple[list[Statement | Call], set[Buffer]]:
    """The statements and calls that fill `buffers`, in order, and all the buffers they touch."""
    seen, pending, found = set(buffers), list(buffers), {}
    while pending:
        for write in pending.pop().writes:
            found[write.order] = write
            for buffer in write.buffers():
                if buffer not in seen:
                    seen.add(buffer)
                    pending.append(buffer)
    return [found[order] for order in sorted(found)], seen


def fused(statements: Sequence[Statement | Call]) -> list[Step]:
    steps: list[Step] = []
    least_entries = _least_entries_to_join(statements)
    for statement in statements:
        if isinstance(statement, Call):
            steps.append(statement)
            continue
        loops = loops_of(statement)
        if not (math.prod(loops.extents) >= least_entries and _joined(steps, loops)):
            steps.append(Nest(loops))
    return [_tiled(step) for step in steps]


def _least_entries_to_join(statements: Sequence[Statement | Call]) -> float:
    if len(statements) > _MOST_STATEMENTS:
        return math.inf
    kinds = {tuple(s.instructions) for s in statements if isinstance(s, Statement)}
    return _LEAST_ENTRIES if len(statements) > _REPEATS * len(kinds) else 1


def _tiled(step: Step) -> Step:
    """Give several accumulators to a reduction that no other statement has joined."""
    if isinstance(step, Nest) and step.reduced and len(step.statements) == 1:
        return Nest(loops_of(step.statements[0], tiles=True))
    return step


def _joined(steps: list[Step], loops: Loops) -> bool:
    """Add the statement to the last nest with its loops, if no step in between must come first."""
    for place in reversed(range(max(len(steps) - _WINDOW, 0), len(steps))):
        nest = steps[place]
        if isinstance(nest, Nest) and nest.extents == loops.extents:
            break
    else:
        return False
    if not _fits(nest, loops):
        return False
    # Move the nest as late as it can go, past every step that does not depend on it.
    before: list[Step] = []
    after: list[Step] = [nest]
    for step in steps[place + 1 :]:
        must_follow = any(_conflict(other, step.reads, step.writes) for other in after)
        (after if must_follow else before).append(step)
    *loads, target = loops.statement.buffers()
    if any(_conflict(step, set(loads), {target}) for step in after[1:]):
        return False
    nest.add(loops)
    steps[place:] = [*before, *after]
    return True


def _conflict(step: Step, reads: set[Buffer], writes: set[Buffer]) -> bool:
    """Whether the order of `step` and of something with these accesses matters."""
    return bool(step.writes & reads or step.writes & writes or step.reads & writes)


def _fits(nest: Nest, loops: Loops) -> bool:
    """Whether the nest has room, and each pass of the statement needs only the same pass of it."""
    statement, target = loops.statement, loops.statement.buffers()[-1]
    length = len(nest.instructions) + len(statement.instructions) * len(loops.copies)
    buffers = nest.reads | (set(statement.buffers()) - nest.writes)
    if length > _MOST_INSTRUCTIONS or len(buffers) > _MOST_BUFFERS or target in nest.reads:
        return False
    if nest.reduced and loops.reduced and nest.reduced != loops.reduced:
        return False
    if target in nest.writes:  # Interleaving two writes is safe only if both add.
        earlier = [other for other in nest.statements if other.buffers()[-1] is target]
        if any(other.combine != "add" for other in (*earlier, statement)):
            return False
    # What the nest writes may be read only where it is forwarded, and so still in a register.
    indexed = [len(step) > 2 for step in statement.instructions if step[0] == "load"]
    return all(
        place[0] is not target
        and (place[0] not in nest.writes or (place in nest.forwarded and not has_index))
        for places in loops.copies
        for place, has_index in zip(places[:-1], indexed, strict=False)
    )
