"""The poll of a polished point, and the further evidence that a point on kinks needs.

The way down from where several kinks meet is too narrow for a poll to find. So a point whose
gradient is large counts as finished only once another solver has come to the same value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Curvature
from .._graph.kinks import may_have_kinks
from .._linalg import DenseSystem
from .._local import Descent, Goal, LaneStatus, LocalResult, Newton, Sampler
from .._local.smoothing.method import CLOSE, Smoothing
from .._local.subset import ProblemSubset
from .._verify.constrained import poll
from .._verify.poll import Poll, PollSettings
from . import tuning
from .plan import Plan
from .solvers import Solvers, Stage

# From x (problems, 1, n) to ends with a row for each problem.
Descend = Callable[[ProblemSubset, Descent[Any], Tensor, Goal], LocalResult]

# Kinks are smoothed over these shares of the reach. The first may hide a narrow minimum.
_WIDTHS = (3e-2, 1e-4)
_TRIAL_UPDATES, _RESTARTS = 3, 4
_CUTS = 3  # The most times that `_shorter_sizes` is applied before one poll.
_FELT = 100.0  # A rise within this factor of the largest one, or of the noise over eps, matters.
_TOO_STEEP = 4.0  # A size is cut if the rise over it is this many times the terms of f.
_STALE = 16  # A tolerance this many times too large for the final point proves nothing.
_SHORT = 0.025  # The short move of `gradient_jumps`, as a share of the long one.
_NEAR_MISS = 1e3  # In tolerances. A restart that ends higher still is not worth another.


def poll_past_kinks(
    plan: Plan,
    solvers: Solvers,
    generator: torch.Generator,
    descend: Descend,
    subset: ProblemSubset,
    ends: LocalResult,
    goal: Goal,
) -> tuple[Poll, np.ndarray]:
    """The poll of `ends`, one in each problem, and whether each descent has finished."""
    space, objective, how = plan.space, subset.objective, _settings(plan, generator, ends.x)
    first, size = poll(objective, ends, subset.tags, how), space.size
    finished = ends.status != LaneStatus.RUNNING
    try:
        for _ in range(_CUTS):
            if (shorter := _shorter_sizes(subset, first)) is None:
                break
            space.resize(shorter, subset.tags)
            first = poll(objective, ends, subset.tags, how)
        facts = first.is_steep, first.is_singular, first.has_plunged
        is_steep, is_singular, has_plunged = to_host(torch.stack(facts))
        finished |= has_plunged
        # At a pole there is nothing to prove, and the verdict must know that the descent ended.
        steep = is_steep & ~(finished & is_singular)
        if not steep.any() or (first.is_unconstrained and _is_smooth(subset, ends.x)):
            return first, finished

        accuracy = (first.point.fun.abs() * CLOSE).nan_to_num(0.0, 0.0).where(first.is_steep, 0.0)
        proof = _Proof(plan, generator, subset, ends.x, first, accuracy, steep)
        proof.by_smoothing(solvers, goal, first.is_unconstrained)
        if (solver := solvers.offer(Stage.KINK)) is not None:
            proof.by_restarts(descend, solver, goal)
        if first.is_unconstrained and (proof.is_open & finished).any():
            proof.is_open &= ~finished | proof.gradient_jumps()
        last = poll(objective, ends._replace(x=proof.x), subset.tags, how)
    finally:
        space.size = size
    # The tolerance was that of the first point. Far below it, the proof must be made again.
    has_fallen = proof.rank < first.point.rank - proof.tolerance
    is_stale = proof.tolerance > _STALE * (last.noise + last.point.fun.abs() * CLOSE)
    is_singular, is_void = to_host(torch.stack([last.is_singular, has_fallen & is_stale]))
    if (is_void & ~is_singular & ~proof.is_open).any():
        lower = ends._replace(x=proof.x)
        return poll_past_kinks(plan, solvers, generator, descend, subset, lower, goal)
    proof.is_open &= ~(finished & is_singular)
    noise = last.noise.maximum(2 * proof.tolerance).where(first.is_steep, last.noise)
    is_lower = subset.rows(objective.best.read().rank) < last.point.rank - noise
    is_beaten = last.is_beaten & (is_lower | ~first.is_steep)
    last = last._replace(noise=noise, is_beaten=is_beaten, accuracy=accuracy + last.accuracy)
    return last, np.where(steep, ~proof.is_open, finished)


def _is_smooth(subset: ProblemSubset, x: Tensor) -> bool:
    """Whether the graph of `fun` shows that it has no kinks. A branch in Python may be one."""
    call = subset.objective.graph_at(x[:1], subset.tags.take(slice(1)))
    return call is not None and not (call.recording.has_guards or may_have_kinks(call.graph))


def _shorter_sizes(subset: ProblemSubset, found: Poll) -> Tensor | None:
    """(problems, n) new sizes, if some variable's slope over its size far exceeds the terms of f.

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


class _Proof:
    """The lowest point of each problem so far. It `is_open` until it is shown to be a minimum."""

    def __init__(
        self,
        plan: Plan,
        generator: torch.Generator,
        subset: ProblemSubset,
        x: Tensor,
        first: Poll,
        accuracy: Tensor,
        is_open: np.ndarray,
    ) -> None:
        self._plan, self._generator, self._subset = plan, generator, subset
        self.x, self.rank, self.is_open = x.clone(), first.point.rank.clone(), is_open.copy()
        self.tolerance = first.noise + accuracy  # Values this close count as equal.

    def _keep_lower(self, rows: Tensor, ends: LocalResult) -> np.ndarray:
        """Returns how far above the points of these `rows` the `ends` lie, in tolerances."""
        rise = ends.f - self.rank[rows]
        self.x[rows] = ends.x.where((rise < 0).unsqueeze(1), self.x[rows])
        self.rank[rows] = ends.f.where(rise < 0, self.rank[rows])
        return to_host((rise / self.tolerance[rows]).where(rise != 0, 0.0))

    def _part(self, wanted: np.ndarray) -> tuple[ProblemSubset, Tensor]:
        return self._subset.where(wanted), to_device(np.flatnonzero(wanted), self.x.device)

    def by_smoothing(self, solvers: Solvers, goal: Goal, is_unconstrained: bool) -> None:
        """A smooth form of f has its minimum at the point, and the same value."""
        plan, wanted = self._plan, self.is_open.copy()
        subset, rows = self._part(wanted)
        smoothing = Smoothing(plan.objective, self.x[rows], subset.tags)
        chain = [solvers.choose(Stage.SMOOTHED, 0)]
        # Where descents do not converge, as on a network, this must not double the run.
        trial = int(min(plan.default_evals / 4 / chain[0].rounds, _TRIAL_UPDATES))
        is_dense = isinstance(getattr(solvers.choose(Stage.POLISH, 0), "system", None), DenseSystem)
        is_small = plan.space.n <= tuning.MEDIUM and not smoothing.gate.is_looped
        if is_dense and is_small and is_unconstrained:  # Very different units would slow L-BFGS.
            system = DenseSystem(Curvature(smoothing.gate), plan.space.n)
            chain.insert(0, Newton(system=system, rounds=tuning.SHORT))
        for width in _WIDTHS:
            if not (smoothing.functions and wanted.any()):
                break
            subset, rows = self._part(wanted)
            x, how = self.x[rows], _settings(plan, self._generator, self.x[rows])
            smoothing.begin(x, subset.tags, how.sampler, width)
            ends = smoothing.descend(chain, x, subset.tags, goal, self.tolerance[rows], trial)
            is_higher = self._keep_lower(rows, ends) > 1
            # Kinks that were not recognised would stall the smooth descent too.
            is_flat = ~poll(smoothing.gate, ends, subset.tags, how._replace(tries=2)).is_steep
            is_solved = to_host(is_flat) & (ends.status == LaneStatus.CONVERGED)
            self.is_open[wanted] = ~is_solved | is_higher
            wanted[wanted] = is_solved & is_higher

    def by_restarts(self, descend: Descend, solver: Descent[Any], goal: Goal) -> None:
        """A descent from beside the point comes back to the same value.

        If kinks had only stalled both, the move between them would have changed the value.
        """
        wanted = self.is_open.copy()
        for _ in range(_RESTARTS):
            if not wanted.any():
                break
            subset, rows = self._part(wanted)
            x = self.x[rows].unsqueeze(1)
            start = x + self._random_move(subset, x) * subset.space.precision.coarse
            ends = descend(subset, solver, start, goal._replace(precise=False))
            rise = self._keep_lower(rows, ends)
            self.is_open[wanted] = ~(np.abs(rise) <= 1)
            wanted[wanted] = self.is_open[wanted] & (rise < _NEAR_MISS)

    def gradient_jumps(self) -> np.ndarray:
        """(problems,) whether the gradient changes over a short move by more than f's curvature,
        which a long move shows, can explain. If not, the point is steep for some other reason.
        """
        subset, space, x = self._subset, self._subset.space, self.x.unsqueeze(1)
        move = self._random_move(subset, x) * space.precision.loose
        points = torch.cat([x + move * length for length in (_SHORT, -_SHORT, 1, -1, 0)], dim=1)
        g = subset.objective.evaluate(points.flatten(0, 1), subset.tags.repeat(5)).g
        g = g.reshape(points.shape) * space.reach(self.x, subset.tags).unsqueeze(1)
        short, long = g[:, 0] - g[:, 1], g[:, 2] - g[:, 3]
        jump = (short - _SHORT * long).abs().amax(1)
        slope = space.free_gradient(self.x, g[:, 4], subset.tags).abs().amax(1)
        # Where a size is too large, the curvature far exceeds a jump that causes the whole slope.
        return ~to_host(jump < slope.minimum(long.abs().amax(1)) / 10)

    def _random_move(self, subset: ProblemSubset, x: Tensor) -> Tensor:
        """(problems, 1, n) as long as the reach of `x`, which has that shape."""
        reach = subset.space.reach(x[:, 0], subset.tags).unsqueeze(1)
        return Sampler(self._generator, x).normal(1) * reach
