"""Sequential quadratic programming on lanes, for problems that are small and dense."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._arrays import to_host
from ..._evaluate import ROUNDING, choose_rows
from ..._linalg import dot
from ..descent import Cost, Descent, DescentState, has_diverged
from ..solver import Check, Lanes, LaneState, Proposal
from .curvature import factor_of, updated_factor
from .subproblem import Linearised, Step, lagrangian_gradient, moved, solve_subproblem

_FIRST_STEP, _FIRST_RADIUS = 0.3, 1.0  # In spans.
_SHORT_STEP = 1e-3  # It meets only the limits that a polished point lies on.
_STIFFNESS = 10.0  # Leaving a constraint by a span costs this many times what f can gain by it.
_EARLY, _LATE = 0.97, 0.7  # Shares of the lanes that are still running.
_SAME_PLACE, _CATCH_UP = 0.01, 10  # Of the size of x; and rounds at the present pace.
_MOST_FLATTENING = 0.02  # The least that the whole model is multiplied by in one update.
_SAME_HESSIAN = 100  # In steps of a difference. A first step this short needs no new Hessian.
_STRIKES = 4  # Rounds in a row that find a contradiction and hardly lessen it.


class _Merit(NamedTuple):
    """An augmented Lagrangian with a step's own multipliers, for which that step goes downhill.

    Unlike an L1 penalty, it accepts whole steps along a curved constraint.
    """

    weight: Tensor  # (lanes, m)
    shift: Tensor  # (lanes, m) the multipliers over the weights
    excess: Tensor  # (lanes, m) of the shifted values, where the step begins
    noise: Tensor  # (lanes, 1) its rounding


@dataclass
class _State(DescentState):
    """`f` is the rank, `move` the whole step in spans, and `predicted_change` the merit's slope."""

    point: Linearised
    step: Step
    merit: _Merit
    factor: Tensor  # (lanes, n, n) K, where the inverse of the model's Hessian is K Kᵀ
    radius: Tensor  # (lanes, 1) the longest step, in spans
    taken: Tensor  # (lanes, 1) the length of the last step that was accepted
    strikes: Tensor  # (lanes, 1)


@dataclass(frozen=True, kw_only=True)
class Sqp(Descent[_State]):
    """Each round tries a part of the QP's step. A lane that meets the linear entries keeps to them.

    The model is BFGS, or with a `difference` the Hessian of the Lagrangian.
    """

    n: int
    m: int
    difference: float | None = None  # The step for Hessians, as a fraction of `Space.reach`.
    on_kinks: bool = False
    lineariser: Any = None  # The `Lineariser` of one descent.
    started: int = 0  # Its lanes, if they are children that compete.
    check_every: int = 2

    @property
    def cost(self) -> Cost:
        if self.difference is None:
            return sqp_cost(self.n, self.m)
        return Cost(order=2, gradients=self.n + 1, vectors=32 * self.n + 8 * self.m)

    def measure(self, gate: Any, proposal: Proposal, lanes: Lanes) -> Any:
        point = self.lineariser.at(proposal.x, lanes.tags)
        if self.difference is None:
            return point, None
        state = proposal.memo
        if state is None:
            step = self._solve(point, lanes, self._plain(point, lanes, _SHORT_STEP))
        elif to_host(
            ((state.move < self.difference * _SAME_HESSIAN) & (state.taken == math.inf)).all()
        ):
            return point, (state.factor, None)
        else:
            step = state.step
        multiplier = step.multiplier[:, : self.m] * step.is_consistent
        hessian = self.lineariser.hessian(point, lanes.tags, multiplier, self.difference)
        span = self._span(point, lanes)
        factor = factor_of(hessian, point, step.side, span, _gain(point, span), lanes.space.eps)
        return point, (factor, step.side)

    def start(self, first: Any, lanes: Lanes) -> _State:
        point, model = first
        factor, side = model or (self._plain(point, lanes, _FIRST_STEP), None)
        zero = torch.zeros_like(point.g[:, :1])
        return self._planned(
            lanes, point, factor, side, zero + _FIRST_RADIUS, zero + math.inf, zero
        )

    def propose(self, state: _State) -> Proposal:
        constraints, step = self.lineariser.objective.constraints, state.step
        return Proposal(moved(constraints, state.x, state.lanes.tags, step, _share(state)), state)

    def update(self, state: _State, proposal: Proposal, trial: Any) -> _State:
        (new, model), old, step, merit = trial, state.point, state.step, state.merit
        constraints, share = self.lineariser.objective.constraints, _share(state)
        size, slope = state.move * share, state.predicted_change * share
        excess = constraints.excess(new.values + merit.shift)
        rise = dot(merit.weight * (excess - merit.excess), excess + merit.excess) / 2
        fall = (old.f - new.f).unsqueeze(1) - rise + new.g.sum(1, keepdim=True) * 0
        # Where values cannot tell, steps that keep shrinking are trusted.
        accept = fall > torch.where(size < state.taken / 2, -merit.noise, 0.0)
        if model is None:
            multiplier = step.multiplier[:, : self.m] * share
            change = lagrangian_gradient(new, multiplier) - lagrangian_gradient(old, multiplier)
            # A step that failed narrowly still tells the curvature.
            useful = step.is_consistent & (fall > slope * 3 - merit.noise)
            is_first, flattest = state.taken == math.inf, _MOST_FLATTENING
            if self.on_kinks:  # Each kink that is crossed must be learnt, and never forgotten.
                useful, flattest = step.is_consistent, 1.0
            factor = updated_factor(
                state.factor, step.whitened * share, change, flattest, is_first, useful
            )
        else:
            factor = model[0].where(accept.unsqueeze(2), state.factor)

        # After a failure, go to the lowest point of the parabola through both values.
        retreat = (slope / (fall + slope) / 2).nan_to_num_(0.0).clamp_(0.1, 0.5)
        radius = state.radius.maximum(size * 4).where(accept, size * retreat)
        point = choose_rows(accept.squeeze(1), new, old)
        before, after = (constraints.excess(p.values).abs_().amax(1, True) for p in (old, point))
        strikes = (state.strikes + 1) * (~step.is_consistent & (after > 0.9 * before))
        taken = size.where(accept, state.taken)
        return self._planned(state.lanes, point, factor, step.side, radius, taken, strikes)

    def _planned(
        self, lanes: Lanes, point: Linearised, factor: Tensor, side: Tensor | None, *rest: Tensor
    ) -> _State:
        """The state at `point`, with its next step."""
        constraints, span = self.lineariser.objective.constraints, self._span(point, lanes)
        step = self._solve(point, lanes, factor, side)
        multiplier, length = step.multiplier[:, : self.m], step.length[:, : self.m]
        unit = (point.jacobian.abs().bmm(span.unsqueeze(2))).squeeze(2)
        unit = unit + constraints.excess(point.values).abs_()
        weight = (_gain(point, span) / unit + multiplier.abs()).mul_(_STIFFNESS).div_(unit)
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

    def _solve(
        self, point: Linearised, lanes: Lanes, factor: Tensor, side: Tensor | None = None
    ) -> Step:
        constraints, is_linear = self.lineariser.objective.constraints, self.lineariser.is_linear
        return solve_subproblem(constraints, point, lanes.tags, factor, is_linear, side)

    def _span(self, point: Linearised, lanes: Lanes) -> Tensor:
        return self.lineariser.objective.constraints.span(point.x, lanes.tags).double()

    def _plain(self, point: Linearised, lanes: Lanes, length: float) -> Tensor:
        """The factor of a model whose free step goes straight downhill, for `length` spans."""
        span = self._span(point, lanes)
        return (span * (length / _gain(point, span)).sqrt()).diag_embed()

    def step_size(self, state: _State) -> Tensor:
        return state.move.minimum(state.radius).squeeze(1)

    def gradient_norm(self, state: LaneState) -> Tensor:
        assert isinstance(state, _State)
        g = lagrangian_gradient(state.point, state.step.multiplier)
        return g.abs().amax(1).to(state.x.dtype)

    def judge(self, state: _State, last: Check) -> Check:
        """Only a feasible lane converges. The others go on while their steps can change that."""
        (space, tags, goal), point, objective = state.lanes, state.point, self.lineariser.objective
        excess = objective.constraints.excess(point.values).abs_()
        feasible = objective.is_feasible(state.f) | (excess <= 2 * point.rounding).all(1)
        size, pace = self.step_size(state), (state.predicted_change * _share(state)).abs()[:, 0]
        converged = pace <= state.merit.noise[:, 0]
        if goal.precise:
            converged &= size >= state.taken[:, 0] / 2
        if goal.ftol is not None:
            converged |= pace <= goal.ftol
        # A start that was far too large has inflated the spans.
        filled = (state.x / self._span(point, state.lanes)).nan_to_num_(0.0).abs_().amax(1)
        xtol = (filled * 10).clamp_(max(space.eps**2, 1e-14), 1.0) * goal.xtol
        converged |= size <= xtol
        if goal.gtol is not None:
            converged |= (self.gradient_norm(state) <= goal.gtol) & (pace <= goal.gtol * size)
        usable = (point.f + point.g.sum(1) + excess.sum(1)).isfinite()
        usable &= ~has_diverged(space, state.x, state.f, tags)
        is_stuck = (state.strikes[:, 0] >= _STRIKES) | (state.radius[:, 0] <= xtol)
        abandoned = ~usable | is_stuck | (size == 0)
        converged &= feasible & usable
        if self.started:
            abandoned |= self._is_outrun(state, pace, (~converged & ~abandoned).sum())
        return Check.of(state, converged, abandoned)

    def _is_outrun(self, state: _State, pace: Tensor, running: Tensor) -> Tensor:
        """(lanes,) once others have finished: bound for the best point, or too slow to reach it."""
        objective, tags = self.lineariser.objective, state.lanes.tags
        best, span = objective.best.read(), self._span(state.point, state.lanes)
        x, rank = tags.gather(best.x), tags.gather(best.rank)
        is_behind = state.point.f.add(pace, alpha=-_CATCH_UP) > rank
        is_late = running <= self.started * _LATE
        is_outrun = is_beside(state.x, x, span) & (running <= self.started * _EARLY)
        is_outrun |= is_behind & is_late
        return is_outrun & (state.f > rank) & objective.is_feasible(rank)


def sqp_cost(n: int, m: int) -> Cost:
    return Cost(order=1, gradients=1, vectors=8 * (n + m))


def is_beside(x: Tensor, best: Tensor, span: Tensor) -> Tensor:
    """(...,) whether `x` (..., n) is so near `best` that both lie in one basin."""
    distance, size = ((t / span).nan_to_num_(0.0).abs_().amax(-1) for t in (x - best, best))
    return distance <= size.clamp_min_(torch.finfo(x.dtype).eps ** 0.5) * _SAME_PLACE


def _share(state: _State) -> Tensor:
    """(lanes, 1) of the step, that the radius allows."""
    return (state.radius / state.move).nan_to_num_(1.0).clamp_max_(1.0)


def _gain(point: Linearised, span: Tensor) -> Tensor:
    """(lanes, 1) the most that f changes as one variable moves by its span; 1 where it is flat."""
    gain = (point.g * span).abs_().amax(1, keepdim=True)
    return gain.where(gain > 0, 1.0)
