"""Descents whose whole rounds run as machine code, with their stopping tests, in blocks."""

import math
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_tensor, quickest, quiet_arithmetic, viewed
from .._backends.caller import Job
from .._backends.native import jit
from .._backends.native.function import call_torch, rows_for
from .._backends.native.ir import WIDTH
from .._backends.native.program import Instance, Program
from .._backends.native.runner import Port, Runner
from .._backends.threads import helped_by
from .._evaluate import Objective
from .._graph.authorship import first_sentence
from .._problem.tags import LaneTags
from .one_lane import (
    BY_LANE,
    Given,
    Progress,
    Round,
    RoundRecipe,
    compile_round,
    first_progress,
    tensors_of,
)
from .solver import (
    RACE_PLACES,
    Goal,
    Lanes,
    LaneState,
    LaneStatus,
    LocalResult,
    Solver,
    keep_lanes,
    run_lanes,
)

# In microseconds: what machine code saves on each round, on each of its points, and on each entry.
_ROUND, _POINT, _ENTRY = 150.0, 0.4, 0.015
_BUILD = 120_000.0  # The microseconds to compile one round.
_SURE_ROUNDS = 10  # The rounds that a descent is assumed to take, as few end sooner.
_LARGEST_LONE = 512  # Up to this many variables, machine code is quicker even on a single lane.
_CHECKS_OF_A_RACE = 4  # Racing lanes learn of each other after this many stopping tests.
_JOBS_OF_A_THREAD = 2 * WIDTH  # With fewer, most of a thread's lanes would soon be idle.
_KEPT_ROUNDS = 32

_rounds: OrderedDict[Hashable, Round] = OrderedDict()  # Shared by all runs: it holds no user data.


def descend_by_quickest(
    solver: Any, recipe: RoundRecipe | None, gate: Objective, x: Tensor, tags: LaneTags, goal: Goal
) -> LocalResult:
    """`run_lanes`, or the same in machine code once the time lost in Python repays compiling."""
    if recipe is None or not (gate.shows_fun_itself and gate.fun.engine.is_on):
        return run_lanes(solver, gate, x, tags, goal)
    engine, calls, evals = gate.fun.engine, gate.calls, gate.budget.nfev
    kind = repr((recipe.settings, goal.xtol, goal.races, goal.precise, solver.check_every))
    each = _POINT + _ENTRY * x.shape[1]
    # The time that this call alone would lose in Python.
    sure_loss = min(solver.rounds, _SURE_ROUNDS) * (_ROUND + each * len(x))
    is_due = engine.is_due(kind, _BUILD, not goal.precise, sure_loss)
    callee = _callee(recipe, len(x)) if is_due else None
    fits = 2 * WIDTH * solver.cost.vectors * x[0].nbytes <= engine.memory
    has_lanes = 2 * len(x) >= WIDTH or x.shape[1] <= _LARGEST_LONE or engine.insists
    if callee is not None and fits and has_lanes:
        return _Descents(solver, recipe, gate, tags, goal).run(x, callee, kind)
    ends = run_lanes(solver, gate, x, tags, goal)
    engine.note(kind, _ROUND * (gate.calls - calls) + each * (gate.budget.nfev - evals))
    return ends


def _callee(recipe: RoundRecipe, lanes: int) -> Program | None:
    """The machine code of the function, if a round can call it with no Python in between."""
    replayer = recipe.function.native(recipe.job, lanes)
    if replayer is None:
        return None
    tape = replayer.tapes[0]
    needs_python = tape.reads or tape.recording.drawn
    return None if tape.native is None or needs_python else tape.native.program


def clear_cache() -> None:
    """For benchmarks and tests of a cold start."""
    with jit.lock:
        _rounds.clear()


class _Descents:
    """The lanes of one call. Those that machine code cannot finish go on in Python."""

    def __init__(
        self, solver: Solver[Any], recipe: RoundRecipe, gate: Objective, tags: LaneTags, goal: Goal
    ) -> None:
        self._solver, self._recipe, self._gate = solver, recipe, gate
        self._tags, self._goal = tags, goal

    def run(self, x: Tensor, callee: Program, kind: str) -> LocalResult:
        solver, gate, xp = self._solver, self._gate, quickest(x)
        with quiet_arithmetic():
            lanes = Lanes(gate.space.view(xp), self._tags, viewed(xp, self._goal))
            state = solver.start(solver.measure_start(gate, xp.copy(xp.view(x)), lanes), lanes)
        first = map(as_tensor, (state.x, state.f, state.g))
        x, f, g = (t.clone(memory_format=torch.contiguous_format) for t in first)
        host = self._tags.host
        self._problems = np.zeros(len(x), np.int64) if host is None else host.astype(np.int64)
        self._ends = LaneState(Lanes(gate.space, self._tags, self._goal), x, f, g)
        self._progress = Progress(*map(torch.clone, first_progress(f)))
        self._charged = np.zeros(len(x), dtype=np.int64)  # Rounds that the budget has counted.
        first_norm = solver.gradient_norm(self._ends)
        try:
            round = self._round(state, callee)
        except Exception as error:  # If the compiler fails, the lanes go on in Python.
            gate.fun.engine.give_up(kind)
            gate.fun.engine.refuse(gate.fun.name, first_sentence(error)[:-1], "The descent on ")
        else:
            if gate.fun.engine.is_on:  # An audit at the starts may have turned it off.
                self._in_blocks(round, state, callee)
        return self._finished(first_norm)

    def _round(self, state: LaneState, callee: Program) -> Round:
        """The machine code of one round, compiled unless an earlier descent had the same."""
        goal = self._goal._replace(ftol=None, cutoff=None, floor=None, incumbent=None)
        goal = goal._replace(rough=False, exact=False)
        flags = len(callee.outputs) - self._recipe.outputs + (callee.holds is not None)
        shapes = tuple(t.shape[1:] for t in tensors_of(state, 1))
        settings, space = (self._recipe.settings, self._solver.check_every), self._gate.space
        geometry = space.box is None, space.origin is None, space.dtype, space.eps
        key = settings, geometry, shapes, goal, flags
        with jit.lock:
            if key not in _rounds:
                _rounds[key] = compile_round(self._recipe, state, goal, flags)
            _rounds.move_to_end(key)
            if len(_rounds) > _KEPT_ROUNDS:
                _rounds.popitem(last=False)
            return _rounds[key]

    def _given(self, round: Round) -> Given:
        """Each lane's limits. The fields from `size` on have one row for each problem."""
        gate, goal, f, every = self._gate, self._goal, self._ends.f, self._solver.check_every
        space, tags = gate.space, self._tags
        affordable = np.minimum(gate.budget.shares(tags, len(f)) / round.counts[0], 2.0**40)
        most = np.minimum(affordable.astype(np.int64) // every * every, self._solver.rounds)
        cutoff = goal.cutoff if goal.incumbent is None else tags.gather(goal.incumbent.read().rank)
        target = None if gate.target is None else tags.gather(gate.target)
        wanted = (goal.ftol, 0.0), (cutoff, math.inf), (goal.floor, -math.inf), (target, -math.inf)
        limits = (
            torch.full_like(f, default) if value is None else value.expand_as(f).clone()
            for value, default in wanted
        )
        box = (end.expand_as(space.size) for end in space.box or (space.size, space.size))
        origin = space.size if space.origin is None else space.origin
        return Given._make([torch.from_numpy(most), *limits, space.size, origin, *box])

    def _in_blocks(self, round: Round, state: LaneState, callee: Program) -> None:
        given = self._given(round)
        jobs = np.flatnonzero(given.most_rounds.numpy())
        if len(jobs) == 0:
            return

        def begun(leader: Runner | None = None) -> tuple[Runner, Instance]:
            main, function = Instance(round.program), Instance(callee)
            runner = Runner(main, call_torch, done=round.program.outputs[-1], callee=function)
            ports, caller = self._ports(main, function, state, given, jobs), self._gate.fun.caller
            runner.begin(len(jobs), *ports, lambda: caller.is_late, leader)
            return runner, main

        runner, main = begun()
        most_threads = len(jobs) // _JOBS_OF_A_THREAD
        if most_threads < 2 or self._goal.races or callee.pauses:
            self._alone(round, runner, main, given)
        else:
            room = self._gate.fun.engine.memory / (WIDTH * (round.program.size + callee.size))
            threads = int(min(most_threads, self._gate.fun.engine.threads, room))
            self._shared(round, runner, [begun(runner)[0] for _ in range(threads - 1)])
        self._audit()

    def _alone(self, round: Round, runner: Runner, main: Instance, given: Given) -> None:
        """Run in one thread. After each block, the search may stop or a race drop some lanes."""
        races = self._goal.races and int((given.most_rounds > 0).sum()) >= RACE_PLACES
        most_rounds = _CHECKS_OF_A_RACE * self._solver.check_every if races else math.inf
        cutoff_in_lanes = main.view(
            round.program.inputs[Given._fields.index("cutoff") - len(given)]
        )
        has_more = True
        while has_more:
            try:
                has_more = runner.advance(most_rounds)
            finally:
                self._offer(self._charge(round))
            self._gate.check_stops()
            if races:  # Both the lanes that run and those that wait must now catch the leaders.
                leaders = self._ends.f.kthvalue(RACE_PLACES).values.numpy()
                for cutoff in (cutoff_in_lanes, given.cutoff.numpy()):
                    np.fmin(cutoff, leaders, out=cutoff)

    def _shared(self, round: Round, runner: Runner, others: list[Runner]) -> None:
        """Run in several threads. Points are offered only at the end, so timing has no effect."""
        caller = self._gate.fun.caller

        def advance(other: Runner) -> bool:
            return not caller.is_late and other.advance()

        try:
            with helped_by([partial(advance, other) for other in others]):
                while runner.advance(math.inf):
                    self._charge(round)
                    self._gate.check_stops()
        finally:
            self._charge(round)
            self._offer(self._charged.nonzero()[0])
        self._gate.check_stops()

    def _ports(
        self, main: Instance, function: Instance, state: LaneState, given: Given, jobs: np.ndarray
    ) -> tuple[list[Port], list[Port]]:
        """What each of the lanes `jobs` starts with, and where its results go."""
        ends, progress, problems = self._ends, self._progress, self._problems[jobs]
        of_lanes = [*tensors_of(state, len(ends.f)), *progress, *given[:BY_LANE]]
        sources = [(t, jobs) for t in of_lanes] + [(t, problems) for t in given[BY_LANE:]]
        inputs = [
            Port(main, slot, rows_for(tensor.expand(len(tensor), *slot.shape[1:])), rows)
            for slot, (tensor, rows) in zip(main.program.inputs, sources, strict=True)
        ]
        data = zip(function.program.inputs[1:], self._recipe.function.problem_data, strict=True)
        inputs += [Port(function, slot, rows_for(tensor), problems) for slot, tensor in data]
        results, carried = [ends.x, ends.f, ends.g, *progress], main.program.outputs
        slots = [*carried[:3], *carried[-len(progress) :]]  # Every state begins with x, f and g.
        pairs = zip(slots, results, strict=True)
        return inputs, [Port(main, slot, tensor.numpy(), jobs) for slot, tensor in pairs]

    def _charge(self, round: Round) -> np.ndarray:
        """Count the rounds since the last charge. Returns the lanes that have made any."""
        gate, budget = self._gate, self._gate.budget
        # A trial point off the recorded path got no value.
        rounds = self._progress.rounds.numpy() - self._progress.has_missed.numpy()
        (rows,) = (rounds != self._charged).nonzero()
        new = (rounds - self._charged)[rows]
        self._charged, total = rounds, int(new.sum())
        np.add.at(budget.spent, self._problems[rows], new * round.counts[0])
        budget.njev += total * round.counts[1]
        budget.nhev += total * round.counts[2]
        gate.fun.engine.evals += total * round.counts[0]
        return rows

    def _offer(self, rows: np.ndarray) -> None:
        """Offer the points that these lanes have reached as the best."""
        if len(rows):
            ends = self._ends
            self._gate.fun.engine.replaced_calls += 1
            x, f, g = (torch.from_numpy(t.numpy()[rows]) for t in (ends.x, ends.f, ends.g))
            self._gate.record(x, f, g, self._tags.take(rows))

    def _audit(self) -> None:
        """Now and then, compare where some lanes ended with plain calls."""
        recipe, ends, tags = self._recipe, self._ends, self._tags
        if recipe.job is Job.OUTPUT:  # A round keeps no residuals. `Confirmed` checks their sum.
            return
        outputs = (ends.f - recipe.offset, ends.g.clone())[: 1 + (recipe.job is Job.GRADIENT)]
        unseen = np.flatnonzero(np.isfinite(ends.f.numpy()) & (self._charged > 0))
        recipe.function.audit.calls += int(self._charged.max()) // self._solver.check_every
        data = recipe.function.data_of(tags, len(ends.f))
        recipe.function.check(recipe.job, ends.x, data, tags, outputs, unseen)

    def _finished(self, first_norm: Tensor) -> LocalResult:
        """The result, after the lanes that machine code left unfinished have run in Python."""
        solver, ends, status = self._solver, self._ends, self._progress.status.numpy()
        norm, tags = solver.gradient_norm(ends), self._tags
        is_live = self._gate.budget.running[self._problems]
        is_cut_short = (status == LaneStatus.RUNNING) & (self._charged < solver.rounds)
        status[is_cut_short & ~is_live] = LaneStatus.ABANDONED
        (rows,) = (is_cut_short & is_live).nonzero()
        if len(rows):
            index = torch.from_numpy(rows)
            rest = replace(solver, rounds=solver.rounds - int(self._charged[rows].min()))
            goal = keep_lanes(self._goal, rows, index)
            last = run_lanes(rest, self._gate, ends.x[index], tags.take(rows), goal)
            ends.x[index], ends.f[index], status[rows], norm[index] = last[:4]
        return LocalResult(ends.x, ends.f, status, norm, first_norm)
