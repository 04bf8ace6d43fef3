"""The local jobs that differ under constraints. Their callers never ask which case holds."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..._evaluate import Objective
from ..._problem.tags import LaneTags
from ..descent import Descent
from ..solver import Goal, LocalResult
from .dense import descend_by_sqp
from .infeasible import violate_least
from .lagrangian import descend_by_penalty
from .multipliers import units_of_f
from .objective import ConstrainedObjective
from .restoration import rank_leniently
from .sqp import Sqp


def descend(
    solver: Descent[Any], objective: Objective, x: Tensor, tags: LaneTags, goal: Goal
) -> LocalResult:
    """Take `x` (lanes, n) downhill. The result's `f` is the rank."""
    if not isinstance(objective, ConstrainedObjective):
        return solver.descend(objective, x, tags, goal)
    if isinstance(solver, Sqp):
        ends = descend_by_sqp(solver, objective, x, tags, goal)
    else:
        ends = descend_by_penalty(solver, objective, x, tags, goal)
    return violate_least(solver, objective, ends, tags, goal) if goal.precise else ends


def rank_of(objective: Objective, x: Tensor, tags: LaneTags) -> Tensor:
    """(lanes,) evaluate `x` (lanes, n)."""
    if isinstance(objective, ConstrainedObjective):
        return rank_leniently(objective, x, tags).rank
    return objective.evaluate(x, tags).f


def with_every_limit_active(objective: Objective, x: Tensor, tags: LaneTags) -> LaneTags:
    """Tags under which the Hessian at `x` (1, n) has all the couplings that a descent can meet."""
    if not isinstance(objective, ConstrainedObjective):
        return tags
    constraints = objective.constraints
    values, scale = constraints.scales(x, tags)
    weight = units_of_f(objective, x, tags).gain / scale / scale
    outside = (constraints.upper + scale).where(
        constraints.upper.isfinite(), constraints.lower - scale
    )
    multiplier = (weight * (outside - values)).nan_to_num(0.0, 0.0, 0.0)
    return replace(tags, penalty=constraints.penalty(weight, multiplier))


def wrap_constraints(objective: Objective, wrap: Callable[[Any], Any]) -> None:
    """Give `objective` constraints of its own, with `wrap` applied to each function."""
    if isinstance(objective, ConstrainedObjective):
        objective.constraints = copy.copy(objective.constraints)
        objective.constraints.functions = list(map(wrap, objective.constraints.functions))


def dense_entries(objective: Objective) -> int:
    """How many entries the constraints have, if SQP can hold their Jacobian; otherwise 0."""
    if isinstance(objective, ConstrainedObjective) and objective.constraints.linear is not None:
        return len(objective.constraints.lower)
    return 0
