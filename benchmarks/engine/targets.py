"""The time to the target, by this release from empty caches and by an older checkout, in turns.

python -m benchmarks.engine.targets BASELINE --set workloads --seeds 520 521 522 523

Each release runs in a process of its own, under its own name, because the package tells its own
frames from a library's by that name. So this module imports the package only inside functions.
"""

import argparse
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean, geometric_mean, stdev

from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table

SECONDS = {"suite": 5.0, "hard": 6.0, "workloads": 20.0}  # The cap on a run.
RELEASES = "older", "this"


def start_worker(checkout: Path) -> None:
    sys.path.insert(0, str(checkout.resolve()))
    import torch_cnmge
    from benchmarks import trial

    assert Path(torch_cnmge.__file__).is_relative_to(checkout.resolve())
    trial.warm_up(trial.VMAP)


def names_in(set_name: str) -> list[str]:
    from benchmarks import compare, hard
    from benchmarks.workloads.report import ENTRIES

    if set_name == "suite":
        return list(compare.problem_set("shifted", 0, None))
    return hard.HALVES["report"] if set_name == "hard" else [entry.name for entry in ENTRIES]


def measure(set_name: str, name: str, seed: int, has_caches: bool) -> dict:
    """In the suite, the seed is that of the shift. A miss takes the whole cap."""
    from benchmarks import compare, hard, trial
    from benchmarks.workloads import report
    from benchmarks.workloads.trial import run_once as run_workload

    if has_caches:
        from benchmarks.engine.cold import empty_caches

        empty_caches()
    cap = SECONDS[set_name]
    if set_name == "workloads":
        entry = next(entry for entry in report.ENTRIES if entry.name == name)
        outcome = run_workload("cnmge", entry, seed, cap)
    elif set_name == "hard":
        outcome = trial.run_once(trial.VMAP, hard.problem(name, seed), cap, seed)
    else:
        outcome = trial.run_once(trial.VMAP, compare.problem_set("shifted", seed, None)[name], cap)
    seconds = outcome.seconds if outcome.solved else cap
    found = {"evaluations": outcome.evaluations, "value": outcome.value}
    return {"solved": int(outcome.solved), "seconds": seconds, **found}


def summary(name: str, pairs: list[list[dict]]) -> list:
    """`pairs` holds the rows of both releases for each run."""
    by_release = list(zip(*pairs, strict=True))
    solved = [sum(int(row["solved"]) for row in rows) for rows in by_release]
    seconds = [geometric_mean(float(row["seconds"]) for row in rows) for rows in by_release]
    logs = [math.log(float(new["seconds"]) / float(old["seconds"])) for old, new in pairs]
    error = stdev(logs) / math.sqrt(len(logs)) if len(logs) > 1 else math.nan
    ratios = [math.exp(fmean(logs) + errors * error) for errors in (0, -2, 2)]
    return [name, len(pairs), *solved, *seconds, *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="the older checkout")
    parser.add_argument("--set", choices=SECONDS, default="suite")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="default: the whole set")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--out", type=Path, default=RUNS / "engine-targets.csv")
    options = parser.parse_args()
    key, context = ("set", "problem", "seed", "release"), multiprocessing.get_context("spawn")
    rows, found = RowFile(options.out, key, ("solved", "seconds", "evaluations", "value")), {}
    with (
        ProcessPoolExecutor(1, context, start_worker, (options.baseline,)) as older,
        ProcessPoolExecutor(1, context, start_worker, (Path(__file__).parents[2],)) as this,
    ):
        for name in options.only or this.submit(names_in, options.set).result():
            for seed in options.seeds:
                case, pair = (options.set, name, seed), []
                for release, worker in zip(RELEASES, (older, this), strict=True):
                    if (run := dict(zip(key, (*case, release), strict=True))) not in rows:
                        rows.add(run | worker.submit(measure, *case, worker is this).result())
                    pair.append(rows[run])
                found.setdefault(name, []).append(pair)
    table = [summary(name, pairs) for name, pairs in found.items() if len(pairs) > 1]
    table.append(summary("All", [pair for pairs in found.values() for pair in pairs]))
    columns = [
        f"{quantity}, {release}" for quantity in ("Solved", "Seconds") for release in RELEASES
    ]
    print_table(
        ("Problem", "Runs", *columns, "Time ratio", "2 errors less", "2 errors more"), table
    )


if __name__ == "__main__":
    main()
