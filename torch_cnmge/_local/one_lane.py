"""One round of a descent in one lane, as a function of tensors that can be recorded and compiled.

The round is the solver's own `propose`, `measure`, `update` and `judge`. The objective is one
node in it, so the machine code of a round serves every function with as many variables.
"""

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial, update_wrapper
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import as_tensor
from .._backends.batched import Batched
from .._backends.caller import Job, Outputs
from .._backends.engine import Engine
from .._backends.native.program import Program
from .._backends.native.step import compile_step
from .._evaluate import Objective
from .._evaluate.budget import Budget
from .._graph.recording import as_one_node
from .._problem.bounds import Box
from .._problem.space import Space
from .._problem.tags import NO_TAGS
from .solver import Check, Goal, Lanes, LaneState, LaneStatus, Solver

_CHECKED_ROUNDS = 2  # The rounds on which the machine code is compared with torch.


class RoundRecipe(NamedTuple):
    """What machine code needs to run a solver's rounds."""

    function: Batched  # The objective or the residuals, which each round calls.
    job: Job  # What that call computes.
    settings: Hashable  # All that the solver's steps depend on, besides the state and the goal.
    on: Callable[[Objective], Solver[Any]]  # Rebuilds the solver on the gate of a recording.
    offset: float = 0.0  # By which f exceeds the function's first output.
    residuals: int = 0  # How many the function returns, for `Job.OUTPUT`.

    @property
    def outputs(self) -> int:
        return 1 if self.job is Job.OUTPUT else 2


class Progress(NamedTuple):
    """How far a lane has got, each (1,). Rounds pass this on with the solver's state."""

    rounds: Tensor
    checks: Tensor
    checked_f: Tensor  # The value at the last stopping test.
    status: Tensor
    has_missed: Tensor  # Whether a trial point was off the recorded path.
    is_done: Tensor


class Given(NamedTuple):
    """What stays fixed in a lane: (1,) each, and then (1, n)."""

    most_rounds: Tensor
    ftol: Tensor
    cutoff: Tensor
    floor: Tensor
    target: Tensor
    size: Tensor
    origin: Tensor
    lower: Tensor
    upper: Tensor


BY_LANE = Given._fields.index("size")  # From this field on, a problem's lanes share one row.


class Round(NamedTuple):
    """Its inputs are the state's tensors, then a `Progress` and a `Given`."""

    program: Program
    counts: tuple[int, int, int]  # Of evaluations, gradients and Hessian products.


def tensors_of(state: Any, lanes: int) -> Iterator[Tensor]:
    """The arrays of a state, each (lanes, ...). An int that all lanes share becomes a tensor."""
    if isinstance(state, (LaneState, tuple)):
        for item in state if isinstance(state, tuple) else [*vars(state).values()][1:]:
            yield from tensors_of(item, lanes)
    elif isinstance(state, int):
        yield torch.full((lanes,), state, device="cpu")
    else:
        yield as_tensor(state)


def _rebuilt(like: Any, tensors: Iterator[Tensor], lanes: Lanes) -> Any:
    """Undo `tensors_of`."""
    if isinstance(like, LaneState):
        return type(like)(lanes, *(_rebuilt(v, tensors, lanes) for v in [*vars(like).values()][1:]))
    if isinstance(like, tuple):
        return type(like)(*(_rebuilt(item, tensors, lanes) for item in like))
    return next(tensors)


def first_progress(f: Tensor) -> Progress:
    zero = torch.zeros_like(f, dtype=torch.int64)
    return Progress(zero, zero, f, zero, zero.bool(), zero.bool())


def _bowl(job: Job, count: int, flags: int, x: Tensor) -> list[Tensor]:
    """Stands for the objective while a round is recorded and checked: a sum of squares."""
    residuals, slopes = x + x**3 / 8 - 1, 1 + x**2 * (3 / 8)
    value, half = residuals.square().sum(1), slopes * residuals
    if job is Job.OUTPUT:  # `count` residuals.
        outputs = [residuals.repeat(1, -(-count // x.shape[1]))[:, :count].contiguous()]
    elif job is Job.GRAM:
        outputs = [value, torch.cat([slopes.square().diag_embed(), half.unsqueeze(2)], 2)]
    else:
        outputs = [value, 2 * half]
    return [*outputs, *(value == value for _ in range(flags))]


class _LaneFunction:
    """Stands in for a `Batched`. After its outputs come `flags`, which say that its guards hold."""

    mode = "vmap"

    def __init__(self, recipe: RoundRecipe, flags: int) -> None:
        self._bowl: Any = partial(_bowl, recipe.job, recipe.residuals, flags)
        update_wrapper(self._bowl, _bowl)  # A node of a graph needs a named function.
        self._count = recipe.outputs
        self.holds, self.engine = list[Tensor](), Engine("torch")

    def __call__(self, x: Tensor, tags: Any) -> Tensor:
        return self.run(Job.OUTPUT, x, tags)[0]

    def run(self, job: Job, x: Tensor, tags: Any) -> Outputs:
        first, *rest = as_one_node(self._bowl, x)
        self.holds = [flag.all().unsqueeze(0) for flag in rest[self._count - 1 :]]
        for holds in self.holds:  # The solver then rejects the trial point.
            first = first.where(holds, math.nan)
        return first, *rest[: self._count - 1]


class _LaneGate(Objective):
    """A gate that only counts. The true gate is told of each block of rounds afterwards."""

    def __init__(self, space: Space, function: Any) -> None:
        super().__init__(function, space, Budget(1), math.inf)

    def run(self, kernel: Any, shapes: Any, x: Tensor, tags: Any, weight: int = 1) -> Any:
        return kernel(x, tags)

    def offer(self, seen: Any, tags: Any) -> None:
        pass


def compile_round(recipe: RoundRecipe, like: LaneState, goal: Goal, flags: int) -> Round:
    """Compile a round for states with the shapes of `like`. Raises `NoRule` or `Unrecordable`.

    `flags` is the number of guards that the function's machine code returns after its outputs.
    """
    whole = like.lanes.space
    x = whole.irregular().unsqueeze(0) + 0.5
    size, lower, upper = x.flip(1), 0.85 - (x * 9).sin(), x + 1
    function = _LaneFunction(recipe, flags)
    gate = _LaneGate(Space(x, whole.box and Box(lower, upper), whole.eps), function)
    solver, space = recipe.on(gate), gate.space
    space.origin = None if whole.origin is None else upper

    def step(*tensors: Tensor) -> list[Tensor]:
        given = Given(*tensors[-len(Given._fields) :])
        gate.space = lane = copy.copy(space)
        lane.size, lane.box = given.size, space.box and Box(given.lower, given.upper)
        lane.origin = None if space.origin is None else given.origin
        own = goal._replace(ftol=given.ftol, cutoff=given.cutoff, floor=given.floor)
        rest = iter(tensors)
        state = solver.advance(gate, _rebuilt(like, rest, Lanes(lane, NO_TAGS, own)), 1)
        progress = Progress(*(next(rest) for _ in Progress._fields))
        return [*tensors_of(state, 1), *_judged(solver, state, progress, given, function.holds)]

    # A small descent gives the state its lasting shapes, and the compiled round its test cases.
    lanes = Lanes(space, NO_TAGS, goal)
    first = solver.start(solver.measure_start(gate, x, lanes), lanes)
    # A start of many lanes may hold fewer pairs than that of one, so `like` decides the shapes.
    blank = (t[:1].new_zeros(t[:1].shape) for t in tensors_of(like, 1))
    pairs = zip(tensors_of(first, 1), blank, strict=True)
    state = [a if a.shape == b.shape else b for a, b in pairs]
    zero = x[:, 0] * 0
    rounds = zero.long() + _CHECKED_ROUNDS + 1
    given = Given(rounds, zero, zero + 1, zero - 1, zero, size, upper, lower, upper)
    gate.budget = Budget(1)
    cases = [step(*state, *first_progress(first.f), *given)]
    counts = gate.budget.nfev, gate.budget.njev, gate.budget.nhev
    while len(cases) < _CHECKED_ROUNDS:
        cases.append(step(*cases[-1], *given))
    return Round(compile_step(step, [[*case, *given] for case in cases]), counts)


def _judged(
    solver: Solver[Any], state: LaneState, last: Progress, given: Given, holds: Sequence[Tensor]
) -> Progress:
    """The progress after one more round. Its stopping test counts only if a check is due."""
    has_missed = last.has_missed
    for flag in holds:
        has_missed = has_missed | ~flag
    rounds = last.rounds + 1
    is_last = rounds >= given.most_rounds
    is_due = (is_last | (rounds == (last.checks + 1) * solver.check_every)) & ~has_missed
    checks: Any = last.checks  # Each lane has its own count.
    check = solver.judge(state, Check(last.status, state.x, last.checked_f, checks))
    status = check.status.where(is_due, int(LaneStatus.RUNNING))
    is_done = is_last | has_missed | (status != int(LaneStatus.RUNNING)) | (state.f <= given.target)
    checked_f = state.f.where(is_due, last.checked_f)
    return Progress(rounds, last.checks + is_due, checked_f, status, has_missed, is_done)
