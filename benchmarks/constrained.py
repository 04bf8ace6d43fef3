"""Eight CEC 2006 problems by default calls, beside SLSQP with restarts and differential evolution.

Solved means a violation of at most 1e-6, and a value within a relative 1e-6 of the published
optimum. No solver is told the optimum, unless --to-target lets each stop once it has solved the
problem. Each seed changes the start and the solver's draws. Rows are saved as they end, and the
same command goes on where it stopped. After a change to the solver, give another --out.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from unittest import mock

import numpy as np
import torch
from scipy import optimize, stats

import torch_cnmge
from benchmarks.cec2006 import PROBLEMS, ConstrainedProblem
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table

TOLERANCE = 1e-6
RESTARTS = 32
_COMPLEX_STEP = 1e-30
_FTOL = 1e-10  # SLSQP's. It is as loose as still solves every problem, as tighter is slower.

Answer = tuple[np.ndarray, int]  # With the number of points at which the objective was evaluated.


def ours(problem: ConstrainedProblem, seed: int, to_target: bool = False) -> Answer:
    result = torch_cnmge.minimize(
        problem.fun,
        problem.start(seed),
        bounds=problem.bounds,
        constraints=problem.constraint,
        target=problem.f_best + TOLERANCE * abs(problem.f_best) if to_target else None,
        seed=seed,
    )
    return result.x.numpy(), result.nfev


def by_penalty(problem: ConstrainedProblem, seed: int, to_target: bool) -> Answer:
    """The method of large problems and of accelerators."""
    with mock.patch("torch_cnmge._local.constrained.constraints._LARGEST_DENSE", 0):
        return ours(problem, seed, to_target)


def differential_evolution(problem: ConstrainedProblem, seed: int, to_target: bool) -> Answer:
    """On whole populations in NumPy, to a tight spread, and then polished by SLSQP."""
    points = 0

    def fun(x):
        nonlocal points
        points += x[0].size
        return problem.objective(x, np)

    # Sampling never meets an equality, so that gets nearly all of the allowed violation.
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
        callback=lambda x, convergence: to_target and _solves(problem, x),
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
        if to_target and _solves(problem, runs[-1][0]):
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
    """With f scaled to suit SLSQP's absolute tolerance."""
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


def _error(problem: ConstrainedProblem, x: np.ndarray) -> float:
    return (float(problem.objective(x, np)) - problem.f_best) / abs(problem.f_best)


def _solves(problem: ConstrainedProblem, x: np.ndarray) -> bool:
    return _error(problem, x) <= TOLERANCE and problem.violation(x) <= TOLERANCE


def _best(problem: ConstrainedProblem, points) -> np.ndarray:
    def rank(x):
        value = np.nan_to_num(problem.objective(x, np), nan=math.inf)
        return max(problem.violation(x), TOLERANCE), value

    return min(points, key=rank)


OURS = "torch_cnmge"
SOLVERS = {
    OURS: ours,
    "penalty": by_penalty,
    "SLSQP": partial(restarted_slsqp, _in_numpy),
    "SLSQP-torch": partial(restarted_slsqp, _in_torch),
    "evolution": differential_evolution,
}
KEY = ("problem", "solver", "seed", "to_target")
MEASURES = ("error", "violation", "evaluations", "seconds")


def measure(problem: str, solver: str, seed: int, to_target: bool) -> dict[str, float]:
    """One run, in processor time, with its answer judged from outside."""
    case = PROBLEMS[problem]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # g08 is 0/0 on a bound.
        began = time.process_time()
        x, evaluations = SOLVERS[solver](case, seed, to_target)
        seconds = time.process_time() - began
        found = _error(case, x), case.violation(x), evaluations, seconds
    return dict(zip(MEASURES, found, strict=True))


def _summary(runs: list[dict[str, str]]) -> tuple:
    error, violation, evaluations, seconds = ([float(run[k]) for run in runs] for k in MEASURES)
    solved = sum(e <= TOLERANCE and v <= TOLERANCE for e, v in zip(error, violation, strict=True))
    worst = max(map(abs, error)), max(violation)
    return f"{solved}/{len(runs)}", *worst, median(evaluations), median(seconds)


def _print(summaries: dict[tuple[str, str], tuple]) -> None:
    ratios = {
        (name, solver): summaries[name, OURS][-1] / max(row[-1], 1e-9)
        for (name, solver), row in summaries.items()
        if (name, OURS) in summaries
    }
    print("## CEC 2006: worst errors, and median costs\n")
    print_table(
        (
            "Problem",
            "Solver",
            "Solved",
            "Error",
            "Violation",
            "Evaluations",
            "Seconds",
            "Ours / it",
        ),
        [(*key, *row, ratios.get(key, "")) for key, row in summaries.items()],
    )
    for solver in dict.fromkeys(solver for _, solver in ratios if solver != OURS):
        mean = geometric_mean(ratio for key, ratio in ratios.items() if key[1] == solver)
        print(f"Our time over that of {solver}, as a geometric mean: {mean:.2f}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--seeds", type=int, default=10, help="how many (default: 10)")
    add("--first-seed", type=int, default=0)
    add("--to-target", action="store_true", help="each solver stops once it has solved")
    add("--out", type=Path, default=RUNS / "cec2006.csv")
    args = parser.parse_args(argv)
    if args.seeds < 1 or args.first_seed < 0:
        parser.error("--seeds must be at least 1, and --first-seed at least 0.")
    try:
        rows = RowFile(args.out, KEY, MEASURES)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    for solver in args.solvers:
        measure("g24", solver, 0, args.to_target)  # The first call of each pays for its imports.
    groups: dict[tuple[str, str], list] = {}
    for name in args.problems:
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            for solver in args.solvers:  # In turns, so that a slow spell of the machine hits all.
                run = dict(zip(KEY, (name, solver, seed, args.to_target), strict=True))
                if run not in rows:
                    rows.add(run | measure(**run))
                groups.setdefault((name, solver), []).append(rows[run])
    _print({key: _summary(runs) for key, runs in groups.items()})


if __name__ == "__main__":
    main()
