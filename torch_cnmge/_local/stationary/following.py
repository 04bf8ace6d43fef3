"""Solvers that use the Hessian's eigenvectors: to a chosen index, or down the gradient flow."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._evaluate import Evaluation
from ..solver import Lanes
from .frame import Frame
from .modes import decompose
from .zeros import SYMMETRY_DAMPING, Linearised, Review, ZeroSolver, ZeroState


class _Aim(NamedTuple):
    order: Tensor  # (lanes, 1) the index that is sought
    lead: Tensor  # (lanes, n)


@dataclass(frozen=True, kw_only=True)
class EigenvectorFollowing(ZeroSolver):
    """Goes uphill along each lane's `index` (lanes, 1) lowest modes, and downhill along the rest.

    A lane with a `lead` (lanes, n) that is not zero climbs the mode most like it, however stiff,
    until the curvature turns. The `symmetries` modes that do least are never climbed.
    """

    index: Tensor
    lead: Tensor
    symmetries: int

    def start(self, first: Linearised, lanes: Lanes) -> ZeroState:
        state = super().start(first, lanes)  # The radius is in units of the frame's scale.
        return replace(state, radius=state.radius * 0.2, own=_Aim(self.index, self.lead))

    def step(self, state: ZeroState, frame: Frame) -> tuple[Tensor, Any]:
        (index, lead), radius = state.own, state.radius
        modes = decompose(state.matrix, frame.scale, symmetric=True)
        slope, size, height = modes.components(state.g), modes.values.abs(), modes.values
        if self.symmetries:
            # Away from a stationary point a symmetry has curvature, but still no slope.
            idle = (size + 10 * slope.abs()).topk(self.symmetries, largest=False).indices
            height = height.scatter(1, idle, math.inf)
        overlap = modes.components(lead / frame.scale**2).abs().masked_fill(height == math.inf, 0.0)
        likeness, led = overlap.max(1, keepdim=True)
        leading = (likeness > 0) & ((height < 0).sum(1, keepdim=True) < index)
        lead = modes.right.take_along_dim(led.unsqueeze(1), 2).squeeze(2) * leading
        height = height.scatter(1, led, -math.inf).where(leading, height)
        uphill = height.argsort(dim=1).argsort(dim=1) < index

        # Newton's length where the slope is small, and never more than the radius.
        longest = (frame.length(state.x) / frame.scale).amax(1, keepdim=True)
        size = size + size.amax(1, keepdim=True) * (64 * state.lanes.space.eps)
        size = size + SYMMETRY_DAMPING * slope.norm(dim=1, keepdim=True) / longest
        amounts = (2 * slope / (size + size.hypot(2 * slope / radius))).nan_to_num_(0.0)
        amounts = amounts.where(uphill, -amounts)
        length = amounts.norm(dim=1, keepdim=True)
        step = modes.step(amounts * (radius / length).clamp_max(1.0))
        return step, (length.minimum(radius), longest, _Aim(index, lead))

    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review:
        (length, longest, aim), error = memo, _model_error(self.frame, state, trial, finite)
        wider = state.radius.maximum(2 * length).minimum(longest)
        radius = wider.where(error < 0.4, state.radius.where(error < 1, length / 2))
        return Review(error < 3, radius, aim)


@dataclass(frozen=True, kw_only=True)
class GradientFlow(ZeroSolver):
    """Follows dx/dt = -g closely, so that a lane ends in the basin in which it starts.

    Each step solves the flow of the local quadratic model exactly, so stiffness does not limit it.
    The state's `own` is the time step, and its radius a share of the frame's length.
    """

    def start(self, first: Linearised, lanes: Lanes) -> ZeroState:
        state = super().start(first, lanes)
        converged = state.converged & (state.g == 0).all(1, keepdim=True)
        dt = 1 / state.matrix.abs().amax((1, 2)).unsqueeze(1)
        return replace(state, radius=state.radius * 0.1, converged=converged, own=dt)

    def step(self, state: ZeroState, frame: Frame) -> tuple[Tensor, Any]:
        modes, dt = decompose(state.matrix, torch.ones_like(state.x[:1]), symmetric=True), state.own
        decay = (modes.values * dt).clamp_min(-2.0)
        share = (-torch.expm1(-decay) / decay).nan_to_num(1.0)
        step = modes.step(-modes.components(state.g) * share * dt)
        convex = modes.values[:, :1] >= -4 * modes.values[:, -1:] * state.error
        size = (step / frame.length(state.x)).abs().amax(1, keepdim=True)
        cut = (state.radius / size).clamp_max(1.0)
        return step * cut, (dt * cut, convex)

    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review:
        (dt, convex), error = memo, _model_error(self.frame, state, trial, finite)
        dt, refused = dt * (0.05 / error).sqrt().clamp(0.25, 3.0), error > 0.15
        # Leaving a saddle is slow too. At a minimum, only noise makes a short step fail.
        return Review(~refused, state.radius, dt, may_stall=refused, may_converge=convex)


def _model_error(frame: Frame, state: ZeroState, trial: Evaluation, finite: Tensor) -> Tensor:
    """(lanes, 1) the relative error of the linear model of g at `trial`."""
    scale = state.lanes.tags.gather(frame.scale)
    change = (state.matrix @ (trial.x - state.x).unsqueeze(2)).squeeze(2)
    parts = trial.g - state.g - change, state.g, change
    miss, g, change = ((t * scale).norm(dim=1, keepdim=True) for t in parts)
    return (miss / g.maximum(change)).nan_to_num(math.inf).masked_fill(~finite, math.inf)
