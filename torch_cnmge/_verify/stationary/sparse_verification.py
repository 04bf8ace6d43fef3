"""`Verifier` for sparse fields: it examines each equation, and the softest modes alone."""

from functools import cached_property

import torch
from torch import Tensor

from ..._local import Frame
from ..._local.stationary.frame import ALLOWED
from ..._local.stationary.modes import Modes, find_zero_modes, short_amounts
from ..._local.stationary.sparse import SparseField
from ..._local.stationary.sparse_modes import softest_modes, symmetric_twin
from ..._local.stationary.sparse_newton import SparsePolish, rounding_noise
from ..._problem.tags import NO_TAGS
from .verification import SOFT_MODES, Verified, shift_patterns

UNKNOWN = -1  # The index of a Jacobian that only a dense decomposition can give.
_FAR = (1e-2, 0.1, 0.5)  # Of the frame's length.
_RISE = 1e3  # Times the noise.


class SparseVerifier:
    def __init__(self, field: SparseField, frame: Frame, gtol: float | None) -> None:
        self.field, self.frame, self.gtol = field.closer(), frame, gtol
        self.sparse, self.eps = field.sparse, field.gate.space.eps

    def __call__(self, x: Tensor) -> tuple[Verified, Tensor]:
        """The verified points that `x` (k, n) lead to, and the rows of `x` that they came from."""
        rows = torch.arange(len(x), device=x.device)
        found, sources = Verified.empty(x), rows[:0]
        # Each takes as much memory as a few lanes.
        for part in rows.split(max(1, self.field.lanes_that_fit() // 8)) if len(x) else ():
            points, kept = self._verify(x[part])
            found, sources = found.join(points), torch.cat([sources, part[kept]])
        return found, sources

    def _verify(self, x: Tensor) -> tuple[Verified, Tensor]:
        field, frame = self.field, self.frame
        x = SparsePolish(field=field, frame=frame).solve(x).x
        (x, f, g), matrix = field.linearise(x, NO_TAGS)
        noise = rounding_noise(field, frame, x, matrix) + self._jitter(x)
        limit = ALLOWED * noise if self.gtol is None else self.gtol
        is_zero = ((g.abs() <= limit) & noise.isfinite()).all(1) & f.isfinite()
        rows = (is_zero & self._equations_dip(x, g, matrix, noise)).nonzero().squeeze(1)
        if len(rows) == 0:
            return Verified.empty(x), rows
        x, f, g, matrix, error = x[rows], f[rows], g[rows], matrix[rows], (g.abs() + noise)[rows]
        modes = softest_modes(self.sparse, matrix, frame.scale, SOFT_MODES, field.symmetric)
        # Rounding errors are independent, so they add up in squares.
        spread = (modes.left * error.unsqueeze(2)).norm(dim=1)
        left = modes.components(g).abs()
        widths = (ALLOWED * spread + left) / modes.values.abs()
        widest = modes.amounts_within(min(4 * self.eps**0.25, 5e-2) * frame.length(x))
        amount = short_amounts(field, frame, x, modes).maximum(widths).fmin(widest)
        zero = find_zero_modes(field, frame, x, g, modes, amount) | ~(widths < widest)
        fades = self._fades(x, modes, zero, spread + left)

        length = frame.length(x)
        reach = modes.right.abs() * widths.fmin(widest).unsqueeze(1) / length.unsqueeze(2)
        slack = length * (reach.amax((1, 2)).unsqueeze(1) + self.eps**0.5)
        softest = modes.values.abs().masked_fill(zero, torch.inf).argsort(1)
        soft = modes.right.mT.take_along_dim(softest.unsqueeze(2), 1)
        counts, shifts = self._count(matrix, modes, zero), slack.unsqueeze(1) * shift_patterns(x)
        points = Verified(x, f, g.abs().amax(1), *counts, slack, shifts, soft)
        return points.take(~fades), rows[~fades]

    def _at(self, points: Tensor) -> Tensor:
        """g at `points` (..., n), and NaN at those outside the box."""
        flat = points.flatten(0, -2)
        there = self.field.at(flat, NO_TAGS)
        g = there.g.where((there.x == flat).all(1, keepdim=True), torch.nan)
        return g.view(points.shape)

    def _jitter(self, x: Tensor) -> Tensor:
        """(k, n) the noise in g, from fourth differences on the quieter side of `x`."""
        step = self.eps**0.6 * self.frame.length(x) * shift_patterns(x)[:, 2]
        places = torch.arange(4, 12, dtype=x.dtype, device=x.device).view(-1, 1, 1)
        sides = torch.stack([x + places * step, x - places * step])
        g = self.field.at(sides.flatten(0, 2), NO_TAGS).g.view(sides.shape)
        jitter = g.diff(n=4, dim=1).abs().amax(1)
        return jitter[0].fmin(jitter[1]).nan_to_num(0.0, 0.0) / 8

    def _equations_dip(self, x: Tensor, g: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
        """(k,) whether each equation is linear, or else rises on both sides, as no tail does."""
        shares = x.new_tensor([self.eps ** (1 / 3), *_FAR]).view(-1, 1, 1)
        moves = shares * self.frame.length(x) * shift_patterns(x)[:, 2] / 1.5
        sides = torch.stack([x + moves, x - moves])
        there = self.field.at(sides.flatten(0, 2), NO_TAGS)
        taken, found = there.x.view(sides.shape) - x, there.g.view(sides.shape)
        predicted = self.sparse.times(matrix, taken[:, 0].transpose(0, 1)).transpose(0, 1)
        terms = self.sparse.effect(matrix, moves[0].abs())
        is_linear = ~((found[:, 0] - g - predicted).abs() > terms / 8).any(0)
        is_linear &= (terms > ALLOWED * noise) & found[:, 0].isfinite().any(0)
        # A side that a bound or the domain cuts off says nothing.
        rises = ~(found.abs() <= ALLOWED * (g.abs() + noise)).all(1)
        is_cut = (taken == 0).all(1)
        is_absent = self._absent & (found == 0).all(0).all(0)
        return (is_linear | ((rises | is_cut).all(0) & rises.any(0)) | is_absent).all(1)

    @cached_property
    def _absent(self) -> Tensor:
        """(n,) the equations that are 0 around the start too, as for a fixed or unused variable."""
        x0 = self.field.gate.space.x0
        sizes = torch.logspace(-6, 2, 5).to(x0).view(-1, 1, 1)
        moves = (sizes * shift_patterns(x0)[0, 2:] * self.frame.scale).flatten(0, 1)
        return ~(
            self.field.at(torch.cat([x0 + moves, x0 - moves, moves]), NO_TAGS).g.abs() > 0
        ).any(0)

    def _fades(self, x: Tensor, modes: Modes, zero: Tensor, error: Tensor) -> Tensor:
        """(k,) whether g stays flat on one side only, along the `zero` modes."""
        fades, rows = torch.zeros_like(zero[:, 0]), zero.any(1).nonzero().squeeze(1)
        if len(rows):
            modes, zero, x = modes.take(rows), zero[rows], x[rows]
            moves = x.new_tensor([0.1, 0.5, 0.9, 0.99]).view(-1, 1, 1) * modes.project(x, zero)
            parts = torch.einsum(
                "srkn,knm->srkm", self._at(torch.stack([x + moves, x - moves])), modes.left
            )
            levels = (parts.abs() / error[rows]).where(zero, 0.0).nan_to_num(0.0).amax((1, 3))
            fades[rows] = (levels[0] <= 2 * ALLOWED) & (levels[1] > _RISE)
        return fades

    def _count(self, matrix: Tensor, modes: Modes, zero: Tensor) -> tuple[Tensor, Tensor]:
        """(k,) the index and the zero modes, from the inertia of shifted matrices."""
        sparse, scale, is_known = self.sparse, modes.scale[:, :, 0], torch.ones_like(zero[:, 0])
        count = zero.sum(1)
        if self.field.symmetric:
            matrix = sparse.scaled(matrix, scale, scale)
        else:
            matrix, is_known = symmetric_twin(sparse, matrix, 100 * self.eps**0.5)
            if count.any():  # Its zero modes are its softest too.
                modes = softest_modes(sparse, matrix, torch.ones_like(scale), SOFT_MODES, True)
                zero = modes.values.abs().argsort(1).argsort(1) < count.unsqueeze(1)
        size, least = modes.values.abs(), matrix.abs().amax((1, 2)) * (16 * self.eps)
        shift = (4 * (size * zero).amax(1) + least).minimum(
            size.masked_fill(zero, torch.inf).amin(1) / 2
        )
        shift = (shift + torch.finfo(shift.dtype).tiny).unsqueeze(1) * count.bool().unsqueeze(1)
        index = sparse.count_negative(sparse.shifted(matrix, shift))
        if (is_full := zero.all(1) & is_known).any():  # There may be more than were examined.
            every = sparse.count_negative(sparse.shifted(matrix, -shift)) - index
            count = count.maximum(every * is_full)
        return index.where(is_known, UNKNOWN), count
