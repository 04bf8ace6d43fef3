"""Ranking the points that were evaluated, keeping the best, and stopping at the target."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._backends.batched import Batched
from .._precision import ROUNDING
from .._problem.space import Space
from .._problem.tags import LaneTags
from .._status import Status
from .best import Candidate, Incumbent
from .budget import Budget, SearchStopped
from .gate import Gate


def ranked(value: Tensor) -> Tensor:
    """`value` with infinity wherever it is not finite, so that such points rank last."""
    return value.nan_to_num(math.inf, math.inf, math.inf)


def has_lost_gradient(value: Tensor, grad: Tensor) -> Tensor:
    """(lanes,) whether `value` is finite, and yet `grad` (lanes, n) holds NaN."""
    return value.isfinite() & grad.isnan().any(1)


class RankingGate(Gate):
    """A gate that keeps the best point of each problem, so that a search can end at any moment.

    Without constraints, a point's rank is its value. `ConstrainedObjective` overrides the methods
    from `record` to `is_tie`.
    """

    constraint_functions: Sequence[Batched] = ()
    constraint_tol = 0.0

    def __init__(
        self, fun: Batched, space: Space, budget: Budget, memory: float, target: Tensor | None
    ) -> None:
        super().__init__(fun, space, budget, memory)
        self.target = target  # (problems,)
        unknown = torch.full_like(space.x0, math.nan)
        rank = torch.full_like(space.x0[:, 0], math.inf)
        self.best = Incumbent(Candidate(rank, space.x0, unknown[:, 0], unknown, rank.clamp_max(0)))
        self.no_violation = cache(rank.new_zeros(()).expand)  # Maps a number of lanes to zeros.
        self._highest_target: float | None = None  # Set while `offer` watches the target.
        self._is_ranking = True
        # The `best` that has been compared with the target. `offer` resets this for a low point.
        self._looked_at: object = None

    def record(
        self, x: Tensor, value: Tensor, grad: Tensor, tags: LaneTags, leaf: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Offer the points as best, and return the value and the gradient that the lanes see.

        With a `leaf`, the gradient has autograd's graph back to it.
        """
        f, plain_grad = ranked(value), grad if leaf is None else grad.detach()
        self.offer(Candidate(f, x, value, plain_grad, self.no_violation(x.shape[0])), tags)
        return f, grad

    def violation(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) the largest violation of a constraint at `x`, outside the budgets."""
        return torch.zeros_like(x[:, 0])

    def meets_constraints(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) whether each entry of the constraints is within its own tolerance at `x`."""
        return torch.ones_like(x[:, 0], dtype=torch.bool)

    def rank(self, f: Tensor, violation: Tensor, feasible: Tensor) -> Tensor:
        return f

    def is_feasible(self, rank: Tensor) -> Tensor:
        return torch.ones_like(rank, dtype=torch.bool)

    def is_tie(self, polished: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
        """Whether a polished point is as good an answer as one that ranks a little lower."""
        return polished <= seen + seen.abs() * (ROUNDING * self.space.eps)

    def offer(self, seen: Candidate, tags: LaneTags) -> None:
        """Consider ranked points as the best. Raises `SearchStopped` if that meets all targets."""
        if not self._is_ranking:
            return
        self.best.offer(seen, tags)
        if self._highest_target is None:
            return
        lowest = self.best.lowest() if tags.index is None else seen.rank.min().item()
        if lowest <= self._highest_target:
            self._looked_at = None
            self.check_stops()

    def watch_target(self, lowest: float = -math.inf) -> None:
        """On the CPU, where looking costs no wait, stop at the very call that meets the target.

        No rank seen so far is below `lowest`.
        """
        if self.target is not None and self.space.device.type == "cpu":
            self._highest_target = float(self.target.max())
            self._looked_at = self.best if lowest > self._highest_target else None

    def check_stops(self) -> None:
        is_watched = self._highest_target is not None and self._looked_at is self.best
        if self.target is not None and not is_watched:
            self._looked_at = self.best
            self.budget.stop(Status.TARGET, to_host(self.best.read().rank <= self.target))
        super().check_stops()

    def stop_ranking(self) -> None:
        """For a search that sets `best` itself, as single values of its function mean little."""
        self._is_ranking = False

    @contextmanager
    def not_ranking(self) -> Iterator[None]:
        """For evaluations that test `fun`, and whose points must not become the best."""
        self._is_ranking = False
        try:
            yield
        finally:
            self._is_ranking = True

    @contextmanager
    def past_target(self, problems: np.ndarray) -> Iterator[None]:
        """Let `problems`, which have met the target, be evaluated within the other budgets."""
        held = self.target, self._highest_target
        self.target = self._highest_target = None
        self.budget.reopen(Status.TARGET, np.isin(np.arange(self.space.problems), problems))
        try:
            with suppress(SearchStopped):
                yield
        finally:
            self.target, self._highest_target = held
            self.budget.status[problems] = Status.TARGET
