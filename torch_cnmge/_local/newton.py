"""Continuation Newton that only goes downhill: (H + D/Δt) s = -g, with Δt set by a trust test."""

import math

import torch
from torch import Tensor

from .._objective.owners import Owners
from .descent import Descent, Goal
from .lanes import dot
from .systems import System
from .. import _knobs as K


class NewtonDescent(Descent):
    """Implicit Euler steps on the scaled gradient flow; `damping` is 1/Δt.

    The paper's flow is drawn to saddles as much as to minima. Here the matrix is shifted until it
    is positive definite, and a step is judged by f. Each lane may take one step uphill and is
    judged on the next (a watchdog), which lets it cut the corners of a curved valley.
    """

    def __init__(self, system: System, x: Tensor, owners: Owners, goal: Goal) -> None:
        self.system = system
        (self.x, f, self.g), self.hessian = system.measure(x, owners, goal.precise)
        super().__init__(system.curvature.objective, owners, goal, f)
        # Where the next step starts: the lowest point so far, unless the lane is `uphill`.
        self.x_from, self.g_from, self.hessian_from = self.x, self.g, self.hessian
        self.uphill = torch.zeros_like(self.x[:, :1], dtype=torch.bool)
        # How far uphill the next trial may be: anywhere after a success, then ever less.
        self.lowest_fall = torch.full_like(self.x[:, :1], -math.inf)
        self.least_damping = 4 * self.gate.space.eps
        self.damping = torch.full_like(self.x[:, :1], K.mu0 + self.least_damping)
        self.radius = torch.full_like(self.damping, K.nr0)  # As a fraction of `Space.reach`.
        self.retreat_damping, self.retreat_radius = self.damping, self.radius
        self.move, self.hope = self.x, self.damping

    def step(self) -> None:
        space, owners = self.gate.space, self.owners
        reach = space.reach(self.x_from, owners)
        s, metric, shift, g = self._newton_step(reach)
        stride = (s / reach).abs_().amax(1, keepdim=True)
        fraction = (self.radius / stride).clamp_max_(1.0)
        (x, f, new_g), hessian = self.system.measure(
            self.x_from.addcmul(s, fraction), owners, self.goal.precise
        )

        # The model's fall, using sᵀHs = -g·s - sᵀ(shift)s.
        squares, descent = s * s, dot(g, s).neg_()
        bend = descent - dot(shift, squares)
        hope = (descent - bend * fraction * 0.5) * fraction
        move = x - self.x
        fall = self.fall_to(f, dot(self.g, move), dot(new_g, move))
        accept = fall > 0
        climb = (fall <= 0) & (fall > self.lowest_fall)
        stride = stride * fraction
        # Adding the matrix's own size along s to the damping about halves the step.
        uphill = self.uphill
        harder = self.damping.addcdiv(descent, dot(metric, squares), value=K.harder).nan_to_num_(1.0, 1.0)
        self.retreat_damping = self.retreat_damping.where(uphill, harder)
        self.retreat_radius = self.retreat_radius.where(uphill, (stride * K.nret).clamp_min_(space.eps**2))
        self.move, self.hope = self.move.where(uphill, move), self.hope.where(uphill, hope)

        good = (fall > hope * K.good) | (accept & uphill)
        advance = accept | climb
        eased = (self.damping * K.ease).clamp_min_(self.least_damping).where(good, self.damping)
        self.damping = eased.where(advance, self.retreat_damping)
        wider = self.radius.maximum(stride * K.ngrow).where(good, self.radius)
        self.radius = wider.where(advance, self.retreat_radius)
        self.uphill = climb
        self.lowest_fall = (fall * K.recover).masked_fill_(~climb, 0.0).masked_fill_(accept, -math.inf)
        self.f = f.where(accept.squeeze(1), self.f)
        self.x, self.g = x.where(accept, self.x), new_g.where(accept, self.g)
        self.hessian = hessian.where(accept, self.hessian)
        self.x_from, self.g_from = x.where(climb, self.x), new_g.where(climb, self.g)
        self.hessian_from = hessian.where(climb, self.hessian)

    def _newton_step(self, reach: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The step, the metric D, the shift added to H, and the free gradient; all (lanes, n)."""
        g, diagonal = self.g_from, self.system.diagonal(self.hessian_from)
        blocked = self.gate.space.blocked(self.x_from, g, self.owners)
        if blocked is not None:
            g = g.masked_fill(blocked, 0.0)
        # Positive, free of units, and large enough that no variable alone outruns the radius.
        metric = diagonal.abs().maximum(g.abs() / (reach * self.radius))
        metric = metric.masked_fill_(metric == 0, 1.0)
        base = metric - diagonal
        if blocked is not None:
            base = base.addcmul(metric, blocked, value=self.least_damping**-2)
        ladder = (self.damping + self.system.ladder).unsqueeze(2)  # (lanes, rungs, 1)
        shifts = base.unsqueeze(1).addcmul(ladder, metric.unsqueeze(1))  # (lanes, rungs, n)
        steps, definite = self.system.solve(self.hessian_from, shifts, g, metric, self.owners)
        # The lowest rung that gave a positive definite matrix; failing all, the diagonal alone.
        found, rung = definite.max(1, keepdim=True)
        rung = rung.expand(-1, 1, g.shape[1])
        s = steps.gather(1, rung).squeeze(1).where(found.squeeze(1), g / metric / -(1 + self.damping))
        if blocked is not None:
            s = s.masked_fill(blocked, 0.0)
        return s, metric, shifts.gather(1, rung).squeeze(1), g
