"""The error of a function of the answer, to first order."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends.workarounds import may_be_refusal
from .._problem.layout import Layout, layout_of
from .._problem.outputs import flatten_output
from .slopes import checked_jacobian
from .spread import Spread

_NO_GRAPH = (
    "`g` returned a value with no gradient. Build it from torch operations on its argument, "
    "joining entries with torch.stack, and without .item(), `math` or NumPy."
)


def propagate(
    g: Callable[[Any], Any], layout: Layout, x: Tensor, spread: Spread, is_batch: bool
) -> tuple[Any, Any]:
    """The value of `g` at each of `x` (problems, n) and its error, in the structure of `g(x)`."""
    outputs: list[Layout] = []

    def flat_g(point: Tensor) -> Tensor:
        output = g(layout.unflatten(point, copy=True))
        if output is None or isinstance(output, str):
            raise TypeError(f"`g` returned {type(output).__name__}. Return a tensor.")
        outputs[:] = outputs or [layout_of(output, "g", layout, 0)]
        return flatten_output(output, "g", layout, ())

    leaf = x.detach().clone().requires_grad_()
    values = _on_rows(flat_g, leaf)
    if not values.requires_grad:
        raise ValueError(_NO_GRAPH)
    slopes = checked_jacobian(values, leaf, layout.eps)
    errors = spread.errors_of(slopes.mT.cpu().double()).to(x.dtype).to(x.device)
    pick: Any = slice(None) if is_batch else 0
    return outputs[0].unflatten(values.detach()[pick]), outputs[0].unflatten(errors[pick])


def _on_rows(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    if len(x) > 1:
        try:
            return torch.func.vmap(function)(x)
        except Exception as error:
            if not may_be_refusal(error):
                raise
    return torch.stack([function(row) for row in x])
