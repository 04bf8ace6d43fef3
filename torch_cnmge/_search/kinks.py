"""The poll of a polished point, which on kinks needs a solver of its own.

The way down from where several kinks meet is too narrow for a poll to find. So a point whose
gradient is large counts as finished only on other evidence.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Curvature
from .._linalg import DenseSystem
from .._local import Descent, Goal, LaneStatus, LocalResult, Newton, Sampler
from .._local.smoothing.method import CLOSE, Settings, Smoothing
from .._local.subset import ProblemSubset
from .._verify.constrained import poll
from .._verify.poll import Poll, PollSettings
from . import tuning
from .plan import Plan
from .solvers import Solvers, Stage

# From x (problems, 1, n) to ends with a row for each problem.
Descend = Callable[[ProblemSubset, Descent[Any], Tensor, Goal], LocalResult]

_WIDTHS = (3e-2, 1e-4)  # Of the reach. The second serves where the first hides a narrow minimum.
_TRIAL_UPDATES, _RESTARTS = 3, 4
_CUTS, _FELT, _TOO_STEEP = 3, 100.0, 30.0  # Of sizes: see `_shorter_sizes`.
_NEAR_MISS = 1e3  # In tolerances. A restart that ends higher still is not worth another.


class _Found(NamedTuple):
    """The lowest point of each problem so far, and how close a value must be to count as equal."""

    x: Tensor
    rank: Tensor
    tolerance: Tensor


def poll_past_kinks(
    plan: Plan,
    solvers: Solvers,
    generator: torch.Generator,
    descend: Descend,
    subset: ProblemSubset,
    ends: LocalResult,
    goal: Goal,
) -> tuple[Poll, np.ndarray]:
    """The poll, and whether each descent finished."""
    space, how = plan.space, _settings(plan, generator, ends.x)
    first, size = poll(subset.objective, ends, subset.tags, how), space.size
    try:
        for _ in range(_CUTS):
            if (shorter := _shorter_sizes(subset, first)) is None:
                break
            space.resize(shorter, subset.tags)
            first = poll(subset.objective, ends, subset.tags, how)
        return _Check(plan, solvers, generator, subset, goal).run(descend, ends, first)
    finally:
        space.size = size


def _shorter_sizes(subset: ProblemSubset, found: Poll) -> Tensor | None:
    """(problems, n) for the variables whose slope over their size far exceeds the terms of f.

    Such a variable lies on a kink or a bound, and its rise hides the slopes of all the others.
    """
    point, size = found.point, subset.rows(subset.space.size)
    slope = point.grad.abs()
    terms = (slope * point.x.abs()).sum(1).add_(point.fun.abs()).unsqueeze(1)
    rise = slope * size
    # Beside a smooth minimum the noise comes from the curvature, or from a constraint's tolerance.
    is_felt = rise.sum(1, keepdim=True) * (_FELT * subset.space.eps) > found.noise.unsqueeze(1)
    is_cut = is_felt & (rise > _TOO_STEEP * terms) & (terms > 0)
    is_cut &= rise * _FELT > rise.amax(1, keepdim=True)
    return (terms / slope).where(is_cut, size) if to_host(is_cut.any()) else None


def _settings(plan: Plan, generator: torch.Generator, x: Tensor) -> PollSettings:
    tries = int(max(2, min(plan.objective.budget.max_evals / 8, 32, 4 + 4 * plan.free_gradients)))
    draw = Sampler(generator, x.unsqueeze(1))
    return PollSettings(draw, tries, max(1, int(plan.points / len(x))), plan.gtol)


@dataclass
class _Check:
    """Each way of checking lowers the points that are open, and closes those that it proves."""

    plan: Plan
    solvers: Solvers
    generator: torch.Generator
    subset: ProblemSubset
    goal: Goal
    found: _Found = field(init=False)
    is_open: np.ndarray = field(init=False)

    def run(self, descend: Descend, ends: LocalResult, first: Poll) -> tuple[Poll, np.ndarray]:
        """The last poll, and whether each descent finished, after the `first` poll of `ends`."""
        plan, subset, finished = self.plan, self.subset, ends.status != LaneStatus.RUNNING
        # At a pole there is nothing to prove, and the verdict must know that the descent ended.
        steep = to_host(first.is_steep) & ~(finished & to_host(first.is_singular))
        if not steep.any():
            return first, finished
        accuracy = (first.point.fun.abs() * CLOSE).nan_to_num(0.0, 0.0).where(first.is_steep, 0.0)
        self.found = _Found(ends.x.clone(), first.point.rank.clone(), first.noise + accuracy)
        self.is_open = steep.copy()
        self.by_smoothing()
        if (solver := self.solvers.offer(Stage.KINK)) is not None:
            self.by_restarts(descend, solver)
        if plan.ranks_by_value and (self.is_open & finished).any():
            self.is_open &= ~finished | self.gradient_jumps()
        how = _settings(plan, self.generator, ends.x)
        last = poll(subset.objective, ends._replace(x=self.found.x), subset.tags, how)
        self.is_open &= ~(finished & to_host(last.is_singular))
        noise = last.noise.maximum(2 * self.found.tolerance).where(first.is_steep, last.noise)
        is_lower = subset.rows(subset.objective.best.read().rank) < last.point.rank - noise
        is_beaten = last.is_beaten & (is_lower | ~first.is_steep)
        last = last._replace(noise=noise, is_beaten=is_beaten, accuracy=accuracy + last.accuracy)
        return last, np.where(steep, ~self.is_open, finished)

    def _open(self, wanted: np.ndarray) -> tuple[ProblemSubset, Tensor, _Found]:
        index = to_device(np.flatnonzero(wanted), self.found.x.device)
        return self.subset.where(wanted), index, _Found(*(t[index] for t in self.found))

    def _keep_lower(self, index: Tensor, ends: LocalResult) -> None:
        x, rank, _ = self.found
        is_lower = ends.f < rank[index]
        x[index] = ends.x.where(is_lower.unsqueeze(1), x[index])
        rank[index] = ends.f.where(is_lower, rank[index])

    def by_smoothing(self) -> None:
        """A smooth form of f has its minimum there, and the same value."""
        plan, wanted = self.plan, self.is_open.copy()
        subset, _, before = self._open(wanted)
        smoothing = Smoothing(plan.objective, before.x, subset.tags)
        solver = self.solvers.choose(Stage.SMOOTHED, 0)
        # Where descents do not converge, as on a network, this must not double the run.
        trial = int(min(plan.default_evals / 4 / solver.rounds, _TRIAL_UPDATES))
        solvers, polish = [solver], self.solvers.choose(Stage.POLISH, 0)
        is_small = plan.space.n <= tuning.MEDIUM and not smoothing.gate.is_looped
        if (
            is_small
            and plan.ranks_by_value
            and isinstance(getattr(polish, "system", None), DenseSystem)
        ):
            # Variables in very different units would slow L-BFGS.
            system = DenseSystem(Curvature(smoothing.gate), plan.space.n)
            solvers.insert(0, Newton(system=system, rounds=tuning.SHORT))
        for width in _WIDTHS if smoothing.functions else ():
            subset, index, before = self._open(wanted)
            how = _settings(plan, self.generator, before.x)
            settings = Settings(solvers, self.goal, how.sampler, width, trial)
            ends = smoothing.descend(before.x, subset.tags, settings, before.tolerance)
            self._keep_lower(index, ends)
            # Kinks that were not recognised would stall the smooth descent too.
            is_flat = ~poll(smoothing.gate, ends, subset.tags, how._replace(tries=2)).is_steep
            is_solved = to_host(is_flat) & (ends.status == LaneStatus.CONVERGED)
            is_higher = to_host(ends.f > before.rank + before.tolerance)
            self.is_open[wanted] = ~is_solved | is_higher
            wanted[wanted] = is_solved & is_higher
            if not wanted.any():
                break

    def by_restarts(self, descend: Descend, solver: Descent[Any]) -> None:
        """A descent from beside the point comes back to the same value.

        If kinks had only stalled both, the move between them would have changed the value.
        """
        wanted = self.is_open.copy()
        for _ in range(_RESTARTS):
            if not wanted.any():
                break
            subset, index, before = self._open(wanted)
            space, x = subset.space, before.x.unsqueeze(1)
            reach = space.reach(before.x, subset.tags).unsqueeze(1)
            moved = x + Sampler(self.generator, x).normal(1) * reach * space.eps**0.25
            ends = descend(subset, solver, moved, self.goal._replace(precise=False))
            self._keep_lower(index, ends)
            rise = to_host((ends.f - before.rank) / before.tolerance)
            self.is_open[wanted] = ~(np.abs(rise) <= 1)
            wanted[wanted] = self.is_open[wanted] & (rise < _NEAR_MISS)

    def gradient_jumps(self) -> np.ndarray:
        """(problems,) whether the gradient changes as much over a short move as over a long one.

        If not, the point is steep for some other reason than kinks.
        """
        subset, x = self.subset, self.found.x.unsqueeze(1)
        reach = subset.space.reach(self.found.x, subset.tags).unsqueeze(1)
        move = Sampler(self.generator, x).normal(1) * reach * subset.space.eps**0.4
        points = torch.cat([x + move * length for length in (0.1, -0.1, 4.0, -4.0)], dim=1)
        g = subset.objective.evaluate(points.flatten(0, 1), subset.tags.repeat(4)).g
        g = g.reshape(points.shape) * reach
        short, long = (g[:, ::2] - g[:, 1::2]).abs().amax(2).unbind(1)
        return ~to_host(short < long / 8)
