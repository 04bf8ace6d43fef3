"""The descents of a generation: from the first starts, from children, and of unfinished lanes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._local import Descent, Goal, LaneStatus
from .._local.subset import ProblemSubset
from . import tuning
from .hessians import Hessians
from .operators import starts, sweep
from .operators.context import OperatorContext
from .operators.shares import OperatorShares
from .plan import Plan
from .population import Population
from .solvers import Solvers, Stage, long_lbfgs
from .stopping import Stopping


@dataclass(frozen=True)
class Evolution:
    """It has no state of its own, and tells its parts what happened."""

    plan: Plan
    solvers: Solvers
    population: Population
    generator: torch.Generator
    hessians: Hessians
    shares: OperatorShares
    stopping: Stopping

    def explore(self, subset: ProblemSubset, solver: Descent[Any], lanes: int) -> None:
        """The first generation: `x0`, and as much else as costs little beside it."""
        plan, ctx, band = self.plan, self.context(subset), self.hessians.band
        children, points = [ctx.parents.x[:, :1]], tuning.FIRST_SWEEP_POINTS
        is_separable = band is not None and band.ordering.width == 0 and plan.ranks_by_value
        if is_separable and self.shares.has("sweep") and plan.affords_now(points):
            children.append(sweep.sweep(ctx, 1, points, *tuning.FIRST_SWEEP_RANGE))
        given, own = starts.given(ctx), len(children)
        children += starts.first(ctx, lanes - len(children))
        ends = subset.descend(solver, torch.cat(children, dim=1), self._goal(subset, selects=True))
        self.population.note_x0(subset, ends.x[:, 0], ends.status[:, 0] != LaneStatus.CONVERGED)
        self.stopping.note_first_descents(subset, ends.x, ends.f)
        is_start = np.ones(ends.status.shape, dtype=bool)
        is_start[:, 0], is_start[:, 1:own] = ends.status[:, 0] == LaneStatus.CONVERGED, False
        self.population.admit(subset, ends, is_start)
        for x in () if given is None else given.split(plan.lanes(solver.cost, 2), dim=1):
            ends = subset.descend(solver, x, self._goal(subset, selects=True))
            self.population.admit(subset, ends, True)

    def evolve(self, subset: ProblemSubset, solver: Descent[Any], lanes: int) -> None:
        """Make children, descend every one, and select."""
        population, ctx, budget = self.population, self.context(subset), subset.objective.budget
        parents = int(population.count[subset.problems].max())
        stragglers = population.stragglers
        counts = self.shares.divide(max(lanes - len(stragglers), 1), parents, self.hessians)
        makers = zip(self.shares.operators, counts.tolist(), strict=True)
        children = [stragglers.x] * bool(stragglers)
        children += [operator.make(ctx, count) for operator, count in makers if count]
        maker = np.concatenate([stragglers.maker, np.arange(len(counts)).repeat(counts)])
        with_best = self.plan.has_spare_lanes and parents and not population.best_finished[0]
        if with_best:
            children.append(ctx.parents.x[:, :1])
        before, most = budget.nfev, stragglers.most(lanes)
        goal = self._goal(subset, selects=True)._replace(leaves=most)
        ends = subset.descend(solver, torch.cat(children, dim=1), goal)
        if with_best:
            population.note_best(subset, ends.status[:, -1] == LaneStatus.RUNNING)
        ends, goes_on = stragglers.take(ends, maker, most, ctx.parents.f[:1, 0])
        is_start = np.zeros(ends.f.shape[1], dtype=bool)
        is_start[: len(maker)] = self.shares.makes_starts[maker] & ~goes_on
        reward = population.admit(subset, ends, is_start).mean(0)[: len(maker)]
        if parents:
            gradients = (budget.nfev - before) / subset.objective.evals_per_gradient
            is_judged = ~goes_on | (reward > 0)
            self.shares.record(maker[is_judged], reward[is_judged], gradients)
            if self.stopping.generation >= tuning.FULL_LENGTH_FROM:
                self.solvers.note_children(solver, ends.status)

    def descend(self, subset: ProblemSubset, solver: Descent[Any], x: Tensor) -> None:
        """Take points (problems, count, n) that no operator made to their minima, and select."""
        self.population.admit(subset, subset.descend(solver, x, self._goal(subset, selects=True)))

    def finish(self, subset: ProblemSubset, x0_too: np.ndarray | bool) -> None:
        """Go on with the best parent's descent if it is unfinished, and with the one from `x0`."""
        population = self.population
        from_x0 = population.x0_running[subset.problems] & x0_too
        unfinished = ~population.best_finished[subset.problems] | from_x0
        unfinished &= population.count[subset.problems] > 0
        if not unfinished.any():
            return
        subset = subset.where(unfinished)
        x = subset.rows(population.parents.x[:, :1])
        other = subset.rows(population.from_x0).unsqueeze(1)
        self.hessians.look_for_band(x[:, 0], subset.problems, self.generator, thorough=True)
        if from_x0.any() and not to_host((other == x).all()):
            x = torch.cat([x, other], dim=1)
        attempts = int(population.attempts[subset.problems].min())
        # Differenced Hessians may be what holds a slow descent back.
        goal = self._goal(subset, selects=False)._replace(exact=attempts > 0)
        ends = subset.descend(self.solvers.choose(Stage.FINISH, attempts), x, goal)
        running = ends.status == LaneStatus.RUNNING
        is_start = np.zeros_like(running)
        if from_x0.any():
            is_start[:, -1] = population.x0_running[subset.problems] & ~running[:, -1]
            population.note_x0(subset, ends.x[:, -1], running[:, -1])
        population.note_best(subset, running[:, 0])
        population.note_attempt(subset, running.any(1))
        population.admit(subset, ends, is_start)

    def list_minima(self, subset: ProblemSubset) -> None:
        """Finish the descents of the best parents, which lost their races."""
        count = min(tuning.LISTED, int(self.population.count[subset.problems].min()))
        if count > 1:
            x = subset.rows(self.population.parents.x[:, 1:count])
            solver = replace(long_lbfgs(self.plan, 0), rounds=tuning.LISTING_ROUNDS)
            ends = subset.descend(solver, x, self._goal(subset, selects=False))
            ends = ends._replace(first_grad_norm=torch.full_like(ends.f, math.inf))
            self.population.admit(subset, ends)

    def context(self, subset: ProblemSubset) -> OperatorContext:
        parents = self.population.parents.of(subset.index)
        return OperatorContext(self.generator, parents.x, parents, self.hessians, subset.tags)

    def _goal(self, subset: ProblemSubset, selects: bool) -> Goal:
        """For descents that only rank their minima. `selects` abandons those that cannot win."""
        plan, eps = self.plan, subset.space.eps
        goal, competes = Goal(xtol=eps**0.45, gtol=plan.gtol), selects and plan.ranks_by_value
        goal = goal._replace(rough=competes and eps < 1e-10)
        if competes and plan.is_large_batch:
            goal = goal._replace(incumbent=subset.objective.best)
        races = competes and plan.is_costly
        if self.stopping.generation == 0 and not races:
            return goal
        parents = self.population.parents.of(subset.index)
        ftol = parents.spread * max(tuning.EQUAL_VALUES if races else tuning.NEGLIGIBLE_FALL, eps)
        cutoff = parents.quantile(tuning.RACE_QUANTILE if races else 1.0) if selects else None
        return goal._replace(ftol=ftol, cutoff=cutoff, races=races)
