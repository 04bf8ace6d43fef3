"""How much work a generation gets. Sizes and counts decide that, and never a clock.

Memory is counted in *vectors* of n numbers. Evaluations and lanes are *free* while adding them
makes a call or a round take little longer than its fixed cost.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Objective
from .._local.constrained.seam import dense_entries
from .._local.descent import Cost
from .._local.lbfgs import LBFGS_COST, PAIRS
from .._options import Options
from .._problem.starts import GivenStarts
from . import profiles, tuning
from .profiles import Agreement, Profile, Width
from .proof import Proof
from .structure import Structure

Setting = TypeVar("Setting")


def by_generation(settings: Sequence[Setting], generation: int) -> Setting:
    return settings[min(generation, len(settings) - 1)]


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
    wants_all_minima: bool = False  # If so, a proof that one is the lowest does not end the search.

    def __post_init__(self) -> None:
        objective = self.objective
        self.space = space = objective.space
        self.structure = Structure(objective.fun.flat.layout, space.x0)
        self.dense_entries = dense_entries(objective)  # Of the constraints; 0 unless SQP is used.
        self.proof = Proof()
        self.profile = self.choose_profile()

        objective.fun.engine.is_long = self.is_long(0)
        objective.fun.engine.repays_recording = objective.target is None

        # The search may hold two thirds of the memory. The rest is for the calls of `fun`.
        vectors = objective.memory * 2 / 3 / (space.n * space.dtype.itemsize)
        self.vectors = max(vectors - tuning.FIXED_VECTORS * space.problems, vectors / 4)
        self.points = self.vectors / tuning.VECTORS_PER_POINT  # The most to make at one time.
        self.population = _clamp(self.points / space.problems, 2, self.options.population)
        self.kept_minima = _clamp(self.points / space.problems, 1, self.profile.kept_minima)
        self._checked_sizes: Tensor | None = None  # The sizes for which `_overflows` holds.
        self._overflows = False

    def is_long(self, generation: int) -> bool:
        """Whether the search is sure of much work: as a large batch, or until its budgets end."""
        budget = self.objective.budget
        seconds = budget.deadline - budget.began
        is_ample = budget.max_evals >= tuning.LONG_EVALS and seconds >= tuning.LONG_SECONDS
        is_far = self.objective.target is None or generation >= tuning.LONG_AFTER
        is_large = self.space.problems * tuning.EVALS_OF_A_PROBLEM >= tuning.LONG_EVALS
        return is_large or (self.patience == math.inf and is_ample and is_far)

    def choose_profile(self) -> Profile:
        """Asked before each generation, as the cost of a call changes with how `fun` is called."""
        objective = self.objective
        if self.space.problems > 1:
            is_large = self.free_lanes(LBFGS_COST) < tuning.FREE_IN_LARGE_BATCH
            profile = profiles.LARGE_BATCH if is_large else profiles.BATCH
        elif self._is_quick_natively:
            profile = replace(profiles.NATIVE, pairs=(self._native_pairs,) * 2)
        elif self._is_costly:
            profile = self._deep_profile()
        elif self.dense_entries:  # Lanes add little to a round of SQP, so it starts wide.
            profile = replace(profiles.WIDE, widths=(Width(1, 4, 128), *profiles.WIDE.widths[1:]))
        else:
            profile = profiles.WIDE
        if self.proof.starts_needed:
            profile = profiles.of_one_basin(profile, self.proof.starts_needed)
        if objective.derivative.is_differenced:  # A gradient then costs as much as a population.
            profile = replace(profile, strategy_share=0.7)
        if objective.constraint_functions:
            profile = profiles.constrained(profile)
        if self.dense_entries and self._is_finite_box:
            # Many starts that cover a box and meet few minima leave no place for a lower one.
            covered = Agreement(4, 48, wait=0, most_minima=4)
            profile = replace(profile, agreements=(*profile.agreements, covered))
        if objective.target is not None or not profile.limits_work:
            return profiles.thorough(profile, has_target=objective.target is not None)
        return profile

    @property
    def _is_quick_natively(self) -> bool:
        """Whether a vector of lanes takes less for its round in machine code than a call does."""
        time = None if self.objective.constraint_functions else self.native_round(LBFGS_COST)
        return time is not None and time <= tuning.QUICK_ROUND and self.objective.shows_fun_itself

    @property
    def _native_pairs(self) -> int:
        """L-BFGS gets a longer memory while that takes little time beside `fun` in machine code."""
        evaluation = self.objective.fun.native_time(self.objective.job) or 0.0
        for pairs in (32, 16):
            if pairs * (2 * self.space.n + 1.5 * pairs) * tuning.NATIVE_ENTRY <= evaluation / 3:
                return pairs
        return PAIRS

    @property
    def _is_costly(self) -> bool:
        """Whether a call of `fun` costs more than a solver's round."""
        objective, footprint = self.objective, self.objective.footprint
        is_slow = footprint.overhead >= tuning.SLOW_CALL and objective.fun.mode != "vectorized"
        return objective.is_looped or is_slow or footprint.is_costly(self.space.n)

    def _deep_profile(self) -> Profile:
        space, budget, profile = self.space, self.objective.budget, profiles.DEEP
        if self.objective.footprint.fills_device(space.n, space.device):
            profile = replace(profile, widths=profile.widths[:1])
        if self.free_gradients >= 4:  # A descent costs less as one more lane than by itself.
            profile = replace(profile, resumes_best=True, rounds=(100, *profile.rounds))
        if space.n <= tuning.FEW_VARIABLES and self._is_finite_box:  # Starts can cover the box.
            profile = replace(profile, screened=(24, 64), start_weight=3.0)
        if self.is_model:  # Head starts are for sweeps and the like, which seldom suit a model.
            profile = replace(profile, head_start=0.0)
        if min(budget.max_evals, budget.deadline) < math.inf:
            profile = replace(profile, limits_work=False)
        return profile

    @cached_property
    def _is_finite_box(self) -> bool:
        box = self.space.box
        return box is not None and bool(to_host((box.upper - box.lower).isfinite().all()))

    @property
    def has_typical_starts(self) -> bool:
        """Whether starts like `x0` can be drawn, from an initialiser or in imitation of one."""
        return self.starts.initialiser is not None or self.structure.is_sample

    @property
    def is_model(self) -> bool:
        """Whether `x0` is a model's initial parameters, and so of about the right size and form."""
        return self.starts.is_own or (not self.structure.is_vector and self.has_typical_starts)

    @property
    def is_simulation(self) -> bool:
        """Whether `fun` is a calculator outside of torch, on a structure such as rows of atoms.

        Far from `x0` one call may take very long, as in a cell of almost no volume, and nothing
        could stop that call. So moves and steps are kept short, unless the user has given a box.
        """
        derivative, is_free = self.objective.derivative, not self._is_finite_box
        is_outside = not (derivative.by_autograd or derivative.is_differenced)
        return is_outside and self.objective.is_looped and not self.structure.is_vector and is_free

    @property
    def curvature_overflows(self) -> bool:
        """Whether the curvature, about f / size², is beyond float32 although f is not."""
        space = self.space
        if space.dtype != torch.float64 and self._checked_sizes is not space.size:
            f = self.objective.start_value.nan_to_num(0.0, 0.0, 0.0).abs()
            is_beyond = f.sqrt() / space.size.amin(1) > torch.finfo(space.dtype).max ** 0.5
            self._checked_sizes, self._overflows = space.size, bool(to_host(is_beyond.any()))
        return self._overflows

    @property
    def free_gradients(self) -> float:
        """How many gradients of each problem cost about as little as one."""
        return self.objective.free_rows / self.objective.evals_per_gradient / self.space.problems

    def free_lanes(self, cost: Cost) -> float:
        """How many lanes of each problem are free, both in `fun` and in a solver of this `cost`."""
        space = self.space
        state = tuning.FREE_STATE if space.device.type == "cpu" else tuning.FREE_STATE_ON_DEVICE
        by_state = state / (cost.vectors * space.n) / space.problems / cost.passes
        return min(by_state, self.free_gradients / cost.gradients)

    def lanes(self, cost: Cost, generation: int) -> int:
        """How many children of each problem descend together."""
        objective = self.objective
        wanted = self.options.lanes or self._wanted_lanes(cost, generation)
        # A small budget goes to few lanes, so that they converge.
        each = objective.evals_per_gradient * cost.gradients * tuning.USUAL_ROUNDS / cost.order
        affordable = objective.budget.max_evals / 2 / each
        return _clamp(min(affordable, self.vectors * 0.6 / cost.vectors), 1, wanted)

    def _wanted_lanes(self, cost: Cost, generation: int) -> int:
        share, least, most = by_generation(self.profile.widths, generation)
        # A huge problem can pay for few descents in all.
        least = min(least, max(4, int(self.default_evals / 2000)))
        most = min(most, tuning.MOST_NEWTON_LANES) if cost.order > 1 else most
        most *= 1 if self.space.device.type == "cpu" else tuning.MORE_ON_DEVICE
        wanted = _clamp(share * self.free_lanes(cost), least, most)
        # In machine code a long search doubles its width, until the descents outweigh its Python.
        doublings = generation - (1 if self.objective.fun.engine.is_long else tuning.WIDER_AFTER)
        if doublings <= 0 or (round_time := self.native_round(cost)) is None:
            return wanted
        rounds = tuning.USUAL_ROUNDS / cost.order
        enough = min(tuning.NATIVE_DESCENTS / (rounds * round_time), self.profile.native_width)
        return _clamp(enough, wanted, wanted * 2 ** min(doublings, 8))

    def native_round(self, cost: Cost) -> float | None:
        """The microseconds of one lane's round in machine code, once `fun` has been compiled."""
        evaluation = self.objective.fun.native_time(self.objective.job)
        if evaluation is None or not cost.can_be_native:
            return None
        return cost.gradients * evaluation + cost.vectors * self.space.n * tuning.NATIVE_ENTRY

    def problems_at_once(self, lanes: int, cost: Cost) -> int:
        """How many problems of a batch fit in memory together, and on the CPU in the caches."""
        each = lanes * cost.vectors + 6 * (self.population + self.kept_minima)
        # Selection holds two copies of the distance matrix.
        each += 2 * (lanes + self.kept_minima) ** 2 / self.space.n
        # Machine code works on one vector of lanes at a time, however many there are.
        cached = tuning.CACHED_LANES * (1 if self.native_round(cost) is None else 8) / lanes
        cached = cached if self.space.device.type == "cpu" else math.inf
        return _clamp(min(cached, self.vectors * 0.5 / each), 1, self.space.problems)

    def screened(self, starts: int) -> int:
        """How many points to draw for each of `starts`. Only the lowest is descended from."""
        free = min(self.free_gradients, tuning.SCREENED_ENTRIES / self.space.n) / starts
        affordable = self.objective.budget.max_evals / 32 / starts
        return _clamp(affordable, 1, _clamp(free, *self.profile.screened))

    def affords(self, gradients: float) -> bool:
        """Whether a side job of this many gradients is small beside the user's budget."""
        return 4 * gradients * self.objective.evals_per_gradient <= self.objective.budget.max_evals

    def affords_now(self, gradients: float) -> bool:
        """Whether such a job is also small beside what has been spent so far."""
        return self.affords(gradients) and gradients <= self.side_gradients

    @property
    def side_gradients(self) -> float:
        """The most gradients for a side job, which is one that may not pay."""
        spent = max(self.objective.budget.nfev + self._cost_of_calls, 1)
        return self.profile.side_share * spent / self.objective.evals_per_gradient

    @property
    def default_evals(self) -> float:
        """The evaluations of one problem after which a default run stops."""
        objective, space = self.objective, self.space
        work = objective.footprint.work(space.n)
        if objective.is_looped:  # A call's fixed cost is the host's, whatever the device.
            work *= objective.footprint.free_rows(space.n, torch.device("cpu"))
        return max(tuning.DEFAULT_WORK / work, 200 * objective.evals_per_gradient)

    @property
    def spare_evals(self) -> float:
        """The evaluations that a default run may always spend on making sure of its answer."""
        each = tuning.DEFAULT_WORK / self.default_evals + LBFGS_COST.vectors * self.space.n
        return tuning.SPARE_WORK / each * self.profile.speed_up

    def spent_share(self, generations: int) -> float:
        """The share of a default run's work that is done, for the average problem."""
        if not self.profile.limits_work:
            return 0.0
        budget = self.objective.budget
        evals = (budget.nfev + budget.nhev) / len(budget.spent) + self._cost_of_calls
        overhead = generations * tuning.GENERATION_WORK / tuning.DEFAULT_WORK
        return (evals / self.default_evals + overhead) / self.profile.speed_up

    @property
    def _cost_of_calls(self) -> int:
        """The fixed cost of the batched calls so far, in evaluations, if the profile counts it."""
        is_counted = self.profile.counts_calls and not self.objective.is_looped
        return self.objective.calls * self.objective.free_rows if is_counted else 0
