"""Smooth moves, for variables on a chain or a mesh, whose coupling undoes any rough one."""

import torch
from torch import Tensor

from .context import OperatorContext

PROBES = 6  # About what the Hessian of a narrow band costs.
_WAVES = 2.0, 30.0  # Correlation lengths along the band.


def smooth_hops(ctx: OperatorContext, count: int) -> Tensor:
    """A parent or `x0`, plus noise that two solves with a shifted Hessian have smoothed."""
    band = ctx.hessians.band
    assert band is not None
    fits = int(ctx.plan.vectors * ctx.n / (2 * band.entries * len(ctx.parents.x)))
    most = max(fits, 1)
    return torch.cat([_hops(ctx, min(most, count - i)) for i in range(0, count, most)], dim=1)


def _hops(ctx: OperatorContext, count: int) -> Tensor:
    band, x, tags = ctx.hessians.band, ctx.parent(count), ctx.tags.repeat(count)
    assert band is not None
    hessian = band.measure(x.flatten(0, 1), tags, False, None)[1]
    # Its own soft modes follow the parent's shape; those of its couplings alone do not.
    matrix = hessian.where(ctx.uniform(count).flatten(0, 1) < 0.4, band.laplacian(hessian))
    metric = band.diagonal(matrix).abs()
    metric = metric + metric.mean(1, keepdim=True) * 1e-6
    shift = metric * (ctx.log_uniform(count, *_WAVES).flatten(0, 1) / band.blocks) ** 2
    move = ctx.normal(count).flatten(0, 1)
    for _ in range(2):
        move = band.definite_step(matrix, shift, metric, move * metric, tags)
        move = move / move.square().mean(1, keepdim=True).sqrt()
    length = ctx.extent(x, uneven=0.0) * ctx.log_uniform(count, 0.3, 2.0)
    base = ctx.either(x, ctx.own(ctx.space.x0), count, 0.6)
    return ctx.reflect(base + move.nan_to_num(0.0, 0.0, 0.0).view(x.shape) * length)
