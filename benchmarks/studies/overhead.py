"""Where the time of a default call goes, by sampling the call stack.

This study needs a Unix timer, and names private parts of the package.
"""

import signal
from collections import Counter

import torch_cnmge
from benchmarks.runner import Options, Row, Run, Study, print_table
from torch_cnmge import suite

PROBLEMS = {
    "himmelblau-2": lambda: suite.get("himmelblau"),
    "rosenbrock-30": lambda: suite.shifted(suite.get("rosenbrock", 30), 0),
    "molecular_energy-1000": lambda: suite.shifted(suite.get("molecular_energy"), 0),
    "cluster-38": lambda: suite.lennard_jones(38),
}
OBJECTIVE = "the objective"
# A sample counts for the innermost of these (module, function) that is on the stack.
PARTS = {
    ("tape", "replay"): OBJECTIVE,
    ("caller", "_outputs"): OBJECTIVE,
    ("gate", "pull_back"): OBJECTIVE,
    ("interpreter", "interpret"): OBJECTIVE,
    ("native", "_in_blocks"): "native rounds",
    ("batched", "_record"): "recording",
    ("tape", "compile"): "compiling",
    ("native", "_round"): "compiling",
    ("gate", "run"): "the gate",
    ("systems", "definite_step"): "Newton's solves",
    ("newton", "measure"): "forming Hessians",
    ("solver", "run_lanes"): "steps",
    ("population", "admit"): "selection",
    ("evolve", "evolve"): "operators",
    ("evolve", "explore"): "operators",
    ("conclusion", "conclude"): "the verdict",
}
_SAMPLES = 2000


def measure(run: Run) -> dict:
    problem, parts = PROBLEMS[run.problem](), Counter()

    def sample(_, frame):
        while frame is not None:
            place = frame.f_globals["__name__"].rpartition(".")[2], frame.f_code.co_name
            if place in PARTS:
                break
            frame = frame.f_back
        parts["the rest" if frame is None else PARTS[place]] += 1

    torch_cnmge.minimize(problem.fun, problem.x0, patience=0)
    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    while parts.total() < _SAMPLES:
        torch_cnmge.minimize(problem.fun, problem.x0, patience=3)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return {"shares": {part: samples / parts.total() for part, samples in parts.most_common()}}


def report(rows: list[Row], options: Options) -> None:
    table = []
    for row in rows:
        parts = [f"{part} {share:.0%}" for part, share in row.shares.items() if part != OBJECTIVE]
        table.append((row.problem, f"{1 - row.shares.get(OBJECTIVE, 0):.0%}", ", ".join(parts[:4])))
    print_table(("Problem", "Time outside the objective", "Largest parts"), table)


STUDY = Study(measure, report, problems=PROBLEMS)
