"""Distinct stationary points against time, beside restarted `scipy.optimize.root` and `shgo`.

Each solver runs until it holds the whole known set or its time is up. `stationary_points` gets the
function alone, with default settings. `root` (hybr) restarts from uniform points and gets gradients
and Hessians written by hand in NumPy, which is its quickest set-up; a second row gives it the
derivatives by autograd, as a user with a torch function would have to. `shgo` finds minima, so it
gets the squared norm of the gradient, with its derivative, and twice the samples at each restart.
The peers' points are merged and checked after the clock has stopped.

The second table turns deflation on and off at equal evaluations, and the third counts the points
that default calls find.
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import optimize

import torch_cnmge
from benchmarks.arguments import positive
from benchmarks.landscapes import LANDSCAPES, Landscape
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table
from torch_cnmge._api.arguments import read_task
from torch_cnmge._evaluate.budget import SearchStopped
from torch_cnmge._landscape.search import Kind, LandscapeSearch
from torch_cnmge._local.stationary.field import GradientField

PROBLEMS = ("styblinski_tang", "coupled_quartic")
OURS = "stationary_points"
SOLVERS = (OURS, "root, NumPy derivatives", "root, autograd", "shgo")
SHARES = (0.5, 0.9, 1.0)
BUDGETS = (10_000, 20_000, 40_000)
RECIPES = {
    "off": [Kind.PLAIN],
    "once points repeat": [Kind.PLAIN, Kind.DEFLATED],
    "always": [Kind.DEFLATED],
}
_CHAIN = 0.2 * (np.diag([1.0, 2, 2, 2, 2, 1]) - np.eye(6, k=1) - np.eye(6, k=-1))
_LINEAR = _CHAIN - 4 * np.eye(6)
DERIVATIVES = {
    "styblinski_tang": (lambda x: (2 * x * x - 16) * x + 2.5, lambda x: np.diag(6 * x * x - 16)),
    "coupled_quartic": (
        lambda x: 4 * x * x * x + _LINEAR @ x,
        lambda x: np.diag(12 * x * x) + _LINEAR,
    ),
}

Clock = Callable[[], float]


def discoveries(solver: str, name: str, seed: int, seconds: float, clock: Clock) -> list[float]:
    """The time at which each distinct point was first in hand."""
    problem = LANDSCAPES[name]
    if solver == OURS:
        return _ours(problem, seed, seconds, clock)
    gradient = DERIVATIVES[name][0]
    derivatives = _by_autograd(problem) if solver == "root, autograd" else DERIVATIVES[name]
    attempts = (_shgo if solver == "shgo" else _root)(problem, *derivatives, seed)
    known, times, spent = np.empty((0, len(problem.half_width))), [], 0.0
    last = 0.0  # No attempt is much quicker than the last, so none starts that could not count.
    while len(known) < sum(problem.by_index) and spent + last < seconds:
        start = clock()
        ends = next(attempts)
        last = clock() - start
        spent += last
        for x in ends:
            is_new = not (np.abs(known - x).max(1) < 1e-3).any()
            if is_new and np.abs(gradient(x)).max() < 1e-4 and spent <= seconds:
                known = np.vstack([known, x])
                times.append(spent)
    return times


def _ours(problem: Landscape, seed: int, seconds: float, clock: Clock) -> list[float]:
    times: list[float] = []

    def note(points: torch_cnmge.Points) -> bool:
        times.extend([clock() - start] * (len(points) - len(times)))
        return len(points) >= sum(problem.by_index)

    x0, bounds, start = problem.x0, problem.bounds, clock()
    torch_cnmge.stationary_points(
        problem.fun, x0, bounds=bounds, seed=seed, max_time=seconds, callback=note, progress=False
    )
    return times


def _by_autograd(problem: Landscape):
    def gradient(x):
        point = torch.tensor(x, requires_grad=True)
        return torch.autograd.grad(problem.fun(point), point)[0].numpy()

    def hessian(x):
        point = torch.tensor(x)
        return torch.autograd.functional.hessian(problem.fun, point, vectorize=True).numpy()

    return gradient, hessian


def _root(problem: Landscape, gradient, hessian, seed: int) -> Iterator[list[np.ndarray]]:
    half, random = np.array(problem.half_width), np.random.default_rng(seed)
    while True:
        for start in random.uniform(-half, half, (256, len(half))):
            yield [optimize.root(gradient, start, jac=hessian).x]


def _shgo(problem: Landscape, gradient, hessian, seed: int) -> Iterator[list[np.ndarray]]:
    """It has no seed and cannot be stopped, so a pass that ends after the cap does not count."""
    local = {"method": "L-BFGS-B", "jac": lambda x: 2 * hessian(x) @ gradient(x)}
    local["options"] = {"ftol": 1e-18, "gtol": 1e-8}
    for doubling in range(6, 30):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = optimize.shgo(
                lambda x: np.square(gradient(x)).sum(),
                [(-half, half) for half in problem.half_width],
                n=2**doubling,
                sampling_method="sobol",
                minimizer_kwargs=dict(local),
            )
        yield list(result.get("xl", []))


def count_within(name: str, recipe: str, budget: int, seed: int) -> int:
    """The points found in `budget` evaluations, with deflation as in `recipe`."""
    problem = LANDSCAPES[name]
    task = read_task(problem.fun, problem.x0, bounds=problem.bounds, max_evals=budget)
    field = GradientField(task.open(), precise=True)
    search = LandscapeSearch(field, max_points=sum(problem.by_index), patience=math.inf, seed=seed)
    search.kinds = RECIPES[recipe]
    try:
        while field.gate.budget.running.any():
            search.advance()
    except SearchStopped:
        pass
    return search.count()


def _race(rows: RowFile, args: argparse.Namespace) -> None:
    clock = time.process_time if args.cpu else time.perf_counter
    for solver in args.solvers:  # Imports and first calls are not timed.
        discoveries(solver, PROBLEMS[0], 0, 0.3, clock)
    table = []
    for name in PROBLEMS:
        total, ours = sum(LANDSCAPES[name].by_index), math.nan
        for solver in args.solvers:
            runs = []
            # The slow peers reach the cap on every seed, so one shows as much.
            for seed in range(args.seeds if solver in SOLVERS[:2] else 1):
                key = {"test": f"time {args.seconds:g} cpu={args.cpu}", "problem": name}
                key |= {"solver": solver, "seed": seed}
                if args.redo or key not in rows:
                    times = discoveries(solver, name, seed, args.seconds, clock)
                    rows.add(
                        {**key, "found": len(times), "times": " ".join(f"{t:.4g}" for t in times)}
                    )
                runs.append([float(t) for t in rows[key]["times"].split()])
            medians = [
                statistics.median(
                    (run + [math.inf] * total)[math.ceil(s * total) - 1] for run in runs
                )
                for s in SHARES
            ]
            ours = medians[-1] if solver == OURS else ours
            ratio = medians[-1] / ours if medians[-1] < math.inf else f"> {args.seconds / ours:.3g}"
            cells = [t if t < math.inf else "not reached" for t in medians]
            table.append((name, solver, f"{min(map(len, runs))} of {total}", *cells, ratio))
    print(f"\n## Median seconds to a share of the points, with {args.seconds:g} s a run\n")
    shares = (f"{share:.0%}" for share in SHARES)
    print_table(("Problem", "Solver", "Fewest found", *shares, "Time to all / ours"), table)


def _compare_deflation(rows: RowFile, args: argparse.Namespace) -> None:
    table = []
    for name in (*PROBLEMS, "rastrigin"):
        for budget in BUDGETS:
            means = []
            for recipe in RECIPES:
                counts = []
                for seed in range(min(args.seeds, 3)):
                    key = {"test": budget, "problem": name, "solver": recipe, "seed": seed}
                    if args.redo or key not in rows:
                        found = count_within(name, recipe, budget, seed)
                        rows.add({**key, "found": found, "times": ""})
                    counts.append(int(rows[key]["found"]))
                means.append(statistics.fmean(counts))
            table.append((name, sum(LANDSCAPES[name].by_index), budget, *means))
    print("## Mean points found at equal evaluations, by when lanes are deflated\n")
    print_table(("Problem", "Points", "Evaluations", *map(str.capitalize, RECIPES)), table)


def _count_by_default(rows: RowFile, args: argparse.Namespace) -> None:
    table = []
    for name, problem in LANDSCAPES.items():
        counts = []
        for seed in range(args.seeds):
            run = {"test": "default", "problem": name, "solver": OURS, "seed": seed}
            if args.redo or run not in rows:
                found = torch_cnmge.stationary_points(
                    problem.fun, problem.x0, bounds=problem.bounds, seed=seed, progress=False
                )
                rows.add(run | {"found": len(found), "times": ""})
            counts.append(str(rows[run]["found"]))
        table.append((name, sum(problem.by_index), " ".join(counts)))
    print_table(("Problem", "Known", "Found by default calls"), table)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--seconds", type=positive, default=5.0, help="the cap on each run (default: 5)")
    add("--seeds", type=int, choices=range(1, 100), default=5, metavar="N", help="default: 5")
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add("--only", choices=("time", "deflation", "default"), help="make one of the tables")
    add("--cpu", action="store_true", help="measure processor time, for a busy machine")
    add("--out", type=Path, default=RUNS / "landscape.csv")
    add("--redo", action="store_true", help="make these runs again even if they have rows")
    args = parser.parse_args(argv)
    try:
        rows = RowFile(args.out, ("test", "problem", "solver", "seed"), ("found", "times"))
    except (ValueError, OSError) as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    tables = {"time": _race, "deflation": _compare_deflation, "default": _count_by_default}
    for name, make in tables.items():
        if args.only in (None, name):
            make(rows, args)


if __name__ == "__main__":
    main()
