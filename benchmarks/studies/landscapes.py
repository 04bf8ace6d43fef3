"""The stationary points that default calls find, on functions whose points are all known."""

import torch_cnmge
from benchmarks.measures.clock import timed
from benchmarks.problems.landscapes import LANDSCAPES
from benchmarks.runner import Options, Row, Run, Study, changed, grouped, mean_time, print_table


def measure(run: Run) -> dict:
    problem = LANDSCAPES[run.problem]
    keywords = {"bounds": problem.bounds, "seed": run.seed, "progress": False}
    seconds, found = timed(
        lambda: torch_cnmge.stationary_points(problem.fun, problem.x0, **keywords)
    )
    costs = {"seconds": seconds, "evaluations": found.nfev}
    return {"solved": len(found) == problem.count, "found": len(found), **costs}


def report(rows: list[Row], options: Options) -> None:
    table = [
        (name, LANDSCAPES[name].count, " ".join(str(row.found) for row in own), mean_time(own))
        for name, own in grouped(rows, "problem").items()
    ]
    print_table(("Problem", "Known", "Found on each seed", "Seconds"), table)


STUDY = Study(
    measure,
    report,
    problems=LANDSCAPES,
    seeds=range(5),
    warm_up=lambda run: measure(changed(run, problem="himmelblau")),
)
