"""What the solvers that go downhill on f have in common: their cost, and when they stop.

A new solver subclasses `Descent`, with a `cost` and the steps `start`, `propose` and `update`. A
rule in `_search/solvers.py` then offers it to the search. tests/search/test_extending.py does both.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._arrays import Array, Namespace
from .._evaluate import ROUNDING, Evaluation, Objective
from .._linalg.systems import System
from .._problem.space import Space
from .._problem.tags import LaneTags
from .native import descend_by_quickest
from .one_lane import RoundRecipe
from .solver import RACE_PLACES, Check, Goal, Lanes, LaneState, LocalResult, Proposal, Solver

FAR_OUT = 1e18  # A variable has diverged once it exceeds its size by this factor.
_CATCH_UP = 30  # A lane is abandoned if this many checks at its present pace miss the cutoff.


class Cost(NamedTuple):
    """The work and memory of one lane. The search chooses the number of lanes from this."""

    order: int  # 1 if the solver uses gradients alone, and 2 if it uses Hessians.
    gradients: int  # Evaluated in each round.
    vectors: float  # The lane's memory, in vectors of n numbers.
    passes: int = 1  # How often a round reads that memory.
    can_be_native: bool = False  # Whether whole rounds can run as machine code.


@dataclass
class DescentState(LaneState):
    """`x` is the lowest point so far. `Descent.judge` reads the fields below."""

    move: Array  # (lanes, n) the last trial step, accepted or not
    predicted_change: Array  # (lanes, 1) the change in f that the gradient predicted for it


Descending = TypeVar("Descending", bound=DescentState)


@dataclass(frozen=True, kw_only=True)
class Descent(Solver[Descending]):
    """A solver whose `f` never rises, so that rounds after convergence do no harm.

    `start` and `update` are given an `Evaluation`, unless `measure` is overridden. Steps must not
    read values on the host, and must select with `where`, as a rejected trial may hold NaN.
    """

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    def descend(self, objective: Objective, x: Tensor, tags: LaneTags, goal: Goal) -> LocalResult:
        """Take `x` (lanes, n) downhill, in machine code if that is quicker."""
        return descend_by_quickest(
            self, self.round_recipe(objective, goal), objective, x, tags, goal
        )

    def round_recipe(self, objective: Objective, goal: Goal) -> RoundRecipe | None:
        """What machine code needs to run whole rounds of this solver, or None."""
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
        # How fast f is falling: since the last check, or as the last step predicted.
        pace = xp.maximum(last.f - f, abs(state.predicted_change[:, 0]))
        negligible = abs(f) * (ROUNDING * space.eps)
        if goal.ftol is not None:
            negligible = negligible + goal.ftol
        converged = (pace <= negligible) | (self.step_size(state) <= goal.xtol)
        if space.origin is not None:
            # Beside a large offset, a short step is rounded away, and its predicted fall with it.
            least = xp.largest(state.x / state.lanes.reach(state.x))[:, 0] * (2 * space.eps)
            converged |= (last.f - f <= negligible) & (self.step_size(state) <= least)
        if goal.gtol is not None:
            converged |= self.gradient_norm(state) <= goal.gtol
        # The sum is not finite if the value or the gradient is not.
        usable = (abs(f + state.g.sum(1)) < math.inf) & ~has_diverged(space, state.x, f, tags)
        if goal.floor is not None:
            usable &= f >= goal.floor
        cutoff, checks = goal.cutoff, _CATCH_UP
        if goal.incumbent is not None:
            cutoff = tags.gather(xp.view(goal.incumbent.read().rank))
        if goal.races:
            cutoff = cutoff if last.cutoff is None else last.cutoff
            # If f converges as a power of time, the fall still to come is about pace times age.
            checks = 8 + 3 * (last.number + 1)
            if cutoff is not None and len(f) >= RACE_PLACES:
                cutoff = xp.fmin(cutoff, xp.kth_lowest(f, RACE_PLACES))
        abandoned = ~usable if cutoff is None else ~usable | (f - pace * checks > cutoff)
        race = (last.number + 1, cutoff) if goal.races else ()
        return Check.of(state, converged & usable, abandoned, *race)


@dataclass(frozen=True, kw_only=True)
class SecondOrder(Descent[Descending]):
    """A descent whose steps solve a linear system, with a Hessian or a model of one."""

    system: System

    @property
    def takes_arrays(self) -> bool:
        return self.system.takes_arrays

    @property
    def vectors(self) -> float:
        """See `Cost.vectors`."""
        return 16 + self.system.entries / self.system.curvature.objective.space.n

    def on(self, gate: Objective) -> Solver[Descending]:
        """The same solver, with its derivatives from another gate."""
        return replace(self, system=self.system.on(gate))


def unblocked(xp: Namespace, blocked: Array | None, vector: Array) -> Array:
    """`vector` (lanes, n) with zeros for the variables that `Lanes.blocked` has marked."""
    return vector if blocked is None else xp.where(blocked, 0.0, vector)


def retreat(xp: Namespace, slope: Array, fall: Array) -> Array:
    """(lanes, 1) the share of a failed step to try next, from 0.1 to 0.5.

    It leads to the lowest point of the parabola that has the step's first `slope` and its `fall`.
    """
    return xp.fmin(xp.fmax(slope / (fall + slope), 0.2), 1.0) * 0.5


def fall_to(
    state: LaneState, f: Array, slope: Array, new_slope: Array, elsewhere: Array | None = None
) -> Array:
    """(lanes, 1) how much lower `f` is than the state's; NaN if the new gradient is not finite.

    `slope` and `new_slope` (lanes, 1) are the step times the gradient at its two ends. The step
    began at `state.x`, except in the lanes `elsewhere`.
    """
    fall, (space, _, goal) = (state.f - f)[:, None], state.lanes
    if goal.precise:
        # The slopes still measure a fall that the values round away.
        blurred = abs(fall) <= abs(state.f)[:, None] * (ROUNDING * space.eps)
        if elsewhere is not None:
            blurred &= ~elsewhere
        fall = space.xp.where(blurred, (slope + new_slope) * -0.5, fall)
    return fall + (new_slope - new_slope)  # Adds NaN if the slope is not finite, and otherwise 0.


def accepted(state: LaneState, trial: Evaluation, accept: Array) -> Evaluation:
    """The trial point in the lanes `accept` (lanes, 1), and the state's point in the others."""
    where = state.lanes.xp.where
    x, g = where(accept, trial.x, state.x), where(accept, trial.g, state.g)
    return Evaluation(x, where(accept[:, 0], trial.f, state.f), g)


def has_diverged(space: Space, x: Array, f: Array, tags: LaneTags) -> Array:
    """(lanes,) whether x or f is so far out that the function has, in effect, no minimum."""
    distance = space.xp.largest(x / space.xp.fmax(tags.gather(space.size), 1.0))[:, 0]
    return (distance > FAR_OUT) | (f < -(torch.finfo(space.dtype).max ** 0.8))
