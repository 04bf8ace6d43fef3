"""Linear constraints."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from .problem import Draw, IllPosed, Limit, Minimization, inside


def linear_limit(
    draw: Draw, rows: np.ndarray, lower: Sequence[float], upper: Sequence[float], unit: np.ndarray
) -> Limit:
    """The constraint `lower <= rows @ z <= upper`, times a random scale, where z = x / unit."""
    scale = draw.pick(1.0, draw.x_scale, draw.scale())
    matrix = draw.rounded(scale * rows / unit)
    tensor, (lower, upper) = draw.tensor(matrix), draw.rounded(scale * np.array([lower, upper]))
    return Limit(lambda x: tensor @ x, lambda x: matrix @ x, lower, upper, abs(matrix) @ unit)


def sometimes_constrained(draw: Draw, problem: Minimization) -> Minimization:
    """Give one smooth problem in six an inequality, which may or may not cut off its answer."""
    if not draw.chance(1 / 6):
        return problem
    unit, bounds, z = problem.unit, problem.bounds, problem.answer / problem.unit
    row = draw.rng.normal(size=(1, len(z)))
    row /= np.linalg.norm(row)
    limit = linear_limit(draw, row, [-np.inf], row @ z + draw.pick(-0.1, -0.1, 1.0), unit)
    matrix = limit.exact(np.diag(unit)) / limit.size
    found = optimize.minimize(
        lambda z: (problem.exact(z * unit) - problem.known) / draw.f_scale,
        z,
        method="SLSQP",
        jac="3-point",
        bounds=bounds and optimize.Bounds(*(np.array(bounds) / unit)),
        constraints=optimize.LinearConstraint(matrix, ub=limit.upper / limit.size),
        options={"ftol": 1e-13},
    )
    if not found.success or abs(found.x - z).max() > 0.5:
        raise IllPosed("The constraint may leave no minimum nearby.")
    return dataclasses.replace(problem, limits=[limit], answer=inside(found.x * unit, bounds))
