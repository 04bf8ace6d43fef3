"""The covariance of an answer, held as a factor. All of it is in float64 on the host.

A covariance matrix loses half the digits of an ill-conditioned fit, and cannot say that a sum of
two variables is well known while neither is. A factor, beside the unknown directions, can.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Spread(NamedTuple):
    """Each field has a row for each problem."""

    factor: Tensor  # (n, n) F, where the covariance is F Fᵀ
    unknown: Tensor  # (n, n) U, where U Uᵀ projects on the directions that are not determined
    unit: Tensor  # (n,) the units in which that projection is orthogonal; 0 for a fixed variable
    tolerance: Tensor  # () a unit vector's part in those directions is rounding error below this
    rise: Tensor  # () how much the lowest `fun` rises when a variable moves by one standard error
    freedom: Tensor  # () the degrees of freedom behind `rise`; infinite if it was not estimated

    @staticmethod
    def joined(parts: Sequence["Spread"]) -> "Spread":
        return Spread(*map(torch.cat, zip(*parts, strict=True)))

    def errors_of(self, slopes: Tensor) -> Tensor:
        """(problems, k) the errors of quantities whose gradients are `slopes` (problems, k, n)."""
        slopes = slopes.masked_fill((self.unit == 0).unsqueeze(1), 0.0)
        size = (slopes * self.unit.unsqueeze(1)).norm(dim=2)
        is_unknown = (slopes @ self.unknown).norm(dim=2) > size * self.tolerance.unsqueeze(1)
        return (slopes @ self.factor).norm(dim=2).masked_fill(is_unknown, math.inf)

    def covariance(self, slopes: Tensor | None = None) -> Tensor:
        """(problems, k, k) the covariance of the variables, or of quantities with these `slopes`.

        It is infinite in the rows and columns of those that are not determined.
        """
        if slopes is not None:
            factor, is_unknown = slopes @ self.factor, self.errors_of(slopes).isinf()
            return (factor @ factor.mT).masked_fill(_in_either(is_unknown), math.inf)
        is_unknown = self.unknown.norm(dim=2) > self.unit * self.tolerance.unsqueeze(1)
        whole = (self.factor @ self.factor.mT).masked_fill(_in_either(is_unknown), math.inf)
        return whole.masked_fill(_in_either(self.unit == 0), 0.0)

    def scaled(self, variance: Tensor, rise: Tensor, freedom: Tensor) -> "Spread":
        """This spread with its covariance times `variance` (problems,).

        An infinite variance makes all of a problem's errors infinite, and NaN makes them all NaN.
        """
        variance = variance.view(-1, 1, 1)
        is_lost = variance == math.inf
        factor = (self.factor * variance.sqrt()).masked_fill(is_lost, 0.0)
        unknown = self.unit.diag_embed().where(is_lost, self.unknown * ~variance.isnan())
        return self._replace(factor=factor, unknown=unknown, rise=rise, freedom=freedom)


def from_jacobian(
    rows: Tensor, normals: Tensor, is_fixed: Tensor, error: float
) -> tuple[Spread, Tensor]:
    """(JᵀJ)⁻¹ along the constraints, and the rank of J (problems,).

    `rows` (problems, n, m) is Jᵀ, with the relative `error`. `normals` (problems, n, k) are the
    gradients of the equalities. The SVD is of J itself, with columns of unit length.
    """
    problems, n, m = rows.shape
    rows = rows.masked_fill(is_fixed.unsqueeze(2), 0.0)
    length = rows.norm(dim=2)
    unit = (1 / length).where(length > 0, 1.0)
    across = _basis_across(normals, unit, is_fixed, error)
    rows = rows * unit.unsqueeze(2)
    if across.shape[2]:
        rows = torch.cat([rows - across @ (across.mT @ rows), across], dim=2)
    rows = torch.cat([rows, rows.new_zeros(problems, n, max(n - m, 0))], dim=2)
    axes, sizes, _ = torch.linalg.svd(torch.linalg.qr(rows.mT, mode="r").R.mT)
    is_null = sizes <= sizes[:, :1] * (error * 4 * math.sqrt(n))
    rank = n - is_null.sum(1) - across.square().sum((1, 2)).round()
    return _along(axes, sizes, is_null, across, unit * ~is_fixed, error**0.4), rank


def from_hessian(hessian: Tensor, normals: Tensor, is_fixed: Tensor, error: Tensor) -> Spread:
    """The inverse of `hessian` (problems, n, n) along the constraints.

    `error` (problems,) is the Hessian's relative error. If an eigenvalue is negative by more than
    that, the point is not a minimum, and every direction is unknown.
    """
    hessian = hessian.masked_fill(_in_either(is_fixed), 0.0)
    length = hessian.diagonal(dim1=1, dim2=2).abs().sqrt()
    unit = (1 / length).where(length > 0, 1.0)
    across = _basis_across(normals, unit, is_fixed, float(error.min()))
    on_normals = across @ across.mT
    along = torch.eye(len(unit[0]), dtype=unit.dtype) - on_normals
    scaled = along @ (hessian * unit.unsqueeze(1) * unit.unsqueeze(2)) @ along + on_normals
    values, axes = torch.linalg.eigh(scaled)
    least = error.unsqueeze(1) * values.abs().amax(1, keepdim=True)
    is_null = (values <= least) | (values[:, :1] < -least)
    return _along(
        axes, values.sqrt(), is_null, across, unit * ~is_fixed, error.clamp_max(1e-5) ** 0.4
    )


def from_covariance(covariance: Tensor) -> Spread:
    """For a result of release 0.2, which stored `covariance` (problems, n, n) alone."""
    variance = covariance.diagonal(dim1=1, dim2=2)
    is_unknown, unit = variance == math.inf, variance.sqrt().nan_to_num(1.0, 1.0)
    scaled = (covariance / unit.unsqueeze(1) / unit.unsqueeze(2)).nan_to_num(0.0, 0.0, 0.0)
    values, axes = torch.linalg.eigh(scaled)
    factor = axes * values.clamp_min(0).sqrt().unsqueeze(1) * unit.unsqueeze(2)
    factor = factor.masked_fill(variance.isnan().unsqueeze(2), math.nan)
    zero = torch.zeros_like(unit[:, 0])
    return Spread(factor, (unit * is_unknown).diag_embed(), unit, zero, zero + 1, zero + math.inf)


def _basis_across(normals: Tensor, unit: Tensor, is_fixed: Tensor, error: float) -> Tensor:
    """(problems, n, k) orthonormal or zero columns that span the normals, in these units."""
    if normals.shape[2] == 0:
        return normals
    scaled = (normals * (unit * ~is_fixed).unsqueeze(2)).nan_to_num(0.0, 0.0, 0.0)
    # Each normal gets the same size, so that one in small units does not pass for a dependent one.
    scaled = (scaled / scaled.abs().amax(1, keepdim=True)).nan_to_num(0.0)
    across, sizes, _ = torch.linalg.svd(scaled, full_matrices=False)
    return across * (sizes > sizes[:, :1] * error**0.5).unsqueeze(1)


def _along(
    axes: Tensor,
    sizes: Tensor,
    is_null: Tensor,
    across: Tensor,
    unit: Tensor,
    tolerance: Tensor | float,
) -> Spread:
    """The spread whose standard deviation along each of the `axes` is 1 / size."""
    axes = (axes - across @ (across.mT @ axes)) * unit.unsqueeze(2)
    factor = (axes / sizes.unsqueeze(1)).masked_fill(is_null.unsqueeze(1), 0.0)
    one = torch.ones_like(unit[:, 0])
    return Spread(factor, axes * is_null.unsqueeze(1), unit, one * tolerance, one, one * math.inf)


def _in_either(mask: Tensor) -> Tensor:
    """(problems, n, n) the rows and the columns that `mask` (problems, n) marks."""
    return mask.unsqueeze(1) | mask.unsqueeze(2)
