"""Constrained descent of large problems: an augmented Lagrangian with each lane's multipliers."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._evaluate import Candidate, choose_rows
from ..._problem.tags import LaneTags
from ..descent import Descent
from ..solver import Goal, LaneStatus, LocalResult
from .first_order import first_order
from .multipliers import Multipliers
from .objective import ConstrainedObjective
from .restoration import rank_leniently, restore

_UPDATES = 8
_PRECISE_UPDATES = 16
_OVERRUNS = 4
_LEFT_RUNNING = 0.15  # A search does not wait for this share of its lanes; it can resume the best.
_SAME_PLACE = 1e-2  # In spans.


def descend_by_penalty(
    solver: Descent[Any], objective: ConstrainedObjective, x: Tensor, tags: LaneTags, goal: Goal
) -> LocalResult:
    """Step onto the constraints, descend along them, and step onto them again, exactly.

    `solver` runs on the penalised values. The result's `f` is the rank, so feasible points come
    first, and only those can be `CONVERGED`.
    """
    eps, start = objective.space.eps, objective.space.project(x, tags)
    brief = replace(solver, rounds=min(solver.rounds, max(16, solver.rounds // 3)))
    x = restore(objective, start, tags, 4, eps**0.7)
    lanes = Multipliers(objective, x, tags, goal)
    for _ in range(_PRECISE_UPDATES if goal.precise else _UPDATES):
        lanes.update(solver if goal.precise else brief)
        running = (lanes.status == LaneStatus.RUNNING).mean()
        if running <= (0 if goal.precise else _LEFT_RUNNING) or lanes.overruns >= _OVERRUNS:
            break

    converged = lanes.status == LaneStatus.CONVERGED
    side = lanes.multiplier * to_device(converged, x.device).unsqueeze(1)
    enough = eps / 2 if goal.precise else 4 * eps
    x = restore(objective, lanes.x, tags, 4, enough, side)
    end = rank_leniently(objective, restore(objective, x, tags, 12, enough), tags)
    feasible = to_host(objective.is_feasible(end.rank))
    status = np.where(converged & ~feasible, LaneStatus.ABANDONED, lanes.status)
    if goal.precise:
        end, status = _no_worse_than(start, objective, tags, end, converged & feasible)
    return LocalResult(end.x, end.rank, status, lanes.grad_norm, lanes.first_grad_norm)


def _no_worse_than(
    start: Tensor,
    objective: ConstrainedObjective,
    tags: LaneTags,
    end: Candidate,
    converged: np.ndarray,
) -> tuple[Candidate, np.ndarray]:
    """Keep the start of a polish where it was better, as at a kink that the lane slid off.

    A lane that converged beside its start, and found nothing lower, has confirmed it.
    """
    before = rank_leniently(objective, start, tags)
    noise, constraints = first_order(objective, end.x, tags).noise, objective.constraints
    worse = end.rank > before.rank + noise
    beside = ((end.x - start).abs() <= constraints.span(start, tags) * _SAME_PLACE).all(1)
    confirmed = converged & to_host(beside | ~worse)
    return choose_rows(worse, before, end), np.where(
        confirmed, LaneStatus.CONVERGED, LaneStatus.RUNNING
    )
