"""CNMGE as published: deflation from fixed starts, evolution by midpoints, one Newton solve."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Curvature, take_rows
from .._findings import Flaw
from .._local import LaneStatus, LocalResult
from .._local.stationary.continuation import follow_flow
from .._local.subset import ProblemSubset
from .._options import Options
from .._problem.space import Units
from .._search import Answer, Pool, Search
from .._search.pool import select
from .._status import Status
from .._verify.examination import Limits
from .._verify.poll import Poll
from .._verify.verdict import Verdict, is_far_out
from .evolution import midpoints, published_seeds, survivors
from .stationary import PointCollector


class PaperSearch(Search):
    """One `advance` is one deflated solve, one generation of midpoints, or the refinement."""

    saved = ("collector", "minima", "parents", "generation", "verdict")

    def __init__(self, curvature: Curvature, options: Options, gtol: float | None) -> None:
        self.objective, self.options = curvature.objective, options
        self.verdict, x0 = Verdict(self.objective), self.objective.space.x0
        self.collector = PointCollector(curvature, options, gtol)
        self._error = 50 * curvature.step  # The relative error of a differenced Hessian.
        self.minima = Pool.empty(x0, options.population)
        self.parents = Pool.empty(x0, 0)
        self.generation = -1  # The evolution's generation, or -1 until it begins.

    def advance(self) -> None:
        objective, options = self.objective, self.options
        if self.generation < 0 and len(self.collector.unfinished):
            self._note_minima(*self.collector.advance())
        elif self.generation < 0:
            self.begin_evolution(self.collector.found)
        elif self.generation < options.generations:
            most = max(1, objective.rows_that_fit() // objective.space.problems)
            for children in midpoints(self.parents.x, most):
                self.parents = survivors(objective, self.parents, children, options.population)
            self.generation += 1
        else:
            self._refine()

    def begin_evolution(self, known: Pool) -> None:
        """Choose the first parents among `known` and the published seeds."""
        seeds = published_seeds(self.objective.space, self.options.population)
        self.parents = survivors(self.objective, known, seeds, self.options.population)
        self.generation = 0

    def answer(self) -> Answer:
        best, lowest = self.objective.best.read(), self.minima.f[:, 0]
        is_lowest = to_host((lowest < math.inf) & (lowest <= best.rank + self._slack(lowest)))
        return Answer(best, is_lowest & (self.verdict.flaws == Flaw.NONE))

    def pools(self) -> tuple[Pool, Pool]:
        return self.minima, self.minima

    def restart_from(self, answer: Answer, minima: Pool, parents: Pool) -> None:
        self.minima = Pool(*map(torch.clone, minima.resized(self.options.population)))

    def accept_starts(self, subset: ProblemSubset) -> None:
        best = take_rows(self.objective.best.read(), subset.index)
        found = Pool(*(t.unsqueeze(1) for t in (best.x, best.rank, torch.zeros_like(best.rank))))
        self.minima.store(subset.index, found.resized(self.options.population))

    def _slack(self, f: Tensor) -> Tensor:
        """How much lower than a minimum `f` its neighbours may be, as a solve stops at `gtol`."""
        return f.abs() * (64 * self.objective.space.eps) + 1e-3 * self.collector.rules.gtol

    def _refine(self) -> None:
        objective, budget = self.objective, self.objective.budget
        self._polish(np.flatnonzero(budget.running), self.parents.x[:, 0])
        # The answer is the lowest point seen, which may be a trial point that no stage kept.
        best, is_minimum = self.answer()
        elsewhere = to_host((best.x != self.parents.x[:, 0]).any(1))
        self._polish(np.flatnonzero(budget.running & ~is_minimum & elsewhere), best.x)
        objective.check_stops()
        budget.stop(Status.NONFINITE, to_host(objective.best.read().rank == math.inf))
        budget.check()
        self._judge(ProblemSubset(objective, np.flatnonzero(budget.running)))
        budget.stop(Status.SETTLED)

    def _judge(self, subset: ProblemSubset) -> None:
        """The verdict is no part of the method, so it only accepts or refuses the answer."""
        objective, verdict = self.objective, self.verdict
        is_far = to_host(is_far_out(subset, take_rows(objective.best.read(), subset.index)))
        if is_far.any():
            far = subset.where(is_far)
            if (is_resolved := ~verdict.examine_value(far, may_sample=True)).any():
                far = far.where(is_resolved)
                objective.budget.stop(Status.UNBOUNDED, far.problems[verdict.is_unbounded(far)])
        subset = subset.where(
            (objective.budget.running & self.answer().is_minimum)[subset.problems]
        )
        if len(subset.problems):
            best = take_rows(objective.best.read(), subset.index)
            limits = Limits(objective.rows_that_fit(), gtol=self.collector.rules.gtol)
            noise, never = self._slack(best.rank), torch.zeros_like(best.rank, dtype=torch.bool)
            poll = Poll(best, noise, noise, never, never, never, never)
            verdict.examine(subset, poll, ~never, limits)

    def _polish(self, problems: np.ndarray, x: Tensor) -> None:
        """Algorithm 1 for `problems`, from their rows of `x` (all problems, n)."""
        if len(problems):
            tags, x = self.objective.tags_of(problems), x[to_device(problems, x.device)]
            field = self.collector.forms.field(projected=True)
            self._note_minima(problems, follow_flow(field, x, tags, self.collector.rules))

    def _note_minima(self, problems: np.ndarray, ends: LocalResult) -> None:
        """Add to `minima` the ends, one for each of `problems`, that curve upwards."""
        converged = ends.status == LaneStatus.CONVERGED
        if not converged.any():
            return
        space, tags = self.objective.space, self.objective.tags_of(problems)
        field, masks = self.collector.forms.field(projected=True), []
        for x, some in field.in_parts(ends.x, tags):
            hessian = field.linearise(x, some)[1]
            masks.append(field.solver.is_semidefinite(hessian, self._error, some))
        upward = torch.cat(masks)
        new = Pool(ends.x.unsqueeze(1), ends.f.unsqueeze(1), ends.grad_norm.unsqueeze(1))
        new = new.where((upward & to_device(converged, space.device)).unsqueeze(1))
        index = to_device(problems, space.device)
        self.minima.store(index, select(self.minima.of(index), new, Units(space.size[index]))[0])
