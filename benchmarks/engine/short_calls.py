"""Default calls on the shifted suite, by this release from empty caches and by an older checkout.

python -m benchmarks.engine.short_calls BASELINE
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch

import torch_cnmge
from benchmarks.compare import problem_set
from benchmarks.engine.cold import timed_cold
from benchmarks.releases import load
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table

CLASSES = {"within 50 ms": 0.05, "50 to 200 ms": 0.2, "0.2 to 1 s": 1.0, "longer": float("inf")}
REPEATS = 3  # Of a call within a second. The quickest counts.
NOISE = 1.2


def measure(packages: dict, problem) -> dict:
    row, seconds = {}, {release: [] for release in packages}
    for _ in range(REPEATS):
        for release, package in packages.items():
            if min(seconds[release], default=0.0) < 1.0:
                call = partial(package.minimize, problem.fun, problem.x0, bounds=problem.bounds)
                time, result = timed_cold(call)
                seconds[release].append(time)
                row[f"{release} solved"] = int(problem.solved(result.fun))
                row["engine"] = getattr(result, "engine", "")
    return row | {release: min(times) for release, times in seconds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="the older checkout")
    parser.add_argument("--shift-seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=RUNS / "engine-short.csv")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    packages = {"older": load(options.baseline), "this": torch_cnmge}
    measure(packages, torch_cnmge.suite.get("rosenbrock", 30))  # It pays for imports.
    measures = "older", "this", "older solved", "this solved", "engine"
    file, rows = RowFile(options.out, ("problem", "shift"), measures), []
    for problem in problem_set("shifted", options.shift_seed, None).values():
        if (run := {"problem": problem.name, "shift": options.shift_seed}) not in file:
            file.add(run | measure(packages, problem))
        rows.append(file[run])
    table, shortest = [], 0.0
    for name, longest in CLASSES.items():
        own = [row for row in rows if shortest < float(row["older"]) <= longest]
        ratios, shortest = [float(row["this"]) / float(row["older"]) for row in own], longest
        counts = [sum(int(row[f"{release} solved"]) for row in own) for release in packages]
        native, slower = (
            sum(row["engine"] == "native" for row in own),
            sum(r > NOISE for r in ratios),
        )
        if own:
            table.append(
                [name, len(own), native, geometric_mean(ratios), max(ratios), slower, *counts]
            )
    columns = "Time ratio", "Worst", f"Above {NOISE}", "Solved, older", "Solved, this"
    print_table(("Older call", "Problems", "Native", *columns), table)


if __name__ == "__main__":
    main()
