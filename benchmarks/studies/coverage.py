"""How often 95% intervals hold the truth, over many simulated data sets.

Also the share of a batch's time that goes to its errors.
"""

import time
import warnings
from unittest import mock

import torch

from benchmarks.measures.clock import timed
from benchmarks.problems.curves import MODELS
from benchmarks.runner import Options, Row, Run, Study, count, print_table
from torch_cnmge._api.uncertainty import Uncertainty


def measure(run: Run) -> dict:
    """This uses a private part of the package, to time the errors apart from the search."""
    model, spent, compute = MODELS[run.problem], [], Uncertainty.compute

    def timed_compute(*args):
        start = time.perf_counter()
        evaluations = compute(*args)
        spent.append(time.perf_counter() - start)
        return evaluations

    data = model.data(run.fits, run.seed)
    with mock.patch.object(Uncertainty, "compute", timed_compute):
        seconds, fits = timed(lambda: model.solve(data))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lower, upper = fits.intervals()
    truth = torch.tensor(model.truth, dtype=torch.float64)
    return {
        "solved": int(fits.success.sum()),
        "coverage": ((lower <= truth) & (truth <= upper)).double().mean(0).tolist(),
        "error_to_scatter": (fits.stderr.square().mean(0).sqrt() / fits.x.std(0)).tolist(),
        "seconds": seconds,
        "added": spent[0] / (seconds - spent[0]),
        "warnings": len(caught),
    }


def report(rows: list[Row], options: Options) -> None:
    def span(values: list[float], form: str) -> str:
        return f"{min(values):{form}} to {max(values):{form}}"

    table = [
        (
            *(row.problem, row.fits, row.solved, span(row.coverage, ".1%")),
            *(span(row.error_to_scatter, ".2f"), f"{row.added:.1%}", row.warnings),
        )
        for row in rows
    ]
    header = "Model", "Fits", "Succeed", "Coverage", "Error over scatter", "Time added", "Warnings"
    print_table(header, table)


STUDY = Study(
    measure,
    report,
    problems=list(MODELS)[:6],
    more_problems=list(MODELS)[6:],
    seeds=[0],
    settings={"--fits": {"type": count, "default": 2000}},
    warm_up=lambda run: MODELS["Lorentzian"].solve(MODELS["Lorentzian"].data(1000, 0)),
)
