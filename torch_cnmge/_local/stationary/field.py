"""The equations that Newton lanes solve: a gradient, or the residual of a system."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..._evaluate import Curvature, Evaluation, Gate, Product
from ..._evaluate.residual import Residual
from ..._linalg.dense import factorise, solve_factored
from ..._problem.tags import LaneTags

_MATRICES_PER_LANE = 16  # Held at once while a Jacobian is measured and decomposed.


class Field(ABC):
    """A map g from n variables to n numbers, whose zeros are sought. `f` is only carried along."""

    gate: Gate
    symmetric: bool  # Whether the Jacobian is a Hessian.

    @property
    def evals_per_value(self) -> int:
        """What one lane of `at` adds to `nfev`."""
        return 1

    @property
    @abstractmethod
    def evals_per_jacobian(self) -> int:
        """What one lane of `linearise` adds to `nfev`."""

    @abstractmethod
    def at(self, x: Tensor, tags: LaneTags) -> Evaluation:
        """The field at `x` (lanes, n), after moving it inside the box."""

    @abstractmethod
    def linearise(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Tensor]:
        """The same, and the Jacobians: (lanes, n, n), unless a subclass has another form."""

    def factorise(self, matrix: Tensor) -> Any:
        """Tensors, or named tuples of them, with a row for each lane."""
        return factorise(matrix)

    def solve(self, factors: Any, right: Tensor, tags: LaneTags) -> Tensor:
        return solve_factored(factors.lu, factors.pivots, right)

    def is_semidefinite(self, matrix: Tensor, error: float, tags: LaneTags) -> Tensor:
        """(lanes,) up to this share of the largest entry. `matrix` may be overwritten."""
        shift = matrix.abs().amax((1, 2)).unsqueeze(1) * error + torch.finfo(matrix.dtype).tiny
        matrix.diagonal(dim1=1, dim2=2).add_(shift)
        return torch.linalg.cholesky_ex(matrix).info == 0

    def closer(self) -> "Field":
        """The same field with better Jacobians, if more evaluations can buy them."""
        return self

    def held(self, x: Tensor, g: Tensor, tags: LaneTags) -> Tensor | None:
        """(lanes, n) the variables that take no part: g is zero there, and the matrix diagonal."""
        return None

    @staticmethod
    def bytes_per_lane(n: int, dtype: torch.dtype) -> int:
        return _MATRICES_PER_LANE * n * n * dtype.itemsize

    def lanes_that_fit(self) -> int:
        """How many lanes can hold their dense matrices within the memory cap. It may be none."""
        return int(self.gate.memory / self.bytes_per_lane(self.gate.space.n, self.gate.space.dtype))

    def is_cheap(self, lanes: int) -> bool:
        """Whether a Jacobian in every lane costs about as little as finding out who needs one."""
        n = self.gate.space.n
        return n <= 16 and lanes * (n + 1) <= self.gate.free_rows


class GradientField(Field):
    """The gradient of an objective. A variable whose bounds are equal takes no part.

    `projected` also leaves out the variables that a bound keeps from going downhill, so that a
    minimum on a bound is a zero. `absolute_step` differences by the paper's fixed step.
    """

    symmetric = True

    def __init__(
        self,
        curvature: Curvature,
        *,
        precise: bool = False,
        projected: bool = False,
        absolute_step: bool = False,
    ) -> None:
        self.curvature = curvature
        self.gate = self.objective = curvature.objective
        self.precise, self.projected, self.absolute_step = precise, projected, absolute_step
        box = self.gate.space.box
        fixed = None if box is None else box.lower == box.upper
        self.fixed = fixed if fixed is not None and fixed.any() else None  # (problems, n)

    @property
    def evals_per_value(self) -> int:
        return self.objective.evals_per_gradient

    @property
    def evals_per_jacobian(self) -> int:
        curvature, objective = self.curvature, self.objective
        exact = (
            self.precise and objective.derivative.by_autograd and curvature.exact_works is not False
        )
        exact = exact and curvature.source != "finite-difference"
        gradients = 1 if exact or callable(curvature.source) else objective.space.n + 1
        return gradients * objective.evals_per_gradient

    def at(self, x: Tensor, tags: LaneTags) -> Evaluation:
        here = self.objective.evaluate(x, tags)
        held = self.held(here.x, here.g, tags)
        return here if held is None else here._replace(g=here.g.masked_fill(held, 0.0))

    def step_at(self, x: Tensor) -> Tensor | None:
        """For differences. Far from the origin the fixed step would round to nothing."""
        if not self.absolute_step:
            return None
        return (x.abs() * (16 * self.gate.space.eps)).clamp_min(self.curvature.step)

    def linearise(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Tensor]:
        x = self.gate.space.project(x, tags)
        here, hessian = self.curvature.dense(x, tags, precise=self.precise, step=self.step_at(x))
        held = self.held(here.x, here.g, tags)
        if held is None:
            return here, hessian
        hessian = hessian.masked_fill(held.unsqueeze(1) | held.unsqueeze(2), 0.0)
        size = hessian.abs().amax((1, 2)).unsqueeze(1)
        hessian = hessian + torch.diag_embed(held * size.masked_fill(size == 0, 1.0))
        return here._replace(g=here.g.masked_fill(held, 0.0)), hessian

    def operator(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Product]:
        """The same with no matrix: v -> H v on (lanes, n)."""
        here, product = self.curvature.operator(self.gate.space.project(x, tags), tags)
        held = self.held(here.x, here.g, tags)
        if held is None:
            return here, product
        size = product(torch.ones_like(x).masked_fill(held, 0.0)).abs().amax(1, keepdim=True)
        size = size.masked_fill(size == 0, 1.0)
        here = here._replace(g=here.g.masked_fill(held, 0.0))
        return here, lambda v: (v * size).where(held, product(v.masked_fill(held, 0.0)))

    def held(self, x: Tensor, g: Tensor, tags: LaneTags) -> Tensor | None:
        if self.projected:
            return self.gate.space.blocked(x, g, tags)
        return None if self.fixed is None else tags.gather(self.fixed).expand_as(x)


class ResidualField(Field):
    """The residual of a square system."""

    gate: Residual
    symmetric = False

    def __init__(self, residual: Residual, central: bool = False) -> None:
        self.gate, self.central = residual, central

    def closer(self) -> "ResidualField":
        return ResidualField(self.gate, central=True)

    @property
    def evals_per_jacobian(self) -> int:
        differences = self.gate.space.n * (1 + self.central)
        return 1 + differences * (self.gate.derivative.is_differenced)

    def at(self, x: Tensor, tags: LaneTags) -> Evaluation:
        return self.gate.evaluate(x, tags)

    def linearise(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Tensor]:
        return self.gate.linearise(x, tags, self.central)
