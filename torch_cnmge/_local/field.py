"""The equations that Newton lanes solve: a gradient, or the residual of a system."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._objective.curvature import Curvature
from .._objective.gate import Gate
from .._objective.objective import Evaluation
from .._objective.owners import Owners


class Field(ABC):
    """A map g from n variables to n numbers, whose zeros are sought. `f` is only carried along."""

    gate: Gate

    @abstractmethod
    def at(self, x: Tensor, owners: Owners) -> Evaluation:
        """The field at `x` (lanes, n), after moving it inside the box."""

    @abstractmethod
    def linearise(self, x: Tensor, owners: Owners) -> tuple[Evaluation, Tensor]:
        """The same, and the Jacobians (lanes, n, n)."""

    def is_cheap(self, lanes: int) -> bool:
        """Whether a Jacobian in every lane costs about as little as finding out who needs one."""
        n = self.gate.space.n
        return n <= 16 and lanes * (n + 1) <= self.gate.free_rows


class GradientField(Field):
    """The gradient of an objective. A variable whose bounds are equal takes no part.

    `projected` also leaves out the variables that a bound keeps from going downhill, so that a
    minimum on a bound is a zero. `absolute_step` differences by the paper's fixed step.
    """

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

    def at(self, x: Tensor, owners: Owners) -> Evaluation:
        here = self.objective.evaluate(x, owners)
        held = self._held(here, owners)
        return here if held is None else here._replace(g=here.g.masked_fill(held, 0.0))

    def linearise(self, x: Tensor, owners: Owners) -> tuple[Evaluation, Tensor]:
        step = None
        if self.absolute_step:
            # Far from the origin the fixed step would round to nothing.
            step = (x.abs().nan_to_num() * (16 * self.gate.space.eps)).clamp_min(
                self.curvature.step
            )
        here, hessian = self.curvature.dense(x, owners, precise=self.precise, step=step)
        held = self._held(here, owners)
        if held is None:
            return here, hessian
        hessian = hessian.masked_fill(held.unsqueeze(1) | held.unsqueeze(2), 0.0)
        size = hessian.abs().amax((1, 2)).unsqueeze(1)
        hessian = hessian + torch.diag_embed(held * size.masked_fill(size == 0, 1.0))
        return here._replace(g=here.g.masked_fill(held, 0.0)), hessian

    def _held(self, here: Evaluation, owners: Owners) -> Tensor | None:
        if self.projected:
            return self.gate.space.blocked(here.x, here.g, owners)
        return None if self.fixed is None else owners.gather(self.fixed).expand_as(here.x)
