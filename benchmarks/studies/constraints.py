"""Default calls on eight CEC 2006 problems, beside SLSQP with restarts and differential evolution.

Solved means a violation of at most 1e-6, and a value within a relative 1e-6 of the published
optimum. No solver is told the optimum, unless --to-target lets each stop once it has solved the
problem. A seed changes the start and the solver's draws. Seconds are processor time.
"""

import time
import warnings
from statistics import geometric_mean, median
from unittest import mock

import numpy as np

import torch_cnmge
from benchmarks.peers.constrained import PEERS, Answer
from benchmarks.problems.cec2006 import PROBLEMS, TOLERANCE, ConstrainedProblem
from benchmarks.runner import Options, Row, Run, Study, changed, grouped, print_table, solved_count


def ours(problem: ConstrainedProblem, seed: int, to_target: bool) -> Answer:
    result = torch_cnmge.minimize(
        problem.fun,
        problem.start(seed),
        bounds=problem.bounds,
        constraints=problem.constraint,
        target=problem.f_best + TOLERANCE * abs(problem.f_best) if to_target else None,
        seed=seed,
    )
    return result.x.numpy(), result.nfev


def by_penalty(problem: ConstrainedProblem, seed: int, to_target: bool) -> Answer:
    """The method that `minimize` uses on large problems and on accelerators."""
    with mock.patch("torch_cnmge._local.constrained.constraints._LARGEST_DENSE", 0):
        return ours(problem, seed, to_target)


SOLVERS = {"cnmge": ours, "penalty": by_penalty, **PEERS}


def measure(run: Run) -> dict:
    problem = PROBLEMS[run.problem]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # g08 is 0/0 on a bound.
        began = time.process_time()
        x, evaluations = SOLVERS[run.solver](problem, run.seed, run.to_target)
        return {
            "seconds": time.process_time() - began,
            "evaluations": evaluations,
            "solved": problem.is_solved_by(x),
            "error": problem.error(x),
            "violation": problem.violation(x),
        }


def report(rows: list[Row], options: Options) -> None:
    groups = grouped(rows, "problem", "solver")
    seconds = {key: max(1e-9, median(row.seconds for row in own)) for key, own in groups.items()}
    header = "Runs", "Solved", "Worst error", "Worst violation"
    table = [
        (*key, *_quality(own), median(row.evaluations for row in own), seconds[key])
        for key, own in groups.items()
    ]
    print_table(("Problem", "Solver", *header, "Median evaluations", "Median seconds"), table)
    problems, first, table = grouped(rows, "problem"), rows[0].solver, []
    for solver, own in grouped(rows, "solver").items():
        ratio = geometric_mean(seconds[name, solver] / seconds[name, first] for name in problems)
        table.append((solver, *_quality(own), ratio))
    print_table(("Solver", *header, "Time ratio"), table)


def _quality(rows: list[Row]) -> tuple:
    worst = max(abs(row.error) for row in rows), max(row.violation for row in rows)
    return len(rows), solved_count(rows), *worst


STUDY = Study(
    measure,
    report,
    problems=PROBLEMS,
    solvers=SOLVERS,
    seeds=range(10),
    settings={"--to-target": {"action": "store_true", "help": "stop once the problem is solved"}},
    warm_up=lambda run: measure(changed(run, problem="g24", seed=0)),
)
