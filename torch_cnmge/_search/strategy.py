"""When the evolution strategy runs, from where, and with how large a population."""

import math

import numpy as np
from torch import Tensor

from .._arrays import to_host
from .._local import Goal, Sampler
from .._local.adaptation import Adaptation
from .._local.solver import run_lanes
from .._saving import Stateful
from .operators import starts
from .operators.context import OperatorContext
from .plan import Plan
from .schedule import Activity, Schedule

_MOST_VARIABLES = 64  # Learning a covariance takes about n² values.
_ROUNDS_AHEAD = 30


class Strategy(Stateful):
    """An evolution strategy sees the trend under ripples and steps, which a gradient does not.

    It runs between generations, within the profile's share of the work. Each run has twice
    the population of the last (Auger and Hansen 2005).
    """

    saved = ("_runs",)

    def __init__(self, plan: Plan, schedule: Schedule, is_on: bool) -> None:
        self._plan, self._is_on = plan, is_on and 1 < plan.space.n <= _MOST_VARIABLES
        self._schedule, self._runs = schedule, 0

    @property
    def is_due(self) -> bool:
        plan, objective, share = self._plan, self._plan.objective, self._plan.profile.strategy_share
        if not (self._is_on and share) or objective.is_noisy or 8 * self._samples > plan.points:
            return False
        # Beside true gradients, a run waits until the share would also cover some of its rounds.
        rounds = 0 if objective.derivative.is_differenced else _ROUNDS_AHEAD
        ahead = rounds * (1 + self._samples * self._schedule.evaluation)
        return self._schedule.allows(Activity.STRATEGY, ahead)

    def run(self, ctx: OperatorContext) -> Tensor:
        """(problems, 1, n) the lowest point of one run."""
        objective, samples, record = self._plan.objective, self._samples, ctx.parents.f[:, 0]
        # The runs take turns: from the best parent or a fresh start, with equal or own scales.
        x = ctx.parents.x[:, :1] if self._runs % 2 == 0 else starts.fresh(ctx, 1, 0.5, 2.0)
        size = ctx.own(ctx.space.start_size).maximum(x.abs())
        if ctx.space.origin is not None and self._runs % 3 < 2:
            size = ctx.units.reach(x)
        extent = size.mean(2, keepdim=True).expand_as(x) if self._runs % 4 < 2 else size
        if (box := ctx.space.box) is not None:
            width = ctx.own(box.upper) - ctx.own(box.lower)
            extent = (width * 0.2).where((width < math.inf) & (width > 0), extent)
        rounds = int(40 * (ctx.n + 3) ** 2 / math.sqrt(samples))
        draw = Sampler(ctx.generator, x[0])
        solver = Adaptation(rounds=rounds, samples=samples, extent=extent[:, 0], draw=draw)
        # With true gradients, a descent finishes the job more quickly.
        xtol = ctx.space.precision.tight if objective.derivative.is_differenced else 1e-3

        with self._schedule.doing(Activity.STRATEGY):
            ends = run_lanes(solver, objective, x[:, 0], ctx.tags, Goal(xtol=xtol, cutoff=record))
        self._runs += 1
        if np.mean(to_host(ends.f < record - ctx.parents.spread * 0.01)) >= 0.5:
            self._schedule.reward(Activity.STRATEGY, True)  # For good, as its wins are rare.
        return ends.x.unsqueeze(1)

    @property
    def _samples(self) -> int:
        """The population of the next run. The first is Hansen's, or up to 8 times that if free."""
        usual = 4 + int(3 * math.log(self._plan.space.n))
        first = max(usual, min(self._plan.free_gradients, 8 * usual))
        return int(first * 2 ** min(self._runs, 5))
