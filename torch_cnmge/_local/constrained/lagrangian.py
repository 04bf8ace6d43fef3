"""Constrained descent: an augmented Lagrangian in which each lane has its own multipliers."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._objective.objective import Objective
from ..._objective.owners import Owners, to_device, to_host
from ..descent import Goal
from ..hessians.systems import System
from ..lanes import Ends, Verdict
from .multipliers import InnerDescent, Multipliers, units_of_f
from .penalty_newton import descend_on_model, suits
from .restoration import Standing, restore, stand
from .verification import appraise

_UPDATES = 8
_PRECISE_UPDATES = 16
_OVERRUNS = 4
_STRAGGLERS = 0.15  # A search does not wait for this share of its lanes; it can resume the best.
_SOFT = 30.0  # The first stiffness, for solvers that find a wall only by running into it.
_SAME_PLACE = 1e-2  # In spans.
_REWEIGHTINGS = 8
_REWEIGHTED_ROUNDS = 24


def descend_constrained(
    inner: InnerDescent,
    objective: Objective,
    system: System | None,
    x: Tensor,
    owners: Owners,
    goal: Goal,
    rounds: int,
) -> Ends:
    """Step onto the constraints, descend along them, and step onto them again, exactly.

    `inner` is the unconstrained descent with `system`. The ends' `f` is their rank, so feasible
    ones come first, and only those can be `CONVERGED`.
    """
    constraints, eps = objective.constraints, objective.space.eps
    assert constraints is not None
    stiffness, start = _SOFT, objective.space.project(x, owners)
    if system is not None and suits(system, len(x)):
        inner, stiffness = partial(descend_on_model, system.curvature), max(100.0, eps**-0.2)
    x = restore(objective, start, owners, 4, eps**0.7)
    lanes = Multipliers(objective, x, owners, goal, stiffness)
    for _ in range(_PRECISE_UPDATES if goal.precise else _UPDATES):
        lanes.update(inner, rounds if goal.precise else min(rounds, max(16, rounds // 3)))
        running = (lanes.verdict == Verdict.RUNNING).mean()
        if running <= (0 if goal.precise else _STRAGGLERS) or lanes.overruns >= _OVERRUNS:
            break

    converged = lanes.verdict == Verdict.CONVERGED
    side = lanes.multiplier * to_device(converged, x.device).unsqueeze(1)
    enough = eps / 2 if goal.precise else 4 * eps
    x = restore(objective, lanes.x, owners, 4, enough, side)
    end = stand(objective, restore(objective, x, owners, 12, enough), owners)
    feasible = to_host(constraints.is_feasible(end.rank))
    verdict = np.where(converged & ~feasible, Verdict.ABANDONED, lanes.verdict)
    if goal.precise:
        end, verdict = _no_worse_than(start, objective, owners, end, converged & feasible)
        end, verdict = _violate_least(inner, objective, owners, goal, rounds, end, verdict)
    return Ends(end.x, end.rank, verdict, lanes.grad_norm, lanes.first_grad_norm)


def _no_worse_than(
    start: Tensor, objective: Objective, owners: Owners, end: Standing, converged: np.ndarray
) -> tuple[Standing, np.ndarray]:
    """Keep the start of a polish where it was better, as at a kink that the lane slid off.

    A lane that converged beside its start, and found nothing lower, has confirmed it.
    """
    constraints = objective.constraints
    assert constraints is not None
    before, noise = stand(objective, start, owners), appraise(objective, end.x, owners).noise
    worse = end.rank > before.rank + noise
    beside = ((end.x - start).abs() <= constraints.span(start, owners) * _SAME_PLACE).all(1)
    confirmed = converged & to_host(beside | ~worse)
    return before.where(worse, end), np.where(confirmed, Verdict.CONVERGED, Verdict.RUNNING)


def _violate_least(
    inner: InnerDescent,
    objective: Objective,
    owners: Owners,
    goal: Goal,
    rounds: int,
    end: Standing,
    verdict: np.ndarray,
) -> tuple[Standing, np.ndarray]:
    """Lower the largest violation of the infeasible lanes, by Lawson's reweighted least squares."""
    constraints, eps = objective.constraints, objective.space.eps
    assert constraints is not None
    rows = np.flatnonzero(~to_host(constraints.is_feasible(end.rank)))
    if len(rows) == 0:
        return end, verdict
    index, owners = to_device(rows, end.x.device), owners.take(rows)
    best = Standing._make(field[index] for field in end)
    x, worst = best.x, best.violation.unsqueeze(1)
    _, gain, level = units_of_f(objective, x, owners)
    heavy = (gain + level) / eps**0.75 / worst / worst  # Beside this weight, f hardly counts.
    share = torch.ones_like(constraints.lower).expand(len(x), -1)
    for _ in range(_REWEIGHTINGS):
        weight = (heavy * share).nan_to_num(1.0).clamp_min(torch.finfo(x.dtype).tiny)
        penalty = constraints.penalty(weight, torch.zeros_like(weight))
        x = inner(x, replace(owners, penalty=penalty), goal, min(rounds, _REWEIGHTED_ROUNDS)).x
        here = stand(objective, x, owners)
        best = here.where(here.rank < best.rank, best)
        previous, share = (
            share,
            share * constraints.excess(constraints.plain_values(x, owners)).abs(),
        )
        share = (share / share.amax(1, keepdim=True)).nan_to_num(1.0).clamp_min(1e-3)
        if to_host((share / previous - 1).abs().max() < eps**0.4):
            break
    # A lane that has become feasible after all still has its descent before it.
    feasible = to_host(constraints.is_feasible(best.rank))
    verdict[rows] = np.where(feasible, Verdict.RUNNING, Verdict.ABANDONED)
    fields = (whole.index_copy(0, index, part) for whole, part in zip(end, best, strict=True))
    return Standing._make(fields), verdict
