"""Breeding: the first starts, and the children of each later generation."""

import math

import torch

from .._local.lanes import Verdict
from .._objective.owners import to_device, to_host
from . import starts, sweep
from .cohort import Cohort
from .operators import OPERATORS, Payoff
from .toolkit import Solver

_FIRST_SWEEP_POINTS = 64
_RESTART_AFTER = 6  # Generations in which the best parent did not improve.


def explore(cohort: Cohort, solver: Solver, lanes: int) -> None:
    """The first generation: `x0`, and as much else as costs little beside it."""
    state, brood, band = cohort.state, cohort.brood(), cohort.toolkit.band
    children = [brood.parents.x[:, :1]]
    if (
        band is not None
        and band.ordering.width == 0
        and cohort.plan.can_use("sweep", _FIRST_SWEEP_POINTS)
    ):
        children.append(sweep.sweep(brood, 1, _FIRST_SWEEP_POINTS, 6.0, 6.0))
    if lanes > len(children):
        children.append(starts.fresh(brood, lanes - len(children), 0.3, 10.0))
    ends = cohort.descend(solver, torch.cat(children, dim=1), cohort.goal(racing=True))
    state.anchor.index_copy_(0, cohort.index, ends.x[:, 0])
    state.anchor_running[cohort.problems] = ends.verdict[:, 0] != Verdict.CONVERGED
    if cohort.plan.is_crowded:
        lowest = ends.f.amin(1, keepdim=True)
        span = (ends.f.nan_to_num(0.0, 0.0) - lowest).amax(1, keepdim=True).maximum(lowest.abs())
        agreeing = (ends.f <= lowest + span * math.sqrt(cohort.space.eps)).sum(1)
        state.confirmed[cohort.problems] = to_host(agreeing > 1)
    cohort.admit(ends)


def evolve(cohort: Cohort, solver: Solver, lanes: int, payoff: Payoff) -> None:
    """Make children, descend every one, and select."""
    state, brood = cohort.state, cohort.brood()
    parents = int(state.distinct_parents[cohort.problems].max())
    counts = payoff.share(lanes, parents, cohort.toolkit)
    children = [op.make(brood, int(k)) for op, k in zip(OPERATORS, counts, strict=True) if k]
    ends = cohort.descend(solver, torch.cat(children, dim=1), cohort.goal(racing=True))
    reward = cohort.admit(ends)
    if parents:
        payoff.record(counts, reward.mean(0))
    # A solver that leaves many lanes unfinished gives way to the other.
    is_full_length = parents > 0 and state.generation >= 4
    if is_full_length and (ends.verdict == Verdict.RUNNING).mean() > 0.25:
        state.prefers_newton = solver.system is None


def restart_if_stuck(cohort: Cohort) -> None:
    """Forget parents that have all fallen into one funnel. The best point and minima are kept."""
    state = cohort.state
    stuck = cohort.problems[state.stuck[cohort.problems] >= _RESTART_AFTER]
    if len(stuck) and cohort.plan.can_use("restarts"):
        state.parents.f.index_fill_(0, to_device(stuck, cohort.space.device), math.inf)
        state.distinct_parents[stuck] = state.stuck[stuck] = state.attempts[stuck] = 0
