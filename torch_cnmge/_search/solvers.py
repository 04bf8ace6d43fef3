"""Which local solver does each job.

A *rule* is a function that is given a `Request` and returns a solver, or None to pass. To add a
solver, write it as `_local/descent.py` describes, and list a rule that offers it in `SOLVERS`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from .._local import Descent, LaneStatus, Newton
from .._local.bfgs import Bfgs
from .._local.constrained.sqp import Sqp
from .._local.lbfgs import Lbfgs
from .._local.marquardt import Marquardt
from .._local.pieces import PiecewiseNewton
from .._local.smoothing.method import ExactingLbfgs
from .._saving import Stateful
from . import tuning
from .hessians import Hessians
from .plan import Plan, by_generation

_NEWTON_ROUNDS = 40  # Most children have converged by then, with a second-order solver.
_NARROW_BAND = 12  # A banded Hessian of this few gradients is used from the first descent.
_LARGEST_BFGS = 300  # Full BFGS takes n² operations a round, and about 150 n rounds.


class Stage(Enum):
    """The job. Some rule must offer a solver for each stage but `KINK`."""

    CHILDREN = auto()  # The descents of a generation.
    FINISH = auto()  # More rounds for a descent that is slow.
    POLISH = auto()  # The best point, to the limit of the dtype.
    KINK = auto()  # The best point, when it is stuck where its gradient is large.
    SMOOTHED = auto()  # Such a point, on a smooth form of f.


class Request(NamedTuple):
    stage: Stage
    turn: int  # For children, the generation. Otherwise, how many attempts have failed.
    plan: Plan
    hessians: Hessians
    preferred_order: int | None  # Set once a solver of the other order has been too slow.


def offer_sqp(request: Request) -> Descent[Any] | None:
    """Sequential quadratic programming, for constraints whose Jacobian can be held dense."""
    stage, turn, plan, hessians, _ = request
    n, m = plan.space.n, plan.dense_entries
    if m == 0:
        return None
    solver = Sqp(n=n, m=m, rounds=min(16 + 3 * n, 150))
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
    """Full BFGS, for a minimum on kinks."""
    plan, n = request.plan, request.plan.space.n
    if request.stage is not Stage.KINK or plan.objective.derivative.is_differenced:
        return None
    # There is one lane, so each round takes a whole call.
    affordable = 100 + plan.side_gradients / max(plan.free_gradients, 1)
    solver = Bfgs(n=n, rounds=int(min(400 + 150 * n, plan.default_evals / 2, affordable)))
    return solver if n <= _LARGEST_BFGS and 2 * solver.cost.vectors <= plan.vectors else None


def offer_marquardt(request: Request) -> Descent[Any] | None:
    """Levenberg-Marquardt, for a sum of squares."""
    stage, turn, plan, hessians, _ = request
    if (system := hessians.squares) is None:
        return None
    solver = Marquardt(system=system, rounds=_NEWTON_ROUNDS, check_every=2)
    # It converges slowly where residuals stay large, so it takes turns at finishing a descent.
    if stage is Stage.FINISH and turn % 2 == 0:
        return replace(solver, rounds=2 * tuning.SHORT * min(turn + 1, 6))
    is_cheap = system.probes <= 8 or plan.free_lanes(solver.cost) >= 8
    return solver if stage is Stage.CHILDREN and is_cheap else None


def offer_newton(request: Request) -> Descent[Any] | None:
    """Damped Newton, wherever Hessians can be afforded."""
    stage, turn, plan, hessians, _ = request
    if plan.is_simulation and stage is not Stage.POLISH:  # Its steps may leap.
        return None
    if stage is Stage.CHILDREN:
        return _newton_for_children(request)
    if stage is Stage.FINISH:
        return _newton_to_finish(request)
    is_asked_for = hessians.curvature.source != "auto"  # By the user's `hess`.
    if stage is Stage.POLISH and (is_asked_for or plan.profile.prefers_newton or turn > 0):
        system = hessians.last_resort if is_asked_for else hessians.cheap
        every = 2 if plan.space.x0.is_cpu else 4  # On a device, each check is a wait.
        return Newton(system=system, rounds=120, check_every=every) if system else None
    return None


def _newton_for_children(request: Request) -> Descent[Any] | None:
    _, generation, plan, hessians, preferred = request
    if (system := hessians.cheap) is None:
        return None
    rounds = min(_NEWTON_ROUNDS, by_generation(plan.profile.rounds, generation))
    solver = Newton(system=system, rounds=rounds)
    if not plan.profile.prefers_newton:
        return solver if preferred == 2 else None
    free, probes = plan.free_lanes(solver.cost), system.probes
    is_first = free >= 4 and (probes <= plan.profile.newton_probes or system is hessians.band)
    is_wanted = is_first if preferred is None else preferred == 2 and free >= 0.5
    if generation == 0 and system is hessians.band:
        is_wanted |= probes <= _NARROW_BAND
        solver = replace(solver, rounds=tuning.SHORT)
    return solver if is_wanted else None


def _newton_to_finish(request: Request) -> Descent[Any] | None:
    """Newton takes turns with L-BFGS: two of three if it is cheap, and otherwise one of two."""
    _, turn, plan, hessians, _ = request
    system, band, rounds = hessians.cheap, hessians.band, tuning.SHORT * min(turn + 1, 6)
    if system is None:
        system = hessians.last_resort if turn % 2 else None
        return Newton(system=system, rounds=tuning.SHORT) if system else None
    if turn % 3 == 2:
        return None
    if band is not None and band.has_pieces and plan.profile.steers_alone:
        return PiecewiseNewton(system=band, rounds=4 * rounds)
    return Newton(system=system, rounds=rounds)


def offer_lbfgs(request: Request) -> Descent[Any] | None:
    """L-BFGS, for whatever is left."""
    stage, turn, plan, _, _ = request
    if stage is Stage.CHILDREN:
        return _lbfgs(plan, by_generation(plan.profile.rounds, turn), plan.profile.pairs[0])
    if stage is Stage.FINISH:
        return long_lbfgs(plan, 300 * min(turn + 1, 4))
    if stage is Stage.SMOOTHED:
        return ExactingLbfgs(rounds=1000, pairs=32, room=plan.vectors)
    return long_lbfgs(plan, 600) if stage is Stage.POLISH else None


Rule = Callable[[Request], Descent[Any] | None]
# The rules are asked in this order, and the first offer is taken.
SOLVERS: tuple[Rule, ...] = offer_sqp, offer_bfgs, offer_marquardt, offer_newton, offer_lbfgs


class Solvers(Stateful):
    """Asks the rules, and remembers which order of solver has been too slow."""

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

    def note_children(self, solver: Descent[Any], status: np.ndarray, generation: int) -> None:
        """If over a quarter of the children ran out of rounds, prefer the other order."""
        # The descents of the first generations are cut short on purpose.
        if generation >= 4 and (status == LaneStatus.RUNNING).mean() > 0.25:
            self._preferred_order = 2 if solver.cost.order == 1 else 1


def long_lbfgs(plan: Plan, rounds: int) -> Lbfgs:
    """L-BFGS with a longer memory, for at most half of a default run's evaluations."""
    gradients = plan.default_evals / plan.objective.evals_per_gradient
    return _lbfgs(plan, int(min(rounds, max(gradients / 2, 100))), plan.profile.pairs[1])


def _lbfgs(plan: Plan, rounds: int, pairs: int) -> Lbfgs:
    return Lbfgs(
        rounds=rounds,
        pairs=pairs,
        room=plan.vectors,
        in_sizes=plan.curvature_overflows,
        keeps_radius=plan.is_simulation,
    )
