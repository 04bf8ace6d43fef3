"""The descents of a generation: from the first starts, from children, and of unfinished lanes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._local import Descent, Goal, LaneStatus, LocalResult
from .._local.subset import ProblemSubset
from . import tuning
from .hessians import Hessians
from .operators import starts, sweep
from .operators.context import OperatorContext
from .operators.shares import OperatorShares
from .plan import Plan
from .population import Population
from .rounded import descend_rounded
from .solvers import Solvers, Stage, long_lbfgs

_FIRST_SWEEP_POINTS = 64
_ROUNDS_TO_FINISH = 300
# If a group of starts leaves this share of the problems open, the other starts come all at once.
_STILL_OPEN = 0.8


@dataclass(frozen=True)
class Evolution:
    """Runs the descents of a generation, and gives their ends to the `population`."""

    plan: Plan
    solvers: Solvers
    population: Population
    generator: torch.Generator
    hessians: Hessians
    shares: OperatorShares

    def explore(self, subset: ProblemSubset, solver: Descent[Any], lanes: int) -> None:
        """The first generation: descend from `x0`, from drawn starts, and from the user's.

        In a large batch the starts come in groups that double, as long as each group takes many
        problems to their target or their floor. Those problems get no further starts.
        """
        plan, given = self.plan, starts.given(self.context(subset))
        may_end = subset.objective.target is not None or plan.proof.floor > -math.inf
        width = 1 if plan.profile.doubles_starts and may_end and given is None else lanes
        self._descend_from_x0(subset, solver, width)
        while (lanes := lanes - width) and (is_open := self._is_open(subset)).any():
            width = min(2 * width, lanes) if is_open.mean() < _STILL_OPEN else lanes
            subset = subset.where(is_open)
            x = torch.cat(starts.first(self.context(subset), width), dim=1)
            self.descend(subset, solver, x, is_start=True)
        for x in () if given is None else given.split(plan.lanes(solver.cost, 2), dim=1):
            self.descend(subset, solver, x, is_start=True)

    def _descend_from_x0(self, subset: ProblemSubset, solver: Descent[Any], lanes: int) -> None:
        """Descend from `x0` in the first of the `lanes`, and from drawn starts in the others."""
        plan, ctx, band = self.plan, self.context(subset), self.hessians.band
        from_x0 = [ctx.parents.x[:, :1]]
        is_separable = band is not None and band.ordering.width == 0
        may_sweep = self.shares.has("sweep") and plan.profile.operator_gradients > 0
        may_sweep &= not plan.proof.starts_needed  # A single basin leaves nothing to sweep for.
        if is_separable and may_sweep and plan.affords_now(_FIRST_SWEEP_POINTS):
            # One wide sweep finds the best basin of every variable of a separable function.
            from_x0.append(sweep.sweep(ctx, 1, _FIRST_SWEEP_POINTS, 6.0, 6.0))
        drawn = starts.first(ctx, lanes - len(from_x0))
        ends = self._compete(subset, solver, torch.cat(from_x0 + drawn, dim=1), is_first=True)
        x0_converged = ends.status[:, 0] == LaneStatus.CONVERGED
        self.population.note_x0(subset, ends.x[:, 0], ~x0_converged)
        # `x0` counts as a start only when its descent is over, and the sweep's child never does.
        is_start = np.ones(ends.status.shape, dtype=bool)
        is_start[:, 0], is_start[:, 1 : len(from_x0)] = x0_converged, False
        self.population.admit(subset, ends, is_start)

    def _is_open(self, subset: ProblemSubset) -> np.ndarray:
        """(problems,) whether the problem has neither stopped nor come down to its floor."""
        is_low = to_host(self.plan.proof.is_near_floor(subset))
        return subset.objective.budget.running[subset.problems] & ~is_low

    def evolve(self, subset: ProblemSubset, solver: Descent[Any], lanes: int) -> LocalResult:
        """Make `lanes` children, descend every one, select, and reward the operators."""
        population, ctx, budget = self.population, self.context(subset), subset.objective.budget
        parents = int(population.count[subset.problems].max())
        counts = self.shares.divide(lanes, parents, ctx)
        children = self.shares.make(counts, ctx)
        maker = np.arange(len(counts)).repeat(counts)  # (lanes,) the operator of each child
        is_start = self.shares.makes_starts[maker]
        with_best = self.plan.profile.resumes_best and parents and not population.best_finished[0]
        if with_best:
            children.append(ctx.parents.x[:, :1])
            is_start = np.append(is_start, False)

        if not parents:  # Nothing would cut these descents short, and they only begin an epoch.
            solver = replace(solver, rounds=min(solver.rounds, self.plan.profile.rounds[0]))
        before = budget.nfev
        x = ctx.with_near_cell(torch.cat(children, dim=1))
        rounded = self._rounded(ctx, subset, x) if parents else None
        ends = self._compete(subset, solver, x if rounded is None else rounded)
        if with_best:
            population.best_finished[0] = ends.status[0, -1] != LaneStatus.RUNNING
        if parents and any(rule.share for rule in self.plan.profile.agreements):
            is_child = np.append(~is_start[:lanes], [False] * bool(with_best)).astype(bool)
            population.evidence.note_children(subset, ends, ctx.parents, is_child)
        rewards = population.admit(subset, ends, is_start)
        if rounded is not None:  # A minimum on kinks has no small gradient to be counted by.
            population.minima_met[subset.problems] += (rewards > 0).sum(1)
        if self.plan.profile.discounts_unfinished:
            # An unfinished child may only have carried on its parent's descent.
            rewards = rewards * np.where(ends.status == LaneStatus.RUNNING, 0.1, 1.0)
        reward = rewards.mean(0)[:lanes]
        if parents:
            gradients = (budget.nfev - before) / subset.objective.evals_per_gradient
            self.shares.record(maker, reward, gradients)
        return ends

    def _rounded(self, ctx: OperatorContext, subset: ProblemSubset, x: Tensor) -> Tensor | None:
        """The children `x` after `descend_rounded`, if that is due and can help."""
        on_kinks = self.population.on_kinks
        if not (self.plan.profile.rounds_kinks and on_kinks[subset.problems].any()):
            return None
        rounded = descend_rounded(ctx, subset, x)
        on_kinks[subset.problems] &= rounded is not None
        return rounded

    def descend(
        self, subset: ProblemSubset, solver: Descent[Any], x: Tensor, is_start: bool = False
    ) -> None:
        """Descend from points (problems, count, n) that no operator made, and select."""
        self.population.admit(subset, self._compete(subset, solver, x, is_first=is_start), is_start)

    def finish(self, subset: ProblemSubset, x0_too: np.ndarray | bool) -> None:
        """Go on with the best parent's descent if it is unfinished, and with the one from `x0`."""
        population = self.population
        from_x0 = population.x0_running[subset.problems] & x0_too
        unfinished = ~population.best_finished[subset.problems] | from_x0
        unfinished &= population.count[subset.problems] > 0
        unfinished &= subset.objective.budget.running[subset.problems]
        if not unfinished.any():
            return
        subset = subset.where(unfinished)
        problems, x = subset.problems, subset.rows(population.parents.x[:, :1])
        self.hessians.look_for_band(x[:, 0], problems, self.generator, thorough=True)
        other = subset.rows(population.from_x0).unsqueeze(1)
        # On a device, a repeated lane costs less than the wait to find that out.
        if from_x0.any() and not (x.is_cpu and to_host((other == x).all())):
            x = torch.cat([x, other], dim=1)
        attempts = int(population.attempts[problems].min())
        # Differenced Hessians may be what holds a slow descent back.
        goal = self._goal(subset)._replace(exact=attempts > 0)
        solver = self.solvers.choose(Stage.FINISH, attempts)
        if solver.cost.order == 1:  # Until it has learnt the curvature anew, its steps are tiny.
            goal = goal._replace(xtol=subset.space.precision.fine)
        ends = subset.descend(solver, x, goal)

        running = ends.status == LaneStatus.RUNNING
        is_start = np.zeros_like(running)
        if from_x0.any():
            is_start[:, -1] = population.x0_running[problems] & ~running[:, -1]
            population.note_x0(subset, ends.x[:, -1], running[:, -1])
        population.best_finished[problems] = ~running[:, 0]
        population.attempts[problems] = (population.attempts[problems] + 1) * running.any(1)
        population.admit(subset, ends, is_start)

    def list_minima(self, subset: ProblemSubset) -> None:
        """Finish the descents of the next best parents, which were abandoned in their races."""
        parents = self.population.parents.of(subset.index)
        best = parents.f[:, :1]
        # A copy of the best has its value already.
        is_copy = parents.f - best <= best.abs() * subset.space.precision.agreed
        first = max(1, int(to_host(is_copy.sum(1).min())))
        count = min(tuning.LISTED, int(self.population.count[subset.problems].min()))
        if count > first:
            x = parents.x[:, first:count]
            solver = replace(long_lbfgs(self.plan, 0), rounds=tuning.LISTING_ROUNDS)
            ends = subset.descend(solver, x, self._goal(subset))
            # These lanes began near their minima, so their gradients need not have fallen.
            ends = ends._replace(first_grad_norm=torch.full_like(ends.f, math.inf))
            self.population.admit(subset, ends)

    def context(self, subset: ProblemSubset) -> OperatorContext:
        parents, floor = self.population.parents.of(subset.index), self.population.floor(subset)
        return OperatorContext(
            self.generator, parents.x, parents, self.hessians, subset.tags, floor
        )

    def _goal(self, subset: ProblemSubset, least_fall: float = tuning.NEGLIGIBLE_FALL) -> Goal:
        """For a descent that only has to rank its minimum. The best one is polished later."""
        goal = Goal(
            xtol=subset.space.eps**0.45, gtol=self.plan.gtol, floor=self.population.floor(subset)
        )
        if not self.population.count[subset.problems].any():
            return goal
        parents = self.population.parents.of(subset.index)
        ftol = parents.spread * max(least_fall, subset.space.eps)
        if self.plan.profile.races:  # Copies of one minimum have no spread.
            depth = parents.depth(subset.rows(subset.objective.start_value))
            ftol = ftol.fmax(depth * tuning.NEGLIGIBLE_FALL)
        return goal._replace(ftol=ftol)

    def _compete(
        self, subset: ProblemSubset, solver: Descent[Any], x: Tensor, is_first: bool = False
    ) -> LocalResult:
        """Descend `x` (problems, count, n), and abandon the lanes that cannot become parents.

        In the first generation there are too few parents to judge by, unless lanes race.
        """
        profile = self.plan.profile
        goal = self._goal(subset, tuning.EQUAL_VALUES if profile.races else tuning.NEGLIGIBLE_FALL)
        if goal.floor is not None:  # Only a finished descent can tell a minimum from a collapse.
            rounds = _ROUNDS_TO_FINISH // solver.cost.order
            solver = replace(solver, rounds=max(solver.rounds, rounds))
        if profile.must_beat_best and goal.floor is None:
            goal = goal._replace(incumbent=subset.objective.best)
        elif profile.races or not is_first:
            parents = self.population.parents.of(subset.index)
            cutoff = parents.quantile(tuning.RACE_QUANTILE if profile.races else 1.0)
            goal = goal._replace(cutoff=cutoff, races=profile.races)
        # In float32, forward differences are too inexact even for ranking.
        is_rough = profile.forward_differences and subset.space.eps < 1e-10
        return subset.descend(solver, x, goal._replace(rough=is_rough))
