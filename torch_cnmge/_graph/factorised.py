"""`det`, `slogdet` and `solve`, recorded as one LU factorisation and what follows from it.

Each of these operators also returns its LU factors, which its backward pass uses. Torch factorises
the matrix or its transpose according to the strides, and a graph has no strides. So the graph
holds the factorisation that torch chose, and computes the result from those same factors.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

USING_LU = ("_linalg_det", "_linalg_slogdet", "_linalg_solve_ex")


def from_one_factorisation(
    run: Callable[..., Any], name: str, args: Any, kwargs: Any
) -> tuple[Tensor, ...]:
    """The results of the operator `name`, with each operation done by `run`."""
    matrix = args[0]
    is_transposed = _is_transposed(name, matrix)
    if is_transposed:
        matrix = run(aten.transpose.int, matrix, -1, -2)
    check_errors = kwargs.get("check_errors", False)
    lu, pivots, info = run(aten.linalg_lu_factor_ex.default, matrix, check_errors=check_errors)
    if name == "_linalg_solve_ex":
        is_vector = args[1].ndim == 1 or args[1].shape == matrix.shape[:-1]
        right = run(aten.unsqueeze.default, args[1], -1) if is_vector else args[1]
        side = {"left": kwargs.get("left", True), "adjoint": is_transposed}
        solution = run(aten.linalg_lu_solve.default, lu, pivots, right, **side)
        return run(aten.select.int, solution, -1, 0) if is_vector else solution, lu, pivots, info
    # The determinant is the product of U's diagonal, with a sign for each swap of rows.
    diagonal = run(aten.diagonal.default, lu, 0, -2, -1)
    rows = torch.arange(1, lu.shape[-1] + 1, dtype=pivots.dtype, device=pivots.device)
    is_swapped = run(aten.ne.Tensor, pivots, rows)
    factors = run(aten.where.self, is_swapped, run(aten.neg.default, diagonal), diagonal)
    if name == "_linalg_det":
        return run(aten.prod.dim_int, factors, -1), lu, pivots
    logarithms = run(aten.log.default, run(aten.abs.default, diagonal))
    sign = run(aten.prod.dim_int, run(aten.sgn.default, factors), -1)
    return sign, run(aten.sum.dim_IntList, logarithms, [-1]), lu, pivots


def _is_transposed(name: str, matrix: Tensor) -> bool:
    """Whether the operator factorises the transpose of a matrix that is held like `matrix`.

    The answer comes from a test matrix, because `matrix` itself may happen to be symmetric.
    """
    test = torch.tensor([[1, 1], [0, 1]], dtype=matrix.dtype, device=matrix.device)
    test = test if matrix.is_contiguous() else test.mT.contiguous().mT
    results = getattr(aten, name)(test, *[test[0]] * (name == "_linalg_solve_ex"))
    return bool(results[2 if name == "_linalg_slogdet" else 1][0, 1] == 0)
