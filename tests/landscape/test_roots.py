"""No false root and no lost one: edges of a domain, tails, near misses, and every scale."""

import math

import numpy as np
import pytest
import torch

import torch_cnmge
from torch_cnmge import Bounds, Options

S, D = torch.float32, torch.float64
QUICK = {"patience": 2, "options": Options(lanes=48)}


def roots(fun, x0, dtype=D, **keywords):
    return torch_cnmge.roots(fun, torch.tensor(x0, dtype=dtype), **QUICK | keywords)


def assert_same(points, expected, rtol=1e-4, atol=0.0):
    """Each of `expected` is there once, and nothing else is."""
    expected = torch.tensor(expected, dtype=D).view(len(expected), -1)
    found = points.x.double().view(-1, 1, expected.shape[1])
    matches = torch.isclose(found, expected, rtol=rtol, atol=atol).all(2)
    assert matches.sum(0).tolist() == [1] * len(points), points


NO_ROOT = {
    "edge of log": (lambda x: (x.log().sum(), x.sum() - 1), [0.3, 0.6], D),
    "edge of sqrt": (lambda x: 1e6 * (x.sqrt() + 1e-8), 1.0, S),
    "pole": (lambda x: (x - 1) ** -2, 2.0, S),
    "jump": (lambda x: x - 1 + torch.where(x > 1, 1e-3, -1e-3), 2.0, S),
    "tail": (lambda x: (-x).exp(), 1.0, S),
    "rounded tail": (lambda x: x / (1 + x) - 1, 1.0, S),
    "tail in a sum": (lambda x: ((-1e4 * x[0]).exp() + x[1] - 1, x[1] - 1), [1.0, 1.0], D),
    "underflow": (lambda x: (-400 * (x - 1) ** 2).exp() + (-400 * (x + 2) ** 2).exp(), 1.0, S),
    "near miss": (lambda x: x**2 + 1e-6, 1.0, S),
    "tiny near miss": (lambda x: x**2 + 1e-24, 1.0, D),
    "near misses far out": (lambda x: x.sin() + 1.001, 1.0, S),
    "parallel lines": (lambda x: (x.sum() - 1, x.sum() - 1.001), [1.0, 1.0], S),
}


@pytest.mark.parametrize("name", NO_ROOT)
def test_a_system_with_no_root_gives_none(name):
    assert roots(*NO_ROOT[name]).x.tolist() == []


@pytest.mark.parametrize(
    ("fun", "dtype", "bounds", "expected"),
    [
        (lambda x: x.log() + 27, S, None, [math.exp(-27)]),
        (lambda x: x.sqrt() - 1e-6, S, Bounds(0, math.inf), [1e-12]),
        (lambda x: x.sqrt() * (x - 1), D, Bounds(0, 3), [0, 1]),
        (lambda x: (1 - x**2).sqrt(), S, None, [-1, 1]),
        (lambda x: (x - 0.25).log() + 25, D, None, [0.25 + math.exp(-25)]),
    ],
)
def test_a_root_at_the_edge_of_the_domain_is_found(fun, dtype, bounds, expected):
    found = roots(fun, 0.5, dtype, bounds=bounds)
    assert_same(found, expected, rtol=1e-5 if dtype == S else 1e-14)


@pytest.mark.parametrize("dtype", [S, D])
def test_tiny_roots_stay_distinct_beside_a_variable_of_size_one(dtype):
    found = roots(lambda x: ((x[0] - 1e-12 * x[1]) * (x[0] - 2e-12), x.sum() - 1), [1, 1], dtype)
    assert_same(found, [[1e-12, 1], [2e-12, 1]])
    assert not found.zero_modes.any()


def test_the_ions_of_a_strong_acid():
    found = roots(lambda c: (c.prod() - 1e-14, c[0] - c[1] - 0.01), [0, 0], S, bounds=Bounds(0, 1))
    assert_same(found, [[0.01, 1e-12]])


@pytest.mark.parametrize(
    ("fun", "expected", "atol"),
    [
        (lambda x: (x - 1e-9) ** 2 * (x - 2e-9) ** 3, [1e-9, 2e-9], 0),
        (lambda x: x.exp() - 1 - x, [0], 1e-7),  # Rounding leaves many zeros around this one.
        (lambda x: x.sin() - x, [0], 1e-6),
    ],
)
def test_a_multiple_root_appears_once(fun, expected, atol):
    found = roots(fun, 1.0)
    assert_same(found, expected, atol=atol)
    assert found.zero_modes.all()


@pytest.mark.parametrize("seed", range(5))
def test_planted_factors_at_any_scale_from_a_zero_start(seed):
    rng, dtype = np.random.default_rng(seed), (S, D)[seed % 2]
    size, weights = 10.0 ** (-12, 12, 0)[seed % 3], 10 ** rng.uniform(-12, 12, 2)
    a, b, c = -rng.uniform(1, 2), rng.uniform(1, 2), rng.uniform(0.5, 1)

    def system(x):
        u, v = x / size
        return weights[0] * (u - a) * (u - b), weights[1] * (v - c * u)

    found = torch_cnmge.roots(system, torch.zeros(2, dtype=dtype))
    assert_same(found, [[size * u, size * c * u] for u in (a, b)])


def test_a_continuum_of_roots_is_not_taken_for_a_tail():
    found = roots(lambda x: (x.sum() - 1, 2 * x.sum() - 2), [1.0, 1.0], max_points=20)
    assert found.x.sum(1).tolist() == pytest.approx([1] * 20)


@pytest.mark.parametrize("dtype", [S, D])
def test_stationary_points_are_verified_in_the_same_way(dtype):
    def find(fun):
        return torch_cnmge.stationary_points(fun, torch.ones(2, dtype=dtype), **QUICK)

    wells = find(lambda x: ((1e6 * x[0]) ** 2 - 1) ** 2 + (x[1] - 1) ** 2)
    assert_same(wells, [[-1e-6, 1], [1e-6, 1], [0, 1]], atol=1e-12)
    assert (wells.index.tolist(), wells.zero_modes.tolist()) == ([0, 0, 1], [0, 0, 0])
    assert_same(find(lambda x: (x * x.log()).sum() + 26 * x[0]), [[math.exp(-27), 1 / math.e]])
    assert len(find(lambda x: x.log().sum())) == 0


def test_a_jacobian_may_be_a_sparse_tensor():
    found = roots(
        lambda x: x**2 - 4, [1.0], jac=lambda x: (2 * x).diag().to_sparse(), vectorized=False
    )
    assert sorted(found.x.flatten().tolist()) == pytest.approx([-2, 2])


def test_differenced_jacobians_find_a_double_root_and_no_near_miss():
    found = roots(lambda x: (x - 1) ** 2 * (x + 2), 0.5, jac="finite-difference")
    assert_same(found, [-2, 1])
    assert len(roots(lambda x: x.sin() + 1.01, 1.0, S, jac="finite-difference")) == 0
