"""Linear algebra at a point on some constraints: across them, and along them.

Where the gradients of the constraints are dependent, or the Hessian is singular along them, each
solution is the shortest one of least squares.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Product
from .._precision import ROUNDING, Precision
from .dense import dot, or_one, solve_definite, times
from .krylov import conjugate_residuals


class Normals:
    """Least squares with the gradients J of k constraints, in the variables x / `metric`."""

    def __init__(self, rows: Tensor, metric: Tensor, is_held: Tensor | None = None) -> None:
        """J is `rows` (lanes, k, n), of which any may be zero. `metric` is (lanes, n).

        The variables marked in `is_held` (lanes, n) do not move, as they lie on their bounds.
        """
        self.precision = Precision(torch.finfo(rows.dtype).eps)
        self.metric = metric if is_held is None else metric.masked_fill(is_held, 0.0)
        rows = rows * metric.unsqueeze(1)
        peak = rows.abs().amax(2, keepdim=True)  # Dividing by it first keeps the squares in range.
        rows = (rows / peak).nan_to_num(0.0) * (self.metric != 0).unsqueeze(1)
        length = torch.linalg.vector_norm(rows, dim=2, keepdim=True)
        moves = length > ROUNDING * self.precision.eps
        self.unit = (rows / length).where(moves, 0.0)  # (lanes, k, n) of unit length, or zero
        self.length = (peak * length.where(moves, 1.0)).masked_fill(peak == 0, 1.0).squeeze(2)
        # (lanes, k, n) the transposed pseudo-inverse of `unit`
        self.dual = self._pseudo_inverse() if rows.shape[1] else rows

    def _pseudo_inverse(self) -> Tensor:
        """By Cholesky, which needs no wait. The damping lets rows repeat or vanish."""
        gram = self.unit.bmm(self.unit.mT)
        gram.diagonal(dim1=1, dim2=2).add_(self.precision.fine)
        dual, is_definite = solve_definite(gram, self.unit)
        return dual.where(is_definite.view(-1, 1, 1), 0.0)

    def shortest_step(self, change: Tensor) -> Tensor:
        """(lanes, n) the shortest d for which J d is `change` (lanes, k)."""
        return times(self.dual.mT, (change / self.length).nan_to_num(0.0, 0.0, 0.0)) * self.metric

    def multipliers(self, g: Tensor) -> Tensor:
        """(lanes, k) the λ that makes `g` + Jᵀλ least in the variables that move."""
        return -times(self.dual, (g * self.metric).nan_to_num(0.0, 0.0, 0.0)) / self.length


class Tangent(Normals):
    """`Normals` to full precision, by an SVD, and the directions that they leave free."""

    def __init__(self, rows: Tensor, metric: Tensor, is_held: Tensor) -> None:
        self.basis = rows  # (lanes, k, n) becomes orthonormal or zero rows that span the normals
        super().__init__(rows, metric, is_held)

    def _pseudo_inverse(self) -> Tensor:
        left, size, basis = torch.linalg.svd(self.unit, full_matrices=False)
        is_independent = size > self.precision.fine
        self.basis = basis * is_independent.unsqueeze(2)
        return left @ (size.reciprocal().where(is_independent, 0.0).unsqueeze(2) * basis)

    def project(self, v: Tensor) -> Tensor:
        """(lanes, n) the part of `v`, in the scaled variables, along the free directions."""
        v = v.masked_fill(self.metric == 0, 0.0).unsqueeze(1)
        return v.baddbmm(v.bmm(self.basis.mT), self.basis, alpha=-1).squeeze(1)


class Solution(NamedTuple):
    step: Tensor  # (lanes, n)
    singular: Tensor  # (lanes,) whether the right side has a part along a flat direction


def solve_dense(
    hessian: Tensor, tangent: Tangent, right: Tensor, noise: float, largest: Tensor
) -> Solution:
    """Solve H s = `right` (lanes, n) along the free directions. `hessian` is (lanes, n, n).

    A direction is flat if its curvature is below `noise` times the largest curvature, which is
    taken to be at least `largest` (lanes, 1).
    """
    metric, basis = tangent.metric, tangent.basis
    scaled = hessian * metric.unsqueeze(1) * metric.unsqueeze(2)
    size = or_one(scaled.abs().amax((1, 2)).unsqueeze(1).maximum(largest))
    scaled = scaled / size.unsqueeze(2)
    identity = torch.eye(metric.shape[1], dtype=metric.dtype, device=metric.device)
    projector = (metric != 0).to(metric.dtype).diag_embed() - basis.mT @ basis
    # The directions that are not free get curvature 1, so that they cannot be taken for flat.
    curvature, axes = torch.linalg.eigh(projector @ scaled @ projector + (identity - projector))
    flat = curvature.abs() <= noise * curvature.abs().amax(1, keepdim=True).clamp_min(1.0)
    axes = metric.unsqueeze(2) * (projector @ axes)
    inverse, singular = curvature.reciprocal().masked_fill(flat, 0.0) / size, flat.any(1)

    def solve(right: Tensor) -> Tensor:
        return times(axes, inverse * times(axes.mT, right))

    if not to_host(singular.any()):
        return Solution(solve(right), singular)
    # Taking the flat directions out on both sides gives the pseudo-inverse in the user's variables.
    null = axes * flat.unsqueeze(1)
    null = null / or_one(null.abs().amax(1, keepdim=True))
    off_null = identity - null @ torch.linalg.pinv(null)
    solvable = times(off_null, right)
    singular &= (right - solvable).abs().amax(1) > noise**0.5 * right.abs().amax(1)
    return Solution(times(off_null, solve(solvable)), singular)


def solve_matrix_free(
    product: Product, tangent: Tangent, right: Tensor, noise: float, largest: Tensor
) -> Solution:
    """As `solve_dense`, with products alone. `tangent.metric` must be 1 or 0."""
    size = or_one(right.abs().amax(1, keepdim=True))
    wanted = tangent.project(tangent.project(right / size))  # Twice, to remove the rounding.
    enough = dot(right / size, right / size) * noise**2

    def solve(right: Tensor) -> tuple[Tensor, Tensor]:
        return conjugate_residuals(
            lambda v: tangent.project(product(v)), right, enough, noise, largest
        )

    step, left = solve(wanted)
    singular = dot(left, left) > enough.clamp_min(dot(wanted, wanted) * noise)
    if to_host(singular.any()):
        # What is left lies along flat directions. Solving without it keeps the step out of them.
        step = solve((wanted - left) * singular)[0].where(singular, step)
    return Solution(tangent.project(step) * size, singular.squeeze(1))
