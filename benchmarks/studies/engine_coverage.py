"""Which suite problems and workloads run as machine code, and why the others do not.

Each gets a short search with `compile=True`, which builds at once what a long search would build.
"""

import logging
import warnings

import torch_cnmge
from benchmarks.measures.workload_trial import build
from benchmarks.problems import shifted
from benchmarks.problems.workloads import SETS
from benchmarks.runner import (
    Options,
    Row,
    Run,
    Study,
    grouped,
    print_rows,
    print_table,
    solved_count,
)

WORKLOADS = {name: entry for entries in SETS.values() for name, entry in entries.items()}


class Refusals(logging.Handler):
    """Inside the block, collects the package's reasons for not running machine code."""

    def __enter__(self) -> list[str]:
        self._reasons, logger = [], logging.getLogger("torch_cnmge")
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        return self._reasons

    def __exit__(self, *details) -> None:
        logging.getLogger("torch_cnmge").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if "does not run as machine code" in record.msg:
            self._reasons.append(str(record.args[-1]))


def measure(run: Run) -> dict:
    """`solved` says whether the search ran as machine code."""
    if run.problem in WORKLOADS:
        workload = build(WORKLOADS[run.problem], 0)
        kind, fun, x0, keywords = "Workloads", workload.fun, workload.x0, workload.keywords
    else:
        problem = shifted.problems(0)[run.problem]
        kind, fun, x0, keywords = "Suite", problem.fun, problem.x0, {"bounds": problem.bounds}
    with Refusals() as reasons, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = torch_cnmge.minimize(fun, x0, compile=True, max_evals=200, max_time=30, **keywords)
    return {
        "set": kind,
        "solved": result.engine == "native",
        "reason": reasons[0] if reasons else "",
    }


def report(rows: list[Row], options: Options) -> None:
    counts = [(name, len(own), solved_count(own)) for name, own in grouped(rows, "set").items()]
    print_table(("Set", "Problems", "Native"), counts)
    print_rows([row for row in rows if not row.solved], {"problem": "Problem", "reason": "Why not"})


STUDY = Study(measure, report, problems=lambda options: [*shifted.problems(0), *WORKLOADS])
