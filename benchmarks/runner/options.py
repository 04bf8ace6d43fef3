"""The command line of a study, and the runs that it asks for."""

import argparse
import difflib
import itertools
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from .study import Options, Run, Study

RUNS = Path(__file__).parents[1] / "runs"
_SPAN = re.compile(r"(\d+)(?:-(\d+))?")


def positive(text: str) -> float:
    """An argparse type: a finite number above zero."""
    number = float(text)
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number above zero, not {text}")
    return number


def count(text: str) -> int:
    """An argparse type: a whole number above zero, which may be written as 1e6."""
    return math.ceil(positive(text))


def span(text: str) -> range:
    """An argparse type: a number, or a range such as 35-68, which includes both ends."""
    ends = _SPAN.fullmatch(text)
    numbers = ends and range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    if not numbers:
        raise argparse.ArgumentTypeError(f"must be a number or a range such as 0-9, not {text}")
    return numbers


def checkout(text: str) -> str:
    """An argparse type: a folder that holds the package."""
    if not Path(text, "torch_cnmge", "__init__.py").is_file():
        raise argparse.ArgumentTypeError(f"{text} has no folder torch_cnmge. Give a checkout.")
    return str(Path(text).resolve())


def parser_of(name: str, description: str, study: Study) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"python -m benchmarks {name}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    if study.problems:
        numbers = "or the paper's numbers for them, such as 35-68"
        names = f"names, {numbers}" if callable(study.problems) else ", ".join(study.problems)
        add("--problems", nargs="+", metavar="NAME", help=_listed(names, study.more_problems))
    if study.solvers:
        names = ", ".join(study.solvers)
        add("--solvers", nargs="+", metavar="NAME", help=_listed(names, study.more_solvers))
    if study.seeds:
        text = f"numbers or ranges (default: {study.seeds[0]}-{study.seeds[-1]})"
        add("--seeds", nargs="+", type=span, default=[study.seeds], metavar="N", help=text)
    if study.cap is not None:
        text = f"the cap on each run (default: {study.cap:g})"
        add("--seconds", type=positive, default=float(study.cap), dest="cap", help=text)
    for flag, keywords in {**study.settings, **study.options}.items():
        add(flag, **keywords)
    add(
        "--baseline",
        nargs="+",
        type=checkout,
        default=[],
        metavar="FOLDER",
        help="older checkouts, which take turns with this one and are compared with it",
    )
    add("--workers", type=count, default=1, help="runs made at once (default: 1)")
    add("--out", type=Path, default=RUNS / f"{name}.jsonl", help="the file of rows")
    saved = parser.add_mutually_exclusive_group().add_argument
    saved("--redo", action="store_true", help="make the runs again even if they have rows")
    saved("--report-only", action="store_true", help="make no run, and report the rows there are")
    return parser


def _listed(names: str, more: Collection[str]) -> str:
    return f"{names}; and on request {', '.join(more)}" if more else names


def runs_of(study: Study, options: Options) -> list[Run]:
    """The runs in order. The solvers take turns, so that a slow spell of the machine hits all."""
    axes = {}
    for flag in study.settings:
        name = flag.removeprefix("--").replace("-", "_")
        value = getattr(options, name)
        axes[name] = value if isinstance(value, list) else [value]
    if study.problems:
        names = study.problems(options) if callable(study.problems) else study.problems
        known = [*names, *study.more_problems]
        axes["problem"] = _choose("--problems", options.problems or names, known)
    if study.seeds:
        axes["seed"] = itertools.chain(*options.seeds)
    if study.solvers:
        known = [*study.solvers, *study.more_solvers]
        default = known[:1] if options.baseline else study.solvers
        axes["solver"] = _choose("--solvers", options.solvers or default, known)
    if study.cap is not None:
        axes["cap"] = [options.cap]
    grid = itertools.product(*map(dict.fromkeys, axes.values()))
    runs = [Run(**dict(zip(axes, values, strict=True))) for values in grid]
    runs = list(study.select(runs, options)) if study.select else runs
    if not runs:
        raise ValueError("These options leave no run. Give other problems, solvers or seeds.")
    return runs


def _choose(flag: str, words: Collection[str], known: Sequence[str]) -> list[str]:
    """The names that `words` give, in any case, or by their numbers in the paper's suite."""
    chosen = []
    for word in words:
        if _SPAN.fullmatch(word):
            from torch_cnmge import suite

            numbers = span(word)
            wanted = [name for number, name in enumerate(suite.names(), 1) if number in numbers]
            matches = [name for name in wanted if name in known]
        else:
            matches = [name for name in known if name.lower() == word.lower()]
        if not matches:
            near = difflib.get_close_matches(word, known, cutoff=0)
            raise ValueError(f"{flag}: there is no {word!r} here. Nearest: {', '.join(near)}.")
        chosen += matches
    return chosen
