"""Newton's method from points that are nearly zeros, for as long as it still helps."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._evaluate import choose_rows
from ..._linalg import Dense
from ..solver import Check, Lanes, LaneState, Proposal
from .field import Linearised
from .frame import Frame, rounding_error, short_of_edges
from .modes import decompose_locally
from .zeros import SYMMETRY_DAMPING, FieldSolver, is_finite, newton_step

_MISSES = 3  # After so many steps that raise the residual, with no new best, only noise is left.
_REFUSALS = 8  # A lane ends after so many refused trials from one point.
_DRIFT = 0.1  # A lane that moves this share of the frame's length is following an asymptote.
_REACH = 31 / 32  # A step goes this share of the way to a multiple zero, which may be a cluster.


class _Point(NamedTuple):
    """Each tensor is (lanes, n)."""

    x: Tensor
    g: Tensor
    noise: Tensor  # The noise in g.
    step: Tensor  # Newton's step.
    order: Tensor  # The zero's order, from how Newton's step has changed: 3 for x³, ½ for √x.
    steady: Tensor  # Whether the point before showed the same order.
    acts: Tensor  # Whether g has a slope in each variable.


@dataclass
class _State(LaneState):
    """`x` and `g` are the best so far. Counters and masks are (lanes, 1)."""

    best_noise: Tensor
    point: _Point  # The latest.
    first_x: Tensor
    measured_noise: Tensor
    misses: Tensor
    refusals: Tensor
    near_edge: Tensor  # Whether some trial has left the domain.
    is_moving: Tensor  # Whether Newton's steps are still long, and shrinking.


@dataclass(frozen=True, kw_only=True)
class Polish(FieldSolver[_State]):
    """Takes each variable to its own last digits, however small it is.

    `noise` (lanes, n) is what g is known to have beyond the rounding of x.
    """

    frame: Frame
    noise: Tensor | None = None
    rounds: int = 100
    check_every: int = 1

    def start(self, first: Linearised, lanes: Lanes) -> _State:
        x, f, g = first[0]
        noise = torch.zeros_like(g) if self.noise is None else self.noise
        point, zero = self._point(first, noise, None), torch.zeros_like(x[:, :1])
        return _State(lanes, x, f, g, point.noise, point, x, noise, zero, zero, zero > 0, zero > 0)

    def propose(self, state: _State) -> Proposal:
        (x, _, _, step, order, steady, _), is_first = state.point, state.refusals == 0
        # At a zero of order m, Newton's step goes 1/m of the way.
        longer = steady & (order > 1.25) & (order < 64) & is_first
        shorter = (steady | state.near_edge) & (order > 0) & (order < 0.75)
        move = (order * _REACH).where(longer | shorter, 1.0) * step
        move = short_of_edges(state.lanes.space.box, x, move).where(state.near_edge, move)
        move = move / 4 ** (state.refusals - 1).clamp_min(0)

        # A zero at 0 is approached without end, and a step that cancels x leaves its rounding.
        vanishes = x.abs() < self.frame.negligible()
        vanishes &= (vanishes & (step * x.sign() < -x.abs() / 64)).any(1, keepdim=True)
        vanishes |= (x + step).abs() < x.abs() * (16 * torch.finfo(x.dtype).eps)
        vanishes &= is_first
        # An inexact Jacobian stops helping sooner, so 0 is also a lane's last try.
        is_last = (state.refusals == _REFUSALS) | (is_first & (state.misses == _MISSES - 1))
        vanishes |= is_last & (x.abs() < self.frame.rounding(x)) & (x != 0)
        is_guess = (longer | vanishes).any(1, keepdim=True)
        return Proposal((x + move).masked_fill(vanishes, 0.0), (is_guess, vanishes))

    def update(self, state: _State, proposal: Proposal, trial: Linearised) -> _State:
        last, (is_guess, vanished) = state.point, proposal.memo
        new = self._point(trial, state.measured_noise, last)
        worse = ~_is_lower(new, last.g, last.noise)
        # A trial has also left the domain if a slope is gone, since an infinite one is returned as
        # 0 (sqrt on a bound), or if it has leapt across 0 for little gain (1 / x).
        lost_slope = (last.acts & ~new.acts & ~vanished).any(1, keepdim=True)
        across = (new.x * last.x.sign() < -8 * last.x.abs()).any(1, keepdim=True)
        outside = ~is_finite(trial[0]) | (lost_slope & ~_is_noise(new.g, new.noise))
        outside |= across & ~_is_lower(new, last.g / 2, last.noise)
        refused = outside | (is_guess & worse)
        better = _is_lower(new, state.g, state.best_noise) & ~refused
        size, last_size = (self.frame.share(point.step, point.x) for point in (new, last))
        return _State(
            lanes=state.lanes,
            x=new.x.where(better, state.x),
            f=trial[0].f.where(better[:, 0], state.f),
            g=new.g.where(better, state.g),
            best_noise=new.noise.where(better, state.best_noise),
            point=choose_rows(refused[:, 0], last, new),
            first_x=state.first_x,
            measured_noise=state.measured_noise,
            misses=(state.misses + (worse & ~refused)) * ~better,
            refusals=(state.refusals + 1) * refused,
            near_edge=state.near_edge | outside,
            is_moving=(size > state.lanes.space.precision.half) & (size < 0.95 * last_size),
        )

    def judge(self, state: _State, last: Check) -> Check:
        drifted = self.frame.share(state.x - state.first_x, state.first_x) > _DRIFT
        done = _is_noise(state.g, state.best_noise) & ~state.is_moving
        done |= (state.misses >= _MISSES) | (state.refusals > _REFUSALS)
        return Check.of(state, (done & ~drifted)[:, 0], drifted[:, 0])

    def _point(self, here: Linearised, measured_noise: Tensor, last: _Point | None) -> _Point:
        ((x, _, g), matrix), form = here, self.field.form
        noise = rounding_error(form, matrix, x, torch.finfo(x.dtype).eps) + measured_noise
        if isinstance(form, Dense):
            step = self._step_by_modes(x, g, matrix, noise)
        else:
            step = newton_step(self.field, matrix, g).nan_to_num(0.0, 0.0, 0.0)
        acts = form.column_maxima(matrix) > 0
        if last is None:
            return _Point(x, g, noise, step, torch.ones_like(x), torch.zeros_like(acts), acts)
        order = (x - last.x) / (last.step - step)
        return _Point(x, g, noise, step, order, (order - last.order).abs() < order / 20, acts)

    def _step_by_modes(self, x: Tensor, g: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
        """Newton's step, without the modes in which g is only noise.

        Dividing noise by a zero mode's eigenvalue would throw the point far along that mode.
        """
        field, frame = self.field, self.frame
        modes = decompose_locally(field, frame, matrix, frame.local_scale(field.form, x, g, matrix))
        part, noise = modes.components(g), modes.spread(noise)
        signal = part.abs() > noise / (4 * part.shape[1])
        longest = modes.amounts_within(frame.length(x))
        damping = SYMMETRY_DAMPING * (part * signal / longest).abs().amax(1, keepdim=True)
        slopes = modes.values + damping * (damping / modes.values)
        amounts = (-part / slopes).nan_to_num(0.0, 0.0, 0.0) * signal
        spurious = (part.abs() <= noise) & (amounts.abs() > field.gate.space.precision.half)
        return modes.step(amounts.masked_fill(spurious, 0.0))


def _is_lower(point: _Point, g: Tensor, noise: Tensor) -> Tensor:
    """(lanes, 1) whether `point` has a lower residual than `g`, in units that both share."""
    unit = point.noise.maximum(noise).log()  # The ratios themselves can overflow.
    ours, theirs = ((t.abs().log() - unit).amax(1, keepdim=True) for t in (point.g, g))
    return (ours < theirs) | _is_noise(point.g, point.noise)


def _is_noise(g: Tensor, noise: Tensor) -> Tensor:
    return (g.abs() <= 2 * noise).all(1, keepdim=True)
