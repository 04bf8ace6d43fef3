"""Lanes that use the Hessian's eigenvectors: to a chosen index, or down the gradient flow."""

import math

import torch
from torch import Tensor

from ..._objective.objective import Evaluation
from ..._objective.owners import Owners
from .field import Field
from .frame import Frame
from .modes import decompose
from .roaming import SYMMETRY_DAMPING, Roaming


class EigenvectorFollowing(Roaming):
    """Goes uphill along each lane's `index` (lanes, 1) lowest modes, and downhill along the rest.

    A lane with a `lead` (lanes, n) that is not zero climbs the mode most like it, however stiff,
    until the curvature turns. The `symmetries` modes that do least are never climbed.
    """

    def __init__(
        self,
        field: Field,
        frame: Frame,
        x: Tensor,
        owners: Owners,
        hasty: bool,
        *,
        index: Tensor,
        lead: Tensor,
        symmetries: int,
    ) -> None:
        super().__init__(field, frame, x, owners, hasty)
        self.index, self.lead, self.symmetries = index, lead, symmetries
        self.radius = self.radius * 0.2  # In units of the frame's scale.

    def propose(self) -> Tensor:
        scale = self.frame.scale
        modes = decompose(self.matrix, scale, symmetric=True)
        slope, size = modes.components(self.g), modes.values.abs()
        height = modes.values
        if self.symmetries:
            # Away from a stationary point a symmetry has curvature, but still no slope.
            idle = (size + 10 * slope.abs()).topk(self.symmetries, largest=False).indices
            height = height.scatter(1, idle, math.inf)
        overlap = modes.components(self.lead / scale**2).abs().masked_fill(height == math.inf, 0.0)
        likeness, led = overlap.max(1, keepdim=True)
        turned = (height < 0).sum(1, keepdim=True) >= self.index
        leading = (likeness > 0) & ~turned
        self.lead = modes.right.take_along_dim(led.unsqueeze(1), 2).squeeze(2) * leading
        height = height.scatter(1, led, -math.inf).where(leading, height)
        uphill = height.argsort(dim=1).argsort(dim=1) < self.index

        # Newton's length where the slope is small, and never more than the radius.
        size = size + size.amax(1, keepdim=True) * (64 * self.gate.space.eps)
        size = size + SYMMETRY_DAMPING * slope.norm(dim=1, keepdim=True) / self._longest()
        amounts = (2 * slope / (size + size.hypot(2 * slope / self.radius))).nan_to_num_(0.0)
        amounts = amounts.where(uphill, -amounts)
        self.stride = amounts.norm(dim=1, keepdim=True)
        amounts = amounts * (self.radius / self.stride).clamp_max(1.0)
        self.stride = self.stride.minimum(self.radius)
        return modes.step(amounts)

    def review(self, trial: Evaluation, finite: Tensor) -> Tensor:
        surprise = self.surprise(trial).masked_fill(~finite, math.inf)
        wider = self.radius.maximum(2 * self.stride).minimum(self._longest())
        self.radius = wider.where(surprise < 0.4, self.radius.where(surprise < 1, self.stride / 2))
        return surprise < 3

    def _longest(self) -> Tensor:
        return (self.frame.length(self.x) / self.frame.scale).amax(1, keepdim=True)


class GradientFlow(Roaming):
    """Follows dx/dt = -g closely, so that a lane ends in the basin in which it starts.

    Each step solves the flow of the local quadratic model exactly, so stiffness does not limit it.
    """

    def __init__(self, field: Field, frame: Frame, x: Tensor, owners: Owners) -> None:
        super().__init__(field, frame, x, owners)
        self.time = 1 / self.matrix.abs().amax((1, 2)).unsqueeze(1)
        self.radius = self.radius * 0.1  # The longest step, as a share of the frame's length.
        self.converged = self.converged & (self.g == 0).all(1, keepdim=True)

    def propose(self) -> Tensor:
        modes = decompose(self.matrix, torch.ones_like(self.x[:1]), symmetric=True)
        decay = (modes.values * self.time).clamp_min(-2.0)
        share = (-torch.expm1(-decay) / decay).nan_to_num(1.0)
        step = modes.step(-modes.components(self.g) * share * self.time)
        self.convex = modes.values[:, :1] >= -4 * modes.values[:, -1:] * self.error
        stride = (step / self.frame.length(self.x)).abs().amax(1, keepdim=True)
        cut = (self.radius / stride).clamp_max(1.0)
        self.time = self.time * cut
        return step * cut

    def review(self, trial: Evaluation, finite: Tensor) -> Tensor:
        surprise = self.surprise(trial).masked_fill(~finite, math.inf)
        self.time = self.time * (0.05 / surprise).sqrt().clamp(0.25, 3.0)
        self.refused = surprise > 0.15
        return ~self.refused

    def settled(self, arrived: Tensor, stalled: Tensor) -> Tensor:
        # Leaving a saddle is slow too. Only noise makes a short step near a minimum surprising.
        return super().settled(arrived, stalled & self.refused) & self.convex
