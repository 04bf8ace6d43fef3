"""NumPy functions of one point, made differentiable by autograd."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

NumpyFunction = Callable[[np.ndarray], Any]
# Given x (n,), the map from a cotangent v (m,) to the product v J (n,) with the Jacobian at x.
Pullback = Callable[[np.ndarray], NumpyFunction]

_STEP = np.finfo(np.float64).eps ** (1 / 3)


def to_array(x: Tensor) -> np.ndarray:
    """A copy, which the user's function may keep or change."""
    return x.detach().numpy().copy()


def to_tensor(value: Any) -> Tensor:
    return torch.from_numpy(np.array(value, dtype=np.float64))


def with_jacobian(fun: NumpyFunction, pullback: Pullback) -> Callable[[Tensor], Tensor]:
    """A vector function (n,) -> (m,) with a first derivative."""
    return lambda x: _Vector.apply(x, fun, pullback)


def with_hessian(
    fun: NumpyFunction, jac: NumpyFunction, hessian_at: Pullback
) -> Callable[[Tensor], Tensor]:
    """A scalar function with a gradient, whose own derivative is known through products."""
    return lambda x: _Scalar.apply(x, fun, with_jacobian(jac, hessian_at))


def differenced(fun: NumpyFunction, lower: np.ndarray, upper: np.ndarray) -> Pullback:
    """Second-order differences of `fun` that stay between `lower` and `upper` (n,)."""

    def gradient(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        used = weights != 0  # An entry that is not asked for may be NaN.

        def weighted(variable: int, position: float) -> float:
            point = x.copy()
            point[variable] = position
            return weights[used] @ np.ravel(fun(point))[used]

        step = _STEP * np.maximum(1.0, np.abs(x))
        central = (x - step >= lower) & (x + step <= upper)
        inward = np.where(upper - x >= x - lower, step, -step)
        far = np.clip(x + inward, lower, upper)
        near = np.where(central, x - inward, (x + far) / 2)
        here, slopes = weighted(0, x[0]), np.zeros_like(x)
        for i in np.flatnonzero((near != x) & (near != far)):
            a, b = far[i] - x[i], near[i] - x[i]
            rise_a, rise_b = weighted(i, far[i]) - here, weighted(i, near[i]) - here
            slopes[i] = (rise_a / a * b - rise_b / b * a) / (b - a)
        return slopes

    return lambda x: lambda weights: gradient(x, weights)


class _Vector(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, fun: NumpyFunction, pullback: Pullback) -> Tensor:
        ctx.point, ctx.pullback, ctx.product = to_array(x), pullback, None
        return to_tensor(fun(to_array(x))).reshape(-1)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        weights = to_array(cotangent)
        if not weights.any():  # An inactive constraint needs no Jacobian.
            return cotangent.new_zeros(len(ctx.point)), None, None
        if ctx.product is None:
            ctx.product = ctx.pullback(ctx.point)
        return to_tensor(ctx.product(weights)).reshape(-1), None, None


class _Scalar(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, fun: NumpyFunction, gradient: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.save_for_backward(x)
        ctx.gradient = gradient
        return to_tensor(fun(to_array(x)))

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return cotangent.reshape(()) * ctx.gradient(*ctx.saved_tensors), None, None
