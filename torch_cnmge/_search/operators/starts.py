"""Starts: points that do not depend on the parents."""

import math

import torch
from torch import Tensor

from .context import OperatorContext


def given(ctx: OperatorContext) -> Tensor | None:
    """The user's points, lowest first. All are evaluated now, so even a short run sees them."""
    if ctx.plan.starts.points is None:
        return None
    x = ctx.tags.gather(ctx.plan.starts.points)
    point, f = ctx.plan.objective.values(x.flatten(0, 1), ctx.tags.repeat(x.shape[1]))
    return point.view(x.shape).gather(1, f.view(len(x), -1, 1).argsort(1).expand_as(x))


def first(ctx: OperatorContext, count: int) -> list[Tensor]:
    """The starts of the first generation, besides `x0`. For a model, half are typical ones."""
    plan = ctx.plan
    like = count if plan.starts.is_own else (count + 1) // 2 * plan.is_model
    farthest = 10.0 if plan.structure.is_vector else 3.0
    parts = [typical(ctx, like)] if like > 0 else []
    return [*parts, fresh(ctx, count - like, 0.3, farthest)] if count > like else parts


def typical(ctx: OperatorContext, count: int) -> Tensor:
    """Starts like `x0`: from the initialiser, or else in imitation of one."""
    group = min(ctx.plan.screened(count), 4)  # Drawing from an initialiser is slow.
    return ctx.best_of(draw_typical(ctx, count * group), group)


def draw_typical(ctx: OperatorContext, count: int) -> Tensor:
    """(problems, count, n) points like `x0`, which are not evaluated."""
    source = ctx.plan.starts
    if source.initialiser is None:
        return ctx.reflect(_resampled(ctx, count))
    x = source.draw(count, ctx.generator)
    x = x if ctx.tags.index is None else x.index_select(0, ctx.tags.index)
    return ctx.reflect(x if source.unset is None else _resampled(ctx, count).where(source.unset, x))


def _resampled(ctx: OperatorContext, count: int) -> Tensor:
    """Each tensor of `x0` drawn anew with its own mean and spread, or else shifted at random."""
    x0, is_sample = ctx.own(ctx.space.x0), ctx.plan.structure.is_sample
    size, noise = ctx.units.magnitude(x0).masked_fill(x0 == 0, 1.0), ctx.normal(count)
    x = x0.addcmul(noise, size * (ctx.log_uniform(count, 0.1, 1.5) if is_sample else 1.0))
    for table in ctx.plan.structure.tables:
        entries, shifted = x0[..., table.place], x[..., table.place]
        if table.is_spread:
            spread_noise = noise[..., table.place] * ctx.log_uniform(count, 0.7, 1.4)
            new = _like_columns(entries, 1, spread_noise)
            if table.width > 1:  # Columns may be different quantities, or all alike.
                by_column = _like_columns(entries, table.width, spread_noise)
                new = ctx.either(by_column, new, count, 0.6)
            x[..., table.place] = ctx.either(new, shifted, count) if table.may_mix_units else new
        elif is_sample:  # An initialiser often sets some tensors to a constant.
            x[..., table.place] = ctx.either(entries.lerp(shifted, 0.02), shifted, count)
    return x if is_sample else ctx.restrained(x, x0)


def _like_columns(entries: Tensor, columns: int, noise: Tensor) -> Tensor:
    """Give `noise` (problems, count, size) the mean and spread of each column of `entries`."""
    spread, mean = torch.std_mean(entries.unflatten(2, (-1, columns)), dim=2, keepdim=True)
    return mean.addcmul(noise.unflatten(2, (-1, columns)), spread).flatten(2)


def fresh(ctx: OperatorContext, count: int, low: float, high: float) -> Tensor:
    """Points in the box, or else around `x0` or the origin at `low` to `high` times its size."""
    space, group = ctx.space, ctx.plan.screened(count)
    cube = _latin_hypercube(ctx, count * group)
    # The points of a group share their random choices, so that screening compares like with like.
    draws = torch.cat([ctx.uniform(count, 4), ctx.log_uniform(count, low, high)], dim=2)
    which_size, evenness, centre, boxed, scale = draws.split(1, 2)
    # Sizes that were corrected at one minimum need not suit the others.
    size = ctx.own(space.size).where(which_size < 0.6, ctx.own(space.start_size))
    # A start that is tiny by accident says nothing about units, so some children use a size of 1.
    even_size = size.mean(2, keepdim=True).where(evenness < 0.85, 1.0)
    extent = size.where(evenness < 0.4, even_size) * scale
    origin = 0.0 if space.origin is None else ctx.own(space.origin) * (which_size < 0.6)
    width = extent * math.sqrt(12)  # Of a uniform draw whose standard deviation is `extent`.
    corner = ctx.own(space.x0).where(centre < 0.6, origin) - width / 2
    if space.box is not None:
        lower, whole = ctx.own(space.box.lower), ctx.own(space.box.upper) - ctx.own(space.box.lower)
        in_box = (whole < math.inf) & ((boxed < 0.8) | (extent > whole))
        corner, width = lower.where(in_box, corner), whole.where(in_box, width)
    cube = cube.unflatten(1, (count, group))
    x = ctx.reflect(corner.unsqueeze(2).addcmul(cube, width.unsqueeze(2)).flatten(1, 2))
    return ctx.best_of(ctx.restrained(x, ctx.own(space.x0)), group)


def _latin_hypercube(ctx: OperatorContext, count: int) -> Tensor:
    """(problems, count, n) in the unit cube, with one point in each stratum of every variable."""
    if count < 8 or count * ctx.n > 2048:  # Strata gain nothing that is worth the sort.
        return ctx.uniform(count, ctx.n)
    jitter = ctx.uniform(count, ctx.n)
    # Sorting is slow, so the problems of a batch share one order, each with shifts of its own.
    order = torch.empty_like(jitter[:1]).uniform_(generator=ctx.generator).argsort(1)
    return jitter.add_(order).div_(count).add_(ctx.uniform(1, ctx.n)).frac_()
