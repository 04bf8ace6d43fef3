"""The seconds to record and compile a function and a round of L-BFGS on it, from empty caches.

python -m benchmarks.engine.building
"""

from functools import partial
from statistics import median

import torch

from benchmarks.engine.cold import timed_cold
from benchmarks.long_runs import PROBLEMS, pendulum
from benchmarks.tables import print_table
from torch_cnmge import Options
from torch_cnmge._api.arguments import read_task
from torch_cnmge._backends.caller import Job
from torch_cnmge._local import Goal
from torch_cnmge._local.lbfgs import Lbfgs
from torch_cnmge._problem.tags import NO_TAGS

FUNCTIONS = {
    "cluster of 38": (PROBLEMS["cluster of 38"].make(torch), 114),
    "network": (PROBLEMS["network"].make(torch), 33),
    "pendulum, 12 steps": (pendulum(torch, 12), 4),
    "pendulum, 800 steps": (pendulum(torch, 800), 4),
}


def build(fun, n: int) -> int:
    """Everything up to the end of four native rounds, checks too. Returns the operations."""
    x = torch.rand(8, n, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    task = read_task(fun, x[0], vectorized=None, options=Options(engine="native"))
    objective = task.objective()
    objective.value_and_gradient(x[:1], NO_TAGS)
    objective.allow_native(objective.fun, Job.GRADIENT, x[1:2], NO_TAGS)
    Lbfgs(rounds=4).descend(objective, x, NO_TAGS, Goal())
    assert objective.fun.engine.evals == 5 * len(x) and objective.calls == 1
    return objective.fun.native(Job.GRADIENT, 8).paths[0].tape.cost.operations


def main() -> None:
    torch.set_num_threads(1)
    first, rows = timed_cold(partial(build, *FUNCTIONS["network"]))[0], []
    for name, case in FUNCTIONS.items():
        runs = [timed_cold(partial(build, *case)) for _ in range(5)]
        rows.append([name, f"{runs[0][1]:,}", median(seconds for seconds, _ in runs)])
    print_table(("Function", "Operations", "Seconds"), rows)
    print(
        f"The first of this process, which imports llvmlite, took {first - rows[1][2]:.2f} s more."
    )


if __name__ == "__main__":
    main()
