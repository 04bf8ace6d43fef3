"""Where lanes start: anywhere in the region, or near and between the known points."""

import torch
from torch import Tensor

from .._local import Frame, Sampler
from .._problem.space import Space
from .._problem.starts import GivenStarts
from .._verify.stationary.verification import Verified

_WIDEST = 100.0  # Of the frame's scale, for the spread of fresh starts.


class Starts(Sampler):
    """Draws starts (count, n) from the run's own generator."""

    def __init__(self, space: Space, frame: Frame, seed: int, given: GivenStarts) -> None:
        super().__init__(torch.Generator(space.device).manual_seed(seed), space.x0)
        self.space, self.frame, self._given = space, frame, given
        box = space.box
        self.closed = space.x0.isnan() if box is None else (box.upper - box.lower).isfinite()
        self.all_closed = bool(self.closed.all())

    def choose(self, weights: Tensor, count: int) -> Tensor:
        """(count,) rows, drawn in proportion to `weights`."""
        return torch.multinomial(weights, max(count, 1), True, generator=self.generator)[:count]

    def given_points(self) -> Tensor:
        points = self._given.points
        return self.space.x0[:0] if points is None else points[0]

    def fresh(self, count: int) -> Tensor:
        """From the user's initialiser for half of `count`, if there is one."""
        drawn = (count + 1) // 2 * self._given.is_own
        if not drawn:
            return self._scattered(count)
        own = self._given.draw(drawn, self.generator)[0]
        return torch.cat([self._scattered(count - drawn), own])

    def _scattered(self, count: int) -> Tensor:
        """Uniform in the box. Open variables scatter around `x0` or the origin, near and far."""
        frame, n = self.frame, self.space.n
        inside = frame.centre + frame.scale * (4 * self.uniform(count, n) - 2)
        if self.all_closed:
            return inside
        kind = self.uniform(count, 3)
        spread = self.log_uniform(count, 0.5, 2.0).where(
            kind[:, :1] < 0.5, self.log_uniform(count, 0.03, _WIDEST)
        )
        # A start that is tiny by accident says nothing about units, so some lanes use 1.
        unit = frame.scale.where(kind[:, 1:2] < 0.85, 1.0)
        around = self.space.x0 * (kind[:, 2:] < 0.5) + unit * spread * self.normal(count, n)
        return self.reflect(inside.where(self.closed, around))

    def enlarged(self, x: Tensor, known: Tensor) -> Tensor:
        """`x`, with half of its rows scattered as widely as those `known` points that are far."""
        scale = self.frame.scale
        sizes = ((known - self.frame.centre) / scale).abs().amax(1, keepdim=True)
        sizes = sizes[sizes[:, 0] > _WIDEST]
        if len(sizes) == 0:
            return x
        spread = sizes[self.choose(torch.ones_like(sizes[:, 0]), len(x))]
        wide = self.reflect(self.frame.centre + scale * spread * self.normal(len(x)))
        return self.either(x.where(self.closed, wide), x, len(x))

    def other_scales(self, count: int, known: Tensor, outward: bool) -> Tensor:
        """Starts for points of a size that neither `x0` nor the box suggests.

        They lie at any distance from 0 or from a bound, mostly on the side of `x0`. If there are
        `known` points (k, n), half have the size of one of them, or lie at any distance from it.
        """
        x0, scale, box, n = self.space.x0, self.frame.scale, self.space.box, self.space.n
        least = self.frame.smallest()
        most = scale.where(self.closed | (not outward), self.frame.largest())
        place = self.either(self.uniform(count), self.uniform(count, n), count, 0.7)
        size = least.log().lerp(most.log(), place).exp() * self.normal(count)
        x = self.either(size.abs().copysign(x0), size, count, 0.7)
        if box is not None:
            edge = (box.lower + x.abs()).where(self.uniform(count, n) < 0.5, box.upper - x.abs())
            x = edge.where(edge.isfinite() & ((x < box.lower) | (x > box.upper)), x)
        if len(known):
            parents = known[self.choose(torch.ones_like(known[:, 0]), count)]
            size = self.either(parents.abs(), parents.abs().amax(1, keepdim=True), count)
            spread = self.log_uniform(count, 0.3, 3.0)
            spread = self.either(
                spread, self.log_uniform(count, 1e-6, 1e6 if outward else 1), count
            )
            near = parents + (size * spread * self.normal(count)).where(size > 0, x)
            x = self.either(near, x, count)
        return self.reflect(x)

    def hops(self, parents: Verified, longest: float) -> tuple[Tensor, Tensor]:
        """A step from each parent along one soft mode or a mixture, and the step's direction."""
        count, modes, n = parents.soft.shape
        usable = (n - parents.zero_modes).clamp(1, modes).unsqueeze(1)
        place = torch.arange(modes, device=usable.device)
        one = place == (self.uniform(count) ** 1.5 * usable).long()
        weights = self.normal(count, modes) * (one | (self.uniform(count) < 0.3))
        direction = ((weights * (place < usable)).unsqueeze(1) @ parents.soft).squeeze(1)
        # Some lanes move a few variables alone, which no collective mode does.
        few = self.normal(count, n) * self.frame.scale * (self.uniform(count, n) < 2 / n)
        direction = (few + 0.05 * direction).where(self.uniform(count) < 0.2, direction)
        size = (direction / self.frame.scale).abs().amax(1, keepdim=True)
        direction = (direction / size).nan_to_num(0.0)
        distance = self.log_uniform(count, longest / 10, longest)
        if not self.all_closed:
            far = self.log_uniform(count, longest / 100, longest * 20)
            distance = far.where(self.uniform(count) < 0.3, distance)
        return self.reflect(parents.x + distance * direction), direction

    def blends(self, first: Tensor, second: Tensor) -> Tensor:
        """On the line through two known points: mostly near halfway, where a pass would be."""
        count = len(first)
        width = torch.where(self.uniform(count) < 0.75, 0.1, 1.0)
        return self.reflect(first.lerp(second, 0.5 + width * self.normal(count, 1)))

    def completions(self, known: Tensor, pivots: Tensor, each: int) -> Tensor:
        """For each row a of `known` in `pivots`, `each` points made with its neighbours b and c.

        Weakly coupled variables put their points on a bent grid, whose gaps these fill: the
        fourth corner b + c - a, the next in line 2 b - a, and the midpoint of b and c.
        """
        z = (known - self.frame.centre) / self.frame.scale
        nearest = min(len(known) - 1, 2 * self.space.n + 2)
        around = torch.cdist(z[pivots], z).topk(nearest + 1, largest=False).indices[:, 1:]
        picks = (self.uniform(len(pivots), 2 * each) * nearest).long().clamp_max(nearest - 1)
        b, c = known[around.gather(1, picks)].chunk(2, dim=1)
        halfway = self.uniform(len(pivots), each).unsqueeze(2) < 0.25
        x = ((b + c) / 2).where(halfway, b + c - known[pivots].unsqueeze(1))
        return self.reflect(x.flatten(0, 1))

    def reflect(self, x: Tensor) -> Tensor:
        """Mirror in the bounds, so that starts do not pile up on them."""
        box = self.space.box
        return x if box is None else 2 * x.clamp(box.lower, box.upper) - x
