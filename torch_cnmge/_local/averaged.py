"""A descent on noisy gradients: schedule-free Adam (Defazio et al. 2024), on lanes.

Each lane takes Adam's steps with a constant rate, and keeps a running average of its iterates.
The average needs no decay of the rate to settle. Gradients are taken close to the average, so the
values that come with them show how good the average is, at no further cost.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.bounds import Box
from .descent import Cost

AVERAGED_COST = Cost(order=1, gradients=1, vectors=12, can_be_native=True)
_LEAD = 0.1  # Gradients are taken this share of the way from the average to the iterate.
_RECENCY = 6.0  # After t steps, the average mostly covers the last t / this.
_FADING = 0.01  # The weight of each new gradient in the running mean of squares.
_ROUNDINGS = 30  # A slope below this many eps times the lane's largest slope is rounding error.


def exceeds_rounding(sizes: Tensor, eps: float) -> Tensor:
    """Which of the `sizes` (..., n) of a gradient's slopes are more than its rounding error."""
    return sizes > sizes.amax(-1, keepdim=True).mul_(_ROUNDINGS * eps)


class Averaged(NamedTuple):
    """The first three are (problems, lanes, n), and the others (problems, lanes, 1)."""

    x: Tensor  # The average, which is the lane's answer.
    iterate: Tensor
    squares: Tensor  # The mean square of the gradient.
    steps: Tensor
    rate: Tensor  # The length of a step, in units of each variable.

    @staticmethod
    def at(x: Tensor, rate: float) -> "Averaged":
        zero = torch.zeros_like(x[..., :1])
        return Averaged(x, x, torch.zeros_like(x), zero, zero + rate)

    def propose(self) -> Tensor:
        return self.x.lerp(self.iterate, _LEAD)

    def update(self, grad: Tensor, unit: Tensor, box: Box | None, eps: float) -> "Averaged":
        """`grad` is at the proposal. `unit` and the `box` broadcast to (problems, lanes, n)."""
        steps, slope = self.steps + 1, grad.nan_to_num(0.0, 0.0, 0.0) * unit
        squares = self.squares.lerp(slope * slope, steps.reciprocal().clamp_min_(_FADING))
        size = squares.sqrt()
        # Adam would give rounding error a full step, so a variable with no effect would wander.
        move = slope.div_(size).where(exceeds_rounding(size, eps), 0.0).mul_(unit)
        iterate = self.iterate.addcmul(move, self.rate, value=-1)
        iterate = iterate if box is None else iterate.clamp_(*box)
        x = self.x.lerp(iterate, _RECENCY / (steps + (_RECENCY - 1)))
        return Averaged(x, iterate, squares, steps, self.rate)
