"""CUTEst problems that fit a model to a table of data."""

import numpy as np
from torch import Tensor, exp

from ._classic_small import BOX_CONSTANTS, box_betts
from ._definition import SEARCH, SEARCH_GLOBAL, Definition
from ._terms import columns, one_to, sum_sq, table


@Definition(
    79,
    2,
    x0=(0.3, 0.4),
    f_best=124.362182356,
    source=SEARCH,
    constants=[one_to(10), 2 + 2 * one_to(10)],
)
def jensmp(x: Tensor, i: Tensor, y: Tensor) -> Tensor:
    return sum_sq(exp(i * x.unsqueeze(-1)).sum(-2) - y)


_BARD = [
    one_to(15),
    np.stack([16 - one_to(15), np.minimum(one_to(15), 16 - one_to(15))]),
    table("0.14 0.18 0.22 0.25 0.29 0.32 0.35 0.39 0.37 0.58 0.73 0.96 1.34 2.10 4.39"),
]


@Definition(91, 3, f_best=0.00821487730658, source=SEARCH, constants=_BARD)
def bard(x: Tensor, i: Tensor, weights: Tensor, y: Tensor) -> Tensor:
    return sum_sq(x[..., :1] + i / (x[..., 1:] @ weights) - y)


def _biggs_data(_: int) -> list[np.ndarray]:
    t = one_to(13) / 10
    return [-t, np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)]


@Definition(94, 6, x0=(1, 2, 1, 1, 1, 1), constants=_biggs_data)
def biggs6(x: Tensor, minus_t: Tensor, y: Tensor) -> Tensor:
    x1, x2, x3, x4, x5, x6 = columns(x)
    return sum_sq(x3 * exp(minus_t * x1) - x4 * exp(minus_t * x2) + x6 * exp(minus_t * x5) - y)


@Definition(95, 3, x0=(0, 10, 1), constants=BOX_CONSTANTS)
def box3(x: Tensor, minus_t: Tensor, y: Tensor) -> Tensor:
    return box_betts(x, minus_t, y)


def _brown_dennis_data(_: int) -> list[np.ndarray]:
    t = one_to(20) / 5
    return [t, np.exp(t), np.sin(t), np.cos(t)]


@Definition(
    99,
    4,
    x0=(25, 5, -5, -1),
    f_best=85822.2016264,
    source=SEARCH_GLOBAL,
    constants=_brown_dennis_data,
)
def brownden(x: Tensor, t: Tensor, exp_t: Tensor, sin_t: Tensor, cos_t: Tensor) -> Tensor:
    a, b, c, d = columns(x)
    return sum_sq((a + t * b - exp_t) ** 2 + (c + d * sin_t - cos_t) ** 2)


def _gulf_data(_: int) -> list[np.ndarray]:
    t = one_to(99) / 100
    return [t, 25 + (-50 * np.log(t)) ** (2 / 3)]


@Definition(116, 3, x0=(5, 2.5, 0.15), constants=_gulf_data)
def gulf(x: Tensor, t: Tensor, y: Tensor) -> Tensor:
    a, b, c = columns(x)
    return sum_sq(exp((y - b).abs() ** c / -a) - t)


_KOWALIK = [
    table("4 2 1 0.5 0.25 0.167 0.125 0.1 0.0833 0.0714 0.0624"),
    table("0.1957 0.1947 0.1735 0.1600 0.0844 0.0627 0.0456 0.0342 0.0323 0.0235 0.0246"),
]


@Definition(
    119, 4, x0=(0.25, 0.39, 0.415, 0.39), f_best=3.07800946733e-4, source=SEARCH, constants=_KOWALIK
)
def kowosb(x: Tensor, u: Tensor, y: Tensor) -> Tensor:
    a, b, c, d = columns(x)
    return sum_sq(a * u * (u + b) / (u * (u + c) + d) - y)


_MEYER = [
    45 + 5 * one_to(16),
    table("34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"),
]


@Definition(120, 3, x0=(0.02, 4000, 250), f_best=87.9458551703, source=SEARCH, constants=_MEYER)
def meyer3(x: Tensor, t: Tensor, y: Tensor) -> Tensor:
    a, b, c = columns(x)
    return sum_sq(a * exp(b / (t + c)) - y)


_OSBORNE_A = table("""
    0.844 0.908 0.932 0.936 0.925 0.908 0.881 0.850 0.818 0.784 0.751
    0.718 0.685 0.658 0.628 0.603 0.580 0.558 0.538 0.522 0.506 0.490
    0.478 0.467 0.457 0.448 0.438 0.431 0.424 0.420 0.414 0.411 0.406
""")


@Definition(
    122,
    5,
    x0=(0.5, 1.5, -1, 0.01, 0.02),
    f_best=5.46489469748e-5,
    source=SEARCH,
    constants=[-10.0 * np.arange(33), _OSBORNE_A],
)
def osbornea(x: Tensor, minus_t: Tensor, y: Tensor) -> Tensor:
    x1, x2, x3, x4, x5 = columns(x)
    return sum_sq(x1 + x2 * exp(minus_t * x4) + x3 * exp(minus_t * x5) - y)


_HIMMELBLAU = [
    table("0 0.000428 0.001 0.00161 0.00209 0.00348 0.00525"),
    table("7.391 11.18 16.44 16.20 22.20 24.02 31.32"),
]


@Definition(
    141, 4, x0=(2.7, 90, 1500, 10), f_best=318.571748791, source=SEARCH, constants=_HIMMELBLAU
)
def himmelbf(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    s1, s2, s3, s4 = columns(x**2)
    return 1e4 * sum_sq((s1 + a * (s2 + a * s3)) / (b * (1 + a * s4)) - 1)


_OSBORNE_B = table("""
    1.366 1.191 1.112 1.013 0.991 0.885 0.831 0.847 0.786 0.725 0.746 0.679 0.608
    0.655 0.616 0.606 0.602 0.626 0.651 0.724 0.649 0.649 0.694 0.644 0.624 0.661
    0.612 0.558 0.533 0.495 0.500 0.423 0.395 0.375 0.372 0.391 0.396 0.405 0.428
    0.429 0.523 0.562 0.607 0.653 0.672 0.708 0.633 0.668 0.645 0.632 0.591 0.559
    0.597 0.625 0.739 0.710 0.729 0.720 0.636 0.581 0.428 0.292 0.162 0.098 0.054
""")


@Definition(
    145,
    11,
    x0=(1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5),
    f_best=0.0401377362935,
    source=SEARCH,
    constants=[(one_to(65) + 1) / 10, _OSBORNE_B],
)
def osborneb(x: Tensor, t: Tensor, y: Tensor) -> Tensor:
    level, heights, rate, widths, centres = x.unsqueeze(-1).split([1, 3, 1, 3, 3], -2)
    peaks = (heights * exp(-widths * (t - centres) ** 2)).sum(-2)
    return sum_sq((level * exp(-rate * t)).squeeze(-2) + peaks - y)


_YFIT = [
    np.stack([1 - np.arange(17) / 16, np.arange(17) / 16]),
    table("""
        21.158931 17.591719 14.046854 10.519732 7.0058392 3.5007293 0 -3.5007293 -7.0058392
        -10.519732 -14.046854 -17.591719 -21.158931 -24.753206 -28.379405 -32.042552 -35.747869
    """),
]


@Definition(146, 3, x0=(0.6, -0.6, 20), f_best=6.66972e-13, source=SEARCH_GLOBAL, constants=_YFIT)
def yfitu(x: Tensor, blend: Tensor, y: Tensor) -> Tensor:
    return sum_sq(x[..., 2:] * (x[..., :2] @ blend).tan() - y)
