"""Command-line arguments that the benchmarks share."""

import argparse
import difflib
import math
import re
from collections.abc import Iterable

from torch_cnmge.suite import Problem


def positive(text: str) -> float:
    """An argparse type: a finite number above zero."""
    number = float(text)
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number above zero, not {text}")
    return number


def choose(problems: Iterable[Problem], words: Iterable[str] | None) -> list[Problem]:
    """Keep the problems that `words` give by name, number or range ("35-68"). None keeps all."""
    problems = list(problems)
    if words is None:
        return problems
    chosen = {}
    for word in words:
        if span := re.fullmatch(r"(\d+)(?:-(\d+))?", word):
            numbers = range(int(span[1]), int(span[2] or span[1]) + 1)
            matches = [problem for problem in problems if problem.number in numbers]
        else:
            matches = [problem for problem in problems if problem.name.lower() == word.lower()]
        if not matches:
            near = difflib.get_close_matches(word, [p.name for p in problems], cutoff=0)
            raise ValueError(f"--problems: no {word!r} in this set. Nearest: {', '.join(near)}.")
        chosen.update((problem.name, problem) for problem in matches)
    return list(chosen.values())
