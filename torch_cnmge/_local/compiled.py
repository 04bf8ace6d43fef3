"""L-BFGS whose whole round is one compiled graph: the step, the objective and its gradient.

The graph has a fixed number of lanes and never waits, as a CUDA graph would need.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._objective import NO_TAGS, Evaluation, Objective, ranked
from .._objective.calling.caller import Job
from .._objective.calling.tracing import Flat, compile_flat
from .._objective.memory import is_out_of_memory
from .lbfgs import Lbfgs, LbfgsState


class Rounds:
    """The compiled rounds of one run, by the shapes of their state."""

    def __init__(self, objective: Objective, width: int) -> None:
        self.objective, self.width = objective, width
        self._graphs: dict[Any, Flat] = {}

    def graph(self, solver: Lbfgs, state: LbfgsState, inputs: Sequence[Tensor]) -> Flat:
        """The inputs are the count of rounds and then `_tensors`. So are the first outputs."""
        key = tuple(t.shape for t in inputs)
        if key not in self._graphs:
            self._graphs[key] = compile_flat(partial(self._round, solver, state), inputs)
        return self._graphs[key]

    def _round(self, solver: Lbfgs, like: LbfgsState, *inputs: Tensor) -> list[Tensor]:
        state, fun = _state_of(like, inputs[0], iter(inputs[1:])), self.objective.fun
        proposal = solver.propose(state)
        x = state.lanes.space.project(proposal.x, NO_TAGS)
        value, grad = fun.caller.attempt(fun.many, Job.GRADIENT, x, ())
        state = solver.update(state, proposal, Evaluation(x, ranked(value), grad))
        return [t.contiguous() for t in (inputs[0] + 1, *_tensors(state), x, value, grad)]


@dataclass(frozen=True, kw_only=True)
class CompiledLbfgs(Lbfgs):
    """Any round that the graph cannot take is an ordinary one, which takes the same step."""

    compiled: Rounds

    @property
    def takes_arrays(self) -> bool:
        return False

    def advance(self, gate: Objective, state: LbfgsState, rounds: int) -> LbfgsState:
        lanes, fun = len(state.x), gate.fun
        if state.history.written == 0:  # The first round gives the state its lasting shapes.
            state, rounds = super().advance(gate, state, 1), rounds - 1
        is_plain = fun.compiles_rounds and not gate.careful.any() and not state.lanes.goal.precise
        fits = self.compiled.width <= gate.rows_of_a_call()
        if rounds and is_plain and fits and gate.budget.has_room(NO_TAGS, lanes * rounds):
            try:
                return self._in_blocks(gate, state, rounds)
            except _Failure as failure:
                error = failure.args[0]
                if not (fun.caller.domain.excludes(error) and fun.has_compiled_round):
                    fun.stop_compiling("its memory ran out" if is_out_of_memory(error) else error)
        return super().advance(gate, state, rounds)

    def _in_blocks(self, gate: Objective, state: LbfgsState, rounds: int) -> LbfgsState:
        width, lanes, blocks = self.compiled.width, len(state.x), []
        written, tensors = state.history.written, _tensors(state)
        count = torch.full((), written, device=state.x.device)
        for start in range(0, lanes, width):
            # The last block is filled up with copies, which are not counted.
            used = min(width, lanes - start)
            rows = torch.arange(start, start + width, device=count.device).clamp_max_(lanes - 1)
            inputs = [count, *(t.index_select(0, rows) for t in tensors)]
            for _ in range(rounds):
                gate.budget.check()
                try:
                    graph = self.compiled.graph(self, state, inputs)
                    *inputs, x, value, grad = graph(*inputs)
                except Exception as error:
                    raise _Failure(error) from None
                gate.fun.has_compiled_round = True
                gate.count_call(x, value)
                x, *outputs = (t if used == width else t[:used] for t in (x, value, grad))
                gate.record(x, *gate.charged(x, tuple(outputs), NO_TAGS), NO_TAGS)
            blocks.append([t[:used] for t in inputs[1:]])
        joined = blocks[0] if len(blocks) == 1 else map(torch.cat, zip(*blocks, strict=True))
        return _state_of(state, written + rounds, iter(joined))


class _Failure(Exception):
    """Holds an error of the graph, as against one of the gate."""


def _tensors(state: LbfgsState) -> list[Tensor]:
    own = [value for value in vars(state).values() if isinstance(value, Tensor)]
    return [*own, *state.history[1:], *state.scaling]


def _state_of(like: Any, written: Any, tensors: Iterator[Tensor]) -> LbfgsState:
    """Undo `_tensors`."""
    own = {name: next(tensors) for name, value in vars(like).items() if isinstance(value, Tensor)}
    history = like.history._make([written, *(next(tensors) for _ in like.history[1:])])
    return LbfgsState(like.lanes, **own, history=history, scaling=like.scaling._make(tensors))
