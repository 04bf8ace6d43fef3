"""Default calls of `roots` from zeros, on differential equations with several solutions.

The solver "no-deflation" turns off a private part of the package.
"""

import contextlib
import time
from statistics import median
from unittest import mock

import torch

from benchmarks.problems.equations import EQUATIONS, square
from benchmarks.runner import Options, Row, Run, Study, count, grouped, print_table
from torch_cnmge import roots


def measure(run: Run) -> dict:
    (fun, known), first_seen = EQUATIONS[run.problem], {}
    x0 = torch.zeros(round(run.n**0.5) ** 2 if fun is square else run.n, dtype=torch.float64)

    def note(points):
        first_seen.setdefault(len(points), time.perf_counter() - start)

    no_deflation = mock.patch("torch_cnmge._landscape.search.LandscapeSearch.deflates", False)
    with no_deflation if run.solver == "no-deflation" else contextlib.nullcontext():
        start = time.perf_counter()
        found = roots(fun, x0, seed=run.seed, callback=note, progress=False)
        seconds = time.perf_counter() - start
    return {
        "solved": len(found) == known,
        "found": len(found),
        "to_last": first_seen.get(len(found), seconds),
        "seconds": seconds,
        "evaluations": found.nfev,
    }


def report(rows: list[Row], options: Options) -> None:
    table = []
    for (name, solver), own in grouped(rows, "problem", "solver").items():
        counts, seconds = " ".join(str(row.found) for row in own), [row.seconds for row in own]
        times = median(row.to_last for row in own), median(seconds), max(seconds)
        table.append((name, solver, EQUATIONS[name][1], counts, *times))
    times = "Median seconds to the last", "To the end", "Longest"
    print_table(("Equation", "Solver", "Known", "Found on each seed", *times), table)


STUDY = Study(
    measure,
    report,
    problems=EQUATIONS,
    solvers=("cnmge", "no-deflation"),
    seeds=range(100, 105),
    settings={"--n": {"type": count, "default": 1000, "help": "mesh points (default: 1000)"}},
)
