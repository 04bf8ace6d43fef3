"""The paper's starts, and its Algorithm 3: stationary points by deflation, one after another."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Curvature
from .._local import LaneStatus, LocalResult
from .._local.solver import keep_lanes
from .._local.stationary.continuation import Rules, follow_flow
from .._local.stationary.deflation import PublishedDeflation
from .._options import Options
from .._problem.space import Space, distances
from .._saving import Stateful
from .._search import Pool
from .forms import Forms

_GOLDEN = 0.6180339887  # This factor keeps points apart that differ by whole widths of the box.
_SMALL = 200  # Up to this many variables, more points are collected.
_POINTS_PER_START = 25


def default_max_points(n: int) -> int:
    """The paper has no cap, so its loop need not end. Each point costs some twenty Hessians."""
    return 50 if n <= _SMALL else 21


def published_rules(space: Space, options: Options, gtol: float | None) -> Rules:
    """The published tolerance is 1e-6, which float32 cannot reach."""
    default = 1e-6 if space.dtype == torch.float64 else 1e-3
    return Rules(options, gtol=default if gtol is None else gtol, xtol=4 * space.eps)


def sign_patterns(space: Space) -> Tensor:
    """(4, n): (e, e), -(e, e), (e, -e) and (-e, e). For odd n the first half is the longer."""
    ones = space.x0.new_ones(space.n)
    split = ones.clone()
    split[(space.n + 1) // 2 :] = -1
    return torch.stack([ones, -ones, split, -split])


def inside_box(space: Space, points: Tensor) -> Tensor:
    """`points` (k, n) or (problems, k, n), moved inside each problem's box: (problems, k, n).

    Clipping would put most of them on the same few corners, so a closed range wraps them around.
    """
    points = points.expand(space.problems, -1, -1)
    if space.box is None:
        return points
    lower, upper = space.box.lower.unsqueeze(1), space.box.upper.unsqueeze(1)
    clipped, width = points.clamp(lower, upper), upper - lower
    wrapped = lower + ((points - lower) / width * _GOLDEN % 1) * width
    return wrapped.where((clipped != points) & wrapped.isfinite(), clipped).clamp(lower, upper)


def published_starts(space: Space) -> Tensor:
    """(problems, 7, n) the paper's six starts, and then `x0`."""
    ramp = torch.arange(1, space.n + 1, dtype=space.dtype, device=space.device)
    six = torch.cat([sign_patterns(space), torch.stack([ramp, ramp.flip(0)])])
    return torch.cat([inside_box(space, six), space.x0.unsqueeze(1)], dim=1)


def coincide(a: Tensor, b: Tensor) -> Tensor:
    """(lanes, k) whether `a` (lanes, k, n) is `b` (lanes, n), as far as a loose gtol can tell."""
    tol = max(1e-4, 10 * math.sqrt(torch.finfo(a.dtype).eps))
    return distances(a, b.unsqueeze(1), b.new_ones(1, 1)).squeeze(2) <= tol


class PointCollector(Stateful):
    """The stationary points of each problem, in the order found. One lane serves each problem."""

    saved = ("found", "count", "turn", "_before_turn", "forms")

    def __init__(
        self,
        curvature: Curvature,
        options: Options,
        gtol: float | None,
        max_points: float | None = None,
    ) -> None:
        self.objective, space = curvature.objective, curvature.objective.space
        self.forms = Forms(curvature)
        self.rules = published_rules(space, options, gtol)
        self._per_start = math.inf
        if max_points is None and space.n <= _SMALL:
            # A cap for each start replaces the overall one, which a single plateau could use up.
            self._per_start, max_points = _POINTS_PER_START, math.inf
        self.max_points = default_max_points(space.n) if max_points is None else max_points
        self.starts = published_starts(space)
        same = (self.starts.unsqueeze(1) == self.starts.unsqueeze(2)).all(3)
        self._repeats = to_host(same.tril(-1).any(2))  # (problems, starts) equals an earlier start
        self.found = Pool.empty(space.x0, 0)
        self.count = np.zeros(space.problems, dtype=np.int64)
        self.turn = self.count.copy()  # The start that each problem uses next.
        self._before_turn = self.count.copy()  # `count` when that start's turn began.

    @property
    def unfinished(self) -> np.ndarray:
        """The problems that have starts left and room for more points."""
        left = (self.turn < self.starts.shape[1]) & (self.count < self.max_points)
        return np.flatnonzero(left & self.objective.budget.running)

    def distinct_starts(self) -> Tensor:
        """(k, n) the first problem's starts, each once."""
        return self.starts[0, to_device(np.flatnonzero(~self._repeats[0]), self.starts.device)]

    def advance(self) -> tuple[np.ndarray, LocalResult]:
        """One solve for each unfinished problem. Returns those with a new point, and the points."""
        problems, device = self.unfinished, self.starts.device
        x = self.starts[to_device(problems, device), to_device(self.turn[problems], device)]
        first = self.count[problems] == 0
        ends = self.solve(x, problems, deflate=not first.all())
        new = self.add(ends, problems)
        # A start is reused until it fails or is itself the point. Deflation begins at start 0.
        spent = ~new | to_host(coincide(ends.x.unsqueeze(1), x)[:, 0])
        spent |= (self.count - self._before_turn)[problems] >= self._per_start
        self._before_turn[problems[spent]] = self.count[problems[spent]]
        self.turn[problems] = np.where(first & new, 0, self.turn[problems] + spent)
        for problem in problems:
            while self._repeats[problem, self.turn[problem] :][:1].any():
                self.turn[problem] += 1
        rows = np.flatnonzero(new)
        return problems[new], keep_lanes(ends, rows, to_device(rows, device))

    def solve(self, x: Tensor, problems: np.ndarray, *, deflate: bool) -> LocalResult:
        """Algorithm 1, or with `deflate` Algorithm 2, from `x` (lanes, n)."""
        deflation = PublishedDeflation(self.found.x, self.found.f < math.inf) if deflate else None
        tags = self.objective.tags_of(problems)
        return follow_flow(self.forms.field(), x, tags, self.rules, deflation)

    def add(self, ends: LocalResult, problems: np.ndarray) -> np.ndarray:
        """Keep each of `problems`' end if it is converged and new; returns which were."""
        device = ends.x.device
        held = self.found.of(to_device(problems, device))
        known = (coincide(held.x, ends.x) & (held.f < math.inf)).any(1)
        new = (ends.status == LaneStatus.CONVERGED) & ~to_host(known)
        if new.any():
            winners, rows = problems[new], to_device(np.flatnonzero(new), device)
            if self.count[winners].max() == self.found.f.shape[1]:
                more = Pool.empty(self.objective.space.x0, 1)
                self.found = Pool(*(torch.cat(t, 1) for t in zip(self.found, more, strict=True)))
            place = to_device(winners, device), to_device(self.count[winners], device)
            for whole, part in zip(self.found, (ends.x, ends.f, ends.grad_norm), strict=True):
                whole[place] = part[rows]
            self.count[winners] += 1
        return new
