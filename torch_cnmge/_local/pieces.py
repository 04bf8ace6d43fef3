"""Newton descent of a sum of independent pieces, each piece as a lane of its own.

With one step length for all, the piece that is doing worst holds back the rest.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._objective.bounds import Box
from .._objective.owners import SOLE, Owners, to_device, to_host
from .._objective.space import Space
from .descent import Goal
from .hessians.banded import BandedSystem
from .hessians.systems import DenseSystem
from .lanes import dot
from .newton import NewtonDescent

_CHECK_EVERY = 4


class _Pieces(NewtonDescent):
    """A piece has no value of its own, so each trial is valued relative to the lowest point."""

    def __init__(self, band: BandedSystem, x: Tensor, goal: Goal) -> None:
        self.band, whole = band, band.curvature.objective.space
        box = whole.box and Box(band.cut(whole.box.lower, 0.0), band.cut(whole.box.upper, 0.0))
        space = Space(band.cut(whole.x0, 0.0), box)
        pieces = np.arange(band.blocks)
        owners = Owners(pieces, to_device(pieces, x.device))
        system = DenseSystem(band.curvature, band.block)
        super().__init__(system, band.cut(x, 0.0), owners, goal, space=space)

    def step(self) -> None:
        super().step()
        self.f = torch.zeros_like(self.f)

    def _measure(self, x: Tensor) -> tuple[Tensor, Tensor]:
        band = self.band
        here, packed = band.measure(band.join(x), SOLE, self.goal.exact, None)
        x, g, hessian = band.cut(here.x, 0.0), band.cut(here.g, 0.0), band.blocks_of(packed)
        row = torch.cat([x, g, hessian], dim=1)
        if not hasattr(self, "lowest"):
            return torch.zeros_like(x[:, 0]), row
        # Hermite's rule, which is exact for a quartic.
        old_x, old_g, old_hessian = self._unpack(self.lowest)
        s = x - old_x
        outer = (s.unsqueeze(1) * s.unsqueeze(2)).flatten(1)
        rise = dot(g + old_g, s) / 2 + dot(old_hessian - hessian, outer) / 12
        return rise.squeeze(1).nan_to_num(math.inf, math.inf, math.inf), row


def descend_pieces(band: BandedSystem, x: Tensor, goal: Goal, rounds: int) -> Tensor:
    """Where the pieces of `x` (1, n) end. The rule can err, so the caller must evaluate it."""
    pieces = _Pieces(band, x, goal)
    for _ in range(0, rounds, _CHECK_EVERY):
        for _ in range(_CHECK_EVERY):
            pieces.step()
        pieces.gate.check_stops()
        if not to_host((pieces.last_stride() > goal.xtol).any()):
            break
    return band.join(pieces.x)
