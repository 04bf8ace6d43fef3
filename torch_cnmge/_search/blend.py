"""Partition crossover for sparse problems: take from a rival each stretch where it is better."""

import numpy as np
import torch
from torch import Tensor

from .._local.hessians.banded import BandedSystem
from .._local.lanes import Ends, Verdict
from .._objective.owners import SOLE, to_device
from .cohort import Cohort

_NODES = 12  # Of Gauss-Legendre quadrature.
_RIVALS = 3


def blend_with_leader(cohort: Cohort, children: Ends) -> None:
    """Offer as a parent the best of the leader and the best few `children`, stretch by stretch."""
    band, plan = cohort.toolkit.band, cohort.plan
    if band is None or band.hub_count or not plan.can_use("blend", _NODES * _RIVALS):
        return
    if plan.vectors < 8 * _NODES:
        return
    x = cohort.state.parents.x[:, 0]
    for rival in children.x[0, children.f[0].argsort()[:_RIVALS]].split(1):
        x = _blend(cohort, band, x, rival)
    x, f = cohort.objective.values(x, SOLE)
    cohort.admit(Ends(x.unsqueeze(0), f.unsqueeze(0), np.full((1, 1), int(Verdict.RUNNING))))


def _blend(cohort: Cohort, band: BandedSystem, x: Tensor, rival: Tensor) -> Tensor:
    """Stretches that are not coupled through a variable that differs change f independently, so
    the integral of the gradient from `x` to `rival` (1, n) splits among them."""
    move = rival - x
    nodes, weights = (
        to_device(array, x.device).to(x.dtype) for array in np.polynomial.legendre.leggauss(_NODES)
    )
    path = x.addcmul((nodes.unsqueeze(1) + 1) / 2, move)
    rise = (weights @ cohort.objective.evaluate(path, SOLE).g) * move[0]  # (n,)

    ordering = band.ordering
    order, piece = to_device(ordering.order, x.device), to_device(ordering.piece, x.device)
    differs = (move.abs() > 1e-2 * cohort.space.reach(x, SOLE))[0, order]
    # A stretch starts with each piece, and after a run of equal variables as long as the band.
    recent = torch.nn.functional.pad(differs, (ordering.width, 0)).unfold(0, ordering.width + 1, 1)
    stretch = piece + (~recent.any(1)).cumsum(0)
    totals = x.new_zeros(2 * len(order) + 1).index_add_(0, stretch, rise[order])
    better = (totals[stretch] < 0)[to_device(ordering.position, x.device)]
    return rival.where(better, x)
