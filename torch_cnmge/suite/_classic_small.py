"""The classic problems with at most ten variables (35-68)."""

import math
from math import pi

import numpy as np
import torch
from torch import Tensor, cos, exp, sin

from ._definition import ANY, LITERATURE, Definition, Sizes, only_at
from ._terms import columns, fourth, one_to, sum_sq


def _radius(x: Tensor) -> Tensor:
    # Unlike the root of a sum, the norm has a finite gradient at the origin.
    return torch.linalg.vector_norm(x, dim=-1)


@Definition(35, 10, ANY, constants=lambda n: [np.sqrt(one_to(n))])
def griewank(x: Tensor, root_i: Tensor) -> Tensor:
    return 1 + sum_sq(x) / 4000 - cos(x / root_i).prod(-1)


@Definition(36, 2, x0=2)
def levy_13(x: Tensor) -> Tensor:
    wave_a, wave_b = (sin(3 * pi * x) ** 2).unbind(-1)
    bowl_a, bowl_b = ((x - 1) ** 2).unbind(-1)
    return wave_a + bowl_a * (1 + wave_b) + bowl_b * (1 + sin(2 * pi * x[..., 1]) ** 2)


@Definition(37, 2, x0=-2, box=(0, (5, 6)), f_best=-52 / 3 * math.exp(-2))
def hosaki(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (1 + a * (-8 + a * (7 + a * (a / 4 - 7 / 3)))) * b**2 * exp(-b)


@Definition(38, 2)
def beale(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (1.5 + a * (b - 1)) ** 2 + (2.25 + a * (b**2 - 1)) ** 2 + (2.625 + a * (b**3 - 1)) ** 2


@Definition(39, 2, x0=-1, f_best=-1)
def easom(x: Tensor) -> Tensor:
    a, b = cos(x).unbind(-1)
    return -a * b * exp(-sum_sq(x - pi))


@Definition(40, 2)
def price(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (2 * a**3 * b - b**3) ** 2 + (6 * a - b**2 + b) ** 2


@Definition(41, 2, f_best=5 / (4 * pi))
def branin(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    valley = b - 5.1 / (4 * pi**2) * a**2 + 5 / pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10


@Definition(42, 2)
def trecanni(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (a * (a + 2)) ** 2 + b**2


@Definition(43, 2)
def booth(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (a + 2 * b - 7) ** 2 + (2 * a + b - 5) ** 2


@Definition(44, 2)
def matyas(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return 0.26 * sum_sq(x) - 0.48 * a * b


@Definition(45, 2, box=(-3, 4), f_best=-math.sqrt(3) / 2 - pi / 3)
def mccormick(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1


@Definition(46, 4, x0=2, constants=[[8.0, 18.0, 44.0, 114.0]])
def power_sum(x: Tensor, sums: Tensor) -> Tensor:
    square = x**2
    return sum_sq(torch.stack([x, square, square * x, square**2], -2).sum(-1) - sums)


@Definition(47, 4, x0=2)
def colville(x: Tensor) -> Tensor:
    a, b, c, d = x.unbind(-1)
    a1, b1, c1, d1 = (x - 1).unbind(-1)
    valleys = 100 * (a**2 - b) ** 2 + 90 * (c**2 - d) ** 2
    return valleys + a1**2 + c1**2 + 10.1 * (b1**2 + d1**2) + 19.8 * b1 * d1


@Definition(48, 2)
def schaffer_2(x: Tensor) -> Tensor:
    a2, b2 = (x**2).unbind(-1)
    return 0.5 + (sin(a2 - b2) ** 2 - 0.5) / (1 + 0.001 * (a2 + b2)) ** 2


@Definition(49, 2)
def bohachevsky(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return a**2 + 2 * b**2 - 0.3 * cos(3 * pi * a) - 0.4 * cos(4 * pi * b) + 0.7


@Definition(50, 2)
def three_hump_camel(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    a2 = a**2
    return a2 * (2 + a2 * (a2 / 6 - 1.05)) + b * (a + b)


@Definition(51, 2, f_best=-1.03162845349, source=LITERATURE)
def six_hump_camel(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    a2, b2 = a**2, b**2
    return a2 * (4 + a2 * (a2 / 3 - 2.1)) + a * b + 4 * b2 * (b2 - 1)


@Definition(52, 2, f_best=-1)
def drop_wave(x: Tensor) -> Tensor:
    radius = _radius(x)
    return (1 + cos(12 * radius)) / (-2 - radius**2 / 2)


def _perm_constants(n: int) -> list[np.ndarray]:
    i = one_to(n)
    return [i ** -i[:, None], i + 10]


@Definition(53, 4, Sizes(most=50), constants=_perm_constants)
def perm_0_d_beta(x: Tensor, best_powers: Tensor, weights: Tensor) -> Tensor:
    # A tensor of exponents would make the second derivative NaN at zero.
    powers = [x]
    for _ in range(x.shape[-1] - 1):
        powers.append(powers[-1] * x)
    return sum_sq((torch.stack(powers, -2) - best_powers) @ weights)


_HARTMANN_WIDTHS = [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]
_HARTMANN_CENTRES = [
    [0.3689, 0.1170, 0.2673],
    [0.4699, 0.4387, 0.7470],
    [0.1091, 0.8732, 0.5547],
    [0.0381, 0.5743, 0.8828],
]


@Definition(
    54,
    3,
    f_best=-3.862779787333,
    source=LITERATURE,
    constants=[[-1.0, -1.2, -3.0, -3.2], np.array(_HARTMANN_WIDTHS), _HARTMANN_CENTRES],
)
def hartmann_3(x: Tensor, depths: Tensor, widths: Tensor, centres: Tensor) -> Tensor:
    return exp(-(widths * (x.unsqueeze(-2) - centres) ** 2).sum(-1)) @ depths


@Definition(55, 2, x0=0.5, f_best=-3.306868647475, source=LITERATURE)
def trefethen_4(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    waves = exp(sin(50 * a)) + sin(60 * exp(b)) + sin(70 * sin(a)) + sin(sin(80 * b))
    return waves - sin(10 * (a + b)) + sum_sq(x) / 4


@Definition(56, 2, x0=0.1, f_best=-0.003791237220469, source=LITERATURE)
def zettl(x: Tensor) -> Tensor:
    a = x[..., 0]
    return (sum_sq(x) - 2 * a) ** 2 + a / 4


_K = np.arange(10.0)


@Definition(57, 2, constants=[-_K / 10, np.exp(-_K / 10) - 5 * np.exp(-_K)])
def exp2(x: Tensor, minus_t: Tensor, y: Tensor) -> Tensor:
    a, b = columns(x)
    return sum_sq(exp(minus_t * a) - 5 * exp(minus_t * b) - y)


@Definition(
    58,
    2,
    x0=2,
    f_best=-176.5417931367,
    source=LITERATURE,
    constants=[one_to(5), np.stack([one_to(5) - 1, one_to(5) + 1])],
)
def hansen(x: Tensor, k: Tensor, frequencies: Tensor) -> Tensor:
    first, second = (cos(frequencies * x.unsqueeze(-1) + k) @ k).unbind(-1)
    return first * second


@Definition(59, 2, f_best=0.292578632036, source=LITERATURE)
def schaffer_4(x: Tensor) -> Tensor:
    # The usual |a² − b²| gives the same values but spoils second derivatives.
    a2, b2 = (x**2).unbind(-1)
    return 0.5 + (cos(sin(a2 - b2)) ** 2 - 0.5) / (1 + 0.001 * (a2 + b2)) ** 2


@Definition(60, 2, x0=10, box=(-10, 10), f_best=-19.20850256789, source=LITERATURE)
def holder_table(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return -(sin(a) * cos(b)).abs() * exp((1 - _radius(x) / pi).abs())


@Definition(61, 1, box=(0.5, 3), f_best=-0.8690111349895, source=LITERATURE)
def gramacy_lee(x: Tensor) -> Tensor:
    a = x[..., 0]
    return sin(10 * pi * a) / (2 * a) + fourth(a - 1)


@Definition(62, 2, x0=500, box=(-512, 512), f_best=-959.6406627209, source=LITERATURE)
def eggholder(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    b = b + 47
    return -b * sin((b + a / 2).abs().sqrt()) - a * sin((a - b).abs().sqrt())


@Definition(
    63,
    2,
    ANY,
    x0=2,
    box=(0, pi),
    f_best=only_at(2, -1.801303410099),
    source=LITERATURE,
    constants=lambda n: [one_to(n) / pi],
)
def michalewicz(x: Tensor, frequencies: Tensor) -> Tensor:
    return -(sin(x) * sin(frequencies * x**2) ** 20).sum(-1)


BOX_CONSTANTS = [-one_to(10) / 10, np.exp(-one_to(10) / 10) - np.exp(-one_to(10))]


@Definition(64, 3, constants=BOX_CONSTANTS)
def box_betts(x: Tensor, minus_t: Tensor, y: Tensor) -> Tensor:
    a, b, c = columns(x)
    return sum_sq(exp(minus_t * a) - exp(minus_t * b) - c * y)


@Definition(65, 2, box=(-10, 10), f_best=-2.062611870823, source=LITERATURE)
def cross_in_tray(x: Tensor) -> Tensor:
    # exp(100) overflows float32, so half of the exponent is taken outside the tenth root.
    a, b = sin(x).unbind(-1)
    half = exp((50 - _radius(x) / (2 * pi)).abs())
    return -0.0001 * half**0.1 * (half.reciprocal() + (a * b).abs() * half) ** 0.1


@Definition(66, 2)
def himmelblau(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2


@Definition(67, 1, box=(0, 1), f_best=-6.020740055767, source=LITERATURE)
def forrester(x: Tensor) -> Tensor:
    t = 6 * x[..., 0] - 2
    return t**2 * sin(2 * t)


@Definition(68, 2, x0=(0, 1), box=(-2, 2), f_best=3)
def goldstein_price(x: Tensor) -> Tensor:
    # Each of the two usual factors depends on one combination of a and b.
    a, b = x.unbind(-1)
    s, t = a + b, 2 * a - 3 * b
    return (1 + (s + 1) ** 2 * (19 + s * (3 * s - 14))) * (30 + t**2 * (18 + t * (3 * t - 16)))
