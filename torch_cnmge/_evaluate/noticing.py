"""Noticing that an objective is Σ w r² + d, with constant weights w ≥ 0 and a constant d."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._arrays import to_host
from .._backends.function import FlatFunction
from .._problem.layout import plain
from .._trees import Function

_POWERS, _PRODUCTS = ("pow", "__pow__"), ("mul", "__mul__", "multiply")
_INNER_PRODUCTS = ("dot", "inner", "vdot", "matmul", "__matmul__")
_NORMS = ("norm", "linalg_norm", "linalg_vector_norm")
# Autograd's names for what may lie between the squares and the value: linear operations, and
# products with a constant.
_LINEAR = re.compile(
    "(Add|Sub|Rsub|Neg|Sum|Mean|Clone|Alias|ToCopy|(Unsafe)?View|Reshape(Alias)?|Squeeze|Unsqueeze"
    "|Expand|Permute|T|Transpose|Select|Slice|Cat|Stack|Unbind)Backward"
)
_BILINEAR = re.compile("(Mul|Div|Dot|Mv|Mm)Backward")


class OtherBranch(Exception):
    """A call did not take the squares that were noticed."""


class _Squaring(TorchFunctionMode):
    """Lists the tensors that a call squares. It spells out norms, inner products and `mse_loss`.

    This watches true calls, and not a recorded graph, because a function must also give its
    residuals where it is never recorded: with `vectorized` set, or around an adaptive solver.
    """

    def __init__(self) -> None:
        super().__init__()
        self.squares: list[tuple[Tensor, Tensor]] = []  # Each tensor, and its square.
        # By the `id` of a norm or an absolute value: itself, its argument and the axes summed.
        self._lengths: dict[int, tuple[Tensor, Tensor, Any]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        output = func(*args, **kwargs)
        if not (args and isinstance(args[0], Tensor) and type(output) is Tensor):
            return output
        first, second = args[0], args[1] if len(args) > 1 else None
        if name == "abs":
            self._lengths[id(output)] = output, first, ()
        elif name in _NORMS and kwargs.get("p", kwargs.get("ord", second)) in (None, 2, "fro"):
            self._lengths[id(output)] = output, first, args[2] if args[2:] else kwargs.get("dim")
        elif not first.is_floating_point():
            pass
        elif name == "square" or (name in _PRODUCTS and second is first) or _is_two(name, second):
            _, first, along = self._lengths.get(id(first), (None, first, ()))
            square = self._square(first)
            return (square if along == () else square.sum(along)).reshape(output.shape)
        elif name in _INNER_PRODUCTS and second is first and first.ndim == 1:
            return self._square(first).sum()
        elif name == "mse_loss":
            square = self._square(first - args[1])
            if output.shape == square.shape:
                return square
            return square.sum() if kwargs.get("reduction") == "sum" else square.mean()
        return output

    def _square(self, tensor: Tensor) -> Tensor:
        if tensor.is_complex():
            return self._square(tensor.real) + self._square(tensor.imag)
        tensor = plain(tensor)
        self.squares.append((tensor.clone(), tensor * tensor))  # `fun` may overwrite either.
        return self.squares[-1][1].clone()


def _is_two(name: str, exponent: Any) -> bool:
    return name in _POWERS and isinstance(exponent, (int, float)) and exponent == 2


class SumOfSquares(NamedTuple):
    """A function that was found to be Σ w r² + d."""

    fun: Function
    factors: dict[int, Tensor]  # √w for each square that counts, by its place in the call.
    constant: float
    squares: int  # The number of squares that a call takes, inner ones included.

    def residuals(self, *args: Any) -> list[Tensor]:
        with _Squaring() as seen:
            self.fun(*args)
        if len(seen.squares) != self.squares or any(
            seen.squares[place][0].shape != factor.shape for place, factor in self.factors.items()
        ):
            raise OtherBranch
        return [seen.squares[place][0] * factor for place, factor in self.factors.items()]


class _Sample(NamedTuple):
    value: Tensor
    terms: dict[int, tuple[Tensor, Tensor]]  # The squares that reach the value, and their weights.
    squares: int = 0


def notice(
    flat: FlatFunction, points: Iterable[Tensor], data: Sequence[Tensor]
) -> SumOfSquares | None:
    """A `SumOfSquares` if `flat` is the same such sum at all `points`, and otherwise `None`.

    A weight is the derivative of the value by a square. Autograd's graph shows the form at one
    point. Further points reveal branches, and weights that depend on x but were detached.
    """
    points = iter(points)
    samples = [_sample(flat, next(points), data)]
    if not samples[0].terms:
        return None
    eps = max(torch.finfo(square.dtype).eps for square, _ in samples[0].terms.values())
    weights = {place: w for place, (_, w) in samples[0].terms.items() if to_host((w >= 0).all())}
    for x in points:
        samples.append(sample := _sample(flat, x, data))
        weights = {
            place: w
            for place, w in weights.items()
            if place in sample.terms and _are_close(w, sample.terms[place][1], 16 * eps)
        }
        if not weights:
            return None
        totals = [sum((s.terms[k][0] * w).sum() for k, w in weights.items()) for s in samples]
        sizes = [float(total + s.value.abs()) for s, total in zip(samples, totals, strict=True)]
        rests = [float(s.value - total) for s, total in zip(samples, totals, strict=True)]
        # The sample with the smallest terms gives the constant d with the least rounding error.
        size, rest = min(zip(sizes, rests, strict=True))
        if not all(abs(r - rest) <= 64 * eps * s for s, r in zip(sizes, rests, strict=True)):
            return None
    factors = {place: w.sqrt() for place, w in weights.items()}
    return SumOfSquares(flat.fun, factors, rest * (abs(rest) > 64 * eps * size), samples[0].squares)


def _sample(flat: FlatFunction, x: Tensor, data: Sequence[Tensor]) -> _Sample:
    seen = _Squaring()

    def watched(*args: Any) -> Any:
        with seen:
            return flat.fun(*args)

    leaf = x.detach().clone().requires_grad_()
    value = FlatFunction(watched, flat.read, flat.layout, flat.args).once(leaf, *data).sum()
    nodes = {square.grad_fn: k for k, (_, square) in enumerate(seen.squares) if square.grad_fn}
    squares = {k: seen.squares[k][1] for k in _outer_squares(value, nodes)}
    if not squares:
        return _Sample(value, {})
    weights = torch.autograd.grad(value, list(squares.values()))
    pairs = zip(squares.items(), weights, strict=True)
    terms = {k: (square.detach(), w) for (k, square), w in pairs}
    return _Sample(value.detach(), terms, len(seen.squares))


def _outer_squares(value: Tensor, squares: dict[Any, int]) -> list[int]:
    """The squares of which `value` is a linear function; none if x reaches it in another way."""
    pending: list[Any] = [] if value.grad_fn is None else [value.grad_fn]
    seen = set(pending)
    while pending:
        if (node := pending.pop()) in squares:
            continue
        sources = [source for source, _ in node.next_functions]
        is_product = _BILINEAR.match(node.name()) and sum(map(bool, sources)) == 1
        is_reciprocal = node.name().startswith("Div") and not sources[0]
        if is_reciprocal or not (_LINEAR.match(node.name()) or is_product):
            return []
        pending += (new := set(filter(None, sources)) - seen)
        seen |= new
    return sorted(squares[node] for node in seen if node in squares)


def _are_close(a: Tensor, b: Tensor, tolerance: float) -> bool:
    return a.shape == b.shape and bool(to_host(((a - b).abs() <= tolerance * a).all()))
