"""Distinct stationary points against time, beside restarted `scipy.optimize.root` and `shgo`.

Each solver runs until it holds the whole known set, or until the cap. `stationary_points` gets the
function alone, with default settings. The two slow peers reach the cap on every seed, so they run
on the first seed only.
"""

import math
import time
from statistics import median

import torch_cnmge
from benchmarks.peers.stationary import DERIVATIVES, PEERS, Clock, discoveries
from benchmarks.problems.landscapes import LANDSCAPES, Landscape
from benchmarks.runner import Options, Row, Run, Study, changed, grouped, print_table

SHARES = (0.5, 0.9, 1.0)
SLOW = ("root-autograd", "shgo")


def measure(run: Run) -> dict:
    """`times` holds the time at which each distinct point was found."""
    problem, clock = LANDSCAPES[run.problem], time.process_time if run.cpu else time.perf_counter
    if run.solver in PEERS:
        times = discoveries(run.solver, run.problem, run.seed, run.cap, clock)
    else:
        times = _our_discoveries(problem, run.seed, run.cap, clock)
    solved = len(times) >= problem.count
    return {"solved": solved, "seconds": times[-1] if solved else run.cap, "times": times}


def _our_discoveries(problem: Landscape, seed: int, cap: float, clock: Clock) -> list[float]:
    times: list[float] = []

    def note(points: torch_cnmge.Points) -> bool:
        times.extend([clock() - start] * (len(points) - len(times)))
        return len(points) >= problem.count

    x0, bounds, start = problem.x0, problem.bounds, clock()
    torch_cnmge.stationary_points(
        problem.fun, x0, bounds=bounds, seed=seed, max_time=cap, callback=note, progress=False
    )
    return times


def report(rows: list[Row], options: Options) -> None:
    table, first = [], {}
    for (name, solver), own in grouped(rows, "problem", "solver").items():
        total = LANDSCAPES[name].count
        medians = [
            median(_time_to(row, math.ceil(share * total)) for row in own) for share in SHARES
        ]
        ratio = min(medians[-1], options.cap) / first.setdefault(name, medians[-1])
        cells = [seconds if seconds < math.inf else "not reached" for seconds in medians]
        cells.append(ratio if medians[-1] < math.inf else f"> {ratio:.3g}")
        table.append((name, solver, total, min(len(row.times) for row in own), *cells))
    shares = [f"{share:.0%}" for share in SHARES]
    header = "Problem", "Solver", "Known", "Fewest found", *shares, "Time ratio"
    print_table(header, table, title="Median seconds to a share of the points")


def _time_to(row: Row, points: int) -> float:
    return row.times[points - 1] if points <= len(row.times) else math.inf


STUDY = Study(
    measure,
    report,
    problems=DERIVATIVES,
    solvers=("cnmge", *PEERS),
    seeds=range(5),
    cap=5,
    settings={"--cpu": {"action": "store_true", "help": "use processor time, on a busy machine"}},
    select=lambda runs, options: [
        r for r in runs if r.solver not in SLOW or r.seed == runs[0].seed
    ],
    warm_up=lambda run: measure(changed(run, problem="styblinski_tang", seed=0, cap=0.3)),
)
