"""Constrained descent: an augmented Lagrangian in which each lane has its own multipliers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._objective.constraints import ConstraintSet
from .._objective.objective import Objective
from .._objective.owners import Owners, to_device, to_host
from .descent import Goal
from .lanes import Ends, Verdict

# Runs unconstrained lanes from the given starts.
InnerDescent = Callable[[Tensor, Owners, Goal], Ends]

_UPDATES = 14


def descend_constrained(
    inner: InnerDescent,
    objective: Objective,
    constraints: ConstraintSet,
    x: Tensor,
    owners: Owners,
    goal: Goal,
) -> Ends:
    """Alternate descents and multiplier updates. The ends' `f` is their rank: feasible first."""
    goal = replace(goal, ftol=None, bar=None)  # Those are in ranks, not in penalised values.
    x, _, g = objective.evaluate(x, owners)
    weight = _first_weights(objective, constraints, x, g, owners) * (100 if goal.precise else 1)
    penalty = torch.stack([weight, torch.zeros_like(weight)], dim=1)
    verdict, rows = np.zeros(len(x), dtype=np.int64), np.arange(len(x))
    previous = torch.full_like(weight, torch.inf)
    for _ in range(_UPDATES):
        index, lanes = to_device(rows, x.device), owners.take(rows)
        ends = inner(x[index], replace(lanes, penalty=penalty), goal)
        x = x.index_copy(0, index, ends.x)
        excess = constraints.shifted_excess(constraints.values(ends.x, lanes).detach(), penalty)
        weight, multiplier = penalty.unbind(1)
        # Zero where the constraint holds and its multiplier is complementary.
        residual = (excess - multiplier / weight).abs()
        met = to_host(residual.amax(1) <= constraints.tol / 2)
        verdict[rows] = np.where(met | (ends.verdict == Verdict.ABANDONED), ends.verdict, 0)
        slow = (residual > previous / 10) & (residual > constraints.tol / 2)
        penalty = torch.stack([weight.where(~slow, weight * 10), weight * excess], dim=1)
        going = np.flatnonzero(verdict[rows] == Verdict.RUNNING)
        if len(going) == 0:
            break
        index = to_device(going, x.device)
        rows, penalty, previous = rows[going], penalty[index], residual[index]
    x, f = objective.values(x, owners)
    violation = constraints.violation(constraints.values(x, owners).detach())
    return Ends(x, constraints.rank(f, violation), verdict)


def _first_weights(
    objective: Objective, constraints: ConstraintSet, x: Tensor, g: Tensor, owners: Owners
) -> Tensor:
    """(lanes, m) weights at which a step of a tenth of the reach costs what it gains in f."""
    space = objective.space
    step = space.inward(x, space.reach(x, owners) / 10, owners)
    wave = torch.arange(1, 4 * space.n + 1, dtype=x.dtype, device=x.device).square().sin()
    near = (x.unsqueeze(1) + step.unsqueeze(1) * wave.view(4, -1).abs()).flatten(0, 1)
    moved = constraints.values(space.project(near, owners.repeat(4)), owners.repeat(4)).detach()
    change = moved.view(len(x), 4, -1) - constraints.values(x, owners).detach().unsqueeze(1)
    gain = (g * step).norm(dim=1, keepdim=True)
    weight = gain / change.square().mean(1)
    return weight.where((weight > 0) & (weight < torch.inf), 1.0)
