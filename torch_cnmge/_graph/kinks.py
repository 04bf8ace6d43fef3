"""The kinks of a graph, and their smooth forms.

Each of `abs`, `max`, `clamp` and a norm is the largest u·z over a convex set of u. Its smooth form
is the largest u·z - μ |u - λ|² / 2, with a width μ and a multiplier λ (Bertsekas, 1982, section
3.3). That is never larger, has the gradient u, and is equal wherever λ is a subgradient.
"""

import math
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from .graph import Graph, Node
from .interpreter import interpret, is_real, only_moves

Projection = Callable[[Tensor], Tensor]  # Onto the set of u, along the last axis.

# Operators that are smooth wherever they are finite. Any other may make a kink.
_SMOOTH = {
    *("add", "sub", "rsub", "neg", "mul", "div", "reciprocal", "addcmul", "lerp", "mse_loss"),
    *("sum", "mean", "prod", "var", "cumsum", "cumprod", "index_add", "logsumexp", "logaddexp"),
    *("mm", "mv", "bmm", "dot", "addmm", "addmv", "convolution", "_softmax", "_log_softmax"),
    *("exp", "expm1", "log", "log1p", "softplus", "sigmoid", "tanh", "gelu", "silu", "erf"),
    *("sin", "cos", "tan", "atan", "lgamma", "linalg_cholesky_ex", "linalg_solve_triangular"),
}
_CUSPS = {"sqrt", "acos", "asin", "acosh"}


def may_have_kinks(graph: Graph) -> bool:
    """False only if every operation is known to be smooth. A comparison counts as a kink."""

    def is_smooth(node: Node) -> bool:
        if node.op is None or node.op is getitem:
            return True
        if node.name == "pow":  # A root of a square is a kink.
            return type(node.args[1]) in (int, float) and node.args[1] % 1 == 0
        if only_moves(node):  # The result of a split is a list.
            return is_real(node) or type(node.meta) is list
        return node.name in _SMOOTH

    return not all(map(is_smooth, graph.nodes))


def is_kink_or_cusp(node: Node) -> bool:
    """Whether the operation has a kink with a smooth form, or a place of infinite slope."""
    if node.op is not None and node.name == "pow":
        return type(node.args[1]) is float and 0 < node.args[1] < 1
    return node.op is not None and (node.name in _FORMS or node.name in _CUSPS)


def smoothed(graph: Graph, inputs: Sequence[Tensor], state: Sequence[Tensor]) -> list[Tensor]:
    """The graph's first output in its smooth form, then the z and the u of its k kinks, each (k,).

    `state` is λ and μ, each (k,). If it is empty, λ is zero and μ is negligible.
    """
    kinks = _Kinks(*state)

    def change(node: Node, args: list[Any], result: Any) -> Any:
        form = _FORMS.get(node.name)
        if form is None or not args[0].is_floating_point() or args[0].numel() == 0:
            return result
        true, *indices = result if isinstance(result, (tuple, list)) else [result]
        smooth = form(kinks, *args)
        if smooth is None:
            return result
        smooth = smooth.reshape(true.shape).to(true.dtype)
        return [smooth, *indices] if indices else smooth

    output, x = interpret(graph, inputs, change)[0], inputs[0].detach()
    noted = kinks.arguments, kinks.slopes
    return [output, *(torch.cat([x.flatten()[:0], *parts]).to(x.dtype) for parts in noted)]


class _Kinks:
    """Deals out the multipliers and the widths to the kinks of one call, and notes each z and u."""

    def __init__(self, multiplier: Tensor | None = None, width: Tensor | None = None) -> None:
        self._multiplier, self._width, self._count = multiplier, width, 0
        self.arguments: list[Tensor] = []
        self.slopes: list[Tensor] = []

    def slope(self, z: Tensor, project: Projection, grouped: bool = False) -> tuple[Tensor, Tensor]:
        """The best u, and μ (u - λ)² / 2. Entries that are `grouped` in rows share their width."""
        z, place = z.detach(), slice(self._count, self._count + z.numel())
        self._count = place.stop
        if self._multiplier is None or self._width is None:
            u, cost = project(z / torch.finfo(z.dtype).tiny ** 0.25), torch.zeros_like(z)
        else:
            held, width = (t[place].view(z.shape).to(z) for t in (self._multiplier, self._width))
            width = width.mean(-1, keepdim=True) if grouped else width
            u = project(held + z / width)
            cost = (u - held).square() * width / 2
        self.arguments.append(z.flatten())
        self.slopes.append(u.flatten())
        return u, cost

    def absolute(self, a: Tensor) -> Tensor:
        u, cost = self.slope(a, lambda v: v.clamp(-1.0, 1.0))
        return u * a - cost

    def larger(self, a: Tensor, b: Any = 0.0) -> Tensor:
        # An open limit of a clamp is infinite, and would give NaN below.
        b = b.nan_to_num() if isinstance(b, Tensor) else max(b, -torch.finfo(a.dtype).max)
        u, cost = self.slope(a - b, lambda v: v.clamp(0.0, 1.0))
        return u * a + (1 - u) * b - cost

    def smaller(self, a: Tensor, b: Any) -> Tensor:
        return -self.larger(-a, -b)

    def clamp(self, a: Tensor, low: Any = None, high: Any = None) -> Tensor:
        a = a if low is None else self.larger(a, low)
        return a if high is None else self.smaller(a, high)

    def largest(self, a: Tensor, axes: Any = None, *_: Any) -> Tensor:
        return self._support(_rows(a, axes), _onto_simplex)

    def smallest(self, a: Tensor, axes: Any = None, *_: Any) -> Tensor:
        return -self.largest(-a, axes)

    def norm(self, a: Tensor, order: Any = 2, axes: Any = None, *_: Any) -> Tensor | None:
        rows = _rows(a, axes)
        if order in (2, None):
            return self._support(rows, _onto_ball)
        if order == math.inf:
            return self.largest(torch.cat([rows, -rows], dim=-1), -1)
        return self.absolute(rows).sum(-1) if order == 1 else None

    def hypot(self, a: Tensor, b: Tensor) -> Tensor | None:
        return self.norm(torch.stack(torch.broadcast_tensors(a, b)), 2, 0)

    def distance(self, a: Tensor, b: Tensor, order: Any = 2) -> Tensor | None:
        return self.norm(a - b, order)

    def _support(self, rows: Tensor, project: Projection) -> Tensor:
        """The smooth form of the largest u·row, for each of `rows`."""
        u, cost = self.slope(rows, project, grouped=True)
        return (u * rows.nan_to_num(math.nan) - cost).sum(-1)


# Each smooth form takes its operator's arguments, and returns the result's entries in any shape.
# It returns `None` for arguments that it does not cover.
_FORMS: dict[str, Any] = {
    "abs": _Kinks.absolute,
    **dict.fromkeys(["maximum", "fmax", "clamp_min", "relu"], _Kinks.larger),
    **dict.fromkeys(["minimum", "fmin", "clamp_max"], _Kinks.smaller),
    "clamp": _Kinks.clamp,
    **dict.fromkeys(["max", "amax"], _Kinks.largest),
    **dict.fromkeys(["min", "amin"], _Kinks.smallest),
    **dict.fromkeys(["norm", "linalg_vector_norm"], _Kinks.norm),
    "hypot": _Kinks.hypot,
    "dist": _Kinks.distance,
}


def _onto_simplex(v: Tensor) -> Tensor:
    v = v - v.amax(-1, keepdim=True)
    counts = torch.arange(1, v.shape[-1] + 1, device=v.device)
    levels = (v.sort(-1, descending=True).values.cumsum(-1) - 1) / counts
    return (v - levels.amax(-1, keepdim=True)).clamp_min(0.0)


def _onto_ball(v: Tensor) -> Tensor:
    v = v / v.abs().amax(-1, keepdim=True).clamp_min(1.0)  # Keeps the squares in range.
    return v / torch.linalg.vector_norm(v, dim=-1, keepdim=True).clamp_min(1.0)


def _rows(z: Tensor, axes: Any) -> Tensor:
    """`z` with the axes that are reduced joined into the last."""
    axes = [axes] if isinstance(axes, int) else list(axes or ())
    if not axes or z.ndim == 0:
        return z.flatten()
    return z.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
