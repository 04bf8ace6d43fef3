"""Minima by SciPy's solvers, in float64 and in variables of size 1."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, optimize

from .problem import Box, IllPosed, inside


def descend(
    exact: Callable[[np.ndarray], float],
    x: np.ndarray,
    unit: np.ndarray,
    bounds: Box | None,
    step: float,
) -> np.ndarray:
    """Run Nelder-Mead twice from `x`, each time from a simplex of `step` units."""

    def value(z: np.ndarray) -> float:
        moved = x + unit * z
        point = inside(moved, bounds)
        # The slope outside the bounds keeps the simplex from drifting where the value is flat.
        f = exact(point) + size * np.square((moved - point) / unit).sum()
        return np.inf if np.isnan(f) else f

    size, z = abs(exact(x)), np.zeros(len(x))
    for sign in (1, -1):
        simplex = z + sign * step * np.eye(len(x) + 1, len(x), -1)
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": np.inf, "maxfev": 2000}
        z = optimize.minimize(value, z, method="Nelder-Mead", options=options).x
    return inside(x + unit * z, bounds)


def solve_program(
    cost: np.ndarray,
    hessian: np.ndarray | None,
    maxima: tuple[np.ndarray, np.ndarray] | None,
    rows: Sequence[np.ndarray],
    bounds: Box,
) -> np.ndarray:
    """Minimise `cost @ z + z @ hessian @ z / 2 + (slopes @ z + offsets).max(1).sum()`.

    `maxima` holds slopes (terms, pieces, n) and offsets (terms, pieces). `rows` holds a matrix
    (m, n) and its lower and upper limits (m,). Each maximum becomes a variable above its pieces.
    """
    n = len(cost)
    slopes, offsets = maxima or (np.zeros((0, 1, n)), np.zeros((0, 1)))
    terms, pieces = offsets.shape
    matrix, low, high = rows
    matrix = np.c_[matrix, np.zeros((len(matrix), terms))]
    epigraph = np.c_[slopes.reshape(-1, n), -np.eye(terms).repeat(pieces, 0)]
    equal = low == high
    a_ub = np.r_[epigraph, matrix[~equal], -matrix[~equal]]
    b_ub = np.r_[-offsets.ravel(), high[~equal], -low[~equal]]
    a_ub, b_ub, a_eq, b_eq = a_ub[b_ub < np.inf], b_ub[b_ub < np.inf], matrix[equal], low[equal]
    box = [*zip(*bounds, strict=True), *[(-np.inf, np.inf)] * terms]
    linear = np.r_[cost, np.ones(terms)]

    # For a quadratic program, this only finds a feasible start.
    found = optimize.linprog(linear * (hessian is None), a_ub, b_ub, a_eq, b_eq, box)
    if found.success and hessian is not None:
        q = linalg.block_diag(hessian, np.zeros((terms, terms)))
        sides = [(a_ub, -np.inf, b_ub), (a_eq, b_eq, b_eq)]
        found = optimize.minimize(
            lambda v: (linear @ v + v @ q @ v / 2, linear + q @ v),
            found.x,
            jac=True,
            method="SLSQP",
            bounds=box,
            constraints=[optimize.LinearConstraint(*side) for side in sides if len(side[0])],
            options={"ftol": 1e-12, "maxiter": 500},
        )
    if not found.success:
        raise IllPosed(found.message)
    return found.x[:n]
