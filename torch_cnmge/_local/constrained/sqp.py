"""Sequential quadratic programming on lanes, for problems that are small and dense.

Each round solves a quadratic program for a step, tries as much of that step as a radius allows,
and accepts it if a merit function falls. The Hessian of the Lagrangian is modelled by damped
BFGS, which in a polish starts from differences. See Nocedal and Wright, chapter 18.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._evaluate import choose_rows
from ..._linalg import dot, times
from ..._precision import ROUNDING, Precision
from ..._problem.tags import LaneTags
from ..descent import Cost, Descent, DescentState, has_diverged, retreat
from ..solver import Check, Goal, Lanes, LaneState, LaneStatus, LocalResult, Proposal, run_lanes
from .curvature import factor_of, updated_factor
from .linearise import Lineariser
from .subproblem import Linearised, Step, lagrangian_gradient, moved, solve_subproblem

_FIRST_STEP, _FIRST_RADIUS = 0.3, 1.0  # In spans.
_SHORT_STEP = 1e-3  # In spans. From a minimum, so short a step meets only the active limits.
_STIFFNESS = 10.0  # Leaving a constraint by a span costs this many times what f can gain by it.
_MOST_FLATTENING = 0.02  # The least factor by which one update multiplies the whole model.
_STRIKES = 4  # A lane gives up after this many rounds in a row that hardly lessen a contradiction.
# Lanes beside the best point are dropped once at most the share `_EARLY` of all lanes is running,
# and slow lanes once at most the share `_LATE` is.
_EARLY, _LATE = 0.97, 0.7
_CATCH_UP = 10  # A lane is slow if this many rounds at its pace would not reach the best value.


class _Merit(NamedTuple):
    """The merit function f + Σ w/2 excess(c + λ/w)², with the multipliers λ of the step.

    The step goes downhill on it. Unlike an L1 penalty, it accepts whole steps along a curved limit.
    """

    weight: Tensor  # (lanes, m) w
    shift: Tensor  # (lanes, m) λ/w
    excess: Tensor  # (lanes, m) of c + λ/w, where the step begins
    noise: Tensor  # (lanes, 1) the rounding error of the merit


@dataclass
class _State(DescentState):
    """`f` is the rank, `move` the length of the whole step in spans, and `predicted_change` the
    slope of the merit along that step."""

    point: Linearised
    step: Step
    merit: _Merit
    factor: Tensor  # (lanes, n, n) K, where the inverse of the model's Hessian is K Kᵀ
    radius: Tensor  # (lanes, 1) the longest step allowed, in spans
    taken: Tensor  # (lanes, 1) the length of the last accepted step; infinite before the first
    strikes: Tensor  # (lanes, 1) see `_STRIKES`

    @property
    def share(self) -> Tensor:
        """(lanes, 1) the part of the step that the radius allows."""
        return (self.radius / self.move).nan_to_num_(1.0).clamp_max_(1.0)


@dataclass(frozen=True, kw_only=True)
class Sqp(Descent[_State]):
    """For n variables and m entries. Lanes start on the linear entries, and keep to them."""

    n: int
    m: int
    # If set, the model starts as the Hessian, by differences over this share of `Space.reach`.
    difference: float | None = None
    on_kinks: bool = False  # Whether f or c is expected to have kinks at the minimum.
    check_every: int = 2
    # `descend` sets these two for one descent.
    lineariser: Any = None
    rivals: int = 0  # The number of lanes if only the best of them matters, and otherwise 0.

    @property
    def cost(self) -> Cost:
        matrices = 8 if self.difference is None else 32
        return Cost(order=1, gradients=1, vectors=matrices * self.n + 8 * self.m)

    def descend(self, objective: Any, x: Tensor, tags: LaneTags, goal: Goal) -> LocalResult:
        """`objective` is a `ConstrainedObjective`."""
        x = objective.space.project(x, tags)
        problems = 1 if tags.host is None else len(tags.by_problem.problems)
        rivals = len(x) if len(x) > 2 * problems and not goal.precise else 0
        if rivals:  # The best end is polished later, so no lane needs all its digits now.
            goal = goal._replace(xtol=max(goal.xtol, min(objective.space.precision.loose, 1e-3)))
        lineariser = Lineariser(objective, x, tags)
        solver = replace(self, lineariser=lineariser, rivals=rivals)
        if self.difference and goal.precise and len(x) > problems:
            # Several precise lanes in a problem are polishing its list of minima. With the Hessian,
            # a true minimum needs few rounds.
            solver = replace(solver, rounds=min(self.rounds, 6))
        ends = run_lanes(solver, objective, lineariser.onto_linear(x, tags), tags, goal)
        return _merged(ends, objective.constraints.span(ends.x, tags), problems) if rivals else ends

    def measure(self, gate: Any, proposal: Proposal, lanes: Lanes) -> Any:
        return self.lineariser.at(proposal.x, lanes.tags)

    def measure_start(self, gate: Any, x: Any, lanes: Lanes) -> Any:
        """The linearisation at `x`, the factor of the first model, and a guess at `Step.side`."""
        lineariser, constraints, tags = self.lineariser, self.lineariser.constraints, lanes.tags
        point, span = lineariser.at(x, tags), constraints.span(x, tags).double()
        # Where no limit is in the way, this model steps straight downhill for `length`.
        gain, length = _gain(point, span), _FIRST_STEP if self.difference is None else _SHORT_STEP
        factor = (span * (length / gain).sqrt()).diag_embed()
        if self.difference is None:
            return point, factor, None
        step = solve_subproblem(constraints, point, tags, factor, lineariser.is_linear)
        multiplier = step.multiplier[:, : self.m] * step.is_consistent
        hessian = lineariser.hessian(point, tags, multiplier, self.difference)
        rows = torch.cat([point.jacobian, torch.ones_like(span).diag_embed()], dim=1)
        normals = rows[:, : step.side.shape[1]] * step.side.unsqueeze(2)
        return point, factor_of(hessian, normals, span, gain, lanes.space.precision.half), step.side

    def start(self, first: Any, lanes: Lanes) -> _State:
        point, factor, side = first
        zero = torch.zeros_like(point.g[:, :1])
        return self._plan(lanes, point, factor, side, zero + _FIRST_RADIUS, zero + math.inf, zero)

    def propose(self, state: _State) -> Proposal:
        constraints, share = self.lineariser.constraints, state.share
        return Proposal(moved(constraints, state.x, state.lanes.tags, state.step, share), share)

    def update(self, state: _State, proposal: Proposal, trial: Linearised) -> _State:
        constraints, share = self.lineariser.constraints, proposal.memo
        old, step, merit = state.point, state.step, state.merit
        size, slope = state.move * share, state.predicted_change * share
        excess = constraints.excess(trial.values + merit.shift)
        rise = dot(merit.weight * (excess - merit.excess), excess + merit.excess) / 2
        # The last term makes the fall NaN where the new gradient is not finite.
        fall = (old.f - trial.f).unsqueeze(1) - rise + trial.g.sum(1, keepdim=True) * 0
        # Near the minimum the fall is lost in rounding, so steps that keep shrinking are trusted.
        accept = fall > torch.where(size < state.taken / 2, -merit.noise, 0.0)

        multiplier = step.multiplier[:, : self.m] * share
        change = lagrangian_gradient(trial, multiplier) - lagrangian_gradient(old, multiplier)
        # A model that came from the Hessian, or has learnt of kinks, is never rescaled as a whole.
        flattest = 1.0 if self.on_kinks or self.difference else _MOST_FLATTENING
        is_first = (state.taken == math.inf) & (self.difference is None)
        factor = updated_factor(state.factor, step.whitened * share, change, flattest, is_first)
        # A step that failed narrowly still shows the curvature. So does any step across a kink.
        is_useful = step.is_consistent & ((fall > slope * 3 - merit.noise) | self.on_kinks)
        factor = factor.where(is_useful.unsqueeze(2), state.factor)

        shorter = size * retreat(state.lanes.xp, slope, fall)
        radius = state.radius.maximum(size * 4).where(accept, shorter)
        point = choose_rows(accept.squeeze(1), trial, old)
        before, after = (constraints.excess(p.values).abs_().amax(1, True) for p in (old, point))
        strikes = (state.strikes + 1) * (~step.is_consistent & (after > 0.9 * before))
        taken = size.where(accept, state.taken)
        return self._plan(state.lanes, point, factor, step.side, radius, taken, strikes)

    def _plan(
        self, lanes: Lanes, point: Linearised, factor: Tensor, side: Tensor | None, *rest: Tensor
    ) -> _State:
        """The state at `point`, with its next step. `rest` are the last fields of the state."""
        constraints, is_linear = self.lineariser.constraints, self.lineariser.is_linear
        span = constraints.span(point.x, lanes.tags).double()
        step = solve_subproblem(constraints, point, lanes.tags, factor, is_linear, side)
        multiplier, length = step.multiplier[:, : self.m], step.length[:, : self.m]
        scale = times(point.jacobian.abs(), span) + constraints.excess(point.values).abs_()
        weight = (_gain(point, span) / scale + multiplier.abs()).mul_(_STIFFNESS).div_(scale)
        # Across each limit, the merit must curve at least as much as the model does.
        weight = weight.maximum(length.pow(-2)).nan_to_num_(0.0, 0.0)
        shift = (multiplier / weight).nan_to_num_(0.0)
        excess = constraints.excess(point.values + shift)
        pull = weight * excess
        slope = dot(lagrangian_gradient(point, pull), step.move)
        terms = point.f.abs().unsqueeze(1) + dot(point.g.abs(), point.x.abs())
        noise = terms * (ROUNDING * lanes.space.eps) + 2 * dot(pull.abs(), point.rounding)
        size = (step.move / span).nan_to_num_(0.0).abs_().amax(1, keepdim=True)
        merit = _Merit(weight, shift, excess, noise)
        return _State(
            lanes, point.x, point.rank, point.g, size, slope, point, step, merit, factor, *rest
        )

    def step_size(self, state: _State) -> Tensor:
        return state.move.minimum(state.radius).squeeze(1)

    def gradient_norm(self, state: LaneState) -> Tensor:
        assert isinstance(state, _State)
        g = lagrangian_gradient(state.point, state.step.multiplier)
        return g.abs().amax(1).to(state.x.dtype)

    def judge(self, state: _State, last: Check) -> Check:
        """Only a feasible lane converges. The others go on while their steps can change that."""
        (space, tags, goal), point, objective = state.lanes, state.point, self.lineariser.objective
        size, pace = self.step_size(state), (state.predicted_change * state.share).abs()[:, 0]
        converged = pace <= state.merit.noise[:, 0]
        if goal.precise:  # While the steps still shrink, x still gains digits.
            converged &= size >= state.taken[:, 0] / 2
        if goal.ftol is not None:
            converged |= pace <= goal.ftol
        if goal.gtol is not None:
            converged |= (self.gradient_norm(state) <= goal.gtol) & (pace <= goal.gtol * size)
        # A start that was far too large inflates the spans, so `xtol` shrinks along with x.
        x_in_spans = (state.x / objective.constraints.span(state.x, tags)).nan_to_num_(0.0).abs_()
        xtol = (x_in_spans.amax(1).double() * 10).clamp_(1e-14, 1.0) * goal.xtol
        converged |= size <= xtol

        excess = objective.constraints.excess(point.values).abs_()
        feasible = objective.is_feasible(state.f) | (excess <= 2 * point.rounding).all(1)
        usable = (point.f + point.g.sum(1) + excess.sum(1)).isfinite()
        usable &= ~has_diverged(space, state.x, state.f, tags)
        converged &= feasible & usable
        is_stuck = (state.strikes[:, 0] >= _STRIKES) | (state.radius[:, 0] <= xtol) | (size == 0)
        abandoned = ~usable | is_stuck
        if self.rivals:
            abandoned |= self._is_outrun(state, pace, (~converged & ~abandoned).sum())
        return Check.of(state, converged, abandoned)

    def _is_outrun(self, state: _State, pace: Tensor, running: Tensor) -> Tensor:
        """(lanes,) whether a lane is only heading for the best point, or is too slow to beat it."""
        objective, tags = self.lineariser.objective, state.lanes.tags
        best, span = objective.best.read(), objective.constraints.span(state.x, tags)
        x, rank = tags.gather(best.x), tags.gather(best.rank)
        is_following = _is_beside(state.x, x, span) & (running <= self.rivals * _EARLY)
        is_slow = (state.point.f - _CATCH_UP * pace > rank) & (running <= self.rivals * _LATE)
        return (is_following | is_slow) & (state.f > rank) & objective.is_feasible(rank)


def _is_beside(x: Tensor, best: Tensor, span: Tensor) -> Tensor:
    """(...,) whether `x` (..., n) is within 1% of `best`, so that both lie in one basin."""
    distance, size = ((t / span).nan_to_num_(0.0).abs_().amax(-1) for t in (x - best, best))
    return distance <= size.clamp_min_(Precision(torch.finfo(x.dtype).eps).half) * 0.01


def _merged(ends: LocalResult, span: Tensor, problems: int) -> LocalResult:
    """A lane that was dropped beside the lowest end of its problem takes that end as its own."""
    lanes = torch.arange(len(ends.x), device=span.device).view(problems, -1)
    was_dropped = torch.from_numpy(ends.status == LaneStatus.ABANDONED)
    # A dropped lane may be the lowest only by using up the tolerance, so it does not count.
    lowest = ends.f.masked_fill(was_dropped, math.inf).view_as(lanes).argmin(1, keepdim=True)
    lowest = lanes.gather(1, lowest).expand_as(lanes).flatten()
    follows = was_dropped & ~was_dropped[lowest] & _is_beside(ends.x, ends.x[lowest], span)
    source = lowest.where(follows, lanes.flatten()).numpy()
    x, f, status, grad_norm, first_norm = ends
    return LocalResult(x[source], f[source], status[source], grad_norm[source], first_norm)


def _gain(point: Linearised, span: Tensor) -> Tensor:
    """(lanes, 1) the most that f changes as one variable moves by its span; 1 where f is flat."""
    gain = (point.g * span).abs_().amax(1, keepdim=True)
    return gain.where(gain > 0, 1.0)
