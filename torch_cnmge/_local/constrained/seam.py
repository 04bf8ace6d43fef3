"""The local jobs that differ under constraints. Their callers never ask which case holds."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._evaluate import Objective
from ..._problem.tags import LaneTags
from ..descent import Descent
from ..solver import Goal, LaneStatus, LocalResult
from .infeasible import violate_least
from .lagrangian import descend_by_penalty, sizes_near, unit_of_f
from .objective import ConstrainedObjective, penalty_of
from .restoration import rank_leniently, restore
from .sqp import Sqp


def descend(
    solver: Descent[Any], objective: Objective, x: Tensor, tags: LaneTags, goal: Goal
) -> LocalResult:
    """Take `x` (lanes, n) downhill. The result's `f` is the rank. Only feasible lanes converge."""
    if not isinstance(objective, ConstrainedObjective):
        return solver.descend(objective, x, tags, goal)
    if isinstance(solver, Sqp):
        ends = solver.descend(objective, x, tags, goal)
    else:
        with sizes_near(objective.space, x, tags) if goal.precise else nullcontext():
            ends = descend_by_penalty(solver, objective, x, tags, goal)
    rows = np.flatnonzero(~to_host(objective.is_feasible(ends.f)))
    if len(rows) == 0:
        return ends

    # A lane that was cut short often lies just outside a curved limit, where it would rank last.
    index, tags = to_device(rows, x.device), tags.take(rows)
    restored = restore(objective, ends.x[index], tags, 12, objective.space.eps)
    end = rank_leniently(objective, restored, tags)
    ends = ends._replace(
        x=ends.x.index_copy(0, index, end.x), f=ends.f.index_copy(0, index, end.rank)
    )
    failed = np.flatnonzero(~to_host(objective.is_feasible(end.rank)))
    rows, status = rows[failed], ends.status
    status[rows[status[rows] == LaneStatus.CONVERGED]] = LaneStatus.ABANDONED
    if goal.precise and len(rows):
        index = to_device(rows, x.device)
        end = violate_least(solver, objective, ends.x[index], tags.take(failed), goal)
        ends.x[index], ends.f[index] = end.x, end.rank
        # A lane that has become feasible after all still has its descent before it.
        is_feasible = to_host(objective.is_feasible(end.rank))
        status[rows] = np.where(is_feasible, LaneStatus.RUNNING, LaneStatus.ABANDONED)
    return ends


def rank_of(objective: Objective, x: Tensor, tags: LaneTags) -> Tensor:
    """(lanes,) evaluate and rank `x` (lanes, n)."""
    if isinstance(objective, ConstrainedObjective):
        return rank_leniently(objective, x, tags).rank
    return objective.evaluate(x, tags).f


def with_every_limit_active(objective: Objective, x: Tensor, tags: LaneTags) -> LaneTags:
    """Tags under which the Hessian at `x` (1, n) has all the couplings that a descent can meet."""
    if not isinstance(objective, ConstrainedObjective):
        return tags
    lower, upper = objective.constraints.lower, objective.constraints.upper
    values, scale = objective.constraints.scales(x, tags)
    weight = unit_of_f(objective, x, tags)[1] / scale / scale
    # These multipliers shift every entry to one scale outside a limit.
    outside = (upper + scale).where(upper.isfinite(), lower - scale)
    multiplier = (weight * (outside - values)).nan_to_num(0.0, 0.0, 0.0)
    return replace(tags, penalty=penalty_of(weight, multiplier))


def wrap_constraints(objective: Objective, wrap: Callable[[Any], Any]) -> None:
    """Give `objective` its own copy of the constraints, with `wrap` applied to each function."""
    if isinstance(objective, ConstrainedObjective):
        objective.constraints = copy.copy(objective.constraints)
        objective.constraints.functions = list(map(wrap, objective.constraints.functions))


def dense_entries(objective: Objective) -> int:
    """The number of entries of the constraints if SQP can handle them, and otherwise 0."""
    if isinstance(objective, ConstrainedObjective) and objective.constraints.linear is not None:
        return len(objective.constraints.lower)
    return 0
