"""Constraints, and the augmented Lagrangian term that they add to a lane's value."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .batching import Batched
from .layout import Layout, as_tensor
from .owners import Owners


@dataclass(frozen=True)
class Constraint:
    """Requires `lower <= fun(x) <= upper`, entry by entry. Equal limits make an equality.

    Parameters
    ----------
    fun
        A torch function of `x` alone, called as the objective is. It may return any shape.
    lower, upper
        Numbers, or tensors that broadcast to what `fun` returns.
    """

    fun: Callable[[Any], Tensor]
    lower: Any = -math.inf
    upper: Any = math.inf

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                "`fun` of a Constraint must be callable: Constraint(fun, lower, upper)."
            )


class ConstraintReader:
    """Flattens what one constraint returns, and remembers its shape for the limits."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.shape: tuple[int, ...] = ()

    def __call__(self, value: Any, lead: tuple[int, ...]) -> Tensor:
        if not isinstance(value, Tensor) or value.is_complex() or value.shape[: len(lead)] != lead:
            rows = " with one row for each point, as vectorized=True" if lead else ""
            raise TypeError(f"Each function in `constraints` must return a real tensor{rows}.")
        self.shape = tuple(value.shape[len(lead) :])
        return value.reshape(*lead, -1).to(self._layout.dtype)


class ConstraintSet:
    """All constraints as one vector c(x) of m entries."""

    def __init__(
        self,
        constraints: Sequence[Constraint],
        batch: Callable[[Callable[..., Any], ConstraintReader], Batched],
        layout: Layout,
        start: Tensor,
        owners: Owners,
        tol: float | None,
    ) -> None:
        """`start` (1, n) is evaluated to learn the shapes; `batch` wraps one user function."""
        self.tol = tol or (1e-8 if layout.dtype == torch.float64 else 1e-4)
        self._functions, lower, upper = [], [], []
        for constraint in constraints:
            reader = ConstraintReader(layout)
            self._functions.append(batch(constraint.fun, reader))
            if not self._functions[-1](start.detach().requires_grad_(), owners).requires_grad:
                raise ValueError(
                    "A function in `constraints` returned a value with no gradient. Build it "
                    "from torch operations on its argument."
                )
            lower.append(_limit(constraint.lower, -math.inf, reader.shape, layout))
            upper.append(_limit(constraint.upper, math.inf, reader.shape, layout))
        self.lower, self.upper = torch.cat(lower), torch.cat(upper)  # (m,)
        if not (self.lower <= self.upper).all():
            raise ValueError(
                "`constraints` has a limit with lower > upper, or NaN. Swap or mend it."
            )
        # An infeasible point ranks above every feasible one, and by its violation among its kind.
        self.infeasible_rank = math.sqrt(torch.finfo(layout.dtype).max)

    def values(self, x: Tensor, owners: Owners) -> Tensor:
        """c(x) as (lanes, m), with a graph if `x` has one."""
        return torch.cat([function(x, owners) for function in self._functions], dim=1)

    def excess(self, values: Tensor) -> Tensor:
        """(lanes, m) how far each entry lies above its upper or below its lower limit."""
        return values - values.detach().clamp(self.lower, self.upper)

    def violation(self, values: Tensor) -> Tensor:
        """(lanes,) the largest excess."""
        return self.excess(values).abs().amax(1).nan_to_num(math.inf, math.inf)

    def shifted_excess(self, values: Tensor, penalty: Tensor) -> Tensor:
        """(lanes, m) the excess of c + λ/w. Times the weight w, it is the next multiplier."""
        weight, multiplier = penalty.unbind(1)
        shifted = values + multiplier / weight
        return shifted - shifted.clamp(self.lower, self.upper)

    def term(self, values: Tensor, penalty: Tensor) -> Tensor:
        """(lanes,) what the augmented Lagrangian adds to f, less a constant."""
        return (penalty[:, 0] * self.shifted_excess(values, penalty).square()).sum(1) / 2

    def rank(self, value: Tensor, violation: Tensor) -> Tensor:
        infeasible = (violation / self.tol).sqrt() * self.infeasible_rank
        return value.where((violation <= self.tol) | (value == math.inf), infeasible)


def _limit(limit: Any, open_end: float, shape: tuple[int, ...], layout: Layout) -> Tensor:
    limit = open_end if limit is None else limit
    tensor = as_tensor(limit, "constraints", layout.dtype, layout.device).detach()
    try:
        return (tensor.reshape(()) if tensor.numel() == 1 else tensor).expand(shape).flatten()
    except RuntimeError:
        raise ValueError(
            f"`constraints` has a limit of shape {tuple(tensor.shape)} for a function that "
            f"returns shape {shape}. Give a number, or one limit for each entry."
        ) from None
