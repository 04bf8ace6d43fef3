"""Continuation Newton with the trust-region time step: the paper's Algorithms 1 and 2."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._objective.curvature import Curvature
from ..._objective.owners import Owners, to_device, to_host
from ..._options import Options
from ..lanes import Ends, Lanes, run_lanes, verdicts
from .deflation import Deflation, LocalDeflation, deflate_step
from .factors import factorise, solve_factored
from .field import Field, GradientField
from .frame import Frame
from .roaming import BoldNewton


@dataclass(frozen=True)
class Rules:
    """How the time step changes, and when a lane has converged."""

    options: Options  # The constants of the time step.
    gtol: float = 0.0  # Converged once no entry of g exceeds this,
    xtol: float = 0.0  # or once Newton's step is below this fraction of `Space.reach`.


def next_time_step(dt: Tensor, rho: Tensor, options: Options) -> Tensor:
    """Grow `dt` after a good prediction, shrink it after a poor one, else keep it."""
    error = (1 - rho).abs().nan_to_num(math.inf)
    poor = (error >= options.eta_poor) & (dt >= options.dt_min)
    grown = (dt * options.dt_grow).clamp_max(1 / torch.finfo(dt.dtype).eps)
    return grown.where(error <= options.eta_good, (dt * options.dt_shrink).where(poor, dt))


class ContinuationNewton(Lanes):
    """Follows Newton's flow by steps of Δt / (1 + Δt) times Newton's, to a zero of any index.

    Where matrices are cheap, each trial point brings its own and masks choose among them.
    Otherwise the check after each round reads which lanes need one (`selective`). The iterates are
    the same either way. A lane that has finished stands still.
    """

    def __init__(
        self,
        field: Field,
        x: Tensor,
        owners: Owners,
        rules: Rules,
        deflation: Deflation | None = None,
    ) -> None:
        self.field, self.gate, self.owners = field, field.gate, owners
        self.rules, self.deflation = rules, deflation
        self.selective = not field.is_cheap(len(x))
        (self.x, self.f, self.g), matrix = field.linearise(x, owners)
        self.lu, self.pivots = factorise(matrix)
        if not self.selective:
            self.lu_here, self.pivots_here = self.lu, self.pivots  # Of the matrix at `x`.
        self.log_m, self.p = self._factor(self.x)
        self.dt = torch.full_like(self.x[:, :1], rules.options.dt_initial)
        # The masks are (lanes, 1).
        self.fresh = torch.ones_like(self.dt, dtype=torch.bool)  # The factors belong to `x`.
        self.due = self.converged = ~self.fresh
        self.stuck = ~(self.g.sum(1, keepdim=True) + self.log_m).isfinite()
        self.deflated = self.due if deflation is None else self.fresh
        self.due_on_host = np.zeros(len(x), dtype=bool)
        self._test_residual()

    def step(self) -> None:
        rules, options, space = self.rules, self.rules.options, self.gate.space
        self._renew()
        s = solve_factored(self.lu, self.pivots, -self.g)
        stride = (s / space.reach(self.x, self.owners)).abs().amax(1, keepdim=True)
        self.converged = self.converged | ((stride <= rules.xtol) & self.fresh & ~self.stuck)
        if self.deflation is not None:
            s = deflate_step(s, self.p).where(self.deflated, s)
        share = self.dt / (1 + self.dt)
        trial = self.x + (s * share).nan_to_num(0.0, 0.0, 0.0)
        if self.selective:
            x, f, g = self.field.at(trial, self.owners)
        else:
            (x, f, g), matrix = self.field.linearise(trial, self.owners)

        ratio = g.norm(dim=1, keepdim=True) / self.g.norm(dim=1, keepdim=True)
        log_m, p = self._factor(x)
        if self.deflation is not None:
            ratio = (ratio.log() + log_m - self.log_m).exp().where(self.deflated, ratio)
        rho = ((1 - ratio) / share).masked_fill(f.unsqueeze(1) == math.inf, math.nan)
        accept = rho >= options.eta_accept
        accept = accept & ~(self.converged | self.stuck)
        # With a true matrix and the least time step, every later trial would repeat this one.
        self.stuck = self.stuck | (~accept & self.fresh & (self.dt < options.dt_min))
        self.dt = next_time_step(self.dt, rho, options)

        self.x, self.g = x.where(accept, self.x), g.where(accept, self.g)
        self.f = f.where(accept.squeeze(1), self.f)
        self.log_m, self.p = log_m.where(accept, self.log_m), p.where(accept, self.p)
        if not self.selective:
            lu, pivots = factorise(matrix)
            self.lu_here = lu.where(accept.unsqueeze(2), self.lu_here)
            self.pivots_here = pivots.where(accept, self.pivots_here)
        self.fresh = self.fresh & ~accept
        self.due = ~self.fresh & (self.deflated | ~((1 - rho).abs() <= options.eta_good))
        self._test_residual()

    def judge(self) -> Tensor:
        if self.selective:
            self.due_on_host = to_host(self.due.squeeze(1))
        return verdicts(self.converged.squeeze(1), self.stuck.squeeze(1))

    def gradient_norm(self) -> Tensor:
        return self.g.abs().amax(1)

    def keep(self, rows: np.ndarray) -> None:
        super().keep(rows)
        self.due_on_host = self.due_on_host[rows]

    def _factor(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.deflation is None:
            return torch.zeros_like(x[:, :1]), torch.zeros_like(x)
        return self.deflation(x, self.owners)

    def _test_residual(self) -> None:
        """m g also vanishes far from the known points, so a lane finishes on the plain g."""
        residual = self.g.abs().amax(1, keepdim=True)
        if self.deflation is not None:
            small = (residual.log() + self.log_m).exp() <= self.rules.gtol
            self.deflated = self.deflated & ~small
        met = (residual <= self.rules.gtol) & (self.f < math.inf).unsqueeze(1)
        self.converged = self.converged | (met & ~self.deflated)

    def _renew(self) -> None:
        """Give the lanes that are due the factors of the matrix at their point."""
        if not self.selective:
            self.lu = self.lu_here.where(self.due.unsqueeze(2), self.lu)
            self.pivots = self.pivots_here.where(self.due, self.pivots)
            self.fresh = self.fresh | self.due
            return
        rows = np.flatnonzero(self.due_on_host)
        if len(rows) == 0:
            return
        index = to_device(rows, self.x.device)
        lu, pivots = factorise(self.field.linearise(self.x[index], self.owners.take(rows))[1])
        if len(rows) == len(self.x):
            self.lu, self.pivots = lu, pivots
        else:
            self.lu[index], self.pivots[index] = lu, pivots
        self.fresh = self.fresh.index_fill(0, index, True)
        self.due_on_host = np.zeros_like(self.due_on_host)


def follow_flow(
    field: Field,
    x: Tensor,
    owners: Owners,
    rules: Rules,
    rounds: int,
    deflation: Deflation | None = None,
) -> Ends:
    """Run continuation Newton from `x` (lanes, n)."""

    def run(x: Tensor, owners: Owners) -> Ends:
        lanes = ContinuationNewton(field, x, owners, rules, deflation)
        return run_lanes(lanes, rounds, 1 if lanes.selective else 4)

    return _within_memory(run, field, x, owners)


def find_stationary(
    curvature: Curvature, x: Tensor, owners: Owners, known: Tensor, rounds: int
) -> Ends:
    """Newton lanes from `x` (lanes, n) to stationary points of any index other than `known` (k, n).

    Every finite step is taken, so a lane that has not converged may end above its start.
    """
    field, frame = GradientField(curvature), Frame.of(curvature.objective.space)

    def run(x: Tensor, owners: Owners) -> Ends:
        lanes = BoldNewton(field, frame, x, owners)
        if len(known):
            lanes.deflation = LocalDeflation(known, 0.4 * frame.scale.mean(0, keepdim=True))
        return run_lanes(lanes, rounds)

    return _within_memory(run, field, x, owners)


def _within_memory(
    run: Callable[[Tensor, Owners], Ends], field: Field, x: Tensor, owners: Owners
) -> Ends:
    size = max(1, field.lanes_that_fit())
    parts = [slice(start, start + size) for start in range(0, len(x), size)]
    fields = zip(*(run(x[part], owners.take(part)) for part in parts), strict=True)
    return Ends._make(torch.cat(f) if torch.is_tensor(f[0]) else np.concatenate(f) for f in fields)
