"""The classic problems with 1000 variables (1-34), except the sums over pairs."""

import math
from math import pi

import numpy as np
import torch
from torch import Tensor, cos, exp, sin

from ._definition import ANY, FOURS, REDUCED, Definition, Sizes
from ._terms import blocks, fourth, indices, one_to, sum_sq


def _molecular_best(n: int) -> float:
    even_term = 1 / math.sqrt(10.60099896 + 4.141720682)  # at x = π
    odd_term = 2 * -0.04111830341048 - even_term
    return (n + 1) // 2 * odd_term + n // 2 * even_term


@Definition(
    1, 1000, ANY, f_best=_molecular_best, source=REDUCED, constants=lambda n: [(-1) ** one_to(n)]
)
def molecular_energy(x: Tensor, sign: Tensor) -> Tensor:
    return (1 + cos(3 * x) + sign * torch.rsqrt(10.60099896 - 4.141720682 * cos(x))).sum(-1)


@Definition(2, 1000, ANY)
def ackley(x: Tensor) -> Tensor:
    # Unlike the root of a sum, the norm has a finite gradient at the origin.
    cone = -0.2 / math.sqrt(x.shape[-1]) * torch.linalg.vector_norm(x, dim=-1)
    return 20 + math.e - 20 * exp(cone) - exp(cos(2 * pi * x).mean(-1))


@Definition(3, 1000, ANY, x0=2)
def levy(x: Tensor) -> Tensor:
    w = (x - 1) / 4  # The usual w less 1, which the squared sines do not notice.
    head, last = w[..., :-1], w[..., -1]
    body = (head**2 * (1 + 10 * sin(pi * head + 1) ** 2)).sum(-1)
    return sin(pi * w[..., 0]) ** 2 + body + last**2 * (1 + sin(2 * pi * last) ** 2)


@Definition(
    4, 1000, ANY, x0=200, box=(-500, 500), f_best=lambda n: 1.272756629373e-5 * n, source=REDUCED
)
def schwefel(x: Tensor) -> Tensor:
    return (418.9829 - x * sin(x.abs().sqrt())).sum(-1)


@Definition(5, 1000, ANY)
def rastrigin(x: Tensor) -> Tensor:
    return 10 * x.shape[-1] + (x**2 - 10 * cos(2 * pi * x)).sum(-1)


@Definition(6, 1000, ANY, f_best=lambda n: -39.16616570377 * n, source=REDUCED)
def styblinski_tang(x: Tensor) -> Tensor:
    square = x**2
    return (square * (square - 16) + 5 * x).sum(-1) / 2


@Definition(7, 1000, ANY, f_best=lambda n: -n * (n + 4) * (n - 1) / 6)
def trid(x: Tensor) -> Tensor:
    return sum_sq(x - 1) - (x[..., 1:] * x[..., :-1]).sum(-1)


@Definition(8, 1000, ANY, constants=indices)
def sum_squares(x: Tensor, i: Tensor) -> Tensor:
    return x**2 @ i


@Definition(9, 1000, ANY)
def sphere(x: Tensor) -> Tensor:
    return sum_sq(x)


@Definition(10, 1000, ANY, constants=lambda n: [one_to(n)[::-1]])
def rotated_hyper_ellipsoid(x: Tensor, weights: Tensor) -> Tensor:
    return x**2 @ weights


@Definition(11, 1000, ANY, x0=5e-5, constants=lambda n: [one_to(n) / 2])
def zakharov(x: Tensor, half_i: Tensor) -> Tensor:
    square = (x @ half_i) ** 2
    return sum_sq(x) + square + square**2


@Definition(12, 1000, ANY, constants=lambda n: [one_to(n)[1:]])
def dixon_price(x: Tensor, i: Tensor) -> Tensor:
    return (x[..., 0] - 1) ** 2 + (2 * x[..., 1:] ** 2 - x[..., :-1]) ** 2 @ i


@Definition(13, 1000, ANY, x0=2)
def rosenbrock(x: Tensor) -> Tensor:
    head = x[..., :-1]
    return 100 * sum_sq(x[..., 1:] - head**2) + sum_sq(head - 1)


@Definition(14, 1000, FOURS, x0=2)
def powell(x: Tensor) -> Tensor:
    a, b, c, d = blocks(x, 4)
    return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + fourth(b - 2 * c) + 10 * fourth(a - d)).sum(-1)


@Definition(15, 1000, ANY, f_best=0.5)
def quartic_with_noise(x: Tensor) -> Tensor:
    return 0.5 + fourth(x).sum(-1)  # As in the paper, 0.5 stands in for the noise.


@Definition(
    16,
    1000,
    ANY,
    box=(-10, 10),
    f_best=lambda n: -12.03124944217 * n,
    source=REDUCED,
    constants=[one_to(5)[:, None], one_to(5)[:, None] + 1],
)
def schubert(x: Tensor, k: Tensor, frequency: Tensor) -> Tensor:
    waves = sin(frequency * x.unsqueeze(-2) + k)  # (..., 5, n)
    return -(waves.sum(-1) @ k[:, 0])


@Definition(17, 1000, ANY, f_best=lambda n: n * (n + 1) / 20, constants=lambda n: [one_to(n) / 10])
def raydan_1(x: Tensor, weights: Tensor) -> Tensor:
    return (exp(x) - x) @ weights


@Definition(18, 1000, ANY, f_best=lambda n: n)
def raydan_2(x: Tensor) -> Tensor:
    return (exp(x) - x).sum(-1)


@Definition(20, 1000, ANY, f_best=lambda n: n * (2 - 2.5 / n) ** 2)
def extended_qp1(x: Tensor) -> Tensor:
    square = x**2
    return sum_sq(square[..., :-1] - 2) + (square.sum(-1) - 0.5) ** 2


@Definition(21, 1000, ANY)
def extended_qp2(x: Tensor) -> Tensor:
    square = x**2
    return sum_sq((square - sin(x))[..., :-1]) + (square.sum(-1) - 100) ** 2


def _qf2_best(n: int) -> float:
    last = np.roots([2 * n, 0, -2 * n, -1]).real.max()
    return n * (last**2 - 1) ** 2 / 2 - last


@Definition(22, 1000, ANY, f_best=_qf2_best, source=REDUCED, constants=lambda n: [one_to(n) / 2])
def quadratic_qf2(x: Tensor, half_i: Tensor) -> Tensor:
    return (x**2 - 1) ** 2 @ half_i - x[..., -1]


@Definition(26, 1000, ANY, constants=lambda n: [one_to(n) / 100])
def perturbed_quadratic_diagonal(x: Tensor, weights: Tensor) -> Tensor:
    return x.sum(-1) ** 2 + x**2 @ weights


@Definition(29, 1000, ANY, f_best=lambda n: one_to(n) @ (1 - np.log(one_to(n))), constants=indices)
def diagonal_1(x: Tensor, i: Tensor) -> Tensor:
    return exp(x).sum(-1) - x @ i


@Definition(
    30,
    1000,
    ANY,
    f_best=lambda n: -n * (n + 1) / 2,
    source="closed form (an infimum, reached to rounding)",
    constants=indices,
)
def diagonal_3(x: Tensor, i: Tensor) -> Tensor:
    return exp(x).sum(-1) - sin(x) @ i


@Definition(31, 1000, ANY, f_best=lambda n: n * math.log(2))
def diagonal_5(x: Tensor) -> Tensor:
    # ln(eˣ + e⁻ˣ). The second derivative of logaddexp overflows; that of softplus does not.
    return (torch.nn.functional.softplus(2 * x, threshold=40) - x).sum(-1)


@Definition(33, 1000, ANY, f_best=lambda n: 0.5 - n)
def eg2(x: Tensor) -> Tensor:
    square = x**2
    return sin(x[..., :1] - 1 + square[..., :-1]).sum(-1) + sin(square[..., -1]) / 2


@Definition(34, 1000, Sizes(3))
def sinquad(x: Tensor) -> Tensor:
    first, middle, last = x.split([1, x.shape[-1] - 2, 1], -1)
    first_squared = first**2
    ends = fourth(first - 1) + (last**2 - first_squared) ** 2
    return ends.squeeze(-1) + sum_sq(sin(middle - last) - first_squared + middle**2)
