"""Descending a smooth form of f again and again, each time with better multipliers."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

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

_PROBES, _PROBE_LENGTH = 4, 0.01  # That measure how fast the argument of each kink changes.
CLOSE = 1e-8  # Of the value: how near to the minimum a point on kinks must be shown to lie.
_UPDATES, _PATIENCE = 60, 8  # In all, and in a row without halving the gap.
_INEXACT = 1e-5
_FINER = 1e-4  # Of the rounding of f.
_FAST, _NARROWER = 0.2, 0.25  # Unless the multipliers settle this fast, the widths shrink so.


@dataclass(frozen=True, kw_only=True)
class ExactingLbfgs(Lbfgs):
    """It goes on after the value has settled, as the gap is of first order in the error of x."""

    def judge(self, state: Any, last: Check) -> Check:
        check, (space, _, goal) = super().judge(state, last), state.lanes
        pace = abs(state.predicted_change[:, 0])
        least = abs(state.f) * (space.eps * _FINER) + (0.0 if goal.ftol is None else goal.ftol)
        moves = (pace > least) & (self.step_size(state) > goal.xtol)
        is_early = moves & (check.status == int(LaneStatus.CONVERGED))
        return check._replace(
            status=space.xp.where(is_early, int(LaneStatus.RUNNING), check.status)
        )


class Settings(NamedTuple):
    solvers: Sequence[Descent[Any]]  # Each goes on from where the one before it has ended.
    goal: Goal
    sampler: Sampler
    width: float  # Of the reach, over which the kinks are rounded at first.
    trial: int  # Updates within which some descent must converge.


@dataclass
class _Progress:
    """Of each lane. It steers the updates, so it is on the host."""

    width: np.ndarray
    status: np.ndarray
    move: np.ndarray  # Of the multipliers in the last update, times the width.
    first_gap: np.ndarray
    least_gap: np.ndarray  # As of the last time that it halved,
    waited: np.ndarray  # and the updates since.


class Smoothing:
    """A gate to the smooth form of an objective, for one point in each of some problems.

    That form is nowhere above a convex f. So where it is least, its gap to f bounds the error.
    """

    def __init__(self, objective: Objective, x: Tensor, tags: LaneTags) -> None:
        """The user's functions are called at the first of `x` (lanes, n), to find their kinks."""
        self._objective, self.gate = objective, copy.copy(objective)
        self.gate.rejections = np.zeros_like(objective.rejections)
        self.functions: list[SmoothFunction] = []  # Those that make kinks in a known way.
        x, tags = x[:1].detach().requires_grad_(), tags.take(slice(1))

        def smoothed(function: Batched) -> Any:
            smooth = SmoothFunction(function, x, tags)
            if smooth.count == 0:
                return function
            smooth.try_vmap(x, tags)
            self.functions.append(smooth)
            return smooth

        objective.budget.check()
        if objective.derivative.by_autograd and objective.budget.has_room(tags.repeat(2), 2):
            self.gate.fun = fun = smoothed(objective.fun)
            calls = 1 + (fun is not objective.fun)
            objective.budget.charge(tags.repeat(calls), calls)
        seam.wrap_constraints(self.gate, smoothed)
        only_fun = self.functions == [self.gate.fun] and not objective.careful.any()
        offer = partial(_offer_true, objective, self.functions[0] if only_fun else None)
        self.gate.offer = offer  # type: ignore[method-assign]

    def descend(self, x: Tensor, tags: LaneTags, how: Settings, noise: Tensor) -> LocalResult:
        """From `x` (lanes, n). A lane converges once its gap is within `noise` (lanes,).

        The result has the true ranks.
        """
        self._begin(x, tags, how.sampler, how.width)
        x, rank, norm = x.clone(), torch.full_like(noise, math.inf), torch.zeros_like(noise)
        rows, ftol, eps = np.arange(len(x)), torch.zeros_like(noise), self.gate.space.eps
        values = how.width, int(LaneStatus.RUNNING), math.inf, math.nan, math.inf, 0
        progress, has_converged = _Progress(*(np.full(len(x), v) for v in values)), False
        for update in range(_UPDATES):
            index, some = to_device(rows, x.device), tags.take(rows)
            goal = how.goal._replace(xtol=eps / 2, ftol=ftol[index], exact=False)
            for solver in how.solvers:
                ends = seam.descend(solver, self.gate, x[index], some, goal)
                x[index], norm[index] = ends.x, ends.grad_norm
            rank[index] = true = seam.rank_of(self._objective, ends.x, some)
            gap = (true - ends.f).abs().nan_to_num(math.inf, math.inf)
            aim = noise[index].minimum(true.abs() * max(CLOSE / 4, eps))
            facts = to_host(torch.stack([gap, aim, noise[index], ftol[index]])).astype(float)
            goes_on = _judge(progress, rows, ends.status, *facts)
            has_converged |= bool((ends.status == LaneStatus.CONVERGED).any())
            if not goes_on.any() or (update + 1 >= how.trial and not has_converged):
                break
            move = self._update(ends.x, some, goes_on) * progress.width[rows]
            is_slow = (move > progress.move[rows] * _FAST) & (ends.status == LaneStatus.CONVERGED)
            factor = np.where(is_slow & goes_on & (progress.width[rows] > eps**0.6), _NARROWER, 1)
            self._narrow(some, to_device(factor, x.device, x.dtype))
            progress.move[rows], progress.width[rows] = move, progress.width[rows] * factor
            # A descent need not be much more exact than its multipliers are.
            first = to_device(progress.first_gap[rows], x.device, x.dtype)
            loose = gap * (gap / first).clamp_max(1.0) * _INEXACT
            ftol[index] = loose.where(self._objective.is_feasible(true), 0.0).nan_to_num(0.0, 0.0)
            rows = rows[goes_on]
        return LocalResult(x, rank, progress.status, norm, norm)

    def _survey(self, function: SmoothFunction, x: Tensor, tags: LaneTags) -> tuple[Tensor, ...]:
        """The kinks' arguments and slopes, (lanes, k) each. Calls of `fun` are counted."""

        def kernel(x: Tensor, tags: LaneTags) -> tuple[Tensor, ...]:
            found = function.survey(x.detach().requires_grad_(), tags)
            if is_fun:
                self.gate.budget.charge(tags, len(x))
            return found.arguments.detach(), found.slopes.detach()

        shapes = (function.count,), (function.count,)
        is_fun = function is self.gate.fun
        return self.gate.run(kernel, shapes, x, tags) if is_fun else kernel(x, tags)

    def _begin(self, x: Tensor, tags: LaneTags, draw: Sampler, width: float) -> None:
        """The multipliers start as the slopes at `x`, and the widths follow the arguments."""
        space, each = self.gate.space, tags.repeat(1 + _PROBES)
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
            starts = slopes.nanmean(1).nan_to_num(0.0), units * width
            function.state = tuple(_put(blank, tags, t) for t in starts)

    def _update(self, x: Tensor, tags: LaneTags, goes_on: np.ndarray) -> np.ndarray:
        """Take the slopes at `x` as multipliers. Returns how far they moved, as (lanes,)."""
        wanted = to_device(goes_on, x.device)
        total = torch.zeros_like(x[:, 0])
        for function in self.functions:
            multipliers, widths = function.state
            old, new = tags.gather(multipliers), self._survey(function, x, tags)[1]
            new = new.where(new.isfinite() & wanted.unsqueeze(1), old)
            function.state = _put(multipliers, tags, new), widths
            total += (new - old).square().sum(1)
        return to_host(total.sqrt())

    def _narrow(self, tags: LaneTags, factor: Tensor) -> None:
        for function in self.functions:
            multipliers, widths = function.state
            narrower = tags.gather(widths) * factor.unsqueeze(1)
            function.state = multipliers, _put(widths, tags, narrower)


def _offer_true(
    objective: Objective, fun: SmoothFunction | None, seen: Candidate, tags: LaneTags
) -> None:
    """Smooth values never count as the best, but each call of `fun` gave its true value too."""
    if fun is not None and len(fun.last_true) == len(seen.x):
        rank = ranked(fun.last_true).where(objective.is_feasible(seen.rank), math.inf)
        objective.offer(seen._replace(rank=rank, fun=fun.last_true), tags)


def _judge(progress: _Progress, rows: np.ndarray, inner: np.ndarray, *facts: Any) -> np.ndarray:
    """Whether each of `rows` goes on. A gap above its aim is accepted once it stops falling."""
    gap, aim, noise, ftol = facts
    progress.first_gap[rows] = np.fmax(progress.first_gap[rows], gap)
    halves = gap < progress.least_gap[rows] / 2
    progress.least_gap[rows] = np.where(halves, gap, progress.least_gap[rows])
    progress.waited[rows] = waited = (progress.waited[rows] + 1) * ~halves
    is_closed = (gap <= np.where(waited >= 2, noise, aim)) & (ftol <= aim * _INEXACT)
    progress.status[rows] = np.where(is_closed | (inner == LaneStatus.ABANDONED), inner, 0)
    return (progress.status[rows] == LaneStatus.RUNNING) & (waited < _PATIENCE)


def _put(per_problem: Tensor, tags: LaneTags, per_lane: Tensor) -> Tensor:
    return per_lane if tags.index is None else per_problem.index_copy(0, tags.index, per_lane)
