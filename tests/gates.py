"""Small objectives with known derivatives, and a gate to call them through."""

import warnings
from contextlib import contextmanager

import torch

from torch_cnmge._api.arguments import read_task


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def bowl(x):
    """Lowest, at 0, where every entry is 2."""
    return (x - 2).square().sum()


def wells(x):
    """Styblinski-Tang: lowest where every entry is WELL, with a higher minimum at 2.746803."""
    return (x**4 - 16 * x**2 + 5 * x).sum() / 2


WELL = -2.903534


def open_gate(fun, x0, **keywords):
    """The inspected objective, and its second derivatives."""
    curvature = read_task(fun, x0, **keywords).open()
    return curvature.objective, curvature


@contextmanager
def notices():
    """Collects the text of every warning, repeats included."""
    texts = []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_, **__: texts.append(str(message))
        yield texts


def assert_near(actual, expected, tol=1e-5):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected.expand_as(actual), rtol=tol, atol=tol)
