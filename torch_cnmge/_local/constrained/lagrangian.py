"""Descent by an augmented Lagrangian, for large problems and for accelerators.

An unconstrained solver descends f plus a penalty. Each lane then updates its multipliers, and
stiffens the entries that improved too slowly (Nocedal and Wright, section 17.4).
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._linalg import or_one
from ..._problem.space import Space
from ..._problem.tags import LaneTags
from ..descent import Descent
from ..solver import Goal, LaneStatus, LocalResult, keep_lanes
from .first_order import estimate_multipliers
from .objective import ConstrainedObjective, penalty_of
from .restoration import rank_leniently, restore

_UPDATES, _PRECISE_UPDATES = 8, 16
_LEFT_RUNNING = 0.15  # A search may leave this share of its lanes unfinished, and resume the best.
_STIFFNESS = 30.0  # The first stiffness, and the factor by which it grows.
_FAST = 0.01  # A residual that one update multiplies by this needs no stiffer weight.
_STALLED = 0.7  # A residual that one update multiplies by more than this has stalled.
_STALLS = 3  # A lane ends after this many stalls in a row.


def descend_by_penalty(
    solver: Descent[Any], objective: ConstrainedObjective, x: Tensor, tags: LaneTags, goal: Goal
) -> LocalResult:
    """Step onto the constraints, descend along them with `solver`, and step onto them again."""
    space = objective.space
    x = restore(objective, space.project(x, tags), tags, 8, space.precision.fine)
    if not goal.precise:  # While the multipliers are rough, a long descent gains little.
        solver = replace(solver, rounds=min(solver.rounds, max(16, solver.rounds // 3)))
    lanes = _Lanes(objective, x, tags, goal)
    for _ in range(_PRECISE_UPDATES if goal.precise else _UPDATES):
        lanes.update(solver)
        if (lanes.status == LaneStatus.RUNNING).mean() <= (0 if goal.precise else _LEFT_RUNNING):
            break
    is_converged = to_device(lanes.status == LaneStatus.CONVERGED, x.device).unsqueeze(1)
    enough = space.eps / 2 if goal.precise else 4 * space.eps
    x = restore(objective, lanes.x, tags, 4, enough, lanes.multiplier * is_converged)
    end = rank_leniently(objective, x, tags)
    return LocalResult(end.x, end.rank, lanes.status, lanes.grad_norm, lanes.first_grad_norm)


@contextmanager
def sizes_near(space: Space, x: Tensor, tags: LaneTags) -> Iterator[None]:
    """For a while, cut the sizes of the variables to about 1000 times those of `x` (lanes, n).

    A start that was far too large inflates the sizes, and with them the scales and the weights.
    """
    size = space.size
    share = (x / tags.gather(size)).abs().amax(1, keepdim=True).nan_to_num(1.0) * 1e3
    problem = (
        torch.zeros_like(share, dtype=torch.long) if tags.index is None else tags.index[:, None]
    )
    share = torch.zeros_like(size[:, :1]).scatter_reduce(0, problem, share, "amax")
    space.size = size * or_one(share.clamp_max(1.0))
    try:
        yield
    finally:
        space.size = size


def unit_of_f(objective: ConstrainedObjective, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
    """The gradient at `x`, and (lanes, 1) the mean change in f as a variable moves by its span."""
    _, f, g = objective.evaluate(x, tags)
    gain = (g * objective.constraints.span(x, tags)).nan_to_num(0.0, 0.0, 0.0).abs().mean(1)
    # If f is flat, any unit serves that is not lost in the rounding of f.
    gain = gain.where(gain > 0, f.abs().nan_to_num(0.0, 0.0))
    return g, or_one(gain).unsqueeze(1)


class _Lanes:
    """The points, weights and multipliers of all lanes. Finished lanes keep their rows.

    A weight is a stiffness times the expected multiplier, over the scale of its entry. So nothing
    depends on the units of x, f or c, and at a stiffness of 30, f can push a lane about a
    thirtieth of a span outside. A *residual* is an entry's excess, or its distance from the limit
    if it has a multiplier, in scales.
    """

    def __init__(
        self, objective: ConstrainedObjective, x: Tensor, tags: LaneTags, goal: Goal
    ) -> None:
        self.objective, self.x, self.tags, self.goal = objective, x, tags, goal
        g, unit = unit_of_f(objective, x, tags)
        values, self.scale, _, estimate = estimate_multipliers(objective, x, g, tags)
        self.can_restore = estimate is not None  # If not, the updates alone must reach feasibility.
        # (lanes, m) each:
        self.multiplier = torch.zeros_like(values) if estimate is None else estimate
        self.weight = _STIFFNESS * (unit / self.scale + self.multiplier.abs()) / self.scale
        self.residual = torch.full_like(values, math.inf)
        # (lanes,) each:
        self.outside = (objective.constraints.excess(values) / self.scale).abs().amax(1)
        self.first_grad_norm = g.abs().amax(1)
        self.grad_norm = torch.full_like(x[:, 0], math.nan)  # Of the Lagrangian.
        self.status = np.full(len(x), int(LaneStatus.RUNNING))
        self.stalls = np.zeros(len(x), dtype=np.int64)

    def update(self, solver: Descent[Any]) -> None:
        """Descend once in the running lanes, and then renew their multipliers and weights."""
        objective, precision = self.objective, self.objective.space.precision
        rows = np.flatnonzero(self.status == LaneStatus.RUNNING)
        index, tags = to_device(rows, self.x.device), self.tags.take(rows)
        start, scale, previous = self.x[index], self.scale[index], self.residual[index]
        limits, multiplier = torch.finfo(start.dtype), self.multiplier[index]
        weight = self.weight[index].nan_to_num(1.0).clamp_min(limits.tiny)
        penalised = replace(tags, penalty=penalty_of(weight, multiplier))
        ends = solver.descend(objective, start, penalised, keep_lanes(self.goal, rows, index))

        values, new_scale = objective.constraints.scales(ends.x, tags)
        excess = objective.shifted_excess(values, weight, multiplier)
        gap = (excess - multiplier / weight).abs().nan_to_num(math.inf)
        residual = gap / scale.minimum(new_scale)
        # The last step onto the constraints squares the residual, so a search needs few digits.
        close = min(precision.coarse, 1e-3)
        enough, worst = precision.fine if self.goal.precise else close, residual.amax(1)
        met = worst <= enough
        if not self.can_restore:
            met &= (gap <= objective.allowance(tags) / 2).all(1)
        stalled = worst > previous.amax(1) * _STALLED
        # Outside the limits, f may fall faster than the penalty rises. Such a lane goes back.
        outside = (objective.constraints.excess(values) / scale).abs().amax(1)
        escaped = outside > 1 + 2 * self.outside[index]
        self._judge(rows, ends.status, torch.stack([met, worst <= close, stalled, escaped]))

        # A descent that ran out of rounds would only be slowed by much stiffer weights.
        converged = to_device(ends.status == LaneStatus.CONVERGED, start.device).unsqueeze(1)
        aim = (previous.nan_to_num(posinf=0.0) * _FAST).where(converged, previous * _STALLED)
        is_slow, back = residual > aim.clamp_min(enough / 4), escaped.unsqueeze(1)
        growth = torch.where(converged, _STIFFNESS, 4.0).where(is_slow, 1.0)
        self.weight[index] = weight * growth.masked_fill(back, 100.0)
        self.x = self.x.index_copy(0, index, start.where(back, ends.x))
        self.multiplier[index] = multiplier.where(back, (weight * excess).nan_to_num(0.0))
        self.residual[index] = previous.where(back, residual)
        self.outside[index] = self.outside[index].where(escaped, outside)
        self.grad_norm[index] = ends.grad_norm

    def _judge(self, rows: np.ndarray, inner: np.ndarray, facts: Tensor) -> None:
        """Set the status of `rows`, whose descents ended with the status `inner`."""
        met, close, stalled, escaped = to_host(facts)
        self.stalls[rows] = (self.stalls[rows] + 1) * (stalled & (inner == LaneStatus.CONVERGED))
        status = np.where(met | (inner == LaneStatus.ABANDONED), inner, LaneStatus.RUNNING)
        # A residual that no weight moves is rounding if it is small, and otherwise a contradiction.
        stuck = np.where(close, LaneStatus.CONVERGED, LaneStatus.ABANDONED)
        status = np.where(self.stalls[rows] >= _STALLS, stuck, status)
        self.status[rows] = np.where(escaped, LaneStatus.RUNNING, status)
