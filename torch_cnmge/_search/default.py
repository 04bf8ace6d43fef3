"""The default search, generation by generation.

`DefaultSearch.advance` is one generation. `Evolution` makes children and descends them, the
`Population` selects among their ends, `Stopping` notes any record, and `Conclusion` has the best
point polished and judged.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._backends.threads import in_one_thread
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
from .idle import free_active, hold_idle
from .offsets import measure_offsets
from .opening import descend_to_target
from .operators.shares import OperatorShares
from .operators.table import OPERATORS, Operator
from .plan import Plan
from .pool import Pool
from .population import Population
from .refine import Refinement
from .schedule import Activity, Schedule
from .sizes import MOST_GROUPS, measure_sizes
from .solvers import SOLVERS, Rule, Solvers, Stage
from .stopping import Stopping
from .strategy import Strategy


class Recipe(NamedTuple):
    """The parts that the search is made of. Benchmarks and tests pass others."""

    operators: Sequence[Operator] = OPERATORS
    solvers: Sequence[Rule] = SOLVERS
    restart_after: float = 6  # Generations with no better parent, after which all are forgotten.
    finds_sparsity: bool = True
    finds_squares: bool = True
    has_strategy: bool = True


class DefaultSearch(Search):
    saved = (
        *("generator", "proof", "hessians", "solvers", "shares", "schedule"),
        *("population", "stopping", "refinement", "verdict", "strategy"),
    )
    confirms_values = True

    def __init__(self, curvature: Curvature, plan: Plan, recipe: Recipe, seed: int) -> None:
        self.objective, self.plan, self._recipe = plan.objective, plan, recipe
        self.generator = torch.Generator(plan.space.device).manual_seed(seed)
        self.hessians = Hessians(plan, curvature, recipe.finds_sparsity, recipe.finds_squares)
        self.verdict, self.proof = Verdict(self.objective), plan.proof
        self._begin()

    def _begin(self) -> None:
        self.solvers = Solvers(self._recipe.solvers, self.hessians)
        self.shares = OperatorShares(self._recipe.operators)
        self.population, self.stopping = Population(self.plan), Stopping(self.plan)
        self.schedule = Schedule(self.plan)
        self.strategy = Strategy(self.plan, self.schedule, self._recipe.has_strategy)
        parts = self.plan, self.solvers, self.population, self.generator
        self.refinement = Refinement(*parts, self.hessians, self.verdict, self.schedule)
        self.evolution = Evolution(*parts, self.hessians, self.shares)
        self.conclusion = Conclusion(
            *parts, self.hessians, self.stopping, self.refinement, self.verdict, self.schedule
        )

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

    def _lowest(self) -> np.ndarray:
        """(problems,) the best rank, or the verified minimum's if that is within its noise."""
        best, verified = self.objective.best.read().rank, self.refinement.verified.read()
        return to_host(verified.rank.where(verified.rank <= best + verified.noise, best))

    def advance(self) -> None:
        plan, generation = self.plan, self.stopping.generation
        if not (plan.profile.seeks_proof and plan.patience is None) or plan.wants_all_minima:
            self.proof.forget()  # A checkpoint may have brought one.
        elif generation == 0:
            self.proof.seek(self.objective)
        plan.profile = plan.choose_profile()
        engine = self.objective.fun.engine
        engine.threads, engine.is_long = torch.get_num_threads(), plan.is_long(generation)
        with in_one_thread(plan.profile.has_small_tensors and plan.space.x0.is_cpu):
            self._run_generation()

    def _run_generation(self) -> None:
        plan, generation, budget = self.plan, self.stopping.generation, self.objective.budget
        if generation == 0:
            self._study_start()
            x0 = plan.space.x0
            self.hessians.look_for_band(x0, np.arange(len(x0)), self.generator, thorough=False)
        if not self._is_about_to_settle():
            self.hessians.look_for_squares(generation)
        solver = self.solvers.choose(Stage.CHILDREN, generation)
        lanes = plan.lanes(solver.cost, generation)
        running = np.flatnonzero(budget.running)
        # Problems that start afresh have no parents, so they get other operators.
        is_fresh = self.population.count[running] == 0
        for problems in (running[is_fresh], running[~is_fresh]):
            for subset in self._subsets(problems, lanes, solver.cost):
                self._advance(subset, solver, lanes)
        self.stopping.generation += 1
        facts = generation + 1, self.stopping.record.min(), budget.nfev
        logger.debug("Generation %d: best %.10g after %d evaluations.", *facts)

    def _study_start(self) -> None:
        running = np.flatnonzero(self.objective.budget.running)
        # A search that has begun again keeps the origins that it has.
        for measure in (measure_sizes, measure_offsets) * (self.plan.space.origin is None):
            for subset in self._subsets(running, MOST_GROUPS, LBFGS_COST):
                measure(self.plan, subset)
        for subset in self._subsets(running, MOST_GROUPS, LBFGS_COST):
            hold_idle(self.evolution.context(subset), subset)

    def _is_about_to_settle(self) -> bool:
        """Whether so many starts agree that a default run has about one generation left."""
        return self.plan.patience is None and bool((self.counts()[0] >= 8).all())

    def open(self) -> None:
        if (end := descend_to_target(self.plan)) is not None:
            self.population.parents.x[:, 0] = end  # The first generation goes on from there.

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
        while len(problems):
            size = self.plan.problems_at_once(lanes, cost)  # It grows once `fun` is compiled.
            yield ProblemSubset(self.objective, problems[:size])
            problems = problems[size:]

    def _advance(self, subset: ProblemSubset, solver: Descent[Any], lanes: int) -> None:
        """One generation for some of the problems."""
        population, stopping = self.population, self.stopping
        turns = math.ceil(self.plan.profile.least_children / lanes)
        before = subset.rows(population.parents.f[:, 0])
        self._run_descents(subset, solver, lanes, turns)

        verified = take_rows(self.refinement.verified.read(), subset.index)
        parents = population.parents.of(subset.index)
        has_collapse = population.has_collapse[subset.problems]
        is_finished = population.best_finished[subset.problems]
        signs = stopping.note_generation(
            subset, parents, before, verified, has_collapse, is_finished
        )
        met, is_sparse = self._minima_met(subset, parents), self.hessians.band is not None
        stalled = stopping.has_stalled(subset, met, population.evidence, is_sparse)
        if self.plan.space.held is not None:
            stalled &= ~free_active(self.evolution.context(subset), subset)
        if stalled.any():
            self._finish_last_descents(subset.where(stalled))
        # A collapse must be found early, or it would steer the search.
        due = stalled | signs.is_plunging | self._is_polish_due(subset)
        due |= signs.may_be_global & (not self.proof.has_kinks)
        self.conclusion.conclude(subset, due, stalled, signs)
        epoch = lanes * turns, self._recipe.restart_after, not population.is_crossing
        if (stuck := stopping.restarts(subset, *epoch)).any():
            population.restart(subset.where(stuck), stopping.is_at_record)

    def _run_descents(
        self, subset: ProblemSubset, solver: Descent[Any], lanes: int, turns: int
    ) -> None:
        # A descent that is still falling fast keeps its lane, and its share of the work.
        population = self.population
        is_falling = self.stopping.falls_fast & ~population.best_finished & (population.count > 0)
        self.schedule.reward(Activity.FINISH, bool(is_falling[subset.problems].any()))
        if self.plan.profile.finishes_first and is_falling[0] and not population.has_collapse[0]:
            self.evolution.finish(subset, x0_too=False)
            return
        if self.stopping.generation == 0:
            self.evolution.explore(subset, solver, lanes)
        else:
            self._evolve(subset, solver, lanes, turns)
        self._finish_descents(subset, solver)

    def _evolve(self, subset: ProblemSubset, solver: Descent[Any], lanes: int, turns: int) -> None:
        evolution = self.evolution
        for _ in range(turns):
            ends = evolution.evolve(subset, solver, lanes)
            self.solvers.note_children(solver, ends.status, self.stopping.generation)
        # The strategy follows values alone, which lead it into any collapse.
        is_ready = (self.population.count > 0) & ~self.population.has_collapse
        if self.strategy.is_due and is_ready[subset.problems].all():
            evolution.descend(subset, solver, self.strategy.run(evolution.context(subset)))

    def _finish_descents(self, subset: ProblemSubset, solver: Descent[Any]) -> None:
        """Give more rounds to the best parent, and to `x0` once the records have stopped."""
        profile, is_slow = self.plan.profile, self.stopping.since_record[subset.problems] > 0
        if profile.resumes_best:  # While records come, the best parent goes on among the children.
            is_due = is_slow[0] or self.population.attempts[0] > 0
        else:  # After a first Newton descent on a band, new starts do more than further rounds.
            is_banded_newton = solver.cost.order > 1 and self.hessians.band is not None
            is_due = self.stopping.generation > 0 or not is_banded_newton
        if is_due and self.schedule.allows(Activity.FINISH):
            with self.schedule.doing(Activity.FINISH):
                self.evolution.finish(subset, x0_too=is_slow | profile.finishes_x0_at_once)

    def _finish_last_descents(self, stalled: ProblemSubset) -> None:
        """Finish descents before problems settle, even at twice a default run's limit on work."""
        for _ in range(tuning.LAST_ATTEMPTS):
            if not self.stopping.has_spent(2):
                self.evolution.finish(stalled, x0_too=True)
        if self.plan.profile.races and self.plan.spent_share(self.stopping.generation) < 1.5:
            self.evolution.list_minima(stalled)

    def _is_polish_due(self, subset: ProblemSubset) -> np.ndarray:
        """(problems,) with a target, or if it is costly, a polish waits until the records stop."""
        is_cheap = self.plan.side_gradients >= tuning.CALLS_OF_A_POLISH * self.plan.free_gradients
        is_slow = self.stopping.since_record[subset.problems] > 0
        is_wanted = is_slow | (is_cheap and self.objective.target is None)
        return is_wanted & self.refinement.is_affordable

    def _minima_met(self, subset: ProblemSubset, parents: Pool) -> np.ndarray:
        """(problems,) the minima met, or 0 where the noise in f could explain their differences."""
        met = self.population.minima_met[subset.problems]
        noise = self.verdict.noise[subset.problems]
        return met * (4 * noise <= to_host(parents.spread)) if noise.any() else met
