"""Continuation Newton that only goes downhill: (H + D/Δt) s = -g, with Δt set by a trust test."""

import math

import torch
from torch import Tensor

from .._objective.owners import Owners
from .._objective.space import Space
from .descent import Descent, Goal
from .hessians.systems import System
from .lanes import constants, dot

_FIRST_RADIUS = 2.0  # Of `Space.reach`, for any one variable.


class NewtonDescent(Descent):
    """Implicit Euler steps on the scaled gradient flow; `damping` is 1/Δt.

    The paper's flow is drawn to saddles as much as to minima. Here the matrix is shifted until it
    is positive definite, and a step is judged by f. A lane may go uphill, and stay there while it
    recovers quickly (a watchdog), which lets it cut the corners of a curved valley.

    With a `stencil` (lanes, 1), Hessians are secants over that multiple of `Space.reach`. They
    see the shape of a funnel and not its ripples. `space` is given if lanes are not whole points.
    """

    def __init__(
        self,
        system: System,
        x: Tensor,
        owners: Owners,
        goal: Goal,
        stencil: Tensor | None = None,
        space: Space | None = None,
    ) -> None:
        self.system, self.stencil = system, stencil
        super().__init__(system.curvature.objective, owners, goal)
        self.space = space or self.gate.space
        self.f, self.lowest = self._measure(x)
        self.f_at_check = self.f
        self.here = self.lowest  # Where the next step starts; it differs while `uphill`.
        self.number = constants(x)
        column = self.f.unsqueeze(1)
        self.uphill = torch.zeros_like(column, dtype=torch.bool)
        # How far uphill the next trial may be: anywhere after a success, and then ever less.
        self.lowest_fall = torch.full_like(column, -math.inf)
        self.damping = torch.full_like(column, 4 * self.space.eps)
        self.radius = (
            torch.full_like(column, _FIRST_RADIUS) if stencil is None else stencil.clamp_min(1.0)
        )
        self.stretch = torch.ones_like(column)
        # Of the last step from the lowest point: its length, its promise, and the damping to
        # try if it fails.
        self.stride = self.hope = self.harder = self.damping

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self._unpack(self.lowest)[0]

    @property
    def g(self) -> Tensor:  # type: ignore[override]
        return self._unpack(self.lowest)[1]

    def last_stride(self) -> Tensor:
        return self.stride.squeeze(1)

    def step(self) -> None:
        c, uphill, eps = self.number, self.uphill, self.space.eps
        x, g, hessian = self._unpack(self.here)
        reach = self.space.reach(x, self.owners)
        s, metric, g = self._newton_step(x, g, hessian, reach)
        stride = torch.linalg.vector_norm(s / reach, math.inf, dim=1, keepdim=True)
        fraction = self.stretch.fmin(self.radius / stride)
        f, trial = self._measure(x.addcmul(s, fraction))

        slope, new_slope = dot(g, s), dot(self._unpack(trial)[1], s)
        hope = slope * fraction  # Negative.
        fall = self.fall_to(f, hope, new_slope * fraction, uphill)
        accept = fall > c[0]
        climb = (fall > self.lowest_fall).logical_xor_(accept)
        self.uphill, advance = climb, accept | climb
        self.lowest_fall = (fall * c[0.5]).where(climb, c[-math.inf].where(accept, c[0]))
        self.f = f.where(accept.squeeze(1), self.f)
        self.lowest = trial.where(accept, self.lowest)
        self.here = trial.where(climb, self.lowest)

        # After a failure, three times the matrix's own size along s cuts the step to a quarter.
        harder = self.damping.addcdiv(slope, dot(metric * s, s), value=-3)
        self.harder = self.harder.where(uphill, harder.fmin(c[1 / eps]))
        self.stride = self.stride.where(uphill, stride * fraction)
        self.hope = self.hope.where(uphill, hope)
        good = fall.add(self.hope, alpha=0.25) > c[0]
        eased = self.damping.lerp(c[4 * eps], 0.9).where(good, self.damping)
        self.damping = eased.where(advance, self.harder)
        wider = self.radius.fmax(self.stride * c[4]).where(good, self.radius)
        self.radius = wider.where(advance, c[eps**2].add(self.stride, alpha=0.25))
        if self.system.stretches:
            # Where Newton's step falls short, as on x⁴ or an exponential, the next is longer.
            self.stretch = c[2].where(good & (new_slope < slope * c[0.1]), c[1])

    def _measure(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value (lanes,), and the point, gradient and Hessian side by side in one row."""
        step = None if self.stencil is None else self.stencil * self.space.reach(x, self.owners)
        (x, f, g), hessian = self.system.measure(x, self.owners, self.goal.exact, step)
        return f, torch.cat([x, g, hessian], dim=1)

    def _unpack(self, row: Tensor) -> tuple[Tensor, ...]:
        n = self.space.n
        return row.split_with_sizes([n, n, row.shape[1] - 2 * n], dim=1)

    def _newton_step(
        self, x: Tensor, g: Tensor, hessian: Tensor, reach: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The step, the metric D and the free gradient; all (lanes, n)."""
        c, diagonal = self.number, self.system.diagonal(hessian)
        blocked = self.space.blocked(x, g, self.owners)
        if blocked is not None:
            g = c[0].where(blocked, g)
        # Positive, free of units, and large enough that no variable alone outruns the radius.
        metric = diagonal.abs().fmax(g.abs().div_(reach * self.radius))
        metric = metric.add_(metric.logical_not())
        shift = (metric - diagonal).addcmul_(metric, self.damping)
        if blocked is not None:
            shift.addcmul_(metric, blocked, value=self.space.eps**-2)
        s = self.system.definite_step(hessian, shift, metric, g, self.owners)
        return (s if blocked is None else c[0].where(blocked, s)), metric, g
