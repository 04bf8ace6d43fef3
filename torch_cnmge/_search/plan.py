"""How much work a generation gets. Decided by sizes and counts, never by a clock."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Objective
from .._local.constrained.seam import dense_entries
from .._local.descent import Cost
from .._local.lbfgs import LBFGS_COST
from .._options import Options
from .._problem.starts import GivenStarts
from . import tuning
from .profiles import DEEP, WIDE, Profile
from .structure import Structure


def _clamp(value: float, least: int, most: int) -> int:
    return int(max(least, min(most, value)))


@dataclass
class Plan:
    """The user's settings for one run, and the sizes that follow from them."""

    objective: Objective
    options: Options
    starts: GivenStarts
    gtol: float | None = None
    patience: float | None = None

    def __post_init__(self) -> None:
        objective = self.objective
        self.space = space = objective.space
        # Under constraints, neither the values nor the gradients of `fun` alone rank points.
        self.ranks_by_value = not objective.constraint_functions
        self.dense_entries = dense_entries(objective)  # Of constraints, where SQP handles them.
        budget, seconds = objective.budget, objective.budget.deadline - objective.budget.began
        is_endless = self.patience == math.inf and objective.target is None
        is_ample = budget.max_evals >= tuning.LONG_EVALS and seconds >= tuning.LONG_SECONDS
        objective.fun.engine.is_long = is_endless and is_ample
        objective.fun.engine.repays_recording = objective.target is None
        self.structure = Structure(objective.fun.flat.layout, space.x0)
        # How many vectors of n numbers the search may hold; the gate has the other third.
        vectors = objective.memory * 2 / 3 / (space.n * space.dtype.itemsize)
        self.vectors = max(vectors - tuning.FIXED_VECTORS * space.problems, vectors / 4)
        self.points = self.vectors / tuning.VECTORS_PER_POINT  # That one stage may make at once.
        self.population = _clamp(self.points / space.problems, 2, self.options.population)
        most = tuning.KEPT_MINIMA if space.problems == 1 else tuning.KEPT_MINIMA_OF_BATCH
        self.kept_minima = _clamp(self.points / space.problems, 1, most)
        self._overflow: tuple[Tensor | None, bool] = None, False  # And the sizes it holds for.

    @property
    def curvature_overflows(self) -> bool:
        """It is about f / size², which float32 may not hold although it holds f."""
        space = self.space
        if space.dtype != torch.float64 and self._overflow[0] is not space.size:
            f = self.objective.start_value.nan_to_num(0.0, 0.0, 0.0).abs()
            is_beyond = f.sqrt() / space.size.amin(1) > torch.finfo(space.dtype).max ** 0.5
            self._overflow = space.size, bool(to_host(is_beyond.any()))
        return self._overflow[1]

    @property
    def free_gradients(self) -> float:
        """How many gradients of each problem cost about as little as one."""
        return self.objective.free_rows / self.objective.evals_per_gradient / self.space.problems

    @property
    def is_large_batch(self) -> bool:
        """Whether a batch alone fills the device, so that every evaluation is paid for."""
        return self.space.problems > 1 and self.free_lanes(LBFGS_COST) < 4 * tuning.BATCH_LANES

    @property
    def is_costly(self) -> bool:
        """Whether a call costs more than a solver's round, so that the search goes depth first."""
        objective, footprint = self.objective, self.objective.footprint
        if self.space.problems > 1:
            return False
        is_slow = footprint.overhead >= tuning.SLOW_CALL and objective.fun.mode != "vectorized"
        return objective.is_looped or is_slow or footprint.is_costly(self.space.n)

    @property
    def profile(self) -> Profile:
        return DEEP if self.is_costly else WIDE

    @property
    def has_spare_lanes(self) -> bool:
        """Whether a costly descent costs less as one more lane than by itself."""
        return self.is_costly and self.free_gradients >= 4

    @property
    def has_typical_starts(self) -> bool:
        """Whether starts like `x0` can be drawn."""
        return self.starts.initialiser is not None or self.structure.is_sample

    @property
    def is_model(self) -> bool:
        """Whether the start says much about the problem, as a bare vector does not."""
        return self.starts.is_own or (self.has_typical_starts and not self.structure.is_vector)

    @cached_property
    def is_small_box(self) -> bool:
        return self.space.n <= tuning.FEW_VARIABLES and self.is_finite_box

    @cached_property
    def is_finite_box(self) -> bool:
        box = self.space.box
        return box is not None and bool(to_host((box.upper - box.lower).isfinite().all()))

    def free_lanes(self, cost: Cost) -> float:
        """How many lanes of each problem a round advances at little more than its fixed cost."""
        space = self.space
        state = tuning.FREE_STATE if space.device.type == "cpu" else tuning.FREE_STATE_ON_DEVICE
        by_state = state / (cost.vectors * space.n) / space.problems / cost.passes
        return min(by_state, self.free_gradients / cost.gradients)

    def lanes(self, cost: Cost, generation: int) -> int:
        """How many children of each problem descend together."""
        objective = self.objective
        space = self.space
        free = self.free_lanes(cost)
        order = cost.order
        more = 1 if space.device.type == "cpu" else tuning.MORE_ON_DEVICE
        if self.options.lanes is not None:
            wanted = self.options.lanes
        elif space.problems > 1:
            wanted = _clamp(free, tuning.BATCH_LANES, tuning.MOST_PAID_LANES * more)
        elif self.is_costly:  # x0 goes alone. Later lanes at least share the solver's own cost.
            growth = 0 if objective.footprint.fills_device(space.n, space.device) else generation
            wanted = _clamp(max(free, 1) * min(growth, 3), 1, tuning.MOST_PAID_LANES * more)
        elif generation == 0 and self.dense_entries:  # Lanes add little to a round of SQP.
            wanted = _clamp(free, tuning.AGREEING, tuning.MOST_LANES[order] * more)
        elif generation == 0:
            wanted = _clamp(free * tuning.FIRST_SHARE[order], 1, tuning.MOST_FIRST_LANES * more)
        else:
            least = _clamp(self.default_evals / 2000, 4, tuning.LEAST_LANES[order])
            wanted = _clamp(2 * free, least, tuning.MOST_LANES[order] * more)
            wanted = _clamp(max(free, 2) * 2 ** min(generation, 8), 1, wanted)
        late = generation - (1 if objective.fun.engine.is_long else tuning.WIDER_AFTER)
        if late > 0 and self.options.lanes is None:
            wanted = max(wanted, min(self._native_lanes(cost), wanted * 2 ** min(late, 8)))
        each = objective.evals_per_gradient * tuning.ROUNDS_TO_CONVERGE[order] * cost.gradients
        affordable = objective.budget.max_evals / 2 / each
        return _clamp(min(affordable, self.vectors * 0.6 / cost.vectors), 1, wanted)

    def _native_lanes(self, cost: Cost) -> int:
        """How many descents in machine code outweigh the Python of a generation."""
        evaluation = self.objective.fun.native_time(self.objective.job)
        is_plain = self.ranks_by_value and self.space.problems == 1
        if evaluation is None or not (cost.can_be_native and is_plain):
            return 0
        rounds = tuning.ROUNDS_TO_CONVERGE[cost.order] * (3 if self.is_costly else 1)
        each = cost.gradients * evaluation + cost.vectors * self.space.n * tuning.NATIVE_ENTRY
        return _clamp(tuning.NATIVE_DESCENTS / (rounds * each), 0, tuning.MOST_NATIVE_LANES)

    def turns(self, lanes: int) -> int:
        """How many groups of `lanes` children a generation descends, one after another."""
        return math.ceil(tuning.LEAST_CHILDREN / lanes) if self.is_costly else 1

    def problems_at_once(self, lanes: int, cost: Cost) -> int:
        each = lanes * cost.vectors + 6 * (self.population + self.kept_minima)
        each += tuning.PAIRWISE_COPIES * (lanes + self.kept_minima) ** 2 / self.space.n
        most = tuning.LANES_AT_ONCE.get(self.space.device.type, math.inf) / lanes
        return _clamp(min(most, self.vectors * 0.5 / each), 1, self.space.problems)

    def screened(self, starts: int) -> int:
        """How many points are evaluated for each of `starts`, which is the lowest of them."""
        if not self.ranks_by_value:
            return 1
        by_size = tuning.SCREENED_ENTRIES / (starts * self.space.n)
        group = min(tuning.MOST_SCREENED, self.free_gradients / starts, by_size)
        if self.space.problems > 1:
            group = max(group, tuning.SCREENED_IN_BATCH)
        elif self.is_costly:
            least = tuning.SCREENED_IN_BOX if self.is_small_box else tuning.SCREENED_IF_COSTLY
            group = max(group, least)
        return int(max(1, min(group, self.objective.budget.max_evals / 32 / starts)))

    def affords(self, gradients: float) -> bool:
        """Whether a side job of this many gradients is small beside the budget."""
        return 4 * gradients * self.objective.evals_per_gradient <= self.objective.budget.max_evals

    def affords_now(self, gradients: float) -> bool:
        return self.affords(gradients) and gradients <= self.side_gradients

    @property
    def side_gradients(self) -> float:
        """The most that a job may cost which may not pay: a share of what has been spent."""
        if not self.is_costly:
            return math.inf
        spent = self.objective.budget.nfev + self._fixed_cost()
        return tuning.SIDE_SHARE * spent / self.objective.evals_per_gradient

    @property
    def default_evals(self) -> float:
        """Evaluations of one problem after which a default run stops."""
        objective, space = self.objective, self.space
        work = objective.footprint.work(space.n)
        if objective.is_looped:  # A call's fixed cost is the host's, whatever the device.
            work *= objective.footprint.free_rows(space.n, torch.device("cpu"))
        return max(tuning.DEFAULT_WORK / work, 200 * objective.evals_per_gradient)

    @property
    def spare_evals(self) -> float:
        """Evaluations that a default run may always spend, the solver's own work included."""
        each = tuning.DEFAULT_WORK / self.default_evals + LBFGS_COST.vectors * self.space.n
        return tuning.SPARE_WORK / each

    @property
    def spends_budget(self) -> bool:
        """Whether the user's budget replaces the default limit on work."""
        budget = self.objective.budget
        return self.is_costly and min(budget.max_evals, budget.deadline) < math.inf

    def spent_share(self, generations: int) -> float:
        """The part of a default run's work that is done, for the average problem."""
        if self.spends_budget:
            return 0.0
        budget = self.objective.budget
        evals = (budget.nfev + budget.nhev) / len(
            budget.spent
        ) + self.is_costly * self._fixed_cost()
        return (
            evals / self.default_evals + generations * tuning.GENERATION_WORK / tuning.DEFAULT_WORK
        )

    def _fixed_cost(self) -> int:
        """Of the calls so far, in evaluations."""
        return 0 if self.objective.is_looped else self.objective.calls * self.objective.free_rows
