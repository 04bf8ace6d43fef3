"""The default search: explore, evolve and refine, generation by generation."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Curvature, take_rows
from .._local import Descent
from .._local.descent import Cost
from .._local.lbfgs import LBFGS_COST
from .._local.subset import ProblemSubset
from .._status import logger
from .._verify.verdict import Verdict
from . import tuning
from .base import Answer, Search
from .conclusion import Conclusion
from .evolve import Evolution
from .hessians import Hessians
from .opening import descend_to_target
from .operators.shares import OperatorShares
from .operators.table import OPERATORS, Operator
from .plan import Plan
from .pool import Pool
from .population import Population
from .refine import Refinement
from .sizes import measure_sizes
from .solvers import SOLVERS, Rule, Solvers, Stage
from .stopping import Stopping
from .strategy import Strategy


class Recipe(NamedTuple):
    """The parts that the search is made of. Benchmarks and tests pass others."""

    operators: Sequence[Operator] = OPERATORS
    solvers: Sequence[Rule] = SOLVERS
    restart_after: float = tuning.RESTART_AFTER
    finds_sparsity: bool = True
    finds_squares: bool = True
    has_strategy: bool = True


class DefaultSearch(Search):
    saved = (
        *("generator", "hessians", "solvers", "shares"),
        *("population", "stopping", "refinement", "verdict", "strategy"),
    )
    confirms_values = True

    def __init__(self, curvature: Curvature, plan: Plan, recipe: Recipe, seed: int) -> None:
        self.objective, self.plan, self._recipe = plan.objective, plan, recipe
        self.generator = torch.Generator(plan.space.device).manual_seed(seed)
        self.hessians = Hessians(plan, curvature, recipe.finds_sparsity, recipe.finds_squares)
        self.verdict = Verdict(self.objective)
        self._begin()

    def _begin(self) -> None:
        self.solvers = Solvers(self._recipe.solvers, self.hessians)
        self.shares = OperatorShares(self._recipe.operators)
        self.population, self.stopping = Population(self.plan), Stopping(self.plan)
        self.strategy = Strategy(self.plan, self._recipe.has_strategy)
        parts = self.plan, self.solvers, self.population, self.generator
        self.refinement = Refinement(*parts, self.verdict)
        self.evolution = Evolution(*parts, self.hessians, self.shares, self.stopping)
        self.conclusion = Conclusion(*parts, self.stopping, self.refinement, self.verdict)

    def pools(self) -> tuple[Pool, Pool]:
        parents = self.population.parents
        return self.population.minima, parents.where(self.objective.is_feasible(parents.f))

    def answer(self) -> Answer:
        return self.refinement.answer()

    def counts(self) -> np.ndarray:
        evidence = self.population.evidence
        found = evidence.times_found(self._lowest()) if evidence.tried.any() else evidence.tried
        return np.stack([found, evidence.tried])

    def restore_counts(self, found: np.ndarray, tried: np.ndarray) -> None:
        self.population.evidence.restore(self._lowest(), found, tried)

    def _is_nearly_settled(self) -> bool:
        return bool((self.counts()[0] >= tuning.TIMES_FOUND[1]).all())

    def _lowest(self) -> np.ndarray:
        """(problems,) the best rank. One that uses up a constraint's tolerance is no lower."""
        best, verified = self.objective.best.read().rank, self.refinement.verified.read()
        return to_host(verified.rank.where(verified.rank <= best + verified.noise, best))

    def advance(self) -> None:
        generation, budget = self.stopping.generation, self.objective.budget
        if generation == 0:
            for subset in self._subsets(np.flatnonzero(budget.running), tuning.SIZES, LBFGS_COST):
                measure_sizes(self.plan, subset)
            x0 = self.plan.space.x0
            self.hessians.look_for_band(x0, np.arange(len(x0)), self.generator, thorough=False)
        if generation == 0 or self.plan.patience is not None or not self._is_nearly_settled():
            self.hessians.look_for_squares(generation)
        solver = self.solvers.choose(Stage.CHILDREN, generation)
        lanes = self.plan.lanes(solver.cost, generation)
        running = np.flatnonzero(budget.running)
        # Problems that start afresh have no parents, so they get other operators.
        is_fresh = self.population.count[running] == 0
        for problems in (running[is_fresh], running[~is_fresh]):
            for subset in self._subsets(problems, lanes, solver.cost):
                self._advance(subset, solver, lanes)
        self.stopping.next_generation()
        facts = generation + 1, self.stopping.record.min(), budget.nfev
        logger.debug("Generation %d: best %.10g after %d evaluations.", *facts)

    def open(self) -> None:
        if self.plan.ranks_by_value:
            end = descend_to_target(self.objective, self.plan.vectors)
            if end is not None:  # The first generation goes on from there.
                self.population.parents.x[:, 0] = end

    def accept_starts(self, subset: ProblemSubset) -> None:
        best = take_rows(self.objective.best.read(), subset.index)
        zero, every = torch.zeros_like(best.rank), np.ones(len(best.rank), dtype=bool)
        self.refinement.accept(subset, best, zero, zero, every)

    def check_target(self) -> None:
        self.conclusion.check_target()

    def restart_from(self, answer: Answer, minima: Pool, parents: Pool) -> None:
        self._begin()
        best, whole = answer.best, ProblemSubset(self.objective, np.arange(len(answer.best.x)))
        self.refinement.keep(whole, best, torch.zeros_like(best.rank), answer.is_minimum)
        self.population.keep_minima(whole, minima.resized(self.plan.kept_minima))
        x = torch.cat([best.x.unsqueeze(1), parents.x], dim=1)
        self.adopt(x, torch.cat([best.rank.unsqueeze(1), parents.f], dim=1))

    def adopt(self, x: Tensor, rank: Tensor) -> None:
        for subset in self._subsets(np.arange(len(x)), x.shape[1], LBFGS_COST):
            self.population.adopt(subset, subset.rows(x), subset.rows(rank))

    def _subsets(self, problems: np.ndarray, lanes: int, cost: Cost) -> Iterator[ProblemSubset]:
        size = self.plan.problems_at_once(lanes, cost)
        for start in range(0, len(problems), size):
            yield ProblemSubset(self.objective, problems[start : start + size])

    def _advance(self, subset: ProblemSubset, solver: Descent[Any], lanes: int) -> None:
        plan, evolution = self.plan, self.evolution
        population, stopping = self.population, self.stopping
        problems, turns, is_first = subset.problems, plan.turns(lanes), stopping.generation == 0
        before = subset.rows(population.parents.f[:, 0])
        for _ in range(1 if is_first else turns):
            (evolution.explore if is_first else evolution.evolve)(subset, solver, lanes)
        if not is_first and self.strategy.is_due and population.count[problems].all():
            evolution.descend(subset, solver, self.strategy.run(subset, evolution.context(subset)))
        # The descent from x0 matters less than the best parent's, until the search slows down.
        is_slow = stopping.since_record[problems] > 0
        if plan.has_spare_lanes:  # Until then, the best parent goes on among the children.
            is_due = is_slow[0] or population.attempts[0] > 0
        else:  # After a first Newton descent on a band, new starts do more than further rounds.
            is_due = not (is_first and solver.cost.order > 1 and self.hessians.band is not None)
        if is_due:
            evolution.finish(subset, is_slow | plan.is_large_batch)
        verified = take_rows(self.refinement.verified.read(), subset.index)
        parents = population.parents.of(subset.index)
        is_far = stopping.note_generation(subset, parents, before, verified)

        met = self._minima_met(subset, parents)
        stalled = stopping.has_stalled(
            subset, met, population.evidence, self.hessians.band is not None
        )
        if stalled.any():
            for _ in range(tuning.LAST_ATTEMPTS):
                if not stopping.has_spent(2):
                    evolution.finish(subset.where(stalled), True)
            if plan.is_costly and plan.spent_share(stopping.generation) < 1.5:
                evolution.list_minima(subset)
        # With a target, or where it is costly, polishing waits until the search slows down.
        is_cheap = plan.side_gradients >= tuning.CALLS_OF_A_POLISH * plan.free_gradients
        is_due, can_polish = (
            is_cheap and self.objective.target is None,
            self.refinement.is_affordable,
        )
        due = stalled | (((stopping.since_record[problems] > 0) | is_due) & can_polish)
        self.conclusion.conclude(subset, due, stalled, is_far)
        if (stuck := stopping.restarts(subset, lanes * turns, self._recipe.restart_after)).any():
            population.forget_parents(subset.where(stuck))

    def _minima_met(self, subset: ProblemSubset, parents: Pool) -> np.ndarray:
        """(problems,) none where noise is as large as their differences, and so has made them."""
        met = self.population.minima_met[subset.problems]
        noise = self.verdict.noise[subset.problems]
        return met * (4 * noise <= to_host(parents.spread)) if noise.any() else met
