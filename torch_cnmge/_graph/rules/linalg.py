"""Rules for products and for small factorisations, which take one statement for each column."""

from typing import Any

import numpy as np
from torch import Tensor

from ..core.loops import concatenate, first_extreme, matmul, reduce, spread, total
from ..core.moves import (
    diagonal,
    flip,
    narrow,
    positions,
    select,
    take,
    take_along,
    transposed,
    unsqueeze,
)
from ..core.values import (
    NoRule,
    Value,
    assign,
    broadcast_shape,
    constant,
    copied,
    sqrt,
    stored,
    where,
)
from .moves import roll, tril
from .table import rule, rules

_MOST_ROWS = 64  # LAPACK factorises a larger matrix more quickly.


@rule("mm bmm")
def product(a: Any, b: Any) -> Value:
    """Either matrix may be a sparse constant, which is left as a tensor."""
    if isinstance(b, Tensor):
        return transposed(product(b.to_sparse().t(), transposed(a)))
    if not isinstance(a, Tensor):
        return matmul(a, b)
    entries = a.to_sparse().coalesce()
    rows, columns = map(constant, entries.indices().numpy())
    terms = take(b, 0, columns) * unsqueeze(constant(entries.values().numpy()), 1)
    return spread([a.shape[0], b.shape[1]], lambda whole: take(whole, 0, rows), terms)


@rule("dot vdot")
def dot(a: Value, b: Value) -> Value:
    return total(a * b)


@rule("mv")
def matrix_times_vector(a: Any, b: Value) -> Value:
    return select(product(a, unsqueeze(b, 1)), 1, 0)


def _plus(start: Value, term: Value, beta: float = 1, alpha: float = 1) -> Value:
    return term * alpha + start * beta if beta else term * alpha


@rule("linalg_cross")
def cross(a: Value, b: Value, dim: int = -1) -> Value:
    return roll(stored(a) * roll(b, [-1], [dim]) - roll(a, [-1], [dim]) * b, [-1], [dim])


def _block(a: Value, rows: range, columns: range) -> Value:
    return narrow(narrow(a, -2, rows.start, len(rows)), -1, columns.start, len(columns))


def _size(a: Value) -> int:
    if not 0 < a.shape[-1] == a.shape[-2] <= _MOST_ROWS:
        raise NoRule(f"it factorises a matrix of shape {a.shape[-2:]}")
    return a.shape[-1]


def _first_failure(has_failed: Value) -> Value:
    """LAPACK's `info`: one more than the first place where `has_failed`, or else 0."""
    size = has_failed.shape[-1]
    first = reduce("min", where(has_failed, positions(has_failed.shape, -1), size), [-1])
    return where(first < size, first + 1, 0)


def _checked(info: Value, result: Value, check_errors: bool) -> Value:
    if check_errors:  # Where torch would raise, the lane fails its guard.
        result = copied(result)
        result.buffer.guard = info.eq(0)
    return result


@rule("linalg_cholesky_ex")
def cholesky(a: Value, upper: bool = False, check_errors: bool = False) -> tuple[Value, Value]:
    n, factor = _size(a), copied(tril(transposed(a) if upper else a))
    for k in range(n):
        here, below = range(k, k + 1), range(k, n)
        column = select(_block(factor, below, here), -1, 0)
        if k:
            terms = _block(factor, below, range(k)) * _block(factor, here, range(k))
            assign(column, terms, "sub", "add")
        # A pivot that fails is left as it is, so the factor stays finite, as LAPACK's does.
        pivot = narrow(column, -1, 0, 1)
        assign(column, stored(where(pivot > 0, 1 / sqrt(pivot), 1)), "mul")
    info = stored(_first_failure(~(diagonal(factor) > 0)))
    return _checked(info, transposed(factor) if upper else factor, check_errors), info


@rule("linalg_solve_triangular")
def solve_triangular(
    a: Value, b: Value, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value:
    if not left:
        x = solve_triangular(transposed(a), transposed(b), not upper, True, unitriangular)
        return transposed(x)
    if upper:  # With its rows and columns reversed, the matrix is lower triangular.
        x = solve_triangular(flip(flip(a, -1), -2), flip(b, -2), False, True, unitriangular)
        return flip(x, -2)
    n, batch = _size(stored(a)), broadcast_shape(a.shape[:-2], b.shape[:-2])
    x = copied(b.expand((*batch, *b.shape[-2:])))
    for k in range(n):
        row, here = select(x, -2, k), range(k, k + 1)
        if k:
            assign(row, _block(a, here, range(k)) * transposed(narrow(x, -2, 0, k)), "sub", "add")
        if not unitriangular:
            assign(row, select(_block(a, here, here), -1, 0), "div")
    return x


@rule("cholesky_solve")
def cholesky_solve(b: Value, factor: Value, upper: bool = False) -> Value:
    lower = transposed(stored(factor)) if upper else stored(factor)
    return solve_triangular(transposed(lower), solve_triangular(lower, b, False), True)


def _swap_rows(a: Value, k: int, other: Value) -> None:
    """Swap, in place, rows k and `other` (..., 1, 1) of `a` (..., rows, columns)."""
    there = take_along(a, -2, other.expand((*a.shape[:-2], 1, a.shape[-1])))
    here = narrow(a, -2, k, 1)
    held = copied(there)
    assign(there, here)
    assign(here, held)


@rule("linalg_lu_factor_ex")
def lu_factor(a: Value, pivot: bool = True, check_errors: bool = False) -> tuple[Value, ...]:
    n, lu, pivots = _size(a), copied(a), []
    for k in range(n):
        here, rest = range(k, k + 1), range(k + 1, n)
        place = stored(first_extreme("max", abs(_block(lu, range(k, n), here)), -2)[1] + k)
        pivots.append(select(place, -1, 0) + 1)
        _swap_rows(lu, k, place)
        corner, column = _block(lu, here, here), _block(lu, rest, here)
        assign(column, stored(where(corner.eq(0), 1, corner)), "div")
        assign(_block(lu, rest, rest), column * _block(lu, here, rest), "sub")
    info = stored(_first_failure(diagonal(lu).eq(0)))
    return _checked(info, lu, check_errors), concatenate(pivots, -1), info


@rule("linalg_lu_solve")
def lu_solve(lu: Value, pivots: Value, b: Value, left: bool = True, adjoint: bool = False) -> Value:
    if not left:
        return transposed(lu_solve(lu, pivots, transposed(b), True, not adjoint))
    n, batch = _size(stored(lu)), broadcast_shape(lu.shape[:-2], b.shape[:-2])
    if adjoint:
        half = solve_triangular(transposed(lu), b, False)
        b = solve_triangular(transposed(lu), half, True, unitriangular=True)
    x, places = copied(b.expand((*batch, *b.shape[-2:]))), stored(pivots - 1)
    for k in reversed(range(n)) if adjoint else range(n):
        _swap_rows(x, k, unsqueeze(narrow(places, -1, k, 1), -1))
    if adjoint:
        return x
    return solve_triangular(lu, solve_triangular(lu, x, False, unitriangular=True), True)


def _identity(like: Value) -> Value:
    return constant(np.eye(like.shape[-1])).to(like.dtype)


@rule("linalg_inv_ex")
def inverse(a: Value, check_errors: bool = False) -> tuple[Value, Value]:
    lu, pivots, info = lu_factor(a, check_errors=check_errors)
    return lu_solve(lu, pivots, _identity(a)), info


rules(
    {
        "addmm baddbmm": lambda start, a, b, **scales: _plus(start, product(a, b), **scales),
        "addmv": lambda start, a, b, **scales: _plus(start, matrix_times_vector(a, b), **scales),
        "addr": lambda start, a, b, **scales: _plus(start, unsqueeze(a, 1) * b, **scales),
        "cholesky_inverse": lambda a, upper=False: cholesky_solve(_identity(a), a, upper),
    }
)
