"""An evolution strategy with covariance adaptation on lanes, which needs values alone.

It is the form of CMA-ES that adapts the factor M of C = M Mᵀ directly (Beyer and Sendhoff 2017),
and so needs no factorisation. The worst samples count too, with negative weights.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._arrays import Array
from .._evaluate import Objective
from .._evaluate.screening import screen
from .sampler import Sampler
from .solver import Check, Lanes, LaneState, Proposal, Solver

# A lane is abandoned once its steps have shrunk to the share `_CONTRACTED` of the first ones, if
# `_CATCH_UP` times its recent fall would still leave it above the cutoff.
_CONTRACTED, _CATCH_UP = 0.03, 6


class _Rates(NamedTuple):
    weights: np.ndarray  # (samples,) from the best to the worst
    mass: float  # μ_eff, the effective number of parents
    path: float  # c_σ
    rank_one: float  # c_1
    rank_many: float  # c_μ
    damping: float  # d_σ


@dataclass
class AdaptationState(LaneState):
    """`x` and `f` are the best so far, and `g` is unknown."""

    mean: Array  # (lanes, n)
    factor: Array  # (lanes, n, n) the step size times M
    path: Array  # (lanes, 1, n) a fading sum of the steps, before `factor`
    width: Array  # (lanes,) the median of the last samples' values, less the lowest
    spread: Array  # (lanes,) the largest standard deviation, as a share of `unit`
    unit: Array  # (lanes, n) the first standard deviations


@dataclass(frozen=True, kw_only=True)
class Adaptation(Solver[AdaptationState]):
    samples: int  # The points that each lane evaluates in a round.
    extent: Tensor  # (lanes, n) the first standard deviations
    draw: Sampler
    takes_arrays = True

    @cached_property
    def _rates(self) -> _Rates:
        """The default weights and learning rates of Hansen's tutorial (2016)."""
        n, count = self.extent.shape[1], self.samples
        raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
        good = raw.clip(min=0) / raw.clip(min=0).sum()
        bad = raw.clip(max=0) / -raw.clip(max=0).sum()
        mass = 1 / float(good @ good)
        one = 2 / ((n + 1.3) ** 2 + mass)
        many = min(1 - one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        against = min(1 + one / many, (1 - one - many) / (n * many))
        path = (mass + 2) / (n + mass + 5)
        damping = 1 + path + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1)
        return _Rates(good + bad * against, mass, path, one, many, damping)

    def measure_start(self, gate: Objective, x: Array, lanes: Lanes) -> Array:
        return x

    def measure(self, gate: Objective, proposal: Proposal, lanes: Lanes) -> tuple[Array, Array]:
        count, samples, n = proposal.x.shape
        values = screen if gate.space.problems == 1 else Objective.values
        x, f = values(gate, proposal.x.reshape(-1, n), lanes.tags.repeat(samples))
        return x.reshape(count, samples, n), f.reshape(count, samples)

    def start(self, first: Array, lanes: Lanes) -> AdaptationState:
        xp, (count, n), unit = lanes.xp, first.shape, lanes.xp.view(self.extent)
        f, zero = xp.full(first, (count,), math.inf), xp.full(first, (count, 1, n), 0.0)
        factor = xp.view(self.extent.diag_embed())
        return AdaptationState(lanes, first, f, first * math.nan, first, factor, zero, f, f, unit)

    def propose(self, state: AdaptationState) -> Proposal:
        xp, (count, n) = state.lanes.xp, state.x.shape
        z = xp.view(self.draw.normal(count * self.samples, n)).reshape(count, self.samples, n)
        steps = xp.matmul(z, state.factor.swapaxes(1, 2))
        return Proposal(state.mean[:, None] + steps, (z, steps))

    def update(
        self, state: AdaptationState, proposal: Proposal, trial: tuple[Array, Array]
    ) -> AdaptationState:
        (x, f), (z, steps), xp, rates = trial, proposal.memo, state.lanes.xp, self._rates
        n, order = x.shape[2], xp.argsort(f)
        lowest_x, ordered = xp.take_in_rows(x, order[:, :1])[:, 0], xp.take_in_rows(f, order)
        lowest, width = ordered[:, 0], ordered[:, self.samples // 2] - ordered[:, 0]
        if state.lanes.space.box is not None:  # Penalise samples by how far they left the box.
            outside = (proposal.x - x) / xp.norm(state.factor).swapaxes(1, 2)
            cost = xp.nan_to_num(width, 0.0, 0.0, 0.0) + abs(lowest) * state.lanes.space.eps * 8
            order = xp.argsort(f + xp.dot(outside, outside)[..., 0] * (cost[:, None] * 0.3))
        z, steps = xp.take_in_rows(z, order), xp.take_in_rows(steps, order)
        weights = xp.from_host(x, rates.weights.astype(f"f{x.itemsize}"))[None, :, None]
        good = weights.clip(0.0, None)
        mean = state.mean + (good * steps).sum(1)
        gain = math.sqrt(rates.path * (2 - rates.path) * rates.mass)
        path = state.path * (1 - rates.path) + (good * z).sum(1)[:, None] * gain
        # A negative weight acts on a sample scaled to the usual length, which keeps M regular.
        weights = xp.where(weights < 0.0, weights * n / xp.dot(z, z), weights)
        weighted = z * weights * rates.rank_many
        change = xp.matmul(weighted.swapaxes(1, 2), z) + path.swapaxes(1, 2) * path * rates.rank_one
        kept = 1 - (rates.rank_one + rates.rank_many * float(rates.weights.sum())) / 2
        # The step size grows if the path is longer than a normal vector usually is.
        usual = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        growth = (xp.norm(path) / usual - 1) * (rates.path / rates.damping)
        growth = growth + xp.astype(width == 0.0, x)[:, None, None] * 0.2  # Widen on a plateau.
        factor = state.factor * kept + xp.matmul(state.factor, change) * 0.5
        factor = factor * xp.exp(xp.fmin(growth, 1.0))
        spread = xp.largest(xp.norm(factor)[..., 0] / state.unit)[:, 0]
        best = xp.where((lowest < state.f)[:, None], lowest_x, state.x), xp.fmin(lowest, state.f)
        return AdaptationState(
            state.lanes, *best, state.g, mean, factor, path, width, spread, state.unit
        )

    def judge(self, state: AdaptationState, last: Check) -> Check:
        """`Goal.xtol` is a share of the first spread, and `Goal.cutoff` the value to beat."""
        goal, eps = state.lanes.goal, state.lanes.space.eps
        pace = state.width + (last.f - state.f)
        converged = (state.spread <= goal.xtol) | (pace <= abs(state.f) * eps**0.7)
        abandoned = ~(state.spread < 1 / eps)
        if goal.cutoff is not None:
            is_behind = state.f - pace * _CATCH_UP > goal.cutoff
            abandoned |= is_behind & (state.spread < _CONTRACTED)
        return Check.of(state, converged, abandoned)

    def gradient_norm(self, state: Any) -> Array:
        return state.g[:, 0]
