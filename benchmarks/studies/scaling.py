"""Time and peak memory of default calls as the number of variables grows.

A problem's name ends in its size. With --method paper the problem is unshifted, as published.
"""

from statistics import median

import torch

import torch_cnmge
from benchmarks.measures.clock import timed
from benchmarks.measures.memory import peak_memory
from benchmarks.runner import Options, Row, Run, Study, print_rows
from torch_cnmge import suite

LOWER_WELL = -1.035579
SIZES = {
    "auto": {
        "molecular_energy": (1000,),
        "rosenbrock": (100, 1000, 10_000),
        "double_well": (20_000, 200_000, 2_000_000),
    },
    "paper": {"molecular_energy": (1000, 10_000, 100_000)},
}


def double_well(x):
    return ((x * x - 1) ** 2 + 0.3 * x).sum()


def measure(run: Run) -> dict:
    name, n = run.problem.split("-")
    result, peak = peak_memory(default_call, name, int(n), run.method, warm_up=first_call)
    return {**result, "MiB": peak / 2**20, "solves": result["seconds"] / dense_solve_seconds()}


def first_call() -> None:
    torch_cnmge.minimize(double_well, torch.ones(50, dtype=torch.float64), patience=1)


def default_call(name: str, n: int, method: str) -> dict:
    if name == "double_well":
        x0 = torch.ones(n, dtype=torch.float64)
        seconds, result = timed(lambda: torch_cnmge.minimize(double_well, x0, method=method))
        solved = bool((result.x - LOWER_WELL).abs().max() < 1e-6)
    else:
        problem = suite.shifted(suite.get(name, n), 0) if method == "auto" else suite.get(name, n)
        seconds, result = timed(
            lambda: torch_cnmge.minimize(problem.fun, problem.x0, method=method)
        )
        solved = problem.solved(result.fun)
    return {"solved": solved, "seconds": seconds, "evaluations": result.nfev}


def dense_solve_seconds() -> float:
    """The median time of one 1000 x 1000 solve: a unit that does not depend on the machine."""
    matrix = torch.randn(1000, 1000, dtype=torch.float64)
    return median(timed(lambda: torch.linalg.solve(matrix, matrix[0]))[0] for _ in range(15))


def report(rows: list[Row], options: Options) -> None:
    times = {"seconds": "Seconds", "solves": "In dense solves"}
    costs = {**times, "evaluations": "Evaluations", "MiB": "MiB added"}
    print_rows(rows, {"problem": "Problem", "solved": "Solved", **costs})


STUDY = Study(
    measure,
    report,
    problems=lambda options: [
        f"{name}-{n}" for name, sizes in SIZES[options.method].items() for n in sizes
    ],
    settings={"--method": {"choices": SIZES, "default": "auto"}},
)
