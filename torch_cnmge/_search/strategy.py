"""When the evolution strategy runs, from where, and with how large a population."""

import math

import numpy as np
from torch import Tensor

from .._arrays import to_host
from .._local import Goal, Sampler
from .._local.adaptation import Adaptation
from .._local.solver import run_lanes
from .._local.subset import ProblemSubset
from .._saving import Stateful
from . import tuning
from .operators import starts
from .operators.context import OperatorContext
from .plan import Plan


class Strategy(Stateful):
    """It sees the trend under ripples and steps, which a gradient does not.

    Each run has a larger population than the last (Auger and Hansen 2005), and is paid for from a
    share of the search's evaluations.
    """

    saved = ("_runs", "_spent", "_wins")

    def __init__(self, plan: Plan, is_on: bool) -> None:
        n = plan.space.n
        self._plan, self._runs, self._spent, self._wins = plan, 0, 0, 0
        is_on &= plan.space.problems == 1 or plan.objective.derivative.is_differenced
        self._is_on = is_on and plan.ranks_by_value and 1 < n <= tuning.LARGEST_STRATEGY

    @property
    def is_due(self) -> bool:
        plan, objective = self._plan, self._plan.objective
        share = tuning.STRATEGY_SHARE[objective.derivative.is_differenced]
        share = 1 - (1 - share) / 2 ** min(self._wins, 1)
        spent = objective.budget.nfev + objective.calls * self._call_in_points
        least = self._spent + self._expected * (not objective.derivative.is_differenced)
        is_on = self._is_on and not objective.is_noisy
        # Where evaluations are costly, a gradient says more for its price than a population.
        is_on &= objective.derivative.is_differenced or not plan.is_costly
        return is_on and least <= share * spent and self._samples * 8 <= plan.points

    def run(self, subset: ProblemSubset, ctx: OperatorContext) -> Tensor:
        """(problems, 1, n) the lowest point of one run."""
        objective, n, samples = subset.objective, ctx.n, self._samples
        x = ctx.parents.x[:, :1] if self._runs % 2 == 0 else starts.fresh(ctx, 1, 0.5, 2.0)
        size = ctx.own(ctx.space.start_size).maximum(x.abs())
        extent = size.mean(2, keepdim=True).expand_as(x) if self._runs % 4 < 2 else size
        if (box := ctx.space.box) is not None:
            width = ctx.own(box.upper) - ctx.own(box.lower)
            extent = (width * 0.2).where((width < math.inf) & (width > 0), extent)
        rounds = int(tuning.STRATEGY_ROUNDS * (n + 3) ** 2 / math.sqrt(samples))
        draw, record = Sampler(ctx.generator, x[0]), ctx.parents.f[:, 0]
        solver = Adaptation(rounds=rounds, samples=samples, extent=extent[:, 0], draw=draw)
        is_blind = objective.derivative.is_differenced
        goal = Goal(xtol=ctx.space.eps**0.6 if is_blind else tuning.STRATEGY_XTOL, cutoff=record)
        before = objective.budget.nfev, objective.calls
        ends = run_lanes(solver, objective, x[:, 0], subset.tags, goal)
        self._runs += 1
        self._spent += objective.budget.nfev - before[0]
        self._spent += (objective.calls - before[1]) * self._call_in_points
        gain = record - ends.f - ctx.parents.spread * 0.01
        self._wins += bool(np.mean(to_host(gain > 0)) >= 0.5)
        return ends.x.unsqueeze(1)

    @property
    def _call_in_points(self) -> int:
        """What a call costs beside its points."""
        objective = self._plan.objective
        if (each := objective.fun.native_time(objective.job)) is not None:
            return int(max(tuning.CALL_IN_POINTS, tuning.CALL_TIME / each))
        return 0 if objective.is_looped else tuning.CALL_IN_POINTS

    @property
    def _samples(self) -> int:
        least = 4 + int(3 * math.log(self._plan.space.n))
        free = min(self._plan.free_gradients, tuning.FREE_SAMPLES * least)
        return int(
            max(least * tuning.FIRST_SAMPLES, free) * tuning.SAMPLES_GROWTH ** min(self._runs, 5)
        )

    @property
    def _expected(self) -> float:
        """The cost of a run."""
        return 60 * (self._samples + self._call_in_points)
