"""`compile=True` against eager, and two threads against one, at an equal number of evaluations.

Each row has a process of its own and an empty compiler cache. Its first search includes compiling;
the second, which reuses the compiled function, is the one that is compared.
"""

import argparse
import math
import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

import torch_cnmge
from benchmarks.arguments import positive
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table
from torch_cnmge import suite

# Each problem, and the evaluations that a search gets.
PROBLEMS = {
    "cluster": (lambda: suite.lennard_jones(38, 0), 30_000),
    "molecular": (lambda: suite.shifted(suite.get("molecular_energy"), 0), 15_000),
}
SETTINGS = [(False, 1), (False, 2), (True, 1)]  # (compile, threads); the first is the yardstick.


def measure(name: str, evaluations: int, compile: bool, threads: int) -> dict[str, float]:
    """Run in a fresh process: it sets the thread count and the compiler's cache."""
    torch.set_num_threads(threads)
    # A fall back to eager must not be reported as a compiled run.
    warnings.filterwarnings("error", "Compiling", torch_cnmge.ObjectiveWarning)
    problem, seconds = PROBLEMS[name][0](), []
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        for _ in range(2):
            began = time.perf_counter()
            result = torch_cnmge.minimize(
                problem.fun,
                problem.x0,
                bounds=problem.bounds,
                vectorized=True,
                compile=compile,
                max_evals=evaluations,
                patience=math.inf,
                progress=False,
            )
            seconds.append(time.perf_counter() - began)
    return {"first": seconds[0], "second": seconds[1], "value": result.fun.item()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--scale", type=positive, default=1.0, help="a factor on the evaluations")
    parser.add_argument("--out", type=Path, default=RUNS / "compiled.csv")
    arguments = parser.parse_args()
    key = ["problem", "evaluations", "compile", "threads"]
    rows, table = RowFile(arguments.out, key, ["first", "second", "value"]), []
    for name in arguments.problems:
        evaluations = math.ceil(PROBLEMS[name][1] * arguments.scale)
        runs = [dict(zip(key, (name, evaluations, *s), strict=True)) for s in SETTINGS]
        for run in runs:
            if run not in rows:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    rows.add(run | pool.submit(measure, *run.values()).result())
            first, second, value = (float(rows[run][c]) for c in ("first", "second", "value"))
            speed = float(rows[runs[0]]["second"]) / second
            table.append((*run.values(), first, second, speed, f"{value:.6f}"))
    header = ("Problem", "Evaluations", "Compiled", "Threads", "First (s)", "Second (s)")
    print_table((*header, "Speed-up", "Value"), table)


if __name__ == "__main__":
    main()
