"""Rules for sums, extremes, norms, scans and softmax."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core.elementary import INF
from ..core.loops import first_extreme, padded, reduce, scan, spread, total, written
from ..core.moves import diagonal, flatten, positions, reshape, select, take, unsqueeze
from ..core.values import (
    BOOL,
    INT,
    NoRule,
    Value,
    constant,
    literal,
    maximum,
    minimum,
    sqrt,
    stored,
    where,
)
from .pointwise import exp, log, logaddexp, power, sign
from .table import rule, rules

Axes = int | Sequence[int] | None


def _axes(a: Value, axes: Axes) -> Sequence[int]:
    """In torch, `None` or an empty list stands for all axes."""
    return [axes] if isinstance(axes, int) else axes or range(a.ndim)


def _count(a: Value, axes: Axes) -> int:
    return math.prod([a.shape[axis] for axis in _axes(a, axes)]) if a.ndim else 1


def over(op: str, a: Value, axes: Axes = None, keep: bool = False) -> Value:
    return reduce(op, a, _axes(a, axes), keep)


@rule("mean", promotes=True, is_linear=True)
def mean(a: Value, axes: Axes = None, keep: bool = False) -> Value:
    return over("add", a, axes, keep) / _count(a, axes)


@rule("var_mean")
def variance_and_mean(
    a: Value, axes: Axes = None, correction: float | None = None, keepdim: bool = False
) -> tuple[Value, Value]:
    centre = stored(mean(stored(a), axes, True))
    gap, freedom = a - centre, _count(a, axes) - (1 if correction is None else correction)
    variance = over("add", gap * gap, axes, keepdim) / max(freedom, 0)
    return variance, reshape(centre, variance.shape)


def squeezed(parts: Sequence[Value], axis: int, keep: bool) -> list[Value]:
    """The results of a reduction without their `axis` of size 1, unless it is to be kept."""
    return [part if keep else select(part, axis, 0) for part in parts]


def _extreme(op: str, a: Value, other: Any = None, keep: bool = False) -> Any:
    """The three forms of `torch.max`: of all entries, of two tensors, and along an axis."""
    if other is None:
        return over(op, a)
    if isinstance(other, Value):
        return maximum(a, other) if op == "max" else minimum(a, other)
    if a.ndim == 0:
        return a, literal(0, INT)
    return squeezed(first_extreme(op, a, other), other, keep)


def _arg_extreme(op: str, a: Value, axis: int | None = None, keep: bool = False) -> Value:
    if axis is None:
        return reshape(_extreme(op, flatten(a), 0)[1], [1] * a.ndim * keep)
    return _extreme(op, a, axis, keep)[1]


def _running(op: str, a: Value, axis: int) -> tuple[Value, Value]:
    """`torch.cummax` or `cummin`. Each index is the last at which the running extreme was met."""
    if a.ndim == 0:
        return a, literal(0, INT)
    extremes = scan(op, stored(a), axis)
    reached = where(a.eq(extremes) | a.isnan(), positions(a.shape, axis), 0)
    return extremes, scan("max", reached, axis)


@rule("linalg_vector_norm", promotes=True)
def norm(a: Value, order: float = 2, axes: Axes = None, keep: bool = False) -> Value:
    if order == 0:
        return over("add", a.ne(0).to(a.dtype), axes, keep)
    if abs(order) == INF:
        return over("max" if order > 0 else "min", abs(a), axes, keep)
    if _count(a, axes) == 1:
        return over("add", abs(a), axes, keep)
    terms = a * a if order == 2 else power(abs(a), order)
    return power(over("add", terms, axes, keep), 1 / order)


@rule("logsumexp", promotes=True)
def logsumexp(a: Value, axes: Axes, keep: bool = False) -> Value:
    top = over("max", stored(a), axes, True)
    top = stored(where(abs(top) < INF, top, 0))
    result = log(over("add", exp(a - top), axes, keep))
    return result + reshape(top, result.shape)


@rule("_softmax")
def softmax(a: Value, axis: int, _: bool = False) -> Value:
    weights = stored(exp(stored(a) - over("max", a, axis, True)))
    return weights / total(weights, axis, True)


@rule("_safe_softmax")
def safe_softmax(a: Value, axis: int, _: Any = None) -> Value:
    return where(over("and", stored(a).eq(-INF), axis, True), 0, softmax(a, axis))


@rule("_log_softmax")
def log_softmax(a: Value, axis: int, _: bool = False) -> Value:
    lowered = stored(stored(a) - over("max", a, axis, True))
    return lowered - log(total(exp(lowered), axis, True))


def _row_gaps(a: Value, b: Value) -> Value:
    """(..., i, j, k) each row of `a` (..., i, k) minus each row of `b` (..., j, k)."""
    return unsqueeze(a, -2) - unsqueeze(b, -3)


@rule("_cdist_backward")
def cdist_backward(grad: Value, a: Value, b: Value, order: float, distances: Value) -> Value:
    if order not in (1, 2):
        raise NoRule(f"it takes distances of order {order}")
    if order == 1:
        return total(unsqueeze(grad, -1) * sign(_row_gaps(a, b)), -2)
    weights = where(distances.eq(0), 0, grad / distances)
    return total(unsqueeze(weights, -1) * _row_gaps(a, b), -2)


def _pairs(count: int) -> list[Value]:
    """The two rows of each pair, in the order of `torch.pdist`."""
    return [constant(rows) for rows in np.triu_indices(count, 1)]


@rule("_pdist_forward")
def pdist(a: Value, order: float = 2) -> Value:
    first, second = _pairs(a.shape[0])
    return norm(take(a, 0, first) - take(a, 0, second), order, -1)


@rule("_pdist_backward")
def pdist_backward(grad: Value, a: Value, order: float, distances: Value) -> Value:
    if order != 2:
        raise NoRule(f"it takes distances of order {order}")
    first, second = _pairs(a.shape[0])
    weights = unsqueeze(where(distances.eq(0), 0, grad / distances), -1)
    pulls = stored(weights * (take(a, 0, first) - take(a, 0, second)))
    on_first = spread(a.shape, lambda whole: take(whole, 0, first), pulls)
    return written(on_first, lambda whole: take(whole, 0, second), -pulls, "add")


@rule("logcumsumexp")
def logcumsumexp(a: Value, axis: int) -> Value:
    """A scan by doubling: after each pass, an entry covers twice as many earlier entries."""
    reach = 1
    while a.ndim and reach < a.shape[axis]:
        earlier = padded(stored(a), {axis % a.ndim: (reach, -reach)}, -INF)
        a, reach = logaddexp(earlier, a), 2 * reach
    return a


rules(
    {
        "sum": partial(over, "add"),
        "cumsum": partial(scan, "add"),
        "trace": lambda a: total(diagonal(a)),
    },
    promotes=True,
    is_linear=True,
)
rules(
    {
        "nansum": lambda a, axes=None, keep=False: over("add", where(a.isnan(), 0, a), axes, keep),
        "prod": partial(over, "mul"),
        "cumprod": partial(scan, "mul"),
    },
    promotes=True,
)
rules(
    {
        "amax": partial(over, "max"),
        "amin": partial(over, "min"),
        "aminmax": lambda a, dim=None, keepdim=False: [
            over(op, stored(a), dim, keepdim) for op in ("min", "max")
        ],
        "max": partial(_extreme, "max"),
        "min": partial(_extreme, "min"),
        "argmax": partial(_arg_extreme, "max"),
        "argmin": partial(_arg_extreme, "min"),
        "cummax": partial(_running, "max"),
        "cummin": partial(_running, "min"),
        "all _is_all_true": lambda a, *axes: over("and", a.to(BOOL), *axes),
        "any _is_any_true": lambda a, *axes: over("or", a.to(BOOL), *axes),
        "count_nonzero": lambda a, axes=None: over("add", a.to(BOOL).to(INT), axes),
        "var": lambda *args, **settings: variance_and_mean(*args, **settings)[0],
        "std": lambda *args, **settings: sqrt(variance_and_mean(*args, **settings)[0]),
        "dist": lambda a, b, order=2: norm(a - b, order),
        "_cdist_forward _euclidean_dist": lambda a, b, order=2, _=None: norm(
            _row_gaps(a, b), order, -1
        ),
        "_softmax_backward_data": lambda grad, y, axis, _: (
            y * (stored(grad) - total(grad * y, axis, True))
        ),
        "_log_softmax_backward_data": lambda grad, y, axis, _: (
            stored(grad) - exp(y) * total(grad, axis, True)
        ),
    }
)
