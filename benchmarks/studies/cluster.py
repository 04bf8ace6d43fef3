"""The evaluations that the 38-atom Lennard-Jones cluster takes, given its target and a budget.

A seed changes the start and the solver's draws. Basin hopping is published at a mean of 266,000
evaluations in GMIN and 522,000 in pele (optbench.org).
"""

import math

from benchmarks.measures import trial
from benchmarks.problems.clusters import lennard_jones
from benchmarks.runner import Options, Row, Run, Study, count, print_table


def measure(run: Run) -> dict:
    problem = lennard_jones(38, run.seed)
    return vars(trial.run_once(trial.METERED, problem, math.inf, run.seed, max_evals=run.max_evals))


def report(rows: list[Row], options: Options) -> None:
    print_table(
        ("Seed", "Solved", "Energy", "Evaluations", "Seconds", "Stop"),
        [(r.seed, r.solved, f"{r.value:.6f}", r.evaluations, r.seconds, r.status) for r in rows],
    )
    solved = [row.evaluations for row in rows if row.solved]
    print(f"Solved on {len(solved)} of {len(rows)} seeds.")
    if solved:
        spent = sum(row.evaluations for row in rows)
        print(f"Mean evaluations where solved: {sum(solved) / len(solved):,.0f}.")
        print(f"Evaluations for each success, misses included: {spent / len(solved):,.0f}.\n")


STUDY = Study(
    measure,
    report,
    seeds=range(10),
    settings={"--max-evals": {"type": count, "default": 10**6, "help": "default: 1e6"}},
    warm_up=lambda run: trial.warm_up(trial.METERED),
)
