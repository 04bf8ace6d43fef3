"""The residuals of a fit, and the scalar objective that a loss makes of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._trees import Function
from .layout import Layout, as_tensor, is_leaf
from .outputs import flatten_output

# rho(z) / z for z = (r / f_scale)², with SciPy's names. Each tends to 1 as z tends to 0.
LOSSES: dict[str, Callable[[Tensor], Tensor] | None] = {
    "linear": None,
    "soft_l1": lambda z: 2 / (1 + (1 + z).sqrt()),
    "huber": lambda z: (2 * z.clamp_min(1).sqrt() - 1) / z.clamp_min(1),
    "cauchy": lambda z: z.log1p() / z,
    "arctan": lambda z: z.atan() / z,
}


@dataclass(frozen=True)
class Fit:
    """Its methods are called as the user's `fun` is."""

    fun: Function
    jac: Function | bool | None  # The user's own Jacobian, or `True` if `fun` returns it too.
    layout: Layout
    loss: str
    f_scale: float

    def value(self, x: Any, *args: Any) -> Any:
        """The sum of squares, and with `jac` its gradient too."""
        if self.jac is None:
            return self.scaled(x, *args).square().sum(-1)
        both = self.scaled(x, *args).unflatten(-1, (self.layout.n + 1, -1))
        products = (both * both[..., -1:, :]).sum(-1)
        return products[..., -1], self.layout.unflatten(2 * products[..., :-1], typed=False)

    def scaled(self, x: Any, *args: Any) -> Tensor:
        """(..., m) residuals whose squares sum to the loss. With `jac`, the rows of Jᵀ go first."""
        _, residuals, rows = self.parts(x, *args)
        scaled = self.under_loss(residuals)
        if rows is None:
            return scaled
        rows = (
            rows if scaled is residuals else rows * _slope(self.under_loss, residuals)[..., None, :]
        )
        return torch.cat([rows.flatten(-2), scaled], dim=-1)

    def parts(self, x: Any, *args: Any) -> tuple[Any, Tensor, Tensor | None]:
        """The residuals as they were returned, and as (..., m); and any Jᵀ (..., n, m)."""
        output, matrix, lead = self.fun(x, *args), None, self.lead_of(x)
        if self.jac is True:
            if not isinstance(output, (tuple, list)) or len(output) != 2:
                raise TypeError("With jac=True, `fun` must return (residuals, Jacobian).")
            output, matrix = output
        elif callable(self.jac):
            matrix = self.jac(x, *args)
        if output is None or isinstance(output, str):
            raise TypeError(f"`fun` returned {type(output).__name__}. Return the residuals.")
        residuals = flatten_output(output, "fun", self.layout, lead)
        if residuals.shape[-1] == 0:
            raise ValueError("`fun` returned no residuals. Check that its data are not empty.")
        return output, residuals, None if matrix is None else self._rows(matrix, residuals)

    def under_loss(self, residuals: Tensor) -> Tensor:
        ratio = LOSSES[self.loss]
        if ratio is None:
            return residuals
        z = (residuals / self.f_scale).square().clamp_min(self.layout.eps)
        return residuals * ratio(z).sqrt()

    def influence(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivatives of half the loss, by each residual."""
        leaf = residuals.detach().requires_grad_()
        loss = self.under_loss(leaf).square().sum() / 2
        (first,) = torch.autograd.grad(loss, leaf, create_graph=True)
        return first.detach(), torch.autograd.grad(first.sum(), leaf)[0]

    def lead_of(self, x: Any) -> tuple[int, ...]:
        """The dimensions that `x` has beyond those of `x0`."""
        if isinstance(x, torch.nn.Module):
            return ()
        first = x if is_leaf(x) else self.layout.pair_up(x, "x")[0]
        return tuple(first.shape[: first.ndim - len(self.layout.leaves[0].shape)])

    def _rows(self, matrix: Any, residuals: Tensor) -> Tensor:
        layout = self.layout
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix  # SciPy's sparse ones
        matrix, shape = as_tensor(matrix, "jac", layout.dtype, layout.device), residuals.shape
        is_turned = matrix.shape[-2:] == (layout.n, shape[-1]) and 1 < layout.n != shape[-1] > 1
        if matrix.numel() != residuals.numel() * layout.n or is_turned:
            raise ValueError(
                f"`jac` returned shape {tuple(matrix.shape)}. Return {(*shape, layout.n)}, with a "
                "row for each residual and a column for each flattened variable."
            )
        return matrix.reshape(*shape, layout.n).mT


def _slope(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """Of an elementwise function."""
    return torch.func.grad(lambda values: function(values).sum())(at)
