"""The paper's experiments, beside its published figures.

CNMTrM, CNMDTM, CNMGE and CNMGE_AG run on problems 1-68, and CNMGE on all 148, unshifted. None is
told the target, or a time. By the strict rule a method fails when the best point that it returns is
not within 1e-4 max(1, |f_best|) of the best known value or, on the three problems that have no
minimum, when it does not get below -1e6. The paper marks a failure only where a rival did better.
So by its rule, a run also passes if it is as low as a value that the paper prints with no mark, for
the same formula.

The paper's CNMGE_AG has analytical gradients. Here none is derived by hand: `jac` is a separate
function that evaluates the objective again and differentiates it by autograd. So that row tests
the path for a supplied gradient, and says nothing of the speed of analytical ones.

`paper_published.csv` holds CNMGE's values, seconds and failure marks from the tables of Luo, Xiao
and Zhang, "Continuation Newton methods with deflation techniques for global optimization problems"
(arXiv 2107.13864). A mark in any table counts; the tables disagree, so there are 16 marks for the
14 failures that the paper totals. The column `departure` says how its problem differs from ours.
"""

import csv
import functools
import math
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import torch
from torch import Tensor

import torch_cnmge
from benchmarks.measures import trial
from benchmarks.runner import Options, Row, Run, Study, print_table
from torch_cnmge import paper, suite

METHODS = ("CNMGE", "CNMTrM", "CNMDTM", "CNMGE_AG")
CLASSIC = range(1, 69)
UNBOUNDED_BELOW = -1e6
_SAME_FORMULA = ("", "other start", "no box")
# The method, the numbers of its problems, and the failures that the paper reports.
EXPERIMENTS = (
    ("CNMTrM", CLASSIC, 27),
    ("CNMDTM", CLASSIC, 9),
    ("CNMGE", CLASSIC, 3),
    ("CNMGE_AG", CLASSIC, 3),
    ("CNMGE", range(1, 149), 14),
)

NUMBERS = {name: number for number, name in enumerate(suite.names(), 1)}


@functools.cache
def published() -> dict[int, dict[str, str]]:
    """The paper's results for CNMGE, by problem number."""
    text = Path(__file__).with_name("paper_published.csv").read_text(encoding="utf-8")
    return {int(line["number"]): line for line in csv.DictReader(text.splitlines())}


def passes_as_published(row: Row) -> bool:
    printed = published()[row.number]
    is_comparable = printed["marked_failed"] == "0" and printed["departure"] in _SAME_FORMULA
    if row.solved or not is_comparable:
        return row.solved
    value = float(printed["value"])
    return math.isfinite(value) and row.value <= value + 1e-4 * max(1.0, abs(value))


def measure(run: Run) -> dict:
    """The evaluations are the solver's own count."""
    problem = suite.get(run.problem)
    facts, start = {"number": problem.number, "f_best": problem.f_best}, perf_counter()
    try:
        result = _solve(run.solver, problem, run.cap)
    except Exception as error:
        return facts | vars(trial.failure(error, perf_counter() - start))
    seconds = perf_counter() - start
    points = result.x.reshape(-1, problem.n)
    value = trial.value_at(problem, points[0]) if len(points) else math.inf
    solved = value <= UNBOUNDED_BELOW if problem.f_best == -math.inf else problem.solved(value)
    outcome = trial.Outcome(solved, seconds, int(result.nfev), value, result.status.name.lower())
    return facts | vars(outcome)


def _solve(method: str, problem: suite.Problem, seconds: float):
    keywords = {"bounds": problem.bounds, "vectorized": True, "max_time": seconds}
    if seconds == math.inf:
        del keywords["max_time"]
    if method in ("CNMTrM", "CNMDTM"):
        stage = getattr(paper, method.lower())
        if method == "CNMDTM" and problem.n <= 200:
            keywords["max_points"] = 175  # As many as CNMGE may collect.
        return stage(problem.fun, problem.x0, **keywords)
    jac = _gradient_of(problem.fun) if method == "CNMGE_AG" else None
    return torch_cnmge.minimize(
        problem.fun, problem.x0, method="paper", jac=jac, progress=False, **keywords
    )


def _gradient_of(fun: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    @torch.enable_grad()
    def gradient(x):
        point = x.detach().requires_grad_()
        return torch.autograd.grad(fun(point).sum(), point)[0]

    return gradient


def report(rows: list[Row], options: Options) -> None:
    table = []
    for method, numbers, reported in EXPERIMENTS:
        if own := [row for row in rows if row.solver == method and row.number in numbers]:
            strict = sum(not row.solved for row in own)
            lenient = sum(not passes_as_published(row) for row in own)
            seconds = sum(row.seconds for row in own)
            table.append((method, f"1-{numbers[-1]}", len(own), strict, lenient, reported, seconds))
    failures = "Strict failures", "By the paper's rule", "Published"
    print_table(("Method", "Problems", "Run", *failures, "Seconds"), table)
    whole_method = [row for row in rows if row.solver == "CNMGE"]
    _print_failures(whole_method)
    if options.table and whole_method:
        _write_table(whole_method, options.table)


def _print_failures(rows: list[Row]) -> None:
    table = []
    for row in rows:
        printed = published()[row.number]
        marked = printed["marked_failed"] == "1"
        if marked or not row.solved:
            here = f"{row.f_best:.6g}", f"{row.value:.6g}", not row.solved, row.status
            table.append(
                (row.number, row.problem, *here, printed["value"], marked, printed["departure"])
            )
    here = "Number", "Problem", "Best known", "Here", "Failed", "Stop"
    header = *here, "Paper", "Marked failed", "The paper's departure"
    print_table(header, table, title="Where CNMGE fails, here or in the paper")


def _write_table(rows: list[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        columns = "best_known", "value", "solved", "seconds", "paper_value", "paper_seconds"
        writer.writerow(("number", "name", *columns))
        for row in rows:
            printed = published()[row.number]
            here = f"{row.f_best:.8g}", f"{row.value:.8g}", int(row.solved), f"{row.seconds:.3g}"
            writer.writerow((row.number, row.problem, *here, printed["value"], printed["seconds"]))


STUDY = Study(
    measure,
    report,
    problems=lambda options: NUMBERS,
    solvers=METHODS,
    cap=math.inf,
    options={"--table": {"type": Path, "help": "write CNMGE's values and times to this CSV file"}},
    select=lambda runs, options: [
        r for r in runs if r.solver == "CNMGE" or NUMBERS[r.problem] in CLASSIC
    ],
)
