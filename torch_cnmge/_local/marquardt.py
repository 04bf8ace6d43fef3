"""Levenberg-Marquardt on lanes: (2 JᵀJ + λD) s = -g."""

from dataclasses import dataclass

from .._arrays import Array
from .._evaluate import Evaluation, Objective
from .._evaluate.gauss_newton import GaussNewton
from .descent import Cost, DescentState, SecondOrder, accepted, fall_to, unblocked
from .one_lane import RoundRecipe
from .solver import Goal, Lanes, Proposal

_FIRST_DAMPING = 0.1
_LONGEST = 2.0  # The longest step of any one variable, in multiples of `Space.reach`.
_EVEN_SHARE = 0.3  # The weight in D of the part that treats all variables alike.


@dataclass
class MarquardtState(DescentState):
    matrix: Array  # (lanes, entries) 2 JᵀJ, as the system packs it
    damping: Array  # (lanes, 1) λ
    growth: Array  # (lanes, 1) what λ is multiplied by if the step fails


@dataclass(frozen=True, kw_only=True)
class Marquardt(SecondOrder[MarquardtState]):
    """The curvature of its system is a `GaussNewton`. The damping λ follows Nielsen (1999).

    Marquardt's D is the diagonal of JᵀJ. Alone, it would let a variable with little effect leap to
    where it has none, so Levenberg's identity is added, in units of each variable's reach.
    """

    @property
    def cost(self) -> Cost:
        return Cost(2, self.system.probes, self.vectors, can_be_native=self.system.has_fixed_steps)

    def round_recipe(self, objective: Objective, goal: Goal) -> RoundRecipe | None:
        system, squares = self.system, self.system.curvature
        assert isinstance(squares, GaussNewton)
        is_recorded = squares.jacobians in ("autograd", "differences")
        if not (system.has_fixed_steps and squares.holds and is_recorded):
            return None
        residuals = squares.m if squares.jacobians == "differences" else 0
        settings = "Levenberg-Marquardt", squares.constant, squares.gradients, residuals
        return RoundRecipe(squares.fun, squares.job, settings, self.on, squares.constant, residuals)

    def measure(
        self, gate: Objective, proposal: Proposal, lanes: Lanes
    ) -> tuple[Evaluation, Array]:
        x = lanes.space.project(proposal.x, lanes.tags)
        return self.system.measure(x, lanes.tags, False, None)

    def start(self, first: tuple[Evaluation, Array], lanes: Lanes) -> MarquardtState:
        (x, f, g), matrix = first
        zero = lanes.xp.full(f, (len(f), 1), 0.0)
        return MarquardtState(lanes, x, f, g, zero, zero, matrix, zero + _FIRST_DAMPING, zero + 2)

    def propose(self, state: MarquardtState) -> Proposal:
        lanes, x, xp = state.lanes, state.x, state.lanes.xp
        diagonal, reach = self.system.diagonal(state.matrix), lanes.reach(x)
        blocked, squared = lanes.blocked(x, state.g), reach * reach
        g = unblocked(xp, blocked, state.g)
        metric = diagonal + xp.dot(diagonal, squared) * (_EVEN_SHARE / x.shape[1]) / squared
        metric = metric + (metric == 0.0)
        shift = metric * state.damping
        # A huge shift holds the variables that a bound blocks.
        held = shift if blocked is None else shift + metric * blocked * lanes.space.eps**-2
        solve = self.system.form.solve_definite
        steps, is_solved = solve(state.matrix, held[:, None], g, metric, lanes.tags)
        s = steps[:, 0]
        if not xp.surely_all(is_solved):  # Where the factorisation failed, take a gradient step.
            s = xp.where(is_solved[:, 0], s, -g / (metric * x.shape[1] + shift))
        s = unblocked(xp, blocked, s)
        fraction, slope = xp.fmin(_LONGEST / xp.largest(s / reach), 1.0), xp.dot(g, s)
        # The model's fall, in which sᵀ(2 JᵀJ)s is known from the equation that s solves.
        promised = fraction * ((slope + xp.dot(shift * s, s)) * (fraction * 0.5) - slope)
        return Proposal(xp.addcmul(x, s, fraction), promised)

    def update(
        self, state: MarquardtState, proposal: Proposal, trial: tuple[Evaluation, Array]
    ) -> MarquardtState:
        (point, matrix), xp, eps = trial, state.lanes.xp, state.lanes.space.eps
        x, f, g = point
        s = x - state.x
        slope = xp.dot(state.g, s)
        fall = fall_to(state, f, slope, xp.dot(g, s))
        accept, promised = fall > 0.0, proposal.memo
        excess = fall / promised * 2.0 - 1.0  # 2ρ - 1, with Nielsen's gain ratio ρ.
        eased = xp.fmin(xp.fmax(1.0 - excess * excess * excess, 0.1), 2.0)
        damping = xp.fmin(xp.fmax(state.damping * xp.where(accept, eased, state.growth), eps), 1e30)
        growth = xp.where(accept, 4.0, xp.fmin(state.growth * 4.0, 1e4))
        if not xp.surely_all(accept):
            x, f, g = accepted(state, point, accept)
            matrix = xp.where(accept, matrix, state.matrix)
        return MarquardtState(state.lanes, x, f, g, s, slope, matrix, damping, growth)
