"""How each workload is called, and how much batching gains a point over a plain loop.

This study needs the `workloads` extra, and uses private parts of the package.
"""

import timeit
import warnings
from collections.abc import Callable

import torch

from benchmarks.measures.workload_trial import build
from benchmarks.problems.workloads import SETS
from benchmarks.problems.workloads.points import Flat, flatten
from benchmarks.problems.workloads.workload import Workload
from benchmarks.runner import Options, Row, Run, Study, print_table
from torch_cnmge._api.arguments import read_task
from torch_cnmge._backends.context import solver_modes
from torch_cnmge._evaluate.modes import choose_modes
from torch_cnmge._problem.tags import NO_TAGS

LANES = (1, 8, 64)
REPEATS = 5


def quickest(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=REPEATS))


def measure(run: Run) -> dict:
    workload = build(SETS[run.set][run.problem], 0)
    flat, x0 = Flat(workload), flatten(workload.x0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = quickest(lambda: flat.value_and_gradient(x0)) * workload.keywords.get("samples", 1)
        mode, seconds = time_batches(workload)
    return {"mode": mode, "plain": plain, "gains": [s and plain / s for s in seconds]}


def time_batches(workload: Workload) -> tuple[str, list[float | None]]:
    """The way that the package calls `fun`, and the seconds a gradient at each of `LANES`."""
    with solver_modes():
        task = read_task(workload.fun, workload.x0, **workload.keywords)
        objective = task.open(checked=True).objective
        choose_modes(objective, checked=True)
        if objective.is_looped:
            return "loop", [None] * len(LANES)
        space, seconds = objective.space, []
        for lanes in LANES:
            x = space.x0 + 0.01 * space.size * torch.randn(lanes, space.n, dtype=space.dtype)
            seconds.append(quickest(lambda x=x: objective.evaluate(x, NO_TAGS)) / lanes)
    return objective.fun.mode, seconds


def report(rows: list[Row], options: Options) -> None:
    header = "Workload", "Mode", "Plain call, ms", *(f"Gain at {lanes} lanes" for lanes in LANES)
    print_table(header, [(row.problem, row.mode, 1e3 * row.plain, *row.gains) for row in rows])


STUDY = Study(
    measure,
    report,
    problems=lambda options: SETS[options.set],
    settings={"--set": {"choices": SETS, "default": "tuning"}},
)
