"""Constrained descent by SQP: onto the linear entries, downhill, and onto the others."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._problem.tags import LaneTags
from ..descent import has_diverged
from ..solver import Goal, LaneStatus, LocalResult
from .linearise import Lineariser
from .objective import ConstrainedObjective
from .restoration import rank_leniently, restore
from .sqp import Sqp, is_beside

_LISTING_ROUNDS = 6


def descend_by_sqp(
    solver: Sqp, objective: ConstrainedObjective, x: Tensor, tags: LaneTags, goal: Goal
) -> LocalResult:
    """The result's `f` is the rank, and only feasible points are `CONVERGED`."""
    space, x = objective.space, objective.space.project(x, tags)
    lineariser = Lineariser.checked_at(objective, x, tags)
    problems = 1 if tags.host is None else len(tags.by_problem.problems)
    started = len(x) if len(x) > 2 * problems and not goal.precise else 0
    solver = replace(solver, lineariser=lineariser, started=started)
    if started:  # The last step squares the error, and only the best end needs all its digits.
        goal = goal._replace(xtol=max(goal.xtol, min(space.eps**0.35, 1e-3)))
    elif goal.precise and len(x) > problems:  # Newton's method needs no more at a true minimum.
        solver = (
            replace(solver, rounds=min(solver.rounds, _LISTING_ROUNDS))
            if solver.difference
            else solver
        )
    ends = solver.descend(objective, lineariser.onto_linear(x, tags), tags, goal)
    if started:
        ends = _merged(objective, ends, tags, problems)
    facts = objective.is_feasible(ends.f), has_diverged(space, ends.x, ends.f, tags)
    feasible, diverged = map(to_host, facts)
    # A lane that was cut short lies a little outside the curved entries, and would rank last.
    rows = np.flatnonzero(~feasible & ((ends.status != LaneStatus.ABANDONED) | diverged))
    if len(rows) == 0:
        return ends
    index, tags = to_device(rows, x.device), tags.take(rows)
    end = rank_leniently(objective, restore(objective, ends.x[index], tags, 6, space.eps), tags)
    failed = rows[~to_host(objective.is_feasible(end.rank))]
    ends.status[failed[ends.status[failed] == LaneStatus.CONVERGED]] = LaneStatus.ABANDONED
    return ends._replace(
        x=ends.x.index_copy(0, index, end.x), f=ends.f.index_copy(0, index, end.rank)
    )


def _merged(
    objective: ConstrainedObjective, ends: LocalResult, tags: LaneTags, problems: int
) -> LocalResult:
    """A lane that was stopped on its way to the lowest end of its problem takes that end."""
    lanes = torch.arange(len(ends.x), device=ends.x.device).view(problems, -1)
    # Such a lane may be the lowest itself, by using up the tolerance.
    is_stopped = to_device(ends.status == LaneStatus.ABANDONED, ends.x.device)
    lowest = ends.f.masked_fill(is_stopped, torch.inf).view_as(lanes).argmin(1, keepdim=True)
    lowest = lanes.gather(1, lowest).expand_as(lanes).flatten()
    beside = is_beside(ends.x, ends.x[lowest], objective.constraints.span(ends.x, tags))
    index = lowest.where(is_stopped & beside & ~is_stopped[lowest], lanes.flatten())
    status = ends.status[to_host(index)]
    return ends._replace(
        x=ends.x[index], f=ends.f[index], status=status, grad_norm=ends.grad_norm[index]
    )
