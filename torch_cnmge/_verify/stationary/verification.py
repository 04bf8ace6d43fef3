"""Whether the end of a lane is a zero of its field. docs/verdict.md lists the tests by name."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import to_device
from ..._linalg import Dense
from ..._local import Field, Frame, LaneStatus
from ..._local.stationary.frame import FAR_OUT, rounding_error
from ..._local.stationary.modes import (
    Modes,
    decompose,
    decompose_locally,
    find_zero_modes,
    short_step,
    slope_errors,
)
from ..._local.stationary.polish import Polish
from ..._local.stationary.spectrum import count_modes
from ..._precision import ROUNDING
from ..._problem.tags import NO_TAGS
from .flatness import fades_along_an_axis, flat_widths, probe_flat_line
from .stencils import AGREEMENT, FAR, Stencils, survey
from .verified import Verified, shift_patterns

_FINE = 2**17  # Around a degenerate zero, g must be smooth over so many roundings of x.
_STEPS_IN = 8  # The most steps towards the origin along a continuum.

_Found = tuple[Verified, Tensor]  # Zeros, and (k,) the row of the given points that led to each.


class _Candidates(NamedTuple):
    rows: Tensor  # (k,) the row of the given points that led to each
    x: Tensor
    f: Tensor
    g: Tensor
    matrix: Tensor
    noise: Tensor  # (k, n) in g

    @property
    def error(self) -> Tensor:
        """(k, n) how far from 0 each equation may truly be."""
        return self.g.abs() + self.noise

    def widths(self, modes: Modes) -> Tensor:
        """(k, m) how far along each mode the true zero may lie from the point, if g is linear."""
        error = ROUNDING * modes.spread(self.error) + modes.components(self.g).abs()
        return error / modes.values.abs()

    def take(self, mask: Tensor) -> "_Candidates":
        return _Candidates._make(tensor[mask] for tensor in self)


class Verifier:
    """Polishes points, and keeps and classifies the zeros. No test depends on the units of x or g.

    Most zeros are *small* and *regular*, and need no more. Any other has its noise measured and
    must be *small* and *dip*. If it has zero modes, it must also pass `_holds_along_zero_modes`.
    """

    def __init__(self, field: Field, frame: Frame, gtol: float | None) -> None:
        self.field, self.frame, self.gtol = field.refined(), frame, gtol
        self.space, self.form = field.gate.space, field.form

    def __call__(self, x: Tensor) -> _Found:
        """The verified points that `x` (k, n) lead to, and the rows of `x` that they came from."""
        rows, parts = torch.arange(len(x), device=x.device), []
        # A sparse matrix's modes take as much memory as several lanes.
        size = self.field.lanes_that_fit() // (1 if isinstance(self.form, Dense) else 8)
        for part in rows.split(max(1, size)):
            if (ends := self._polish(x[part], part)) is None:
                continue
            regular = self._is_small(ends)
            if regular.any():
                found, regular[regular.clone()] = self._regular(ends.take(regular))
                parts.append(found)
            if not regular.all():
                parts += self._irregular(ends.take(~regular), may_polish=True)
        points = Verified.empty(x).join(*(points for points, _ in parts))
        return points, torch.cat([rows[:0], *(sources for _, sources in parts)])

    def _polish(self, x: Tensor, rows: Tensor, noise: Tensor | None = None) -> _Candidates | None:
        if len(x) == 0:
            return None
        ends = Polish(field=self.field, frame=self.frame, noise=noise).solve(x)
        kept = to_device(ends.status != LaneStatus.ABANDONED, x.device) & ends.f.isfinite()
        if not kept.any():
            return None
        (x, f, g), matrix = self.field.linearise(ends.x[kept])
        noise = rounding_error(self.form, matrix, x, self.space.eps)
        return _Candidates(rows[kept], x, f, g, matrix, noise)

    def _is_small(self, ends: _Candidates) -> Tensor:
        """(k,) whether each equation is within its noise of 0, or within the user's `gtol`."""
        limit = ROUNDING * ends.noise if self.gtol is None else self.gtol
        return ((ends.g.abs() <= limit) & ends.noise.isfinite()).all(1)

    def _regular(self, ends: _Candidates) -> tuple[_Found, Tensor]:
        """Those of `ends` where g is linear as far as the zero may be, and (k,) which they are."""
        field, frame, x = self.field, self.frame, ends.x
        modes = decompose(self.form, ends.matrix, frame.scale, field.symmetric)
        widths = ends.widths(modes)
        widest = modes.amounts_within(min(4 * self.space.precision.coarse, 0.05) * frame.length(x))
        amount = modes.amounts_within(short_step(field, frame, x)).maximum(widths.fmin(widest))
        is_linear = (slope_errors(field, x, ends.g, modes, amount) < 1 / 8).all(0)
        regular = (is_linear & (widths < widest)).all(1)
        if not modes.are_all:
            regular &= self._crosses_zero(ends).all(1)
        # No other zero is this near, so a wide slack is safe, and spares polishing its copies.
        least = self.space.precision.half * frame.length(x) + 16 * frame.rounding(x)
        points = self._describe(ends, modes, torch.zeros_like(is_linear), widths, least)
        return (points.take(regular), ends.rows[regular]), regular

    def _crosses_zero(self, ends: _Candidates) -> Tensor:
        """(k, n) the equations that follow their slope over a step that outweighs their error."""
        move = short_step(self.field, self.frame, ends.x) * shift_patterns(ends.x)[:, 2]
        x, _, g = self.field.at(torch.cat([ends.x + move, ends.x - move]))
        moves, changes = (t.view(2, *move.shape) - at for t, at in ((x, ends.x), (g, ends.g)))
        predicted = self.form.times(ends.matrix, moves.transpose(0, 1)).transpose(0, 1)
        terms = self.form.effect(ends.matrix, move.abs())
        return ((changes - predicted).abs() <= terms / 8).all(0) & (terms > ROUNDING * ends.error)

    def _irregular(self, ends: _Candidates, may_polish: bool) -> list[_Found]:
        """The zeros among `ends`, each examined at its own scale and with its noise measured."""
        scale = self.frame.local_scale(self.form, ends.x, ends.g, ends.matrix)
        around = survey(self.field, self.frame, ends.x, scale)
        ends = ends._replace(noise=ends.noise + around.noise)
        # At a pole g falls on both sides, and on a tail or a plateau it does not rise on both.
        dips = ends.g.abs() * (ROUNDING if self.gtol is None else 0.5) < around.rise
        if not dips.all():  # An equation's terms may cancel by chance along the stencils.
            dips |= self._crosses_zero(ends)
        if around.vanishes.any():
            dips |= around.vanishes & ~around.vanishes.all(1, keepdim=True) & self._absent
        small, parts = self._is_small(ends), []
        if (passed := small & dips.all(1)).any():
            parts.append(self._classify(ends.take(passed), scale[passed], around.reach[passed]))
        # The noise of one equation can hide the progress of the others from `Polish`.
        again = ~small & (ends.g.abs() <= ROUNDING * around.noise).any(1) & may_polish
        rest = self._polish(ends.x[again], ends.rows[again], around.noise[again])
        return parts if rest is None else parts + self._irregular(rest, may_polish=False)

    @cached_property
    def _absent(self) -> Tensor:
        """(n,) the equations that are 0 everywhere, as for a variable that is fixed or unused."""
        frame, x0 = self.frame, self.space.x0
        sizes = torch.logspace(-14, 2, 17).to(x0).view(-1, 1, 1)
        moves = (sizes * shift_patterns(x0)[0] * frame.scale).flatten(0, 1)
        g = self.field.at(torch.cat([x0, moves, frame.centre + moves[-16:]])).g
        return ~(g.abs() > 0).any(0)

    def _classify(self, ends: _Candidates, scale: Tensor, reach: Tensor) -> _Found:
        """Find the zero modes at the local `scale` (k, n), and drop points that fail on them."""
        field, frame, x, precision = self.field, self.frame, ends.x, self.space.precision
        modes = decompose_locally(field, frame, ends.matrix, scale)
        widths = ends.widths(modes)
        short = modes.amounts_within(short_step(field, frame, x))
        short = short.maximum(modes.amounts_within(reach))
        amount = (8 * widths).maximum(modes.amounts_within(frame.negligible())).fmin(short)
        if not modes.are_all:  # A mixture of many modes hides their curvature over a tiny step.
            amount = short
        zero = find_zero_modes(field, x, ends.g, modes, amount) | ~(widths < short)
        widths = flat_widths(field, frame, x, modes, zero, ends.error, reach).where(zero, widths)
        endless = widths == torch.inf
        # A point of a continuum gets a wide slack, which spares polishing the points beside it.
        on_continuum = modes.amounts_within(min(4 * precision.coarse, 1e-2) * frame.length(x))
        least = precision.eps * (16 * x.abs() + frame.negligible())
        least = least + precision.half * scale * endless.any(1, keepdim=True)
        points = self._describe(ends, modes, zero, on_continuum.where(endless, widths), least)
        # The test "Resolved": if g never rises along a mode that has a slope, noise hides the rise.
        real = ~(endless & ~modes.softer_than(precision.coarse)).any(1)
        if len(rows := (zero.any(1) & real).nonzero().squeeze(1)):
            flat = zero | modes.softer_than(precision.half)
            is_wide = endless.any(1) | (points.slack > x.abs() / 8).any(1)
            real[rows] = self._holds_along_zero_modes(
                ends.take(rows), modes.take(rows), flat[rows], is_wide[rows], points.slack[rows]
            )
        return points.take(real), ends.rows[real]

    def _holds_along_zero_modes(
        self, ends: _Candidates, modes: Modes, flat: Tensor, is_wide: Tensor, slack: Tensor
    ) -> Tensor:
        """(k,) whether degenerate zeros are more than a tail, or the rounding of a large x.

        `flat` (k, m) marks the zero modes and those nearly as soft. `is_wide` (k,) marks the points
        whose `slack` (k, n) is endless, or a good part of x.
        """
        is_flat, fades = probe_flat_line(self.field, ends.x, ends.matrix, modes, flat, ends.error)
        fades |= fades_along_an_axis(self.field, ends.x, ends.matrix, ends.error)
        holds = ~fades & self._is_finely_sampled(ends)
        on_continuum = is_flat & is_wide
        # A curved valley is flat along no line. Far out, rounding can hide the slope of its floor.
        is_far = holds & ~on_continuum & (self.frame.distance(ends.x)[:, 0] > FAR_OUT)
        on_continuum[is_far] = ~self._is_isolated(ends.x[is_far], modes.take(is_far), slack[is_far])
        rows = (holds & on_continuum).nonzero().squeeze(1)
        holds[rows] = self._continues_inward(ends.x[rows], modes.take(rows), flat[rows])
        return holds

    def _is_finely_sampled(self, ends: _Candidates) -> Tensor:
        """(k,) whether g is smooth, but for its noise, over very many roundings of x.

        Where it is not, as sin(x) + 1.001 is at a large x, a near miss cannot be told from a root.
        """
        distance = (_FINE * self.space.eps * ends.x.abs()).minimum(FAR * self.frame.length(ends.x))
        here = Stencils.at(self.field, ends.x, distance)
        return ~(here.noise > AGREEMENT * here.change + 3 * ends.noise).any(2).any(0)

    def _is_isolated(self, x: Tensor, modes: Modes, slack: Tensor) -> Tensor:
        """(k,) whether `Polish` comes back from a step along the softest mode, on some side."""
        is_softest = modes.values.abs().argsort(1).argsort(1) == 0
        length = self.frame.length(x)  # `Polish` would give up on the way back from a tenth of it.
        step = (4 * slack).clamp(self.space.precision.coarse * length, 0.08 * length)
        move = modes.step(modes.amounts_within(step) * is_softest)
        returns, rows = torch.zeros_like(is_softest[:, 0]), torch.arange(len(x), device=x.device)
        if (there := self._polish(torch.cat([x + move, x - move]), rows.repeat(2))) is not None:
            is_back = ((there.x - x[there.rows]).abs() <= step[there.rows] / 2).all(1)
            returns[there.rows[is_back]] = True
        return returns

    def _continues_inward(self, x: Tensor, modes: Modes, flat: Tensor) -> Tensor:
        """(k,) whether there is still a zero after each long step towards the origin.

        Far out, a tail is flat both ways and parallel lines meet within rounding. Only a true
        continuum is also there where x is small.
        """
        rows, holds = torch.arange(len(x), device=x.device), torch.ones_like(flat[:, 0])
        for _ in range(_STEPS_IN):
            inner = x - modes.take(rows).project(x, flat[rows]) * (1 - self.space.precision.half)
            shrinks = (inner.abs() < x.abs() / 16) & (x.abs() > self.frame.smallest())
            goes = shrinks.any(1) & (self.space.project(inner, NO_TAGS) == inner).all(1)
            if not goes.any():
                break
            goes[goes.clone()] = self.field.at(inner[goes]).f.isfinite()
            holds[rows[goes]] = False
            there = self._polish(inner[goes], goes.nonzero().squeeze(1))
            if there is None:
                break
            if not self._is_small(there).all():
                scale = self.frame.local_scale(self.form, there.x, there.g, there.matrix)
                noise = survey(self.field, self.frame, there.x, scale).noise
                there = there._replace(noise=there.noise + noise)
            stays = ((there.x.abs() < x[there.rows].abs() / 4) & shrinks[there.rows]).any(1)
            there = there.take(stays & self._is_small(there))
            rows, x = rows[there.rows], there.x
            holds[rows] = True
        return holds

    def _describe(
        self, ends: _Candidates, modes: Modes, zero: Tensor, widths: Tensor, least: Tensor
    ) -> Verified:
        """Zeros that may be off by `widths` (k, m) along the modes, plus `least` (k, n)."""
        x, reach = ends.x, modes.right * widths.unsqueeze(1)
        if not modes.are_all:  # The modes that were not computed may be as wide.
            least = least + self.frame.length(x) * self.frame.share(reach.abs().amax(2), x)
        least = least + (reach.abs() * ~zero.unsqueeze(1)).amax(2)
        reach, patterns = reach * zero.unsqueeze(1), shift_patterns(x)
        along = reach.abs().sum(2)
        least = least + 64 * self.space.eps * along  # So that `least + along` keeps some of it.
        shifts = least.unsqueeze(1) * patterns + patterns[:, :, : widths.shape[1]] @ reach.mT
        counts = count_modes(self.field, ends.matrix, modes, zero, x, least + along)
        size = ends.g.abs().amax(1)
        return Verified(x, ends.f, size, *counts, least + along, shifts, modes.softest(zero))
