"""Time to the target beside `jit(vmap(...))` of optax's L-BFGS in JAX, from random starts.

JAX runs with a few settings, named by their lanes and the most steps of a descent. The best one
for each problem is reported. Its time to compile is shown apart and not counted. We start with
empty caches. Both solvers run on one core. This study needs the `jax` extra.
"""

import functools
import math

import numpy as np
import torch

import torch_cnmge
from benchmarks.measures.clock import timed_cold
from benchmarks.peers.jax_lbfgs import restart_jax, use_one_core
from benchmarks.problems.long_runs import PROBLEMS
from benchmarks.runner import (
    Options,
    Row,
    Run,
    Study,
    grouped,
    mean_time,
    print_table,
    solved_count,
)

JAX = {f"jax-{lanes}-{steps}": (lanes, steps) for lanes, steps in [(1, 400), (16, 60), (16, 250)]}


def measure(run: Run) -> dict:
    problem = PROBLEMS[run.problem]
    if run.solver in JAX:
        return restart_jax(problem, *JAX[run.solver], run.seed, run.cap)
    _first_call(run.problem)
    return {"compiling": None, **_measure_ours(run.problem, run.seed, run.cap)}


def _measure_ours(name: str, seed: int, cap: float) -> dict:
    problem = PROBLEMS[name]
    fun, x0 = problem.make(torch), torch.from_numpy(problem.start(np.random.default_rng(seed)))
    limits = {"target": problem.target, "max_time": cap, "patience": math.inf, "progress": False}
    seconds, result = timed_cold(lambda: torch_cnmge.minimize(fun, x0, seed=seed, **limits))
    solved = float(result.fun) <= problem.target and seconds < cap
    return {"solved": solved, "seconds": seconds, "evaluations": result.nfev}


@functools.cache
def _first_call(name: str) -> None:
    _measure_ours(name, 0, 0.2)


def report(rows: list[Row], options: Options) -> None:
    table = []
    for name, own in grouped(rows, "problem").items():
        by_solver = grouped(own, "solver")
        settings = [by_solver.pop(solver) for solver in JAX if solver in by_solver]
        for runs in [*by_solver.values(), *sorted(settings, key=mean_time)[:1]]:
            costs = mean_time(runs), runs[0].compiling
            table.append((name, runs[0].solver, len(runs), solved_count(runs), *costs))
    print_table(("Problem", "Solver", "Runs", "Solved", "Seconds", "Seconds to compile"), table)


STUDY = Study(
    measure,
    report,
    problems=("cluster of 19", "chain", "wave", "pendulum", "rosenbrock"),
    more_problems=("cluster of 38", "cluster of 75"),  # These take minutes.
    solvers=("cnmge", *JAX),
    seeds=range(1, 7),
    cap=5,
    warm_up=lambda run: use_one_core(),
)
