"""Eight problems of the CEC 2006 session on constrained optimisation (Liang et al., 2006).

Each formula takes a sequence of variables and a module with `sin`, so that the same lines serve
torch and NumPy. Constraints are g(x) <= 0, or h(x) = 0 where `equality` is set.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torch_cnmge import Bounds, Constraint

TOLERANCE = 1e-6  # On the violation, and on the relative error of the value.


@dataclass(frozen=True)
class ConstrainedProblem:
    name: str
    objective: Callable
    conditions: Callable
    lower: list[float]
    upper: list[float]
    f_best: float
    equality: bool = False

    def start(self, seed: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
        """A uniform draw from the box."""
        lower, upper = (torch.tensor(end, dtype=torch.float64) for end in (self.lower, self.upper))
        generator = torch.Generator().manual_seed(seed)
        share = torch.rand(len(lower), generator=generator, dtype=torch.float64)
        return lower.lerp(upper, share).to(dtype)

    def fun(self, x: torch.Tensor) -> torch.Tensor:
        return self.objective(x.unbind(), torch)

    def constraint_values(self, x: torch.Tensor) -> torch.Tensor:
        return torch.stack(self.conditions(x.unbind()))

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper)

    @property
    def constraint(self) -> Constraint:
        return Constraint(self.constraint_values, 0.0 if self.equality else -math.inf, 0.0)

    def violation(self, x) -> float:
        """The largest violation of a constraint or a bound, worked out in plain floats."""
        x = [float(value) for value in x]
        excess = [abs(value) if self.equality else value for value in self.conditions(x)]
        excess += [max(a - v, v - b) for a, v, b in zip(self.lower, x, self.upper, strict=True)]
        return max(0.0, *excess)

    def error(self, x: np.ndarray) -> float:
        """How far the value lies above the published optimum, relative to that optimum."""
        return (float(self.objective(x, np)) - self.f_best) / abs(self.f_best)

    def is_solved_by(self, x: np.ndarray) -> bool:
        return self.error(x) <= TOLERANCE and self.violation(x) <= TOLERANCE


def _g01(x, _):
    return 5 * sum(v - v**2 for v in x[:4]) - sum(x[4:])


def _g01_conditions(x):
    pairs = [2 * (x[i] + x[j]) + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    caps = [x[9 + i] - 8 * x[i] for i in range(3)]
    return pairs + caps + [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)]


def _g04(x, _):
    return 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141


def _g04_conditions(x):
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def _g06(x, _):
    return (x[0] - 10) ** 3 + (x[1] - 20) ** 3


def _g06_conditions(x):
    height = (x[1] - 5) ** 2
    return [100 - (x[0] - 5) ** 2 - height, (x[0] - 6) ** 2 + height - 82.81]


def _g07(x, _):
    weights, centres = (1, 4, 1, 2, 5, 7, 2, 1), (10, 5, 3, 1, 0, 11, 10, 7)
    bowl = sum(w * (v - c) ** 2 for w, c, v in zip(weights, centres, x[2:], strict=True))
    return x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + bowl + 45


def _g07_conditions(x):
    a, b, c, d, e, f, g, h, i, j = x
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        2 * b - 8 * a + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        6 * b - 3 * a + 12 * (i - 8) ** 2 - 7 * j,
    ]


def _g08(x, library):
    waves = library.sin(2 * math.pi * x[0]) ** 3 * library.sin(2 * math.pi * x[1])
    return -waves / (x[0] ** 3 * (x[0] + x[1]))


def _g08_conditions(x):
    return [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2]


def _g09(x, _):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _g09_conditions(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _g11(x, _):
    return x[0] ** 2 + (x[1] - 1) ** 2


def _g11_conditions(x):
    return [x[1] - x[0] ** 2]


def _g24(x, _):
    return -x[0] - x[1]


def _g24_conditions(x):
    a, b = x
    return [b - 2 * (a * (a - 2)) ** 2 - 2, b - 4 * ((a - 1) * (a - 3)) ** 2]


_LISTED = (
    ("g01", _g01, _g01_conditions, [0] * 13, [1] * 9 + [100] * 3 + [1], -15.0),
    ("g04", _g04, _g04_conditions, [78, 33, 27, 27, 27], [102] + [45] * 4, -30665.538671783332),
    ("g06", _g06, _g06_conditions, [13, 0], [100, 100], -6961.81387558015),
    ("g07", _g07, _g07_conditions, [-10] * 10, [10] * 10, 24.30620906818),
    ("g08", _g08, _g08_conditions, [0, 0], [10, 10], -0.0958250414180359),
    ("g09", _g09, _g09_conditions, [-10] * 7, [10] * 7, 680.630057374402),
    # The report's 0.7499 lets the equality be missed by 1e-4. Where it holds, the least is 3/4.
    ("g11", _g11, _g11_conditions, [-1, -1], [1, 1], 0.75, True),
    ("g24", _g24, _g24_conditions, [0, 0], [3, 4], -5.50801327159536),
)
PROBLEMS = {row[0]: ConstrainedProblem(*row) for row in _LISTED}
