"""Where a default run's time goes, by sampling the call stack. It needs a Unix timer."""

import signal
from collections import Counter

import torch

import torch_cnmge
from benchmarks.tables import print_table
from torch_cnmge import suite

PROBLEMS = {
    "Himmelblau, n = 2": lambda: suite.get("himmelblau"),
    "Rosenbrock, n = 30": lambda: suite.shifted(suite.get("rosenbrock", 30), 0),
    "Molecular, n = 1000": lambda: suite.shifted(suite.get("molecular_energy"), 0),
    "Cluster, 38 atoms": lambda: suite.lennard_jones(38),
}
OBJECTIVE = "the objective"
# A sample goes to the innermost of these that is on the stack, by (file, function or any).
PARTS = {
    ("tape", "replay"): OBJECTIVE,
    ("caller", "attempt"): OBJECTIVE,
    ("gate", "pull_back"): OBJECTIVE,
    ("rounding", "run"): OBJECTIVE,
    ("native", "_in_blocks"): "native rounds",
    ("batched", "_record"): "recording",
    ("batched", "_compile"): "compiling",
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


def measure(problem: suite.Problem) -> list[str]:
    parts = Counter()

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
    total, inside = parts.total(), parts.pop(OBJECTIVE)
    top = ", ".join(f"{name} {count / total:.0%}" for name, count in parts.most_common(4))
    return [f"{1 - inside / total:.0%}", top]


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_table(
        ["Problem", "Time outside the objective", "Largest parts"],
        ([name, *measure(make())] for name, make in PROBLEMS.items()),
    )
