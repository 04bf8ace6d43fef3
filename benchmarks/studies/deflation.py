"""The stationary points found in equal evaluations, by when the lanes are deflated.

This study uses private parts of the package.
"""

import contextlib
import math
from statistics import fmean

from benchmarks.problems.landscapes import LANDSCAPES
from benchmarks.runner import Options, Row, Run, Study, count, grouped, print_table
from torch_cnmge._api.arguments import read_task
from torch_cnmge._evaluate.budget import SearchStopped
from torch_cnmge._landscape.search import Kind, LandscapeSearch
from torch_cnmge._local.stationary.field import GradientField

KINDS = {
    "once-points-repeat": [Kind.PLAIN, Kind.DEFLATED],
    "never": [Kind.PLAIN],
    "always": [Kind.DEFLATED],
}


def measure(run: Run) -> dict:
    problem = LANDSCAPES[run.problem]
    task = read_task(problem.fun, problem.x0, bounds=problem.bounds, max_evals=run.max_evals)
    field = GradientField(task.open(), precise=True)
    search = LandscapeSearch(field, max_points=problem.count, patience=math.inf, seed=run.seed)
    search.kinds = KINDS[run.solver]
    with contextlib.suppress(SearchStopped):
        while field.gate.budget.running.any():
            search.advance()
    return {"found": search.count()}


def report(rows: list[Row], options: Options) -> None:
    table = []
    for (name, budget), own in grouped(rows, "problem", "max_evals").items():
        means = [fmean(row.found for row in runs) for runs in grouped(own, "solver").values()]
        table.append((name, LANDSCAPES[name].count, budget, *means))
    header = "Problem", "Known", "Evaluations", *grouped(rows, "solver")
    print_table(header, table, title="Mean points found")


STUDY = Study(
    measure,
    report,
    problems=("styblinski_tang", "coupled_quartic", "rastrigin"),
    solvers=KINDS,
    seeds=range(3),
    settings={"--max-evals": {"nargs": "+", "type": count, "default": [10_000, 20_000, 40_000]}},
)
