"""Resident memory over many native calls: with different data, and then different functions.

python -m benchmarks.engine.memory

It reads /proc, and so needs Linux.
"""

import argparse
import gc
import math
import mmap
import random
import time
from pathlib import Path

import numpy as np
import torch

import torch_cnmge
from benchmarks.long_runs import cluster
from benchmarks.memory import _peak_bytes
from benchmarks.tables import print_table
from benchmarks.workloads.trial import _reset_peak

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
    """Its loops differ from those of nearly every other, and its size changes the round."""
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
    options, before = torch_cnmge.Options(engine="native", max_memory=cap), _reset_peak()
    result = torch_cnmge.minimize(fun, x0, max_evals=30_000, patience=math.inf, options=options)
    assert result.engine == "native"
    return (_peak_bytes() - before) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=1000)
    calls = parser.parse_args().calls
    torch.set_num_threads(1)
    fun, n = with_new_data(0)
    torch_cnmge.minimize(fun, torch.ones(n, dtype=torch.float64), max_evals=300)
    before = megabytes()
    torch_cnmge.minimize(fun, torch.ones(n, dtype=torch.float64), max_evals=300, compile=True)
    print(f"The first compilation added {megabytes() - before:.0f} MB.")
    for cap in (16e6, 64e6):
        print(f"Under a cap of {cap / 1e6:.0f} MB, a search added {peak_under_cap(cap):.0f} MB.")
    options, rows = torch_cnmge.Options(engine="native", max_memory=CAP), []
    for name, make in (("Different data", with_new_data), ("Different functions", new_function)):
        sizes, start = [], time.perf_counter()
        for call in range(1, calls + 1):
            fun, n = make(call)
            x0 = torch.ones(n, dtype=torch.float64)
            assert torch_cnmge.minimize(fun, x0, max_evals=300, options=options).engine == "native"
            sizes += [megabytes()] if call % (calls // 5) == 0 else []
        rows.append([name, *sizes, 1e3 * (time.perf_counter() - start) / calls])
    marks = [f"MB after {calls * k // 5:,}" for k in range(1, 6)]
    print_table(("Calls with", *marks, "ms a call"), rows)


if __name__ == "__main__":
    main()
