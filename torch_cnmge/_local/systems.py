"""How a Newton lane holds its Hessian and solves with it: the interface, and the dense form."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._objective.curvature import Curvature
from .._objective.objective import Evaluation
from .._objective.owners import Owners
from .. import _knobs as K


class System(ABC):
    """A representation of Hessians, each packed into one row of a (lanes, entries) tensor."""

    entries: int  # Numbers that one lane holds during a solve.
    probes: int  # Gradients that one Hessian costs.

    def __init__(self, curvature: Curvature, ladder: tuple[float, ...]) -> None:
        self.curvature = curvature
        space = curvature.objective.space
        # Extra dampings that are tried side by side, as waiting to see which fails costs more.
        self.ladder = torch.tensor(ladder, dtype=space.dtype, device=space.device)

    @abstractmethod
    def measure(self, x: Tensor, owners: Owners, precise: bool) -> tuple[Evaluation, Tensor]:
        """The evaluation at `x` (lanes, n), and the packed Hessians."""

    @abstractmethod
    def diagonal(self, hessian: Tensor) -> Tensor:
        """(lanes, n)"""

    @abstractmethod
    def solve(
        self, hessian: Tensor, shifts: Tensor, g: Tensor, metric: Tensor, owners: Owners
    ) -> tuple[Tensor, Tensor]:
        """Solve (H + diag(shift)) s = -g for each of `shifts` (lanes, rungs, n).

        Returns the steps, and whether the matrix was positive definite: (lanes, rungs, 1), or
        (lanes, rungs, n) if it falls into independent blocks. `metric` may precondition.
        """


class DenseSystem(System):
    def __init__(self, curvature: Curvature) -> None:
        self.n = n = curvature.objective.space.n
        ladder = K.ladder if n <= 40 else (0.0, 1e-2, 1.0)
        super().__init__(curvature, ladder)
        self.entries, self.probes = (6 + 2 * len(ladder)) * n * n, n

    def measure(self, x: Tensor, owners: Owners, precise: bool) -> tuple[Evaluation, Tensor]:
        here, hessian = self.curvature.dense(x, owners, precise=precise)
        return here, hessian.flatten(1)

    def diagonal(self, hessian: Tensor) -> Tensor:
        return hessian[:, :: self.n + 1]

    def solve(
        self, hessian: Tensor, shifts: Tensor, g: Tensor, metric: Tensor, owners: Owners
    ) -> tuple[Tensor, Tensor]:
        matrices = shifts.diag_embed().add_(hessian.view(-1, 1, self.n, self.n))
        steps, definite = solve_definite(matrices, g.neg().view(-1, 1, self.n, 1))
        return steps.squeeze(3), definite.unsqueeze(2)


def solve_definite(matrices: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Solve by Cholesky with no wait: the solutions, and which `matrices` were definite."""
    if matrices.shape[-1] == 1:
        return right / matrices, matrices[..., 0, 0] > 0
    factor, failed = torch.linalg.cholesky_ex(matrices)
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True), failed == 0
