"""Eight CEC 2006 problems by default calls, beside differential evolution and restarted SLSQP.

No solver is told the optimum. Each seed changes the start and the solver's draws. Solved means a
violation of at most 1e-6, and a value within a relative 1e-6 of the published optimum.
"""

import argparse
import math
import time
import warnings
from pathlib import Path
from statistics import median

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


def ours(problem: ConstrainedProblem, seed: int) -> tuple[np.ndarray, int]:
    """Each solver returns its answer, and the points at which it evaluated the objective."""
    result = torch_cnmge.minimize(
        problem.fun,
        problem.start(seed),
        bounds=problem.bounds,
        constraints=problem.constraint,
        seed=seed,
    )
    return result.x.numpy(), result.nfev


def differential_evolution(problem: ConstrainedProblem, seed: int) -> tuple[np.ndarray, int]:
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
        polish=False,  # Its own polish, by trust-constr, is slower and less exact.
        vectorized=True,
        updating="deferred",
        rng=seed,
    )
    polished, more = _slsqp(problem, found.x)
    return _best(problem, [found.x, polished]), points + more


def restarted_slsqp(problem: ConstrainedProblem, seed: int) -> tuple[np.ndarray, int]:
    """From the common start and from Sobol points of the box."""
    cube = stats.qmc.Sobol(len(problem.lower), rng=seed).random(RESTARTS)
    starts = [problem.start(seed).numpy(), *stats.qmc.scale(cube, problem.lower, problem.upper)]
    ends, counts = zip(*(_slsqp(problem, start) for start in starts), strict=True)
    return _best(problem, ends), sum(counts)


def _slsqp(problem: ConstrainedProblem, start: np.ndarray) -> tuple[np.ndarray, int]:
    """With exact gradients by complex steps, and f scaled to suit SLSQP's absolute tolerance."""
    steps = 1j * _COMPLEX_STEP * np.eye(len(start))
    unit = max(1.0, abs(problem.objective(start, np)) / 100)
    found = optimize.minimize(
        lambda x: problem.objective(x, np) / unit,
        start,
        method="SLSQP",
        jac=lambda x: problem.objective(x[:, None] + steps, np).imag / _COMPLEX_STEP / unit,
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints={
            "type": "eq" if problem.equality else "ineq",
            "fun": lambda x: -np.array(problem.conditions(x)),
            "jac": lambda x: -np.array(problem.conditions(x[:, None] + steps)).imag / _COMPLEX_STEP,
        },
        options={"ftol": 1e-12, "maxiter": 200},
    )
    return found.x, found.nfev + 1


def _best(problem: ConstrainedProblem, points) -> np.ndarray:
    def rank(x):
        value = np.nan_to_num(problem.objective(x, np), nan=math.inf)
        return max(problem.violation(x), TOLERANCE), value

    return min(points, key=rank)


SOLVERS = {"torch_cnmge": ours, "evolution": differential_evolution, "SLSQP": restarted_slsqp}
MEASURES = ("error", "violation", "evaluations", "seconds")


def measure(solver: str, problem: ConstrainedProblem, seed: int) -> dict[str, float]:
    """One run, with its answer judged from outside."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # g08 is 0/0 on a bound.
        began = time.perf_counter()
        x, evaluations = SOLVERS[solver](problem, seed)
        seconds = time.perf_counter() - began
        error = (float(problem.objective(x, np)) - problem.f_best) / abs(problem.f_best)
    return dict(zip(MEASURES, (error, problem.violation(x), evaluations, seconds), strict=True))


def _summary(runs: list[dict[str, str]]) -> tuple:
    error, violation, evaluations, seconds = ([float(run[k]) for run in runs] for k in MEASURES)
    solved = sum(e <= TOLERANCE and v <= TOLERANCE for e, v in zip(error, violation, strict=True))
    worst = max(map(abs, error)), max(violation)
    return f"{solved}/{len(runs)}", *worst, median(evaluations), median(seconds)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--seeds", type=int, default=3, help="how many (default: 3)")
    add("--out", type=Path, default=RUNS / "constrained.csv")
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error("--seeds must be at least 1.")
    try:
        rows = RowFile(args.out, ("problem", "solver", "seed"), MEASURES)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    for solver in args.solvers:
        measure(solver, PROBLEMS["g24"], 0)  # The first call of each pays for its imports.
    table = []
    for name in args.problems:
        for solver in args.solvers:
            runs = [{"problem": name, "solver": solver, "seed": s} for s in range(args.seeds)]
            for run in runs:
                if run not in rows:
                    rows.add(run | measure(solver, PROBLEMS[name], run["seed"]))
            table.append((name, solver, *_summary([rows[run] for run in runs])))
    print("## CEC 2006 by default calls: worst errors, and median costs\n")
    header = ("Problem", "Solver", "Solved", "Error", "Violation", "Evaluations", "Seconds")
    print_table(header, table)


if __name__ == "__main__":
    main()
