"""Projected L-BFGS on lanes, with one trial point a round in place of a line search."""

import torch
from torch import Tensor

from .._objective.objective import Objective
from .._objective.owners import Owners
from .descent import Descent, Goal
from .lanes import dot
from .. import _knobs as K


class QuasiNewton(Descent):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

    All lanes write their pairs to the same slot of a ring; a lane with no usable pair writes a
    null one. The inverse of the triangle R = triu(S Yᵀ) is kept up to date, so a direction takes
    six small products however many pairs there are.
    """

    def __init__(
        self, objective: Objective, x: Tensor, owners: Owners, goal: Goal, pairs: int
    ) -> None:
        self.x, f, self.g = objective.evaluate(x, owners)
        super().__init__(objective, owners, goal, f)
        lanes, n = x.shape
        self.slot = 0
        self.s = x.new_zeros(lanes, pairs, n)
        self.y = x.new_zeros(lanes, pairs, n)
        self.sy = x.new_zeros(lanes, 1, pairs)
        self.r_inverse = x.new_zeros(lanes, pairs, pairs)
        reach = objective.space.reach(self.x, owners)
        self.radius = K.r0 * torch.linalg.vector_norm(reach, dim=1, keepdim=True)  # (lanes, 1)
        self.stretch = torch.ones_like(self.radius)
        self.tiny = torch.finfo(x.dtype).tiny
        # (lanes, n) the diagonal guess at the inverse Hessian; at first, a step to the radius.
        steepest = self.g.abs().amax(1, keepdim=True).clamp_min(self.tiny**0.5)
        self.diagonal = (self.radius / steepest).expand(lanes, n)
        self.ss = torch.zeros_like(x)
        self.yy = torch.zeros_like(x)
        self.shape = torch.ones_like(x)
        self.evidence = torch.full_like(self.radius, K.ev0)

    def step(self) -> None:
        direction = self._direction()
        length = torch.linalg.vector_norm(direction, dim=1, keepdim=True)
        fraction = torch.fmin(self.stretch, self.radius / length)
        x, f, g = self.gate.evaluate(self.x.addcmul(direction, fraction, value=-1), self.owners)
        self.move = s = x - self.x
        slope, new_slope = dot(self.g, s), dot(g, s)
        self.hope = slope
        fall = self.fall_to(f, slope, new_slope)
        accept = fall > 0
        curvature = new_slope - slope
        useful = (curvature > slope.abs() * 1e-8) & (accept if not K.rej else fall > K.rej * slope.abs().neg())
        self._remember(s, g - self.g, curvature, useful)

        # After a failure, go to the lowest point of the parabola through both values.
        retreat = (slope / (fall + slope) * 0.5).nan_to_num_(0.0).clamp_(K.minret, 0.5)
        length = length * fraction
        self.radius = torch.where(accept, self.radius.maximum(length * K.grow), length * retreat)
        still_steep = accept & (new_slope < slope * 0.9)
        self.stretch = (fraction * 4).clamp_min_(1.0).masked_fill_(~still_steep, 1.0)
        self.x, self.g = x.where(accept, self.x), g.where(accept, self.g)
        self.f = f.where(accept.squeeze(1), self.f)

    def _direction(self) -> Tensor:
        """(lanes, n) the inverse Hessian times the gradient, over the free variables."""
        blocked = self.gate.space.blocked(self.x, self.g, self.owners)
        g = (self.g if blocked is None else self.g.masked_fill(blocked, 0.0)).unsqueeze(1)
        u = g.bmm(self.s.mT).bmm(self.r_inverse.mT)
        q = g.baddbmm(u, self.y, alpha=-1).mul_(self.diagonal.unsqueeze(1))
        p = (self.sy * u).baddbmm_(q, self.y.mT, alpha=-1).bmm(self.r_inverse)
        direction = q.baddbmm_(p, self.s).squeeze(1)
        return direction if blocked is None else direction.masked_fill_(blocked, 0.0)

    def _remember(self, s: Tensor, y: Tensor, curvature: Tensor, useful: Tensor) -> None:
        slot, useless = self.slot, ~useful
        self.slot = (slot + 1) % self.s.shape[1]
        if self.gate.space.box is not None:
            y = y.masked_fill(s == 0, 0.0)  # The curvature of the face that the lane is on.
        y = y.masked_fill(useless, 0.0)
        inverse = curvature.reciprocal().masked_fill_(useless, 0.0)
        self.s.select(1, slot).copy_(s)
        self.y.select(1, slot).copy_(y)
        self.sy.select(2, slot).copy_(curvature.masked_fill(useless, 0.0))
        # The oldest pair is the first row of R, so dropping it leaves the rest of R⁻¹ as it is.
        self.r_inverse.select(1, slot).zero_()
        self.r_inverse.select(2, slot).zero_()
        column = y.unsqueeze(1).bmm(self.s.mT).bmm(self.r_inverse.mT).squeeze(1)
        column.select(1, slot).fill_(-1.0)
        self.r_inverse.select(2, slot).addcmul_(column, inverse, value=-1)
        self._rescale(s, y, curvature, inverse, useful)

    def _rescale(self, s: Tensor, y: Tensor, curvature: Tensor, inverse: Tensor, useful: Tensor) -> None:
        """Choose the diagonal: a scale for each variable while that predicts pairs better."""
        s_squared, y_squared = s.square().mul_(inverse), y.square().mul_(inverse)
        plain_y = y_squared.sum(1, keepdim=True)
        # Each misfit is 1 if its diagonal maps y to a multiple of s, and larger if not.
        plain_misfit = plain_y * s_squared.sum(1, keepdim=True)
        shaped_misfit = dot(y_squared, self.shape) * dot(s_squared, self.shape.reciprocal())
        gain = (plain_misfit / shaped_misfit).log_().nan_to_num_(0.0, 0.0, 0.0)
        self.evidence = self.evidence.lerp(gain, K.evl)
        self.ss = s_squared.add_(self.ss, alpha=K.decay)
        self.yy = y_squared.add(self.yy, alpha=K.decay)
        ss = self.ss.add(self.ss.sum(1, keepdim=True), alpha=K.reg / s.shape[1])
        self.shape = ss.div_(self.yy.add(self.yy.sum(1, keepdim=True), alpha=K.reg / s.shape[1])).sqrt_()
        shape = self.shape.where(self.evidence > K.evt, 1.0)
        self.diagonal = (shape / dot(y_squared, shape)).where(useful, self.diagonal)
