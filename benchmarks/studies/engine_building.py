"""The seconds to record and compile a function and a round of L-BFGS on it, from empty caches.

This study uses private parts of the package.
"""

import functools
from statistics import median

import torch

import torch_cnmge
from benchmarks.measures.clock import timed_cold
from benchmarks.problems.long_runs import PROBLEMS, pendulum
from benchmarks.runner import Options, Row, Run, Study, print_rows
from torch_cnmge._api.arguments import read_task
from torch_cnmge._backends.caller import Job
from torch_cnmge._local import Goal
from torch_cnmge._local.lbfgs import Lbfgs
from torch_cnmge._problem.tags import NO_TAGS

# Each function, and its number of variables.
FUNCTIONS = {
    "cluster of 38": (PROBLEMS["cluster of 38"].make(torch), 114),
    "network": (PROBLEMS["network"].make(torch), 33),
    "pendulum, 12 steps": (pendulum(torch, 12), 4),
    "pendulum, 800 steps": (pendulum(torch, 800), 4),
}


def build(fun, n: int) -> int:
    """Record, compile, check and run four native rounds. Return the graph's operations."""
    x = torch.rand(8, n, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    task = read_task(fun, x[0], vectorized=None, options=torch_cnmge.Options(engine="native"))
    objective = task.objective()
    objective.value_and_gradient(x[:1], NO_TAGS)
    objective.allow_native(objective.fun, Job.GRADIENT, x[1:2], NO_TAGS)
    Lbfgs(rounds=4).descend(objective, x, NO_TAGS, Goal())
    assert objective.fun.engine.evals == 5 * len(x) and objective.calls == 1
    return objective.fun.native(Job.GRADIENT, 8).tapes[0].cost.operations


@functools.cache
def first_extra() -> float:
    """How much longer the first build of a process takes than later ones. It imports llvmlite."""
    first, *later = (timed_cold(lambda: build(*FUNCTIONS["network"]))[0] for _ in range(6))
    return first - median(later)


def measure(run: Run) -> dict:
    extra = first_extra()
    builds = [timed_cold(lambda: build(*FUNCTIONS[run.problem])) for _ in range(5)]
    times, operations = zip(*builds, strict=True)
    return {"operations": operations[0], "seconds": median(times), "first_extra": extra}


def report(rows: list[Row], options: Options) -> None:
    print_rows(rows, {"problem": "Function", "operations": "Operations", "seconds": "Seconds"})
    print(f"The first of a process, which imports llvmlite, took {rows[0].first_extra:.2f} s more.")


STUDY = Study(measure, report, problems=FUNCTIONS)
