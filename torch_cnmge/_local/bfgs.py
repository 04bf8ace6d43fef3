"""Full BFGS with a weak Wolfe search, which converges to minima that lie on kinks.

A kink acts as unbounded curvature. The full matrix learns each one that is crossed and never
forgets it, so its steps come to run along them all (Lewis and Overton, 2013).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._evaluate import Evaluation
from .._linalg import dot, times
from .descent import Cost, Descent, DescentState, accepted, fall_to, unblocked
from .solver import Lanes, Proposal

_FIRST_STEP = 1e-3  # As a share of `Space.reach`.


@dataclass
class _State(DescentState):
    length: Tensor  # (lanes, 1) the multiple of the quasi-Newton step to try next
    short: Tensor  # (lanes, 1) the longest multiple that this line search found too short
    long: Tensor  # (lanes, 1) the shortest that it found too long
    inverse: Tensor  # (lanes, n, n) the estimate of the inverse Hessian


@dataclass(frozen=True, kw_only=True)
class Bfgs(Descent[_State]):
    """Each round tries one step length; a lane moves when its own line search ends."""

    n: int
    check_every: int = 16

    @property
    def cost(self) -> Cost:
        return Cost(order=1, gradients=1, vectors=8 * self.n)

    def start(self, first: Evaluation, lanes: Lanes) -> _State:
        reach = lanes.reach(first.x)
        steepest = (first.g * reach).abs().amax(1, keepdim=True)
        inverse = (_FIRST_STEP * reach * reach / steepest).nan_to_num(0.0, 0.0).diag_embed()
        zero = torch.zeros_like(steepest)
        return _State(lanes, *first, zero, zero, zero + 1, zero, zero + math.inf, inverse)

    def propose(self, state: _State) -> Proposal:
        xp, blocked = state.lanes.xp, state.lanes.blocked(state.x, state.g)
        direction = unblocked(xp, blocked, times(state.inverse, unblocked(xp, blocked, state.g)))
        return Proposal(state.x.addcmul(direction, state.length, value=-1))

    def update(self, state: _State, proposal: Proposal, trial: Evaluation) -> _State:
        (x, f, g), length = trial, state.length
        s, y = x - state.x, g - state.g
        slope, new_slope = dot(state.g, s), dot(g, s)
        falls, flattens = fall_to(state, f, slope, new_slope) > 0, new_slope > slope * 0.5
        # A line search that has closed in on a jump, or on a bound, accepts any fall.
        is_closed = (state.long - state.short < length * 1e-3) | (length > 1e6)
        accept = falls & (flattens | is_closed)
        short = length.where(falls, state.short).masked_fill(accept, 0.0)
        long = state.long.where(falls, length).masked_fill(accept, math.inf)
        length = ((short + long) / 2).where(long < math.inf, length * 2).masked_fill(accept, 1.0)

        y = y if state.lanes.space.box is None else y.masked_fill(s == 0, 0.0)
        # The BFGS update of the inverse, written as half sᵀ + s halfᵀ.
        rho, image = (new_slope - slope).reciprocal(), times(state.inverse, y)
        half = (s * (1 + rho * dot(y, image)) / 2 - image) * rho
        change = half.masked_fill(~(accept & flattens), 0.0).unsqueeze(2) * s.unsqueeze(1)
        (x, f, g), inverse = accepted(state, trial, accept), state.inverse + change + change.mT
        return _State(state.lanes, x, f, g, s, slope, length, short, long, inverse)
