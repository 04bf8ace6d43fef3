"""The classic "extended" problems: one function of (u, v), summed over disjoint pairs."""

import math

from torch import Tensor, cos, exp, sin

from ._definition import EVEN, REDUCED, Definition
from ._terms import blocks, fourth


@Definition(19, 1000, EVEN)
def extended_tridiagonal_1(x: Tensor) -> Tensor:
    u, v = blocks(x, 2)
    return ((u + v - 3) ** 2 + fourth(u - v + 1)).sum(-1)


@Definition(23, 1000, EVEN, f_best=lambda n: 0.3865995282465 * n, source=REDUCED)
def extended_psc1(x: Tensor) -> Tensor:
    u, v = blocks(x, 2)
    return ((u * (u + v) + v**2) ** 2 + sin(u) ** 2 + cos(v) ** 2).sum(-1)


@Definition(24, 1000, EVEN, x0=2)
def extended_bd1(x: Tensor) -> Tensor:
    u, v = blocks(x, 2)
    return ((u**2 + v**2 - 2) ** 2 + (exp(u - 1) - v) ** 2).sum(-1)


@Definition(25, 1000, EVEN, f_best=lambda n: n * (1 + math.log(20)) / 40)
def extended_cliff(x: Tensor) -> Tensor:
    u, v = blocks(x, 2)
    gap = u - v
    return (((u - 3) / 100) ** 2 - gap + exp(20 * gap)).sum(-1)


@Definition(27, 1000, EVEN, x0=2000)
def extended_hiebert(x: Tensor) -> Tensor:
    u, v = blocks(x, 2)
    return ((u - 10) ** 2 + (u * v - 50000) ** 2).sum(-1)


@Definition(28, 1000, EVEN, f_best=lambda n: n * math.sqrt(2) * math.exp(-0.1))
def extended_tet(x: Tensor) -> Tensor:
    u, v = blocks(x, 2)
    tilt = 3 * v
    return math.exp(-0.1) * (exp(u + tilt) + exp(u - tilt) + exp(-u)).sum(-1)


@Definition(32, 1000, EVEN, f_best=lambda n: -0.5003121103484 * n, source=REDUCED)
def extended_maratos(x: Tensor) -> Tensor:
    u, v = blocks(x, 2)
    return (u + 100 * (u**2 + v**2 - 1) ** 2).sum(-1)
