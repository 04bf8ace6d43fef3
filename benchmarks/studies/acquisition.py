"""Maximise expected improvement on Hartmann-6, beside BoTorch's default generator.

Each seed fits a Gaussian process to 60 random points. Every generator then gets the same
acquisition function and raw samples, through `optimize_acqf`. A generator's name ends in its number
of restarts. This study needs the `botorch` extra.
"""

import functools
import warnings
from statistics import mean, median

import torch

from benchmarks.measures.clock import timed
from benchmarks.runner import Options, Row, Run, Study, count, grouped, print_table

REFERENCE = "botorch-10"
RESTARTS = {"cnmge-10": 10, REFERENCE: 10, "botorch-20": 20}
OBSERVATIONS, RAW_SAMPLES = 60, 512
TIE = 1e-3  # In the logarithm of the expected improvement, so a tenth of a percent.
BOX = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64)


@functools.lru_cache(1)
def fitted_acquisition(seed: int, q: int) -> torch.nn.Module:
    from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.sampling import SobolQMCNormalSampler
    from botorch.test_functions import Hartmann
    from gpytorch.mlls import ExactMarginalLogLikelihood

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


def measure(run: Run) -> dict:
    from botorch.optim import optimize_acqf

    from torch_cnmge.interop import gen_candidates

    keywords = {"raw_samples": RAW_SAMPLES, "num_restarts": RESTARTS[run.solver]}
    if run.solver.startswith("cnmge"):
        keywords["gen_candidates"] = gen_candidates
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # BoTorch's notes on jitter and retries.
        acquisition = fitted_acquisition(run.seed, run.q)
        torch.manual_seed(run.seed)
        seconds, (x, _) = timed(lambda: optimize_acqf(acquisition, BOX, run.q, **keywords))
        with torch.no_grad():
            return {"value": float(acquisition(x)), "seconds": seconds}


def report(rows: list[Row], options: Options) -> None:
    groups, table = grouped(rows, "q", "solver"), []
    for (q, solver), own in groups.items():
        pairs = list(zip(own, groups.get((q, REFERENCE), own), strict=True))
        higher = sum(row.value - other.value > TIE for row, other in pairs)
        lower = sum(row.value - other.value < -TIE for row, other in pairs)
        ratio = median(row.seconds / other.seconds for row, other in pairs)
        means = f"{mean(row.value for row in own):.3f}", median(row.seconds for row in own)
        beside = higher, len(own) - higher - lower, lower, ratio
        table.append((q, solver, *means, *(beside if (q, REFERENCE) in groups else [None] * 4)))
    beside = "Seeds higher", "Level", "Lower", "Time ratio"
    header = "q", "Generator", "Mean log EI", "Median seconds", *beside
    print_table(header, table, title=f"Beside {REFERENCE}")


STUDY = Study(
    measure,
    report,
    solvers=RESTARTS,
    seeds=range(20),
    settings={
        "--q": {"nargs": "+", "type": count, "default": [1, 4], "help": "points chosen together"}
    },
    warm_up=measure,
)
