"""The share of an easy call that goes into the verdict, the sizes of zeros and the list of minima.

python -m benchmarks.verdict
"""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

from torch_cnmge import minimize
from torch_cnmge._search import conclusion, default
from torch_cnmge._verify.verdict import Verdict

_T = torch.linspace(0, 4, 50, dtype=torch.float64)
_Y = 2 * (-0.7 * _T).exp() + 0.3
_CALLS = {
    "Bowl, n = 10": (lambda x: (x - 2).square().sum(), 10),
    "Rosenbrock, n = 10": (
        lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
        10,
    ),
    "Decay fit, n = 3": (lambda p: (p[0] * (-p[1] * _T).exp() + p[2] - _Y).square().sum(), 3),
    "Himmelblau, n = 2": (lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, 2),
}
_CHECKS = [
    *((Verdict, name) for name in ("examine", "examine_target")),
    (default, "measure_sizes"),
    (conclusion, "finish_minima"),
]


def share_of_checks(fun: Callable[..., Any], x0: torch.Tensor, target: float | None) -> float:
    spent = 0.0

    def timed(check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            nonlocal spent
            start = time.process_time()
            try:
                return check(*args)
            finally:
                spent += time.process_time() - start

        return call

    minimize(fun, x0, target=target)
    for owner, name in _CHECKS:
        mock.patch.object(owner, name, timed(getattr(owner, name))).start()
    start = time.process_time()
    for seed in range(10):
        minimize(fun, x0, target=target, seed=seed)
    mock.patch.stopall()
    return spent / (time.process_time() - start)


def main() -> None:
    torch.set_num_threads(1)
    print("| Problem | From 1.1 | From 0 | From 1.1, with a target | From 0, with a target |")
    print("|---|---|---|---|---|")
    for name, (fun, n) in _CALLS.items():
        starts = [torch.full((n,), value, dtype=torch.float64) for value in (1.1, 0.0)]
        shares = [share_of_checks(fun, x0, target) for target in (None, 1e-8) for x0 in starts]
        print(f"| {name} | {' | '.join(f'{share:.1%}' for share in shares)} |")


if __name__ == "__main__":
    main()
