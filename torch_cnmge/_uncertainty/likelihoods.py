"""The spread of a maximum-likelihood answer: the inverse Hessian of the negative log-likelihood."""

import math

import numpy as np
import torch

from .._arrays import to_device
from .._evaluate import Curvature, SearchStopped
from .._evaluate.budget import Budget
from .._implicit.active import ActiveSet, Contacts, constraints_of
from .._implicit.lagrangian import Lagrangian
from .._run import Task
from .fits import equality_normals
from .spread import Spread, from_hessian

_PROBES = 16  # Evaluations that choose how `fun` is called and differentiated.
_MATRICES = 24  # Of n x n numbers, that one problem takes.


def evaluations_for_hessian(task: Task) -> int:
    """About the most that `likelihood_spread` takes for each problem."""
    n = task.layout.n
    return (n + _PROBES) * (2 * n + 1 if task.jac == "finite-difference" else 1)


def likelihood_spread(task: Task, budget: Budget) -> Spread:
    """`task.x0` holds the answers. Raises `SearchStopped` rather than exceed the `budget`."""
    if budget.max_evals < evaluations_for_hessian(task):
        raise SearchStopped
    curvature = task.unconstrained().open()
    objective, space = curvature.objective, curvature.objective.space
    budget.spent = objective.budget.spent  # Shared, so that it is right after an error too.
    size, parts = max(1, int(task.memory / 3 / (_MATRICES * 8 * space.n**2))), []
    if len(constraints_of(task).lower):  # The multipliers are handed over for all problems at once.
        size = space.problems
    for start in range(0, space.problems, size):
        problems = np.arange(start, min(start + size, space.problems))
        parts.append(_of_some(task, curvature, problems))
    if not objective.budget.running.all():
        raise SearchStopped
    return Spread(*map(torch.cat, zip(*parts, strict=True)))


def _of_some(task: Task, curvature: Curvature, problems: np.ndarray) -> Spread:
    objective, space = curvature.objective, curvature.objective.space
    tags, index = objective.tags_of(problems), to_device(problems, space.device)
    x, entries = space.x0[index], constraints_of(task)
    reach, multiplier = space.reach(x, tags), x[:, :0]
    if len(entries.lower):  # A curved equality adds to the curvature along it.
        active = ActiveSet(Contacts(objective, entries, x, tags), reach)
        multiplier = active.multiplier[:, space.n :] * (entries.lower == entries.upper)
    lagrangian = Lagrangian(task, curvature, entries, multiplier, x, tags)
    matrix = lagrangian.hessian(x, tags, reach, dense=True).matrix
    assert matrix is not None
    is_finite = objective.start_value[index].isfinite().cpu()
    hessian, normals = matrix.cpu().double(), equality_normals(task, x, tags)
    error = torch.full_like(hessian[:, 0, 0], max(lagrangian.noise, space.precision.fine))
    if not len(entries.lower):
        # The eigenvalue of a curved symmetry is as large as the gradient that the search has left.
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
        is_lost = (spread.factor == 0).all(2).all(1)
        pairs = zip(held, spread, strict=True)
        spread = Spread(*(a.where(is_lost.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
    spread = spread._replace(unknown=spread.unknown * is_finite.view(-1, 1, 1))
    return spread.scaled(spread.rise.where(is_finite, math.nan), spread.rise / 2, spread.freedom)
