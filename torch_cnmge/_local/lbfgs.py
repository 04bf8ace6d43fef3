"""Projected L-BFGS on lanes, with one trial point a round in place of a line search.

A *pair* is a step s and the change y of the gradient over it. A trust radius limits each step.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import Array, Namespace
from .._backends.caller import Job
from .._evaluate import Evaluation, Objective
from .descent import Cost, Descent, DescentState, accepted, fall_to, retreat, unblocked
from .one_lane import RoundRecipe
from .solver import Goal, Lanes, Proposal

PAIRS = 8
LBFGS_COST = Cost(order=1, gradients=1, vectors=2 * PAIRS + 32, can_be_native=True)
_FIRST_RADIUS = 0.1  # As a share of the length of `Space.reach`.
_SCALE_FLOOR = 1e-4  # A share of the mean square, added so that an idle variable has a scale.
_CONVINCING = 0.2  # The learnt scales are used while `_Scaling.evidence` exceeds this.
_LARGEST_COPIED = 1 << 14  # A history with more entries is updated in place, to save the copy.


class _History(NamedTuple):
    """The pairs, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

    # The pairs form a ring. Each round, all lanes write the same slot: zeros if they have no pair.
    written: Any  # Rounds so far: an int, or in machine code a tensor.
    s: Array  # (lanes, pairs, n)
    y: Array  # (lanes, pairs, n)
    sy: Array  # (lanes, 1, pairs) the products sᵀy
    r_inverse: Array  # (lanes, pairs, pairs) of R = triu(S Yᵀ), so that a direction needs no solve


class _Scaling(NamedTuple):
    """The matrix that the pairs correct: a multiple of the identity, or of learnt scales."""

    diagonal: Array  # (lanes, n or 1) the initial inverse Hessian
    squares: Array  # (lanes, 2, n) fading sums of s² and y²; empty if no scales are learnt
    scales: Array  # (lanes, 2, n) the inverse of sqrt(Σs² / Σy²), and that scale itself
    evidence: Array  # (lanes, 1) a fading mean of log(misfit of the identity / of the scales)


@dataclass
class LbfgsState(DescentState):
    radius: Array  # (lanes, 1) the longest step
    stretch: Array  # (lanes, 1) the most that the quasi-Newton step is multiplied by
    history: _History
    scaling: _Scaling


@dataclass(frozen=True, kw_only=True)
class Lbfgs(Descent[LbfgsState]):
    """L-BFGS that also learns a scale for each variable, where memory allows."""

    pairs: int = PAIRS
    room: float = math.inf  # The memory of the whole search, in vectors of n numbers.
    in_sizes: bool = False  # Work on x / size, because the curvature in x overflows the dtype.
    keeps_radius: bool = False  # Never step further than at first, relative to the reach.
    cost = LBFGS_COST
    takes_arrays = True

    def round_recipe(self, objective: Objective, goal: Goal) -> RoundRecipe | None:
        if type(self) is not Lbfgs:  # A subclass has other steps than the compiled ones.
            return None
        settings = "L-BFGS", self.pairs, self.in_sizes, self.keeps_radius
        return RoundRecipe(objective.fun, Job.GRADIENT, settings, lambda gate: self)

    def start(self, first: Evaluation, lanes: Lanes) -> LbfgsState:
        (x, f, g), (count, n), xp = first, first.x.shape, lanes.xp
        # Each lane keeps as many pairs as fit into its share of the memory.
        spare = self.room * 0.6 / count / 2 - self.cost.vectors / 2 + PAIRS
        least = 2 * PAIRS if count <= 2 else PAIRS
        pairs = int(max(2, min(self.pairs, self.room / 10, max(spare, least))))
        shapes = (pairs, n), (pairs, n), (1, pairs), (pairs, pairs)
        history = _History(0, *(xp.full(x, (count, *shape), 0.0) for shape in shapes))
        reach, slopes = self._in_units(lanes, lanes.reach(x), g)
        radius, zero = _FIRST_RADIUS * xp.norm(reach), xp.full(x, (count, 1), 0.0)
        diagonal = xp.nan_to_num(radius / xp.largest(slopes), 0.0, 0.0, None)
        squares = xp.full(x, (count, 2, n * (self.room >= 2 * self.cost.vectors)), 0.0)
        scaling = _Scaling(diagonal, squares, squares + 1, zero)
        return LbfgsState(lanes, x, f, g, zero, zero, radius, zero + 1, history, scaling)

    def _in_units(self, lanes: Lanes, s: Array, g: Array) -> tuple[Array, Array]:
        """A step and a gradient (lanes, n), converted to the variables that the history uses."""
        if not self.in_sizes:
            return s, g
        size = lanes.tags.gather(lanes.space.size)
        return s / size, g * size

    def propose(self, state: LbfgsState) -> Proposal:
        lanes, xp = state.lanes, state.lanes.xp
        direction = _direction(state, self._in_units(lanes, state.x, state.g)[1])
        length = xp.norm(direction)
        fraction = xp.fmin(state.stretch, state.radius / length)
        if self.in_sizes:
            direction = direction * lanes.tags.gather(lanes.space.size)
        return Proposal(state.x - direction * fraction, (length * fraction, fraction))

    def update(self, state: LbfgsState, proposal: Proposal, trial: Evaluation) -> LbfgsState:
        (x, f, g), (length, fraction), xp = trial, proposal.memo, state.lanes.xp
        s = x - state.x
        slope, new_slope = xp.dot(state.g, s), xp.dot(g, s)
        fall, curvature = fall_to(state, f, slope, new_slope), new_slope - slope
        accept = fall > 0.0
        # A step that failed narrowly still tells the curvature, which matters most at a kink.
        useful = (curvature > abs(slope) * 1e-8) & (fall > slope * 3.0)
        learnt = _learn(state, *self._in_units(state.lanes, s, g - state.g), curvature, useful)

        radius = xp.fmax(state.radius, length + length)
        if self.keeps_radius:
            reach = self._in_units(state.lanes, state.lanes.reach(x), g)[0]
            radius = xp.fmin(radius, _FIRST_RADIUS * xp.norm(reach))
        # In place of a line search: if the slope has hardly flattened, the next step is longer.
        still_steep = accept & (new_slope < slope * 0.9)
        stretch = xp.fmax(fraction * still_steep * 4.0, 1.0)
        if not xp.surely_all(accept):
            radius = xp.where(accept, radius, length * retreat(xp, slope, fall))
            x, f, g = accepted(state, trial, accept)
        return LbfgsState(state.lanes, x, f, g, s, slope, radius, stretch, *learnt)


def _direction(state: LbfgsState, g: Array) -> Array:
    """(lanes, n) the inverse Hessian times the gradient, over the free variables."""
    xp, blocked = state.lanes.xp, state.lanes.blocked(state.x, state.g)
    (_, s, y, sy, r_inverse), matmul = state.history, xp.matmul
    g = unblocked(xp, blocked, g)[:, None]
    u = matmul(g, s.swapaxes(1, 2)) @ r_inverse.swapaxes(1, 2)
    q = (g - matmul(u, y)) * state.scaling.diagonal[:, None]
    p = (sy * u - matmul(q, y.swapaxes(1, 2))) @ r_inverse
    return unblocked(xp, blocked, (q + matmul(p, s))[:, 0])


def _learn(
    state: LbfgsState, s: Array, y: Array, curvature: Array, useful: Array
) -> tuple[_History, _Scaling]:
    """Add the pair (lanes, n), whose `curvature` is sᵀy, in the lanes where it is `useful`."""
    xp, scaling, (written, *old) = state.lanes.xp, state.scaling, state.history
    if state.lanes.space.box is not None:
        y = xp.where(s == 0.0, 0.0, y)  # Ignore the variables that a bound held still.
    inverse, are_useful = 1.0 / curvature, xp.surely_all(useful)
    if not are_useful:
        y, inverse, curvature = (xp.where(useful, a, 0.0) for a in (y, inverse, curvature))
    is_small = math.prod(state.history.s.shape) <= _LARGEST_COPIED
    all_s, all_y, sy, r_inverse = map(xp.copy, old) if is_small else old
    slot, put = written % all_s.shape[1], xp.put
    all_s, all_y, sy = put(all_s, 1, slot, s), put(all_y, 1, slot, y), put(sy, 2, slot, curvature)
    # The oldest pair is the first row of R, so dropping it leaves the rest of R⁻¹ as it is.
    r_inverse = put(put(r_inverse, 1, slot, 0.0), 2, slot, 0.0)
    column = (xp.matmul(y[:, None], all_s.swapaxes(1, 2)) @ r_inverse.swapaxes(1, 2))[:, 0]
    r_inverse = put(r_inverse, 2, slot, put(column, 1, slot, -1.0) * -inverse)
    history = _History(written + 1, all_s, all_y, sy, r_inverse)

    # The scales change slowly and cost a third of a round, so most rounds only rescale the diagonal
    # as a whole. `is_due` is a bool in Python, and a tensor while the round is recorded.
    is_due = scaling.squares.shape[2] > 0 and (written < 4) | (written % 3 == 2)
    if is_due is not False:
        rescaled = _rescale(xp, scaling, xp.stack([s, y], 1), inverse, useful)
        if is_due is True:
            return history, rescaled
    factor = curvature / xp.dot(y * scaling.diagonal, y)
    factor = factor if are_useful else xp.where(useful, factor, 1.0)
    scaling = _Scaling(scaling.diagonal * factor, *scaling[1:])
    if is_due is False:
        return history, scaling
    return history, _Scaling(
        *(xp.where(is_due, *pair) for pair in zip(rescaled, scaling, strict=True))
    )


def _rescale(xp: Namespace, old: _Scaling, pair: Array, inverse: Array, useful: Array) -> _Scaling:
    """Choose the diagonal: a scale for each variable, while that predicts the pairs better."""
    new = pair * inverse[:, :, None] * pair  # (lanes, 2, n)
    # The misfit of a diagonal D is (sᵀD⁻¹s)(yᵀDy) / (sᵀy)², which is 1 if Dy is parallel to s.
    ratio = xp.total(new) / xp.dot(new, old.scales)
    gain = xp.log(ratio[:, 0] * ratio[:, 1])
    evidence = old.evidence * 0.7 + xp.where(abs(gain) < math.inf, gain, 0.0) * 0.3
    squares = new + old.squares * 0.9
    floored = squares + xp.total(squares) * (_SCALE_FLOOR / pair.shape[2])
    scales = xp.sqrt(floored[:, 0] / floored[:, 1])
    used = xp.where(evidence > _CONVINCING, scales, 1.0)
    diagonal = xp.where(useful, used / xp.dot(new[:, 1], used), old.diagonal)
    return _Scaling(diagonal, squares, xp.stack([1.0 / scales, scales], 1), evidence)
