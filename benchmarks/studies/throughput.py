"""The time of an evaluation over whole searches with a fixed budget, from empty caches."""

import math
from statistics import geometric_mean, median

import numpy as np
import torch

import torch_cnmge
from benchmarks.measures.clock import timed_cold
from benchmarks.problems.long_runs import PROBLEMS
from benchmarks.runner import Options, Row, Run, Study, grouped, print_table

EVALUATIONS = {
    "cluster of 38": 300_000,
    "chain": 1_000_000,
    "robust wave": 1_000_000,
    "pendulum": 300_000,
    "network": 500_000,
}


def search(name: str, evaluations: int, seed: int) -> dict:
    problem = PROBLEMS[name]
    fun, x0 = problem.make(torch), torch.from_numpy(problem.start(np.random.default_rng(seed)))
    limits = {"max_evals": evaluations, "patience": math.inf, "progress": False}
    seconds, result = timed_cold(lambda: torch_cnmge.minimize(fun, x0, seed=seed, **limits))
    return {"seconds": seconds, "evaluations": result.nfev, "value": result.fun}


def measure(run: Run) -> dict:
    return search(run.problem, EVALUATIONS[run.problem], run.seed)


def report(rows: list[Row], options: Options) -> None:
    table = []
    for name, own in grouped(rows, "problem").items():
        microseconds = geometric_mean(1e6 * row.seconds / row.evaluations for row in own)
        value = median(row.value for row in own)
        table.append((name, f"{EVALUATIONS[name]:,}", microseconds, f"{value:.6g}"))
    print_table(("Problem", "Evaluations", "µs an evaluation", "Median value"), table)


STUDY = Study(
    measure,
    report,
    problems=EVALUATIONS,
    seeds=range(200, 203),
    warm_up=lambda run: search("wave", 50_000, 0),
)
