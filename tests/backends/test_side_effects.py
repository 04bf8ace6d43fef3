"""With vectorized=True, a log in `fun` sees every point, however `fun` reaches that log."""

import math

import pytest
import torch

from torch_cnmge import minimize

SIZES = []


def wells(x):
    return (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2


def logs_in_an_inner_function(x):
    def log():
        SIZES.append(len(x))

    log()
    return wells(x)


def logs_to_a_keyword_default(x, *, sizes=SIZES):
    sizes.append(len(x))
    return wells(x)


@pytest.mark.parametrize("fun", [logs_in_an_inner_function, logs_to_a_keyword_default])
def test_a_log_that_is_reached_indirectly_sees_every_point(fun):
    SIZES.clear()
    x0 = torch.tensor([3.0, 1.0, 2.0], dtype=torch.float64)
    result = minimize(fun, x0, vectorized=True, max_evals=40_000, patience=math.inf)
    assert (result.engine, result.nfev) == ("torch", sum(SIZES))
