"""Make the runs of a study that have no row yet, and report on all its rows."""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, wait

from benchmarks.measures.clock import empty_caches

from .baseline import CURRENT, print_comparison
from .options import parser_of, runs_of
from .processes import process_pool
from .rows import RowFile
from .study import Options, Row, Run, Study, changed, identity, load
from .summary import grouped
from .tables import cell

_warmed_up: set[tuple[str, str]] = set()


def run_study(name: str, description: str, arguments: Sequence[str]) -> int:
    """Do what the command line asks of one study, and return the exit status."""
    study = load(name)
    parser = parser_of(name, description, study)
    options = parser.parse_args(arguments)
    try:
        runs = runs_of(study, options)
        file = RowFile(options.out)
    except (ValueError, OSError, argparse.ArgumentTypeError) as error:
        parser.error(str(error))
    if options.baseline:
        trees = dict.fromkeys([*options.baseline, CURRENT])
        runs = [changed(run, tree=tree) for run in runs for tree in trees]
    if options.report_only:
        runs = _finished(runs, file)
        if not runs:
            parser.error(f"--report-only: {file.path} has no rows for these options.")
    else:
        _make_runs(name, study, runs, file, options)
    return _report(study, [file[run] for run in runs], options)


def _make_runs(name: str, study: Study, runs: list[Run], file: RowFile, options: Options) -> None:
    redo = options.redo or not study.resumes
    missing = [run for run in runs if redo or run not in file]
    print(f"{len(missing)} of {len(runs)} runs to make. Rows go to {file.path}.", file=sys.stderr)
    if options.workers == 1 and not options.baseline:
        results = ((run, _measure(name, run)) for run in missing)
    else:
        results = _measure_in_processes(name, missing, options.workers)
    varying = [key for key in vars(runs[0]) if len({getattr(run, key) for run in runs}) > 1]
    rows = []
    for run, result in results:
        file.add(run, result)
        rows.append(file[run])
        label = ", ".join(f"{key} {getattr(run, key)}" for key in varying)
        shown = [key for key in ("solved", "seconds", "evaluations") if key in result]
        costs = ", ".join(f"{key} {cell(getattr(rows[-1], key))}" for key in shown)
        print(f"{len(rows):4}/{len(missing)}  {label}  {costs}", file=sys.stderr, flush=True)
        if study.after_run:
            study.after_run(rows, options)


def _measure(name: str, run: Run) -> Mapping[str, object]:
    study = load(name)
    kind = name, identity(run, "problem", "seed")
    if study.warm_up and kind not in _warmed_up:
        study.warm_up(run)
        _warmed_up.add(kind)
    empty_caches()  # Each run pays for its own compiling.
    return study.measure(run)


def _measure_in_processes(name: str, runs: list[Run], workers: int) -> Iterator[tuple]:
    """Yield each run with its result. Each tree has its own processes, and they take turns."""
    with contextlib.ExitStack() as stack:
        pools, under_way = {}, {}
        for number, run in enumerate(runs, 1):
            tree = getattr(run, "tree", CURRENT)
            if tree not in pools:
                pool = process_pool(workers, None if tree == CURRENT else tree)
                pools[tree] = stack.enter_context(pool)
            under_way[pools[tree].submit(_measure, name, run)] = run
            while len(under_way) >= (workers if number < len(runs) else 1):
                for future in wait(under_way, return_when=FIRST_COMPLETED).done:
                    yield under_way.pop(future), future.result()


def _finished(runs: list[Run], file: RowFile) -> list[Run]:
    """The runs of those problems and seeds that every solver and every tree has finished."""
    turns = "solver", "tree", "cap"
    unfinished = {identity(run, *turns) for run in runs if run not in file}
    finished = [run for run in runs if identity(run, *turns) not in unfinished]
    print(f"{len(runs) - len(finished)} of {len(runs)} runs are left out.", file=sys.stderr)
    return finished


def _report(study: Study, rows: list[Row], options: Options) -> int:
    if not options.baseline:
        return study.report(rows, options) or 0
    by_tree = grouped(rows, "tree")
    for tree, own in by_tree.items():
        print(f"# Tree: {tree}\n")
        status = study.report(own, options)
    current = by_tree.pop(CURRENT)
    for tree, older in by_tree.items():
        print(f"# The current tree beside {tree}\n")
        pairs = list(zip(older, current, strict=True))
        if study.report_pairs:
            study.report_pairs(pairs)
        print_comparison(pairs)
    return status or 0  # That of the current tree, which comes last.
