"""Time to the target beside `jit(vmap(...))` of optax's L-BFGS in JAX, from random starts.

JAX runs with a few settings, named by their lanes and the most steps of a descent. The best one
for each problem is reported. Its time to compile is shown apart and not counted. We start with
empty caches. Both solvers run on one core. This study needs the `jax` extra.
"""

import numpy as np
import torch

from benchmarks.measures.clock import race_cold
from benchmarks.peers.jax_lbfgs import restart_jax, use_one_core
from benchmarks.problems.long_runs import PROBLEMS
from benchmarks.runner import (
    Options,
    Row,
    Run,
    Study,
    changed,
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
    x0 = torch.from_numpy(problem.start(np.random.default_rng(run.seed)))
    found = race_cold(problem.make(torch), x0, problem.target, run.cap, run.seed)
    return {"compiling": None, **found}


def warm_up(run: Run) -> None:
    use_one_core()
    measure(changed(run, problem="cluster of 19", seed=0, cap=1.0))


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
    warm_up=warm_up,
)
