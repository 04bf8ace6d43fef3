"""Full BFGS with a weak Wolfe search, which converges to minima that lie on kinks.

A kink acts as unbounded curvature. The full matrix learns each one that is crossed and never
forgets it, so its steps come to run along them all (Lewis and Overton, 2013).
"""

import math

import torch
from torch import Tensor

from .._objective.objective import Objective
from .._objective.owners import Owners
from .descent import Descent, Goal
from .lanes import dot

_FIRST_STRIDE = 1e-3  # Of `Space.reach`.


class KinkDescent(Descent):
    """Each round tries one step length; a lane moves when its own line search ends."""

    def __init__(self, objective: Objective, x: Tensor, owners: Owners, goal: Goal) -> None:
        super().__init__(objective, owners, goal)
        self.x, self.f, self.g = objective.evaluate(x, owners)
        self.f_at_check = self.f
        reach = objective.space.reach(self.x, owners)
        steepest = (self.g * reach).abs().amax(1, keepdim=True)
        self.inverse = (_FIRST_STRIDE * reach * reach / steepest).nan_to_num(0.0, 0.0).diag_embed()
        self.length = torch.ones_like(steepest)  # (lanes, 1) between `short` and `long`
        self.short, self.long = torch.zeros_like(steepest), torch.full_like(steepest, math.inf)

    def last_stride(self) -> Tensor:
        return (self.move / self.gate.space.reach(self.x, self.owners)).abs().amax(1)

    def step(self) -> None:
        space = self.gate.space
        blocked = space.blocked(self.x, self.g, self.owners)
        free = self.g if blocked is None else self.g.masked_fill(blocked, 0.0)
        direction = self.inverse.bmm(free.unsqueeze(2)).squeeze(2)
        if blocked is not None:
            direction = direction.masked_fill(blocked, 0.0)
        x, f, g = self.gate.evaluate(self.x.addcmul(direction, self.length, value=-1), self.owners)
        self.move = s = x - self.x
        self.hope = slope = dot(self.g, s)
        new_slope = dot(g, s)
        falls = self.fall_to(f, slope, new_slope) > 0
        flattens = new_slope > slope * 0.5
        # A search that has closed in on a jump, or on a bound, takes what it has.
        cornered = (self.long - self.short < self.length * 1e-3) | (self.length > 1e6)
        accept = falls & (flattens | cornered)

        self.short = self.length.where(falls, self.short).masked_fill(accept, 0.0)
        self.long = self.long.where(falls, self.length).masked_fill(accept, math.inf)
        bisected = ((self.short + self.long) / 2).where(self.long < math.inf, self.length * 2)
        self.length = bisected.masked_fill(accept, 1.0)
        y = g - self.g if blocked is None else (g - self.g).masked_fill(s == 0, 0.0)
        self._update(s, y, (new_slope - slope).reciprocal(), accept & flattens)
        self.x, self.g = x.where(accept, self.x), g.where(accept, self.g)
        self.f = f.where(accept.squeeze(1), self.f)

    def _update(self, s: Tensor, y: Tensor, inverse_curvature: Tensor, useful: Tensor) -> None:
        image = self.inverse.bmm(y.unsqueeze(2)).squeeze(2)
        half = (s * (1 + inverse_curvature * dot(y, image)) / 2 - image) * inverse_curvature
        change = half.masked_fill(~useful, 0.0).unsqueeze(2) * s.unsqueeze(1)
        self.inverse = self.inverse + change + change.mT
