"""Where lanes start: anywhere in the region, or near and between the known points."""

from functools import cached_property

import torch
from torch import Tensor

from .._linalg.sparse import Sparse
from .._local import Field, Sampler
from .._local.stationary.frame import FAR_OUT
from .._local.stationary.modes import decompose
from .._problem.starts import GivenStarts
from .._verify.stationary.verified import Verified
from .catalogue import Catalogue

_SCREENED = 8  # Candidates for each start that is chosen by its residual.
_DECADES, _BISECTIONS = 8, 7  # To find the length of a hop, either side of the frame's scale.


class Starts(Sampler):
    """Draws starts (count, n) from the run's own generator."""

    def __init__(self, field: Field, catalogue: Catalogue, seed: int, given: GivenStarts) -> None:
        space, box = field.gate.space, field.gate.space.box
        super().__init__(torch.Generator(space.device).manual_seed(seed), space.x0)
        self.field, self.space, self.given = field, space, given
        self.catalogue, self.frame = catalogue, catalogue.frame
        self.closed = torch.zeros_like(space.x0, dtype=torch.bool)  # Bounded on both sides.
        if box is not None:
            self.closed = (box.upper - box.lower).isfinite()

    def choose(self, weights: Tensor, count: int) -> Tensor:
        """(count,) rows, drawn in proportion to `weights`."""
        return torch.multinomial(weights, max(count, 1), True, generator=self.generator)[:count]

    def known(self, count: int) -> Tensor:
        """Known points, drawn evenly."""
        x = self.catalogue.points.x
        return x[self.choose(torch.ones_like(x[:, 0]), count)]

    def fresh(self, count: int) -> Tensor:
        """Starts that owe nothing to the known points. Half are the user's, if there are any."""
        drawn = (count + 1) // 2 * self.given.is_own
        x = self.scattered(count - drawn)
        return torch.cat([x, self.given.draw(drawn, self.generator)[0]]) if drawn else x

    def scattered(self, count: int) -> Tensor:
        """Uniform in the box. Open variables scatter around `x0` or the origin, near and far."""
        frame = self.frame
        inside = frame.centre + frame.scale * (4 * self.uniform(count, self.n) - 2)
        near, far = self.log_uniform(count, 0.5, 2.0), self.log_uniform(count, 0.03, FAR_OUT)
        # A start that is tiny by accident says nothing about units, so some lanes use 1.
        unit = frame.scale.where(self.uniform(count) < 0.85, 1.0)
        offset = unit * self.either(near, far, count) * self.normal(count)
        around = self.space.x0 * (self.uniform(count) < 0.5) + offset
        return self.reflect(inside.where(self.closed, around))

    def other_scales(self, count: int, outward: bool) -> Tensor:
        """Starts for points of a size that neither `x0` nor the box suggests.

        They lie at any distance from 0 or from a bound, mostly on the side of `x0`. If points are
        known, half have the size of one of them, or lie at any distance from it.
        """
        x0, scale, box, n = self.space.x0, self.frame.scale, self.space.box, self.n
        least = self.frame.smallest()
        most = scale.where(self.closed | (not outward), self.frame.largest())
        place = self.either(self.uniform(count), self.uniform(count, n), count, 0.7)
        size = least.log().lerp(most.log(), place).exp() * self.normal(count)
        x = self.either(size.abs().copysign(x0), size, count, 0.7)
        if box is not None:
            edge = (box.lower + x.abs()).where(self.uniform(count, n) < 0.5, box.upper - x.abs())
            x = edge.where(edge.isfinite() & ((x < box.lower) | (x > box.upper)), x)
        if len(self.catalogue):
            parents = self.known(count)
            size = self.either(parents.abs(), parents.abs().amax(1, keepdim=True), count)
            any_spread = self.log_uniform(count, 1e-6, 1e6 if outward else 1)
            spread = self.either(self.log_uniform(count, 0.3, 3.0), any_spread, count)
            near = parents + (size * spread * self.normal(count)).where(size > 0, x)
            x = self.either(near, x, count)
        return self.reflect(x)

    def around(self, parents: Verified) -> Tensor:
        """For each parent, a hop from it, or a point on the line through it and another."""
        count = len(parents.x)
        hops = self.hops(parents, 2.0)
        mixed = self.mixed(parents.x, self.known(count))
        is_new = ((mixed - parents.x).abs() > parents.slack).any(1, keepdim=True)
        return self.either(self.reflect(mixed).where(is_new, hops), hops, count)

    def mixed(self, first: Tensor, second: Tensor) -> Tensor:
        """Points on the line through two others: mostly near halfway, where a pass would be."""
        width = torch.where(self.uniform(len(first)) < 0.75, 0.1, 1.0)
        return first.lerp(second, 0.5 + width * self.normal(len(first), 1))

    def hops(self, parents: Verified, longest: float) -> Tensor:
        """A start beside each parent, along one soft mode or a mixture of them."""
        count, modes, n = parents.soft.shape
        usable = (n - parents.zero_modes).clamp(1, modes).unsqueeze(1)
        place = torch.arange(modes, device=usable.device)
        one = place == (self.uniform(count) ** 1.5 * usable).long()
        weights = self.normal(count, modes) * (one | (self.uniform(count) < 0.3))
        direction = ((weights * (place < usable)).unsqueeze(1) @ parents.soft).squeeze(1)
        distance = self.log_uniform(count, longest / 10, longest)
        if not self.closed.all():
            far = self.log_uniform(count, longest / 100, longest * 20)
            distance = self.either(far, distance, count, 0.3)
        return self.reflect(parents.x + distance * self.normalised(direction))

    def in_gaps(self, count: int) -> Tensor:
        """At most `count` starts between known points, with a small residual and room around them.

        Weakly coupled variables put their points on a bent grid. A point a and its neighbours b and
        c suggest where the grid has gaps: at b + c - a, and halfway between b and c.
        """
        catalogue, known, scale = self.catalogue, self.catalogue.points.x, self.frame.scale
        pivots = known[self.choose(1 / catalogue.visits, count)]
        nearest = min(len(known) - 1, 2 * self.n + 2)
        distances = torch.cdist(catalogue.coarse(pivots), catalogue.coarse(known))
        neighbours = distances.topk(nearest + 1, largest=False).indices[:, 1:]
        picks = (self.uniform(count, 2 * _SCREENED) * nearest).long().clamp_max(nearest - 1)
        b, c = known[neighbours.gather(1, picks)].chunk(2, dim=1)
        halfway = self.uniform(count, _SCREENED).unsqueeze(2) < 0.25
        x = ((b + c) / 2).where(halfway, b + c - pivots.unsqueeze(1))
        x, _, g = self.field.at(self.reflect(x.flatten(0, 1)))
        residual = (g * scale if self.field.symmetric else g).norm(dim=1)
        clearance = catalogue.clearance(x)
        best = (residual / clearance**2).nan_to_num(torch.inf).topk(2 * count, largest=False)[1]
        return catalogue.spread_out(x[best], clearance[best])[:count]

    def normalised(self, direction: Tensor) -> Tensor:
        """`direction`, stretched until some variable moves by the frame's scale."""
        size = (direction / self.frame.scale).abs().amax(1, keepdim=True)
        return (direction / size).nan_to_num(0.0)

    def reflect(self, x: Tensor) -> Tensor:
        """Mirror in the bounds, so that starts do not pile up on them."""
        box = self.space.box
        return x if box is None else 2 * x.clamp(box.lower, box.upper) - x


class SmoothStarts(Starts):
    """Starts for a sparse field, such as a differential equation on a mesh.

    There white noise is far from any solution. So starts are made of the Jacobian's softest modes,
    which are smooth whatever the equation.
    """

    def scattered(self, count: int) -> Tensor:
        """Mostly hops from `x0`. The rest suit variables that are weakly coupled."""
        x0, soft = self.space.x0.expand(count, -1), self._soft_at_start.expand(count, -1, -1)
        return self.either(super().scattered(count), self._smooth_hops(x0, soft), count, 0.2)

    def mixed(self, first: Tensor, second: Tensor) -> Tensor:
        """Features that lie apart on the mesh, such as spikes or fronts, also combine freely."""
        count, form = len(first), self.field.form
        assert isinstance(form, Sparse)
        spliced = first.where(form.slot < form.size * self.uniform(count), second)
        moved = first + second - self.known(count)
        blended = self.either(super().mixed(first, second), moved, count)
        return self.either(spliced, blended, count, 0.3)

    def hops(self, parents: Verified, longest: float) -> Tensor:
        return self._smooth_hops(parents.x, parents.soft)

    @cached_property
    def _soft_at_start(self) -> Tensor:
        field = self.field
        matrix = field.linearise(self.space.x0)[1]
        modes = decompose(field.form, matrix, self.frame.scale, field.symmetric)
        return modes.softest(modes.values.isnan())

    def _smooth_hops(self, x: Tensor, soft: Tensor) -> Tensor:
        """Hops from `x` along one of its `soft` modes (count, modes, n), or along a mixture."""
        count, modes, _ = soft.shape
        place = torch.arange(modes, device=x.device)
        last = (self.uniform(count) ** 2 * modes).long()
        weights = self.normal(count, modes) * self.either(place == last, place <= last, count)
        direction = self.normalised((weights.unsqueeze(1) @ soft).squeeze(1))
        near, far = self.log_uniform(count, 0.5, 4.0), self.log_uniform(count, 0.03, FAR_OUT)
        drawn = self.either(near, far, count, 0.75)
        natural = self._linear_length(x, direction) * self.log_uniform(count, 0.7, 2.0)
        size = self.either(natural.where(natural.isfinite(), drawn), drawn, count, 0.6)
        return self.reflect(x + size * direction)

    def _linear_length(self, x: Tensor, direction: Tensor) -> Tensor:
        """(count, 1) how much of `direction` makes g's higher terms as large as the linear one.

        Only from there on can they cancel it. The length is infinite if they never get as large.
        """
        field, form = self.field, self.field.form
        (_, _, g), matrix = field.linearise(x)
        units = form.effect(matrix, self.frame.scale).clamp_min(torch.finfo(x.dtype).tiny)
        slope = form.times(matrix, direction.unsqueeze(1)).squeeze(1)
        power, width = torch.zeros_like(x[:, :1]), _DECADES / 2
        for _ in range(_BISECTIONS):
            linear = slope * 10**power
            rest = field.at(x + direction * 10**power).g - g - linear
            is_short = (rest / units).norm(dim=1) < (linear / units).norm(dim=1)
            power, width = power + width * (2 * is_short.unsqueeze(1) - 1), width / 2
        return (10**power).masked_fill(power > _DECADES - 4 * width, torch.inf)
