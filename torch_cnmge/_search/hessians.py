"""Which forms of the Hessian a run has found and can afford.

Each form is a `System`: dense, banded (if the Hessian turns out to be sparse), matrix-free, or
Gauss-Newton (if `fun` turns out to be a sum of squares).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._backends.batched import Batched
from .._evaluate import Curvature
from .._evaluate.gauss_newton import GaussNewton
from .._linalg import DenseSystem
from .._linalg.banded import BandedSystem
from .._linalg.krylov import KrylovSystem
from .._linalg.ordering import Ordering, find_band, joined_band, order_variables
from .._linalg.sparsity import CouplingProbe, Pattern
from .._linalg.systems import System
from .._local import Newton
from .._local.constrained.seam import with_every_limit_active
from .._problem.tags import NO_TAGS
from .._saving import Stateful, to_plain
from .._status import logger
from . import tuning
from .plan import Plan

_NO_LOOK, _QUICK_LOOK, _THOROUGH_LOOK = range(3)  # The most that has been tried to find a band.
# A default run must be able to pay for this many dense Hessians to use them for children, and for
# the best point. A Newton descent with fewer than the last number gets nowhere.
_FOR_CHILDREN, _FOR_BEST, _FOR_A_DESCENT = 1000, 50, 8
_CALLS_FOR_SQUARES = 32  # More than it takes to notice residuals and to probe them.


class Hessians(Stateful):
    saved = ("_look", "_sought_squares")

    def __init__(
        self, plan: Plan, curvature: Curvature, finds_sparsity: bool, finds_squares: bool
    ) -> None:
        self.plan, self.curvature, self.n = plan, curvature, plan.space.n
        self.dense: System | None = None
        if curvature.source != "hvp" and self.n <= tuning.LARGE:
            self.dense = self._if_affordable(DenseSystem(curvature, self.n))
        self.band: BandedSystem | None = None
        self._look = _NO_LOOK if finds_sparsity else _THOROUGH_LOOK
        self._gauss_newton: GaussNewton | None = None
        self._squares: System | None = None
        self._sought_squares = not finds_squares

    @property
    def cheap(self) -> System | None:
        """A system that is cheap enough for ordinary descents, if there is one."""
        is_cheap = self.n <= tuning.MEDIUM and self._dense_count() > _FOR_CHILDREN
        return self._if_due(self.band or (self.dense if is_cheap else None))

    @property
    def last_resort(self) -> System | None:
        """A system that is affordable for the best point alone."""
        if self.cheap is not None:
            return self.cheap
        if self.dense is not None and self._dense_count() > _FOR_BEST:
            return self._if_due(self.dense)
        return self._if_due(self._if_affordable(KrylovSystem(self.curvature)))

    @property
    def squares(self) -> System | None:
        """A system of Gauss-Newton matrices, unless there is a band, which is cheaper."""
        objective, found = self.plan.objective, self._gauss_newton
        # A careful search needs the rounding error of each value, which residuals do not give.
        is_usable = objective.squares and self.band is None and not objective.careful.any()
        return self._squares if is_usable and found and found.holds else None

    @property
    def exact_squares(self) -> GaussNewton | None:
        """The residuals behind `squares`, if their Jacobian can be factorised."""
        found = self._gauss_newton
        return found if self.squares and found and found.is_exact else None

    def look_for_squares(self, generation: float) -> None:
        """Test once whether `fun` is a sum of squares. That takes as long as an easy problem."""
        plan, objective = self.plan, self.plan.objective
        # A fit has given its residuals, so it need not wait for the generation of the test.
        is_due = generation + (objective.residuals is not None) >= plan.profile.squares_from
        if self._sought_squares or not is_due:
            return
        self._sought_squares = True
        is_plain = self.curvature.source == "auto" and self.band is None
        is_fixed = objective.fun.flat.draws is None and not objective.is_noisy
        if is_plain and is_fixed and objective.budget.has_room(NO_TAGS, _CALLS_FOR_SQUARES):
            self._use_squares(GaussNewton.of(objective))

    def renew_squares(self) -> None:
        """Choose the source of Jacobians again, as `fun` is now differentiated in another way."""
        if self._gauss_newton is not None:
            self._squares = None
            self._use_squares(GaussNewton.of(self.plan.objective))

    def _use_squares(self, found: GaussNewton | None) -> None:
        self._gauss_newton = found
        if found is not None and found.jacobians == "products":
            self._squares = KrylovSystem(found)
        elif found is not None:
            system = DenseSystem(found, self.n)
            system.probes, system.entries = found.gradients, 8 * self.n**2 + found.entries
            fits = 2 * system.entries <= self.n * self.plan.vectors
            self._squares = system if fits else None

    def look_for_band(
        self, x: Tensor, problems: np.ndarray, generator: torch.Generator, thorough: bool
    ) -> None:
        """Detect the Hessian's pattern near the points `x` of `problems`, if not yet tried.

        In a batch it is the union of three problems' patterns. A coupling that only others have
        makes their Newton steps inexact, and they then finish by L-BFGS.
        """
        plan, space, source = self.plan, self.plan.space, self.curvature.source
        cost = CouplingProbe.cost(space.n, thorough)
        look = _THOROUGH_LOOK if thorough else _QUICK_LOOK
        if self._look >= look or self.band is not None or cost > plan.side_gradients:
            return
        self._look = look
        if (
            space.n <= (tuning.SMALL if thorough else tuning.TINY)
            or plan.dense_entries
            or plan.objective.derivative.is_differenced
            or source == "hvp"
            or isinstance(source, Batched)
            or not plan.affords(cost)
            or 16 * cost > plan.default_evals
        ):
            return
        objective, patterns = plan.objective, []
        rows = np.flatnonzero(objective.budget.running[problems])
        if space.problems > 1:
            rows = rows[to_host(objective.start_value.isfinite())[problems[rows]]]
        for row in np.unique(rows[[0, len(rows) // 2, -1]]) if len(rows) else ():
            point, tags = x[row, None], objective.tags_of(problems[row, None])
            # A point of no symmetry, where no coupling vanishes by accident.
            sizes = x.new_empty(2, space.n).uniform_(0.01, 0.02, generator=generator)
            sizes *= space.reach(point, tags)
            point = point + space.inward(point, sizes[:1], tags)
            move = space.inward(point, sizes[1:], tags)
            tags = with_every_limit_active(objective, point, tags)
            ordering = find_band(CouplingProbe(objective, point, move, tags), thorough)
            if ordering is None:
                return
            patterns.append(ordering.pattern)
        self._use_band(ordering if len(patterns) == 1 else joined_band(patterns))

    def state_dict(self) -> dict[str, Any]:
        pattern = self.band and self.band.ordering.pattern
        band = pattern and pattern.to_list()
        more = {"band": band, "squares": self._gauss_newton}
        return {**super().state_dict(), **to_plain(more)}

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        super().load_state_dict(state, device)
        if state["squares"] is not None:
            self._use_squares(GaussNewton.from_state(self.plan.objective, state["squares"]))
        if state["band"] is not None:
            self._use_band(order_variables(Pattern.from_list(self.n, state["band"])))

    def _use_band(self, ordering: Ordering | None) -> None:
        if ordering is not None:
            band = BandedSystem(self.curvature, ordering)
            self.band = band if self._if_affordable(band) else None
            logger.debug(
                "The Hessian has bandwidth %d and %d hubs.", ordering.width, band.hub_count
            )

    def _dense_count(self) -> float:
        """How many dense Hessians a default run could pay for."""
        return self.plan.default_evals / self.plan.objective.evals_per_gradient / self.n

    def _if_due(self, system: System | None) -> System | None:
        """With costly evaluations, Hessians wait until the run is long enough to repay them."""
        if system is None or self.curvature.source != "auto":
            return system
        is_due = _FOR_A_DESCENT * system.probes <= self.plan.side_gradients
        return system if is_due and not self.plan.curvature_overflows else None

    def _if_affordable(self, system: System) -> System | None:
        fits = 2 * Newton(system=system, rounds=0).cost.vectors <= self.plan.vectors
        return system if fits and self.plan.affords(_FOR_A_DESCENT * system.probes) else None
