"""Scalable CUTEst problems in which a term couples all the variables."""

import math

import numpy as np
from torch import Tensor, exp

from ._definition import ANY, REDUCED, SEARCH, SEARCH_GLOBAL, Definition, Sizes, only_at
from ._terms import indices, one_to, sum_sq


def _penalty1_best(n: int) -> float:
    # The minimiser has equal coordinates, at the largest root of the derivative.
    t = np.roots([4 * n, 0, 2e-5 - 1, -2e-5]).real.max()
    return 1e-5 * n * (t - 1) ** 2 + (n * t**2 - 0.25) ** 2


@Definition(86, 1000, ANY, x0=one_to, f_best=_penalty1_best, source=REDUCED)
def penalty1(x: Tensor) -> Tensor:
    return 1e-5 * sum_sq(x - 1) + (sum_sq(x) - 0.25) ** 2


@Definition(87, 1000, ANY, constants=indices)
def power(x: Tensor, i: Tensor) -> Tensor:
    return (x**2 @ i) ** 2


@Definition(
    88,
    10,
    ANY,
    f_best=lambda n: n * (2 * n - 1) / (4 * n + 1),
    constants=lambda n: [one_to(n), one_to(2 * n)],
)
def arglinb(x: Tensor, j: Tensor, i: Tensor) -> Tensor:
    return sum_sq(i * (x @ j).unsqueeze(-1) - 1)


@Definition(
    89,
    10,
    Sizes(3),
    f_best=lambda n: (2 * n**2 + 3 * n - 3) / (4 * n - 3),
    constants=lambda n: [one_to(n)[1:-1], one_to(2 * n - 2)],
)
def arglinc(x: Tensor, j: Tensor, i: Tensor) -> Tensor:
    return 2 + arglinb(x[..., 1:-1], j, i)


@Definition(97, 10, ANY, x0=0.5)
def brownal(x: Tensor) -> Tensor:
    excess = x.sum(-1, keepdim=True) - (x.shape[-1] + 1)
    return sum_sq(x[..., :-1] + excess) + (x.prod(-1) - 1) ** 2


def _half_hilbert(n: int) -> np.ndarray:
    return 0.5 / (one_to(n) + np.arange(n)[:, None])


@Definition(117, 50, ANY, x0=-3, constants=lambda n: [_half_hilbert(n) + 5 * np.eye(n)])
def hilbertb(x: Tensor, matrix: Tensor) -> Tensor:
    return hilberta(x, matrix)


def _penalty2_constants(n: int) -> list[np.ndarray]:
    growth = np.exp(one_to(n) / 10)
    return [one_to(n)[::-1], growth[1:] + growth[:-1]]


@Definition(
    123,
    100,
    Sizes(most=3500),  # Beyond this the squared data overflow float64.
    x0=0.5,
    f_best=only_at(100, 97096.0839547),
    source=SEARCH,
    constants=_penalty2_constants,
)
def penalty2(x: Tensor, weights: Tensor, y: Tensor) -> Tensor:
    e = exp(x / 10)
    tail = e[..., 1:]
    misfit = sum_sq(tail + e[..., :-1] - y) + sum_sq(tail - math.exp(-0.1))
    return (x[..., 0] - 0.2) ** 2 + (x**2 @ weights - 1) ** 2 + 1e-5 * misfit


@Definition(133, 100, ANY, x0=lambda n: 1 - one_to(n) / n, constants=indices)
def vardim(x: Tensor, i: Tensor) -> Tensor:
    offset = x - 1
    square = (offset @ i) ** 2
    return sum_sq(offset) + square + square**2


def _watson_constants(n: int) -> list[np.ndarray]:
    t, degree = one_to(29) / 29, np.arange(n)[:, None]
    # In CUTEst the squared sum stops at 12 terms, whatever n is.
    return [degree * t ** (degree - 1), t**degree * (degree < 12)]


@Definition(
    134,
    31,
    Sizes(12, 31),
    x0=0,
    f_best=only_at(31, 0),
    source=SEARCH_GLOBAL,
    constants=_watson_constants,
)
def watson(x: Tensor, slopes: Tensor, values: Tensor) -> Tensor:
    first_squared = x[..., 0] ** 2
    misfit = sum_sq(x @ slopes - (x @ values) ** 2 - 1)
    return misfit + first_squared + (x[..., 1] - first_squared - 1) ** 2


@Definition(140, 10, ANY, x0=-3, constants=lambda n: [_half_hilbert(n)])
def hilberta(x: Tensor, matrix: Tensor) -> Tensor:
    return (x @ matrix * x).sum(-1)
