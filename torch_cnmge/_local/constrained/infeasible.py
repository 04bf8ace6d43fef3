"""Finding the point that violates the constraints least, where no point meets them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._arrays import to_host
from ..._evaluate import Candidate, choose_rows
from ..._problem.tags import LaneTags
from ..descent import Descent
from ..lbfgs import Lbfgs
from ..solver import Goal
from .lagrangian import unit_of_f
from .objective import ConstrainedObjective, penalty_of
from .restoration import rank_leniently
from .sqp import Sqp

_REWEIGHTINGS, _ROUNDS = 8, 24


def violate_least(
    solver: Descent[Any], objective: ConstrainedObjective, x: Tensor, tags: LaneTags, goal: Goal
) -> Candidate:
    """Lower the largest excess from `x` (lanes, n), by Lawson's reweighted least squares."""
    constraints, precision = objective.constraints, objective.space.precision
    solver = Lbfgs(rounds=_ROUNDS) if isinstance(solver, Sqp) else replace(solver, rounds=_ROUNDS)
    best = rank_leniently(objective, x, tags)
    size_of_f = unit_of_f(objective, x, tags)[1] + best.fun.abs().nan_to_num(0.0, 0.0).unsqueeze(1)
    worst = best.violation.unsqueeze(1)
    heaviest = size_of_f / precision.fine / worst / worst  # Beside this weight, f hardly counts.
    share: Tensor = torch.ones_like(constraints.lower).expand(len(x), -1)
    for _ in range(_REWEIGHTINGS):
        weight = (heaviest * share).nan_to_num(1.0).clamp_min(torch.finfo(x.dtype).tiny)
        penalty = penalty_of(weight, torch.zeros_like(weight))
        x = solver.descend(objective, x, replace(tags, penalty=penalty), goal).x
        here = rank_leniently(objective, x, tags)
        best = choose_rows(here.rank < best.rank, here, best)
        previous, share = share, share * constraints.excess(constraints.plain_values(x, tags)).abs()
        share = (share / share.amax(1, keepdim=True)).nan_to_num(1.0).clamp_min(1e-3)
        if to_host((share / previous - 1).abs().max() < precision.loose):
            break
    return best
