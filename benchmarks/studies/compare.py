"""Time to the target beside general global optimisers, on a set of test functions.

A run under 50 ms is made three times, and the median counts. --seeds seeds the solvers.
"""

import functools
import gc
import math
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean, median

import torch

from benchmarks.measures import trial
from benchmarks.peers.restarted import PEERS
from benchmarks.problems import clusters, coupled, nist, shifted
from benchmarks.runner import (
    Options,
    Row,
    Run,
    Study,
    changed,
    grouped,
    print_solvers,
    print_table,
    profiles,
    solved_count,
)
from torch_cnmge import suite


@functools.cache
def problem_set(name: str, shift_seed: int, nist_dir: str | None) -> dict[str, suite.Problem]:
    if name == "shifted":
        return shifted.problems(shift_seed)
    if name == "nist":
        if nist_dir is None:
            raise ValueError("--set nist needs --nist-dir, the folder of NIST's .dat files.")
        problems = nist.load(nist_dir)
    else:
        problems = clusters.problems() if name == "clusters" else coupled.problems()
    return {problem.name: problem for problem in problems}


def select(runs: list[Run], options: Options) -> list[Run]:
    if options.set != "shifted" and options.shift_seed != [0]:
        raise ValueError("--shift-seed moves the shifted set alone. Use --seeds for more runs.")
    try:
        torch.zeros(1, dtype=torch.float64, device=options.device)
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"--device {options.device} cannot be used: {error}") from error
    return [changed(run, cap=math.inf) if run.solver == trial.DEFAULT_CALL else run for run in runs]


def warm_up(run: Run) -> None:
    problem_set(run.set, run.shift_seed, run.nist_dir)
    trial.warm_up(run.solver, run.device)
    gc.freeze()  # A full collection over torch's objects would take longer than an easy problem.


def measure(run: Run) -> dict:
    problem = problem_set(run.set, run.shift_seed, run.nist_dir)[run.problem]
    bounds = problem.bounds and tuple(end.to(run.device) for end in problem.bounds)
    problem = replace(problem, x0=problem.x0.to(run.device), bounds=bounds)
    return {"n": problem.n, **vars(trial.run(run.solver, problem, run.cap, run.seed))}


def report(rows: list[Row], options: Options) -> None:
    cases = list(grouped(rows, "problem", "shift_seed", "seed").values())  # A row for each solver.
    title = f"The {options.set} set, {len(cases)} runs of at most {options.cap:g} s"
    print(f"## {title}\n")
    # A default call goes on past the target, so its time is not a time to the target.
    timed_to_target = [row for row in rows if row.solver != trial.DEFAULT_CALL]
    if timed_to_target:
        print_solvers(timed_to_target)
    if default_calls := grouped(rows, "solver").get(trial.DEFAULT_CALL):
        times = [row.seconds for row in default_calls]
        print_table(
            ("Solved", "Median seconds", "Geometric mean", "Longest"),
            [(solved_count(default_calls), median(times), geometric_mean(times), max(times))],
            title="The default call, which is not told the target",
        )
    _print_misses_and_losses(cases, ours=timed_to_target and timed_to_target[0].solver)
    errors = [(row.problem, row.solver, row.status) for row in rows if "error" in row.status]
    print_table(("Problem", "Solver", "Error"), errors, title="Errors, counted as misses")
    if len(by_solver := grouped(timed_to_target, "solver")) > 1:
        path = options.plot or options.out.with_name(f"{options.out.stem}-{options.set}.png")
        profiles.draw(by_solver, title, path)
        print(f"Performance profiles: {path}")


def _print_misses_and_losses(cases: list[list[Row]], ours: str) -> None:
    misses, losses = [], []
    for case in cases:
        solving = [row for row in case if row.solver in PEERS and row.solved]
        peer = min(solving, key=lambda row: row.seconds, default=None)
        for row in case:
            if row.solver not in PEERS and not row.solved:
                ending = f"{row.value:.8g}", row.status, peer and peer.solver
                misses.append((row.solver, row.problem, row.n, *ending))
            elif row.solver == ours and row.solved and peer and peer.seconds < row.seconds:
                times = 1e3 * row.seconds, 1e3 * peer.seconds, row.seconds / peer.seconds
                losses.append((row.problem, row.n, peer.solver, *times))
    header = "Solver", "Problem", "n", "Value", "Stop", "Quickest peer to solve it"
    print_table(header, misses, title="Our misses")
    print_table(
        ("Problem", "n", "Peer", "Ours, ms", "Peer, ms", "Ratio"),
        sorted(losses, key=lambda loss: -loss[-1]),
        title=f"Solved by {ours}, but sooner by a peer ({len(losses)})",
    )


STUDY = Study(
    measure,
    report,
    problems=lambda options: problem_set(options.set, options.shift_seed[0], options.nist_dir),
    solvers=(trial.VMAP, trial.METERED, trial.DEFAULT_CALL, *PEERS),
    more_solvers=(trial.LOOP,),
    seeds=[0],
    cap=5,
    settings={
        "--set": {
            "choices": ("shifted", "coupled", "heldout", "nist", "clusters"),
            "default": "shifted",
            "help": "heldout is another name for coupled",
        },
        **shifted.SHIFT_SEED,
        "--nist-dir": {"help": "the folder of NIST's .dat files"},
        "--device": {"default": "cpu", "help": "where the objective is evaluated"},
    },
    options={"--plot": {"type": Path, "help": "the PNG file (default: beside the rows)"}},
    select=select,
    warm_up=warm_up,
)
