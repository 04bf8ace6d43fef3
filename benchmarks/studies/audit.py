"""False successes, false roots and misses, on generated problems with answers known by other means.

A seed gives one problem, and the families take turns. --problems keeps the seeds of some families.
The seeds from 100,000 are energies with offsets, symmetries, collapses and cusps. Those from
200,000 are fits with gaps, narrow features, NaN gradients or ill conditioning, with their errors.
`benchmarks.problems.audit` defines the outcomes.
"""

import traceback
from collections import Counter
from statistics import median

import numpy as np

from benchmarks.measures.audit_trial import GUARD_SECONDS, run_trial, trial
from benchmarks.problems.audit.generator import ALL_FAMILIES, family_of
from benchmarks.problems.audit.judge import (
    CRASHED,
    FALSE_ERRORS,
    FALSE_ROOT,
    FALSE_SUCCESS,
    FALSE_UNBOUNDED,
    SOLVED,
)
from benchmarks.problems.audit.problem import System
from benchmarks.runner import Options, Row, Run, Study, grouped, print_table

_FAILURES = {
    FALSE_SUCCESS: "False successes",
    FALSE_UNBOUNDED: "False UNBOUNDED",
    FALSE_ERRORS: "False errors",
    FALSE_ROOT: "False roots",
    CRASHED: "Crashes",
}


def select(runs: list[Run], options: Options) -> list[Run]:
    own = [run for run in runs if run.problem == family_of(run.seed)]
    return sorted(own, key=lambda run: run.seed)


def report(rows: list[Row], options: Options) -> None:
    table = []
    for family, own in {**grouped(rows, "problem"), "all": rows}.items():
        outcomes = Counter(row.outcome for row in own)
        counts = [outcomes[outcome] for outcome in (SOLVED, *_FAILURES)]
        solvable, seconds = sum(row.solvable for row in own), median(row.seconds for row in own)
        table.append((family, len(own), solvable, *counts, seconds))
    failures = _FAILURES.values()
    print_table(("Family", "Problems", "Solvable", "Solved", *failures, "Median seconds"), table)
    for row in rows:
        if options.show or not row.solved:
            print(_description(row), end="\n\n")
        if options.show:
            _show(row)


def _description(row: Row) -> str:
    details = ", ".join(filter(None, (row.form, row.limits, row.dtype)))
    return (
        f"{row.seed} {row.outcome}: {row.problem} ({details}), x {row.x_scale}, f {row.f_scale}, "
        f"{row.start} start, {row.status}, found {row.found}, known {row.known or 'none'}. "
        f"{row.reason}"
    )


def _show(row: Row) -> None:
    """Solve the problem again, and print it with the whole result."""
    _, problem, result = trial(row.seed, row.cap, row.compile)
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


STUDY = Study(
    lambda run: vars(run_trial(run.seed, run.cap, run.compile)),
    report,
    problems=ALL_FAMILIES,
    seeds=range(2000),
    cap=GUARD_SECONDS,
    settings={"--compile": {"action": "store_true", "help": "machine code from the first round"}},
    options={"--show": {"action": "store_true", "help": "print each problem and its result"}},
    select=select,
)
