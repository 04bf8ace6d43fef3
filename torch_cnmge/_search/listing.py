"""Finishing the descents to the other minima, so that only true ones are listed."""

import math
from dataclasses import replace

import numpy as np
import torch

from .._arrays import to_device, to_host
from .._evaluate.rounding import doubt
from .._local import LaneStatus, Sampler
from .._local.subset import ProblemSubset
from .._verify.examination import SUSPECT
from .._verify.noise import resolution
from . import tuning
from .plan import Plan
from .pool import Pool, select
from .population import Population, is_flat
from .refine import Minimum, polish_goal
from .schedule import Schedule
from .solvers import Solvers, Stage

_NEWTON_ROUNDS = 5  # A second-order solver usually polishes a minimum in this many rounds.
_NOISIER = 30  # In a careful search, a minimum may have this many times the error of the best.


def finish_minima(
    plan: Plan,
    solvers: Solvers,
    population: Population,
    generator: torch.Generator,
    subset: ProblemSubset,
    verified: Minimum,
    schedule: Schedule,
) -> bool:
    """Polish and list the minima. Returns whether any problem had one besides the `verified`."""
    # A tight minimum has its place in the order already. Only a loose end could change it.
    is_all = plan.profile.polishes_all_minima
    ends = population.ends(subset) if is_all else population.loose.of(subset.index)
    gap = (ends.f - subset.rows(verified.rank).unsqueeze(1)).abs()
    # A lone end within the noise is the best itself, as when it uses a constraint's tolerance.
    slack = subset.rows(verified.noise)
    copies = None
    if plan.profile.polishes_late:  # A costly objective lists copies of the best as they are.
        rank = subset.rows(verified.rank).abs().nan_to_num(0.0, 0.0)
        slack = slack + rank * subset.space.precision.tight
        copies, is_other = ends.where(gap <= slack.unsqueeze(1)), gap > slack.unsqueeze(1)
        empty = Pool.empty(ends.x[:, 0], ends.f.shape[1])
        ends = select(empty, ends.where(is_other), subset.units)[0]
        gap = torch.full_like(gap, math.inf)
    others = ((gap > slack.unsqueeze(1)) | (ends.filled > 1).unsqueeze(1)) & ends.f.isfinite()
    wanted, filled = to_host(torch.stack([others.any(1), ends.filled]))
    if not wanted.any():
        return False
    subset, rows = subset.where(wanted > 0), to_device(np.flatnonzero(wanted), ends.f.device)
    cost = solvers.choose(Stage.POLISH, 0).cost
    each = tuning.CALLS_OF_A_POLISH if cost.order == 1 else _NEWTON_ROUNDS * cost.gradients
    each *= subset.objective.evals_per_gradient
    count = int(min(filled.max(), 1 + schedule.left_to_list(len(rows)) / each))
    ends, rest = ends.resized(count).of(rows), population.minima.of(subset.index)
    finished = _resolved(subset, _polished(plan, solvers, generator, subset, ends))
    population.forget_minima(subset)
    population.keep_minima(subset, finished)
    if copies is not None:
        population.keep_minima(subset, copies.of(rows))
    if not is_all:
        population.keep_minima(subset, rest)
    elif count < filled.max():  # The rest are listed as their descents left them.
        population.keep_minima(subset, rest.where(rest.f >= ends.f[:, -1:]))
    return True


def _polished(
    plan: Plan, solvers: Solvers, generator: torch.Generator, subset: ProblemSubset, held: Pool
) -> Pool:
    """Polish the minima `held`. Those that go on falling are dropped."""
    space, solver = subset.space, solvers.choose(Stage.POLISH, 0)
    solver = replace(solver, rounds=min(solver.rounds, tuning.LISTING_ROUNDS // solver.cost.order))
    parts = []
    width = max(1, int(plan.vectors * 0.5 / solver.cost.vectors / len(subset.problems)))
    for x, f, grad_norm in zip(*(t.split(width, dim=1) for t in held), strict=True):
        x = x.where((f < math.inf).unsqueeze(2), held.x[:, :1])
        # A descent that ended on a saddle leaves it after a small push.
        push = Sampler(generator, x).normal(x.shape[1])
        pushed = x.addcmul(push, subset.units.reach(x), value=space.precision.half)
        # Differenced Hessians are cheaper, and in float32 too poor for a narrow valley.
        ends = subset.descend(solver, pushed, polish_goal(plan)._replace(exact=space.eps > 1e-10))
        new = Pool(ends.x, ends.f, ends.grad_norm)
        has_ended = to_device(np.asarray(ends.status == LaneStatus.CONVERGED), x.device)
        is_lower = new.f < f - resolution(f, 0.0, space.eps)
        new = new.where((f < math.inf) & has_ended & is_flat(subset, new))
        x = new.x.where(is_lower.unsqueeze(2), x)
        parts.append((x, new.f.where(is_lower, f), new.grad_norm.where(is_lower, grad_norm)))
    return Pool(*(torch.cat(part, dim=1) for part in zip(*parts, strict=True)))


def _resolved(subset: ProblemSubset, pool: Pool) -> Pool:
    """The minima whose values are more than rounding error."""
    objective, tags = subset.objective, subset.tags.repeat(pool.f.shape[1])
    error = objective.traced_error(pool.x.flatten(0, 1), tags).view_as(pool.f)
    fall = (subset.rows(objective.start_value).unsqueeze(1) - pool.f).abs()
    # Where the formula is known to break down, descents also end as its noise sets in.
    is_careful = to_device(objective.careful[subset.problems], pool.f.device).unsqueeze(1)
    best_error = error.gather(1, pool.f.argmin(1, keepdim=True))
    allowed = (_NOISIER * best_error).where(is_careful, SUSPECT * fall.fmax(pool.f.abs()))
    return pool.where(~(doubt(pool.f, error, subset.space.precision) > allowed))
