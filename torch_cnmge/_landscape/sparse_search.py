"""The search for all points of a large sparse field, such as a differential equation on a mesh."""

from functools import cached_property

import torch
from torch import Tensor

from .._local import Goal, GradientField, LocalResult
from .._local.lbfgs import Lbfgs
from .._local.stationary.sparse import SparseField
from .._local.stationary.sparse_modes import softest_modes
from .._local.stationary.sparse_newton import SparseNewton
from .._problem.tags import NO_TAGS
from .._verify.stationary.sparse_verification import SparseVerifier
from .._verify.stationary.verification import SOFT_MODES, Verified
from .search import MAX_POINTS, Kind, LandscapeSearch

_LANES, _LEAST_BARREN = 32, 256  # Of a generation, and that must find nothing new in the end.
_ROUNDS, _DESCENT_ROUNDS = 30, 200
_VECTORS_PER_POINT = 4 * (SOFT_MODES + 12)  # With their copies, and room for the lanes.
_DECADES, _BISECTIONS = 8, 7  # Either side of the frame's scale, for the length of a hop.
_WIDTH = 1.0  # Of the deflation, as a share of the distance between known points.


class SparseSearch(LandscapeSearch):
    """White noise is far from any solution on a mesh. So starts are made of the Jacobian's softest
    modes, which are smooth whatever the equation, and distances are root mean squares.
    """

    field: SparseField
    deflates = True

    def _prepare(self) -> None:
        self.verify = SparseVerifier(self.field, self.frame, self.gtol)
        self.kinds = [Kind.DEFLATED if self.deflates else Kind.PLAIN, Kind.PLAIN]
        self.kinds += [Kind.FOLLOWING] * self.field.symmetric
        room = self.field.gate.memory / (self.space.n * self.space.dtype.itemsize)
        self.most_points = int(max(1, min(MAX_POINTS, room / _VECTORS_PER_POINT)))
        self.least_barren = _LEAST_BARREN

    def _default_lanes(self) -> int:
        return _LANES

    def _evals_per_lane(self, kind: Kind) -> float:
        rest = (4 * SOFT_MODES + 50) * self.field.evals_per_value  # To verify it.
        return (
            self.field.evals_per_jacobian * _ROUNDS
            + rest
            + _DESCENT_ROUNDS * (kind is Kind.FOLLOWING)
        )

    def _run(self, kind: Kind, count: int) -> LocalResult:
        starts, known = self.starts, self.catalogue.points
        derived = count * 3 // 4 if len(known.x) else 0
        x = self._fresh(count - derived)
        if self.launched == 0:
            x[0] = self.space.x0[0]
            x = torch.cat([x, starts.given_points()])
        if derived:
            weights = 1 / self.catalogue.visits.sqrt()
            if self.index is not None:
                weights = weights * 0.1 ** (known.index - self.index + 0.5).abs().clamp_max(8.0)
            x = torch.cat([x, self._around(known.take(starts.choose(weights, derived)))])
        if self.field.symmetric and (kind is Kind.FOLLOWING or self.index == 0):
            x = self._downhill(x)
        deflation = self.catalogue.deflation(_WIDTH) if kind is Kind.DEFLATED else None
        solver = SparseNewton(
            field=self.field, frame=self.frame, deflation=deflation, rounds=_ROUNDS
        )
        return solver.solve_in_parts(x, NO_TAGS)

    @cached_property
    def _at_start(self) -> Verified:
        """`x0` and its soft modes, as if it were a known point."""
        field, none = self.field, self.space.x0.new_zeros(1)
        (x, _, _), matrix = field.linearise(self.space.x0, NO_TAGS)
        modes = softest_modes(field.sparse, matrix, self.frame.scale, SOFT_MODES, field.symmetric)
        soft = modes.right.mT[:, modes.values[0].abs().argsort()]
        return Verified(x, none, none, none.long(), none.long(), x, x.unsqueeze(1), soft)

    def _fresh(self, count: int) -> Tensor:
        """Mostly smooth. The rest suit weakly coupled variables, or are the user's own."""
        starts, first = self.starts, torch.zeros(count, dtype=torch.long, device=self.space.device)
        is_own = self.given is not None and self.given.is_own
        smooth = self._hops(self._at_start.take(first))
        return starts.either(starts.fresh(count), smooth, count, 0.6 if is_own else 0.2)

    def _around(self, parents: Verified) -> Tensor:
        """Hops from known points, and combinations of them."""
        starts, known, count = self.starts, self.catalogue.points.x, len(parents.x)
        hops = self._hops(parents)
        b, c = (known[starts.choose(torch.ones_like(known[:, 0]), count)] for _ in range(2))
        # Features that lie apart in the band, such as spikes or fronts, combine freely.
        place = self.field.sparse.send(self.field.sparse.ordering.position) / self.space.n
        spliced = parents.x.where(place < starts.uniform(count), b)
        mixed = starts.either(starts.blends(parents.x, b), parents.x + b - c, count)
        mixed = starts.reflect(starts.either(spliced, mixed, count, 0.3))
        is_new = ((mixed - parents.x).abs() > parents.slack).any(1, keepdim=True)
        return starts.either(mixed.where(is_new, hops), hops, count)

    def _hops(self, parents: Verified) -> Tensor:
        """Along one soft mode or a mixture, as far as g stays linear or by the frame's scale."""
        starts, scale, (count, modes, _) = self.starts, self.frame.scale, parents.soft.shape
        place = torch.arange(modes, device=scale.device)
        last = (starts.uniform(count) ** 2 * modes).long()
        weights = starts.normal(count, modes) * starts.either(place == last, place <= last, count)
        direction = (weights.unsqueeze(1) @ parents.soft).squeeze(1)
        direction = (direction / (direction / scale).abs().amax(1, keepdim=True)).nan_to_num(0.0)
        near, far = starts.log_uniform(count, 0.5, 4.0), starts.log_uniform(count, 0.03, 100.0)
        drawn = starts.either(near, far, count, 0.75)
        natural = self._linear_length(parents.x, direction) * starts.log_uniform(count, 0.7, 2.0)
        size = starts.either(natural.where(natural.isfinite(), drawn), drawn, count, 0.6)
        return starts.reflect(parents.x + direction * size)

    def _linear_length(self, x: Tensor, direction: Tensor) -> Tensor:
        """(count, 1) how much of `direction` makes the higher terms of g as large as the linear
        one, which is where they can cancel it. It is infinite if they never are.
        """
        field, scale = self.field, self.frame.scale.expand_as(x)
        (_, _, g), matrix = field.linearise(x, NO_TAGS)
        units = field.sparse.effect(matrix, scale).clamp_min(torch.finfo(x.dtype).tiny)
        slope = field.sparse.times(matrix, direction.unsqueeze(1)).squeeze(1)
        power, width = torch.zeros_like(x[:, :1]), _DECADES / 2
        for _ in range(_BISECTIONS):
            linear = slope * 10**power
            rest = field.at(x + direction * 10**power, NO_TAGS).g - g - linear
            is_short = (rest / units).norm(dim=1) < (linear / units).norm(dim=1)
            power, width = power + width * (2 * is_short.unsqueeze(1) - 1), width / 2
        return (10**power).masked_fill(power > _DECADES - 4 * width, torch.inf)

    def _downhill(self, x: Tensor) -> Tensor:
        """Newton's method is drawn to saddles, of which there are far more than minima."""
        whole = self.field.whole
        assert isinstance(whole, GradientField)
        goal = Goal(xtol=self.space.eps**0.25)
        return Lbfgs(rounds=_DESCENT_ROUNDS).descend(whole.objective, x, NO_TAGS, goal).x
