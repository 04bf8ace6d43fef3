"""`f_best` is the value at the published minimiser, at the paper's size and at others."""

import math
from math import pi

import numpy as np
import pytest
import torch

from torch_cnmge import suite


def one_to(n):
    return np.arange(1.0, n + 1)


def cosine_minimiser(n):
    # Every argument x[i]² − x[i+1] / 2 is π.
    return np.full(n, (0.5 + math.sqrt(0.25 + 4 * pi)) / 2)


def curly_minimiser(n):
    # Every window of 11 holds one non-zero entry.
    return np.where((n - one_to(n)) % 11 == 0, np.roots([4, 0, -40, -0.1]).max(), 0)


def scales(n):
    return np.exp(np.linspace(0, 12, n))


def eg2_minimiser(n):
    return [(math.sqrt(5 + 6 * pi) - 1) / 2] * (n - 1) + [math.sqrt(1.5 * pi)]


def string_minimiser(load):
    n = len(load)
    return -np.linalg.solve(2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), load)


AT_ZERO = [2, 5, 8, 9, 10, 11, 14, 15, 17, 18, 26, 31, 35, 40, 42, 44, 48, 49, 50, 52, 75, 76, 77]
AT_ZERO += [81, 85, 87, 92, 107, 115, 117, 128, 130, 140, 142, 144, 147, 148]
AT_ONE = [3, 13, 24, 34, 36, 47, 71, 73, 74, 80, 84, 97, 101, 102, 105, 113, 125, 129, 131]
AT_ONE += [133, 135]
# A short entry is repeated to length n.
MINIMISERS = dict.fromkeys(AT_ZERO, 0) | dict.fromkeys(AT_ONE, 1)
MINIMISERS |= {
    1: (1.0391953026, pi),
    4: 420.96874636,
    6: -2.9035340278,
    7: lambda n: one_to(n) * (n + 1 - one_to(n)),
    12: lambda n: 2 ** (2 ** (1 - one_to(n)) - 1),
    16: -0.4913908363,
    19: (1, 2),
    20: lambda n: [math.sqrt(2.5 / n)] * (n - 1) + [0],
    21: lambda n: [0] * (n - 1) + [10],
    22: lambda n: [1] * (n - 1) + [1 + 1 / (4 * n) - 3 / (32 * n**2)],
    23: (-0.1554372359, 0.6945637753),
    25: (3, 3 + math.log(20) / 20),
    27: (10, 5000),
    28: (-math.log(2) / 2, 0),
    29: lambda n: np.log(one_to(n)),
    30: pi / 2 - 12 * pi,
    32: (-1.0012476640, 0),
    33: eg2_minimiser,
    37: (4, 2),
    38: (3, 0.5),
    39: pi,
    41: (pi, 2.275),
    43: (1, 3),
    45: (0.5 - pi / 3, -0.5 - pi / 3),
    46: (1, 2, 2, 3),
    51: (0.0898420131, -0.7126564030),
    53: lambda n: 1 / one_to(n),
    54: (0.1145888767, 0.5556488946, 0.8525469847),
    55: (-0.0244030797, 0.2106124272),
    56: (-0.0298959851, 0),
    57: (1, 10),
    58: (-1.3067077036, -1.4251284283),
    59: (0, 1.2531318315),
    60: (8.0550234757, 9.6645900192),
    61: 0.5485634445,
    62: (512, 404.23180511),
    63: (2.2029055202, pi / 2),
    64: (1, 10, 1),
    65: 1.3494066172,
    66: (3, 2),
    67: 0.7572487578,
    68: (0, -1),
    70: (3, 3 + math.log(20) / 20),
    82: (-1.000000125, 0),
    83: (1 + math.sqrt(0.02001), (1 + math.sqrt(0.02001)) ** 2),
    86: lambda n: math.sqrt((0.25 + 1e-5 * (2 * math.sqrt(n) - 1) / 2) / n),
    88: lambda n: [3 / (4 * n + 1)] + [0] * (n - 1),
    89: lambda n: [0, 1.5 / (4 * n - 3)] + [0] * (n - 2),
    90: lambda n: [1] * (n - 1) + [0],
    94: (1, 10, 1, 5, 4, 3),
    95: (1, 10, 1),
    98: (1e6, 2e-6),
    103: cosine_minimiser,
    106: curly_minimiser,
    108: one_to,
    109: eg2_minimiser,
    111: (0, 0, 1),
    114: lambda n: string_minimiser(np.full(n, 1 + 2 * (n + 1) ** 2)),
    116: (50, 25, 1.5),
    121: 1.895494267 / 3,
    124: one_to,
    126: lambda n: cosine_minimiser(n) / scales(n),
    127: lambda n: curly_minimiser(n) / scales(n),
    132: lambda n: 2 ** (1 - one_to(n)),
    136: (4, 9),
    137: lambda n: string_minimiser(2 * (n + 1) ** 2 * np.array([-1] * (n - 1) + [1])),
}
FIXED = {*range(36, 53), *range(54, 69), 70, 75, 76, 77, 81, 82, 83, 94, 95, 98, 105, 111, 116}
FIXED |= {125, 128, 130, 136, 142, 144, 147}


def value_at_minimiser(problem):
    entry = MINIMISERS[problem.number]
    point = np.resize(entry(problem.n) if callable(entry) else entry, problem.n)
    return problem.fun(torch.tensor(point, dtype=torch.float64)).item()


def test_f_best_is_the_value_at_the_known_minimiser():
    for number in sorted(MINIMISERS.keys() - {114, 137}):
        problem = suite.get(number)
        expected = pytest.approx(problem.f_best, rel=1e-9, abs=1e-9)
        assert value_at_minimiser(problem) == expected, problem.name


def test_f_best_follows_n():
    sizes = dict.fromkeys(MINIMISERS.keys() - FIXED - {114, 137}, (24,)) | {1: (7, 24)}
    for number, ns in sizes.items():
        for n in ns:
            problem = suite.get(number, n)
            assert problem.n == n
            expected = pytest.approx(problem.f_best, rel=1e-9, abs=1e-9)
            assert value_at_minimiser(problem) == expected, problem.name


@pytest.mark.parametrize("name", ["fletcbv3", "fletchbv"])
def test_the_loaded_strings_have_f_best_only_where_the_cosines_are_negligible(name):
    problem = suite.get(name, 200)
    assert value_at_minimiser(problem) == pytest.approx(problem.f_best, rel=1e-7)
    assert math.isnan(suite.get(name, 5).f_best)


def test_a_value_found_by_search_is_not_claimed_at_another_size():
    for number in (63, 72, 93, 100, 104, 110, 112, 123, 134):
        problem = suite.get(number, 12)
        assert math.isnan(problem.f_best)
        assert problem.source == "not known at this size"
        assert not problem.solved(-1e300)
        assert problem.fun(problem.x0).isfinite()
