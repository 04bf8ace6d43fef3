"""NumPy functions of one point, as torch functions on lanes."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

NumpyFunction = Callable[[np.ndarray], Any]
# Given x (n,), the map from a cotangent v (m,) to the product v J (n,) with the Jacobian at x.
Pullback = Callable[[np.ndarray], NumpyFunction]

_STEP = np.finfo(np.float64).eps ** (1 / 3)
_BAD_VALUE = "`fun` must return one real number. If it also returns the gradient, pass jac=True."
_BAD_GRADIENT = "`jac` must return one real number for each variable."


def to_array(x: Tensor) -> np.ndarray:
    """A copy, which the user's function may keep or change."""
    return x.detach().numpy().copy()


def to_tensor(value: Any) -> Tensor:
    return torch.from_numpy(np.array(value, dtype=np.float64))


class PointByPoint:
    """`fun` and `jac` as one vectorised function, with a tenth of the overhead of plain calls."""

    def __init__(self, fun: NumpyFunction, jac: NumpyFunction | None, max_time: float) -> None:
        self.fun, self.jac, self._max_time = fun, jac, max_time
        self._deadline: float | None = None
        self.skipped = 0  # Points that came after the deadline, and were given NaN.
        self.nhev = 0

    def counted(self, hess: Callable[..., Any]) -> Callable[..., Any]:
        """`hess` or `hessp`, with each call counted in `nhev`, which is how SciPy counts."""

        def call(*arguments: Any) -> Any:
            self.nhev += 1
            return hess(*arguments)

        return call

    def __call__(self, x: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        """(lanes, n) to values (lanes,), and with `jac` their gradients too."""
        points = to_array(x)
        values, is_single = np.full(len(points), np.nan), False
        gradients = np.full(points.shape if self.jac else 0, np.nan)
        for row, point in enumerate(points):
            if self._deadline is None:
                self._deadline = time.monotonic() + self._max_time
            elif time.monotonic() > self._deadline:
                self.skipped += len(points) - row
                break
            values[row] = value = _entries(self.fun(point.copy()), 1, _BAD_VALUE)[0]
            is_single = value.dtype.kind == "f" and value.dtype.itemsize < 8
            # `jac` follows `fun` at once, as SciPy's `jac=True` remembers only the last point.
            if self.jac is not None:
                gradients[row] = _entries(self.jac(point), len(point), _BAD_GRADIENT)
        # The search learns the precision of `fun` from the dtype of its first call, on one point.
        f = torch.from_numpy(values.astype(np.float32) if is_single and len(x) == 1 else values)
        return f if self.jac is None else (f, torch.from_numpy(gradients))


def _entries(value: Any, size: int, complaint: str) -> np.ndarray:
    try:
        array = np.asarray(value).ravel()
    except ValueError:  # A ragged tuple.
        raise ValueError(complaint) from None
    if array.size != size or array.dtype.kind not in "fiub":
        raise ValueError(complaint)
    return array


def with_jacobian(fun: NumpyFunction, pullback: Pullback) -> Callable[[Tensor], Tensor]:
    """A vector function with a first derivative, mapping (..., n) to (..., m) point by point."""
    return lambda x: _Vector.apply(x, fun, pullback)


def with_hessian(
    fun: NumpyFunction, jac: NumpyFunction, hessian_at: Pullback
) -> Callable[[Tensor], Tensor]:
    """A scalar function of one point, whose second derivative is known through products."""
    return lambda x: _Scalar.apply(x, fun, with_jacobian(jac, hessian_at))


def differenced(fun: NumpyFunction, lower: np.ndarray, upper: np.ndarray) -> Pullback:
    """Second-order differences of `fun` that stay between `lower` and `upper` (n,).

    The slope is that of the parabola through x, `near` and `far`. These two lie on either side of
    x where there is room, and otherwise both on the side that has more room.
    """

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
        for i in np.flatnonzero((near != x) & (near != far)).tolist():
            a, b = far[i] - x[i], near[i] - x[i]
            rise_a, rise_b = weighted(i, far[i]) - here, weighted(i, near[i]) - here
            slopes[i] = (rise_a / a * b - rise_b / b * a) / (b - a)
        return slopes

    return lambda x: lambda weights: gradient(x, weights)


class _Vector(torch.autograd.Function):
    """See `with_jacobian`. The Jacobian at a point is kept for further backward passes."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, fun: NumpyFunction, pullback: Pullback) -> Tensor:
        ctx.points, ctx.pullback, ctx.products = to_array(x).reshape(-1, x.shape[-1]), pullback, {}
        values = [np.array(fun(point), dtype=np.float64).ravel() for point in ctx.points.copy()]
        return to_tensor(values).reshape(*x.shape[:-1], -1)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        weights = to_array(cotangent).reshape(len(ctx.points), -1)
        result = np.zeros_like(ctx.points)
        for row in np.flatnonzero(weights.any(1)):  # Inactive constraints need no Jacobian.
            if row not in ctx.products:
                ctx.products[row] = ctx.pullback(ctx.points[row])
            result[row] = np.ravel(ctx.products[row](weights[row]))
        return torch.from_numpy(result).reshape(*cotangent.shape[:-1], -1), None, None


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
