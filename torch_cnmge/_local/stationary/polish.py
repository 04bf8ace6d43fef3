"""Newton's method from points that are nearly zeros, for as long as it still helps."""

import torch
from torch import Tensor

from ..._objective.owners import Owners
from ..lanes import Lanes, verdicts
from .field import Field
from .frame import Frame, backward_error, effect
from .modes import decompose
from .roaming import SYMMETRY_DAMPING

_MISSES = 3  # Steps in a row that do not help, after which the rest is noise.
_DRIFT = 0.1  # A lane that moves this share of the frame's length is sliding down a tail.


class Polish(Lanes):
    """`x` is the best point so far. The iteration goes on from `point`, better or not."""

    def __init__(self, field: Field, frame: Frame, x: Tensor, owners: Owners) -> None:
        self.field, self.frame, self.gate, self.owners = field, frame, field.gate, owners
        (self.x, self.f, self.g), self.matrix = field.linearise(x, owners)
        self.start = self.point = self.x
        self.error = backward_error(self.g, self.matrix, frame.rounding(self.x))  # In roundings.
        self.misses = torch.zeros_like(self.error)

    def step(self) -> None:
        frame = self.frame
        modes = decompose(self.matrix, frame.scale, self.field.symmetric)
        part = modes.components(self.g)
        noise = effect(self.matrix, frame.rounding(self.point)).unsqueeze(1) @ modes.left.abs()
        # Dividing noise by a zero mode's eigenvalue would throw the point along that mode.
        signal = part.abs() > noise.squeeze(1) / (4 * part.shape[1])
        longest = (frame.length(self.point) / frame.scale).amax(1, keepdim=True)
        damping = SYMMETRY_DAMPING * (part * signal).abs().amax(1, keepdim=True) / longest
        slopes = modes.values + damping * (damping / modes.values)
        amounts = (-part / slopes).nan_to_num(0.0, 0.0, 0.0) * signal
        wild = (part.abs() <= noise.squeeze(1)) & (amounts.abs() > self.gate.space.eps**0.5)
        step = modes.step(amounts.masked_fill(wild, 0.0))
        (self.point, f, self.g), self.matrix = self.field.linearise(self.point + step, self.owners)
        error = backward_error(self.g, self.matrix, frame.rounding(self.point))
        better = (error < self.error) & (f < torch.inf).unsqueeze(1)
        self.misses = (self.misses + 1) * ~better
        self.x, self.f = self.point.where(better, self.x), f.where(better[:, 0], self.f)
        self.error = error.where(better, self.error)

    def judge(self) -> Tensor:
        drift = ((self.x - self.start) / self.frame.length(self.start)).abs().amax(1) > _DRIFT
        return verdicts(((self.error <= 2) | (self.misses >= _MISSES))[:, 0] & ~drift, drift)
