"""Idle variables, which have no effect on f. The search holds them at their starts.

An idle variable's gradient is exactly zero, or else it is rounding error, which a descent would
follow until the formula breaks down. A variable that only lies on a plateau, or whose size is far
too small, must not be held. So the test is repeated in each generation, and a variable that has
once shown an effect is free for good.

Among the parameters of a module, only a gradient counts as an effect. Torch keeps constants there
that no gradient reaches, such as the signs of `parametrizations.orthogonal`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import ROUNDING, take_rows
from .._local.subset import ProblemSubset
from .operators.context import OperatorContext

_PAIRS = 4  # The number of pairs of close points whose gradients are compared.
_RANDOM = 0.1  # Gradients are rounding error if those of the pairs differ by this share.
_MOST_POINTS = 512
_NUDGE = 0.3  # Of the reach: how far held variables are moved to see the value change.
_ROUNDINGS = 64 * ROUNDING  # A long calculation, such as `matrix_exp`, rounds this much.
_MARGIN = 12  # A held variable is freed only by an effect this many times that error.
# Powers k of ten. A plateau may end at x plus or minus the reach times 10^k, or at x times 10^k.
_OUTWARD, _INWARD = (1, 2, 4, 6, 9, 12, 16, 22, 28), (-2, -4, -8, -16, -math.inf)


def hold_idle(ctx: OperatorContext, subset: ProblemSubset) -> None:
    """Before the first generation. Nothing is evaluated if every variable has a slope at `x0`."""
    objective, space, tags = subset.objective, subset.space, subset.tags
    if not ctx.plan.profile.uses_symmetry or objective.is_noisy or not ctx.plan.affords(32):
        return
    x0, f0, g0 = map(subset.rows, (space.x0, objective.start_value, objective.start_grad))
    if objective.derivative.is_differenced:
        _, f0, g0 = objective.evaluate(x0, tags)
    is_free = ~subset.rows(space.is_fixed)
    idle = is_free & ~_has_effect(subset, x0[:, None], f0[:, None], g0[:, None])
    if not to_host((idle & f0.isfinite().unsqueeze(1)).any()):
        return
    first = _around(ctx, x0.unsqueeze(1), idle, 1)
    idle &= ~_has_effect(subset, *_evaluate(subset, first))
    if not to_host(idle.any()):
        return

    x = _around(ctx, x0.unsqueeze(1), idle, _PAIRS)
    beside = x.addcmul(ctx.normal(_PAIRS), subset.units.reach(x), value=space.precision.half)
    x, f, g = _evaluate(subset, torch.cat([x, beside], dim=1))
    idle &= ~_has_effect(subset, x, f, g) & f.isfinite().any(1, keepdim=True)
    a, b = g.where(f.isfinite().unsqueeze(2), 0.0).chunk(2, dim=1)
    change = ((a - b).abs() / (a.abs() + b.abs())).nanmean(1)  # NaN where all are zero.
    idle &= ~(change < _RANDOM)  # A tiny but true gradient is smooth.
    is_zero = idle & change.isnan()
    if to_host(is_zero.any()):
        idle &= ~(is_zero & _ends_plateau(subset, x0, f0, g0, is_zero))
    # If every variable looks idle, then x0 is on a plateau, and none is held.
    idle &= (is_free & ~idle).any(1, keepdim=True)
    if to_host(idle.any()):
        space.hold(idle, tags)
        free_active(ctx, subset)
        _forget_moved(subset)


def _forget_moved(subset: ProblemSubset) -> None:
    """The probes before the search have moved every variable, and one may have become the best."""
    objective, space = subset.objective, subset.space
    assert space.held is not None
    has_moved = to_host(subset.rows(((objective.best.read().x != space.x0) & space.held).any(1)))
    moved = subset.where(has_moved)
    if has_moved.any() and objective.budget.has_room(moved.tags, len(moved.problems)):
        objective.best.forget(moved.index)
        objective.evaluate(moved.rows(space.x0), moved.tags)


def free_active(ctx: OperatorContext, subset: ProblemSubset) -> np.ndarray:
    """Free the held variables that have an effect around the parents, or at other starts.

    Returns (problems,) whether any was freed.
    """
    space = subset.space
    if space.held is None or not to_host((held := subset.rows(space.held)).any()):
        return np.zeros(len(subset.problems), dtype=bool)
    room = min(ctx.plan.free_gradients, ctx.plan.points / len(held))
    count = int(max(1, min(room, _MOST_POINTS)))
    # Where many points are cheap, half of them move every variable far.
    far = held.unsqueeze(1) | (torch.arange(count, device=held.device) % 2 == 1).unsqueeze(1)
    x, f, g = _evaluate(subset, _around(ctx, ctx.parent(count, bias=4), far, count))
    # Large terms at those points can hide a small effect that matters at the best point.
    best = take_rows(subset.objective.best.read(), subset.index)
    is_active = _moves_value(ctx, subset, held, best.x, best.fun)
    effects = _effects(subset, x, f, g) * held.unsqueeze(1)
    if to_host((has_slope := effects.amax(1) > _MARGIN).any()):
        # Far out, rounding error can pass for a slope, so the values must confirm the steepest.
        place = torch.arange(len(x), device=x.device), effects.amax(2).argmax(1)
        is_active |= has_slope & _moves_value(ctx, subset, held, x[place], f[place])
    if (freed := to_host(is_active.any(1))).any():
        space.hold(held & ~is_active, subset.tags)
    return freed


def _moves_value(
    ctx: OperatorContext, subset: ProblemSubset, held: Tensor, x: Tensor, value: Tensor
) -> Tensor:
    """(problems, n) the variables to blame if moving those `held` changes the `value` at `x`."""
    move = ctx.normal(1) * (subset.units.reach(x) * held).unsqueeze(1) * _NUDGE
    _, f, g = _evaluate(subset, x.unsqueeze(1) + torch.cat([move, -move], dim=1))
    change = (f - value.unsqueeze(1)).abs().nan_to_num(0.0, 0.0).amax(1)
    least = value.abs() * (_ROUNDINGS * subset.space.eps)
    if to_host((change > least).any()):  # Terms may cancel that the value does not show.
        with subset.space.released():
            least += 4 * _MARGIN * subset.objective.traced_error(x, subset.tags).nan_to_num(0.0)
    has_slope = held & (g != 0).any(1)
    by_value = ~has_slope.any(1, keepdim=True) & (not subset.objective.is_of_parameters)
    return (change > least).unsqueeze(1) & (has_slope | by_value)


def _around(ctx: OperatorContext, x: Tensor, far: Tensor, count: int) -> Tensor:
    """(problems, count, n) points near `x`. Variables that are `far` may cross their box."""
    reach = ctx.units.reach(x)
    far = far if far.ndim == 3 else far.unsqueeze(1)
    x = x + ctx.normal(count) * reach * ctx.log_uniform(count, 0.1, 10.0).where(far, 0.02)
    with ctx.space.released():
        if (box := ctx.space.box) is None:
            return x
    lower, width = ctx.own(box.lower), ctx.own(box.upper - box.lower)
    return lower.addcmul(ctx.uniform(count, ctx.n), width).where(far & (width < math.inf), x)


def _evaluate(subset: ProblemSubset, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At `x` (problems, count, n), with no variable held. None of the points becomes the best."""
    with subset.space.released(), subset.objective.not_ranking():
        found = subset.objective.evaluate(x.flatten(0, 1), subset.tags.repeat(x.shape[1]))
    return found.x.view(x.shape), found.f.view(x.shape[:2]), found.g.reshape(x.shape)


def _rounding(subset: ProblemSubset, f: Tensor, effect: Tensor) -> Tensor:
    """(problems, count, 1) the most that rounding adds to an `effect` (problems, count, n)."""
    space = subset.space
    step = space.precision.loose if subset.objective.derivative.is_differenced else 1.0
    terms = f.abs().unsqueeze(2) + effect.sum(2, keepdim=True)
    return terms * (_ROUNDINGS * space.eps / step)


def _effects(subset: ProblemSubset, x: Tensor, f: Tensor, g: Tensor) -> Tensor:
    """(problems, count, n) each slope times its reach, in multiples of its rounding error."""
    effect = (g * subset.units.reach(x)).abs().nan_to_num(0.0)
    return (effect / _rounding(subset, f, effect)).nan_to_num(0.0)


def _has_effect(subset: ProblemSubset, x: Tensor, f: Tensor, g: Tensor) -> Tensor:
    """(problems, n) whether a slope exceeds rounding at any of the points (problems, count, n)."""
    return (_effects(subset, x, f, g) > 1).any(1)


def _ends_plateau(subset: ProblemSubset, x: Tensor, f: Tensor, g: Tensor, moved: Tensor) -> Tensor:
    """(problems, 1) whether f changes once the variables `moved` are far larger or smaller.

    `x` and `g` are (problems, n). On each way out, only the first change counts, and only if it is
    too large to be the rounding error that a large variable brings.
    """
    reach, x = subset.units.reach(x).unsqueeze(1), x.unsqueeze(1)
    least = _rounding(subset, f.unsqueeze(1), (g.unsqueeze(1) * reach).abs().nan_to_num(0.0))
    outward, inward = (10 ** x.new_tensor(way).unsqueeze(1) for way in (_OUTWARD, _INWARD))
    ways = [(x + reach * outward, outward), (x - reach * outward, outward), (x * inward, inward)]
    has_ended = torch.zeros_like(moved[:, :1])
    for places, factor in ways:
        points = places.where(moved.unsqueeze(1), x).flatten(0, 1)
        with subset.objective.not_ranking():
            _, values, slopes = subset.objective.look(points, subset.tags.repeat(len(factor)))
        change = (values.view(len(x), -1) - f.unsqueeze(1)).abs().nan_to_num(0.0, 0.0)
        if subset.objective.is_of_parameters:
            change *= ((slopes.view_as(places).abs() > 0) & moved.unsqueeze(1)).any(2)
        first = (change > 0).byte().argmax(1, keepdim=True)
        # Rounding error grows with the variable, so more change is allowed further out.
        allowed = least[..., 0] * factor[:, 0].clamp(1.0, 1 / subset.space.precision.half)
        has_ended |= (change > allowed).gather(1, first)
    return has_ended
