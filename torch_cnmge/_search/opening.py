"""One short descent from `x0`, before `fun` is probed: it often meets a target."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._evaluate import Evaluation
from .._local import Goal, LaneStatus
from .._local.lbfgs import Lbfgs
from .._local.solver import Check, Lanes
from .._problem.tags import NO_TAGS
from .plan import Plan

_ROUNDS = 40
_MOST_TENSORS = 400  # A call that saves no more tensors than this is surely quick.
_PACE, _GRACE = 0.35, 2  # After `_GRACE` rounds, the gap must shrink by the factor `_PACE` a round.


def descend_to_target(plan: Plan) -> Tensor | None:
    """Returns (1, n) the point where the descent was given up, or None if there was no descent.

    If the target is met, the objective ends the search by raising `SearchStopped`.
    """
    objective, x0, footprint = plan.objective, plan.space.x0, plan.objective.footprint
    if objective.target is None or not (plan.profile.steers_alone and x0.is_cpu):
        return None
    # Until the probes have run, nothing would stop a solver inside `fun` that never ends.
    is_quick = footprint.tensors <= _MOST_TENSORS and not footprint.has_custom_function
    if not objective.derivative.by_autograd or objective.is_noisy or not is_quick:
        return None
    first = Evaluation(x0, objective.start_value, objective.start_grad)
    target = objective.target.item()
    if not (0 < first.f.item() - target < math.inf and plan.affords(_ROUNDS)):
        return None
    solver = _Opening(rounds=_ROUNDS, check_every=1, room=plan.vectors, first=first, target=target)
    return solver.descend(objective, x0, NO_TAGS, Goal()).x


@dataclass(frozen=True, kw_only=True)
class _Opening(Lbfgs):
    """One lane, which is given up as soon as the gap to the target stops shrinking quickly."""

    first: Evaluation  # At `x0`.
    target: float

    def measure_start(self, gate: Any, x: Any, lanes: Lanes) -> Evaluation:
        return Evaluation(x, *map(lanes.xp.view, self.first[1:]))

    def start(self, first: Evaluation, lanes: Lanes) -> Any:
        state, xp = super().start(first, lanes), lanes.xp
        # Polyak's step, to the lowest point of a round bowl whose floor is the target.
        slope = xp.norm(lanes.space.free_gradient(first.x, first.g, lanes.tags))
        state.radius = xp.fmin(2 * (first.f[:, None] - self.target) / slope, 10 * state.radius)
        state.scaling = state.scaling._replace(diagonal=state.radius / slope)
        return state

    def judge(self, state: Any, last: Check) -> Check:
        gap, number = state.f.item() - self.target, last.number + 1
        allowed = (self.first.f.item() - self.target) * _PACE ** (number - _GRACE)
        # A step that promises little of the gap is heading for some higher minimum.
        is_trapped = number > 1 and not abs(state.predicted_change.item()) > 0.05 * gap
        status = LaneStatus.ABANDONED if is_trapped or not gap < allowed else LaneStatus.RUNNING
        return Check(state.lanes.xp.full(state.f, (1,), int(status)), state.x, state.f, number)
