"""Scalable CUTEst problems in which each term couples a few variables."""

import math

import numpy as np
import torch
from torch import Tensor, cos, exp, sin
from torch.nn.functional import pad

from ._classic_large import eg2, rosenbrock, sinquad
from ._definition import (
    ANY,
    EVEN,
    FOURS,
    REDUCED,
    SEARCH,
    SEARCH_GLOBAL,
    UNBOUNDED,
    Definition,
    Sizes,
    only_at,
)
from ._terms import blocks, fourth, indices, one_to, sum_sq, table

_EVEN_FROM_4 = Sizes(4, step=2)
_CURLY_BEST = -100.316290241  # The least value of q⁴ − 20 q² − 0.1 q.
_ALPHA = table("""
    1.25 1.40 2.40 1.40 1.75 1.20 2.25 1.20 1.00 1.10 1.50 1.60 1.25 1.25 1.20 1.20 1.40
    0.50 0.50 1.25 1.80 0.75 1.25 1.40 1.60 2.00 1.00 1.60 1.25 2.75 1.25 1.25 1.25 3.00
    1.50 2.00 1.25 1.40 1.80 1.50 2.20 1.40 1.50 1.25 2.00 1.50 1.25 1.40 0.60 1.50
""")


def _grid(n: int) -> np.ndarray:
    return one_to(n) / (n + 1)


def _scales(n: int) -> np.ndarray:
    return np.exp(12 * np.arange(n) / (n - 1))


def _alpha_weights(n: int) -> list[np.ndarray]:
    return [16 * _ALPHA[1:n] ** 2]


def _overlapping_fours(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    odd, even = blocks(x, 2)
    return odd[..., :-1], even[..., :-1], odd[..., 1:], even[..., 1:]


def _wood(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    valleys = 100 * (b - a**2) ** 2 + (a - 1) ** 2 + 90 * (d - c**2) ** 2 + (c - 1) ** 2
    return (valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2).sum(-1)


@Definition(71, 10, Sizes(3), x0=-1)
def dixon3dq(x: Tensor) -> Tensor:
    return (x[..., 0] - 1) ** 2 + sum_sq(x[..., 1:-1] - x[..., 2:]) + (x[..., -1] - 1) ** 2


@Definition(72, 2000, ANY, x0=8, f_best=only_at(2000, 12003.284592), source=SEARCH)
def edensch(x: Tensor) -> Tensor:
    square, tail = (x[..., :-1] - 2) ** 2, x[..., 1:]
    return 16 + (square * (square + tail**2) + (tail + 1) ** 2).sum(-1)


@Definition(73, 100, ANY, x0=0)
def fletchcr(x: Tensor) -> Tensor:
    return rosenbrock(x)


@Definition(74, 500, ANY, x0=_grid, f_best=1)
def genrose(x: Tensor) -> Tensor:
    tail = x[..., 1:]
    return 1 + 100 * sum_sq(tail - x[..., :-1] ** 2) + sum_sq(tail - 1)


@Definition(78, 1000, Sizes(3), x0=_grid, f_best=-math.inf, source=UNBOUNDED)
def indef(x: Tensor) -> Tensor:
    return x.sum(-1) + cos(2 * x[..., 1:-1] - (x[..., :1] + x[..., -1:])).sum(-1) / 2


@Definition(80, 1000, ANY, x0=4)
def liarwhd(x: Tensor) -> Tensor:
    return 4 * sum_sq(x**2 - x[..., :1]) + sum_sq(x - 1)


@Definition(84, 1000, ANY, x0=-1)
def nondia(x: Tensor) -> Tensor:
    return (x[..., 0] - 1) ** 2 + 100 * sum_sq(x[..., :1] - x[..., :-1] ** 2)


@Definition(85, 1000, _EVEN_FROM_4, x0=(1, -1))
def nondquar(x: Tensor) -> Tensor:
    ends = (x[..., 0] - x[..., 1]) ** 2 + (x[..., -2] - x[..., -1]) ** 2
    return fourth(x[..., :-2] + x[..., 1:-1] + x[..., -1:]).sum(-1) + ends


@Definition(90, 1000, ANY)
def arwhead(x: Tensor) -> Tensor:
    head = x[..., :-1]
    return ((head**2 + x[..., -1:] ** 2) ** 2 - 4 * head + 3).sum(-1)


@Definition(92, 1000, Sizes(3), box=(0, math.inf))
def bdexp(x: Tensor) -> Tensor:
    pair = x[..., :-2] + x[..., 1:-1]
    return (pair * exp(-pair * x[..., 2:])).sum(-1)


@Definition(93, 1000, Sizes(5), f_best=only_at(1000, 3983.81795058), source=SEARCH_GLOBAL)
def bdqrtic(x: Tensor) -> Tensor:
    s = x**2
    band = s[..., :-4] + 2 * s[..., 1:-3] + 3 * s[..., 2:-2] + 4 * s[..., 3:-1] + 5 * s[..., -1:]
    return sum_sq(3 - 4 * x[..., :-4]) + sum_sq(band)


@Definition(100, 1000, EVEN, f_best=only_at(1000, 1.23324741311), source=SEARCH)
def broydn7d(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    chain = (3 - 2 * x) * x - padded[..., :-2] - 2 * padded[..., 2:] + 1
    first, second = x.chunk(2, -1)
    return (torch.cat([chain, first + second], -1).abs() ** (7 / 3)).sum(-1)


@Definition(101, 1000, _EVEN_FROM_4, x0=lambda n: [-3, -1, -3, -1] + [-2] * (n - 4), f_best=1)
def chainwoo(x: Tensor) -> Tensor:
    return 1 + _wood(*_overlapping_fours(x))


@Definition(102, 50, Sizes(most=50), x0=-1, constants=_alpha_weights)
def chnrosnb(x: Tensor, weights: Tensor) -> Tensor:
    tail = x[..., 1:]
    return (x[..., :-1] - tail**2) ** 2 @ weights + sum_sq(tail - 1)


@Definition(103, 1000, ANY, f_best=lambda n: 1 - n)
def cosine(x: Tensor) -> Tensor:
    return cos(x[..., :-1] ** 2 - x[..., 1:] / 2).sum(-1)


@Definition(
    104,
    1000,
    _EVEN_FROM_4,
    x0=lambda n: [1] + [2] * (n - 1),
    f_best=only_at(1000, 336.423147873),
    source=SEARCH,
)
def cragglvy(x: Tensor) -> Tensor:
    a, b, c, d = _overlapping_fours(x)
    gap = c - d
    quartics = fourth(exp(a) - b) + fourth(gap.tan() + gap) + fourth(a**2)
    return (quartics + 100 * ((b - c) ** 3) ** 2 + (d - 1) ** 2).sum(-1)


@Definition(
    106,
    1000,
    Sizes(11),
    x0=lambda n: 1e-4 * _grid(n),
    f_best=lambda n: _CURLY_BEST * n,
    source=REDUCED,
)
def curly10(x: Tensor) -> Tensor:
    # Sums of 11 neighbours, by doubling; differences of a running sum would lose digits.
    n = x.shape[-1]
    ones = pad(x, (0, 10))
    twos = ones[..., :-1] + ones[..., 1:]
    fours = twos[..., :-2] + twos[..., 2:]
    q = fours[..., :n] + fours[..., 4 : n + 4] + twos[..., 8 : n + 8] + ones[..., 10:]
    return (q * (q * (q**2 - 20) - 0.1)).sum(-1)


@Definition(
    107, 1000, Sizes(3), x0=3, constants=lambda n: [np.convolve(np.ones(n - 2), [1, 100, 100])]
)
def dqdrtic(x: Tensor, weights: Tensor) -> Tensor:
    return x**2 @ weights


@Definition(108, 1000, ANY, x0=2, constants=indices)
def dqrtic(x: Tensor, i: Tensor) -> Tensor:
    return fourth(x - i).sum(-1)


@Definition(109, 1000, ANY, x0=0, f_best=lambda n: 0.5 - n)
def eg2_cutest(x: Tensor) -> Tensor:
    return eg2(x)


@Definition(110, 1000, ANY, x0=2, f_best=only_at(1000, 1108.19471879), source=SEARCH_GLOBAL)
def engval1(x: Tensor) -> Tensor:
    square = x**2
    return ((square[..., :-1] + square[..., 1:]) ** 2 - 4 * x[..., :-1] + 3).sum(-1)


@Definition(
    112,
    50,
    Sizes(most=50),
    x0=-1,
    f_best=only_at(50, 39.9041539201),
    source=SEARCH,
    constants=_alpha_weights,
)
def errinros(x: Tensor, weights: Tensor) -> Tensor:
    tail = x[..., 1:]
    return sum_sq(x[..., :-1] - weights * tail**2) + sum_sq(tail - 1)


@Definition(113, 10, ANY, x0=-1)
def extrosnb(x: Tensor) -> Tensor:
    return (x[..., 0] - 1) ** 2 + 100 * sum_sq(x[..., 1:] - x[..., :-1] ** 2)


def _boundary_value(x: Tensor, load: Tensor) -> Tensor:
    stretch = sum_sq(pad(x, (1, 1)).diff(dim=-1)) / 2
    return stretch + x @ load - (x.shape[-1] + 1) ** 2 * cos(x).sum(-1)


def _boundary_value_best(load: np.ndarray) -> float:
    """Return the least value of the quadratic part, with every cosine counted as 1.

    Moving each coordinate to a multiple of 2π costs at most 2π² (n + 1), which from n = 100 on
    is about 1e-10 of the value or less. For a smaller n this is only a lower bound.
    """
    n = load.size
    if n < 100:
        return math.nan
    tension = np.concatenate([[0], load.cumsum()])
    return -(n + 1) * tension.var() / 2 - n * (n + 1) ** 2


def _fletcbv3_load(n: int) -> np.ndarray:
    return np.full(n, 1.0 + 2 * (n + 1) ** 2)


@Definition(
    114,
    1000,
    ANY,
    x0=_grid,
    f_best=lambda n: 1e-8 * _boundary_value_best(_fletcbv3_load(n)),
    constants=lambda n: [_fletcbv3_load(n)],
)
def fletcbv3(x: Tensor, load: Tensor) -> Tensor:
    return 1e-8 * _boundary_value(x, load)


@Definition(115, 5, ANY, x0=lambda n: [-506] + [-506.2] * (n - 1))
def genhumps(x: Tensor) -> Tensor:
    wave, square = sin(20 * x), x**2
    bowls = (square[..., :-1] + square[..., 1:]).sum(-1)
    return sum_sq(wave[..., :-1] * wave[..., 1:]) + 0.05 * bowls


@Definition(
    121,
    1000,
    ANY,
    x0=one_to,
    f_best=lambda n: 2.31680841979 * n,
    source=REDUCED,
    constants=lambda n: [(3 * np.arange(n) + 1) % n, (7 * np.arange(n) + 4) % n],
)
def noncvxu2(x: Tensor, j: Tensor, k: Tensor) -> Tensor:
    s = x + x.index_select(-1, j) + x.index_select(-1, k)
    return (s**2 + 4 * cos(s)).sum(-1)


@Definition(124, 1000, ANY, x0=2, constants=indices)
def quartc(x: Tensor, i: Tensor) -> Tensor:
    return dqrtic(x, i)


@Definition(
    126,
    1000,
    ANY,
    x0=lambda n: 1 / _scales(n),
    f_best=lambda n: 1 - n,
    constants=lambda n: [_scales(n)],
)
def scosine(x: Tensor, scales: Tensor) -> Tensor:
    return cosine(scales * x)


@Definition(
    127,
    100,
    Sizes(11),
    x0=lambda n: 1e-4 * _scales(n) * _grid(n),
    f_best=lambda n: _CURLY_BEST * n,
    source=REDUCED,
    constants=lambda n: [_scales(n)],
)
def scurly10(x: Tensor, scales: Tensor) -> Tensor:
    return curly10(scales * x)


@Definition(129, 1000, Sizes(3), x0=0.1)
def sinquad_cutest(x: Tensor) -> Tensor:
    return sinquad(x)  # CUTEst's corrected form, SINQUAD2


@Definition(131, 1000, EVEN, x0=(-1.2, 1))
def srosenbr(x: Tensor) -> Tensor:
    u, v = blocks(x, 2)
    return 100 * sum_sq(v - u**2) + sum_sq(u - 1)


@Definition(132, 1000, ANY, constants=lambda n: [one_to(n)[1:]])
def tridia(x: Tensor, i: Tensor) -> Tensor:
    return (x[..., 0] - 1) ** 2 + (2 * x[..., 1:] - x[..., :-1]) ** 2 @ i


@Definition(135, 1000, FOURS, x0=(-3, -1))
def woods(x: Tensor) -> Tensor:
    return _wood(*blocks(x, 4))


def _fletchbv_load(n: int) -> np.ndarray:
    return 2.0 * (n + 1) ** 2 * np.append(-np.ones(n - 1), 1)


@Definition(
    137,
    1000,
    ANY,
    x0=_grid,
    f_best=lambda n: _boundary_value_best(_fletchbv_load(n)),
    constants=lambda n: [_fletchbv_load(n)],
)
def fletchbv(x: Tensor, load: Tensor) -> Tensor:
    return _boundary_value(x, load)


@Definition(
    148,
    3000,
    Sizes(3, step=3),
    x0=2,
    f_best=1,
    constants=lambda n: [(one_to(n) / n) ** 2, (one_to(n // 3) / n) ** 2],
)
def dixmaank(x: Tensor, weights: Tensor, first_weights: Tensor) -> Tensor:
    m = x.shape[-1] // 3
    square = x**2
    near = sum_sq(x[..., :-1] * (x + square)[..., 1:])
    far = sum_sq(x[..., : 2 * m] * square[..., m:])
    ends = (x[..., :m] * x[..., 2 * m :]) @ first_weights
    return 1 + square @ weights + (near + far + ends) / 8
