"""LU factors of one matrix for each lane, made and used with no wait."""

import torch
from torch import Tensor

# On the CPU, torch's batched LU returns bad pivots from about n = 160 when it has several threads.
_LARGEST_CPU_BATCHED = 128


def factorise(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The factors (lanes, n, n) and pivots (lanes, n). A singular matrix raises nothing.

    A zero pivot is replaced by the matrix's largest entry, so that a variable with no effect
    does not keep the others from moving.
    """
    if matrices.device.type == "cpu" and matrices.shape[-1] > _LARGEST_CPU_BATCHED:
        parts = [torch.linalg.lu_factor_ex(matrix) for matrix in matrices]
        lu = torch.stack([part.LU.mT for part in parts]).mT  # Keeps LAPACK's column order.
        pivots = torch.stack([part.pivots for part in parts])
    else:
        lu, pivots, _ = torch.linalg.lu_factor_ex(matrices)
    diagonal = lu.diagonal(dim1=1, dim2=2)
    largest = diagonal.abs().amax(1, keepdim=True)
    diagonal.copy_(diagonal.where(diagonal != 0, largest.masked_fill(largest == 0, 1.0)))
    return lu, pivots


def solve_factored(lu: Tensor, pivots: Tensor, right: Tensor) -> Tensor:
    """(lanes, n) the solutions for `right` (lanes, n)."""
    return torch.linalg.lu_solve(lu, pivots, right.unsqueeze(2)).squeeze(2)
