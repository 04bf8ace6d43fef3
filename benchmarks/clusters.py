"""The 38-atom Lennard-Jones cluster under an evaluation budget, and Thomson's problem.

The cluster is given its target, and each seed changes both the start and the solver's draws.
Thomson's problem gets a default call. Solved means within 1e-4 of the lowest known energy.
"""

import argparse
import math
from dataclasses import asdict
from pathlib import Path
from statistics import mean

from benchmarks import trial
from benchmarks.arguments import positive
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table
from torch_cnmge import suite

CHARGES = (12, 32, 50, 100)
PUBLISHED = "Published means for basin hopping (optbench.org): GMIN 266,000, pele 522,000."


class Cluster(suite.Problem):
    """The tolerance is absolute, since a relative one would admit other low minima."""

    @property
    def target(self) -> float:
        return self.f_best + 1e-4


def lennard_jones(atoms: int, seed: int = 0) -> Cluster:
    return Cluster(**vars(suite.lennard_jones(atoms, seed)))


def thomson(charges: int, seed: int = 0) -> Cluster:
    return Cluster(**vars(suite.thomson(charges, seed)))


def problems() -> list[suite.Problem]:
    """The set on which `benchmarks.compare` runs the peers too."""
    return [*map(lennard_jones, (13, 19, 26, 31, 38, 55)), *map(thomson, CHARGES)]


def _outcome(rows: RowFile, solver: str, problem: Cluster, seed: int, **keywords) -> trial.Outcome:
    run = {"problem": problem.name, "seed": seed, "budget": keywords.get("max_evals", "")}
    if run not in rows:
        outcome = trial.run_once(solver, problem, math.inf, seed, **keywords)
        rows.add({**run, **asdict(outcome)})
    return trial.Outcome.from_row(rows[run])


def _print(label: str, outcomes: dict[int, trial.Outcome]) -> None:
    print_table(
        (label, "Solved", "Energy", "Evaluations", "Seconds", "Stop"),
        [
            (key, o.solved, f"{o.value:.6f}", o.evaluations, o.seconds, o.status)
            for key, o in outcomes.items()
        ],
    )


def _report_lennard_jones(rows: RowFile, seeds: range, budget: int) -> None:
    print(f"## The 38-atom cluster within {budget:,} evaluations\n", flush=True)
    outcomes = {
        seed: _outcome(rows, trial.OURS, lennard_jones(38, seed), seed, max_evals=budget)
        for seed in seeds
    }
    _print("Seed", outcomes)
    solved = [outcome.evaluations for outcome in outcomes.values() if outcome.solved]
    print(f"Solved on {len(solved)} of {len(seeds)} seeds.")
    if solved:
        spent = sum(outcome.evaluations for outcome in outcomes.values())
        print(f"Mean evaluations where solved: {mean(solved):,.0f}.")
        print(f"Evaluations per success, misses included: {spent / len(solved):,.0f}.")
    print(PUBLISHED, end="\n\n")


def _report_thomson(rows: RowFile, seed: int) -> None:
    print("## Thomson's problem by a default call\n", flush=True)
    _print("N", {n: _outcome(rows, trial.DEFAULT_CALL, thomson(n, seed), seed) for n in CHARGES})


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", choices=("lennard-jones", "thomson"))
    add("--seeds", type=int, default=10, help="how many, for the cluster (default: 10)")
    add("--first-seed", type=int, default=0)
    add("--max-evals", type=positive, default=1e6, help="for the cluster (default: 1e6)")
    add("--out", type=Path, default=RUNS / "cluster_targets.csv")
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error("--seeds must be at least 1.")
    try:
        rows = RowFile(args.out, ("problem", "seed", "budget"), trial.MEASURES)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    trial.warm_up(trial.OURS)
    if args.only != "lennard-jones":
        _report_thomson(rows, args.first_seed)
    if args.only != "thomson":
        seeds = range(args.first_seed, args.first_seed + args.seeds)
        _report_lennard_jones(rows, seeds, math.ceil(args.max_evals))


if __name__ == "__main__":
    main()
