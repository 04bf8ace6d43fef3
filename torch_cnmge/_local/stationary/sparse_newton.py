"""Newton's method on a sparse field.

On a fine mesh a residual is small beside its terms long before the point is near a zero. So these
lanes are judged by their steps, and by the residual only where rounding explains it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._evaluate import Evaluation
from ..._linalg import dot
from ..solver import Check, Lanes, LaneState, Proposal
from .deflation import Deflation, deflate_step
from .frame import ALLOWED, Frame, short_of
from .sparse import SparseField
from .zeros import FieldSolver, Linearised

_SHORT, _SHORT_STEPS = 3e-3, 5  # A lane that takes so many is on its way to a multiple zero.
_MISSES = 3  # Steps of a polish that are no shorter than an earlier one.


@dataclass
class _State(LaneState):
    matrix: Tensor
    radius: Tensor  # (lanes, 1), as are the rest
    short_steps: Tensor  # In a row.
    converged: Tensor
    stuck: Tensor


@dataclass(frozen=True, kw_only=True)
class SparseNewton(FieldSolver[_State]):
    """Newton's step, deflated if wanted and cut to the frame's length. Finite trials are taken."""

    field: SparseField
    frame: Frame
    deflation: Deflation | None = None
    check_every: int = 2

    def start(self, first: Linearised, lanes: Lanes) -> _State:
        (x, f, g), matrix = first
        stuck = ~f.isfinite().unsqueeze(1)
        converged = (excess(self.field, self.frame, first) <= 1) & ~stuck
        one = torch.ones_like(x[:, :1])
        return _State(lanes, x, f, g, matrix, one, one * 0, converged, stuck)

    def propose(self, state: _State) -> Proposal:
        field, x, tags = self.field, state.x, state.lanes.tags
        step = field.solve(field.factorise(state.matrix), -state.g, tags)
        length = self.frame.widened(x).length(x)
        size = (step / length).abs().amax(1, keepdim=True)
        if self.deflation is not None:
            p = self.deflation(x, tags)[1]
            size = size.masked_fill(dot(p, step).abs() > 0.1, math.inf)  # It is being repelled.
            step = deflate_step(step, p)
        step = step * (state.radius / (step / length).abs().amax(1, keepdim=True).clamp_min(1.0))
        step = short_of(0.0, x, step).where(state.radius < 1, step)  # As for a logarithm.
        return Proposal(x + step.nan_to_num(0.0, 0.0, 0.0), size)

    def update(self, state: _State, proposal: Proposal, trial: Linearised) -> _State:
        (x, f, g), matrix = trial
        finite = (f + g.sum(1)).abs().unsqueeze(1) < math.inf
        accept = finite & ~(state.converged | state.stuck)
        short_steps = (state.short_steps + 1) * (proposal.memo <= _SHORT)
        is_near = (proposal.memo <= state.lanes.space.eps**0.5) | (short_steps >= _SHORT_STEPS)
        arrived = accept & (is_near | (excess(self.field, self.frame, trial) <= 1))
        radius = (state.radius * 4).clamp_max(1.0).where(finite, state.radius / 4)
        stuck = state.stuck | (x == state.x).all(1, keepdim=True) | (radius < 1e-4)
        x, g, f = x.where(accept, state.x), g.where(accept, state.g), f.where(accept[:, 0], state.f)
        matrix = matrix.where(accept.unsqueeze(2), state.matrix)
        return _State(
            state.lanes, x, f, g, matrix, radius, short_steps, state.converged | arrived, stuck
        )

    def judge(self, state: _State, last: Check) -> Check:
        return Check.of(state, state.converged[:, 0], state.stuck[:, 0])


class _Latest(NamedTuple):
    here: Evaluation
    matrix: Tensor


@dataclass
class _Polishing(LaneState):
    """`x` is the best so far."""

    latest: _Latest
    excess: Tensor  # (lanes, 1) at `x`, as are the rest
    shortest: Tensor  # Of the steps.
    misses: Tensor


@dataclass(frozen=True, kw_only=True)
class SparsePolish(FieldSolver[_Polishing]):
    """Plain steps for as long as they shrink, which at a multiple zero is many."""

    field: SparseField
    frame: Frame
    rounds: int = 120
    check_every: int = 1

    def start(self, first: Linearised, lanes: Lanes) -> _Polishing:
        size = excess(self.field, self.frame, first)
        return _Polishing(
            lanes,
            *first[0],
            _Latest(*first),
            size,
            torch.full_like(size, math.inf),
            torch.zeros_like(size),
        )

    def propose(self, state: _Polishing) -> Proposal:
        (x, _, g), matrix = state.latest
        step = self.field.solve(self.field.factorise(matrix), -g, state.lanes.tags)
        step = step.nan_to_num(0.0, 0.0, 0.0)
        size = (step / self.frame.length(x)).abs().amax(1, keepdim=True)
        return Proposal(x + step / (size * 10).clamp_min(1.0), size)

    def update(self, state: _Polishing, proposal: Proposal, trial: Linearised) -> _Polishing:
        (x, f, g), size, step = trial[0], excess(self.field, self.frame, trial), proposal.memo
        shrinks = step < state.shortest * 0.95
        better = (size < state.excess) | ((size <= 1) & shrinks)
        better &= f.isfinite().unsqueeze(1)
        x, g, f = x.where(better, state.x), g.where(better, state.g), f.where(better[:, 0], state.f)
        counts = size.where(better, state.excess), step.minimum(state.shortest)
        misses = (state.misses + 1) * ~shrinks
        return _Polishing(state.lanes, x, f, g, _Latest(*trial), *counts, misses)

    def judge(self, state: _Polishing, last: Check) -> Check:
        is_done = (state.misses >= _MISSES) | (state.shortest <= state.lanes.space.eps**2)
        return Check.of(state, is_done[:, 0], torch.zeros_like(is_done[:, 0]))


def rounding_noise(field: SparseField, frame: Frame, x: Tensor, matrix: Tensor) -> Tensor:
    """(lanes, n) how much of g may be due to rounding x at the frame's scale."""
    limits = torch.finfo(x.dtype)
    rounding = frame.rounding(x) * (field.gate.space.eps / limits.eps)
    return field.sparse.effect(matrix, rounding) + limits.tiny


def excess(field: SparseField, frame: Frame, here: Linearised) -> Tensor:
    """(lanes, 1) the largest residual, over what a zero may have."""
    (x, _, g), matrix = here
    ratio = g.abs() / rounding_noise(field, frame, x, matrix)
    return ratio.nan_to_num(math.inf).amax(1, keepdim=True) / ALLOWED
