"""Where one short descent is enough: a whole call of `minimize` beside one run of L-BFGS-B.

The problems are those of the shifted suite on which L-BFGS-B from `x0` meets the target within 30
evaluations. The two solvers take turns, and each time is the median of the repeats.
"""

from statistics import geometric_mean, median

from benchmarks.measures import trial
from benchmarks.problems import shifted
from benchmarks.runner import Options, Row, Run, Study, count, print_table

SHORT = 30  # Evaluations.
SOLVERS = trial.VMAP, "lbfgsb"


def measure(run: Run) -> dict:
    problem = shifted.problems(run.shift_seed)[run.problem]
    descent = trial.run_once("lbfgsb", problem, cap=0.05)
    if not descent.solved or descent.evaluations > SHORT:
        return {"is_short": False}
    turns = [
        [trial.run_once(solver, problem, cap=5.0).seconds for solver in SOLVERS]
        for _ in range(run.repeats)
    ]
    ours, theirs = map(median, zip(*turns, strict=True))
    return {"is_short": True, "n": problem.n, "seconds": ours, "ratio": ours / theirs}


def report(rows: list[Row], options: Options) -> None:
    small = [row.ratio for row in rows if row.is_short and row.n < 30]
    large = [row.ratio for row in rows if row.is_short and row.n >= 30]
    table = [
        (size, len(ratios), geometric_mean(ratios), median(ratios), sum(r <= 1.5 for r in ratios))
        for size, ratios in {"n < 30": small, "n ≥ 30": large, "All": small + large}.items()
        if ratios
    ]
    header = "Size", "Problems", "Geometric mean", "Median", "At most 1.5"
    print_table(header, table, title="Our time over that of L-BFGS-B")


STUDY = Study(
    measure,
    report,
    problems=lambda options: shifted.problems(0),
    settings={**shifted.SHIFT_SEED, "--repeats": {"type": count, "default": 7}},
    warm_up=lambda run: [trial.warm_up(solver) for solver in SOLVERS],
)
