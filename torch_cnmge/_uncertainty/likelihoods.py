"""The spread of a maximum-likelihood answer: the inverse Hessian of the negative log-likelihood."""

import math

import numpy as np
import torch

from .._arrays import to_device
from .._evaluate import Curvature, SearchStopped
from .._evaluate.best import choose_rows
from .._evaluate.budget import Budget
from .._implicit.active import ActiveSet, Contacts, constraints_of
from .._implicit.lagrangian import Lagrangian
from .._local.constrained.vector import ConstraintVector
from .._run import Task
from .slopes import equality_normals
from .spread import Spread, from_hessian

_PROBES = 16  # Evaluations that choose how `fun` is called and differentiated.
_MATRICES = 24  # One problem takes the memory of this many (n, n) matrices.


def evaluations_for_hessian(task: Task) -> int:
    """About the most evaluations that `likelihood_spread` takes for each problem."""
    n = task.layout.n
    return (n + _PROBES) * (2 * n + 1 if task.jac == "finite-difference" else 1)


def likelihood_spread(task: Task, budget: Budget) -> Spread:
    """The spread at the answers `task.x0`. Raises `SearchStopped` rather than exceed `budget`."""
    if budget.max_evals < evaluations_for_hessian(task):
        raise SearchStopped
    curvature = task.unconstrained().open()
    objective, space = curvature.objective, curvature.objective.space
    budget.spent = objective.budget.spent  # Shared, so that it is right after an error too.
    constraints = constraints_of(task)
    size, parts = max(1, int(task.memory / 3 / (_MATRICES * 8 * space.n**2))), []
    if len(constraints.lower):  # `Lagrangian` needs the multipliers of all problems at once.
        size = space.problems
    for start in range(0, space.problems, size):
        problems = np.arange(start, min(start + size, space.problems))
        parts.append(_spread_of(problems, task, curvature, constraints))
    if not objective.budget.running.all():
        raise SearchStopped
    return Spread.joined(parts)


def _spread_of(
    problems: np.ndarray, task: Task, curvature: Curvature, constraints: ConstraintVector
) -> Spread:
    objective, space = curvature.objective, curvature.objective.space
    tags, index = objective.tags_of(problems), to_device(problems, space.device)
    x, is_constrained = space.x0[index], len(constraints.lower) > 0
    reach, multiplier = space.reach(x, tags), x[:, :0]
    if is_constrained:  # A curved equality adds to the curvature along it.
        active = ActiveSet(Contacts(objective, constraints, x, tags), reach)
        multiplier = active.multiplier[:, space.n :] * (constraints.lower == constraints.upper)
    lagrangian = Lagrangian(task, curvature, constraints, multiplier, x, tags)
    matrix = lagrangian.hessian(x, tags, reach, dense=True).matrix
    assert matrix is not None
    is_finite = objective.start_value[index].isfinite().cpu()
    hessian, normals = matrix.cpu().double(), equality_normals(constraints, x, tags)
    error = torch.full_like(hessian[:, 0, 0], max(lagrangian.noise, space.precision.fine))
    if not is_constrained:
        # Along a curved valley of equal minima, the eigenvalue that should be zero is as large as
        # the gradient that the search has left.
        slope = space.free_gradient(x, objective.start_grad[index], tags) / reach
        ratio = slope.cpu().double() / hessian.diagonal(dim1=1, dim2=2)
        error += 8 * ratio.abs().nan_to_num(0.0, 0.0).amax(1).clamp_max(space.precision.coarse)

    is_fixed, on_bound = space.is_fixed[index].cpu(), space.on_bounds(x, tags).cpu()
    spread = from_hessian(hessian, normals, is_fixed, error)
    if (on_bound & ~is_fixed).any():
        # A bound may hold a variable where f curves downward. The others then still have errors.
        held = from_hessian(hessian, normals, on_bound, error)
        both = torch.cat([held.unknown, (spread.unit * on_bound).diag_embed()], dim=2)
        held = held._replace(unit=spread.unit, unknown=torch.linalg.qr(both.mT, mode="r").R.mT)
        spread = choose_rows((spread.factor == 0).all(2).all(1), held, spread)
    return spread.scaled(spread.rise.where(is_finite, math.nan), spread.rise / 2, spread.freedom)
