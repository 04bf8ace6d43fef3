"""Default calls on random energies of a field or a path, with and without the smooth moves.

No minimum is known, so a call counts as solved if it is as low as every other call on that energy.
One of those is a longer search from another seed. This study uses private parts of the package.
"""

import math

import torch

from benchmarks.measures.clock import timed
from benchmarks.problems.meshes import ENERGIES
from benchmarks.runner import Options, Row, Run, Study, changed, grouped, print_problems
from benchmarks.studies.ablation import without
from torch_cnmge._api.minimize import minimize_with

CALLS = {
    "cnmge": (without(), {}),
    "no-smooth": (without("smooth"), {}),
    "long": (without(), {"patience": math.inf, "max_evals": 12_000}),
}


def measure(run: Run) -> dict:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(run.seed)
    (recipe, keywords), (fun, x0) = CALLS[run.solver], ENERGIES[run.problem]()
    seed = run.seed + (run.solver == "long")
    seconds, result = timed(lambda: minimize_with(recipe, fun, x0, seed=seed, **keywords))
    return {"value": result.fun, "seconds": seconds, "evaluations": result.nfev}


def report(rows: list[Row], options: Options) -> None:
    judged = []
    for case in grouped(rows, "problem", "seed").values():
        lowest = min(row.value for row in case)
        judged += [changed(row, solved=row.value <= lowest + 1e-5) for row in case]
    print_problems(judged)


STUDY = Study(measure, report, problems=ENERGIES, solvers=CALLS, seeds=range(100, 120))
