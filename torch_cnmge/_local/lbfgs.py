"""Projected L-BFGS on lanes, with one trial point a round in place of a line search."""

import math

import torch
from torch import Tensor

from .._objective.objective import Objective
from .._objective.owners import Owners
from .descent import Descent, Goal
from .lanes import constants, dot

_FIRST_RADIUS = 0.1  # Of the length of `Space.reach`.
_SCALE_FLOOR = 1e-4  # Of the mean square: keeps a variable that has not moved from dividing by 0.
_CONVINCING = 0.2  # The log of the gain in fit at which the learnt scales are used.


class QuasiNewton(Descent):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

    All lanes write their pairs to the same slot of a ring; a lane with no usable pair writes a
    null one. The inverse of the triangle R = triu(S Yᵀ) is kept up to date, so a direction takes
    six small products however many pairs there are.

    Unless `shaped` is false, which saves memory, it also learns a scale for each variable.
    """

    def __init__(
        self,
        objective: Objective,
        x: Tensor,
        owners: Owners,
        goal: Goal,
        pairs: int,
        shaped: bool = True,
    ) -> None:
        super().__init__(objective, owners, goal)
        self.x, self.f, self.g = objective.evaluate(x, owners)
        self.f_at_check, self.number = self.f, constants(x)
        lanes, n = x.shape
        self.rounds = 0
        self.s = x.new_zeros(lanes, pairs, n)
        self.y = x.new_zeros(lanes, pairs, n)
        self.sy = x.new_zeros(lanes, 1, pairs)
        self.r_inverse = x.new_zeros(lanes, pairs, pairs)
        reach = objective.space.reach(self.x, owners)
        self.radius = _FIRST_RADIUS * torch.linalg.vector_norm(
            reach, dim=1, keepdim=True
        )  # (lanes, 1)
        self.stretch = torch.ones_like(self.radius)
        # (lanes, n or 1) the diagonal guess at the inverse Hessian: first, a step to the radius.
        steepest = torch.linalg.vector_norm(self.g, math.inf, dim=1, keepdim=True)
        self.diagonal = (self.radius / steepest).nan_to_num_(0.0, 0.0)
        # Fading sums of s² and y² for each variable, the scales that they suggest, and how much
        # better those have predicted the pairs than a single scale has.
        self.shaped = shaped
        self.squares = x.new_zeros(lanes, 2, n * shaped)
        self.shape = x.new_ones(lanes, 2, n * shaped)  # The inverse scales, then the scales.
        self.evidence = torch.zeros_like(self.radius)

    def last_stride(self) -> Tensor:
        relative = self.move / self.gate.space.reach(self.x, self.owners)
        return torch.linalg.vector_norm(relative, math.inf, dim=1)

    def step(self) -> None:
        c, direction = self.number, self._direction()
        length = torch.linalg.vector_norm(direction, dim=1, keepdim=True)
        fraction = self.stretch.fmin(self.radius / length)
        x, f, g = self.gate.evaluate(self.x.addcmul(direction, fraction, value=-1), self.owners)
        self.move = s = x - self.x
        self.hope = slope = dot(self.g, s)
        new_slope = dot(g, s)
        fall = self.fall_to(f, slope, new_slope)
        accept = fall > c[0]
        curvature = new_slope - slope
        # A step that failed narrowly still tells the curvature, which matters most at a kink.
        useful = (curvature > slope.abs().mul_(c[1e-8])) & (fall > slope * c[3])
        self._remember(s, g - self.g, curvature, useful)

        # After a failure, go to the lowest point of the parabola through both values.
        retreat = (slope / (fall + slope)).fmax(c[0.2]).fmin(c[1]).mul_(c[0.5])
        length *= fraction
        self.radius = self.radius.fmax(length * c[2]).where(accept, length * retreat)
        still_steep = accept & (new_slope < slope * c[0.9])
        self.stretch = (fraction * c[4]).fmax(c[1]).where(still_steep, c[1])
        self.x, self.g = x.where(accept, self.x), g.where(accept, self.g)
        self.f = f.where(accept.squeeze(1), self.f)

    def _direction(self) -> Tensor:
        """(lanes, n) the inverse Hessian times the gradient, over the free variables."""
        zero, blocked = self.number[0], self.gate.space.blocked(self.x, self.g, self.owners)
        g = (self.g if blocked is None else zero.where(blocked, self.g)).unsqueeze(1)
        u = g.bmm(self.s.mT).bmm(self.r_inverse.mT)
        q = g.baddbmm(u, self.y, alpha=-1).mul_(self.diagonal.unsqueeze(1))
        p = (self.sy * u).baddbmm_(q, self.y.mT, alpha=-1).bmm(self.r_inverse)
        direction = q.baddbmm_(p, self.s).squeeze(1)
        return direction if blocked is None else zero.where(blocked, direction)

    def _remember(self, s: Tensor, y: Tensor, curvature: Tensor, useful: Tensor) -> None:
        c, slot = self.number, self.rounds % self.s.shape[1]
        self.rounds += 1
        if self.gate.space.box is not None:
            y = y.where(s.bool(), c[0])  # The curvature of the face that the lane is on.
        y = y.where(useful, c[0])
        inverse = curvature.reciprocal().where(useful, c[0])
        self.s.select(1, slot).copy_(s)
        self.y.select(1, slot).copy_(y)
        self.sy.select(2, slot).copy_(curvature.where(useful, c[0]))
        # The oldest pair is the first row of R, so dropping it leaves the rest of R⁻¹ as it is.
        self.r_inverse.select(1, slot).zero_()
        new_column = self.r_inverse.select(2, slot).zero_()
        column = y.unsqueeze(1).bmm(self.s.mT).bmm(self.r_inverse.mT).squeeze(1)
        column.select(1, slot).fill_(-1.0)
        new_column.addcmul_(column, inverse, value=-1)
        # The scales change slowly, and cost a third of a round's operations.
        if self.shaped and (self.rounds <= 4 or self.rounds % 3 == 0):
            self._rescale(torch.stack([s, y], dim=1), inverse, useful)
        else:
            self.diagonal = self.diagonal * (curvature / dot(y * self.diagonal, y)).where(
                useful, c[1]
            )

    def _rescale(self, pair: Tensor, inverse: Tensor, useful: Tensor) -> None:
        """Choose the diagonal: a scale for each variable, while that predicts the pairs better."""
        c = self.number
        squares = (pair * inverse.unsqueeze(2)).mul_(pair)  # (lanes, 2, n)
        # Each misfit, a product of two sums, is 1 if its diagonal maps y to a multiple of s.
        gain = (squares.sum(2) / (squares * self.shape).sum(2)).prod(1, keepdim=True).log_()
        self.evidence = self.evidence.lerp(gain.nan_to_num_(0.0, 0.0, 0.0), 0.3)
        self.squares = squares.add(self.squares, alpha=0.9)
        floor = self.squares.sum(2, keepdim=True)
        s_squared, y_squared = self.squares.add(floor, alpha=_SCALE_FLOOR / pair.shape[2]).unbind(1)
        scales = s_squared.div_(y_squared).sqrt_()
        self.shape = torch.stack([scales.reciprocal(), scales], dim=1)
        scales = scales.where(self.evidence > c[_CONVINCING], c[1])
        self.diagonal = (scales / dot(squares.select(1, 1), scales)).where(useful, self.diagonal)
