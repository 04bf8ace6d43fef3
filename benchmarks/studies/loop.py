"""Evaluations with `vectorized=False`, where each point is paid for, beside restarted L-BFGS-B.

The problems are those of the shifted suite with up to 100 variables. A seed gives both the shift
and the solver's draws.
"""

from statistics import geometric_mean

from benchmarks.measures import trial
from benchmarks.problems import shifted
from benchmarks.runner import Options, Row, Run, Study, grouped, print_solvers, print_table


def measure(run: Run) -> dict:
    problem = shifted.problems(run.seed)[run.problem]
    return vars(trial.run_once(run.solver, problem, run.cap, run.seed))


def report(rows: list[Row], options: Options) -> None:
    print_solvers(rows)
    cases = grouped(rows, "problem", "seed").values()
    solved_by_all = [row for case in cases if all(row.solved for row in case) for row in case]
    table = []
    for solver, own in grouped(solved_by_all, "solver").items():
        evaluations = [row.evaluations for row in own]
        table.append((solver, len(own), geometric_mean(evaluations), sum(evaluations)))
    header = "Solver", "Runs", "Geometric mean", "Total"
    print_table(header, table, title="Evaluations, on the runs that every solver solves")


STUDY = Study(
    measure,
    report,
    problems=lambda options: [p.name for p in shifted.problems(0).values() if p.n <= 100],
    solvers=(trial.LOOP, "lbfgsb"),
    seeds=[0],
    cap=5,
    warm_up=lambda run: trial.warm_up(run.solver),
)
