"""The interface that every kind of matrix has: `Dense`, `Sparse` and `MatrixFree`.

A form knows how matrices are held, and holds none itself. Each lane's n x n matrix is packed into
one row of a (lanes, entries) tensor, so a solver can keep, select and drop matrices of any form.
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._arrays import Array
from .._evaluate import Curvature, Evaluation
from .._problem.tags import LaneTags


class Form(ABC):
    """Solves with matrices, whether or not they are definite."""

    @abstractmethod
    def factorise(self, matrix: Tensor) -> Any:
        """Factors for `solve`: a tensor, or nested named tuples of them, with a row for each lane.

        A singular matrix raises nothing, and its variables with no effect do not stop the others.
        """

    @abstractmethod
    def solve(self, factors: Any, right: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n) the solutions for `right` (lanes, n)."""

    @abstractmethod
    def solve_definite(
        self, hessian: Array, shifts: Array, g: Array, metric: Array, tags: LaneTags
    ) -> tuple[Array, Array]:
        """Solve (H + diag(shift)) s = -g for each of `shifts` (lanes, rungs, n).

        Returns the steps, and whether the matrix was positive definite: (lanes, rungs, 1), or
        (lanes, rungs, n) if it falls into independent blocks. `metric` may precondition.
        """

    @abstractmethod
    def is_semidefinite(self, hessian: Tensor, error: float, tags: LaneTags) -> Tensor:
        """(lanes,) whether no eigenvalue is negative, beyond the relative `error` of the matrix."""


class Stored(Form):
    """A form that holds the entries themselves."""

    n: int
    colours: int  # Products with a matrix that reveal all of its entries.
    numbers: int  # About how many a lane holds while its matrix is measured and decomposed.

    @abstractmethod
    def hessians(
        self, curvature: Curvature, x: Array, tags: LaneTags, precise: bool, step: Array | None
    ) -> tuple[Evaluation, Array]:
        """The evaluation at `x` (lanes, n), and the Hessians; see `Curvature.respond`."""

    @abstractmethod
    def diagonal(self, matrix: Array) -> Array:
        """(lanes, n) a view of the diagonal."""

    @abstractmethod
    def times(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        """The products with `vectors` (lanes, any, n), in their shape."""

    @abstractmethod
    def transposed(self, matrix: Tensor) -> Tensor: ...

    @abstractmethod
    def scaled(self, matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The matrices with each row and each column multiplied by its factor in (lanes, n)."""

    @abstractmethod
    def column_maxima(self, matrix: Tensor) -> Tensor:
        """(lanes, n) the largest absolute entry of each column."""

    def shifted(self, matrix: Tensor, shift: Tensor) -> Tensor:
        """The matrices with `shift` (lanes, n or 1) added to the diagonal."""
        matrix = matrix.clone()
        self.diagonal(matrix).add_(shift)
        return matrix

    def effect(self, matrix: Tensor, step: Tensor) -> Tensor:
        """(lanes, n) the most that each row changes when no variable moves beyond `step`."""
        return self.times(matrix.abs(), step.expand(len(matrix), -1).unsqueeze(1)).squeeze(1)

    def is_semidefinite(self, hessian: Tensor, error: float, tags: LaneTags) -> Tensor:
        shift = hessian.abs().amax(1, keepdim=True) * error + torch.finfo(hessian.dtype).tiny
        shift = shift.expand(-1, self.n)
        return self.solve_definite(hessian, shift.unsqueeze(1), shift, shift, tags)[1][:, 0].all(1)
