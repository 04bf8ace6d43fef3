"""The point that violates the constraints least, where none meets them."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._evaluate import choose_rows
from ..._problem.tags import LaneTags
from ..descent import Descent
from ..lbfgs import Lbfgs
from ..solver import Goal, LaneStatus, LocalResult
from .multipliers import units_of_f
from .objective import ConstrainedObjective
from .restoration import rank_leniently
from .sqp import Sqp

_REWEIGHTINGS = 8
_ROUNDS = 24


def violate_least(
    solver: Descent[Any],
    objective: ConstrainedObjective,
    ends: LocalResult,
    tags: LaneTags,
    goal: Goal,
) -> LocalResult:
    """Lower the largest violation of the infeasible lanes, by Lawson's reweighted least squares."""
    constraints, eps, status = objective.constraints, objective.space.eps, ends.status.copy()
    rows = np.flatnonzero(~to_host(objective.is_feasible(ends.f)))
    if len(rows) == 0:
        return ends
    index, tags = to_device(rows, ends.x.device), tags.take(rows)
    best = rank_leniently(objective, ends.x[index], tags)
    solver = Lbfgs(rounds=_ROUNDS) if isinstance(solver, Sqp) else replace(solver, rounds=_ROUNDS)
    x, worst = best.x, best.violation.unsqueeze(1)
    _, gain, level = units_of_f(objective, x, tags)
    heavy = (gain + level) / eps**0.75 / worst / worst  # Beside this weight, f hardly counts.
    share: Tensor = torch.ones_like(constraints.lower).expand(len(x), -1)
    for _ in range(_REWEIGHTINGS):
        weight = (heavy * share).nan_to_num(1.0).clamp_min(torch.finfo(x.dtype).tiny)
        penalty = constraints.penalty(weight, torch.zeros_like(weight))
        x = solver.descend(objective, x, replace(tags, penalty=penalty), goal).x
        here = rank_leniently(objective, x, tags)
        best = choose_rows(here.rank < best.rank, here, best)
        previous = share
        share = share * constraints.excess(constraints.plain_values(x, tags)).abs()
        share = (share / share.amax(1, keepdim=True)).nan_to_num(1.0).clamp_min(1e-3)
        if to_host((share / previous - 1).abs().max() < eps**0.4):
            break
    # A lane that has become feasible after all still has its descent before it.
    feasible = to_host(objective.is_feasible(best.rank))
    status[rows] = np.where(feasible, LaneStatus.RUNNING, LaneStatus.ABANDONED)
    x, f = ends.x.index_copy(0, index, best.x), ends.f.index_copy(0, index, best.rank)
    return ends._replace(x=x, f=f, status=status)
