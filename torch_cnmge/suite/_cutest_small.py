"""CUTEst problems of a few variables that need no table of data."""

import math

import torch
from torch import Tensor, cos, exp, sin

from ._definition import SEARCH, SEARCH_GLOBAL, UNBOUNDED, Definition
from ._terms import fourth, sum_sq


@Definition(69, 4, x0=0, f_best=5.74438491032, source=SEARCH)
def allinitu(x: Tensor) -> Tensor:
    a, _, c, d = x.unbind(-1)
    a2, b2, c2, _ = (x**2).unbind(-1)
    total, wave = c + d, sin(d) ** 2
    simple = total - 4 + a2 + b2 + total**2 + 2 * sin(c) ** 2 + a2 * b2 + (d - 1) ** 2 + b2**2
    return simple + (c2 + (a + d) ** 2) ** 2 + (a - 4 + wave + b2 * c2) ** 2 + wave**2


@Definition(70, 2, x0=(0, -1), f_best=(1 + math.log(20)) / 20)
def cliff(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    gap = a - b
    return (0.01 * a - 0.03) ** 2 - gap + exp(20 * gap)


@Definition(75, 2, x0=(-5, -7), f_best=20)
def hairy(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    cups = (0.01 + (a - b) ** 2).sqrt() + (0.01 + a**2).sqrt()
    return 30 * (sin(7 * a) * cos(7 * b)) ** 2 + 100 * cups


@Definition(76, 2, x0=(-1.2, 1))
def himmelbb(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    rest = 1 - a
    return (a * b * rest * (1 - b - a * rest**5)) ** 2


@Definition(77, 2, x0=0.5)
def himmelbg(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (2 * a**2 + 3 * b**2) * exp(-a - b)


@Definition(81, 2, x0=(-500, -700), f_best=math.log(1.2))
def loghairy(x: Tensor) -> Tensor:
    return (hairy(x) / 100).log1p()


@Definition(82, 2, x0=(1.1, 0.1), f_best=-1.0000000625)
def maratosb(x: Tensor) -> Tensor:
    return x[..., 0] + 1e6 * (sum_sq(x) - 1) ** 2


@Definition(83, 2, x0=(0.86, 0.72), f_best=-0.04001)
def mexhat(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    bowl = (a - 1) ** 2
    return 1e5 * (1e4 * (b - a**2) ** 2 + bowl - 0.02) ** 2 - 2 * bowl


@Definition(96, 2, x0=2, f_best=-math.inf, source=UNBOUNDED)
def brkmcc(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (a - 2) ** 2 + (b - 1) ** 2 + 0.04 / (1 - a**2 / 4 - b**2) + 5 * (a - 2 * b + 1) ** 2


@Definition(98, 2)
def brownbs(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (a - 1e6) ** 2 + (b - 2e-6) ** 2 + (a * b - 2) ** 2


@Definition(105, 2, x0=(-1.2, 1))
def cube(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (a - 1) ** 2 + 100 * (b - a**3) ** 2


@Definition(111, 3, x0=(1, 2, 0))
def engval2(x: Tensor) -> Tensor:
    a, b, c = x.unbind(-1)
    ring, total = a**2 + b**2 - 1, a + b
    spheres = (ring + c**2) ** 2 + (ring + (c - 2) ** 2) ** 2
    planes = 2 * (total**2 + (c - 1) ** 2)
    return spheres + planes + (a**3 + 3 * b**2 + (5 * c - a + 1) ** 2 - 36) ** 2


@Definition(118, 2, x0=(0, 2), f_best=-math.inf, source=UNBOUNDED)
def himmelbh(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return a**3 - 3 * a + (b - 1) ** 2 + 1


@Definition(125, 2, x0=(-1.2, 1))
def rosenbr(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return 100 * (b - a**2) ** 2 + (a - 1) ** 2


@Definition(128, 2, x0=(4.712389, -1))
def sineval(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return 1000 * (b - sin(a)) ** 2 + a**2 / 4


@Definition(130, 2, x0=(1, 0.1))
def sisser(x: Tensor) -> Tensor:
    a2, b2 = (x**2).unbind(-1)  # CUTEst's corrected form, SISSER2
    return (a2**2 + b2**2) / 0.3333333 - 2 * a2 * b2


@Definition(136, 2, x0=(3, 8), f_best=-18.2)
def zangwil2(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (16 * sum_sq(x) - 8 * a * b - 56 * a - 256 * b + 991) / 15


def _dipole_moments(real: Tensor, imag: Tensor, node_real: Tensor, node_imag: Tensor) -> Tensor:
    """Return A Tᵏ + B Uᵏ for k = 1..3 as (..., 6), real and imaginary parts in turn.

    The arguments are the parts of (A, B) and (T, U), each (..., 2). Real arithmetic keeps the
    function open to torch.compile.
    """
    parts = []
    for _ in range(3):
        real, imag = real * node_real - imag * node_imag, real * node_imag + imag * node_real
        parts += [real, imag]
    return torch.stack(parts, -2).sum(-1)


@Definition(
    138,
    6,
    x0=(0, 0, 1, 1, 1, 1),
    source=SEARCH_GLOBAL,
    constants=[[-0.816, -0.017], [-1.826, -0.754, -4.839, -3.259, -14.023, 15.467]],
)
def heart6ls(x: Tensor, total: Tensor, moments: Tensor) -> Tensor:
    first, node_real, node_imag = x.split(2, -1)
    real, imag = torch.stack([first, total - first], -1).unbind(-2)
    return sum_sq(_dipole_moments(real, imag, node_real, node_imag) - moments)


@Definition(
    139,
    8,
    x0=(0, 1, 0, 1, 1, 1, 1, 1),
    source=SEARCH_GLOBAL,
    constants=[[-1.57, -1.31, -2.65, 2, -12.6, 9.48]],
)
def heart8ls(x: Tensor, moments: Tensor) -> Tensor:
    real, imag, node_real, node_imag = x.split(2, -1)
    totals = (real.sum(-1) + 0.69) ** 2 + (imag.sum(-1) + 0.044) ** 2
    return totals + sum_sq(_dipole_moments(real, imag, node_real, node_imag) - moments)


@Definition(142, 2, x0=(-506, -506.2))
def humps(x: Tensor) -> Tensor:
    a, b = sin(20 * x).unbind(-1)
    return (a * b) ** 2 + 0.05 * sum_sq(x)


@Definition(144, 2, x0=(1e-30, 1))
def nasty(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return ((1e10 * a) ** 2 + b**2) / 2


@Definition(147, 2)
def denschna(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return fourth(a) + (a + b) ** 2 + b.expm1() ** 2
