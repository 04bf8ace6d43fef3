"""The end of a generation: ask for the verdict, act on it, and stop the problems that are done."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch

from .._arrays import to_host
from .._evaluate import RUNNING, SearchStopped, has_lost_gradient, take_rows
from .._evaluate.inspection import try_shields
from .._findings import Flaw
from .._local import Goal
from .._local.subset import ProblemSubset
from .._status import Status
from .._verify.verdict import Verdict
from . import tuning
from .copies import prefer_near_copy
from .hessians import Hessians
from .listing import finish_minima
from .plan import Plan
from .population import Population
from .refine import Refinement
from .schedule import Schedule
from .solvers import Solvers, Stage
from .stopping import Signs, Stopping


@dataclass(frozen=True)
class Conclusion:
    """Ends a generation, and tells the parts of the search what to keep and what to forget."""

    plan: Plan
    solvers: Solvers
    population: Population
    generator: torch.Generator
    hessians: Hessians
    stopping: Stopping
    refinement: Refinement
    verdict: Verdict
    schedule: Schedule

    def conclude(
        self, subset: ProblemSubset, due: np.ndarray, stalled: np.ndarray, signs: Signs
    ) -> None:
        """Polish the problems that are `due`, and stop those that have `stalled` or are unbounded.

        The masks are (problems,).
        """
        objective, problems = subset.objective, subset.problems
        has_collapse = self.population.has_collapse[problems]
        is_new = self.stopping.has_moved[problems]
        self._prefer_near_copy(subset, is_new & signs.is_distant & ~signs.is_far & ~has_collapse)
        is_far = signs.is_far & ~signs.is_plunging
        is_unbounded, is_suspect = self._check_unpolished(subset, due | has_collapse, is_far)
        record = self.stopping.record[problems]
        if has_collapse.any():
            due = np.where(has_collapse, stalled & self._has_lowest_parent(subset), due)
            lowest = to_host(subset.rows(objective.best.read().rank))
            record = np.where(has_collapse, lowest, record)
        goes_on = is_suspect | self._refine(subset, due & ~is_unbounded & ~is_suspect, record)
        flaws = self.verdict.flaws[problems]
        is_sound = np.isin(flaws, (Flaw.NONE, Flaw.SLOPE)) & ~(is_far | is_suspect | has_collapse)
        if (is_stuck := is_sound & (signs.lacks_gradient | (flaws == Flaw.SLOPE))).any():
            goes_on |= self._mend_gradient(subset.where(is_stuck))
        is_unbounded |= self.refinement.has_no_limit(subset, record)
        stalled = stalled | self._has_only_run_away(subset)
        stalled |= (is_global := self._is_global(subset, signs.may_be_global & ~has_collapse))
        stalled &= ~goes_on & ~self._note_collapses(subset, is_unbounded)
        ending = stalled & objective.budget.running[problems]
        ending &= ~is_global | self.plan.profile.polishes_all_minima
        parts = self.plan, self.solvers, self.population, self.generator
        verified, has_collapse = self.refinement.verified, self.population.has_collapse[problems]
        if ending.any() and finish_minima(
            *parts, subset.where(ending), verified.read(), self.schedule
        ):
            # One of the other minima may have turned out to be the lowest.
            is_sound = self.verdict.flaws[problems] == Flaw.NONE
            stalled &= ~self._refine(subset, stalled & is_sound, record)
        self._prefer_near_copy(subset, stalled & ~has_collapse)
        objective.check_stops()
        if not objective.is_sum_of_squares:
            objective.budget.stop(Status.UNBOUNDED, problems[stalled & has_collapse])
        self.stopping.stop_finished(subset, stalled, is_global)

    def _mend_gradient(self, subset: ProblemSubset) -> bool:
        """Try to mend a gradient that is NaN at a best point. Returns whether that has worked.

        Descents stop short of a region where the gradient is NaN, but one of their trial points
        inside it may become the best. Once the gradient is mended, the search must go on there.
        """
        objective, fun = subset.objective, subset.objective.fun
        if not objective.derivative.by_autograd or fun.caller.domain.is_shielded:
            return False
        best = take_rows(objective.best.read(), subset.index)
        is_lost = to_host(has_lost_gradient(best.fun, best.grad))
        row = slice(place := int(is_lost.argmax()), place + 1)
        if not (is_lost.any() and try_shields(objective, best.x[row], subset.tags.take(row))):
            return False
        self.hessians.renew_squares()
        self.refinement.forget(subset)
        self.population.adopt(subset, best.x.unsqueeze(1), best.rank.unsqueeze(1))
        return True

    def _prefer_near_copy(self, subset: ProblemSubset, wanted: np.ndarray) -> None:
        wanted = wanted & subset.objective.budget.running[subset.problems]
        if wanted.any() and self.plan.profile.uses_symmetry:
            prefer_near_copy(self.population, self.refinement, subset.where(wanted))

    def _is_global(self, subset: ProblemSubset, wanted: np.ndarray) -> np.ndarray:
        """(problems,) whether the best point is a verified minimum, and no other can be lower."""
        wanted = wanted & (self.verdict.flaws[subset.problems] == Flaw.NONE)
        if not wanted.any():
            return wanted
        proof, minimum = self.plan.proof, take_rows(self.refinement.verified.read(), subset.index)
        best, least = subset.rows(subset.objective.best.read().rank), minimum.rank - minimum.noise
        # The slope shows how small a change of x would reach the floor.
        slope = (minimum.grad * minimum.x).abs().nan_to_num(0.0, 0.0).sum(1)
        is_near = minimum.rank - slope * subset.space.precision.fine <= proof.floor
        facts = minimum.rank, least <= best, is_near, least <= proof.floor
        rank, is_best, is_near_floor, is_within_noise = to_host(torch.stack(facts))
        # On kinks, the noise grows with sizes that may be far too large.
        is_low = is_near_floor + is_within_noise * ~self.population.on_kinks[subset.problems]
        found = self.population.evidence.times_found(rank, subset.problems)
        needed = proof.starts_needed
        is_only = (needed == 1) | ((needed > 1) & (found >= needed))
        return wanted & (is_best > 0) & (rank < np.inf) & ((is_low > 0) | is_only)

    def _has_only_run_away(self, subset: ProblemSubset) -> np.ndarray:
        """(problems,) whether a generation that sought minima beside a runaway has found none."""
        population, problems = self.population, subset.problems
        runs_away = self.verdict.flaws[problems] == Flaw.RUNAWAY
        return runs_away & population.has_collapse[problems] & (population.count[problems] == 0)

    def _has_lowest_parent(self, subset: ProblemSubset) -> np.ndarray:
        """(problems,) whether the best parent is about as low as any point that was seen."""
        rank = subset.rows(subset.objective.best.read().rank)
        lead = subset.rows(self.population.parents.f[:, 0])
        return to_host(lead <= rank + rank.abs() * subset.space.precision.loose)

    def _note_collapses(self, subset: ProblemSubset, is_unbounded: np.ndarray) -> np.ndarray:
        """Turn the problems that have found their first collapse towards their proper minima.

        Returns (problems,) which those are.
        """
        population, problems = self.population, subset.problems
        # A collapse is forgotten if the verdict has since accepted a still lower point.
        population.has_collapse[problems] &= self.verdict.flaws[problems] != Flaw.NONE
        if (is_new := is_unbounded & ~population.has_collapse[problems]).any():
            population.note_collapse(new := subset.where(is_new))
            self.stopping.forget(new, new.rows(subset.objective.start_value).nan_to_num(0.0))
        return is_new

    def _refine(self, subset: ProblemSubset, due: np.ndarray, record: np.ndarray) -> np.ndarray:
        """(problems,) whether the verdict gave the search a reason to go on."""
        remarks = self.refinement.refine(subset, due, record)
        if remarks.is_suspect.any():
            self._search_carefully(subset.where(remarks.is_suspect))
        return remarks.is_suspect | remarks.is_moved

    def check_target(self) -> None:
        """Reopen the problems that have met the target only by rounding error."""
        suspect, objective = self.verdict.examine_target(), self.plan.objective
        if len(suspect):
            objective.budget.status[suspect] = RUNNING
            with suppress(SearchStopped):
                self._search_carefully(ProblemSubset(objective, suspect))

    def _check_unpolished(
        self, subset: ProblemSubset, due: np.ndarray, is_far: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(problems,) whether f is unbounded, and whether its best value is rounding error."""
        objective, problems, verdict = subset.objective, subset.problems, self.verdict
        is_far = is_far & objective.budget.running[problems]
        is_suspect, is_unbounded = np.zeros((2, len(problems)), dtype=bool)
        # A costly search polishes late, and should not build on rounding error until then.
        is_new = ~due & (self.stopping.since_record[problems] == 0)
        is_new &= self.plan.profile.polishes_late
        if (wanted := is_far | is_new).any():
            is_suspect[wanted] = verdict.examine_value(subset.where(wanted), bool(is_far.any()))
        is_resolved = verdict.flaws[problems] != Flaw.ROUNDING
        if (wanted := is_far & is_resolved).any():
            is_unbounded[wanted] = verdict.is_unbounded(subset.where(wanted))
        if is_suspect.any():
            self._search_carefully(subset.where(is_suspect))
        if (wanted := is_far & ~is_suspect & ~is_unbounded).any():  # A minimum may lie that far.
            far = subset.where(wanted)
            size = far.rows(objective.best.read().x.abs().maximum(subset.space.size))
            subset.space.resize(size, far.tags)
        return is_unbounded, is_suspect

    def _search_carefully(self, subset: ProblemSubset) -> None:
        """Rounding error has passed for a low value. Rank all points anew, with their errors."""
        objective, population = self.plan.objective, self.population
        best = subset.rows(objective.best.read().x).unsqueeze(1)
        minima = population.ends(subset).resized(tuning.LISTED)
        x0 = subset.rows(subset.space.x0).unsqueeze(1)
        x = torch.cat([best, x0, minima.x.where(minima.f.isfinite().unsqueeze(2), x0)], dim=1)
        tags = subset.tags.repeat(x.shape[1])
        # A sampled error takes four more values for each point.
        if not objective.budget.has_room(tags.repeat(5), 5 * x.shape[0] * x.shape[1]):
            objective.budget.stop(Status.MAX_EVALS, subset.problems)
            return
        self.verdict.reject(subset)
        self.refinement.forget(subset)
        population.start_afresh(subset)
        space = subset.space  # Sizes may have grown on the way to the rejected point.
        space.resize(subset.rows(space.size.minimum(space.start_size)), subset.tags)
        solver = self.solvers.choose(Stage.FINISH, 0)
        goal = Goal(xtol=subset.space.precision.half, gtol=self.plan.gtol)
        objective.values(x.flatten(0, 1), tags)  # So that there is a best point, whatever happens.
        self.stopping.forget(subset, subset.rows(objective.best.read().rank))
        population.admit(subset, subset.descend(solver, x[:, 1:], goal))
