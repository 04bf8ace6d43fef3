"""The loop that takes lanes near to a zero of a field, and Newton's step for that loop."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._evaluate import Evaluation, Gate
from ..._linalg import dot
from ..._precision import ROUNDING
from ..._problem.tags import NO_TAGS, LaneTags
from ..solver import Check, Lanes, LaneState, LocalResult, Proposal, Solver, State, run_lanes
from .deflation import Deflation, deflate_step
from .field import Field, Linearised
from .frame import Frame, rounding_error, short_of

# Near a zero, a symmetry's slope and curvature vanish together, and their ratio is a long step.
# Damping in proportion to ‖g‖ removes that step and keeps the convergence quadratic.
SYMMETRY_DAMPING = 0.1
# Five steps in a row below this share of the frame's length mean a multiple or a noisy zero.
_SHORT, _SHORT_STEPS = 3e-3, 5


@dataclass(frozen=True, kw_only=True)
class FieldSolver(Solver[State]):
    """A solver that measures a field and its Jacobian."""

    field: Field

    def solve(self, x: Tensor, tags: LaneTags = NO_TAGS) -> LocalResult:
        return run_lanes(self, self.field.gate, x, tags)

    def solve_in_parts(self, x: Tensor, tags: LaneTags = NO_TAGS) -> LocalResult:
        """`solve`, for as many lanes at a time as fit in memory."""
        columns = zip(*(self.solve(*part) for part in self.field.in_parts(x, tags)), strict=True)
        joined = (torch.cat(c) if torch.is_tensor(c[0]) else np.concatenate(c) for c in columns)
        return LocalResult._make(joined)

    def measure(self, gate: Gate, proposal: Proposal, lanes: Lanes) -> Any:
        return self.field.linearise(proposal.x, lanes.tags)


@dataclass
class ZeroState(LaneState):
    matrix: Tensor  # (lanes, entries)
    short_steps: Tensor  # (lanes, 1), as are the next three: how many there have been in a row
    radius: Tensor  # Limits the step.
    stuck: Tensor
    converged: Tensor
    own: Any = None  # What only one kind of solver keeps.


class Step(NamedTuple):
    move: Tensor  # (lanes, n)
    distance: Tensor  # (lanes, 1) how far away the zero seems, as a share of the frame's length
    memo: Any = None  # For `review`.


class Review(NamedTuple):
    """A solver's judgement of a trial: the next `radius` and `own` of its state."""

    accept: Tensor  # (lanes, 1)
    radius: Tensor
    own: Any = None


@dataclass(frozen=True, kw_only=True)
class ZeroSolver(FieldSolver[ZeroState]):
    """Takes lanes close enough to a zero for `Polish`. The residual need not fall at each step.

    On a fine mesh a residual is small beside its terms long before the point is near a zero. So a
    lane is judged by the length of Newton's step, and by its residual only if rounding explains it.
    """

    frame: Frame
    check_every: int = 2

    @abstractmethod
    def step(self, state: ZeroState) -> Step: ...

    @abstractmethod
    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review: ...

    def start(self, first: Linearised, lanes: Lanes) -> ZeroState:
        (x, f, g), matrix = first
        one, stuck = torch.ones_like(x[:, :1]), ~is_finite(first[0])
        converged = self._is_rounding(first) & ~stuck
        return ZeroState(lanes, x, f, g, matrix, one * 0, one, stuck, converged)

    def propose(self, state: ZeroState) -> Proposal:
        step = self.step(state)
        return Proposal(state.x + step.move.nan_to_num(0.0, 0.0, 0.0), step)

    def update(self, state: ZeroState, proposal: Proposal, trial: Linearised) -> ZeroState:
        ((x, f, g), matrix), (_, distance, memo) = trial, proposal.memo
        review = self.review(state, memo, trial[0], is_finite(trial[0]))
        is_running = ~(state.converged | state.stuck)
        accept = review.accept & is_running
        short_steps = (state.short_steps + 1) * (distance <= _SHORT)
        close = min(state.lanes.space.precision.loose, _SHORT / 8)
        is_near = (distance <= close) | (short_steps >= _SHORT_STEPS)
        arrives = (is_running & is_near) | (accept & self._is_rounding(trial))
        return replace(
            state,
            x=x.where(accept, state.x),
            f=f.where(accept[:, 0], state.f),
            g=g.where(accept, state.g),
            matrix=matrix.where(accept, state.matrix),
            short_steps=short_steps,
            radius=review.radius,
            stuck=state.stuck | (x == state.x).all(1, keepdim=True),
            converged=state.converged | arrives,
            own=review.own,
        )

    def judge(self, state: ZeroState, last: Check) -> Check:
        tiny, move = state.lanes.space.precision.tight, self.frame.share(state.x - last.x, state.x)
        # A lane that a bound holds back stands nearly still, though its steps are taken.
        lost = state.stuck | ((move > 0) & (move < tiny)) | (state.radius < tiny)
        return Check.of(state, state.converged[:, 0], lost[:, 0])

    def _is_rounding(self, here: Linearised) -> Tensor:
        """(lanes, 1) whether rounding x at the frame's scale explains g."""
        (x, _, g), matrix = here
        size, eps = x.abs() + self.frame.scale, self.field.gate.space.eps
        error = rounding_error(self.field.form, matrix, size, ROUNDING * eps)
        return (g.abs() <= error).all(1, keepdim=True)


@dataclass(frozen=True, kw_only=True)
class UndampedNewton(ZeroSolver):
    """Newton's step, deflated if wanted and cut to the frame's length. Any finite trial is taken.

    Insisting on a fall in ‖g‖ would stop lanes where the Jacobian is singular. After a trial
    outside the domain, a lane takes shorter steps and stops short of 0, as a logarithm needs.
    """

    deflation: Deflation | None = None
    has_symmetry: bool = False  # Whether the zeros of a gradient lie on a continuum.

    def step(self, state: ZeroState) -> Step:
        # Far from the frame, a step that ends near its centre would cut the next to its scale.
        x, tags, frame = state.x, state.lanes.tags, self.frame.widened(state.x)
        damping: Tensor | float = 0.0
        if self.has_symmetry:
            length = frame.length(x)
            damping = SYMMETRY_DAMPING * (state.g * length).norm(dim=1, keepdim=True) / length**2
        move = newton_step(self.field, state.matrix, state.g, damping)
        size = distance = frame.share(move, x)
        if self.deflation is not None:
            p = self.deflation(x, tags)[1]
            is_repelled = dot(p, move).abs() > 0.1
            distance, move = distance.masked_fill(is_repelled, math.inf), deflate_step(move, p)
            size = frame.share(move, x)
        move = move * (state.radius / size.clamp_min(1.0))
        move = short_of(0.0, x, move).where(state.radius < 1, move)
        return Step(move, distance)

    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review:
        radius = (state.radius * 4).clamp_max_(1.0).where(finite, state.radius / 4)
        return Review(finite, radius)


def newton_step(field: Field, matrix: Tensor, g: Tensor, damping: Tensor | float = 0.0) -> Tensor:
    """(lanes, n) the solution of (J + damping) s = -g."""
    form = field.form
    # A shift at the level of rounding keeps zero modes from swamping the step.
    shift = form.diagonal(matrix).abs() * (2 * field.gate.space.eps) + damping
    return form.solve(form.factorise(form.shifted(matrix, shift)), -g, NO_TAGS)


def is_finite(here: Evaluation) -> Tensor:
    """(lanes, 1)"""
    return (here.f + here.g.sum(1)).abs_().unsqueeze(1) < math.inf
