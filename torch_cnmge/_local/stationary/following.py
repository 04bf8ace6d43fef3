"""Solvers that use a dense Hessian's eigenvectors: to a chosen index, or down the gradient flow."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._evaluate import Evaluation
from ..solver import Lanes
from .field import Linearised
from .modes import decompose
from .zeros import SYMMETRY_DAMPING, Review, Step, ZeroSolver, ZeroState


@dataclass(frozen=True, kw_only=True)
class EigenvectorFollowing(ZeroSolver):
    """Goes uphill along each lane's `index` (lanes, 1) lowest modes, and downhill along the rest.

    The `symmetries` modes that have the least effect are never climbed.
    """

    index: Tensor
    symmetries: int

    def start(self, first: Linearised, lanes: Lanes) -> ZeroState:
        state = super().start(first, lanes)  # The radius is in units of the frame's scale.
        return replace(state, radius=state.radius * 0.2, own=self.index)

    def step(self, state: ZeroState) -> Step:
        index, radius, frame = state.own, state.radius, self.frame
        modes = decompose(self.field.form, state.matrix, frame.scale, symmetric=True)
        slope, size, height = modes.components(state.g), modes.values.abs(), modes.values
        if self.symmetries:
            # Away from a stationary point a symmetry has curvature, but still no slope.
            idle = (size + 10 * slope.abs()).topk(self.symmetries, largest=False).indices
            height = height.scatter(1, idle, math.inf)
        uphill = height.argsort(dim=1).argsort(dim=1) < index

        longest = (frame.length(state.x) / frame.scale).amax(1, keepdim=True)
        size = size + modes.largest * (64 * state.lanes.space.eps)
        size = size + SYMMETRY_DAMPING * slope.norm(dim=1, keepdim=True) / longest
        distance = frame.share(modes.step(slope / size), state.x)
        # Each mode moves by Newton's length where its slope is small, and never beyond the radius.
        amounts = (2 * slope / (size + size.hypot(2 * slope / radius))).nan_to_num_(0.0)
        amounts = amounts.where(uphill, -amounts)
        length = amounts.norm(dim=1, keepdim=True)
        move = modes.step(amounts * (radius / length).clamp_max(1.0))
        return Step(move, distance, (length.minimum(radius), longest))

    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review:
        (length, longest), error = memo, _model_error(self, state, trial, finite)
        wider = state.radius.maximum(2 * length).minimum(longest)
        radius = wider.where(error < 0.4, state.radius.where(error < 1, length / 2))
        return Review(error < 3, radius, state.own)


@dataclass(frozen=True, kw_only=True)
class GradientFlow(ZeroSolver):
    """Follows dx/dt = -g closely, so that a lane ends in the basin in which it starts.

    Each step solves the flow of the local quadratic model exactly, so stiffness does not limit it.
    The state's `own` is the time step, and its radius a share of the frame's length.
    """

    def start(self, first: Linearised, lanes: Lanes) -> ZeroState:
        state = super().start(first, lanes)
        dt = 1 / state.matrix.abs().amax(1, keepdim=True)
        return replace(state, radius=state.radius * 0.1, own=dt)

    def step(self, state: ZeroState) -> Step:
        x, dt, precision = state.x, state.own, state.lanes.space.precision
        modes = decompose(self.field.form, state.matrix, torch.ones_like(x), symmetric=True)
        slope, decay = modes.components(state.g), (modes.values * dt).clamp_min(-2.0)
        move = modes.step(-slope * (-torch.expm1(-decay) / decay).nan_to_num(1.0) * dt)
        cut = (state.radius / self.frame.share(move, x)).clamp_max(1.0)
        # Along a mode that curves down, as beside a saddle, any slope means a long way to go.
        curvature = modes.values.maximum(modes.largest * precision.tight)
        return Step(move * cut, self.frame.share(modes.step(slope / curvature), x), dt * cut)

    def review(self, state: ZeroState, memo: Any, trial: Evaluation, finite: Tensor) -> Review:
        error = _model_error(self, state, trial, finite)
        return Review(error <= 0.15, state.radius, memo * (0.05 / error).sqrt().clamp(0.25, 3.0))


def _model_error(solver: ZeroSolver, state: ZeroState, trial: Evaluation, finite: Tensor) -> Tensor:
    """(lanes, 1) the relative error of the linear model of g at `trial`."""
    change = solver.field.form.times(state.matrix, (trial.x - state.x).unsqueeze(1)).squeeze(1)
    parts = trial.g - state.g - change, state.g, change
    miss, g, change = ((t * solver.frame.scale).norm(dim=1, keepdim=True) for t in parts)
    return (miss / g.maximum(change)).nan_to_num(math.inf).masked_fill(~finite, math.inf)
