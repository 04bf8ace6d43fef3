"""SciPy's SLSQP with restarts, and differential evolution, on the CEC 2006 problems.

With `to_target`, each stops once it has solved the problem.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import optimize, stats

from benchmarks.problems.cec2006 import TOLERANCE, ConstrainedProblem

RESTARTS = 32
_COMPLEX_STEP = 1e-30
_FTOL = 1e-10  # The loosest tolerance at which SLSQP solves every problem. Tighter is slower.

Answer = tuple[np.ndarray, int]  # The best point, and the evaluations of the objective.


def differential_evolution(problem: ConstrainedProblem, seed: int, to_target: bool) -> Answer:
    """On whole populations in NumPy, to a tight spread, and then polished by SLSQP."""
    points = 0

    def fun(x):
        nonlocal points
        points += x[0].size
        return problem.objective(x, np)

    # Sampling never meets an equality exactly, so it may use most of the allowed violation.
    limits = (-0.9 * TOLERANCE, 0.9 * TOLERANCE) if problem.equality else (-math.inf, 0.0)
    found = optimize.differential_evolution(
        fun,
        optimize.Bounds(problem.lower, problem.upper),
        constraints=optimize.NonlinearConstraint(
            lambda x: np.array(problem.conditions(x)), *limits
        ),
        x0=problem.start(seed).numpy(),
        tol=1e-4,
        maxiter=400,
        callback=lambda x, convergence: to_target and problem.is_solved_by(x),
        polish=False,  # Its own polish, by trust-constr, is slower and less exact.
        vectorized=True,
        updating="deferred",
        rng=seed,
    )
    polished, more = _slsqp(problem, _in_numpy(problem), found.x)
    return _best(problem, [found.x, polished]), points + more


def restarted_slsqp(
    form: Callable, problem: ConstrainedProblem, seed: int, to_target: bool = False
) -> Answer:
    """From the common start and from Sobol points of the box."""
    cube = stats.qmc.Sobol(len(problem.lower), rng=seed).random(RESTARTS)
    starts = [problem.start(seed).numpy(), *stats.qmc.scale(cube, problem.lower, problem.upper)]
    runs, functions = [], form(problem)
    for start in starts:
        runs.append(_slsqp(problem, functions, start))
        if to_target and problem.is_solved_by(runs[-1][0]):
            break
    return _best(problem, [x for x, _ in runs]), sum(count for _, count in runs)


def _in_numpy(problem: ConstrainedProblem) -> tuple[Callable, ...]:
    """f, c and their derivatives, which complex steps give exactly."""
    steps = 1j * _COMPLEX_STEP * np.eye(len(problem.lower))
    return (
        lambda x: problem.objective(x, np),
        lambda x: problem.objective(x[:, None] + steps, np).imag / _COMPLEX_STEP,
        lambda x: np.array(problem.conditions(x)),
        lambda x: np.array(problem.conditions(x[:, None] + steps)).imag / _COMPLEX_STEP,
    )


def _in_torch(problem: ConstrainedProblem) -> tuple[Callable, ...]:
    """The same from the functions that `minimize` gets, by autograd."""

    def value(fun: Callable, x: np.ndarray) -> np.ndarray:
        return fun(torch.from_numpy(x)).numpy()

    def derivative(fun: Callable, x: np.ndarray) -> np.ndarray:
        return torch.autograd.functional.jacobian(fun, torch.from_numpy(x)).numpy()

    functions = problem.fun, problem.constraint_values
    return tuple(partial(part, fun) for fun in functions for part in (value, derivative))


def _slsqp(problem: ConstrainedProblem, functions: tuple, start: np.ndarray) -> Answer:
    """One run of SLSQP, with f scaled to suit its absolute tolerance."""
    fun, gradient, conditions, jacobian = functions
    unit = max(1.0, abs(fun(start)) / 100)
    found = optimize.minimize(
        lambda x: fun(x) / unit,
        start,
        method="SLSQP",
        jac=lambda x: gradient(x) / unit,
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints={
            "type": "eq" if problem.equality else "ineq",
            "fun": lambda x: -conditions(x),
            "jac": lambda x: -jacobian(x),
        },
        options={"ftol": _FTOL, "maxiter": 200},
    )
    return found.x, found.nfev + 1


def _best(problem: ConstrainedProblem, points) -> np.ndarray:
    def rank(x):
        value = np.nan_to_num(problem.objective(x, np), nan=math.inf)
        return max(problem.violation(x), TOLERANCE), value

    return min(points, key=rank)


PEERS = {
    "SLSQP": partial(restarted_slsqp, _in_numpy),
    "SLSQP-torch": partial(restarted_slsqp, _in_torch),
    "evolution": differential_evolution,
}
