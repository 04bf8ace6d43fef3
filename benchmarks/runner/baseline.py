"""The tables that compare the current tree with an older one, run by run."""

from .study import Row
from .summary import Pairs, evaluation_ratio, is_solved, solved_count, time_ratio
from .tables import print_table

CURRENT = "current"


def print_comparison(pairs: Pairs) -> None:
    """`pairs` holds the rows (older, current) of each run."""
    by_solver, by_problem = {}, {}
    for pair in pairs:
        solver, problem = _label(pair[0])[:2]
        by_solver.setdefault((solver, "All"), []).append(pair)
        by_problem.setdefault((solver, problem), []).append(pair)
    changes = [
        (*_label(old), old.solved, new.solved)
        for old, new in pairs
        if is_solved(old) != is_solved(new)
    ]
    header = "Solver", "Problem", "Seed", "Solved, older", "Solved, current"
    print_table(header, changes, title="Runs that the trees do not solve alike")
    repeated = {key: own for key, own in by_problem.items() if key[1] and len(own) > 1}
    print("A ratio is current over older, as a geometric mean, and ± is two standard errors.")
    print("Evaluations are compared on the runs that both trees solve.\n")
    print_table(
        (
            *("Solver", "Problem", "Runs", "Solved, older", "Solved, current"),
            *("Time ratio", "± %", "Evaluation ratio", "± %"),
        ),
        [(*key, *_totals(own)) for key, own in (repeated | by_solver).items()],
    )


def _label(row: Row) -> list:
    return [getattr(row, name, None) for name in ("solver", "problem", "seed")]


def _totals(pairs: Pairs) -> list:
    is_judged = hasattr(pairs[0][0], "solved")
    solved = [solved_count(rows) if is_judged else None for rows in zip(*pairs, strict=True)]
    return [len(pairs), *solved, *time_ratio(pairs), *evaluation_ratio(pairs)]
