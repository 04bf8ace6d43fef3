"""The residuals of a fit, and the scalar objective that a loss makes of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._trees import Function
from .layout import Layout, is_leaf
from .outputs import flatten_output, read_matrix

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
    """A fit with m residuals. `value`, `scaled` and `parts` are called as `fun` is."""

    fun: Function
    jac: Function | bool | None  # The user's own Jacobian, or `True` if `fun` returns it too.
    layout: Layout
    loss: str
    f_scale: float
    absolute_sigma: bool
    has_mask: bool = False  # Whether the last of `args` marks the residuals whose data are missing.
    lengths: set[int] | None = None  # In a batch, the numbers of residuals that have been seen.

    def value(self, x: Any, *args: Any) -> Any:
        """The loss, which is the sum of the squares of `scaled`. With `jac`, also its gradient."""
        if self.jac is None:
            return self.scaled(x, *args).square().sum(-1)
        both = self.scaled(x, *args).unflatten(-1, (self.layout.n + 1, -1))
        products = (both * both[..., -1:, :]).sum(-1)
        return products[..., -1], self.layout.unflatten(2 * products[..., :-1], typed=False)

    def scaled(self, x: Any, *args: Any) -> Tensor:
        """(..., m) residuals, scaled so that their squares sum to the loss.

        With `jac` the result is (..., (n + 1) * m): the n rows of Jᵀ, and then the residuals.
        """
        _, residuals, rows = self.parts(x, *args)
        scaled = self.under_loss(residuals)
        if rows is None:
            return scaled
        if scaled is not residuals:  # The chain rule, through the loss.
            slopes = torch.func.grad(lambda r: self.under_loss(r).sum())(residuals)
            rows = rows * slopes[..., None, :]
        return torch.cat([rows.flatten(-2), scaled], dim=-1)

    def parts(self, x: Any, *args: Any) -> tuple[Any, Tensor, Tensor | None]:
        """The residuals as `fun` returned them, the same as (..., m), and any Jᵀ (..., n, m)."""
        args, missing = (args[:-1], args[-1]) if self.has_mask else (args, None)
        output, matrix, lead = self.fun(x, *args), None, self._lead_of(x)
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
        if matrix is not None:
            shape = (*residuals.shape, self.layout.n)
            matrix = read_matrix(self.layout, matrix, "jac", shape, "residual").mT
        self._check_length(residuals.shape[-1])
        if missing is not None:
            missing = missing & residuals.isnan()
            residuals = residuals.masked_fill(missing, 0.0)
            matrix = None if matrix is None else matrix.masked_fill(missing.unsqueeze(-2), 0.0)
        return output, residuals, matrix

    def under_loss(self, residuals: Tensor) -> Tensor:
        ratio = LOSSES[self.loss]
        if ratio is None:
            return residuals
        z = (residuals / self.f_scale).square().clamp_min(self.layout.eps)
        return residuals * ratio(z).sqrt()

    def _check_length(self, length: int) -> None:
        if self.lengths is not None:
            self.lengths.add(length)
            if len(self.lengths) > 1:
                raise ValueError(
                    f"`fun` returned {min(self.lengths)} residuals for one fit and "
                    f"{max(self.lengths)} for another, but a batch needs one length. Pad the data "
                    "with NaN, return all the residuals, and pass nan_policy='omit'."
                )

    def _lead_of(self, x: Any) -> tuple[int, ...]:
        """The dimensions that `x` has beyond those of `x0`."""
        if isinstance(x, torch.nn.Module):
            return ()
        first = x if is_leaf(x) else self.layout.pair_up(x, "x")[0]
        return tuple(first.shape[: first.ndim - len(self.layout.leaves[0].shape)])
