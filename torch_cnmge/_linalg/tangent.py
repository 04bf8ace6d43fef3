"""Solving with a Hessian on the directions that the active bounds and constraints leave free.

Where the Hessian is singular there, the solution is the shortest one of least squares.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Product
from .dense import dot

_CHECK_EVERY = 8


class Tangent(NamedTuple):
    """The free directions of each lane, in variables divided by `metric`."""

    metric: Tensor  # (lanes, n) zero for a variable on a bound
    basis: Tensor  # (lanes, k, n) orthonormal or zero rows that span the constraints' normals
    dual: Tensor  # (lanes, k, n) times a vector, the weights of the normals that come nearest to it

    @staticmethod
    def of(metric: Tensor, rows: Tensor) -> "Tangent":
        """From the normals (lanes, k, n) in those variables, of unit length or zero."""
        if rows.shape[1] == 0:
            return Tangent(metric, rows, rows)
        left, size, basis = torch.linalg.svd(rows, full_matrices=False)
        independent = size > torch.finfo(rows.dtype).eps ** 0.7
        dual = left @ (size.reciprocal().where(independent, 0.0).unsqueeze(2) * basis)
        return Tangent(metric, basis * independent.unsqueeze(2), dual)

    def project(self, v: Tensor) -> Tensor:
        """(lanes, n)"""
        v = v.masked_fill(self.metric == 0, 0.0).unsqueeze(1)
        return v.baddbmm(v.bmm(self.basis.mT), self.basis, alpha=-1).squeeze(1)


class Solution(NamedTuple):
    step: Tensor  # (lanes, n)
    singular: Tensor  # (lanes,) whether the right side has a part along a flat direction


def solve_dense(
    hessian: Tensor, tangent: Tangent, right: Tensor, noise: float, size: Tensor
) -> Solution:
    """`hessian` is (lanes, n, n). Curvatures below `noise` times the largest count as zero.

    The largest is taken to be at least `size` (lanes, 1).
    """
    metric, basis, _ = tangent
    scaled = hessian * metric.unsqueeze(1) * metric.unsqueeze(2)
    size = _or_one(scaled.abs().amax((1, 2)).unsqueeze(1).maximum(size))
    scaled = scaled / size.unsqueeze(2)
    identity = torch.eye(metric.shape[1], dtype=metric.dtype, device=metric.device)
    projector = (metric != 0).to(metric.dtype).diag_embed() - basis.mT @ basis
    # The other directions get curvature 1, so that only free ones can be taken for flat.
    curvature, axes = torch.linalg.eigh(projector @ scaled @ projector + (identity - projector))
    flat = curvature.abs() <= noise * curvature.abs().amax(1, keepdim=True).clamp_min(1.0)
    axes = metric.unsqueeze(2) * (projector @ axes)
    inverse = curvature.reciprocal().masked_fill(flat, 0.0) / size
    singular, right = flat.any(1), right.unsqueeze(2)

    def solve(right: Tensor) -> Tensor:
        return axes @ (inverse.unsqueeze(2) * (axes.mT @ right))

    if not to_host(singular.any()):
        return Solution(solve(right).squeeze(2), singular)
    # Projecting on both sides makes it the pseudo-inverse in the user's variables.
    null = axes * flat.unsqueeze(1)
    null = null / _or_one(null.abs().amax(1, keepdim=True))
    off_null = identity - null @ torch.linalg.pinv(null)
    lost = (right - off_null @ right).abs().amax((1, 2))
    singular &= lost > noise**0.5 * right.abs().amax((1, 2))
    return Solution((off_null @ solve(off_null @ right)).squeeze(2), singular)


def solve_matrix_free(
    product: Product, tangent: Tangent, right: Tensor, noise: float, largest: Tensor
) -> Solution:
    """As `solve_dense`, with products alone. `tangent.metric` must be 1 or 0."""

    def projected(v: Tensor) -> Tensor:
        return tangent.project(product(v))

    size = _or_one(right.abs().amax(1, keepdim=True))
    wanted = tangent.project(tangent.project(right / size))
    enough = dot(right / size, right / size) * noise**2
    step, left = _conjugate_residuals(projected, wanted, enough, noise, largest)
    singular = dot(left, left) > enough.clamp_min(dot(wanted, wanted) * noise)
    if to_host(singular.any()):
        # What is left lies along flat directions. Without it, the step has no part there.
        again, _ = _conjugate_residuals(
            projected, (wanted - left) * singular, enough, noise, largest
        )
        step = again.where(singular, step)
    return Solution(tangent.project(step) * size, singular.squeeze(1))


def _conjugate_residuals(
    product: Product, right: Tensor, enough: Tensor, noise: float, largest: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise |right - A s| for symmetric semidefinite A. Returns s and that residual.

    Unlike conjugate gradients, the iterates stay finite if the system has no solution.
    """
    step, residual, direction = torch.zeros_like(right), right, right
    image = direction_image = product(right)
    energy = dot(residual, image)
    running = torch.ones_like(enough, dtype=torch.bool)
    for iteration in range(10 * right.shape[1] + 50):
        square = dot(residual, residual)
        curvature = (energy / square).nan_to_num(0.0, 0.0, 0.0).abs()
        largest = largest.maximum(curvature)
        running = running & (square > enough) & (curvature > largest * noise)
        if iteration % _CHECK_EVERY == 0 and not to_host(running.any()):
            break
        length = (energy / dot(direction_image, direction_image)).where(running, 0.0)
        step = step.addcmul(length, direction)
        residual = residual.addcmul(length, direction_image, value=-1)
        image = product(residual)
        previous, energy = energy, dot(residual, image)
        carry = (energy / previous).where(running, 0.0)
        direction = residual.addcmul(carry, direction)
        direction_image = image.addcmul(carry, direction_image)
    return step, residual


def times(matrix: Tensor, v: Tensor) -> Tensor:
    """(lanes, i, j) times (lanes, j)."""
    return matrix.bmm(v.unsqueeze(2)).squeeze(2)


def _or_one(size: Tensor) -> Tensor:
    return size.masked_fill(size == 0, 1.0)
