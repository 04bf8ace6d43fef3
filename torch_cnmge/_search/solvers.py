"""Which local solver does each job. To add one, write a rule that offers it, and list it below."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._local import Descent, LaneStatus, Newton
from .._local.bfgs import Bfgs
from .._local.constrained.sqp import Sqp
from .._local.lbfgs import PAIRS, Lbfgs
from .._local.marquardt import Marquardt
from .._local.pieces import PiecewiseNewton
from .._local.smoothing.method import ExactingLbfgs
from .._saving import Stateful
from . import tuning
from .hessians import Hessians
from .plan import Plan


class Stage(Enum):
    CHILDREN = auto()  # The descents of a generation.
    FINISH = auto()  # More rounds for a descent that is slow.
    POLISH = auto()  # The best point, to the limit of the dtype.
    KINK = auto()  # The best point, stuck where its gradient is large.
    SMOOTHED = auto()  # The same, on a smooth form of f.


class Request(NamedTuple):
    stage: Stage
    turn: int  # The generation for children, and otherwise the attempts that have failed.
    plan: Plan
    hessians: Hessians
    preferred_order: int | None  # Set once a solver has left many children unfinished.


def offer_sqp(request: Request) -> Descent[Any] | None:
    stage, turn, plan, hessians = request[:4]
    n, m = plan.space.n, plan.dense_entries
    if m == 0:
        return None
    least, each, most = tuning.SQP_ROUNDS
    solver = Sqp(n=n, m=m, rounds=min(least + each * n, most))
    if 2 * solver.cost.vectors > plan.vectors:
        return None
    if stage is Stage.CHILDREN:
        return solver
    solver = replace(solver, rounds=4 * min(turn + 1, 4) * solver.rounds)
    if stage in (Stage.KINK, Stage.SMOOTHED):
        return replace(solver, on_kinks=stage is Stage.KINK)
    newton = replace(solver, difference=hessians.curvature.step, check_every=1)
    has_hessian = hessians.dense is not None and 2 * newton.cost.vectors <= plan.vectors
    if has_hessian and not plan.objective.derivative.is_differenced:
        return newton if stage is Stage.POLISH or turn % 2 else solver
    return solver


def offer_bfgs(request: Request) -> Descent[Any] | None:
    plan, n = request.plan, request.plan.space.n
    if request.stage is not Stage.KINK or plan.objective.derivative.is_differenced:
        return None
    rounds = min(400 + 150 * n, plan.default_evals / 2)
    if plan.is_costly:  # One lane, so each round takes a whole call.
        rounds = min(rounds, 100 + plan.side_gradients / max(plan.free_gradients, 1))
    solver = Bfgs(n=n, rounds=int(rounds))
    return solver if n <= tuning.LARGEST_BFGS and 2 * solver.cost.vectors <= plan.vectors else None


def offer_marquardt(request: Request) -> Descent[Any] | None:
    """Where residuals stay large it converges slowly, so a slow descent alternates solvers."""
    stage, turn, plan, hessians = request[:4]
    if (system := hessians.squares) is None:
        return None
    marquardt = partial(Marquardt, system=system, check_every=tuning.CHECK_EVERY_FOR_SQUARES)
    if stage is Stage.FINISH and turn % 2 == 0:
        return marquardt(rounds=2 * tuning.SHORT * min(turn + 1, 6))
    rounds = tuning.COSTLY_ROUNDS_OF_NEWTON if plan.is_costly else tuning.CHILD_ROUNDS[2]
    solver, (cheap, bearable) = marquardt(rounds=rounds), tuning.JACOBIAN_GRADIENTS
    is_wanted = system.probes <= cheap or plan.free_lanes(solver.cost) >= tuning.FREE_JACOBIANS
    is_wanted = is_wanted or (turn % 2 == 0 < turn and system.probes <= bearable)
    return solver if stage is Stage.CHILDREN and is_wanted else None


def offer_newton(request: Request) -> Descent[Any] | None:
    stage, turn, plan, hessians, preferred = request
    system, band = hessians.cheap, hessians.band
    newton = partial(Newton, check_every=_check_every(plan))
    if stage is Stage.POLISH:
        if hessians.curvature.source != "auto":
            system = hessians.last_resort
        elif plan.is_costly and turn == 0:
            return None
        return newton(system=system, rounds=tuning.POLISH_ROUNDS[2]) if system else None
    if stage is Stage.FINISH:  # It takes turns with L-BFGS, for ever longer.
        if system is None:
            system = hessians.last_resort if turn % 2 else None
            return newton(system=system, rounds=tuning.SHORT) if system else None
        rounds = tuning.SHORT * min(turn + 1, 6)
        if turn % 3 == 2:
            return None
        is_plain = plan.space.problems == 1 and plan.ranks_by_value
        if band is not None and band.has_pieces and is_plain:
            return PiecewiseNewton(system=band, rounds=4 * rounds, **newton.keywords)
        return newton(system=system, rounds=rounds)
    if stage is not Stage.CHILDREN or system is None:
        return None
    if plan.is_costly:
        return (
            newton(system=system, rounds=tuning.COSTLY_ROUNDS_OF_NEWTON) if preferred == 2 else None
        )
    first = tuning.SHORT if system is band else tuning.CHILD_ROUNDS[2]
    solver = newton(system=system, rounds=_child_rounds(request, 2, first))
    free = plan.free_lanes(solver.cost)
    is_wanted = free >= 4 if preferred is None else preferred == 2 and free >= 0.5
    is_narrow = turn == 0 and system.probes <= tuning.NARROW_BAND and system is band
    return solver if is_wanted or is_narrow else None


def offer_lbfgs(request: Request) -> Descent[Any] | None:
    stage, turn, plan = request[:3]
    if stage is Stage.FINISH:
        return long_lbfgs(plan, tuning.LONG * min(turn + 1, 4))
    if stage is Stage.SMOOTHED:
        return ExactingLbfgs(rounds=1000, pairs=tuning.MANY_PAIRS, room=plan.vectors)
    if stage is not Stage.CHILDREN:
        return long_lbfgs(plan, tuning.POLISH_ROUNDS[1]) if stage is Stage.POLISH else None
    if not plan.is_costly:
        return _lbfgs(plan, _child_rounds(request, 1, tuning.FIRST_ROUNDS), PAIRS)
    goes_on_later = turn == 0 and plan.has_spare_lanes  # As one lane among the children.
    return _lbfgs(plan, tuning.LONG // 3 if goes_on_later else tuning.LONG, tuning.MANY_PAIRS)


Rule = Callable[[Request], Descent[Any] | None]
# The first offer is taken.
SOLVERS: tuple[Rule, ...] = (
    offer_sqp,
    offer_bfgs,
    offer_marquardt,
    offer_newton,
    offer_lbfgs,
)


class Solvers(Stateful):
    """Asks the rules, and remembers which order of solver has done badly."""

    saved = ("_preferred_order",)

    def __init__(self, rules: Sequence[Rule], hessians: Hessians) -> None:
        self._rules, self._hessians = rules, hessians
        self._preferred_order: int | None = None

    def offer(self, stage: Stage, turn: int = 0) -> Descent[Any] | None:
        hessians = self._hessians
        request = Request(stage, turn, hessians.plan, hessians, self._preferred_order)
        return next(filter(None, (rule(request) for rule in self._rules)), None)

    def choose(self, stage: Stage, turn: int) -> Descent[Any]:
        solver = self.offer(stage, turn)
        assert solver is not None, f"No rule offers a solver for {stage}."
        return solver

    def note_children(self, solver: Descent[Any], status: np.ndarray) -> None:
        if (status == LaneStatus.RUNNING).mean() > tuning.UNFINISHED_SHARE:
            self._preferred_order = 3 - solver.cost.order


def long_lbfgs(plan: Plan, rounds: int) -> Lbfgs:
    gradients = plan.default_evals / plan.objective.evals_per_gradient
    pairs = tuning.MANY_PAIRS if plan.is_costly else 2 * PAIRS
    return _lbfgs(plan, int(min(rounds, max(gradients / 2, 100))), pairs)


def _lbfgs(plan: Plan, rounds: int, pairs: int) -> Lbfgs:
    solver = Lbfgs(rounds=rounds, pairs=pairs, room=plan.vectors, check_every=_check_every(plan))
    return replace(solver, in_sizes=True) if plan.curvature_overflows else solver


def _child_rounds(request: Request, order: int, first: int) -> int:
    most = tuning.CHILD_ROUNDS[order]
    if request.plan.space.problems > 1:
        return most
    return min(most, tuning.SHORT * request.turn) or first


def _check_every(plan: Plan) -> int:
    return tuning.COSTLY_CHECK_EVERY if plan.is_costly else tuning.CHECK_EVERY
