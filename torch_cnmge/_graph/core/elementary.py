"""Elementary and special functions of one float64, as arithmetic that runs on whole vectors.

LLVM would call the C library once for each lane, which takes longer than all the rest of a round.
A kernel calls these by the names in `FUNCTIONS`, and casts float32 on the way in and out.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch

from .values import DOUBLE, INT, Operand, Value, apply, clamp, copysign, sqrt, where

INF, NAN = math.inf, math.nan
_ROUNDER = 1.5 * 2**52  # Adding this to x leaves the integer nearest to x in the low bits.
# Each of these constants is a sum of floats, which holds more digits than one float does.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LARGEST_REDUCED = 1e14  # Beyond this, the nearest multiple of π/2 would be missed.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFT = 9  # For arguments from 9 up, eight terms of Stirling's series reach the last digit.


def argument(place: int) -> Value:
    """An argument of a function. Its size is -inf, so that `apply` never splits the function."""
    return Value("argument", (place,), (), DOUBLE, -INF)


def _fma(a: Operand, b: Operand, c: Operand) -> Value:
    return apply("fma", a, b, c)


def _bits(x: Value) -> Value:
    """The bits of a float as an integer, or those of an integer as a float."""
    return Value("bitcast", (x,), (), INT if x.dtype is DOUBLE else DOUBLE, x.nodes)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. Even and odd powers form two chains, which the processor overlaps."""
    square, chains = x * x, []
    for terms in (coefficients[0::2], coefficients[1::2]):
        chain: Operand = terms[-1]
        for term in reversed(terms[:-1]):
            chain = _fma(chain, square, term)
        chains.append(chain)
    return _fma(chains[1], x, chains[0])


def _reduced(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """x = k sum(period) + r. Returns r, and an integer whose low bits are those of k."""
    shifted = _fma(x, 1 / period[0], _ROUNDER)
    k = shifted - _ROUNDER
    for part in period:
        x = _fma(k, -part, x)
    return x, _bits(shifted)


def _power_of_two(k: Value) -> Value:
    return _bits(apply("shl", k + 1023, 52))


def _expm1_near_zero(r: Value) -> Value:
    return _fma(r * r, _polynomial(r, [1 / math.factorial(j) for j in range(2, 14)]), r)


def exp(x: Value) -> Value:
    r, k = _reduced(clamp(x, -746.0, 710.0), _LN2)
    half = apply("lshr", k, 1)  # 2^k may overflow or be subnormal, but its two halves cannot.
    first = _power_of_two(half)
    return _fma(_expm1_near_zero(r), first, first) * _power_of_two(k - half)


def _expm1_below_overflow(x: Value) -> Value:
    r, k = _reduced(x, _LN2)
    scale = _power_of_two(k)
    return _fma(_expm1_near_zero(r), scale, scale - 1.0)


def expm1(x: Value) -> Value:
    is_large = x > 700.0
    e = _expm1_below_overflow(clamp(where(is_large, x - 16.0, x), -40.0, 700.0))
    return copysign(where(is_large, e * math.exp(16.0), e), x)


def tanh(x: Value) -> Value:
    e = _expm1_below_overflow(clamp(x + x, -40.0, 40.0))
    return copysign(e / (e + 2.0), x)


def sinh(x: Value) -> Value:
    size = abs(x)
    e, root = apply("expm1", size), apply("exp", size * 0.5)
    return copysign(where(size > 700.0, root * 0.5 * root, (e + e / (e + 1.0)) * 0.5), x)


def cosh(x: Value) -> Value:
    root = apply("exp", abs(x) * 0.5)
    return root * 0.5 * root + 0.5 / (root * root)


def _log_parts(x: Value) -> tuple[Value, Value, Value]:
    """log x = k log 2 + f + rest, for a positive x. Here k and f are exact."""
    is_tiny = x < 2.0**-1022
    bits = _bits(where(is_tiny, x * 2.0**54, x))
    # The offset carries into the exponent where the mantissa is above √2.
    exponent = apply("lshr", bits + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD), 52)
    f = _bits(bits - apply("shl", exponent - 1023, 52)) - 1.0
    k = _bits(exponent | 0x4330000000000000) - (2.0**52 + 1023)
    # log(1 + f) = 2 atanh s, and 2 s = f - s f.
    s = f / (f + 2.0)
    series = s * s * _polynomial(s * s, [2 / (2 * j + 3) for j in range(10)])
    return where(is_tiny, k - 54.0, k), f, s * (series - f)


def _log_at_edges(x: Value, inside: Value) -> Value:
    return where((x > 0.0) & (x < INF), inside, where(x.eq(0.0), -INF, where(x < 0.0, NAN, x)))


def log(x: Value) -> Value:
    k, f, rest = _log_parts(x)
    return _log_at_edges(x, _fma(k, _LN2[0], f + _fma(k, _LN2[1], rest)))


def log1p(x: Value) -> Value:
    u = x + 1.0
    lost = where((u > 0.0) & (u < INF), (x - (u - 1.0)) / u, 0.0)  # What rounding u lost.
    return copysign(apply("log", u) + lost, x)


def power(x: Value, y: Value) -> Value:
    """exp(y log|x|), with the logarithm in two parts, as y multiplies its error."""
    size = abs(x)
    k, f, rest = _log_parts(size)
    coarse, fine = k * _LN2[0], f + _fma(k, _LN2[1], rest)
    high = coarse + fine
    low = (coarse - high) + fine + _fma(k, _LN2[0], -coarse)
    product = y * _log_at_edges(size, high)
    correction = where(abs(product) < 750.0, _fma(y, high, -product) + y * low, 0.0)
    result = apply("exp", product) * (correction + 1.0)
    is_whole = apply("floor", y).eq(y)
    is_odd = is_whole & apply("floor", y * 0.5).ne(y * 0.5)
    result = where((x < 0.0) & (x > -INF) & ~is_whole, NAN, result)
    is_one = y.eq(0.0) | x.eq(1.0) | (size.eq(1.0) & abs(y).eq(INF))
    return where(is_one, 1.0, where(is_odd, copysign(result, x), result))


def _or_from_c(name: str, is_needed: Value, usual: Value, *args: Value) -> Value:
    """`usual`, except in the lanes of `is_needed`, which call the C library's `name`."""
    return Value("libm " + name, (is_needed, usual, *args), (), DOUBLE, usual.nodes)


def _sine(x: Value, quarter_turns: int, name: str) -> Value:
    """sin(x + quarter_turns π/2), which the C library calls `name`."""
    r, k = _reduced(x, _HALF_PI)
    k, square = k + quarter_turns, r * r
    even, odd = (
        _polynomial(square, [(-1) ** (j + 1) / math.factorial(2 * j + first) for j in range(8)])
        for first in (2, 3)
    )
    value = where((k & 1).ne(0), _fma(square, even, 1.0), _fma(r * square, odd, r))
    value = _bits(_bits(value) ^ apply("shl", k & 2, 62))  # A half turn flips the sign bit.
    return _or_from_c(name, abs(x) > _LARGEST_REDUCED, value, x)


def atan(x: Value) -> Value:
    # Subtracting 0, π/4 or π/2 leaves an angle whose tangent t is within ±tan(π/8).
    size, edge = abs(x), math.tan(math.pi / 8)
    is_low, is_high = size < edge, size > 1 / edge
    top = where(is_low, size, where(is_high, -1.0, size - 1.0))
    t = top / where(is_low, 1.0, where(is_high, size, size + 1.0))
    series = _polynomial(t * t, [(-1) ** (j + 1) / (2 * j + 3) for j in range(19)])
    angle = _fma(t * t * t, series, t)
    return copysign(
        where(is_low, angle, where(is_high, angle + math.pi / 2, angle + math.pi / 4)), x
    )


def atan2(y: Value, x: Value) -> Value:
    slope = where(y.eq(0.0) & ~x.isnan(), 0.0, where(abs(y).eq(abs(x)), 1.0, abs(y / x)))
    angle = apply("atan", slope)
    return copysign(where(copysign(1.0, x) < 0.0, math.pi - angle, angle), y)


def asinh(x: Value) -> Value:
    size = abs(x)
    is_large = size > 1e9
    angle = apply("log1p", where(is_large, size, size + x * x / (sqrt(x * x + 1.0) + 1.0)))
    return copysign(where(is_large, apply("log", size) + _LN2[0], angle), x)


def acosh(x: Value) -> Value:
    t = x - 1.0
    near = apply("log1p", t + sqrt(t) * sqrt(x + 1.0))
    return where(x > 1e9, apply("log", x) + _LN2[0], near)


@cache
def _erfcx_coefficients() -> list[float]:
    """Expand (1 + 2x) erfcx x in powers of (x - 4) / (x + 4) (Shepherd and Laframboise, 1981)."""
    count = 25
    angles = (np.arange(count) + 0.5) * np.pi / count
    x = 4 * (1 + np.cos(angles)) / (1 - np.cos(angles))
    samples = (1 + 2 * x) * torch.special.erfcx(torch.from_numpy(x)).numpy()
    chebyshev = [
        math.fsum(samples * np.cos(j * angles)) * (1 + (j > 0)) / count for j in range(count)
    ]
    return np.polynomial.chebyshev.cheb2poly(chebyshev).tolist()


def _gaussian(x: Value, sign: float) -> Value:
    """exp(sign x²), with no error from rounding x²."""
    x = clamp(x, -30.0, 30.0)
    square = x * x
    return apply("exp", square * sign) * _fma(_fma(x, x, -square), sign, 1.0)


def erfcx(x: Value) -> Value:
    size = abs(x)
    right = _polynomial(1.0 - 8.0 / (size + 4.0), _erfcx_coefficients()) * 0.5 / (size + 0.5)
    return where(x < 0.0, 2.0 * _gaussian(x, 1.0) - right, right)


def erfc(x: Value) -> Value:
    tail = apply("erfcx", abs(x)) * _gaussian(x, -1.0)
    return where(x < 0.0, 2.0 - tail, tail)


def erf(x: Value) -> Value:
    terms = [(-1) ** j / (math.factorial(j) * (j + 0.5) * math.sqrt(math.pi)) for j in range(18)]
    return where(
        abs(x) < 1.0, x * _polynomial(x * x, terms), copysign(1 - apply("erfc", abs(x)), x)
    )


def _reflected(x: Value) -> tuple[Value, Value, Value]:
    """Γ(x) Γ(1 - x) = π / sin πx. Returns whether x < 0, then x or 1 - x, and πx modulo π."""
    is_negative = x < 0.0
    return is_negative, where(is_negative, 1.0 - x, x), (x - apply("round", x)) * math.pi


def _stirling(z: Value, divisor: Callable[[int], int]) -> Value:
    """The sum over k = 2, 4, ... of B_k / (divisor(k) z^(k - 2)), with Bernoulli's numbers B."""
    terms = [b / divisor(2 * j + 2) for j, b in enumerate(_BERNOULLI)]
    return _polynomial(1.0 / (z * z), terms)


def lgamma(x: Value) -> Value:
    is_negative, y, angle = _reflected(x)
    is_small, product = y < _SHIFT, y
    for j in range(1, _SHIFT):
        product = product * (y + j)
    z = where(is_small, y + _SHIFT, y)
    series = _stirling(z, lambda k: k * (k - 1)) / z + (math.log(2 * math.pi) - 1) / 2
    right = (z - 0.5) * (apply("log", z) - 1.0) + series - apply("log", where(is_small, product, 1))
    left = math.log(math.pi) - apply("log", abs(apply("sin", angle))) - right
    result = where(x.eq(1.0) | x.eq(2.0), 0.0, where(is_negative, left, right))
    return where(abs(x).eq(INF), INF, result)


def digamma(x: Value) -> Value:
    is_negative, y, angle = _reflected(x)
    z = y + _SHIFT
    right = apply("log", z) - 0.5 / z - _stirling(z, lambda k: k) / (z * z)
    for j in reversed(range(_SHIFT)):
        right = right - 1.0 / (y + j if j else y)
    left = right - math.pi * apply("cos", angle) / apply("sin", angle)
    return where(is_negative, where(angle.eq(0.0), NAN, left), right)


def trigamma(x: Value) -> Value:
    is_negative, y, angle = _reflected(x)
    z = y + _SHIFT
    right = (1.0 + (0.5 + _stirling(z, lambda k: 1) / z) / z) / z
    for j in reversed(range(_SHIFT)):
        right = right + 1.0 / ((y + j) * (y + j))
    sine = apply("sin", angle)
    return where(is_negative, math.pi**2 / (sine * sine) - right, right)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "sin": lambda x: _sine(x, 0, "sin"),
    "cos": lambda x: _sine(x, 1, "cos"),
    "fmod": lambda x, y: _or_from_c("fmod", x.eq(x), x, x, y),
    **{
        function.__name__: function
        for function in (
            *(exp, expm1, log, log1p, power, tanh, sinh, cosh, atan, atan2, asinh, acosh),
            *(erf, erfc, erfcx, lgamma, digamma, trigamma),
        )
    },
}
