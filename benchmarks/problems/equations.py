"""Differential equations with several solutions.

Each is in central differences on a uniform mesh. The counts are of the continuous problem:

- Bratu, u'' + exp(u) = 0 on [0, 1] with zero ends: 2, in closed form.
- Allen-Cahn, ε² u'' + u - u³ = 0 on [0, 1] with zero ends: 2 ⌊1/(πε)⌋ + 1 (Chafee and
  Infante 1974).
- Carrier, ε² y'' + 2 (1 - x²) y + y² = 1 on [-1, 1] with zero ends: 8 at ε = 1/5 and 36 at ε = 1/20
  (two, and two more for each bifurcation that Chapman and Farrell list, arXiv 1609.08842).
- Allen-Cahn on the unit square, δ² Δu + u - u³ = 0 with δ = 0.04, u = 1 on two opposite sides and
  -1 on the others: Farrell, Birkisson and Funke (2015) found 3.
"""

import math
from functools import partial

import torch
from torch.nn.functional import pad


def second_derivative(u, length=1.0):
    return pad(u, (1, 1)).diff(n=2) * ((len(u) + 1) / length) ** 2


def bratu(u):
    return second_derivative(u) + u.exp()


def allen_cahn(u, eps):
    return eps**2 * second_derivative(u) + u - u**3


def carrier(y, eps):
    x = torch.linspace(-1, 1, len(y) + 2, dtype=y.dtype)[1:-1]
    return eps**2 * second_derivative(y, 2.0) + 2 * (1 - x**2) * y + y**2 - 1


def square(u, delta=0.04):
    side = math.isqrt(len(u))
    u = u.view(side, side)
    bend = pad(u, (1, 1), value=1.0).diff(n=2) + pad(u, (0, 0, 1, 1), value=-1.0).diff(n=2, dim=0)
    return delta**2 * (side + 1) ** 2 * bend + u - u**3


# The residuals of each equation, and the number of its solutions.
EQUATIONS = {
    "Bratu": (bratu, 2),
    **{
        f"Allen-Cahn {eps}": (partial(allen_cahn, eps=eps), 2 * int(1 / (math.pi * eps)) + 1)
        for eps in (0.2, 0.1, 0.075, 0.06, 0.05)
    },
    "Carrier 0.2": (partial(carrier, eps=0.2), 8),
    "Carrier 0.05": (partial(carrier, eps=0.05), 36),
    "Square": (square, 3),
}
