"""Two problems with known answers, each solved by a default call."""

import time

import torch_cnmge
from torch_cnmge import suite

problems = {
    "Thomson, 32 charges": suite.thomson(32),
    "Lennard-Jones, 13 atoms": suite.lennard_jones(13),
}

print(f"{'problem':<26}{'n':>6}{'found':>13}{'known':>13}{'evaluations':>13}{'seconds':>9}  engine")
for name, problem in problems.items():
    start = time.perf_counter()
    result = torch_cnmge.minimize(problem.fun, problem.x0, bounds=problem.bounds)
    seconds = time.perf_counter() - start
    print(
        f"{name:<26}{problem.n:>6}{result.fun:>13.6f}{problem.f_best:>13.6f}"
        f"{result.nfev:>13,}{seconds:>9.2f}  {result.engine}"
    )
