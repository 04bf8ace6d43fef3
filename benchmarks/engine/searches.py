"""Evaluations a second over whole default searches, by this release and by an older checkout.

python -m benchmarks.engine.searches BASELINE
"""

import argparse
import math
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
import torch

import torch_cnmge
from benchmarks.engine.cold import timed_cold
from benchmarks.long_runs import PROBLEMS
from benchmarks.releases import load
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table

EVALUATIONS = {
    "cluster of 38": 300_000,
    "chain": 1_000_000,
    "robust wave": 1_000_000,
    "pendulum": 300_000,
    "network": 500_000,
}


def measure(package, name: str, evaluations: int, seed: int) -> dict:
    problem = PROBLEMS[name]
    fun, x0 = problem.make(torch), torch.from_numpy(problem.start(np.random.default_rng(seed)))
    limits = {"max_evals": evaluations, "patience": math.inf, "progress": False}
    seconds, result = timed_cold(partial(package.minimize, fun, x0, seed=seed, **limits))
    return {"microseconds": 1e6 * seconds / result.nfev, "value": result.fun.item()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="the older checkout")
    parser.add_argument("--seeds", nargs="+", type=int, default=[200, 201, 202])
    parser.add_argument("--out", type=Path, default=RUNS / "engine-searches.csv")
    options = parser.parse_args()
    torch.set_num_threads(1)
    packages = {"older": load(options.baseline), "this": torch_cnmge}
    for package in packages.values():  # The first call pays for imports.
        measure(package, "wave", 50_000, 0)
    key = "problem", "evaluations", "seed", "release"
    rows, table = RowFile(options.out, key, ("microseconds", "value")), []
    for name, evaluations in EVALUATIONS.items():
        found = {release: [] for release in packages}
        for seed in options.seeds:
            for release, package in packages.items():
                run = dict(zip(key, (name, evaluations, seed, release), strict=True))
                if run not in rows:
                    rows.add(run | measure(package, name, evaluations, seed))
                found[release].append(rows[run])
        old, new = (
            geometric_mean(float(r["microseconds"]) for r in runs) for runs in found.values()
        )
        values = (f"{median(float(r['value']) for r in runs):.6g}" for runs in found.values())
        table.append([name, f"{evaluations:,}", old, new, old / new, *values])
    columns = "µs, older", "µs, this", "Speed-up", "Median value, older", "Median value, this"
    print_table(("Problem", "Evaluations", *columns), table)
    print(f"Geometric mean of the speed-ups: {geometric_mean(row[4] for row in table):.2f}")


if __name__ == "__main__":
    main()
