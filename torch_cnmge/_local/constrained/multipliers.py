"""The outer iteration of an augmented Lagrangian: each lane's weights and multipliers."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._problem.tags import LaneTags
from ..descent import Descent
from ..solver import Goal, LaneStatus, keep_lanes
from .normals import estimate_multipliers
from .objective import ConstrainedObjective

_SOFT = 30.0  # The first stiffness, as the solvers notice a limit only by crossing it.
_FAST = 0.01  # A residual that shrinks by this factor in one update needs no stiffer weight.
_STALLED = 0.7  # One that shrinks by less than this has not responded at all.
_STALLS = 3  # In a row, after which a lane gives up.


class Units(NamedTuple):
    """What f is like around some points."""

    g: Tensor  # (lanes, n)
    gain: Tensor  # (lanes, 1) its unit: what it changes by as one variable moves by its span
    level: Tensor  # (lanes, 1) its magnitude


def units_of_f(objective: ConstrainedObjective, x: Tensor, tags: LaneTags) -> Units:
    """A neighbour is asked too, as `x` may be where f alone is stationary."""
    constraints = objective.constraints
    _, f, g = objective.evaluate(constraints.neighbours(x, tags, 1), tags.repeat(2))
    g = g.reshape(len(x), 2, -1)
    slopes = (g * constraints.span(x, tags).unsqueeze(1)).nan_to_num(0.0, 0.0, 0.0).abs()
    gain = slopes.mean(2).amax(1, keepdim=True)
    level = f[::2].unsqueeze(1).abs().nan_to_num(0.0, 0.0)
    # If f is flat, any weight serves that its rounding does not hide.
    return Units(g[:, 0], gain.where(gain > 0, level.masked_fill(level == 0, 1.0)), level)


class Multipliers:
    """The method of Hestenes, Powell and Rockafellar. Finished lanes keep their rows.

    A weight is a stiffness times the unit of f over the squared unit of its entry, and residuals
    are measured in those units too. So nothing depends on how x, f or c are scaled. At a
    stiffness of 100, f can push a lane about a hundredth of a span outside.
    """

    def __init__(
        self, objective: ConstrainedObjective, x: Tensor, tags: LaneTags, goal: Goal
    ) -> None:
        self.objective, self.constraints, self.tags = objective, objective.constraints, tags
        self.x, self.goal, eps = x, goal, objective.space.eps
        # The last step onto the constraints squares the error, so a search needs few digits.
        self.close = min(eps**0.25, 1e-3)
        self.enough = eps**0.75 if goal.precise else self.close
        g, self.gain, self.level = units_of_f(objective, x, tags)
        values, self.scale = self.constraints.scales(x, tags)  # (lanes, m), as are the rest.
        self.outside = self.constraints.excess(values).abs()
        self.stiffness = torch.full_like(values, _SOFT)
        self.residual = torch.full_like(values, math.inf)
        estimate = estimate_multipliers(objective, x, tags, g, values, self.scale)
        self.restorable = estimate is not None  # If not, the updates alone must reach feasibility.
        most = self.weight * self.scale
        self.multiplier = torch.zeros_like(most) if estimate is None else estimate[0]
        self.multiplier = self.multiplier.clamp(-most, most)
        self.first_grad_norm = g.abs().amax(1)  # (lanes,) of f
        self.grad_norm = torch.full_like(x[:, 0], math.nan)  # (lanes,) of the Lagrangian
        self.status = np.zeros(len(x), dtype=np.int64)
        self.stalls = np.zeros(len(x), dtype=np.int64)
        self.updates = 0
        self.overruns = 0  # Updates in which no descent ended within its rounds.

    @property
    def weight(self) -> Tensor:
        limits = torch.finfo(self.x.dtype)
        weight = self.gain / self.scale * self.stiffness / self.scale
        return weight.nan_to_num(1.0).clamp(limits.tiny, limits.max)

    def update(self, inner: Descent[Any]) -> None:
        """One descent in the running lanes, and then their new multipliers and weights."""
        constraints, rows = self.constraints, np.flatnonzero(self.status == LaneStatus.RUNNING)
        index, tags = to_device(rows, self.x.device), self.tags.take(rows)
        if self.updates == 1:  # The first descent is the long one, and may have changed the units.
            _, self.gain[index], self.level[index] = units_of_f(self.objective, self.x[index], tags)
        start, scale, previous = self.x[index], self.scale[index], self.residual[index]
        weight, multiplier = self.weight[index], self.multiplier[index]
        lift: Tensor | float = 0.0
        if self.goal.precise:
            # A descent judges rounding by the size of its value, which must reflect that of λ c.
            lift = multiplier.abs() * scale + 2 * self.level[index] / scale.shape[1]
        penalty = constraints.penalty(weight, multiplier, lift)
        goal = keep_lanes(self.goal, rows, index)
        ends = inner.descend(self.objective, start, replace(tags, penalty=penalty), goal)

        values, new_scale = constraints.scales(ends.x, tags)
        excess = constraints.shifted_excess(values, weight, multiplier)
        # Zero where the entry holds and its multiplier is complementary.
        gap = (excess - multiplier / weight).abs().nan_to_num(math.inf)
        residual = gap / scale.minimum(new_scale)
        worst, outside = residual.amax(1), constraints.excess(values).abs()
        # A start that is far too large inflates the spans, and with them the scales.
        filled = (ends.x.abs() / constraints.span(ends.x, tags)).nan_to_num(0.0, 0.0).amax(1)
        tolerance = tags.gather(constraints.tolerance)
        met = (worst <= self.enough * 10 * filled) | (gap <= tolerance / 100).all(1)
        met &= worst <= self.enough
        if not self.restorable:
            met &= (gap <= tolerance / 2).all(1)
        stalled = worst > previous.amax(1) * _STALLED
        # Where f falls faster outside than the penalty rises, go back and try stiffer weights.
        escaped = (outside / scale).amax(1) > 1 + 2 * (self.outside[index] / scale).amax(1)
        self._judge(rows, ends.status, torch.stack([met, worst <= self.close, stalled, escaped]))

        converged = to_device(ends.status == LaneStatus.CONVERGED, start.device).unsqueeze(1)
        # A descent that ran out of rounds would only be slowed by much stiffer weights.
        growth = torch.where(stalled.unsqueeze(1), 100.0, 30.0).where(converged, 4.0)
        aim = previous.nan_to_num(posinf=0.0) * _FAST
        slow = residual > aim.where(converged, previous * _STALLED).clamp_min(self.enough / 4)
        back = escaped.unsqueeze(1)
        self.stiffness[index] *= growth.where(slow, 1.0).masked_fill(back, 100.0)
        self.x = self.x.index_copy(0, index, start.where(back, ends.x))
        self.multiplier[index] = multiplier.where(back, (weight * excess).nan_to_num(0.0))
        self.residual[index] = previous.where(back, residual)
        self.outside[index] = self.outside[index].where(back, outside)
        if self.updates == 0:
            self.scale[index] = scale.where(back, new_scale)
        # Once a lane is close, stiffer weights only add their rounding to its gradient.
        earlier = self.grad_norm[index].where(previous.amax(1) <= self.close, math.inf)
        self.grad_norm[index] = ends.grad_norm.minimum(earlier)
        self.updates += 1
        self.overruns += bool((ends.status == LaneStatus.RUNNING).all())

    def _judge(self, rows: np.ndarray, inner: np.ndarray, facts: Tensor) -> None:
        met, close, stalled, escaped = to_host(facts)
        self.stalls[rows] = (self.stalls[rows] + 1) * (stalled & (inner == LaneStatus.CONVERGED))
        status = np.where(met | (inner == LaneStatus.ABANDONED), inner, LaneStatus.RUNNING)
        # A residual that no weight moves is rounding if it is small, and otherwise a contradiction.
        stuck = np.where(close, LaneStatus.CONVERGED, LaneStatus.ABANDONED)
        status = np.where(self.stalls[rows] >= _STALLS, stuck, status)
        self.status[rows] = np.where(escaped, LaneStatus.RUNNING, status)
