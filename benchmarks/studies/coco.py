"""From values alone: COCO's 24 noiseless functions, to 1e-4 within 2000 n calls.

Every solver calls COCO's own function at one point at a time, and is called again if it ends early.
A seed is an instance of the functions. The search was tuned on instances 1 to 5. This study needs
the `coco` extra.
"""

import contextlib
import math
import warnings

import numpy as np

import torch_cnmge
from benchmarks.measures.meter import Stop
from benchmarks.peers.values_only import PEERS
from benchmarks.runner import Options, Row, Run, Study, count, grouped, print_table, solved_count

CALLS_PER_VARIABLE, TOLERANCE = 2000, 1e-4
FUNCTIONS = {f"f{number}": number for number in range(1, 25)}


def ours(fun, n, seed):
    settings = {"jac": "finite-difference", "vectorized": False, "patience": math.inf}
    limits = {"bounds": (-5, 5), "max_evals": CALLS_PER_VARIABLE * n}
    torch_cnmge.minimize(fun, np.zeros(n), seed=seed, progress=False, **settings, **limits)


SOLVERS = {"cnmge": ours, **PEERS}


def measure(run: Run) -> dict:
    import cocoex

    problem = cocoex.BareProblem("bbob", FUNCTIONS[run.problem], run.n, run.seed)
    calls, gap = 0, math.inf

    def fun(x):
        nonlocal calls, gap
        value = problem(np.asarray(x))
        calls, gap = calls + 1, min(gap, value - problem.best_value())
        if gap <= TOLERANCE or calls >= CALLS_PER_VARIABLE * run.n:
            raise Stop
        return value

    with contextlib.suppress(Stop), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for attempt in range(1000):
            SOLVERS[run.solver](fun, run.n, 1000 * run.seed + attempt)
    return {"solved": gap <= TOLERANCE, "evaluations": calls, "gap": gap}


def report(rows: list[Row], options: Options) -> None:
    instances, table = grouped(rows, "seed"), []
    for solver, own in grouped(rows, "solver").items():
        counts = [solved_count(runs) for runs in grouped(own, "seed").values()]
        table.append((solver, len(own) // len(counts), *counts, sum(counts) / len(counts)))
    print_table(
        ("Solver", "Problems", *(f"Solved, instance {i}" for i in instances), "Mean"), table
    )


STUDY = Study(
    measure,
    report,
    problems=FUNCTIONS,
    solvers=SOLVERS,
    seeds=range(11, 14),
    settings={"--n": {"nargs": "+", "type": count, "default": [2, 5], "help": "default: 2 5"}},
)
