"""Polishing the best point, putting it to the verdict, and keeping the lowest that passed."""

import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Candidate, Incumbent, choose_rows, take_rows
from .._findings import Flaw
from .._local import Descent, Goal, LaneStatus, LocalResult
from .._local.solver import keep_lanes
from .._local.subset import ProblemSubset
from .._saving import Stateful
from .._verify.examination import Limits
from .._verify.noise import resolution
from .._verify.poll import Poll
from .._verify.verdict import Verdict
from . import tuning
from .base import Answer
from .conditioning import descend_if_ill_conditioned
from .hessians import Hessians
from .kinks import poll_past_kinks
from .plan import Plan
from .pool import Pool
from .population import Population
from .schedule import Activity, Schedule
from .solvers import Solvers, Stage, long_lbfgs


class Minimum(NamedTuple):
    """A point that was polished and polled. The first fields are a `Candidate`'s."""

    rank: Tensor
    x: Tensor
    fun: Tensor
    grad: Tensor
    violation: Tensor
    noise: Tensor  # A rank that is lower by no more than this is the same minimum.


class Remarks(NamedTuple):
    """(problems,) the findings of the verdict that the search must act on."""

    is_suspect: np.ndarray  # The best value may have won by its rounding error.
    is_moved: np.ndarray  # There is a lower point to go on from, or there are better sizes.
    is_flawed: np.ndarray  # More rounds would not make the best point a minimum.


def polish_goal(plan: Plan) -> Goal:
    return Goal(xtol=4 * plan.space.eps, gtol=plan.gtol, exact=True, precise=True)


def _has_stood_still(subset: ProblemSubset, seen: Candidate, found: Poll) -> np.ndarray:
    """(problems,) whether a whole polish changed neither x nor f by more than they resolve.

    Towards a minimum of zero, an ill-conditioned descent gains a share of f for ever.
    """
    point, space = found.point, subset.space
    move = ((point.x - seen.x) / space.reach(seen.x, subset.tags)).abs().amax(1)
    is_level = seen.rank - point.rank <= found.noise
    return to_host((move <= space.precision.tight) & is_level & ~found.is_steep)


@dataclass
class Refinement(Stateful):
    """Keeps the lowest verified minimum of each problem."""

    _plan: Plan
    _solvers: Solvers
    _population: Population
    _generator: torch.Generator
    _hessians: Hessians
    _verdict: Verdict
    _schedule: Schedule
    saved = ("verified", "_flawed_record", "_moves")

    def __post_init__(self) -> None:
        x0 = self._plan.space.x0
        zero = torch.zeros_like(x0[:, 0])
        self.verified = Incumbent(Minimum(zero + math.inf, x0, zero, x0 * 0, zero, zero))
        self._flawed_record = np.full(len(x0), math.inf)  # The last record that had a flaw.
        self._moves = np.zeros(len(x0), dtype=np.int64)  # How often a scan sent a problem on.

    @property
    def is_affordable(self) -> bool:
        """Whether a record may be polished now, although a lower one may follow."""
        budget = self._plan.objective.budget
        is_ending = budget.spent.max() > tuning.LAST_STRETCH * budget.max_evals
        if budget.deadline < math.inf:
            elapsed = time.monotonic() - budget.began
            is_ending |= elapsed > tuning.LAST_STRETCH * (budget.deadline - budget.began)
        # A costly polish may take as long as the search so far, so it is paid for in advance.
        is_late = self._plan.profile.polishes_late and not self._is_near
        ahead = tuning.CALLS_OF_A_POLISH if is_late else 0
        return bool(is_ending) or self._schedule.allows(Activity.POLISH, ahead)

    @property
    def _is_near(self) -> bool:
        """Whether the target is so close that a polish might reach it."""
        objective = self._plan.objective
        if objective.target is None:
            return False
        parents = self._population.parents
        gap = parents.f[:, 0] - objective.target
        scale = parents.spread.where(parents.spread > 0, objective.start_value - objective.target)
        return bool(to_host((gap <= tuning.NEAR_TARGET * scale).any()))

    def answer(self) -> Answer:
        """The best point of each problem, and whether it is as low as a verified minimum."""
        objective = self._plan.objective
        best, minimum = objective.best.read(), self.verified.read()
        found = minimum.rank < math.inf
        noise = minimum.noise + resolution(best.rank, 0.0, objective.space.eps)
        is_minimum = found & (minimum.rank <= best.rank + noise)
        # In a tie the polished point is the better answer, as its gradient is smaller.
        tie = found & objective.is_tie(minimum.rank, best.rank, minimum.noise)
        if objective.target is not None:
            tie &= (minimum.rank <= objective.target) | (best.rank > objective.target)
        if not objective.derivative.by_autograd:
            # A point of a finite difference may be the lowest by rounding, and has no gradient.
            lacks_gradient = (is_minimum & best.grad.isnan().all(1)).unsqueeze(1)
            best = best._replace(grad=minimum.grad.where(lacks_gradient, best.grad))
        return Answer(choose_rows(tie, Candidate(*minimum[:5]), best), to_host(is_minimum))

    def refine(self, subset: ProblemSubset, due: np.ndarray, record: np.ndarray) -> Remarks:
        """Polish the problems that are `due`, if they have seen a value below their minimum."""
        budget, problems = subset.objective.budget, subset.problems
        remarks = Remarks(*np.zeros((3, len(subset.space.x0)), dtype=bool))
        due = due & budget.running[problems] & (record < self._flawed_record[problems])
        if due.any():
            minimum, rank = self.verified.read(), subset.objective.best.read().rank
            due &= to_host(subset.rows(rank < minimum.rank - minimum.noise))
        if due.any():
            with self._schedule.doing(Activity.POLISH):
                self._polish(subset.where(due), remarks)
        # Another polish of the same point would find the same flaw.
        is_final = remarks.is_flawed[problems] & ~remarks.is_moved[problems]
        self._flawed_record[problems[is_final]] = record[is_final]
        return Remarks(*(mask[problems] for mask in remarks))

    def has_no_limit(self, subset: ProblemSubset, record: np.ndarray) -> np.ndarray:
        """(problems,) whether the verdict on the record was that f falls without limit there."""
        flaws = self._verdict.flaws[subset.problems]
        is_current = record == self._flawed_record[subset.problems]
        return is_current & np.isin(flaws, (Flaw.RUNAWAY, Flaw.POLE))

    def forget(self, subset: ProblemSubset) -> None:
        self.verified.forget(subset.index)
        self._flawed_record[subset.problems] = math.inf

    def _polish(self, subset: ProblemSubset, remarks: Remarks) -> None:
        """Descend from the best point and poll the end. If a neighbour is lower, go on from it."""
        seen = take_rows(subset.objective.best.read(), subset.index)
        parents = self._population.parents
        is_parent = subset.rows(parents.f[:, :1]) <= seen.rank.unsqueeze(1)
        x, goal = subset.rows(parents.x[:, 0]).where(is_parent, seen.x), polish_goal(self._plan)
        has_end = np.zeros(subset.space.problems, dtype=bool)
        x, has_end[subset.problems] = descend_if_ill_conditioned(self._hessians, subset, x)
        for attempt in range(tuning.POLLS):
            solver, x = self._solvers.choose(Stage.POLISH, attempt), x.unsqueeze(1)
            if attempt and solver.cost.order > 1:  # Newton's Hessian may be why it stopped short.
                x = subset.descend(long_lbfgs(self._plan, tuning.RETRY_ROUNDS), x, goal).x
            ends = self._descend(subset, solver, x, goal)
            parts = self._plan, self._solvers, self._generator, self._descend
            found, finished = poll_past_kinks(*parts, subset, ends, goal)
            if not (attempt or finished.all()):
                finished |= _has_stood_still(subset, seen, found)
            again = finished & to_host(found.is_beaten & ~found.is_singular)
            again &= attempt + 1 < tuning.POLLS
            if not again.all():
                rows = np.flatnonzero(~again)
                some = keep_lanes(found, rows, to_device(rows, x.device)) if again.any() else found
                self._judge(subset.where(~again), some, finished[rows], has_end, remarks)
            if not again.any():
                break
            subset = subset.where(again)
            x = subset.rows(subset.objective.best.read().x)

    def _judge(
        self,
        subset: ProblemSubset,
        found: Poll,
        finished: np.ndarray,
        has_end: np.ndarray,
        remarks: Remarks,
    ) -> None:
        """Accept the points that pass the verdict, and go on from any lower point that it met."""
        plan, problems, device = self._plan, subset.problems, subset.space.device
        # A scan goes far, where one call of a simulation may not return.
        limits = Limits(plan.points, 0 if plan.is_simulation else plan.side_gradients, plan.gtol)
        has_ended, is_floor = (to_device(mask, device) for mask in (finished, has_end[problems]))
        outcome = self._verdict.examine(subset, found, has_ended | is_floor, limits, is_floor)
        is_suspect = outcome.is_suspect
        is_moved = outcome.is_moved & ~is_suspect & (self._moves[problems] < tuning.MOVES)
        self._moves[problems] += is_moved
        remarks.is_suspect[problems], remarks.is_moved[problems] = is_suspect, is_moved
        remarks.is_flawed[problems] = ~np.isin(outcome.flaw, (Flaw.NONE, Flaw.SLOPE))
        is_sound = outcome.flaw == Flaw.NONE
        self._population.on_kinks[problems] |= is_sound & to_host(found.is_steep)
        if is_moved.any():
            size = outcome.size * to_device(is_moved, device).unsqueeze(1)
            subset.space.resize(size, subset.tags)
            moved = subset.where(is_moved)
            self.forget(moved)  # The noise of its minimum was measured at the old sizes.
            best = take_rows(subset.objective.best.read(), moved.index)
            self._population.adopt(moved, best.x.unsqueeze(1), best.rank.unsqueeze(1))
        if subset.objective.careful[problems].any():  # The poll saw values raised by their errors.
            found = found._replace(point=found.point._replace(fun=outcome.value))
        self.accept(subset, found.point, outcome.noise, found.grad_norm, is_sound)

    def _descend(
        self, subset: ProblemSubset, solver: Descent[Any], x: Tensor, goal: Goal
    ) -> LocalResult:
        """From `x` (problems, 1, n). The ends become parents, but only a poll makes them minima."""
        ends = subset.descend(solver, x, goal)
        unverified = np.where(ends.status, int(LaneStatus.ABANDONED), int(LaneStatus.RUNNING))
        self._population.admit(subset, ends._replace(status=unverified))
        return LocalResult._make(column[:, 0] for column in ends)

    def keep(
        self, subset: ProblemSubset, point: Candidate, noise: Tensor, kept: np.ndarray
    ) -> Tensor:
        """Offer the points that are to be `kept` as verified. Returns their ranks."""
        rank = point.rank.where(to_device(kept, subset.space.device), math.inf)
        self.verified.offer(Minimum(rank, *point[1:], noise), subset.tags)
        return rank

    def accept(
        self,
        subset: ProblemSubset,
        point: Candidate,
        noise: Tensor,
        grad_norm: Tensor,
        kept: np.ndarray,
    ) -> None:
        """`keep` the points, and also list them among the minima."""
        rank = self.keep(subset, point, noise, kept)
        pool = Pool(*(t.unsqueeze(1) for t in (point.x, rank, grad_norm)))
        # The point that violates the constraints least is no minimum.
        self._population.keep_minima(subset, pool.where(subset.objective.is_feasible(pool.f)))
