"""From the ends of lanes to verified points: polished, tested on the plain field, classified."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import to_device
from ..._local import Field, Frame, LaneStatus
from ..._local.stationary.frame import ALLOWED, rounding_error
from ..._local.stationary.modes import (
    Modes,
    decompose,
    decompose_locally,
    find_zero_modes,
    short_amounts,
    slope_errors,
)
from ..._local.stationary.polish import Polish
from ..._local.stationary.spectrum import count_modes
from ..._problem.tags import NO_TAGS
from .flatness import fades_along_an_axis, flat_widths, probe_flat_line
from .noise import Noise, irregular_patterns, is_finely_sampled, measure_noise

SOFT_MODES = 16
_PATTERNS = 4
_STEPS_IN = 8


class Verified(NamedTuple):
    """One row for each point."""

    x: Tensor  # (k, n)
    f: Tensor
    grad_norm: Tensor
    index: Tensor  # type: ignore[assignment]
    zero_modes: Tensor
    slack: Tensor  # (k, n) how far off each variable may be
    shifts: Tensor  # (k, patterns, n) some of the ways in which it may be off
    soft: Tensor  # (k, modes, n) the softest directions that are not zero modes

    @staticmethod
    def empty(x: Tensor) -> "Verified":
        none, n = x[:0, 0], x.shape[1]
        shifts, soft = (x.new_zeros(0, rows, n) for rows in (_PATTERNS, min(n, SOFT_MODES)))
        return Verified(x[:0], none, none, none.long(), none.long(), x[:0], shifts, soft)

    def take(self, rows: Tensor) -> "Verified":
        return Verified._make(tensor[rows] for tensor in self)

    def join(self, other: "Verified") -> "Verified":
        return Verified._make(map(torch.cat, zip(self, other, strict=True)))


def shift_patterns(x: Tensor) -> Tensor:
    """(k, patterns, n) irregular directions. In the first each variable rises, in the next |x|."""
    sizes, chance = irregular_patterns(x, 2 * _PATTERNS).chunk(2)
    signs = (chance - 1).repeat(len(x), 1, 1)
    signs[:, 0], signs[:, 1] = 1.0, x
    return sizes.copysign(signs)


class _Candidates(NamedTuple):
    rows: Tensor  # (k,) of the points that were given
    x: Tensor
    f: Tensor
    g: Tensor
    matrix: Tensor
    noise: Tensor  # (k, n) in g

    def take(self, mask: Tensor) -> "_Candidates":
        return _Candidates._make(tensor[mask] for tensor in self)


class Verifier:
    """Decides which points are zeros of the field. No test depends on the units of x or g.

    A regular point needs little: rounding explains g, which is linear around it at the scale of
    the frame. Any other is examined at its own scale, with its noise measured.
    """

    def __init__(self, field: Field, frame: Frame, gtol: float | None) -> None:
        self.field, self.frame, self.gtol = field.closer(), frame, gtol
        self.space, self.eps = field.gate.space, field.gate.space.eps

    def __call__(self, x: Tensor) -> tuple[Verified, Tensor]:
        """The verified points that `x` (k, n) lead to, and the rows of `x` that they came from."""
        rows = torch.arange(len(x), device=x.device)
        parts, ends = [(Verified.empty(x), rows[:0])], self._polish(x, rows, None)
        if ends is not None:
            small = self._is_small(ends.g, ends.noise)
            regular = small.clone()
            if small.any():
                part, regular[small] = self._regular(ends.take(small))
                parts.append(part)
            if not regular.all():
                parts += self._irregular(ends.take(~regular), may_polish=True)
        points, sources = zip(*parts, strict=True)
        return Verified._make(map(torch.cat, zip(*points, strict=True))), torch.cat(sources)

    def _polish(self, x: Tensor, rows: Tensor, noise: Tensor | None) -> _Candidates | None:
        if len(x) == 0:
            return None
        ends = Polish(field=self.field, frame=self.frame, noise=noise).solve(x)
        kept = to_device(ends.status != LaneStatus.ABANDONED, x.device) & ends.f.isfinite()
        if not kept.any():
            return None
        (x, f, g), matrix = self.field.linearise(ends.x[kept], NO_TAGS)
        return _Candidates(rows[kept], x, f, g, matrix, self._rounding(matrix, x))

    def _rounding(self, matrix: Tensor, x: Tensor) -> Tensor:
        return rounding_error(matrix, x * (self.eps / torch.finfo(x.dtype).eps))

    def _is_small(self, g: Tensor, noise: Tensor) -> Tensor:
        limit = ALLOWED * noise if self.gtol is None else self.gtol
        return ((g.abs() <= limit) & noise.isfinite()).all(1)

    def _regular(self, ends: _Candidates) -> tuple[tuple[Verified, Tensor], Tensor]:
        """Those of `ends` that are regular, and (k,) which they are."""
        field, frame, x = self.field, self.frame, ends.x
        modes = decompose(ends.matrix, frame.scale, field.symmetric)
        amount = short_amounts(field, frame, x, modes)
        is_linear = (slope_errors(field, x, ends.g, modes, amount) < 1 / 8).all(0)
        widths = ALLOWED * modes.bound(ends.g.abs() + ends.noise) / modes.values.abs()
        regular = (is_linear & (widths < amount)).all(1)
        # No other zero is this near, so a wide slack is safe, and spares polishing its copies.
        least = self.eps**0.5 * frame.length(x) + 16 * frame.rounding(x)
        points = self._describe(ends, modes, ~is_linear, widths, least)
        return (points.take(regular), ends.rows[regular]), regular

    def _with_noise(self, ends: _Candidates) -> tuple[_Candidates, Noise, Tensor]:
        """`ends` with their measured noise added, that measurement, and their local scale."""
        scale = self.frame.local_scale(ends.x, ends.g, ends.matrix)
        noise = measure_noise(self.field, self.frame, ends.x, scale)
        return ends._replace(noise=ends.noise + noise.level), noise, scale

    def _irregular(self, ends: _Candidates, may_polish: bool) -> list[tuple[Verified, Tensor]]:
        ends, noise, scale = self._with_noise(ends)
        small = self._is_small(ends.g, ends.noise)
        # At a pole g falls on both sides, and on a tail or a plateau it does not rise on both.
        dips = ends.g.abs() * (ALLOWED if self.gtol is None else 0.5) < noise.rise
        if noise.vanishes.any():
            dips |= noise.vanishes & ~noise.vanishes.all(1, keepdim=True) & self._absent
        passed = small & dips.all(1)
        parts = []
        if passed.any():
            parts.append(self._classify(ends.take(passed), scale[passed], noise.reach[passed]))
        # The noise of one equation can hide the progress of the others from `Polish`.
        again = ~small & (ends.g.abs() <= ALLOWED * noise.level).any(1) & may_polish
        rest = self._polish(ends.x[again], ends.rows[again], noise.level[again])
        return parts if rest is None else parts + self._irregular(rest, may_polish=False)

    @cached_property
    def _absent(self) -> Tensor:
        """(n,) the equations that are 0 everywhere, as for a variable that is fixed or unused."""
        frame, x0 = self.frame, self.space.x0
        sizes = torch.logspace(-14, 2, 17).to(x0).view(-1, 1, 1)
        moves = (sizes * shift_patterns(x0)[0] * frame.scale).flatten(0, 1)
        g = self.field.at(torch.cat([x0, moves, frame.centre + moves[-16:]]), NO_TAGS).g
        return ~(g.abs() > 0).any(0)

    def _classify(self, ends: _Candidates, scale: Tensor, reach: Tensor) -> tuple[Verified, Tensor]:
        """Irregular zeros at their local `scale` (k, n), without those where g has only faded."""
        field, frame, x, error = self.field, self.frame, ends.x, ends.g.abs() + ends.noise
        modes = decompose_locally(ends.matrix, frame, scale, field.symmetric)
        widths = ALLOWED * modes.bound(error) / modes.values.abs()
        short = short_amounts(field, frame, x, modes).maximum(modes.amounts_within(reach))
        amount = (8 * widths).maximum(modes.amounts_within(frame.negligible())).fmin(short)
        zero = find_zero_modes(field, frame, x, ends.g, modes, amount) | ~(widths < short)
        widths = flat_widths(field, frame, x, modes, zero, error, reach).where(zero, widths)
        # A mode that has a slope and no end is lost in the noise, and no symmetry.
        endless = widths == torch.inf
        lost = (endless & ~modes.are_soft(self.eps**0.5)).any(1)
        on_continuum = modes.amounts_within(min(4 * self.eps**0.25, 1e-2) * frame.length(x))
        widths = on_continuum.where(endless, widths)
        least = 16 * self.eps * x.abs() + self.eps * frame.negligible()
        # On a continuum no point is known closely, and its copies need not be polished.
        least = least + self.eps**0.5 * scale * endless.any(1, keepdim=True)
        points = self._describe(ends, modes, zero, widths, least)
        real, rows = ~lost, (zero.any(1) & ~lost).nonzero().squeeze(1)
        if len(rows):
            flat = zero | modes.are_soft(self.eps)
            is_wide = (endless | (points.slack > x.abs() / 8)).any(1)
            real[rows] = self._holds(ends.take(rows), modes.take(rows), flat[rows], is_wide[rows])
        return points.take(real), ends.rows[real]

    def _holds(self, ends: _Candidates, modes: Modes, flat: Tensor, is_wide: Tensor) -> Tensor:
        """(k,) whether degenerate zeros are more than a tail, or the rounding of a large x."""
        field, frame, x, error = self.field, self.frame, ends.x, ends.g.abs() + ends.noise
        is_flat, fades = probe_flat_line(field, x, ends.matrix, modes, flat, error)
        fades |= fades_along_an_axis(field, x, error)
        holds = ~fades & is_finely_sampled(field, frame, x, ends.noise)
        # Far out, a tail is flat both ways and parallel lines meet within rounding. A true
        # continuum is still there at each step towards the origin.
        rows = (holds & is_flat & is_wide).nonzero().squeeze(1)
        x = x[rows]
        for _ in range(_STEPS_IN):
            inner = x - modes.take(rows).project(x, flat[rows]) * (1 - self.eps**0.5)
            shrinks = (inner.abs() < x.abs() / 16) & (x.abs() > frame.smallest())
            goes = shrinks.any(1) & (self.space.project(inner, NO_TAGS) == inner).all(1)
            if not goes.any():
                break
            goes[goes.clone()] = field.at(inner[goes], NO_TAGS).f.isfinite()
            holds[rows[goes]] = False
            there = self._polish(inner[goes], goes.nonzero().squeeze(1), None)
            if there is None:
                break
            stays = ((there.x.abs() < x[there.rows].abs() / 4) & shrinks[there.rows]).any(1)
            if not self._is_small(there.g, there.noise).all():
                there = self._with_noise(there)[0]
            there = there.take(stays & self._is_small(there.g, there.noise))
            rows, x = rows[there.rows], there.x
            holds[rows] = True
        return holds

    def _describe(
        self, ends: _Candidates, modes: Modes, zero: Tensor, widths: Tensor, least: Tensor
    ) -> Verified:
        """`ends`, which may be off by `widths` (k, m) of each mode and by `least` (k, n)."""
        index, zero_modes = count_modes(modes, zero)
        if not self.field.symmetric:
            index = count_negative(ends.matrix, zero_modes)
        softest = modes.values.abs().masked_fill(zero, torch.inf).argsort(1)[:, :SOFT_MODES]
        soft = modes.right.mT.take_along_dim(softest.unsqueeze(2), 1)
        patterns, reach = shift_patterns(ends.x), modes.right * widths.unsqueeze(1)
        least = least + (reach.abs() * ~zero.unsqueeze(1)).amax(2)
        reach = reach * zero.unsqueeze(1)
        along = reach.abs().sum(2)
        least = least + 64 * self.eps * along  # So that it survives being added to that.
        slack, shifts = least + along, least.unsqueeze(1) * patterns + patterns @ reach.mT
        size = ends.g.abs().amax(1)
        return Verified(ends.x, ends.f, size, index, zero_modes, slack, shifts, soft)


def count_negative(matrix: Tensor, zero_modes: Tensor) -> Tensor:
    """(k,) eigenvalues with a negative real part, apart from the `zero_modes` smallest."""
    values = torch.linalg.eigvals(matrix)
    counts = values.abs().argsort(dim=1).argsort(dim=1) >= zero_modes.unsqueeze(1)
    return ((values.real < -values.abs() * torch.finfo(matrix.dtype).eps ** 0.5) & counts).sum(1)
