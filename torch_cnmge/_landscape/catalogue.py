"""The distinct points found so far. They merge by position, or by key, and never by value."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._local import Frame, LocalDeflation
from .._precision import Precision
from .._verify.stationary.verified import Verified, irregular_patterns, shift_patterns
from .key import Key

_MOST_BESIDE = 64  # About the most ends that a generation polishes though they nearly repeat one.


class _Names(NamedTuple):
    """What tells points apart: their keys, or else their positions. Each tensor is (k, d)."""

    value: Tensor
    tolerance: Tensor
    low: Tensor  # The range of a key over the point's slack. Where an angle wraps, it is a period.
    high: Tensor
    least: Tensor  # Among the keys on the two sides of a wrap, the one nearest to 0.

    def take(self, rows: Tensor) -> "_Names":
        return _Names._make(tensor[rows] for tensor in self)

    def span(self) -> tuple[Tensor, Tensor]:
        """(k, 2 d) both ends of the range, and their tolerances."""
        return torch.cat([self.low, self.high], dim=1), self.tolerance.repeat(1, 2) * 2


class Catalogue:
    """Each point has a name, its key or position, and a tolerance on each entry of that name."""

    def __init__(self, frame: Frame, key: Key | None) -> None:
        self.frame, self.key = frame, key
        self.points = Verified.empty(frame.centre)
        self.names = self._name(self.points.x, self.points.slack, self.points.shifts)
        self.visits = self.points.f  # How many lanes have ended at each point.

    def __len__(self) -> int:
        return len(self.visits)

    def unseen(self, x: Tensor) -> Tensor:
        """Those of `x` (k, n) that are not plainly known or repeated, and so merit polishing."""
        if len(x) == 0:
            return x
        slack = self.frame.length(x) * (2 * Precision(torch.finfo(x.dtype).eps).half)
        names = self._name(x, slack, slack.unsqueeze(1) * shift_patterns(x))
        place = self._look_up(names, self.names)
        near = (place >= 0).nonzero().squeeze(1)
        self.visits = self.visits.index_add(0, place[near], torch.ones_like(x[near, 0]))
        # A point that is known more closely than a lane's end may have others just beside it.
        known, ends = self.names.take(place[near]), names.take(near)
        is_fine = (known.tolerance * 16 < ends.tolerance).any(1)
        is_apart = is_fine & ((ends.value - known.value).abs() > known.tolerance).any(1)
        # An end beside a jump of the key may belong to a point with another key.
        jump = (ends.high - ends.low) - (known.high - known.low)
        beside = near[is_apart | (jump > 8 * ends.tolerance).any(1)]
        rows = (place < 0).nonzero().squeeze(1)
        ends = names.take(rows)
        first, leads = self._leaders(ends)
        # Ends that are close only at the frame's scale may be distinct points near 0.
        others = ends.value[first]
        differ = ((ends.value - others).abs() > others.abs().amax(1, keepdim=True) / 2).any(1)
        beside = torch.cat([beside, rows[differ]])
        return x[torch.cat([rows[leads], beside[:: 1 + len(beside) // _MOST_BESIDE]])]

    def add(self, points: Verified) -> Tensor:
        """Add those of `points` that are new, and return (k,) the row of each in the catalogue."""
        names = self._name(points.x, points.slack, points.shifts)
        place = self._look_up(names, self.names)
        rows = (place < 0).nonzero().squeeze(1)
        if len(rows) == 0:
            return place
        # Of several copies, the one that is known most closely stays.
        rows = rows[(points.slack[rows] / self.frame.scale).amax(1).argsort(stable=True)]
        first, new = self._leaders(names.take(rows))
        place[rows] = len(self) + new.cumsum(0)[first] - 1
        rows = rows[new]
        self.points = self.points.join(points.take(rows))
        self.names = _Names._make(map(torch.cat, zip(self.names, names.take(rows), strict=True)))
        self.visits = torch.cat([self.visits, torch.ones_like(points.f[rows])])
        return place

    def clearance(self, x: Tensor) -> Tensor:
        """(k,) roughly, the scaled distance from each of `x` to the nearest known point."""
        z, known = self.coarse(x), self.coarse(self.points.x)
        squares = known.square().sum(1)
        lowest = [torch.addmm(squares, part, known.T, alpha=-2).amin(1) for part in z.split(256)]
        return (torch.cat(lowest) + z.square().sum(1)).clamp_min(0.0).sqrt()

    def spread_out(self, x: Tensor, clearance: Tensor) -> Tensor:
        """Those of `x` (k, n) that share no gap between the known points with an earlier row."""
        z = self.coarse(x)
        squares = z.square().sum(1)
        # Each entry is a squared distance, less the square of half the row's clearance.
        room = torch.addmm(squares, z, z.T, alpha=-2)
        room += (squares - clearance**2 / 4).unsqueeze(1)
        return x[room.tril_(-1).amin(1) >= 0]

    def deflation(self, share: float) -> LocalDeflation:
        """Repels lanes from each known point, out to `share` of the median gap to a neighbour."""
        z, gap = self.points.x / self.frame.scale, self.frame.scale.shape[1] ** 0.5
        if len(z) > 1:
            sample = z[:: 1 + len(z) // 128]
            gap = torch.cdist(sample, z).topk(2, largest=False).values[:, 1].median()
        return LocalDeflation(self.points.x, share * gap * self.frame.scale)

    def coarse(self, x: Tensor) -> Tensor:
        """Scaled positions for choosing starts, where single precision is enough and quicker."""
        return ((x - self.points.x.mean(0)) / self.frame.scale).float()

    def _name(self, x: Tensor, slack: Tensor, shifts: Tensor) -> _Names:
        """The names of points that may be off by `slack` (k, n), as by `shifts` (k, p, n)."""
        if self.key is None:
            return _Names(x, slack, x, x, x)
        # The key has its own units, so see how much it changes over the shifts.
        probes = x.unsqueeze(1) + x.new_tensor([-2, -1, 1, 2]).view(-1, 1, 1, 1) * shifts
        keys = self.key(torch.cat([x, probes.flatten(0, 2)])).detach().nan_to_num()
        value, around = keys[: len(x)], keys[len(x) :].view(*probes.shape[:3], keys.shape[1])
        # One of the three pieces of a line may hold a jump, which is no measure of error.
        change = around.diff(dim=0).abs().median(0).values.amax(1)
        tolerance = change + value.abs() * (16 * torch.finfo(x.dtype).eps)
        sides = around[1:3].transpose(0, 1).flatten(1, 2)  # (k, 2 p, d)
        least = sides.take_along_dim(sides.abs().sum(2, keepdim=True).argmin(1, keepdim=True), 1)
        # A key with no slope, such as a sign, does not wrap: its two sides are other points.
        least = least[:, 0].where(change > 0, value)
        return _Names(value, tolerance, sides.amin(1), sides.amax(1), least)

    def _look_up(self, names: _Names, known: _Names) -> Tensor:
        """(k,) the first row of `known` that has each name, or -1."""
        units = self.frame.scale[0] if self.key is None else 1.0
        pairs = _matches((names.value, names.tolerance), (known.value, known.tolerance), units)
        if self.key is not None:
            # Copies on either side of a wrap have keys a period apart, and the same range.
            # With `fmod` the ranges differ in sign, and only their ends at 0 agree.
            ours, theirs = ((side.least, side.tolerance * 2) for side in (names, known))
            wrapped = _matches(names.span(), known.span(), units), _matches(ours, theirs, units)
            pairs = torch.cat([pairs, *wrapped])
        place = torch.full_like(names.value[:, 0], -1, dtype=torch.int64)
        return place.scatter_reduce(0, pairs[:, 0], pairs[:, 1], "amin", include_self=False)

    def _leaders(self, names: _Names) -> tuple[Tensor, Tensor]:
        """(k,) the first row that has each name, and whether that is the row itself."""
        own = torch.arange(len(names.value), device=names.value.device)
        first = self._look_up(names, names)
        first = first.where(first >= 0, own)
        while not torch.equal(first, first[first]):
            first = first[first]
        return first, first == own


def _matches(a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor], units: Tensor | float) -> Tensor:
    """(pairs, 2) the rows of `a` and `b`, each values and tolerances, whose entries all agree."""
    # Points that agree also do so along any one line, which leaves few pairs to compare.
    weights = irregular_patterns(a[0])[0] / units
    rounding = len(weights) * torch.finfo(weights.dtype).eps
    (at, within), (others, theirs) = (
        (value @ weights, (tolerance + rounding * value.abs()) @ weights)
        for value, tolerance in (a, b)
    )
    pairs = ((at.unsqueeze(1) - others).abs_() <= within.unsqueeze(1) + theirs).nonzero()
    agree = [
        ((a[0][i] - b[0][j]).abs_() <= a[1][i] + b[1][j]).all(1)
        for i, j in (part.unbind(1) for part in pairs.split(1 + 2**20 // len(weights)))
    ]
    return pairs[torch.cat(agree)]
