"""What the solvers that go downhill on f have in common: their cost, and when they stop."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._arrays import Array
from .._evaluate import ROUNDING, Objective
from .._problem.space import Space
from .._problem.tags import LaneTags
from .native import descend_by_quickest
from .one_lane import RoundRecipe
from .solver import RACE_PLACES, Check, Goal, Lanes, LaneState, LocalResult, Proposal, Solver

FAR_OUT = 1e18  # Times its size, beyond which a variable is not followed.
_CATCH_UP = 30  # Checks that a lane gets, at its present pace, to reach the cutoff.
_LEAST_CHECKS, _CHECKS_BY_AGE = 8, 3  # The same in a race: so many, and more for each one past.


class Cost(NamedTuple):
    """What one lane of a solver takes."""

    order: int  # Of the derivatives that it uses.
    gradients: int  # In a round.
    vectors: float  # Of n numbers, that it holds.
    passes: int = 1  # Over those vectors in a round.
    can_be_native: bool = False  # Whether its whole rounds can run as machine code.


@dataclass
class DescentState(LaneState):
    move: Array  # (lanes, n) the last trial step
    predicted_change: Array  # (lanes, 1) in f, over that step


Descending = TypeVar("Descending", bound=DescentState)


@dataclass(frozen=True, kw_only=True)
class Descent(Solver[Descending]):
    """A solver whose `f` never rises, so that rounds after convergence do no harm."""

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    def descend(self, objective: Objective, x: Tensor, tags: LaneTags, goal: Goal) -> LocalResult:
        return descend_by_quickest(
            self, self.round_recipe(objective, goal), objective, x, tags, goal
        )

    def round_recipe(self, objective: Objective, goal: Goal) -> RoundRecipe | None:
        """What machine code needs to run whole rounds of this solver, if it can."""
        return None

    def measure(self, gate: Objective, proposal: Proposal, lanes: Lanes) -> Any:
        return gate.evaluate(proposal.x, lanes.tags, lanes.goal.rough)

    def step_size(self, state: Descending) -> Array:
        """(lanes,) the last trial step, as a fraction of `Space.reach`."""
        return state.lanes.xp.largest(state.move / state.lanes.reach(state.x))[:, 0]

    def gradient_norm(self, state: LaneState) -> Array:
        space, tags, _ = state.lanes
        return space.xp.largest(space.free_gradient(state.x, state.g, tags))[:, 0]

    def judge(self, state: Descending, last: Check) -> Check:
        (space, tags, goal), f, xp = state.lanes, state.f, state.lanes.xp
        pace = xp.maximum(last.f - f, abs(state.predicted_change[:, 0]))
        negligible = abs(f) * (ROUNDING * space.eps)
        if goal.ftol is not None:
            negligible = negligible + goal.ftol
        converged = (pace <= negligible) | (self.step_size(state) <= goal.xtol)
        if goal.gtol is not None:
            converged |= self.gradient_norm(state) <= goal.gtol
        # The sum is not finite if the value or the gradient is not.
        usable = (abs(f + state.g.sum(1)) < math.inf) & ~has_diverged(space, state.x, f, tags)
        cutoff, checks = goal.cutoff, _CATCH_UP
        if goal.incumbent is not None:
            cutoff = tags.gather(xp.view(goal.incumbent.read().rank))
        if goal.races:
            # If the gap to its minimum falls as a power of time, it is about pace times age.
            cutoff = cutoff if last.cutoff is None else last.cutoff
            checks = _LEAST_CHECKS + _CHECKS_BY_AGE * (last.number + 1)
            if cutoff is not None and len(f) >= RACE_PLACES:
                cutoff = xp.fmin(cutoff, xp.kth_lowest(f, RACE_PLACES))
        abandoned = ~usable if cutoff is None else ~usable | (f - pace * checks > cutoff)
        race = (last.number + 1, cutoff) if goal.races else ()
        return Check.of(state, converged & usable, abandoned, *race)


def fall_to(
    state: LaneState, f: Array, slope: Array, new_slope: Array, elsewhere: Array | None = None
) -> Array:
    """(lanes, 1) how much lower `f` is than the state's; NaN if the new gradient is not finite.

    The slopes are at both ends of the step, which began at `state.x` except in lanes `elsewhere`.
    """
    fall, (space, _, goal) = (state.f - f)[:, None], state.lanes
    if goal.precise:
        # The slopes still measure a fall that the values round away.
        blurred = abs(fall) <= abs(state.f)[:, None] * (ROUNDING * space.eps)
        if elsewhere is not None:
            blurred &= ~elsewhere
        fall = space.xp.where(blurred, (slope + new_slope) * -0.5, fall)
    return fall + (new_slope - new_slope)


def has_diverged(space: Space, x: Array, f: Array, tags: LaneTags) -> Array:
    """(lanes,) whether x or f is so far out that the function has, in effect, no minimum."""
    distance = space.xp.largest(x / space.xp.fmax(tags.gather(space.size), 1.0))[:, 0]
    return (distance > FAR_OUT) | (f < -(torch.finfo(space.dtype).max ** 0.8))
