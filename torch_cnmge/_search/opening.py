"""One short descent from `x0`, before `fun` is probed: with a target, that is often all."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._evaluate import Evaluation, Objective
from .._local import Goal, LaneStatus
from .._local.lbfgs import Lbfgs
from .._local.solver import Check, Lanes
from .._problem.tags import NO_TAGS
from . import tuning


def descend_to_target(objective: Objective, room: float) -> Tensor | None:
    """Returns (1, n) where it gave up, if it ran. `room` is as for `Lbfgs`."""
    space, footprint = objective.space, objective.footprint
    if objective.target is None or space.problems > 1 or not space.x0.is_cpu:
        return None
    # Until the probes have run, nothing would stop a solver inside `fun` that never ends.
    is_quick = footprint.tensors <= tuning.OPENING_TENSORS and not footprint.has_custom_function
    if not objective.derivative.by_autograd or objective.is_noisy or not is_quick:
        return None
    first = Evaluation(space.x0, objective.start_value, objective.start_grad)
    target = objective.target.item()
    if (
        0 < first.f.item() - target < math.inf
        and objective.budget.max_evals >= 4 * tuning.OPENING_ROUNDS
    ):
        solver = _Opening(
            rounds=tuning.OPENING_ROUNDS, check_every=1, room=room, first=first, target=target
        )
        return solver.descend(objective, space.x0, NO_TAGS, Goal()).x
    return None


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
        is_tiny = state.x.shape[1] <= tuning.TINY
        pace, grace = tuning.TINY_OPENING_PACE if is_tiny else tuning.OPENING_PACE
        allowed = (self.first.f.item() - self.target) * pace ** (number - grace)
        # A step that promises little of the gap is bound for some higher minimum.
        is_bound = number > 1 and not abs(state.predicted_change.item()) > 0.05 * gap
        status = LaneStatus.ABANDONED if is_bound or not gap < allowed else LaneStatus.RUNNING
        return Check(state.lanes.xp.full(state.f, (1,), int(status)), state.x, state.f, number)
