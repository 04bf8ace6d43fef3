"""Rules for arithmetic, comparisons, elementary functions and activations."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from ..core.elementary import INF, NAN
from ..core.values import (
    BOOL,
    INT,
    NoRule,
    Operand,
    Value,
    apply,
    clamp,
    copysign,
    literal,
    maximum,
    minimum,
    sqrt,
    stored,
    where,
)
from .table import rule, rules

exp, expm1, log, log1p, tanh = (partial(apply, f) for f in ("exp", "expm1", "log", "log1p", "tanh"))
_LARGEST_MULTIPLIED = 32  # The largest whole power that is taken by multiplying.


def _values(a: Any, b: Any) -> tuple[Value, Value]:
    """Both operands as values. One may be a number, which takes the type of the other."""
    dtype = a.dtype if isinstance(a, Value) else b.dtype
    first, second = (v if isinstance(v, Value) else literal(v, dtype) for v in (a, b))
    return first, second


def _scaled(a: Any, alpha: float) -> Any:
    """`a * alpha`. Skipping the usual factor of 1 makes a graph's many sums quicker to lower."""
    return a if alpha == 1 else a * alpha


def sign(a: Value) -> Value:
    return a if a.dtype is BOOL else (a > 0).to(a.dtype) - (a < 0).to(a.dtype)


def sigmoid(a: Value) -> Value:
    return 1 / (exp(-a) + 1)


def log_sigmoid(a: Value) -> Value:
    return minimum(a, 0) - log1p(exp(-abs(a)))


def hypot(a: Value, b: Value) -> Value:
    a, b = stored(abs(a)), stored(abs(b))
    large = stored(maximum(a, b))
    ratio = where(large > 0, minimum(a, b) / large, 0)
    return where(a.eq(INF) | b.eq(INF), INF, large * sqrt(ratio * ratio + 1))


def whole_power(a: Any, k: int) -> Any:
    """A real or complex `a` to the power k > 0, by repeated squaring."""
    if k == 1:
        return a
    half = whole_power(a, k // 2)
    return half * half * a if k % 2 else half * half


@rule("pow", promotes=True)
def power(a: Operand, k: Any) -> Value:
    a, exponent = _values(a, k)
    if exponent.op == "literal":
        k, a = exponent.args[0], a * literal(1, a.dtype, exponent.shape)  # Broadcasts `a`.
        if k == 0:
            return literal(1, a.dtype, a.shape)
        if k == 0.5 or k == -0.5:
            return sqrt(a) if k > 0 else 1 / sqrt(a)
        if abs(k) <= _LARGEST_MULTIPLIED and k == int(k) and (k > 0 or a.dtype is not INT):
            # 1 / a comes first, so that the powers of a negative exponent share one division.
            return whole_power(a if k > 0 else 1 / a, int(abs(k)))
    if not a.dtype.is_floating_point:
        raise NoRule("it raises integers to a power that varies")
    return apply("power", a, exponent)


def _fmod(a: Value, b: Value) -> Value:
    if a.dtype is INT and ((divisors := b.array()) is None or not divisors.all()):
        raise NoRule("it divides integers by a number that may be zero")
    return apply("rem" if a.dtype is INT else "fmod", a, b)


def _has_other_sign(rest: Value, divisor: Value) -> Value:
    """Where a quotient that is rounded towards zero lies above the one that is rounded down."""
    return rest.ne(0) & ((rest < 0) ^ (divisor < 0))


@rule("remainder", promotes=True)
def remainder(a: Any, b: Any) -> Value:
    a, b = _values(a, b)
    rest = stored(_fmod(a, b))
    return where(_has_other_sign(rest, b), rest + b, rest)


@rule("div true_divide", promotes=True)
def divide(a: Any, b: Any, rounding_mode: str | None = None) -> Value:
    a, b = _values(a, b)
    if rounding_mode is None:
        return a / b
    if a.dtype is INT:
        return (a - (_fmod(a, b) if rounding_mode == "trunc" else remainder(a, b))) / b
    if rounding_mode == "trunc":
        return apply("trunc", a / b)
    rest = stored(_fmod(stored(a), stored(b)))
    steps = apply("round", (a - rest) / b) - _has_other_sign(rest, b).to(a.dtype)
    return where(b.eq(0), a / b, steps)


def _rounding(name: str, a: Value, decimals: int = 0) -> Value:
    if not a.dtype.is_floating_point:
        return a
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return apply(name, a / scale) * scale
    return apply(name, a * scale) / scale if decimals else apply(name, a)


@rule("nan_to_num")
def nan_to_num(a: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    if not a.dtype.is_floating_point:
        return a
    largest = torch.finfo(a.dtype).max
    high, low = largest if posinf is None else posinf, -largest if neginf is None else neginf
    return where(a.isnan(), nan or 0, where(a.eq(INF), high, where(a.eq(-INF), low, a)))


@rule("lerp", promotes=True)
def lerp(a: Value, b: Value, weight: Any) -> Value:
    a, weight = _values(a, weight)
    gap = b - a
    return where(abs(weight) < 0.5, a + weight * gap, b + (weight - 1) * gap)


def _times_log(function: Callable[[Value], Value], a: Any, b: Any) -> Value:
    a, b = _values(a, b)
    return where(a.eq(0) & ~b.isnan(), 0, a * function(b))


@rule("logaddexp", promotes=True)
def logaddexp(a: Value, b: Value) -> Value:
    return where(a.eq(b) & abs(a).eq(INF), a, maximum(a, b) + log1p(exp(-abs(a - b))))


@rule("logit", promotes=True)
def logit(a: Value, eps: float | None = None) -> Value:
    a = a if eps is None else where(a < eps, eps, minimum(a, 1 - eps))
    return log(a / (1 - a))


@rule("logit_backward")
def logit_backward(grad: Value, a: Value, eps: float | None = None) -> Value:
    is_outside = (a < (eps or 0)) | (a > 1 - (eps or 0))
    return where(is_outside, NAN if eps is None else 0, grad / (a * (1 - a)))


@rule("special_log_ndtr", promotes=True)
def log_ndtr(a: Value) -> Value:
    t = stored(a * math.sqrt(0.5))
    return where(a < -1, log(apply("erfcx", -t) / 2) - t * t, log1p(apply("erfc", t) / -2))


@rule("polygamma")
def polygamma(order: int, a: Value) -> Value:
    if order > 1 or not a.dtype.is_floating_point:
        raise NoRule("it takes a high derivative of lgamma")
    return apply("trigamma" if order else "digamma", a)


# These operators have the same names in the core set.
_UNCHANGED = "exp expm1 log log1p sqrt sin cos tanh sinh cosh atan atan2 asinh acosh erf erfc"
_UNCHANGED += " lgamma digamma"
rules({name: partial(apply, name) for name in _UNCHANGED.split()}, promotes=True)
rules({name: partial(_rounding, name) for name in ("floor", "ceil", "trunc", "round")})
rules(
    {
        "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
        "sub": lambda a, b, alpha=1: a - _scaled(b, alpha),
        "rsub": lambda a, b, alpha=1: b - _scaled(a, alpha),
        "mul": lambda a, b: a * b,
        "neg": lambda a: -a,
        "abs": abs,
        "sign sgn": sign,
        "reciprocal": lambda a: 1 / a,
        "rsqrt": lambda a: 1 / sqrt(a),
        "addcmul": lambda a, b, c, value=1: a + _scaled(b, value) * c,
        "addcdiv": lambda a, b, c, value=1: a + _scaled(b, value) / c,
        "floor_divide": partial(divide, rounding_mode="floor"),
        "fmod": lambda a, b: _fmod(*_values(a, b)),
        "frac": lambda a: a - apply("trunc", a),
        "maximum": maximum,
        "minimum": minimum,
        "fmax": lambda a, b: where((a > b) | b.isnan(), a, b),
        "fmin": lambda a, b: where((a < b) | b.isnan(), a, b),
        "clamp clamp_min": clamp,
        "clamp_max": lambda a, max: clamp(a, None, max),
        "copysign": copysign,
        "hypot": hypot,
        "bitwise_and __and__": lambda a, b: a & b,
        "bitwise_or __or__": lambda a, b: a | b,
        "bitwise_xor __xor__": lambda a, b: a ^ b,
        "bitwise_not": lambda a: ~a,
        "exp2": lambda a: apply("power", 2, a),
        "log2": lambda a: log(a) / math.log(2),
        "log10": lambda a: log(a) / math.log(10),
        "xlogy": partial(_times_log, log),
        "special_xlog1py": partial(_times_log, log1p),
        "special_entr": lambda a: where(a < 0, -INF, -_times_log(log, a, a)),
        "special_erfcx": partial(apply, "erfcx"),
        "tan": lambda a: apply("sin", a) / apply("cos", a),
        "sinc": lambda a: where(a.eq(0), 1, apply("sin", a * math.pi) / (a * math.pi)),
        "asin": lambda a: apply("atan2", a, sqrt((1 - a) * (1 + a))),
        "acos": lambda a: apply("atan2", sqrt((1 - a) * (1 + a)), a),
        "atanh": lambda a: copysign(log1p(2 * abs(a) / (1 - abs(a))) / 2, a),
        "deg2rad": lambda a: a * (math.pi / 180),
        "rad2deg": lambda a: a * (180 / math.pi),
        "angle": lambda a: where(a.isnan(), a, (a < 0).to(a.dtype) * math.pi),
        "heaviside": lambda a, b: where(a.eq(0), b, a > 0),
        "sigmoid": sigmoid,
    },
    promotes=True,
)


def type_of(a: Any) -> torch.dtype:
    if isinstance(a, Value):
        return a.dtype
    return BOOL if type(a) is bool else INT if type(a) is int else torch.get_default_dtype()


def _compare(test: Callable[[Value, Value], Value], a: Value, b: Any) -> Value:
    """Compare in the type that torch promotes both operands to."""
    dtype = torch.promote_types(a.dtype, b_type := type_of(b))
    if a.dtype.is_floating_point and b_type.is_floating_point:
        # Among floats, a number or a 0-d tensor takes the type of a tensor that has axes.
        if not isinstance(b, Value) or b.ndim == 0 < a.ndim:
            dtype = a.dtype
        elif a.ndim == 0 < b.ndim:
            dtype = b_type
    return test(a.to(dtype), b.to(dtype) if isinstance(b, Value) else literal(b, dtype))


def _is(a: Value, number: float) -> Value:
    return a.eq(number) if a.dtype.is_floating_point else literal(False, BOOL, a.shape)


rules(
    {
        "lt": partial(_compare, Value.__lt__),
        "le": partial(_compare, Value.__le__),
        "gt": partial(_compare, Value.__gt__),
        "ge": partial(_compare, Value.__ge__),
        "eq": partial(_compare, Value.eq),
        "ne": partial(_compare, Value.ne),
        "isnan": Value.isnan,
        "isinf": lambda a: _is(abs(a), INF),
        "isfinite": lambda a: ~(a.isnan() | _is(abs(a), INF)),
        "isclose": lambda a, b, rtol=1e-5, atol=1e-8, equal_nan=False: (
            a.eq(b)
            | ((abs(a - b) <= abs(b) * rtol + atol) & (abs(a - b) < INF))
            | (a.isnan() & b.isnan() & equal_nan)
        ),
        "isposinf": lambda a: _is(a, INF),
        "isneginf": lambda a: _is(a, -INF),
        "signbit": lambda a: (copysign(1, a) if a.dtype.is_floating_point else a) < 0,
        "logical_not": lambda a: ~a.to(BOOL),
        "logical_and": lambda a, b: a.to(BOOL) & b.to(BOOL),
        "logical_or": lambda a, b: a.to(BOOL) | b.to(BOOL),
        "logical_xor": lambda a, b: a.to(BOOL) ^ b.to(BOOL),
    }
)
rules(
    {
        "where": lambda mask, a, b: where(mask.to(BOOL), a, b),
        "masked_fill": lambda a, mask, fill: where(mask, _values(a, fill)[1].to(a.dtype), a),
    },
    is_linear=True,
)


@rule("gelu")
def gelu(a: Value, approximate: str = "none") -> Value:
    return a * 0.5 * (1 + _gelu_parts(a, approximate)[0])


@rule("gelu_backward")
def gelu_backward(grad: Value, a: Value, approximate: str = "none") -> Value:
    step, slope = _gelu_parts(a, approximate)
    return grad * 0.5 * (1 + step + a * slope)


def _gelu_parts(a: Value, approximate: str) -> tuple[Value, Value]:
    """The step from -1 to 1 that GELU is made of, and its slope."""
    scale = math.sqrt(2 / math.pi)
    if approximate == "none":
        return apply("erf", a * math.sqrt(0.5)), exp(a * a * -0.5) * scale
    step = stored(tanh((a + a * a * a * 0.044715) * scale))
    return step, (1 - step * step) * (1 + a * a * (3 * 0.044715)) * scale


@rule("elu")
def elu(a: Value, alpha: float = 1, scale: float = 1, inner: float = 1) -> Value:
    return where(a > 0, a, expm1(a * inner) * alpha) * scale


@rule("elu_backward")
def elu_backward(
    grad: Value, alpha: float, scale: float, inner: float, is_result: bool, a: Value
) -> Value:
    below = a + alpha * scale if is_result else exp(a * inner) * (alpha * scale)
    return grad * where(a <= 0, below * inner, scale)


@rule("softplus")
def softplus(a: Value, beta: float = 1, threshold: float = 20) -> Value:
    return where(a * beta > threshold, a, log1p(exp(a * beta)) / beta)


@rule("silu_backward")
def silu_backward(grad: Value, a: Value) -> Value:
    step = sigmoid(a)
    return grad * step * (1 + a * (1 - step))


@rule("mish_backward")
def mish_backward(grad: Value, a: Value) -> Value:
    step = stored(tanh(log1p(exp(a))))
    return grad * (step + a * sigmoid(a) * (1 - step * step))


rules(
    {
        "relu": lambda a: maximum(a, 0),
        "threshold": lambda a, edge, fill: where(a <= edge, fill, a),
        "threshold_backward": lambda grad, a, edge: where(a <= edge, 0, grad),
        "leaky_relu _prelu_kernel": lambda a, slope=0.01: where(a > 0, a, a * slope),
        "leaky_relu_backward": lambda grad, a, slope, _: where(a > 0, grad, grad * slope),
        "_prelu_kernel_backward": lambda grad, a, slope: (
            where(a > 0, grad, grad * slope),
            where(a > 0, 0, grad * a),
        ),
        "hardtanh": lambda a, low=-1, high=1: clamp(a, low, high),
        "hardtanh_backward": lambda grad, a, low, high: where((a <= low) | (a >= high), 0, grad),
        "hardsigmoid": lambda a: clamp(a + 3, 0, 6) / 6,
        "hardswish": lambda a: a * clamp(a + 3, 0, 6) / 6,
        "celu": lambda a, alpha=1.0: elu(a, alpha, 1, 1 / alpha),
        "silu": lambda a: a / (exp(-a) + 1),
        "mish": lambda a: a * tanh(log1p(exp(a))),
        "softplus_backward": lambda grad, a, beta, threshold: where(
            a * beta > threshold, grad, grad * sigmoid(a * beta)
        ),
        "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
        "tanh_backward": lambda grad, y: grad * (1 - y * y),
        "log_sigmoid_forward": lambda a: (log_sigmoid(a), exp(-abs(a))),
        "log_sigmoid_backward": lambda grad, a, _: grad * sigmoid(-a),
    }
)
