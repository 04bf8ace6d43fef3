"""The method of multipliers: descend a smooth form of f, improve its multipliers, and repeat."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._backends.batched import Batched
from ..._evaluate import Candidate, Objective, ranked
from ..._problem.tags import LaneTags
from ..constrained import seam
from ..descent import Descent
from ..lbfgs import Lbfgs
from ..sampler import Sampler
from ..solver import Check, Goal, LaneStatus, LocalResult
from .function import SmoothFunction

CLOSE = 1e-8  # A point on kinks must be shown to lie within this share of the minimum's value.
_PROBES, _PROBE_LENGTH = 4, 0.01  # Points that measure how fast each kink's argument changes.
_UPDATES, _PATIENCE = 60, 8  # Updates in all, and updates in a row that do not halve the gap.
_FINER = 1e-4  # `ExactingLbfgs` stops once it predicts a fall below this share of f's rounding.
# Unless the multipliers move by less than `_FAST` times their last move, the widths are multiplied
# by `_NARROWER`.
_FAST, _NARROWER = 0.2, 0.25


@dataclass(frozen=True, kw_only=True)
class ExactingLbfgs(Lbfgs):
    """Goes on after the value has settled, as the gap is of first order in the error of x.

    In float32 the gap would otherwise never close.
    """

    def judge(self, state: Any, last: Check) -> Check:
        check, (space, _, goal) = super().judge(state, last), state.lanes
        pace = abs(state.predicted_change[:, 0])
        least = abs(state.f) * (space.eps * _FINER)
        moves = (pace > least) & (self.step_size(state) > goal.xtol)
        is_early = moves & (check.status == int(LaneStatus.CONVERGED))
        status = space.xp.where(is_early, int(LaneStatus.RUNNING), check.status)
        return check._replace(status=status)


class _Progress:
    """How the gap of each lane has fallen. It steers the updates, so it is on the host."""

    def __init__(self, lanes: int, width: float) -> None:
        self.width = np.full(lanes, width)
        self.status = np.full(lanes, int(LaneStatus.RUNNING))
        self.move = np.full(lanes, math.inf)  # The multipliers' last move, times the width.
        self._halved_gap = np.full(lanes, math.inf)  # The gap when it last halved,
        self._waited = np.zeros(lanes, dtype=np.int64)  # and the updates since then.

    def goes_on(self, rows: np.ndarray, descent: np.ndarray, facts: np.ndarray) -> np.ndarray:
        """Which of the lanes `rows` need another update, given the status of their `descent`.

        A gap above its aim is accepted once it has stopped falling, if it is within the noise.
        """
        gap, aim, noise = facts
        halves = gap < self._halved_gap[rows] / 2
        self._halved_gap[rows[halves]] = gap[halves]
        self._waited[rows] = waited = (self._waited[rows] + 1) * ~halves
        is_closed = gap <= np.where(waited >= 2, noise, aim)
        has_ended = is_closed | (descent == LaneStatus.ABANDONED)
        self.status[rows] = np.where(has_ended, descent, LaneStatus.RUNNING)
        return (self.status[rows] == LaneStatus.RUNNING) & (waited < _PATIENCE)


class Smoothing:
    """A gate to the smooth form of an objective, for one point in each of some problems.

    The smooth form is nowhere above a convex f. So at its minimum, the *gap* between the two
    bounds how far f lies above its own minimum.
    """

    def __init__(
        self, objective: Objective, x: Tensor, tags: LaneTags, with_true_values: bool = True
    ) -> None:
        """The user's functions are recorded at the first of `x` (lanes, n), to find their kinks.

        `with_true_values` also calls `fun` at each point, so that the point may become the best.
        """
        self._objective, self.gate = objective, copy.copy(objective)
        self.gate.rejections = np.zeros_like(objective.rejections)
        self.gate.offer = self._offer_true_values  # type: ignore[method-assign]
        self.functions: list[SmoothFunction] = []  # Those that make kinks in a known way.
        self._width = 0.0  # As `begin` last set it.
        x, tags = x[:1], tags.take(slice(1))

        def smoothed(function: Batched) -> Any:
            smooth = SmoothFunction.of(function, x, tags, objective.memory / 2)
            if smooth is None:
                return function
            if with_true_values and function is objective.fun:
                smooth.true_job = objective.job
            self.functions.append(smooth)
            return smooth

        objective.budget.check()
        if objective.derivative.by_autograd and objective.budget.has_room(tags, 1):
            self.gate.fun = smoothed(objective.fun)
            objective.budget.charge(tags, 1)
        seam.wrap_constraints(self.gate, smoothed)

    def _offer_true_values(self, seen: Candidate, tags: LaneTags) -> None:
        """Smooth values never count as the best, but each came with a true value of `fun`."""
        objective, fun = self._objective, self.functions[0]
        if self.functions != [self.gate.fun] or objective.careful.any():
            return  # The rank would need the true constraints, or the rounding error.
        if fun.true_outputs and len(fun.true_outputs[0]) == len(seen.x):
            value, grad = fun.true_outputs
            rank = ranked(value).where(objective.is_feasible(seen.rank), math.inf)
            objective.offer(seen._replace(rank=rank, fun=value, grad=grad), tags)

    def begin(
        self, x: Tensor, tags: LaneTags, draw: Sampler, width: float, with_slopes: bool = True
    ) -> None:
        """Round the kinks over `width` times the reach of `x`.

        The multipliers are the kinks' slopes around `x` if `with_slopes`, and otherwise zero.
        """
        space, each, self._width = self.gate.space, tags.repeat(1 + _PROBES), width
        moves = draw.normal(_PROBES) * (space.reach(x, tags) * _PROBE_LENGTH).unsqueeze(1)
        points = torch.cat([x.unsqueeze(1), x.unsqueeze(1) + moves], dim=1).flatten(0, 1)
        for function in self.functions:
            function.state = ()
            found = self._survey(function, space.project(points, each), each)
            z, slopes = (t.view(len(x), 1 + _PROBES, -1) for t in found)
            units = (z[:, 1:] - z[:, :1]).abs().nan_to_num(0.0, 0.0).mean(1) / _PROBE_LENGTH
            # An argument that stands still here may move elsewhere.
            usual = units.mean(1, keepdim=True)
            units = units.where(units > 0, usual.where(usual > 0, 1.0))
            blank = x.new_ones(space.problems, function.count)
            starts = slopes.nanmean(1).nan_to_num(0.0) * with_slopes, units * width
            function.state = tuple(_put(blank, tags, t) for t in starts)

    def descend(
        self,
        solvers: Sequence[Descent[Any]],
        x: Tensor,
        tags: LaneTags,
        goal: Goal,
        noise: Tensor,
        trial: int,
    ) -> LocalResult:
        """From `x` (lanes, n), until each gap is within `noise` (lanes,). Returns true ranks.

        Each of the `solvers` goes on from the one before it. The method gives up if no descent
        converges within `trial` updates.
        """
        x, rank, norm = x.clone(), torch.full_like(noise, math.inf), torch.zeros_like(noise)
        rows, space = np.arange(len(x)), self.gate.space
        goal = goal._replace(xtol=space.eps / 2, exact=False)
        progress, has_converged = _Progress(len(x), self._width), False
        for update in range(_UPDATES):
            index, some = to_device(rows, x.device), tags.take(rows)
            for solver in solvers:
                ends = seam.descend(solver, self.gate, x[index], some, goal)
                x[index], norm[index] = ends.x, ends.grad_norm
            rank[index] = true = seam.rank_of(self._objective, ends.x, some)
            gap = (true - ends.f).abs().nan_to_num(math.inf, math.inf)
            aim = noise[index].minimum(true.abs() * max(CLOSE / 4, space.eps))
            facts = to_host(torch.stack([gap, aim, noise[index]])).astype(float)
            goes_on = progress.goes_on(rows, ends.status, facts)
            is_converged = ends.status == LaneStatus.CONVERGED
            has_converged |= bool(is_converged.any())
            if not goes_on.any() or (update + 1 >= trial and not has_converged):
                break

            move = self._update_multipliers(ends.x, some, goes_on) * progress.width[rows]
            is_slow = (move > progress.move[rows] * _FAST) & is_converged & goes_on
            can_narrow = progress.width[rows] > space.precision.tight
            factor = np.where(is_slow & can_narrow, _NARROWER, 1)
            self.narrow(some, to_device(factor, x.device, x.dtype))
            progress.move[rows], progress.width[rows] = move, progress.width[rows] * factor
            rows = rows[goes_on]
        return LocalResult(x, rank, progress.status, norm, norm)

    def _survey(self, function: SmoothFunction, x: Tensor, tags: LaneTags) -> list[Tensor]:
        """The kinks' arguments and slopes, (lanes, k) each. They need no call of the function."""
        size = self.gate.rows_that_fit()
        parts = [slice(start, start + size) for start in range(0, len(x), size)]
        found = [function.survey(x[part], tags.take(part))[1:] for part in parts]
        return [torch.cat(column) for column in zip(*found, strict=True)]

    def _update_multipliers(self, x: Tensor, tags: LaneTags, goes_on: np.ndarray) -> np.ndarray:
        """Take the slopes at `x` as multipliers. Returns how far they moved, as (lanes,)."""
        wanted, total = to_device(goes_on, x.device), torch.zeros_like(x[:, 0])
        for function in self.functions:
            multipliers, widths = function.state
            old, new = tags.gather(multipliers), self._survey(function, x, tags)[1]
            new = new.where(new.isfinite() & wanted.unsqueeze(1), old)
            function.state = _put(multipliers, tags, new), widths
            total += (new - old).square().sum(1)
        return to_host(total.sqrt())

    def narrow(self, tags: LaneTags, factor: Tensor) -> None:
        """Multiply the widths of each lane's problem by `factor` (lanes,)."""
        for function in self.functions:
            multipliers, widths = function.state
            narrower = tags.gather(widths) * factor.unsqueeze(1)
            function.state = multipliers, _put(widths, tags, narrower)


def _put(per_problem: Tensor, tags: LaneTags, per_lane: Tensor) -> Tensor:
    return per_lane if tags.index is None else per_problem.index_copy(0, tags.index, per_lane)
