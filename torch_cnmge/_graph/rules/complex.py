"""Rules for the operators on complex tensors that are not linear, and for Fourier transforms."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core.complex import Complex
from ..core.loops import matmul
from ..core.moves import move_axis, select, unsqueeze
from ..core.values import NoRule, Value, apply, constant, copysign, literal, sqrt, stored, where
from . import pointwise, reductions
from .linalg import dot, matrix_times_vector
from .pointwise import hypot
from .table import COMPLEX_RULES, rule, rules

_LONGEST_TRANSFORM = 256  # A transform is a product with its matrix, so its cost is quadratic.


def _like(z: Complex, other: Any) -> Complex:
    return Complex.of(other, z.real.dtype)


def _scaled(z: Complex, alpha: Any) -> Complex:
    return z if alpha == 1 else z * _like(z, alpha)


def modulus(z: Complex) -> Value:
    return hypot(z.real, z.imag)


def angle(z: Complex) -> Value:
    return apply("atan2", z.imag, z.real)


@rule("polar", COMPLEX_RULES)
def polar(size: Value, phase: Value) -> Complex:
    size, phase = stored(size), stored(phase)
    return Complex(size * apply("cos", phase), size * apply("sin", phase))


def exp(z: Complex) -> Complex:
    return polar(pointwise.exp(z.real), z.imag)


def log(z: Complex) -> Complex:
    return Complex(pointwise.log(modulus(z.map(stored))), angle(z))


def root(z: Complex) -> Complex:
    large = stored(sqrt((modulus(z.map(stored)) + abs(z.real)) / 2))
    small = stored(where(large.eq(0), 0, abs(z.imag) / (large * 2)))
    is_right = z.real >= 0
    return Complex(where(is_right, large, small), copysign(where(is_right, small, large), z.imag))


def power(z: Any, k: Any) -> Complex:
    if isinstance(z, Complex) and not isinstance(k, Complex):
        if k == 0:
            return Complex.of(literal(1, z.real.dtype, z.shape), z.real.dtype)
        if k in (0.5, 1, 2, 3, 4):
            return root(z) if k == 0.5 else pointwise.whole_power(z, int(k))
    z = z if isinstance(z, Complex) else _like(k, z)
    return exp(log(z) * _like(z, k))


def sign(z: Complex) -> Complex:
    size = stored(modulus(z.map(stored)))
    return z.map(lambda part: where(size.eq(0), 0, part / size))


def _sin_or_cos(z: Complex, real: str, imag: str, sign: int) -> Complex:
    """real(a) cosh b + i sign imag(a) sinh b, at z = a + ib."""
    a, b = stored(z.real), stored(z.imag)
    return Complex(apply(real, a) * apply("cosh", b), apply(imag, a) * apply("sinh", b) * sign)


def _product(times: Callable[[Value, Value], Value]) -> Callable[[Complex, Complex], Complex]:
    return lambda a, b: a.product(b, times)


def _equal(a: Any, b: Any) -> Value:
    a, b = (a, _like(a, b)) if isinstance(a, Complex) else (_like(b, a), b)
    return a.real.eq(b.real) & a.imag.eq(b.imag)


rules(
    {
        "add": lambda a, b, alpha=1: a + _scaled(_like(a, b), alpha),
        "sub": lambda a, b, alpha=1: a - _scaled(_like(a, b), alpha),
        "rsub": lambda a, b, alpha=1: _like(a, b) - _scaled(a, alpha),
        "mul": lambda a, b: a * _like(a, b),
        "div": lambda a, b: a / _like(a, b),
        "neg": lambda z: z.map(Value.__neg__),
        "reciprocal": lambda z: _like(z, 1) / z,
        "_conj conj_physical _conj_physical": Complex.conj,
        "exp": exp,
        "log": log,
        "sqrt": root,
        "pow": power,
        "sgn": sign,
        "sin": lambda z: _sin_or_cos(z, "sin", "cos", 1),
        "cos": lambda z: _sin_or_cos(z, "cos", "sin", -1),
        "mm bmm": _product(matmul),
        "mv": _product(matrix_times_vector),
        "dot": _product(dot),
        "vdot": lambda a, b: a.conj().product(b, dot),
    },
    COMPLEX_RULES,
    promotes=True,
)
rules(
    {
        "complex": lambda a, b: Complex(
            a * literal(1, a.dtype, b.shape), b * literal(1, a.dtype, a.shape)
        ),
        "view_as_complex": Complex.from_pairs,
        "view_as_real": Complex.pairs,
        "real": lambda z: z.real,
        "abs": modulus,
        "angle": angle,
        "eq": _equal,
        "ne": lambda a, b: ~_equal(a, b),
        "isnan": lambda z: z.real.isnan() | z.imag.isnan(),
        "linalg_vector_norm": lambda z, *settings: reductions.norm(modulus(z), *settings),
    },
    COMPLEX_RULES,
)
rule("_neg_view")(Value.__neg__)


def _along(a: Value, axis: int, matrix: np.ndarray) -> Value:
    """`a` times `matrix` (old, new) along `axis`."""
    rows = matmul(unsqueeze(move_axis(a, axis, -1), -2), constant(matrix).to(a.dtype))
    return move_axis(select(rows, -2, 0), -1, axis)


def _fourier(size: int, scaling: int, is_forward: bool) -> np.ndarray:
    """The matrix of a transform. A `scaling` of 0, 1 or 2 divides it by 1, √size or size."""
    if size > _LONGEST_TRANSFORM:
        raise NoRule(f"it takes a Fourier transform of length {size}")
    matrix = np.fft.fft(np.eye(size)) / math.sqrt(size) ** scaling
    return matrix if is_forward else matrix.conj()


@rule("_fft_c2c", COMPLEX_RULES)
def complex_transform(z: Complex, axes: Sequence[int], scaling: int, is_forward: bool) -> Complex:
    for axis in axes:
        matrix, z = _fourier(z.shape[axis], scaling, is_forward), z.map(stored)
        even, odd = (
            z.map(partial(_along, axis=axis, matrix=m)) for m in (matrix.real, matrix.imag)
        )
        z = Complex(even.real - odd.imag, even.imag + odd.real)
    return z


@rule("_fft_r2c", COMPLEX_RULES)
def real_transform(a: Value, axes: Sequence[int], scaling: int, is_half: bool) -> Complex:
    size = stored(a).shape[axes[-1]]
    matrix = _fourier(size, scaling, True)[:, : size // 2 + 1 if is_half else size]
    z = Complex(_along(a, axes[-1], matrix.real), _along(a, axes[-1], matrix.imag))
    return complex_transform(z, axes[:-1], scaling, True)


@rule("_fft_c2r", COMPLEX_RULES)
def inverse_real_transform(z: Complex, axes: Sequence[int], scaling: int, size: int) -> Value:
    z = complex_transform(z, axes[:-1], scaling, False)
    matrix = _fourier(size, scaling, False)[: size // 2 + 1]
    matrix[1 : (size + 1) // 2] *= 2  # These frequencies stand for their conjugates too.
    return _along(z.real, axes[-1], matrix.real) - _along(z.imag, axes[-1], matrix.imag)
