"""Maximise expected improvement on Hartmann-6, beside BoTorch's default generator.

Each seed fits a Gaussian process to 60 random points. Every generator then gets the same
acquisition function and raw samples, through `optimize_acqf`. A repeated command resumes.
"""

import argparse
import time
import warnings
from pathlib import Path
from statistics import mean, median

import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table
from torch_cnmge.interop import gen_candidates

BASELINE = "BoTorch, 10 restarts"
# More restarts are how a user of BoTorch would spend more time.
GENERATORS = {
    BASELINE: {"num_restarts": 10},
    "BoTorch, 20 restarts": {"num_restarts": 20},
    "torch_cnmge, 10 restarts": {"num_restarts": 10, "gen_candidates": gen_candidates},
}
OBSERVATIONS, RAW_SAMPLES = 60, 512
TIE = 1e-3  # In the logarithm of the expected improvement, so a tenth of a percent.
BOX = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64)


def fitted_acquisition(seed: int, q: int) -> torch.nn.Module:
    torch.manual_seed(seed)
    x = torch.rand(OBSERVATIONS, 6, dtype=torch.float64)
    y = Hartmann(dim=6, negate=True)(x).unsqueeze(1)
    model = SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    if q == 1:
        acquisition = LogExpectedImprovement(model, y.max())
    else:
        sampler = SobolQMCNormalSampler(torch.Size([256]), seed=seed)
        acquisition = qLogExpectedImprovement(model, y.max(), sampler=sampler)
    with torch.no_grad():
        acquisition(torch.rand(1, q, 6, dtype=torch.float64))  # Fills the caches for all alike.
    return acquisition


def measure(acquisition: torch.nn.Module, generator: str, seed: int, q: int) -> dict[str, float]:
    torch.manual_seed(seed)
    start = time.perf_counter()
    x, _ = optimize_acqf(acquisition, BOX, q, raw_samples=RAW_SAMPLES, **GENERATORS[generator])
    seconds = time.perf_counter() - start
    with torch.no_grad():
        return {"value": float(acquisition(x)), "seconds": seconds}


def run(rows: RowFile, q: int, seeds: int, redo: bool) -> None:
    warm = False
    for seed in range(seeds):
        runs = [{"q": q, "seed": seed, "generator": name} for name in GENERATORS]
        if not (runs := [key for key in runs if redo or key not in rows]):
            continue
        acquisition = fitted_acquisition(seed, q)
        if not warm:
            for name in GENERATORS:
                measure(acquisition, name, seed, q)
            warm = True
        for key in runs:
            rows.add({**key, **measure(acquisition, key["generator"], seed, q)})


def summary(rows: RowFile, q: int, seeds: int) -> list[list[object]]:
    def column(name: str, generator: str) -> list[float]:
        keys = ({"q": q, "seed": seed, "generator": generator} for seed in range(seeds))
        return [float(rows[key][name]) for key in keys]

    table = []
    for name in GENERATORS:
        values, seconds = column("value", name), column("seconds", name)
        gains = [a - b for a, b in zip(values, column("value", BASELINE), strict=True)]
        ratios = [a / b for a, b in zip(seconds, column("seconds", BASELINE), strict=True)]
        wins, losses = sum(gain > TIE for gain in gains), sum(gain < -TIE for gain in gains)
        record = None if name == BASELINE else f"{wins} / {seeds - wins - losses} / {losses}"
        table.append([q, name, f"{mean(values):.3f}", record, median(seconds), median(ratios)])
    return table


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seeds", type=int, default=20)
    add("--q", type=int, nargs="+", default=[1, 4], help="points that are chosen together")
    add("--out", type=Path, default=RUNS / "acquisition.csv")
    add("--redo", action="store_true", help="make these runs again even if they have rows")
    args = parser.parse_args(argv)
    if min(args.seeds, *args.q) < 1:
        parser.error("--seeds and --q must be at least 1.")
    rows = RowFile(args.out, key=["q", "seed", "generator"], measures=["value", "seconds"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # BoTorch's notes on jitter and retries.
        for q in args.q:
            run(rows, q, args.seeds, args.redo)
    print_table(
        ["q", "generator", "mean log EI", "higher / level / lower", "median seconds", "time ratio"],
        [row for q in args.q for row in summary(rows, q, args.seeds)],
    )


if __name__ == "__main__":
    main()
