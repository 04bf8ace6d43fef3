"""Variables whose magnitude is an offset, as in a cluster far from the origin or a time in seconds.

`Space` takes |x0| for a variable's size. If f departs from a parabola over a far shorter length,
then |x0| says nothing of the variable's scale. The variable gets a size from that length, and an
origin of its own, one size from its start. The search then goes much the same wherever it lies.

A *ladder* is a series of steps from `x0`, each a quarter of the last. A *rise* is the change in f
over one of those steps.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import ROUNDING
from .._local.subset import ProblemSubset
from .plan import Plan
from .sizes import MOST_GROUPS

# The steps of a ladder are shares of |x0|. Powers of two are added to x0 without rounding.
_LONGEST, _RATIO = 2.0**-6, 4
_MISFIT = 0.05  # A parabola fails if it misses the middle of three rises by this share.
_SIZE_IN_STEPS = 8  # A size is this many times the shortest step over which a parabola fails.
_PATTERN = (1, -2, 2, -1, -2, 1, 2)  # Of a length that no usual row has.
_COARSE = 1e-3  # Of |f|: a change that is too large to be rounding error.
_NARROW = 0.1  # A sample of x0 with a spread below this share of its values may have an offset.


def measure_offsets(plan: Plan, subset: ProblemSubset) -> None:
    """Move all variables at once. Only if that shows a short length, move them group by group."""
    space, tags = subset.space, subset.tags
    x0, size = subset.rows(space.x0), subset.rows(space.size)
    spread = plan.structure.spread(x0)
    is_narrow = spread < _NARROW * x0.abs()
    is_sample = is_narrow & (spread > 0)
    # A model's start that is spread about zero is of the right size already.
    may_be_offset = (is_narrow if plan.is_model else x0 != 0) & ~subset.rows(space.is_fixed)
    if not plan.affords(4 * _rungs(subset)) or not to_host(may_be_offset.any()):
        return
    unit = x0.abs().log2().floor().exp2() * may_be_offset
    joint = _bending_step(plan, subset, unit.unsqueeze(1))
    if not to_host((joint != math.inf).any()):
        return

    groups = _groups(plan, may_be_offset.any(0))  # (groups, n)
    units = unit.unsqueeze(1) * groups
    # In a group, the largest variables move, and all by about the same length.
    largest = units.amax(2, keepdim=True)
    step = _bending_step(plan, subset, largest * (units * 32 >= largest))
    step = joint.where(step.isnan() & joint.isfinite(), step) * largest[..., 0]
    length = step.nan_to_num(math.inf, math.inf).unsqueeze(2).where(groups, math.inf).amin(1)
    # Where the ladder could not tell, the spread of a sample is the only guide.
    is_unresolved = (step.isnan().unsqueeze(2) & groups).any(1) & is_sample
    new = (_SIZE_IN_STEPS * length.masked_fill(is_unresolved, 0.0)).maximum(spread * is_narrow)
    is_offset = may_be_offset & (new <= _SIZE_IN_STEPS * _LONGEST * x0.abs())
    new = new.minimum(size)
    if to_host((is_offset & ~is_sample).any()):
        is_offset &= is_sample | _slope_changes(subset, new * is_offset)
    if to_host(is_offset.any()):
        space.resize(new * is_offset, tags)
        space.set_origin((x0 - new.copysign(x0)).where(is_offset, 0.0), tags)


def _slope_changes(subset: ProblemSubset, move: Tensor) -> Tensor:
    """(problems, n) whether slopes change over `move`. If not, noise misled the ladder."""
    objective, x0 = subset.objective, subset.rows(subset.space.x0)
    before, f0 = subset.rows(objective.start_grad), subset.rows(objective.start_value)
    after = objective.look(x0 + move.where(before < 0, -move), subset.tags).g
    effect = (before * x0).abs()
    terms = f0.abs().unsqueeze(1) + effect.sum(1, keepdim=True)
    is_rounding = (effect > 0) & (effect <= terms * (8 * ROUNDING * subset.space.eps))
    changes = ~is_rounding & ~((after - before).abs() < _MISFIT * before.abs()) & (move > 0)
    return ~is_rounding & changes.any(1, keepdim=True)  # One slope may be unchanged by chance.


def _groups(plan: Plan, wanted: Tensor) -> Tensor:
    """(groups, n) each `wanted` (n,) variable alone if they are few, and else tensor by tensor."""
    if int(to_host(wanted.sum())) <= max(plan.profile.sized_apart, 8):
        label = wanted.cumsum(0)
    else:
        label = torch.zeros_like(wanted, dtype=torch.long)
        for number, table in enumerate(plan.structure.tables):
            label[table.place] = number % MOST_GROUPS
    return (label == label[wanted].unique().unsqueeze(1)) & wanted


def _rungs(subset: ProblemSubset) -> int:
    """The steps of a whole ladder. The shortest is a rounding of x, or a few."""
    return 1 + int(math.log(_LONGEST / subset.space.eps, _RATIO))


def _bending_step(plan: Plan, subset: ProblemSubset, unit: Tensor) -> Tensor:
    """(problems, groups) the shortest step from `x0` over which f is no parabola, or infinity.

    Steps are multiples of the lengths `unit` (problems, groups, n). The longest are evaluated
    first, as many at once as take no extra time, until a parabola fits. The result is NaN if none
    ever fits, and noise may be the reason.
    """
    space, objective, (problems, groups, n) = subset.space, subset.objective, unit.shape
    x0, f0 = subset.rows(space.x0), subset.rows(objective.start_value).view(-1, 1, 1)
    # Irregular multiples, or the atoms of a cluster would all move as one.
    pattern = to_device(np.resize(_PATTERN, n), x0.device, x0.dtype).expand_as(x0)
    if space.box is not None:
        lower, upper = map(subset.tags.gather, space.box)
        is_blocked = (x0 - lower).where(pattern < 0, upper - x0) < 2 * _LONGEST * x0.abs()
        pattern = pattern.abs().copysign(upper - x0 - (x0 - lower)).where(is_blocked, pattern)
    moves = (unit * pattern.unsqueeze(1)).unsqueeze(2)
    steps = to_device(_LONGEST / _RATIO ** np.arange(float(_rungs(subset))), x0.device, x0.dtype)
    free = int(min(plan.free_gradients, plan.points / problems) / groups)
    rises, done = x0.new_empty(problems, groups, 0), 0
    while True:
        count = min(max(free, 1 if done else 3), len(steps) - done)
        wanted = x0.view(-1, 1, 1, n) + moves * steps[done : done + count, None]
        x, f = objective.values(wanted.flatten(0, 2), subset.tags.repeat(groups * count))
        f = f.view(wanted.shape[:3]).where((x.view_as(wanted) == wanted).all(3), math.nan)
        rises, done = torch.cat([rises, f - f0], dim=2), done + count
        misfit = _misfit(rises, f0.abs() * (8 * ROUNDING * space.eps))
        fails, fits = misfit > _MISFIT, misfit <= _MISFIT
        # Noise fits a parabola by chance, but seldom on two rungs in a row. The last must do alone.
        fits = torch.cat([fits, torch.full_like(fits[..., :1], done == len(steps))], dim=2)
        bends = fails[..., :-1] & fits[..., 1:-1] & fits[..., 2:]
        is_open = fails.any(2) & ~bends.any(2) & ~misfit[..., -1].isnan()
        if done == len(steps) or not to_host(is_open.any()):
            break
    # If even the shortest step changes f by much, the dtype is too coarse to show a parabola.
    least = rises.abs().nan_to_num(math.inf).amin(2, keepdim=True)
    is_coarse = (least > f0.abs() * _COARSE) & (not objective.is_noisy)
    is_bent, shortest = bends.any(2, keepdim=True), steps[: fails.shape[2]]
    marks = torch.cat([bends, torch.zeros_like(fails[..., :1])], dim=2).where(is_bent, fails)
    found = shortest.where(marks, math.inf).amin(2, keepdim=True)
    return found.where(is_bent | is_coarse | found.isinf(), math.nan)[..., 0]


def _misfit(rises: Tensor, noise: Tensor) -> Tensor:
    """(..., rungs - 2) how far each three `rises` (..., rungs) are from a parabola through zero.

    It is NaN where they are lost in `noise`, and infinite where one is outside the domain.
    """
    # On a parabola, a rise over its step is linear in the step.
    long, middle, short = rises[..., :-2] / _RATIO, rises[..., 1:-1], rises[..., 2:] * _RATIO
    error = (middle - short.lerp(long, 1 / (_RATIO + 1))).abs()
    scale = long.abs() + middle.abs() + short.abs()
    misfit = (error / scale).nan_to_num(math.inf, math.inf)
    return misfit.masked_fill(_MISFIT * scale <= noise, math.nan)
