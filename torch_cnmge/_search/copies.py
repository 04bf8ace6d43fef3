"""The choice among copies of the best minimum, which a period or another symmetry of f makes.

Rounding error grows with x, so the copy with the lowest value tends to be a far one, whose value
and place are the least exact. The search prefers the known copy that lies nearest to the start.
"""

import math

import numpy as np
import torch

from .._arrays import to_device, to_host
from .._evaluate import take_rows
from .._local.subset import ProblemSubset
from .._problem.space import distances
from .._verify.noise import resolution
from .population import Population
from .refine import Refinement

_NEARER = 0.5  # In the logarithmic units of `distances`: the least gain that is worth a change.
_MOST_ERROR = 0.03  # Of the values. With more error than this, the search turns careful instead.


def prefer_near_copy(population: Population, refinement: Refinement, subset: ProblemSubset) -> None:
    """Replace each best point by a listed minimum that is as low, to within rounding error."""
    objective, space, tags = subset.objective, subset.space, subset.tags
    best, minima = take_rows(objective.best.read(), subset.index), population.ends(subset)
    minima = minima.trimmed()
    x = torch.cat([best.x.unsqueeze(1), minima.x], dim=1)
    away = distances(x, subset.rows(space.x0).unsqueeze(1), *subset.units)[..., 0]
    rise, away, gain = minima.f - best.rank.unsqueeze(1), away[:, 1:], away[:, :1] - away[:, 1:]
    scale = best.rank.abs() + subset.rows(objective.start_value).abs().nan_to_num(0.0, 0.0)
    is_nearer = (gain > _NEARER) & (rise <= _MOST_ERROR * scale.unsqueeze(1))
    if not to_host(is_nearer.any()):
        return

    verified = take_rows(refinement.verified.read(), subset.index)
    is_verified = verified.rank <= best.rank + verified.noise
    error = 2 * objective.traced_error(best.x, tags)
    # With no graph, a careful search knows only that it ignores errors of the usual size.
    usual = best.rank.abs() * space.precision.tight * bool(objective.careful[subset.problems].any())
    error = usual.where(error.isnan(), error).nan_to_num(0.0, 0.0)
    is_copy = is_nearer & (rise <= (error + resolution(best.rank, 0.0, space.eps)).unsqueeze(1))
    nearest, place = away.where(is_copy, math.inf).min(1)
    is_found, is_verified = to_host(torch.stack([nearest < math.inf, is_verified]))
    rows = np.flatnonzero(is_found)
    if len(rows) == 0 or not objective.budget.has_room(tags.take(rows), len(rows)):
        return

    found = subset.where(is_found)
    objective.best.forget(found.index)
    try:
        objective.evaluate(minima.x[rows, place[rows]], found.tags)
    except BaseException:  # Such as the end of the time, or Ctrl-C.
        objective.best.offer(take_rows(best, to_device(rows, x.device)), found.tags)
        raise
    refinement.forget(found)
    copy = take_rows(objective.best.read(), found.index)
    refinement.keep(found, copy, verified.noise[rows], is_verified[rows])
    population.forget_below(found, minima.f[rows, place[rows]])
    population.adopt(found, copy.x.unsqueeze(1), copy.rank.unsqueeze(1))
