"""Run solvers on a set of problems, one thread each, and append a row for each run.

A repeated command resumes. `python -m benchmarks.report` turns the rows into tables.
"""

import argparse
import functools
import gc
import math
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict, replace
from pathlib import Path

import torch

from benchmarks import clusters, heldout, nist, trial
from benchmarks.arguments import choose, positive
from benchmarks.rows import RUNS, RowFile
from torch_cnmge import suite

SETS = ("shifted", "heldout", "nist", "clusters")
SETTINGS = ("set", "shift_seed", "seed", "cap", "device")
KEY = (*SETTINGS, "problem", "solver")


@functools.cache
def problem_set(name: str, shift_seed: int, nist_dir: Path | None) -> dict[str, suite.Problem]:
    """The problems of a set, by name. "shifted" leaves out those that have no minimum."""
    if name == "shifted":
        plain = (suite.get(problem) for problem in suite.names())
        problems = [suite.shifted(p, shift_seed) for p in plain if math.isfinite(p.f_best)]
    elif name == "nist":
        if nist_dir is None:
            raise ValueError("--set nist needs --nist-dir, the folder of NIST's .dat files.")
        problems = nist.load(nist_dir)
    else:
        problems = {"heldout": heldout, "clusters": clusters}[name].problems()
    return {problem.name: problem for problem in problems}


@functools.cache
def _prepare(solver: str, device: str) -> None:
    trial.warm_up(solver, device)
    # A full collection over torch's objects would take longer than an easy problem.
    gc.freeze()


def _measure(run: dict, nist_dir: Path | None) -> dict:
    problem = problem_set(run["set"], run["shift_seed"], nist_dir)[run["problem"]]
    device = run["device"]
    bounds = problem.bounds and tuple(end.to(device) for end in problem.bounds)
    problem = replace(problem, x0=problem.x0.to(device), bounds=bounds)
    _prepare(run["solver"], device)
    outcome = trial.run(run["solver"], problem, run["cap"], run["seed"])
    return {**run, "n": problem.n, **asdict(outcome)}


def _measure_all(runs: list[dict], nist_dir: Path | None, workers: int) -> Iterator[dict]:
    if workers == 1:
        yield from (_measure(run, nist_dir) for run in runs)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        for future in as_completed([pool.submit(_measure, run, nist_dir) for run in runs]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--set", choices=SETS, default="shifted")
    add("--problems", nargs="+", metavar="P", help="names, numbers or ranges such as 35-68")
    add("--solvers", nargs="+", choices=trial.SOLVERS, default=trial.SOLVERS)
    add("--shift-seed", type=int, default=0, help="moves the problems of the shifted set")
    add("--seed", type=int, default=0, help="seeds the solvers")
    add("--seconds", type=positive, default=5.0, help="the cap on each run (default: 5)")
    add("--workers", type=int, choices=(1, 2), default=1, help="runs made at once")
    add("--device", default="cpu", help="where the objective is evaluated")
    add("--nist-dir", type=Path, help="the folder of NIST's .dat files")
    add("--out", type=Path, help="the CSV file (default: benchmarks/runs/SET.csv)")
    add("--redo", action="store_true", help="make these runs again even if they have rows")
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    shift_seed = args.shift_seed if args.set == "shifted" else 0
    try:
        torch.zeros(1, dtype=torch.float64, device=args.device)
    except (RuntimeError, AssertionError, TypeError) as error:
        parser.error(f"--device {args.device} cannot be used: {error}")
    try:
        problems = choose(problem_set(args.set, shift_seed, args.nist_dir).values(), args.problems)
        rows = RowFile(args.out or RUNS / f"{args.set}.csv", KEY, ("n", *trial.MEASURES))
    except (ValueError, OSError) as error:
        parser.error(str(error))

    settings = (args.set, shift_seed, args.seed, args.seconds, args.device)
    runs = [
        dict(zip(KEY, (*settings, problem.name, solver), strict=True))
        for problem in problems
        for solver in dict.fromkeys(args.solvers)
    ]
    runs = [run for run in runs if args.redo or run not in rows]
    print(f"{len(runs)} runs to make; rows go to {rows.path}", flush=True)
    for count, row in enumerate(_measure_all(runs, args.nist_dir, args.workers), 1):
        rows.add(row)
        verdict = "solved" if row["solved"] else f"MISSED at {row['value']:.8g} ({row['status']})"
        print(
            f"{count:4}/{len(runs)} {row['problem']:28} {row['solver']:22} "
            f"{row['seconds']:8.4f} s {row['evaluations']:9} points  {verdict}",
            flush=True,
        )


if __name__ == "__main__":
    main()
