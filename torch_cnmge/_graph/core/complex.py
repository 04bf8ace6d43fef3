"""Complex tensors, as pairs of real values."""

from collections.abc import Callable
from typing import Any

from .loops import concatenate
from .moves import select, unsqueeze
from .values import Shape, Value, literal, maximum, stored, where


class Complex:
    __slots__ = ("imag", "real")

    def __init__(self, real: Value, imag: Value) -> None:
        self.real, self.imag = real, imag

    @staticmethod
    def of(a: Any, dtype: Any) -> "Complex":
        """A number, a real value or a complex one, with parts of `dtype`."""
        if isinstance(a, Complex):
            return Complex(a.real.to(dtype), a.imag.to(dtype))
        if isinstance(a, Value):
            return Complex(a.to(dtype), literal(0, dtype, a.shape))
        return Complex(literal(a.real, dtype), literal(a.imag, dtype))

    @staticmethod
    def from_pairs(pairs: Value) -> "Complex":
        """Like `torch.view_as_complex`."""
        return Complex(select(stored(pairs), -1, 0), select(pairs, -1, 1))

    def pairs(self) -> Value:
        """Like `torch.view_as_real`."""
        return concatenate([unsqueeze(self.real, -1), unsqueeze(self.imag, -1)], -1)

    @property
    def shape(self) -> Shape:
        return self.real.shape

    def map(self, change: Callable[[Value], Value]) -> "Complex":
        return Complex(change(self.real), change(self.imag))

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def product(self, other: "Complex", times: Callable[[Value, Value], Value]) -> "Complex":
        """The complex form of `times`, a real product such as `*` or a product of matrices."""
        a, b, c, d = map(stored, (self.real, self.imag, other.real, other.imag))
        return Complex(times(a, c) - times(b, d), times(a, d) + times(b, c))

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        return self.product(other, Value.__mul__)

    def __truediv__(self, other: "Complex") -> "Complex":
        # The divisor is scaled to about 1, so that its square neither overflows nor vanishes.
        other = other.map(stored)
        size = stored(maximum(abs(other.real), abs(other.imag)))
        unit = other.map(lambda part: stored(where(size > 0, part / size, 1)))
        norm = stored((unit.real * unit.real + unit.imag * unit.imag) * size)
        return (self * unit.conj()).map(lambda part: part / norm)
