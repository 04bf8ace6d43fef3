"""Solvers for any zero of a field, which need not get closer to one at each step."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._evaluate import Evaluation, Gate
from ..._linalg import dot
from ..._linalg.dense import factorise, solve_factored
from ..._problem.tags import NO_TAGS, LaneTags
from ..solver import Check, Lanes, LaneState, LocalResult, Proposal, Solver, State, run_lanes
from .deflation import Deflation, deflate_step
from .field import Field
from .frame import Frame, backward_error, short_of

# Near a zero, a symmetry's slope and curvature vanish together, and their ratio is a long step.
# Damping in proportion to ‖g‖ removes that step and keeps the convergence quadratic.
SYMMETRY_DAMPING = 0.1

Linearised = tuple[Evaluation, Tensor]  # With the Jacobians (lanes, n, n).


@dataclass(frozen=True, kw_only=True)
class FieldSolver(Solver[State]):
    """A solver that measures a field and its Jacobian."""

    field: Field

    def solve(self, x: Tensor, tags: LaneTags = NO_TAGS) -> LocalResult:
        return run_lanes(self, self.field.gate, x, tags)

    def solve_in_parts(self, x: Tensor, tags: LaneTags) -> LocalResult:
        """`solve`, for as many lanes at a time as fit in memory."""
        size = max(1, self.field.lanes_that_fit())
        parts = [slice(start, start + size) for start in range(0, len(x), size)]
        columns = zip(*(self.solve(x[part], tags.take(part)) for part in parts), strict=True)
        joined = (torch.cat(c) if torch.is_tensor(c[0]) else np.concatenate(c) for c in columns)
        return LocalResult._make(joined)

    def measure(self, gate: Gate, proposal: Proposal, lanes: Lanes) -> Any:
        return self.field.linearise(proposal.x, lanes.tags)


@dataclass
class ZeroState(LaneState):
    matrix: Tensor  # (lanes, n, n)
    error: Tensor  # (lanes, 1), as are the next three: the backward error
    radius: Tensor
    stuck: Tensor
    converged: Tensor
    started: int  # How many lanes there were at first.
    own: Any = None  # What only one kind of solver keeps.


class Review(NamedTuple):
    """A solver's judgement of a trial. Masks are (lanes, 1)."""

    accept: Tensor
    radius: Tensor
    own: Any = None
    may_stall: Tensor | bool = True  # Whether an error that stopped falling means convergence.
    may_converge: Tensor | bool = True


@dataclass(frozen=True, kw_only=True)
class ZeroSolver(FieldSolver[ZeroState]):
    """A lane has converged when its backward error is tiny, or is small and no longer halves.

    Noise and degenerate zeros are left to `Polish`. With `races`, lanes that are still far from a
    zero when most of the others have converged are abandoned.
    """

    frame: Frame
    races: bool = False

    @abstractmethod
    def step(self, state: ZeroState, frame: Frame) -> tuple[Tensor, Any]:
        """The trial step (lanes, n), and a memo for `review`."""

    @abstractmethod
    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review: ...

    def start(self, first: Linearised, lanes: Lanes) -> ZeroState:
        (x, f, g), matrix = first
        error = backward_error(g, matrix, self.frame.gather(lanes.tags).length(x))
        stuck = ~(f + g.sum(1)).isfinite().unsqueeze(1)
        converged = (error <= lanes.space.eps**0.6) & ~stuck
        radius = torch.ones_like(error)
        return ZeroState(lanes, x, f, g, matrix, error, radius, stuck, converged, len(x))

    def propose(self, state: ZeroState) -> Proposal:
        step, memo = self.step(state, self.frame.gather(state.lanes.tags))
        return Proposal(state.x + step.nan_to_num_(0.0, 0.0, 0.0), memo)

    def update(self, state: ZeroState, proposal: Proposal, trial: Linearised) -> ZeroState:
        (x, f, g), matrix, eps = *trial, state.lanes.space.eps
        error = backward_error(g, matrix, self.frame.gather(state.lanes.tags).length(x))
        finite = (f + g.sum(1)).abs_().unsqueeze(1) < math.inf
        review = self.review(state, proposal.memo, trial[0], finite)
        accept = review.accept & ~(state.converged | state.stuck)
        stalled = (state.error <= eps ** (1 / 3)) & ~(error < state.error / 2) & ~state.stuck
        arrived = (accept & (error <= eps**0.6)) | (stalled & review.may_stall)
        return replace(
            state,
            x=x.where(accept, state.x),
            f=f.where(accept[:, 0], state.f),
            g=g.where(accept, state.g),
            matrix=matrix.where(accept.unsqueeze(2), state.matrix),
            error=error.where(accept, state.error),
            radius=review.radius,
            stuck=state.stuck | (x == state.x).all(1, keepdim=True),
            converged=state.converged | (arrived & review.may_converge),
            own=review.own,
        )

    def judge(self, state: ZeroState, last: Check) -> Check:
        tiny = state.lanes.space.eps**0.6
        length = self.frame.gather(state.lanes.tags).length(state.x)
        # A lane that a bound holds back stands nearly still, though its steps are taken.
        move = ((state.x - last.x) / length).abs_().amax(1, keepdim=True)
        lost = state.stuck | ((move > 0) & (move < tiny)) | (state.radius < tiny)
        if self.races:
            left = (~(lost | state.converged)).sum()
            lost |= (left * 4 <= state.started) & (state.error > 1e-2)
        return Check.of(state, state.converged[:, 0], lost[:, 0])


@dataclass(frozen=True, kw_only=True)
class UndampedNewton(ZeroSolver):
    """Newton's step, deflated if wanted and cut to the frame's length. Any finite trial is taken.

    Insisting on a fall in ‖g‖ would stop lanes where the Jacobian is singular.
    """

    deflation: Deflation | None = None
    has_symmetry: bool = False  # Of a gradient field: its zeros are not isolated.

    def step(self, state: ZeroState, frame: Frame) -> tuple[Tensor, Any]:
        # A shift at the level of rounding keeps zero modes from swamping the step.
        shift = state.matrix.diagonal(dim1=1, dim2=2).abs() * (16 * state.lanes.space.eps)
        length = frame.length(state.x)
        if self.has_symmetry:
            size = (state.g * length).norm(dim=1, keepdim=True)
            shift = shift + SYMMETRY_DAMPING * size / length**2
        step = solve_factored(*factorise(state.matrix + shift.diag_embed()), -state.g)
        is_free: Tensor | bool = True  # Of the known points' repulsion.
        if self.deflation is not None:
            p = self.deflation(state.x, state.lanes.tags)[1]
            is_free, step = ~(dot(p, step).abs() > 0.1), deflate_step(step, p)
        size = (step / length).abs_().amax(1, keepdim=True)
        return step * (state.radius / size.clamp_min_(1.0)), is_free

    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review:
        radius = (state.radius * 4).clamp_max_(1.0).where(finite, state.radius / 4)
        return Review(finite, radius, may_stall=memo)


@dataclass(frozen=True, kw_only=True)
class InteriorNewton(UndampedNewton):
    """The same, for zeros near the edge of a domain, where a plain step would leave it.

    Lanes that are `inside` (lanes, 1) stop short of 0 and of the bounds. The others stop short of
    0 after a trial that was not finite.
    """

    inside: Tensor

    def start(self, first: Linearised, lanes: Lanes) -> ZeroState:
        return replace(super().start(first, lanes), own=self.inside)

    def step(self, state: ZeroState, frame: Frame) -> tuple[Tensor, Any]:
        # Far from the frame, a step that ends near its centre would cut the next to its scale.
        (step, memo), box = super().step(state, frame.widened(state.x)), state.lanes.space.box
        step = short_of(0.0, state.x, step).where(state.own | (state.radius < 1), step)
        if box is not None:
            step = short_of(box.upper, state.x, short_of(box.lower, state.x, step)).where(
                state.own, step
            )
        return step, memo

    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review:
        return super().review(state, memo, trial, finite)._replace(own=state.own)
