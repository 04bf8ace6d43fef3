"""Lanes that look for any zero of a field, and need not get closer to one at each step."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ..._objective.objective import Evaluation
from ..._objective.owners import Owners
from ..lanes import Lanes, dot, verdicts
from .deflation import Deflation, deflate_step
from .factors import factorise, solve_factored
from .field import Field
from .frame import Frame, backward_error

# Near a zero, a symmetry's slope and curvature vanish together, and their ratio is a long step.
# Damping in proportion to ‖g‖ removes that step and keeps the convergence quadratic.
SYMMETRY_DAMPING = 0.1


class Roaming(Lanes):
    """Each round measures the Jacobian at a trial point. Masks and numbers are (lanes, 1).

    A lane has converged when its backward error is tiny, or is small and no longer halves: noise
    and degenerate zeros are left to whoever polishes. With `hasty`, lanes that are still lost
    when most of the others have converged are given up.
    """

    def __init__(
        self, field: Field, frame: Frame, x: Tensor, owners: Owners, hasty: bool = False
    ) -> None:
        self.field, self.gate, self.owners = field, field.gate, owners
        self._frame, self._hasty, self._started = frame, hasty, len(x)
        (self.x, self.f, self.g), self.matrix = field.linearise(x, owners)
        self.error = backward_error(self.g, self.matrix, self.frame.length(self.x))
        self.fine, self.coarse = self.gate.space.eps**0.6, self.gate.space.eps ** (1 / 3)
        self.radius = torch.ones_like(self.error)
        self.stuck = ~(self.f + self.g.sum(1)).isfinite().unsqueeze(1)
        self.converged = (self.error <= self.fine) & ~self.stuck
        self.before = self.x  # As of the last check.

    @property
    def frame(self) -> Frame:
        return self._frame.gather(self.owners)

    @abstractmethod
    def propose(self) -> Tensor:
        """(lanes, n) the trial step."""

    @abstractmethod
    def review(self, trial: Evaluation, finite: Tensor) -> Tensor:
        """Adjust `radius`, and return which trials to take."""

    def step(self) -> None:
        step = self.propose().nan_to_num_(0.0, 0.0, 0.0)
        trial, matrix = self.field.linearise(self.x + step, self.owners)
        error = backward_error(trial.g, matrix, self.frame.length(trial.x))
        finite = (trial.f + trial.g.sum(1)).abs_().unsqueeze(1) < math.inf
        accept = self.review(trial, finite) & ~(self.converged | self.stuck)
        stalled = (self.error <= self.coarse) & ~(error < self.error / 2)
        self.converged = self.converged | self.settled(accept & (error <= self.fine), stalled)
        self.stuck = self.stuck | (trial.x == self.x).all(1, keepdim=True)
        self.x, self.g = trial.x.where(accept, self.x), trial.g.where(accept, self.g)
        self.f, self.error = trial.f.where(accept[:, 0], self.f), error.where(accept, self.error)
        self.matrix = matrix.where(accept.unsqueeze(2), self.matrix)

    def settled(self, arrived: Tensor, stalled: Tensor) -> Tensor:
        """Which lanes have converged, of those whose error is tiny or has stopped falling."""
        return arrived | (stalled & ~self.stuck)

    def judge(self) -> Tensor:
        # A lane that a bound holds back stands nearly still, though its steps are taken.
        move = ((self.x - self.before) / self.frame.length(self.x)).abs_().amax(1, keepdim=True)
        self.before = self.x
        lost = self.stuck | ((move > 0) & (move < self.fine)) | (self.radius < self.fine)
        if self._hasty:
            left = (~(lost | self.converged)).sum()
            lost |= (left * 4 <= self._started) & (self.error > 1e-2)
        return verdicts(self.converged[:, 0], lost[:, 0])

    def gradient_norm(self) -> Tensor:
        return self.g.abs().amax(1)

    def surprise(self, trial: Evaluation) -> Tensor:
        """How wrong the linear model of g was at `trial`, relative to what it knew."""
        scale = self.frame.scale
        change = (self.matrix @ (trial.x - self.x).unsqueeze(2)).squeeze(2)
        miss, g, change = (
            (t * scale).norm(dim=1, keepdim=True)
            for t in (trial.g - self.g - change, self.g, change)
        )
        return (miss / g.maximum(change)).nan_to_num(math.inf)


class BoldNewton(Roaming):
    """Newton's step, deflated if wanted and cut to a long step. Every finite trial is taken.

    Insisting on a fall in ‖g‖ strands lanes where the Jacobian is singular; jumping does not.
    """

    deflation: Deflation | None = None
    has_symmetry = False  # Of a gradient field: its zeros are not isolated.

    def propose(self) -> Tensor:
        # A shift at the level of rounding keeps zero modes from swamping the step.
        shift = self.matrix.diagonal(dim1=1, dim2=2).abs() * (16 * self.gate.space.eps)
        length = self.frame.length(self.x)
        if self.has_symmetry:
            shift = (
                shift + SYMMETRY_DAMPING * (self.g * length).norm(dim=1, keepdim=True) / length**2
            )
        step = solve_factored(*factorise(self.matrix + shift.diag_embed()), -self.g)
        if self.deflation is not None:
            p = self.deflation(self.x, self.owners)[1]
            self.repelled = dot(p, step).abs() > 0.1
            step = deflate_step(step, p)
        stride = (step / length).abs_().amax(1, keepdim=True)
        return step * (self.radius / stride.clamp_min_(1.0))

    def review(self, trial: Evaluation, finite: Tensor) -> Tensor:
        self.radius = (self.radius * 4).clamp_max_(1.0).where(finite, self.radius / 4)
        return finite

    def settled(self, arrived: Tensor, stalled: Tensor) -> Tensor:
        stalled = stalled if self.deflation is None else stalled & ~self.repelled
        return super().settled(arrived, stalled)
