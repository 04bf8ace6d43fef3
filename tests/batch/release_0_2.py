"""The calls behind the fixtures that commit 4df0871 wrote. Those files are never written again.

They were made with: PYTHONPATH=tests python -m batch.release_0_2
"""

import pickle
from pathlib import Path

import torch

import torch_cnmge

FOLDER = Path(__file__).parent / "fixtures"
RESULTS = FOLDER / "results_4df0871.pickle"
TIMES = torch.linspace(0, 4, 12, dtype=torch.float64)
SAMPLES = 2 * (-0.7 * TIMES).exp() + 0.01 * (9 * TIMES).sin()


def wells(x):
    return (x**4 - 16 * x**2 + 5 * x).sum() / 2


def guarded_wells(x):
    if not x.isfinite().all():
        raise ValueError("not finite")
    return wells(x)


def decay(p):
    return p[0] * (-p[1] * TIMES).exp() - SAMPLES


# One run for each way of calling `fun` whose state a checkpoint holds.
RUNS = {"replayed": wells, "taped": guarded_wells, "squares": lambda p: decay(p).square().sum()}


def checkpoint_of(name):
    return FOLDER / f"{name}_4df0871.pt"


def solve(name, path, **keywords):
    x0 = torch.full((2,), 3.0, dtype=torch.float64)
    return torch_cnmge.minimize(RUNS[name], x0, checkpoint=path, patience=6, **keywords)


def results():
    x0 = torch.full((2,), 3.0, dtype=torch.float64)
    return {
        "result": torch_cnmge.minimize(wells, x0),
        "batch": torch_cnmge.minimize_batch(wells, x0.view(2, 1)),
        "fit": torch_cnmge.least_squares(decay, x0),
        "points": torch_cnmge.stationary_points(wells, x0[:1], bounds=(-5, 5)),
        "options": torch_cnmge.Options(lanes=3),
    }


if __name__ == "__main__":
    with RESULTS.open("xb") as file:
        pickle.dump(results(), file)
    for name in RUNS:
        solve(name, checkpoint_of(name), callback=lambda result: result.nit == 3)
