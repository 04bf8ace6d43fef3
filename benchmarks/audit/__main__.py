"""Count false successes, false roots and misses on generated problems, one for each seed.

Each row is saved as it ends, and the same command goes on where it stopped. After a change to the
solver, give another --out.

    python -m benchmarks.audit --first-seed 0 --count 200
    python -m benchmarks.audit --count 1000 --families gamma decay
    python -m benchmarks.audit --show 37
"""

import argparse
import multiprocessing
import statistics
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed

import numpy as np
import torch
from tqdm import tqdm

from ..arguments import positive
from ..rows import RUNS, RowFile
from ..tables import print_table
from .generator import FAMILIES, family_of
from .judge import CRASHED, FALSE_ROOT, FALSE_SUCCESS, PASSED, SOLVED
from .problem import System
from .trial import GUARD_SECONDS, Row, run_trial, trial

KEY, MEASURES = Row._fields[:3], Row._fields[3:]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if min(options.first_seed, options.show or 0) < 0 or min(options.count, options.workers) < 1:
        parser.error("Seeds must be at least 0, and --count and --workers at least 1.")
    torch.set_num_threads(1)
    if options.show is not None:
        show(options.show, options.seconds, options.compile)
        return
    seeds = range(options.first_seed, options.first_seed + options.count)
    runs = [
        dict(zip(KEY, (seed, family_of(seed), options.seconds), strict=True))
        for seed in seeds
        if family_of(seed) in options.families
    ]
    if not runs:
        parser.error(
            f"--families: none among these seeds. Each recurs every {len(FAMILIES)} seeds."
        )
    file = RowFile(options.out or RUNS / f"audit{'-compiled' * options.compile}.csv", KEY, MEASURES)
    missing = [run["seed"] for run in runs if run not in file]
    print(f"{len(runs) - len(missing)} of {len(runs)} rows are already in {file.path}.\n")
    rows = _run(missing, options.seconds, options.compile, options.workers)
    for row in tqdm(rows, total=len(missing), disable=None, leave=False):
        file.add(row._asdict())
    print_summary([file[run] for run in runs])


def print_summary(rows: Sequence[dict[str, str]]) -> None:
    """Print the counts by family, and then each failure."""
    groups = {name: [row for row in rows if row["family"] == name] for name in FAMILIES}
    counts = ["Problems", "Solvable", "Solved", "False successes", "False roots", "Crashes"]
    print_table(
        ["Family", *counts, "Median s"],
        ([name, *_totals(group)] for name, group in {**groups, "all": rows}.items() if group),
    )
    for row in rows:
        if row["outcome"] not in (SOLVED, PASSED):
            print(_line(row))


def show(seed: int, max_time: float, compile: bool) -> None:
    """Print one problem, what the solver made of it, and the verdict."""
    row, problem, result = trial(seed, max_time, compile)
    print(_line(row._asdict()), f"{row.nfev} evaluations, {row.seconds} s", sep="\n")
    facts = {"x0": problem.x0.double().numpy(), "bounds": problem.bounds}
    if isinstance(problem, System):
        facts["roots"] = problem.roots
    else:
        facts |= {f"limits {i}": (c.lower, c.upper) for i, c in enumerate(problem.limits)}
        if problem.answer is not None:
            facts |= {"answer": problem.answer, "tolerance": problem.tolerance(problem.known)}
    if not isinstance(result, Exception):
        facts["found"] = result.x.double().numpy()
    with np.printoptions(precision=10, threshold=40):
        for name, value in facts.items():
            print(f"{name:>9}: {value}")
    print("".join(traceback.format_exception(result)) if isinstance(result, Exception) else result)


def _run(seeds: Sequence[int], max_time: float, compile: bool, workers: int) -> Iterator[Row]:
    if workers == 1:
        yield from (run_trial(seed, max_time, compile) for seed in seeds)
        return
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)
    )
    try:
        for done in as_completed(
            [pool.submit(run_trial, seed, max_time, compile) for seed in seeds]
        ):
            yield done.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _totals(rows: Sequence[dict[str, str]]) -> list[float]:
    outcomes = Counter(row["outcome"] for row in rows)
    return [
        len(rows),
        sum(row["solvable"] == "True" for row in rows),
        *(outcomes[outcome] for outcome in (SOLVED, FALSE_SUCCESS, FALSE_ROOT, CRASHED)),
        statistics.median(float(row["seconds"]) for row in rows),
    ]


def _line(row: dict) -> str:
    details = ", ".join(filter(None, (row["form"], row["limits"], row["dtype"])))
    return (
        "{seed:>5} {outcome}: {family} ({details}), x {x_scale}, f {f_scale}, {start} start, "
        "{status}, found {found}, known {none}. {reason}"
    ).format(**row, details=details, none=row["known"] or "none")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.audit",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--first-seed", type=int, default=0, metavar="SEED", help="default: 0")
    add("--count", type=int, default=2000, help="how many seeds (default: 2000)")
    add(
        "--families",
        nargs="+",
        choices=FAMILIES,
        default=FAMILIES,
        metavar="NAME",
        help=f"keep only the seeds of these: {', '.join(FAMILIES)}",
    )
    add("--workers", type=int, default=1, help="processes (default: 1)")
    add("--seconds", type=positive, default=GUARD_SECONDS, help="the cap on a call (default: 60)")
    add(
        "--out",
        metavar="FILE",
        help="default: benchmarks/runs/audit.csv, or audit-compiled.csv",
    )
    add("--compile", action="store_true", help="machine code from the first round")
    add("--show", type=int, metavar="SEED", help="run one problem, and print it and its result")
    return parser


if __name__ == "__main__":
    main()
