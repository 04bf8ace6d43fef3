"""Continuation Newton with the trust-region time step: the paper's Algorithms 1 and 2."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._objective.curvature import Curvature
from .._objective.owners import Owners, to_device, to_host
from .._options import Options
from .deflation import Deflation, LocalDeflation, deflate_step, extent
from .factors import factorise, solve_factored
from .field import Field, GradientField
from .lanes import Ends, Lanes, run_lanes, verdicts

_MATRICES_PER_LANE = 8  # Held at once while a Jacobian is measured and factorised.


@dataclass(frozen=True)
class Rules:
    """When a lane has converged, which steps it takes and when its matrix is renewed."""

    options: Options  # The constants of the time step.
    gtol: float = 0.0  # Converged once no entry of g exceeds this,
    xtol: float = 0.0  # or once Newton's step is below this fraction of `Space.reach`.
    reuse: bool = True  # Keep the matrix while it predicts well.
    radius: float | None = None  # Take every finite step, cut to this fraction of `extent`.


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
        self.selective = rules.reuse and not field.is_cheap(len(x))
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
        if rules.radius is not None:
            length = (s / self.owners.gather(extent(space))).abs().amax(1, keepdim=True)
            share = share.minimum(rules.radius / length)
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
        accept = rho >= options.eta_accept if rules.radius is None else rho.isfinite()
        accept = accept & ~(self.converged | self.stuck)
        # With a true matrix and the least time step, every later trial would repeat this one.
        self.stuck = self.stuck | (~accept & self.fresh & (self.dt < options.dt_min))
        if rules.radius is None:
            self.dt = next_time_step(self.dt, rho, options)
        else:
            self.dt = next_time_step(self.dt, rho.where(~accept, 1.0), options)

        self.x, self.g = x.where(accept, self.x), g.where(accept, self.g)
        self.f = f.where(accept.squeeze(1), self.f)
        self.log_m, self.p = log_m.where(accept, self.log_m), p.where(accept, self.p)
        if not self.selective:
            lu, pivots = factorise(matrix)
            self.lu_here = lu.where(accept.unsqueeze(2), self.lu_here)
            self.pivots_here = pivots.where(accept, self.pivots_here)
        self.fresh = self.fresh & ~accept
        self.due = ~self.fresh
        if rules.reuse:
            self.due = self.due & (self.deflated | ~((1 - rho).abs() <= options.eta_good))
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


def lanes_that_fit(field: Field) -> int:
    """How many lanes can hold their dense matrices within the memory cap."""
    space = field.gate.space
    return max(
        1, int(field.gate.memory / 2 / (_MATRICES_PER_LANE * space.n**2 * space.dtype.itemsize))
    )


def follow_flow(
    field: Field,
    x: Tensor,
    owners: Owners,
    rules: Rules,
    rounds: int,
    deflation: Deflation | None = None,
) -> Ends:
    """Run continuation Newton from `x` (lanes, n), as many lanes at a time as memory allows."""
    parts, size = [], lanes_that_fit(field)
    for start in range(0, len(x), size):
        part = slice(start, start + size)
        lanes = ContinuationNewton(field, x[part], owners.take(part), rules, deflation)
        parts.append(run_lanes(lanes, rounds, 1 if lanes.selective else 4))
    points, values, verdict, norms = zip(*parts, strict=True)
    return Ends(torch.cat(points), torch.cat(values), np.concatenate(verdict), torch.cat(norms))


def find_stationary(
    curvature: Curvature, x: Tensor, owners: Owners, known: Tensor, rounds: int
) -> Ends:
    """Newton lanes from `x` (lanes, n) to stationary points of any index other than `known` (k, n).

    Every finite step is taken, so a lane that has not converged may end above its start.
    """
    space = curvature.objective.space
    rules = Rules(_BOLD, xtol=space.eps**0.5, reuse=False, radius=0.25)
    width = extent(space).mean(0, keepdim=True) / 10
    deflation = LocalDeflation(known, width) if len(known) else None
    return follow_flow(GradientField(curvature), x, owners, rules, rounds, deflation)


_BOLD = Options(dt_initial=1.0, dt_grow=8.0, dt_shrink=0.125, dt_min=1e-3)
