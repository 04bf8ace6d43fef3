"""Gradients in which zero times infinity is zero, sample by sample.

For `(t / tau) ** beta` at t = 0, autograd multiplies an infinite slope by a zero one. That one
sample's NaN is then summed into the gradient of `tau`, though the sample does not depend on `tau`.
A sample that `torch.where` leaves out does the same. A *shield* drops each NaN before that sum.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# The operations that broadcast their operands, whose backward passes therefore sum.
_BROADCASTING = {
    *("add", "sub", "rsub", "subtract", "mul", "multiply", "div", "divide", "true_divide"),
    *("radd", "rmul", "truediv", "rtruediv", "rdiv", "pow", "rpow", "float_power", "where"),
    *("addcmul", "addcdiv", "lerp", "hypot", "atan2", "xlogy", "special_xlogy", "logaddexp"),
    *("maximum", "minimum"),
}
_PRODUCTS = {"matmul", "rmatmul", "mm", "mv", "bmm", "dot", "linear", "einsum", "outer"}


def shielded(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`function` with the same values, and with a shield on each operand that may be broadcast."""

    def call(*args: Tensor) -> Tensor:
        with _Shielding():
            output = function(*args)
        return _Shield.apply(output)

    return call


class _Shielding(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", "").partition(".")[0].strip("_"), kwargs or {}
        output = func(*args, **kwargs)
        is_in_place = any(output is arg for arg in (*args, *kwargs.values()))
        if type(output) is not Tensor or not output.is_floating_point() or is_in_place:
            return output
        if name in _BROADCASTING:
            return func(
                *_map_real(lambda t: _Shield.apply(t.to(output).expand_as(output)), args), **kwargs
            )
        if name in _PRODUCTS:  # A row of data with a NaN would spoil the gradient from all rows.
            product = func(*_map_real(lambda t: t.masked_fill(t.isnan(), 0.0), args), **kwargs)
            return product.masked_fill(output.isnan(), math.nan)
        return output


def _map_real(change: Callable[[Tensor], Tensor], args: Any) -> list[Any]:
    def is_real(arg: Any) -> bool:
        return isinstance(arg, Tensor) and arg.is_floating_point() and arg.layout == torch.strided

    return [change(arg) if is_real(arg) else arg for arg in args]


class _Shield(torch.autograd.Function):
    """The identity, whose derivatives of every order turn NaN into zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _Shield.apply(grad.masked_fill(grad.isnan(), 0.0))
