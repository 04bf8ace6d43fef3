"""Sums of squares whose normal equations lose the answer, such as polynomials in timestamps.

Their valleys are too narrow for the usual solvers to follow, and for the verdict's neighbours to
stay in. An orthogonal factorisation of the Jacobian does both jobs.
"""

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._local import Goal
from .._local.orthogonal import OrthogonalMarquardt, damped_step
from .._local.subset import ProblemSubset
from . import tuning
from .hessians import Hessians

_ROUNDS = 60
# A valley ends where the Gauss-Newton step is below this share of the reach. Where variables run
# away, that step is about their size.
_SETTLED = 0.05


def descend_if_ill_conditioned(
    hessians: Hessians, subset: ProblemSubset, x: Tensor
) -> tuple[Tensor, np.ndarray]:
    """The points `x` (problems, n), taken to the floor of their valleys where JᵀJ is singular.

    Also returns (problems,) whether such a descent has shown that the valley ends at the point.
    """
    has_end = np.zeros(len(x), dtype=bool)
    if hessians.squares is None and _is_small_quadratic(hessians):
        # A convex function stops at its first polish, before squares are usually sought.
        matrix = hessians.curvature.dense(x, subset.tags)[1]
        if _is_singular(matrix, subset.space.precision.loose).any():
            hessians.look_for_squares(hessians.plan.profile.squares_from)
    squares = hessians.exact_squares
    if squares is None or not hessians.plan.affords_now(8 * squares.gradients):
        return x, has_end
    is_ill = _is_singular(squares.dense(x, subset.tags)[1], subset.space.precision.tight)
    if not (is_ill.any() and squares.holds):
        return x, has_end

    ill, rows = subset.where(is_ill), to_device(np.flatnonzero(is_ill), x.device)
    solver = OrthogonalMarquardt(squares=squares, rounds=_ROUNDS, check_every=2)
    ends = ill.descend(solver, x[rows].unsqueeze(1), Goal(xtol=subset.space.precision.fine))
    (end, _, g), triangle = squares.factorised(ends.x[:, 0], ill.tags)
    step, has_full_rank, _ = damped_step(triangle, ill.space.blocked(end, g, ill.tags), 0.0)
    is_short = (step.abs() <= _SETTLED * ill.space.reach(end, ill.tags)).all(1)
    has_end[is_ill] = to_host(has_full_rank & is_short)
    return x.index_copy(0, rows, end), has_end


def _is_small_quadratic(hessians: Hessians) -> bool:
    plan = hessians.plan
    return plan.proof.starts_needed > 0 and 1 < plan.space.n <= tuning.TINY


def _is_singular(matrices: Tensor, least: float) -> np.ndarray:
    """(lanes,) whether an eigenvalue is below `least`, once the diagonal is scaled to one."""
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    scale = diagonal.rsqrt().where(diagonal > 0, 0.0)
    scaled = matrices * scale.unsqueeze(1) * scale.unsqueeze(2)
    scaled.diagonal(dim1=1, dim2=2).fill_(1 - least)
    return to_host(torch.linalg.cholesky_ex(scaled.nan_to_num(0.0, 0.0, 0.0)).info > 0)
