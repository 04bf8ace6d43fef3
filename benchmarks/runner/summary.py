"""Counts, means and ratios over rows, and the tables that several studies share."""

import math
from collections.abc import Iterable, Sequence
from operator import attrgetter
from statistics import fmean, geometric_mean, stdev
from typing import Any, NamedTuple

from .study import Row
from .tables import print_table

Pairs = Sequence[tuple[Row, Row]]  # The same run by a reference, and by what is compared with it.


class Ratio(NamedTuple):
    """A geometric mean, and two standard errors in percent. None where there are too few runs."""

    mean: float | None
    error: float | None


def grouped(rows: Iterable[Row], *fields: str) -> dict[Any, list[Row]]:
    """The rows, in order, by the value of one field or by the tuple of several."""
    groups = {}
    for row in rows:
        groups.setdefault(attrgetter(*fields)(row), []).append(row)
    return groups


def is_solved(row: Row) -> bool | int:
    """A run that has no known answer counts as solved."""
    return getattr(row, "solved", True)


def solved_count(rows: Iterable[Row]) -> int:
    return sum(row.solved for row in rows)


def time_charged(row: Row) -> float:
    """The seconds of a run. A miss is charged the whole cap, if the run had one."""
    cap = getattr(row, "cap", math.inf)
    return row.seconds if is_solved(row) or cap == math.inf else cap


def mean_time(rows: Iterable[Row]) -> float:
    return geometric_mean(map(time_charged, rows))


def time_ratio(pairs: Pairs) -> Ratio:
    timed = [pair for pair in pairs if all(hasattr(row, "seconds") for row in pair)]
    return _ratio((time_charged(first), time_charged(second)) for first, second in timed)


def evaluation_ratio(pairs: Pairs) -> Ratio:
    """Over the runs that both solve, since a miss ends wherever the clock stops it."""
    both = [pair for pair in pairs if all(map(is_solved, pair))]
    return _ratio([getattr(row, "evaluations", 0) for row in pair] for pair in both)


def _ratio(costs: Iterable[Sequence[float]]) -> Ratio:
    logs = [math.log(second / first) for first, second in costs if first and second]
    mean = math.exp(fmean(logs)) if logs else None
    if len(logs) < 2:
        return Ratio(mean, None)
    return Ratio(mean, 100 * math.expm1(2 * stdev(logs) / math.sqrt(len(logs))))


def print_solvers(rows: Sequence[Row], label: str = "Solver") -> None:
    """A line for each solver, beside the first. All must have made the same runs."""
    by_solver, table = grouped(rows, "solver"), []
    for solver, own in by_solver.items():
        pairs = list(zip(by_solver[rows[0].solver], own, strict=True))
        ratios = *time_ratio(pairs), *evaluation_ratio(pairs)
        table.append((solver, len(own), solved_count(own), mean_time(own), *ratios))
    print("Seconds are a geometric mean, with a miss counted as the cap. Ratios are to the first")
    print("line, those of evaluations where both solve, and ± is two standard errors.\n")
    header = label, "Runs", "Solved", "Seconds", "Time ratio", "± %", "Evaluation ratio", "± %"
    print_table(header, table)


def print_problems(rows: Sequence[Row]) -> None:
    """A line for each problem and solver."""
    groups = grouped(rows, "problem", "solver")
    table = [(*key, len(own), solved_count(own), mean_time(own)) for key, own in groups.items()]
    print_table(("Problem", "Solver", "Runs", "Solved", "Seconds"), table)
