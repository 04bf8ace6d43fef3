"""The shifted suite by this release and by an older checkout, in turns, in one process."""

import argparse
import importlib.util
import math
import sys
import time
import warnings
from pathlib import Path
from statistics import geometric_mean

import torch

import torch_cnmge
from benchmarks.compare import problem_set
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table
from torch_cnmge import suite


def load(checkout: Path):
    """Its package, under another name."""
    spec = importlib.util.spec_from_file_location("older", checkout / "torch_cnmge" / "__init__.py")
    sys.modules["older"] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package


def measure(package, problem: suite.Problem, call: str) -> dict:
    limits = {"target": problem.target, "max_time": 5, "patience": math.inf}
    keywords, start = limits if call == "target" else {}, time.perf_counter()
    result = package.minimize(problem.fun, problem.x0, bounds=problem.bounds, **keywords)
    return {"seconds": time.perf_counter() - start, "solved": int(problem.solved(result.fun))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="the older checkout")
    parser.add_argument("--shift-seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=RUNS / "releases.csv")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    packages = {"this": torch_cnmge, "older": load(options.baseline)}
    for package in packages.values():  # The first call pays for imports.
        measure(package, suite.get("rosenbrock", 4), "default")
    key = "problem", "shift", "call", "release"
    rows, found = RowFile(options.out, key, ("seconds", "solved")), {}
    for problem in problem_set("shifted", options.shift_seed, None).values():
        for call in ("target", "default"):
            for release, package in packages.items():
                run = dict(zip(key, (problem.name, options.shift_seed, call, release), strict=True))
                if run not in rows:
                    rows.add(run | measure(package, problem, call))
                found.setdefault((call, release), []).append(rows[run])
    print_table(
        ("Call", "Release", "Solved", "Seconds, geometric mean"),
        (
            [
                *case,
                sum(int(r["solved"]) for r in runs),
                geometric_mean(float(r["seconds"]) for r in runs),
            ]
            for case, runs in found.items()
        ),
    )


if __name__ == "__main__":
    main()
