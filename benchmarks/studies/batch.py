"""Many small fits: one call of `least_squares_batch` beside loops of `least_squares` and of SciPy.

A seed draws the data. No solver is given a target. The slow loops run on the first fits only, and
are compared for each fit. SciPy's solvers get the least effort that solves as large a share as the
batch does.
"""

import functools
import time

import numpy as np

import torch_cnmge
from benchmarks.measures.clock import timed
from benchmarks.peers.oscillations import PEERS, NumpyFit
from benchmarks.problems.oscillations import LOWER, UPPER, Fits, make_fits, measure_batch, residuals
from benchmarks.runner import Options, Row, Run, Study, count, grouped, print_table, solved_count

BATCH, LOOP = "least_squares_batch", "least_squares"


def measure(run: Run) -> dict:
    """`sample` is the number of fits that were run, and `solved` counts among those."""
    fits = make_fits(run.fits, run.seed, run.device)
    if run.solver == BATCH:
        return {"sample": run.fits, "effort": None, **measure_batch(fits)}
    samples = {LOOP: run.loop_sample, "leastsq": run.fits}
    sample = min(run.fits, samples.get(run.solver, run.scipy_sample))
    if run.solver == LOOP:
        return {"sample": sample, "effort": None, **_measure_loop(fits, sample)}
    wanted = _share_solved_by_batch(run.fits, run.seed, run.device)
    return {"sample": sample, **_measure_scipy(run.solver, fits, sample, wanted)}


@functools.cache
def _share_solved_by_batch(size: int, seed: int, device: str) -> float:
    return measure_batch(make_fits(size, seed, device), progress=False)["solved"] / size


def _measure_loop(fits: Fits, sample: int) -> dict:
    keywords = {"bounds": torch_cnmge.Bounds(LOWER, UPPER), "progress": False}
    seconds, results = timed(
        lambda: [
            torch_cnmge.least_squares(residuals, x0, args=(t, y), **keywords)
            for x0, t, y in zip(fits.x0[:sample], fits.t, fits.y, strict=False)
        ]
    )
    solved = round(sample * fits.solved([float(result.fun) for result in results]))
    return {"solved": solved, "seconds": seconds, "evaluations": sum(r.nfev for r in results)}


def _measure_scipy(name: str, fits: Fits, sample: int, wanted: float) -> dict:
    """The least effort at which a loop of this solver solves the share `wanted` of the sample."""
    solver, efforts = PEERS[name]
    times, data = fits.t[:sample].cpu().numpy(), fits.y[:sample].cpu().numpy()
    solver(NumpyFit(times[0], data[0]), efforts[0], np.random.default_rng(0))  # The first call.
    for effort in efforts:
        rng, values, evaluations = np.random.default_rng(0), [], 0
        start = time.perf_counter()
        for t, y in zip(times, data, strict=True):
            fit = NumpyFit(t, y)
            with np.errstate(all="ignore"):
                values.append(solver(fit, effort, rng))
            evaluations += fit.evaluations
            missed = round((1 - fits.solved(values)) * len(values))
            if effort != efforts[-1] and missed > (1 - wanted) * sample + 1e-9:
                break  # Too many misses: try the next effort.
        else:
            break
    costs = {"seconds": time.perf_counter() - start, "evaluations": evaluations}
    return {"solved": sample - missed, "effort": effort, **costs}


def report(rows: list[Row], options: Options) -> None:
    table = []
    for solver, own in grouped(rows, "solver").items():
        fits = sum(row.sample for row in own)
        efforts = " ".join(str(row.effort) for row in own if row.effort)
        evaluations = sum(row.evaluations for row in own) / fits
        milliseconds = 1e3 * sum(row.seconds for row in own) / fits
        solved = f"{solved_count(own) / fits:.1%}"
        table.append((solver, efforts, fits, solved, evaluations, milliseconds))
    header = "Solver", "Effort", "Fits", "Solved", "Evaluations a fit", "ms a fit", "Time ratio"
    print_table(header, [(*line, line[-1] / table[0][-1]) for line in table])


STUDY = Study(
    measure,
    report,
    solvers=(BATCH, LOOP, *PEERS),
    seeds=[0],
    settings={
        "--fits": {"type": count, "default": 512},
        "--loop-sample": {"type": count, "default": 16, "help": "the fits for `least_squares`"},
        "--scipy-sample": {"type": count, "default": 96, "help": "those for SciPy's slower two"},
        "--device": {"default": "cpu"},
    },
    warm_up=lambda run: measure_batch(make_fits(16, 1, run.device), progress=False),
)
