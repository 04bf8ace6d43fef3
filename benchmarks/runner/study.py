"""What a study is: a grid of runs, how to measure one, and how to report them all."""

import argparse
import importlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

Options = argparse.Namespace  # The parsed command line.
Run = SimpleNamespace  # What to measure: `problem`, `seed`, `solver`, `cap` and the settings.
Row = SimpleNamespace  # The fields of a run, and those that measuring it gave.


@dataclass(frozen=True)
class Study:
    """One question. The runner measures every combination of problem, seed and solver.

    A study that leaves out `problems`, `solvers`, `seeds` or `cap` has no such option, and its runs
    have no such field.

    Attributes
    ----------
    measure
        Makes one run, and returns values that JSON can hold. The shared tables, and the comparison
        with a baseline, read `solved` (a truth value or a count), `seconds` and `evaluations`.
    report
        Prints the tables. It may return an exit status.
    problems
        Names, or a function of the options that gives them.
    solvers
        Names. The first is ours, and is the default with ``--baseline``.
    more_problems, more_solvers
        Names that run only when the command asks for them.
    cap
        The seconds that a run may take.
    settings
        The study's own options, as keywords of ``add_argument`` by flag. Each becomes a field of
        the run. An option that takes several values multiplies the runs.
    options
        More options in the same form, which change no result and so are not fields of the run.
    select
        Filters or rewrites the list of runs. It raises `ValueError` at options that it refuses.
    warm_up
        Pays for imports and first calls. Each process calls it once for each solver and setting.
    after_run
        Gets the rows so far, each time that a run ends.
    report_pairs
        Prints more tables from the pairs of rows (older, current) of a comparison with a baseline.
    resumes
        False for a check, which must run again each time that it is asked for.
    """

    measure: Callable[[Run], Mapping[str, Any]]
    report: Callable[[list[Row], Options], int | None]
    problems: Collection[str] | Callable[[Options], Collection[str]] = ()
    more_problems: Collection[str] = ()
    solvers: Collection[str] = ()
    more_solvers: Collection[str] = ()
    seeds: Sequence[int] = ()
    cap: float | None = None
    settings: Mapping[str, dict] = field(default_factory=dict)
    options: Mapping[str, dict] = field(default_factory=dict)
    select: Callable[[list[Run], Options], Iterable[Run]] | None = None
    warm_up: Callable[[Run], object] | None = None
    after_run: Callable[[list[Row], Options], object] | None = None
    report_pairs: Callable[[list[tuple[Row, Row]]], object] | None = None
    resumes: bool = True


def load(name: str) -> Study:
    return importlib.import_module(f"benchmarks.studies.{name}").STUDY


def changed(run: Run, **fields: Any) -> Run:
    """A copy of `run` with other or more fields."""
    return Run(**vars(run) | fields)


def identity(run: Run, *ignored: str) -> str:
    """A text that is equal for two runs if all their fields are, apart from those `ignored`."""
    return repr(sorted(item for item in vars(run).items() if item[0] not in ignored))
