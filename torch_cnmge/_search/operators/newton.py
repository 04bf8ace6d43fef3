"""Children made with Hessians."""

import torch
from torch import Tensor

from ..._linalg.banded import BandedSystem
from ..._local import Newton
from ..._local.solver import run_lanes
from .context import OperatorContext


def coarse(ctx: OperatorContext, count: int) -> Tensor:
    """Newton steps on secants so wide that they smooth out the local minima of a funnel."""
    x, system = ctx.parent(count, bias=4), ctx.hessians.cheap
    assert system is not None
    # At a local minimum the gradient is zero, and says nothing of the funnel.
    x = x.addcmul(ctx.normal(count), ctx.extent(x), value=0.03)
    stencil = ctx.log_uniform(count, 0.3, 3e3).flatten(0, 1)
    solver = Newton(system=system, stencil=stencil, rounds=8, check_every=8)
    ends = run_lanes(solver, ctx.plan.objective, x.flatten(0, 1), ctx.tags.repeat(count))
    return ends.x.view(x.shape)


def smooth_hops(ctx: OperatorContext, count: int) -> Tensor:
    """A parent or `x0` plus smooth noise. The coupling of a chain or mesh undoes rough moves."""
    band = ctx.hessians.band
    assert band is not None
    at_once = max(1, int(ctx.plan.vectors * ctx.n / (2 * band.entries * len(ctx.parents.x))))
    counts = [min(at_once, count - done) for done in range(0, count, at_once)]
    return torch.cat([_smooth_hops(ctx, band, part) for part in counts], dim=1)


def _smooth_hops(ctx: OperatorContext, band: BandedSystem, count: int) -> Tensor:
    """Two solves with a shifted Hessian smooth white noise, to 2 to 30 waves along the band."""
    x, tags = ctx.parent(count), ctx.tags.repeat(count)
    hessian = band.measure(x.flatten(0, 1), tags, False, None)[1]
    # The Hessian's soft modes follow the parent's shape, and those of its couplings alone do not.
    matrix = hessian.where(ctx.uniform(count).flatten(0, 1) < 0.4, band.laplacian(hessian))
    metric = band.diagonal(matrix).abs()
    metric = metric + metric.mean(1, keepdim=True) * 1e-6
    shift = metric * (ctx.log_uniform(count, 2.0, 30.0).flatten(0, 1) / band.blocks) ** 2
    move = ctx.normal(count).flatten(0, 1)
    for _ in range(2):
        move = band.definite_step(matrix, shift, metric, move * metric, tags)
        move = move / move.square().mean(1, keepdim=True).sqrt()
    length = ctx.extent(x, uneven=0.0) * ctx.log_uniform(count, 0.3, 2.0)
    base = ctx.either(x, ctx.own(ctx.space.x0), count, 0.6)
    return ctx.reflect(base + move.nan_to_num(0.0, 0.0, 0.0).view(x.shape) * length)
