"""Plain default calls on the shifted suite, from empty caches: what compiling costs a short call.

A call that ends within a second is made three times, and the quickest counts.
"""

import math
import warnings
from statistics import geometric_mean

import torch_cnmge
from benchmarks.measures.clock import timed_cold
from benchmarks.problems import shifted
from benchmarks.runner import Options, Row, Run, Study, mean_time, print_table, solved_count
from torch_cnmge import suite

LONGEST = {"Up to 50 ms": 0.05, "50 to 200 ms": 0.2, "0.2 to 1 s": 1.0, "Longer": math.inf}
REPEATS = 3
NOISE = 1.2  # A ratio of times above this is more than chance.


def default_call(problem: suite.Problem) -> dict:
    quickest = math.inf
    for _ in range(REPEATS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, result = timed_cold(
                lambda: torch_cnmge.minimize(problem.fun, problem.x0, bounds=problem.bounds)
            )
        if (quickest := min(quickest, seconds)) >= 1:
            break
    return {
        "solved": problem.solved(result.fun),
        "seconds": quickest,
        "evaluations": result.nfev,
        "is_native": getattr(result, "engine", None) == "native",  # Release 0.2 has no `engine`.
    }


def measure(run: Run) -> dict:
    return default_call(shifted.problems(run.shift_seed)[run.problem])


def report(rows: list[Row], options: Options) -> None:
    totals = len(rows), solved_count(rows), sum(row.is_native for row in rows), mean_time(rows)
    print_table(("Calls", "Solved", "Native", "Seconds, geometric mean"), [totals])


def report_pairs(pairs: list[tuple[Row, Row]]) -> None:
    table, shortest = [], 0.0
    for name, longest in LONGEST.items():
        if own := [(old, new) for old, new in pairs if shortest < old.seconds <= longest]:
            ratios = [new.seconds / old.seconds for old, new in own]
            native, slower = sum(new.is_native for _, new in own), sum(r > NOISE for r in ratios)
            table.append((name, len(own), native, geometric_mean(ratios), max(ratios), slower))
        shortest = longest
    header = "The older call takes", "Calls", "Native now", "Time ratio", "Worst", f"Above {NOISE}"
    print_table(header, table)


STUDY = Study(
    measure,
    report,
    problems=lambda options: shifted.problems(0),
    settings=shifted.SHIFT_SEED,
    warm_up=lambda run: default_call(suite.get("rosenbrock", 30)),
    report_pairs=report_pairs,
)
