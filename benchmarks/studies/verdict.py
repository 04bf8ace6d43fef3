"""The share of an easy call that goes into testing the answer and listing the minima.

This study times private parts of the package.
"""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

from benchmarks.runner import Options, Row, Run, Study, print_table
from torch_cnmge import minimize
from torch_cnmge._search import conclusion, default
from torch_cnmge._verify.verdict import Verdict

_T = torch.linspace(0, 4, 50, dtype=torch.float64)
_Y = 2 * (-0.7 * _T).exp() + 0.3
# Each function, and its number of variables.
_CALLS = {
    "bowl": (lambda x: (x - 2).square().sum(), 10),
    "rosenbrock": (
        lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
        10,
    ),
    "decay": (lambda p: (p[0] * (-p[1] * _T).exp() + p[2] - _Y).square().sum(), 3),
    "himmelblau": (lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, 2),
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


def measure(run: Run) -> dict:
    fun, n = _CALLS[run.problem]
    starts = [torch.full((n,), value, dtype=torch.float64) for value in (1.1, 0.0)]
    return {
        "shares": [share_of_checks(fun, x0, target) for target in (None, 1e-8) for x0 in starts]
    }


def report(rows: list[Row], options: Options) -> None:
    header = "Problem", "From 1.1", "From 0", "From 1.1, with a target", "From 0, with a target"
    print_table(header, [(row.problem, *(f"{share:.1%}" for share in row.shares)) for row in rows])


STUDY = Study(measure, report, problems=_CALLS)
