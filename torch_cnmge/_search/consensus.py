"""When the first descents under constraints agree so well that the search may end early."""

import numpy as np
from torch import Tensor

from .._local.constrained.sqp import is_beside, sqp_cost
from .._local.subset import ProblemSubset
from . import tuning
from .plan import Plan


def starts_agree(subset: ProblemSubset, x: Tensor, f: Tensor) -> Tensor:
    """(problems,) whether several of the ends `x` (problems, count, n) lie at the lowest one.

    Equal values may be symmetric copies of a poor minimum, so it takes most ends to agree in those.
    """
    lowest, place = f.min(1, keepdim=True)
    best = x.gather(1, place.unsqueeze(2).expand(-1, 1, x.shape[2]))
    reach = best.abs() + subset.rows(subset.space.size).unsqueeze(1)
    beside = is_beside(x, best, reach).sum(1)
    level = (f <= lowest + lowest.abs() * subset.space.eps**0.6).sum(1)
    agree = (beside >= tuning.AGREEING) | (level >= max(tuning.AGREEING, 0.75 * f.shape[1]))
    return agree & subset.objective.is_feasible(lowest.squeeze(1))


def patience_once_agreed(plan: Plan, minima_met: np.ndarray) -> np.ndarray:
    """(problems,) none if many starts have covered a box and met few minima, and otherwise 1.

    Without a box, only later generations start far from `x0`.
    """
    if not plan.dense_entries or not plan.is_finite_box:
        return np.ones_like(minima_met)
    starts = plan.lanes(sqp_cost(plan.space.n, plan.dense_entries), 0)
    return (starts < tuning.STARTS_PER_MINIMUM * np.maximum(minima_met, 4)).astype(np.int64)
