"""Resident memory over many native calls: with different data, and then different functions.

The steps share one process, so they make one run. This study reads /proc, and so needs Linux.
"""

import gc
import math
import mmap
import random
import time
from pathlib import Path

import numpy as np
import torch

import torch_cnmge
from benchmarks.measures.memory import peak_bytes, reset_peak
from benchmarks.problems.long_runs import cluster
from benchmarks.runner import Options, Row, Run, Study, count, print_table

CAP = 2**22  # Bytes, for `max_memory`.
TIMES = torch.linspace(0, 4, 200, dtype=torch.float64)
PIECES = (torch.sin, torch.cos, torch.tanh, torch.atan, torch.sigmoid, torch.erf, torch.square)


def megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6


def with_new_data(call: int):
    samples = torch.randn(200, dtype=torch.float64, generator=torch.Generator().manual_seed(call))
    return lambda p: (p[0] * (p[1] * TIMES + p[2]).sin() - samples).cosh().sum(), 3


def new_function(call: int):
    """A function whose loops and size differ from those of nearly every other call."""
    pieces = random.Random(call).choices(PIECES, k=6)

    def fun(x):
        curve = x[0] * TIMES
        for piece in pieces:
            curve = piece(curve + x[1])
        return (curve - TIMES.cos()).cosh().sum() + x.square().sum()

    return fun, 2 + call % 40


def peak_under_cap(cap: float) -> float:
    """The megabytes that a native search of 150 atoms adds at its peak."""
    problem = cluster(150, math.nan)
    fun, x0 = problem.make(torch), torch.from_numpy(problem.start(np.random.default_rng(0)))
    options, before = torch_cnmge.Options(engine="native", max_memory=cap), reset_peak()
    result = torch_cnmge.minimize(fun, x0, max_evals=30_000, patience=math.inf, options=options)
    assert result.engine == "native"
    return (peak_bytes() - before) / 1e6


def many_calls(make, calls: int) -> list[float]:
    """The megabytes after each fifth of the calls, and then the milliseconds of a call."""
    options, sizes = torch_cnmge.Options(engine="native", max_memory=CAP), []
    start = time.perf_counter()
    for fifth in range(5):
        for call in range(fifth * calls // 5, (fifth + 1) * calls // 5):
            fun, n = make(call + 1)
            x0 = torch.ones(n, dtype=torch.float64)
            assert torch_cnmge.minimize(fun, x0, max_evals=300, options=options).engine == "native"
        sizes.append(megabytes())
    return [*sizes, 1e3 * (time.perf_counter() - start) / calls]


def measure(run: Run) -> dict:
    fun, n = with_new_data(0)
    torch_cnmge.minimize(fun, torch.ones(n, dtype=torch.float64), max_evals=300)
    before = megabytes()
    torch_cnmge.minimize(fun, torch.ones(n, dtype=torch.float64), max_evals=300, compile=True)
    added = {"The first compilation": megabytes() - before}
    for cap in (16, 64):
        added[f"A search under a cap of {cap} MB"] = peak_under_cap(1e6 * cap)
    series = {"Different data": with_new_data, "Different functions": new_function}
    return {
        "added": added,
        "series": [[name, *many_calls(make, run.calls)] for name, make in series.items()],
    }


def report(rows: list[Row], options: Options) -> None:
    (row,) = rows
    print_table(("Step", "MB added"), row.added.items())
    marks = [f"MB after {row.calls * fifth // 5:,}" for fifth in range(1, 6)]
    print_table(("Calls with", *marks, "ms a call"), row.series)


STUDY = Study(measure, report, settings={"--calls": {"type": count, "default": 1000}})
