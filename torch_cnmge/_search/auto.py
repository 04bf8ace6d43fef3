"""The default search: explore, descend, evolve, sweep and refine, generation by generation."""

import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _knobs as K
from .._local.descent import ROUNDING, has_run_away
from .._local.lanes import Ends, Verdict
from .._local.ordering import order_variables
from .._objective.best import Sighting
from .._objective.curvature import Curvature
from .._objective.owners import to_host
from .._objective.sparsity import Pattern
from .._options import Options
from .._status import Status
from .base import Answer, Search
from .generation import Generation
from .operators import Payoff
from .plan import Plan
from .population import Pool
from .state import State
from .toolkit import Toolkit

logger = logging.getLogger("torch_cnmge")

_BARREN_GENERATIONS = 3  # With no finite value, after which a problem is given up.


class AutoSearch(Search):
    """Runs generations over the problems that are left, and decides when each is finished."""

    def __init__(
        self,
        curvature: Curvature,
        options: Options,
        seed: int,
        gtol: float | None,
        patience: float | None,
    ) -> None:
        self.objective, self.gtol, self.patience = curvature.objective, gtol, patience
        space = self.objective.space
        self.plan = Plan(self.objective, options)
        self.toolkit = Toolkit(self.plan, curvature)
        self.generator = torch.Generator(space.device).manual_seed(seed)
        self.payoff = Payoff()
        self.state = State.initial(space, self.plan.population, self.plan.kept_minima)

    @property
    def minima(self) -> Pool:  # type: ignore[override]
        return self.state.minima

    def advance(self) -> None:
        state, ledger = self.state, self.objective.ledger
        first = state.generation == 0
        if first:
            self.toolkit.look_for_band(state.anchor[:1], self.generator, thorough=False)
        system = self.toolkit.explorer(first, state.prefers_newton)
        if first and system is not None:
            state.prefers_newton = self.plan.free_lanes(system) >= K.nfree0
        lanes = self.plan.lanes(system, state.generation)
        at_once = self.plan.problems_at_once(lanes, system)
        running = np.flatnonzero(ledger.running)
        # Problems that start afresh have no parents, so they get other operators.
        fresh = state.distinct_parents[running] == 0
        for kind in (running[fresh], running[~fresh]):
            for start in range(0, len(kind), at_once):
                problems = kind[start : start + at_once]
                Generation(
                    state, self.toolkit, self.payoff, self.generator, self.gtol, problems
                ).run(system, lanes)
        state.generation += 1
        self._stop_finished()
        logger.debug(
            "Generation %d: best %.10g after %d evaluations.",
            *(state.generation, state.parents.f[0,0], ledger.nfev),
        )

    def adopt(self, x: Tensor, rank: Tensor) -> None:
        """Take points (problems, k, n) that were found elsewhere as parents."""
        problems = np.arange(self.objective.space.problems)
        work = Generation(self.state, self.toolkit, self.payoff, self.generator, self.gtol, problems)
        work.admit(Ends(x, rank, np.full(rank.shape, int(Verdict.ABANDONED))))

    def _stop_finished(self) -> None:
        state, ledger, space = self.state, self.objective.ledger, self.objective.space
        self.objective.check_stops()
        best = self.objective.best.read()
        everyone = self.objective.owners_of(np.arange(space.problems))
        away = has_run_away(space, best.x, best.rank, everyone) & (best.rank < math.inf)
        ledger.stop(Status.UNBOUNDED, to_host(away | self._is_pole(best)))
        barren = state.record == math.inf
        if state.generation >= _BARREN_GENERATIONS:
            ledger.stop(Status.NONFINITE, barren)
        if self.patience is None:
            spent = self.plan.spent_share(state.generation)
            tired = (state.stale >= self.plan.patience(state.distinct_minima, state.confirmed)) | (spent >= 1)
            # The descent from x0 may overrun, so that a local solver would have done no better.
            ledger.stop(Status.SETTLED, tired & ~barren & (~state.anchor_running | (spent >= 2)))
        else:
            ledger.stop(Status.SETTLED, (state.stale >= self.patience) & ~barren)

    def _is_pole(self, best: Sighting) -> Tensor:
        """(problems,) whether f is hugely negative, and one rounding of x would change it."""
        jump = (best.grad * best.x).abs().amax(1) * self.objective.space.eps
        depth = self.objective.start_value.abs().nan_to_num(0.0, 0.0) / self.objective.space.eps**0.5
        return (best.rank < -depth) & (jump > best.rank.abs() * 1e-3)

    def answer(self) -> Answer:
        state, objective = self.state, self.objective
        best = objective.best.read()
        slack = best.rank.abs() * (ROUNDING * objective.space.eps)
        found = state.champion_f < math.inf
        # Within the noise in f, a lower value is the same minimum.
        is_minimum = found & (state.champion_f <= best.rank + state.champion_noise + slack)
        if objective.constraints is None:
            # Within rounding, the champion is the better answer: its gradient is smaller.
            tie = found & (state.champion_f <= best.rank + slack)
            if objective.target is not None:
                tie &= (state.champion_f <= objective.target) | (best.rank > objective.target)
            f = state.champion_f.where(tie, best.fun)
            x = state.champion_x.where(tie.unsqueeze(1), best.x)
            grad = state.champion_grad.where(tie.unsqueeze(1), best.grad)
            best = Sighting(f.where(tie, best.rank), x, f, grad)
        return Answer(best, to_host(is_minimum))

    def state_dict(self) -> dict[str, Any]:
        band = self.toolkit.band
        pattern = None if band is None else band.ordering.pattern
        return {
            "state": self.state.to_plain(),
            "generator": self.generator.get_state(),
            "payoff": {name: torch.from_numpy(array) for name, array in vars(self.payoff).items()},
            "looked_for_band": self.toolkit.looked_for_band,
            "hubs": pattern and torch.from_numpy(pattern.hubs),
            "edges": pattern and torch.from_numpy(pattern.edges),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state.load_plain(state["state"])
        self.generator.set_state(state["generator"].cpu())
        for name, tensor in state["payoff"].items():
            setattr(self.payoff, name, tensor.cpu().numpy().copy())
        self.toolkit.looked_for_band = state["looked_for_band"]
        if state["edges"] is not None:
            hubs, edges = state["hubs"].cpu().numpy(), state["edges"].cpu().numpy()
            self.toolkit.use_band(order_variables(Pattern(self.objective.space.n, hubs, edges)))
