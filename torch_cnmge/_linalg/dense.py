"""Dense matrices, one for each lane. Nothing here waits on the device."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import Array, namespace, on_tensors
from .._evaluate import Curvature, Evaluation
from .._problem.tags import LaneTags
from .form import Stored

# On the CPU, torch's batched LU returns bad pivots from about n = 160 when it has several threads.
_LARGEST_CPU_BATCHED = 128


def dot(a: Tensor, b: Tensor) -> Tensor:
    """(lanes, 1) the inner product of each lane's rows."""
    return torch.sum(a * b, dim=-1, keepdim=True)


def times(matrix: Tensor, v: Tensor) -> Tensor:
    """(lanes, i, j) times (lanes, j)."""
    return matrix.bmm(v.unsqueeze(2)).squeeze(2)


def or_one(size: Tensor) -> Tensor:
    """`size` with 1 in place of 0, so that it can serve as a unit."""
    return size.masked_fill(size == 0, 1.0)


class Factors(NamedTuple):
    lu: Tensor  # (lanes, n, n)
    pivots: Tensor  # (lanes, n)


def factorise(matrices: Tensor, spare: float = 1.0) -> Factors:
    """LU factors of `matrices` (lanes, rows, columns). A singular matrix raises nothing.

    A zero pivot is replaced by `spare` times the largest, so that a variable with no effect does
    not keep the others from moving. A tall matrix is completed by columns of the identity, in the
    rows that were not pivots.
    """
    rows, columns = matrices.shape[1:]
    if matrices.device.type == "cpu" and rows > _LARGEST_CPU_BATCHED:
        parts = [torch.linalg.lu_factor_ex(matrix) for matrix in matrices]
        lu = torch.stack([part.LU.mT for part in parts]).mT  # Keeps LAPACK's column order.
        pivots = torch.stack([part.pivots for part in parts])
    else:
        lu, pivots, _ = torch.linalg.lu_factor_ex(matrices)
    diagonal = lu.diagonal(dim1=1, dim2=2)
    largest = diagonal.abs().amax(1, keepdim=True)
    diagonal.copy_(diagonal.where(diagonal != 0, or_one(largest) * spare))
    if rows > columns:
        rest = torch.eye(rows, dtype=lu.dtype, device=lu.device)[columns:].expand(len(lu), -1, -1)
        lu = torch.cat([lu.mT, rest], dim=1).mT
        unmoved = torch.arange(columns + 1, rows + 1, dtype=pivots.dtype, device=lu.device)
        pivots = torch.cat([pivots, unmoved.expand(len(lu), -1)], dim=1)
    return Factors(lu, pivots)


def solve_definite(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Solve by Cholesky with no wait: the solutions, and which `matrices` were definite."""
    if matrices.shape[-1] == 1:
        return right / matrices, matrices[..., 0, 0] > 0.0
    if matrices.shape[-1] > 2:
        return _by_cholesky(matrices, right)
    # 2 x 2 systems are solved by formula, as LAPACK would be called once for each matrix.
    xp = namespace(matrices)
    a, b, d = matrices[..., :1, :1], matrices[..., 1:, :1], matrices[..., 1:, 1:]
    first, ratio = right[..., :1, :], b / a
    pivot = d - ratio * b
    second = (right[..., 1:, :] - ratio * first) / pivot
    solved = xp.concat([first / a - ratio * second, second], -2)
    return solved, xp.minimum(a, pivot)[..., 0, 0] > 0.0


@on_tensors
def _by_cholesky(matrices: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    factor, failed = torch.linalg.cholesky_ex(matrices)
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True), failed.logical_not()


class Dense(Stored):
    """A matrix is packed row after row."""

    def __init__(self, n: int) -> None:
        self.n, self.colours, self.numbers = n, n, 16 * n * n

    def unpack(self, matrix: Tensor) -> Tensor:
        """(lanes, n, n)"""
        return matrix.unflatten(1, (self.n, self.n))

    def hessians(
        self, curvature: Curvature, x: Array, tags: LaneTags, precise: bool, step: Array | None
    ) -> tuple[Evaluation, Array]:
        here, hessian = curvature.dense(x, tags, precise=precise, step=step)
        return here, hessian.reshape(len(x), -1)

    def diagonal(self, matrix: Array) -> Array:
        return matrix[:, :: self.n + 1]

    def times(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        return vectors @ self.unpack(matrix).mT

    def transposed(self, matrix: Tensor) -> Tensor:
        return self.unpack(matrix).mT.flatten(1)

    def scaled(self, matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        return (self.unpack(matrix) * columns.unsqueeze(1) * rows.unsqueeze(2)).flatten(1)

    def column_maxima(self, matrix: Tensor) -> Tensor:
        return self.unpack(matrix).abs().amax(1)

    def factorise(self, matrix: Tensor) -> Factors:
        return factorise(self.unpack(matrix))

    def solve(self, factors: Factors, right: Tensor, tags: LaneTags) -> Tensor:
        return torch.linalg.lu_solve(*factors, right.unsqueeze(2)).squeeze(2)

    def solve_definite(
        self, hessian: Array, shifts: Array, g: Array, metric: Array, tags: LaneTags
    ) -> tuple[Array, Array]:
        matrices = plus_diagonal(hessian[:, None], shifts)
        steps, definite = solve_definite(matrices, -g[:, None, :, None])
        return steps[..., 0], definite[..., None]


def plus_diagonal(matrices: Array, diagonals: Array) -> Array:
    """(lanes, rungs, ..., b, b) from (lanes, 1, ..., b²) and (lanes, rungs, ..., b)."""
    size = diagonals.shape[-1]
    matrices = namespace(matrices).repeat(matrices, diagonals.shape[1], 1)
    matrices[..., :: size + 1] += diagonals
    return matrices.reshape(*diagonals.shape, size)
