"""Which local solvers suit the objective, and running them."""

import logging

import torch
from torch import Tensor

from .._local.banded import BandedSystem
from .._local.descent import Goal
from .._local.krylov import KrylovSystem
from .._local.lagrangian import descend_constrained
from .._local.lanes import Ends, run_lanes
from .._local.lbfgs import QuasiNewton
from .._local.newton import NewtonDescent
from .._local.ordering import Ordering, find_band
from .._local.systems import DenseSystem, System
from .._objective.batching import Batched
from .._objective.curvature import Curvature
from .._objective.owners import SOLE, Owners, to_device
from .._objective.sparsity import CouplingProbe
from .. import _knobs as K
from .plan import PAIRS, Plan

logger = logging.getLogger("torch_cnmge")

_SMALL = 24
_ALWAYS_DENSE = 128  # Up to this n, a dense Hessian costs less than looking for its pattern.
_LARGEST_DENSE = 2000


class Toolkit:
    """The local solvers of one run. A `System` stands for Newton, and `None` for L-BFGS."""

    def __init__(self, plan: Plan, curvature: Curvature) -> None:
        self.plan, self.curvature, self.objective = plan, curvature, plan.objective
        self.dense: System | None = None
        if curvature.source != "hvp" and self.objective.space.n <= _LARGEST_DENSE:
            self.dense = self._if_affordable(DenseSystem(curvature))
        self.band: BandedSystem | None = None
        self.looked_for_band = 0  # Once quickly, then once thoroughly.

    @property
    def newton(self) -> System | None:
        """A Newton solver that is cheap enough for ordinary descents, if there is one."""
        if self.band is not None:
            return self.band
        small = self.objective.space.n <= _ALWAYS_DENSE
        cheap = self.plan.default_evals > 2000 * self.objective.space.n * self.objective.evals_per_gradient
        return self.dense if small and cheap else None

    @property
    def heavy_newton(self) -> System | None:
        """The Newton solver of last resort, for the best point alone."""
        if self.newton is not None:
            return self.newton
        cost = self.objective.space.n * self.objective.evals_per_gradient
        if self.dense is not None and 50 * cost < self.plan.default_evals:
            return self.dense
        return self._if_affordable(KrylovSystem(self.curvature))

    def explorer(self, first: bool, prefers_newton: bool) -> System | None:
        """The solver for children: Newton where several of its lanes cost as little as one."""
        system = self.newton
        if system is None or not prefers_newton or "newton" in K.off:
            return None
        if first and system is self.band and system.probes <= 12:
            return system
        return system if self.plan.free_lanes(system) >= (K.nfree0 if first else K.nfree) else None

    def finisher(self, attempts: int) -> tuple[System | None, int]:
        """The solver and rounds for a descent that is slow. The solvers take turns."""
        system = self.newton
        if "newton" in K.off:
            return None, 400
        if system is not None and attempts % 3 < 2:
            return system, K.frounds * min(attempts + 1, 6)
        if system is None and attempts % 2:
            return self.heavy_newton, 24
        return None, int(min(300 * (attempts + 1), 1200, self.plan.default_evals / 2))

    def polishers(self, attempt: int) -> list[tuple[System | None, int]]:
        """The solvers and rounds that take the best point to the limit of the dtype, in turn."""
        system = self.heavy_newton if self.curvature.source != "auto" else self.newton
        quasi_newton = (None, int(min(600, self.plan.default_evals / 2)))
        if system is None or "newton" in K.off:
            return [quasi_newton]
        # Newton stops at the first kink that it meets, and L-BFGS slides along it.
        thorough = attempt > 0 or self.objective.space.problems == 1
        return [quasi_newton, (system, 120)] if thorough else [(system, 120)]

    def look_for_band(self, x: Tensor, generator: torch.Generator, thorough: bool) -> None:
        """Detect the Hessian's pattern near `x` (1, n), unless that has been tried."""
        space, source = self.objective.space, self.curvature.source
        if self.looked_for_band > thorough or self.band is not None:
            return
        self.looked_for_band = 1 + thorough
        cost = CouplingProbe.cost(space.n)
        if (
            space.n <= (_ALWAYS_DENSE if thorough else _SMALL)
            or space.problems > 1
            or self.objective.constraints is not None
            or self.objective.jac == "finite-difference"
            or source == "hvp"
            or isinstance(source, Batched)
            or not self.plan.affords(cost)
            or 4 * cost > self.plan.default_evals
        ):
            return
        # A point of no symmetry, where no coupling vanishes by accident.
        sizes = x.new_empty(2, space.n).uniform_(0.01, 0.02, generator=generator)
        reach = space.reach(x, SOLE)
        x = x + space.inward(x, sizes[:1] * reach, SOLE)
        probe = CouplingProbe(self.objective, x, space.inward(x, sizes[1:] * reach, SOLE))
        self.use_band(find_band(probe, thorough))

    def use_band(self, ordering: Ordering | None) -> None:
        if ordering is not None:
            system = BandedSystem(self.curvature, ordering)
            self.band = system if self._if_affordable(system) else None
            logger.debug("The Hessian has bandwidth %d and %d hubs.", ordering.width, system.hub_count)

    def colours(self) -> Tensor:
        """(colours, n) masks such that no two variables in one are coupled."""
        assert self.band is not None
        ordering = self.band.ordering
        colour = to_device(ordering.position, self.band.ladder.device)
        colour = (colour % (ordering.width + 1)).masked_fill(colour < 0, -1)
        first = -1 if self.band.hub_count else 0
        return torch.arange(first, ordering.width + 1, device=colour.device).unsqueeze(1) == colour

    def descend(
        self,
        system: System | None,
        x: Tensor,
        owners: Owners,
        goal: Goal,
        rounds: int,
        pairs: int = PAIRS,
    ) -> Ends:
        """Take `x` (lanes, n) downhill for at most `rounds`."""

        def unconstrained(x: Tensor, owners: Owners, goal: Goal) -> Ends:
            if system is not None:
                return run_lanes(NewtonDescent(system, x, owners, goal), rounds)
            pairs_that_fit = self.plan.pairs(pairs)
            return run_lanes(QuasiNewton(self.objective, x, owners, goal, pairs_that_fit), rounds)

        constraints = self.objective.constraints
        if constraints is None:
            return unconstrained(x, owners, goal)
        return descend_constrained(unconstrained, self.objective, constraints, x, owners, goal)

    def _if_affordable(self, system: System) -> System | None:
        return system if self.plan.fits(system) and self.plan.affords(8 * system.probes) else None
