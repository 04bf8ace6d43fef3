"""Default calls on random energies of a field or a path, with and without the smooth moves.

No minimum is known in closed form. A call counts as solved if it is as low as both calls and a
longer search from another seed.
"""

import argparse
import math
import time
from statistics import geometric_mean

import torch
from torch.nn.functional import pad

from benchmarks.ablation import without
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table
from torch_cnmge._api.minimize import minimize_with

N = 500  # Points of a mesh.
CALLS = {
    "with": (without(), {}),
    "without": (without("smooth"), {}),
    "long": (without(), {"patience": math.inf, "max_evals": 12_000}),
}


def stretch(u):
    return (pad(u, (1, 1)).diff() * N).square().mean()


def phase_field():
    """A double well in a random field, whose minima differ in their interfaces."""
    waves = torch.arange(1, 13)[:, None] * torch.linspace(0, math.pi, N + 2)[1:-1]
    field = 0.05 * torch.randn(12) @ waves.sin()
    return lambda u: 5e-5 * stretch(u) + ((1 - u * u) ** 2 / 4 - field * u).mean(), torch.zeros(N)


def polymer():
    """A directed polymer in a random potential."""
    a, b, phase = torch.randn(3, 8, 1) * torch.tensor([8.0, 4.0, 3.0]).view(3, 1, 1)
    phase = phase + a * torch.linspace(0, 1, N)
    return lambda u: 0.02 * stretch(u) + (b * u + phase).cos().sum(0).mean(), torch.zeros(N)


def path(points=200):
    """The way from (0, 0) to (1, 0) past soft obstacles."""
    obstacles = torch.rand(14, 2) * torch.tensor([0.8, 0.9]) + torch.tensor([0.1, -0.45])
    line = torch.linspace(0, 1, points + 2)[:, None] * torch.tensor([1.0, 0.0])

    def cost(z):
        length = torch.cat([line[:1], z, line[-1:]]).diff(dim=0).square().sum() * points
        return length + 30 * (-(z[:, None] - obstacles).square().sum(2) / 0.008).exp().sum(1).mean()

    return cost, line[1:-1]


def measure(build, seed: int, call: str) -> dict:
    torch.manual_seed(seed)
    (recipe, keywords), problem, start = CALLS[call], build(), time.perf_counter()
    found = minimize_with(recipe, *problem, seed=seed + (call == "long"), **keywords)
    return {"value": found.fun.item(), "seconds": time.perf_counter() - start}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--out", default=RUNS / "meshes.csv")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    rows, table = RowFile(options.out, ("energy", "seed", "call"), ("value", "seconds")), []
    for build in (phase_field, polymer, path):
        solved, seconds = dict.fromkeys(CALLS, 0), {call: [] for call in CALLS}
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            runs = {call: {"energy": build.__name__, "seed": seed, "call": call} for call in CALLS}
            for call, run in runs.items():
                if run not in rows:
                    rows.add(run | measure(build, seed, call))
            lowest = min(float(rows[run]["value"]) for run in runs.values())
            for call, run in runs.items():
                solved[call] += float(rows[run]["value"]) <= lowest + 1e-5
                seconds[call].append(float(rows[run]["seconds"]))
        cells = [(solved[call], geometric_mean(seconds[call])) for call in ("with", "without")]
        table.append([build.__name__, *cells[0], *cells[1]])
    print_table(["Energy", f"Solved of {options.seeds}", "Seconds", "Without", "Seconds"], table)


if __name__ == "__main__":
    main()
