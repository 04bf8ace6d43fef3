"""Newton descent: (H + D/Δt) s = -g, with Δt set by a trust test."""

import math
from dataclasses import dataclass

from .._arrays import Array
from .._backends.caller import Job
from .._evaluate import Curvature, Objective
from .descent import Cost, DescentState, SecondOrder, fall_to, unblocked
from .one_lane import RoundRecipe
from .solver import Goal, Lanes, Proposal

_FIRST_RADIUS = 2.0  # The longest first step of any one variable, in multiples of `Space.reach`.


@dataclass
class NewtonState(DescentState):
    """A point is one row (lanes, entries): x, its gradient, its reach and its packed Hessian.

    `move` (lanes, 1) is the length of the last step from the lowest point, as a share of the reach.
    """

    lowest: Array  # The point that `x` and `g` are views of.
    here: Array  # Where the next step starts, which differs in lanes that are `uphill`.
    # The remaining fields are (lanes, 1).
    uphill: Array  # Whether the lane has climbed above its lowest point.
    least_fall: Array  # How far uphill the next trial may be: anywhere at first, then ever less.
    damping: Array  # 1/Δt
    next_damping: Array  # The damping to return to if the climb fails.
    radius: Array  # The longest step, as a share of the reach.
    stretch: Array  # The most that Newton's step is multiplied by.


def unpack(point: Array, lanes: Lanes) -> tuple[Array, ...]:
    n = lanes.space.n
    return point[:, :n], point[:, n : 2 * n], point[:, 2 * n : 3 * n], point[:, 3 * n :]


@dataclass(frozen=True, kw_only=True)
class Newton(SecondOrder[NewtonState]):
    """Implicit Euler steps on the scaled gradient flow.

    The paper's flow is drawn to saddles as much as to minima. Here the matrix is shifted until it
    is positive definite, and a step is judged by f. A lane may go uphill, and stay there while it
    recovers quickly (a watchdog), which lets it cut the corners of a curved valley.
    """

    # (lanes, 1) Hessians become secants over this multiple of the reach, which smooths ripples.
    stencil: Array | None = None

    @property
    def cost(self) -> Cost:
        system = self.system
        passes = len(system.ladder) if system.is_large else 1
        return Cost(2, system.probes + 1, self.vectors, passes, system.has_fixed_steps)

    def round_recipe(self, objective: Objective, goal: Goal) -> RoundRecipe | None:
        system, curvature = self.system, self.system.curvature
        is_differenced = curvature.source == "finite-difference" or (
            curvature.source == "auto" and not (goal.exact and curvature.exact_works is not False)
        )
        is_plain = type(self) is Newton and type(curvature) is Curvature and self.stencil is None
        if not (is_plain and is_differenced and system.has_fixed_steps):
            return None
        return RoundRecipe(objective.fun, Job.GRADIENT, ("Newton", curvature.step), self.on)

    def measure(self, gate: Objective, proposal: Proposal, lanes: Lanes) -> tuple[Array, Array]:
        x = lanes.space.project(proposal.x, lanes.tags)
        reach = lanes.reach(x)
        stencil = self.stencil
        step = reach * (self.system.curvature.step if stencil is None else lanes.xp.view(stencil))
        (x, f, g), hessian = self.system.measure(x, lanes.tags, lanes.goal.exact, step)
        return f, lanes.xp.concat([x, g, reach, hessian], 1)

    def start(self, first: tuple[Array, Array], lanes: Lanes) -> NewtonState:
        (f, point), xp, stencil = first, lanes.xp, self.stencil
        one = xp.full(f, (len(f), 1), 1.0)
        radius = one * _FIRST_RADIUS if stencil is None else xp.fmax(xp.view(stencil), 1.0)
        small, (x, g, *_) = one * (4 * lanes.space.eps), unpack(point, lanes)
        # With less damping, the error of a differenced Hessian sends x far along any symmetry of f.
        damping = small if lanes.goal.exact else one * lanes.space.precision.half
        control = one < 0, one * -math.inf, damping, damping, radius, one
        return NewtonState(lanes, x, f, g, small, small, point, point, *control)

    def step_size(self, state: NewtonState) -> Array:
        return state.move[:, 0]

    def propose(self, state: NewtonState) -> Proposal:
        (x, g, reach, hessian), xp = unpack(state.here, state.lanes), state.lanes.xp
        diagonal, blocked = self.system.diagonal(hessian), state.lanes.blocked(x, g)
        g = unblocked(xp, blocked, g)
        # D is positive, free of units, and large enough that no variable alone outruns the radius.
        metric = xp.fmax(abs(diagonal), abs(g) / (reach * state.radius))
        metric = metric + (metric == 0.0)
        shift = xp.addcmul(metric - diagonal, metric, state.damping)
        if blocked is not None:
            shift = shift + metric * blocked * state.lanes.space.eps**-2
        s = self.system.definite_step(hessian, shift, metric, g, state.lanes.tags)
        s = unblocked(xp, blocked, s)
        size = xp.largest(s / reach)
        fraction = xp.fmin(state.stretch, state.radius / size)
        memo = s, fraction, size * fraction, xp.dot(g, s), metric
        return Proposal(xp.addcmul(x, s, fraction), memo)

    def update(
        self, state: NewtonState, proposal: Proposal, trial: tuple[Array, Array]
    ) -> NewtonState:
        (f, point), (s, fraction, size, slope, metric) = trial, proposal.memo
        xp, uphill, eps = state.lanes.xp, state.uphill, state.lanes.space.eps
        where = xp.where
        predicted, new_slope = slope * fraction, xp.dot(unpack(point, state.lanes)[1], s)
        fall = fall_to(state, f, predicted, new_slope * fraction, uphill)
        accept = fall > 0.0
        climb = (fall > state.least_fall) ^ accept
        advance = accept | climb
        least_fall = where(accept, -math.inf, where(climb, fall * 0.5, 0.0))
        f, lowest = where(accept[:, 0], f, state.f), where(accept, point, state.lowest)

        # After a failure, three times the matrix's own size along s cuts the step to a quarter.
        harder = state.damping - slope / xp.dot(metric * s, s) * 3.0
        harder = where(uphill, state.next_damping, xp.fmin(harder, 1 / eps))
        size = where(uphill, state.move, size)
        predicted = where(uphill, state.predicted_change, predicted)
        good = fall > predicted * -0.25
        eased = where(good, state.damping * 0.1 + 3.6 * eps, state.damping)
        wider = where(good, xp.fmax(state.radius, size * 4.0), state.radius)
        radius, stretch = where(advance, wider, size * 0.25 + eps**2), state.stretch
        if self.system.stretches:
            # Where Newton's step falls short, as on x⁴ or an exponential, the next is longer.
            stretch = xp.astype(good & (new_slope < slope * 0.1), f) + 1.0
        control = climb, least_fall, where(advance, eased, harder), harder, radius, stretch
        (x, g, *_), here = unpack(lowest, state.lanes), where(climb, point, lowest)
        return NewtonState(state.lanes, x, f, g, size, predicted, lowest, here, *control)
