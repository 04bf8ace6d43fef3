"""Levenberg-Marquardt by an orthogonal factorisation of J, for fits where JᵀJ loses the answer.

Forming JᵀJ squares the condition number. For a parabola in timestamps, that leaves no digit.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._evaluate import Evaluation, Objective
from .._evaluate.gauss_newton import GaussNewton
from .descent import Cost, Descent, DescentState, accepted
from .solver import Lanes, Proposal

_DAMPING_FACTOR = 30.0


@dataclass
class OrthogonalState(DescentState):
    triangle: Tensor  # (lanes, n, n + 1) the first n rows of R, where [J r] = Q R
    damping: Tensor  # (lanes, 1) λ, for columns of unit length


@dataclass(frozen=True, kw_only=True)
class OrthogonalMarquardt(Descent[OrthogonalState]):
    """It begins with no damping, as it takes over where damped steps have ceased to gain."""

    squares: GaussNewton

    @property
    def cost(self) -> Cost:
        return Cost(2, self.squares.gradients, 16 + 4 * self.squares.m)

    def measure(
        self, gate: Objective, proposal: Proposal, lanes: Lanes
    ) -> tuple[Evaluation, Tensor]:
        return self.squares.factorised(lanes.space.project(proposal.x, lanes.tags), lanes.tags)

    def start(self, first: tuple[Evaluation, Tensor], lanes: Lanes) -> OrthogonalState:
        (x, f, g), triangle = first
        zero = torch.zeros_like(x[:, :1])
        return OrthogonalState(lanes, x, f, g, zero, zero, triangle, zero)

    def propose(self, state: OrthogonalState) -> Proposal:
        lanes, x = state.lanes, state.x
        step, _, smallest = damped_step(state.triangle, lanes.blocked(x, state.g), state.damping)
        return Proposal(x + step, smallest)

    def update(
        self, state: OrthogonalState, proposal: Proposal, trial: tuple[Evaluation, Tensor]
    ) -> OrthogonalState:
        point, triangle = trial
        accept = ((point.f < state.f) & point.g.isfinite().all(1)).unsqueeze(1)
        raised = (state.damping * _DAMPING_FACTOR).maximum(proposal.memo.square())
        damping = (state.damping / _DAMPING_FACTOR).where(accept, raised)
        # g·s cancels as JᵀJ does, so the change is taken from R.
        move = point.x - state.x
        image = (state.triangle[..., :-1] * move.unsqueeze(1)).sum(2)
        change = 2 * (image * state.triangle[..., -1]).sum(1, keepdim=True)
        triangle = triangle.where(accept.unsqueeze(2), state.triangle)
        return OrthogonalState(
            state.lanes, *accepted(state, point, accept), move, change, triangle, damping
        )


def damped_step(
    triangle: Tensor, blocked: Tensor | None, damping: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """The step (lanes, n), whether J has full rank (lanes,), and the least singular value used.

    The step has no part along a direction whose singular value is rounding error.
    """
    matrix, right = triangle[..., :-1].nan_to_num(0.0, 0.0, 0.0), triangle[..., -1:]
    n = matrix.shape[1]
    blocked = torch.zeros_like(matrix[:, 0], dtype=torch.bool) if blocked is None else blocked
    matrix = matrix.masked_fill(blocked.unsqueeze(1), 0.0)
    largest = matrix.abs().amax(1, keepdim=True)  # The squares of a column may overflow.
    length = (largest * (matrix / largest).norm(dim=1, keepdim=True)).where(largest > 0, 1.0)
    left, sizes, axes = torch.linalg.svd(matrix / length)
    is_used = sizes > sizes[:, :1] * (math.sqrt(n) * torch.finfo(sizes.dtype).eps)
    weights = (sizes / (sizes.square() + damping)).where(is_used, 0.0).unsqueeze(2)
    step = -(axes.mT @ (weights * (left.mT @ right)))[..., 0] / length[:, 0]
    return (
        step,
        is_used.sum(1) + blocked.sum(1) == n,
        sizes.where(is_used, 1.0).amin(1, keepdim=True),
    )
