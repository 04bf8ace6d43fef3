"""Intervals by profile likelihood. All profiles of all problems advance together, as lanes.

The *profile* of a variable is the lowest `fun` with that variable held at each value. Its *height*
is the square root of its rise, in units that make it 1 at the ends of the interval. For a linear
model the height is proportional to the distance from the answer, so a secant finds the ends fast.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._local import Goal, LaneStatus
from .._local.subset import ProblemSubset
from .._problem.bounds import Box
from .._problem.starts import GivenStarts
from .._run import Task
from .._search.conditioning import descend_if_ill_conditioned
from .._search.hessians import Hessians
from .._search.plan import Plan
from .._search.solvers import SOLVERS, Solvers, Stage
from .snapshot import Snapshot, units_around
from .spread import Spread

_ACCURACY = 3e-3  # The tolerance of the height. The last secant step leaves far less error.
_FORECAST_STEPS, _FORECAST_MISFIT = 6, 0.01
_MOST_STEPS = 48
_FARTHEST = 1e8  # A profile that is still low at this multiple of the first step has no end.
_ATTEMPTS = 4  # The most solvers that try in turn to finish a descent, as in a search.
_LOWER = 0.01  # A profile that falls below the answer by this share of `Spread.rise` is reported.
_CURVE_POINTS = 61
_VECTORS = 200  # Besides its data and matrices, a lane takes this many vectors of n numbers.


class Curve(NamedTuple):
    places: Tensor  # (points,) values of one variable
    rises: Tensor  # (points,) of its profile, in units of the rise at one standard error
    ends: list[float]  # The two ends of its interval.
    centre: float  # Its value in the answer.
    error: float  # Its standard error.
    limit: float  # The rise at those ends.


class Profiles:
    """A lane is one side of one variable of one problem. Its tensors are (lanes,) or (lanes, n)."""

    def __init__(self, task: Task, snapshot: Snapshot, spread: Spread) -> None:
        self._task, self._snapshot, x = task, snapshot, snapshot.x
        ends = task.box or (torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
        self._box = Box(*(end.expand_as(x) for end in ends))
        variance = spread.covariance().diagonal(dim1=1, dim2=2)
        self._errors = _like(variance.sqrt(), x)
        # Row j is how all variables follow variable j in the linear model.
        covariance = spread.factor @ spread.factor.mT
        following = covariance / variance.unsqueeze(2)
        self._following = _like(following.nan_to_num(0.0, 0.0, 0.0), x)
        self._inverse_hessian = _like(covariance / (2 * spread.rise.view(-1, 1, 1)), x)
        self._is_determined = self._errors.isfinite().all(1)
        self._rise = _like(spread.rise, x)
        # The lowest point of each problem that any profile has reached so far.
        self.lowest_fun, self.lowest_x = snapshot.fun.clone(), x.clone()

    @property
    def has_lower_point(self) -> Tensor:
        """(problems,) whether some profile has passed clearly below the answer."""
        fun, precision = self._snapshot.fun, self._task.space().precision
        return self.lowest_fun < fun - _LOWER * self._rise - precision.tight * fun.abs()

    def ends(self, quantile: Tensor) -> Tensor:
        """(problems, n, 2) where each profile has risen by `Spread.rise` times `quantile`²."""
        x = self._snapshot.x
        lanes = torch.arange(2 * x.numel(), device=x.device)
        quantile = _like(quantile, x)
        parts = [self._ends_of(part, quantile) for part in lanes.split(self._lanes_at_once())]
        return torch.cat(parts).view(*x.shape, 2)

    def curve(self, problem: int, variable: int, quantile: Tensor) -> Curve:
        """One profile, from somewhat below its interval to somewhat above."""
        snapshot, at = self._snapshot, (problem, variable)
        x, quantile = snapshot.x[problem], _like(quantile, snapshot.x)
        first = 2 * (problem * len(x) + variable)
        ends = self._ends_of(torch.arange(first, first + 2, device=x.device), quantile)
        widths = (ends - x[variable]).abs()
        known = widths.nan_to_num(0.0, 0.0).amax()
        widths = widths.where(widths < math.inf, (3 * known).where(known > 0, snapshot.reach[at]))
        shares = torch.linspace(-1.5, 1.5, _CURVE_POINTS).to(x)
        places = x[variable] + shares * widths[(shares > 0).long()]
        places = places.clamp(self._box.lower[at], self._box.upper[at])
        problems = torch.full_like(places, problem, dtype=torch.long)
        starts = (
            x + (places - x[variable]).unsqueeze(1) * self._following[at],
            x.expand(len(places), -1),
        )
        values = [self._lowest(problems, problems * 0 + variable, places, s)[1] for s in starts]
        rises = (torch.minimum(*values) - snapshot.fun[problem]) / self._rise[problem]
        facts = x[variable], self._errors[at], quantile[problem].square()
        return Curve(places, rises, ends.tolist(), *map(float, facts))

    def _lanes_at_once(self) -> int:
        task, x = self._task, self._snapshot.x
        data = sum(t[0].nbytes for t in task.parameters() if t.ndim) if task.is_batch else 0
        each = data + x[0].nbytes * (_VECTORS + 16 * min(x.shape[1], 128))
        return max(2, int(task.memory / 2 / each))

    def _ends_of(self, lanes: Tensor, quantile: Tensor) -> Tensor:
        """(lanes,) the ends of these `lanes`, which count through (problems, n, 2) in order."""
        snapshot, n = self._snapshot, self._snapshot.x.shape[1]
        problems, variables, sign = lanes // (2 * n), lanes // 2 % n, lanes % 2 * 2 - 1
        at = problems, variables
        centre, fun = snapshot.x[at], snapshot.fun[problems]
        bound = self._box.upper[at].where(sign > 0, self._box.lower[at])
        limit, room = quantile[problems].square() * self._rise[problems], (bound - centre).abs()
        first = self._errors[at] * quantile[problems]
        first = first.where((first > 0) & (first < math.inf), 0.1 * snapshot.reach[at])
        # Each profile is followed outward from its last point that was below the limit.
        inner_x, slope = snapshot.x[problems], self._following[at] * sign.unsqueeze(1)
        first, slope, is_found = self._forecast(at, first, slope, limit)
        search = _Bracket(first, room)
        end = bound.where(fun.isfinite() & ~self._errors[at].isnan(), math.nan)
        end = centre.where(limit == 0, end)
        is_open = (limit > 0) & (limit < math.inf) & (room > 0) & ~end.isnan()
        is_found &= is_open & (first < room)
        end, is_open = (centre + sign * first).where(is_found, end), is_open & ~is_found
        for _ in range(_MOST_STEPS):
            if len(rows := to_device(np.flatnonzero(to_host(is_open)), lanes.device)) == 0:
                break
            way = (search.trial - search.inner).unsqueeze(1)
            places = (centre + sign * search.trial).where(search.trial < room, bound)
            # After a failure the path is not extrapolated, in case that was the cause.
            start = inner_x + way * slope * ~search.is_wary.unsqueeze(1)
            x, value = inner_x.clone(), torch.full_like(fun, math.inf)
            x[rows], value[rows] = self._lowest(*(t[rows] for t in (*at, places, start)))
            height = ((value - fun) / limit).clamp_min(0).sqrt()
            is_inner = (height < 1).unsqueeze(1)
            slope = ((x - inner_x) / way).nan_to_num(0.0, 0.0, 0.0).where(is_inner, slope)
            inner_x = x.where(is_inner, inner_x)
            is_done, has_no_end = search.note(height)
            end = (centre + sign * search.trial).where(is_open & ~has_no_end, end)
            end = bound.where(is_open & has_no_end, end)
            is_open &= ~(is_done | has_no_end)
        return end

    def _forecast(
        self, at: tuple[Tensor, Tensor], distance: Tensor, slope: Tensor, limit: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A better `distance` to each end and `slope` of its path, and whether they are exact.

        These are Newton's steps on the equations of the end (Venzon and Moolgavkar 1988), with the
        covariance for the inverse Hessian. Each takes one gradient, where a descent takes dozens.
        """
        (problems, variables), centre = at, self._snapshot.x[at[0]]
        box = Box(*(end[problems] for end in self._box))
        x, held = centre + distance.unsqueeze(1) * slope, variables.unsqueeze(1)
        objective = self._task_of(problems, x.nan_to_num().clamp(*box), box).open().objective
        tags = objective.tags_of(np.arange(len(x)))
        x, f, g = objective.space.x0, objective.start_value, objective.start_grad
        inverse = self._inverse_hessian[problems if len(self._inverse_hessian) > 1 else 0]
        following, sign = self._following[at], slope.gather(1, held)
        best, least = x, torch.full_like(f, math.inf)
        for step in range(_FORECAST_STEPS):
            if step or objective.derivative.is_differenced:
                x, f, g = objective.evaluate(x, tags)
            move = -(g.unsqueeze(1) @ inverse)[:, 0]
            move -= move.gather(1, held) * following
            gain = -(g * move).sum(1) / 2 / limit
            height = ((f - self._snapshot.fun[problems]) / limit - gain).sqrt()
            way = 2 * height * (1 - height) * limit / (g * following).sum(1)
            x = x + move + following * way.clamp(-distance / 2, distance / 2).unsqueeze(1)
            is_better = (misfit := gain.abs() + (1 - height).square()) < least
            best, least = x.where(is_better.unsqueeze(1), best), misfit.where(is_better, least)
        found = ((best - centre).gather(1, held) * sign)[:, 0]
        is_used = (least < _FORECAST_MISFIT) & (found > 0)
        new_slope = (best - centre) / found.unsqueeze(1)
        is_exact = is_used & (least < _ACCURACY**2) & self._is_determined[problems]
        is_exact &= objective.meets_constraints(best.clamp(*box), tags)
        slope = new_slope.where(is_used.unsqueeze(1), slope)
        return found.where(is_used, distance), slope, is_exact

    def _task_of(self, problems: Tensor, x: Tensor, box: Box) -> Task:
        """A batch with one problem for each lane, which starts at `x`."""
        reach = self._snapshot.reach[problems] + (x - self._snapshot.x[problems]).abs()
        task = replace(self._task, starts=GivenStarts()).part(problems)
        return replace(task, x0=x, box=box, units=units_around(x, reach))

    def _lowest(
        self, problems: Tensor, variables: Tensor, places: Tensor, start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Descend from `start`, with each lane's variable held at its place. Returns x and f."""
        held = variables.unsqueeze(1), places.unsqueeze(1)
        box = Box(*(end[problems].scatter(1, *held) for end in self._box))
        task = self._task_of(problems, start.nan_to_num().clamp(*box), box)
        x, value = _descend(task, self._rise[problems] * _ACCURACY**2)
        lowest = self.lowest_fun.scatter_reduce(0, problems, value, "amin")
        is_record = (value == lowest[problems]) & (value < self.lowest_fun[problems])
        self.lowest_fun, self.lowest_x[problems[is_record]] = lowest, x[is_record]
        return x, value


class _Bracket:
    """Seeks the distance at which a height reaches 1, between an inner and an outer distance."""

    def __init__(self, first: Tensor, room: Tensor) -> None:
        self._first, self._room, self.trial = first, room, first.minimum(room)
        self.inner, self._outer = torch.zeros_like(first), torch.full_like(first, math.inf)
        self._last = self.inner, torch.zeros_like(first)  # The trial before, and its height.
        self.is_wary = torch.zeros_like(first, dtype=torch.bool)
        self._reopened = torch.zeros_like(first)

    def note(self, height: Tensor) -> tuple[Tensor, Tensor]:
        """Choose the next `trial`. Returns whether it is the end, and whether there is none."""
        trial, is_inner = self.trial, height < 1
        has_no_end = is_inner & (trial >= self._room.minimum(_FARTHEST * self._first))
        self.inner = trial.where(is_inner, self.inner)
        self._outer = self._outer.where(is_inner, trial)
        last, last_height = self._last
        secant = trial + (1 - height) * (trial - last) / (height - last_height)
        self._last, self.is_wary = (trial, height), ~(height < 2)

        # A jump in the height is the edge of the domain, or else a descent that went astray from a
        # distant start. A closed bracket is reopened, as a descent from nearby will not go astray.
        has_closed = self._outer - self.inner <= _ACCURACY * 0.1 * self.inner
        is_reopened = has_closed & (self._reopened < 2)
        self._reopened += is_reopened
        self._outer = self._outer.masked_fill(is_reopened, math.inf)
        growth = (self.inner / self._first).clamp(3.0, 100.0).masked_fill(is_reopened, 1.02)
        farthest = (self.inner * growth).minimum(self._room)
        is_between = (secant > self.inner) & (secant < self._outer)
        middle = ((self.inner + self._outer) / 2).where(self.inner > 0, self._outer / 4)
        usual = secant.where(is_between, middle)
        self.trial = usual.where(self._outer < math.inf, usual.minimum(farthest))
        is_level = (height - 1).abs() <= _ACCURACY
        self.trial = self.trial.where(~is_level | is_between, trial).minimum(self._room)
        return is_level | (has_closed & ~is_reopened), has_no_end


def _descend(task: Task, least_fall: Tensor) -> tuple[Tensor, Tensor]:
    """The ends (problems, n) of local descents from `task.x0`, and their values (problems,)."""
    curvature = task.open()
    objective = curvature.objective
    plan = Plan(objective, task.options, task.starts)
    hessians = Hessians(plan, curvature, finds_sparsity=False, finds_squares=task.fit is not None)
    hessians.look_for_squares(math.inf)
    solvers, subset = Solvers(SOLVERS, hessians), ProblemSubset(objective, np.arange(len(task.x0)))
    x, value, whole = task.x0.clone(), torch.empty_like(least_fall), subset
    for attempt in range(_ATTEMPTS):
        goal = Goal(xtol=objective.space.precision.tight, ftol=subset.rows(least_fall))
        solver: Any = solvers.choose(Stage.FINISH, attempt)
        ends = subset.descend(solver, subset.rows(x).unsqueeze(1), goal)
        x[subset.index], value[subset.index] = ends.x[:, 0], ends.f[:, 0]
        if not (is_running := ends.status[:, 0] == LaneStatus.RUNNING).any():
            break
        subset = subset.where(is_running)
    further, _ = descend_if_ill_conditioned(hessians, whole, x)
    if further is not x:
        x, value, _ = objective.evaluate(further, whole.tags)
    return x, value.where(objective.is_feasible(value), math.inf)


def _like(values: Tensor, x: Tensor) -> Tensor:
    return values.to(x.dtype).to(x.device)
