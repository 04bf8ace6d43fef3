"""Degenerate points, tails, poles, continua and bad scaling."""

import math

import pytest
import torch

import torch_cnmge
from torch_cnmge import Bounds, Options, Status, suite
from torch_cnmge._api.arguments import read_task
from torch_cnmge._api.classifier import classifier
from torch_cnmge._api.landscape import _gradient_field
from torch_cnmge._local.stationary.frame import Frame
from torch_cnmge._verify.stationary.verification import Verifier

D = torch.float64
QUICK = {"patience": 2, "options": Options(lanes=32)}


def stationary_points(fun, x0, dtype=D, **keywords):
    return torch_cnmge.stationary_points(fun, torch.tensor(x0, dtype=dtype), **QUICK | keywords)


def roots(fun, x0, dtype=D, **keywords):
    return torch_cnmge.roots(fun, torch.tensor(x0, dtype=dtype), **QUICK | keywords)


@pytest.mark.parametrize("dtype", [torch.float32, D])
@pytest.mark.parametrize(
    ("fun", "x0", "index", "zero_modes"),
    [
        (lambda x: x[0] ** 4, [1.0], 0, 1),
        (lambda x: x[0] ** 4, [0.0], 0, 1),
        (lambda x: (x[0] - 2) ** 3, [1.0], 0, 1),
        (lambda x: (x[0] + x[1] - 1) ** 4 - (x[0] - x[1]) ** 2, [1.0, 2.0], 1, 1),
        (lambda x: 1e6 * (x[0] - 1) ** 2 - 1e-6 * (x[1] - 2) ** 2, [3.0, 3.0], 1, 0),
        (lambda x: 1e-20 * (x - 1).square().sum(), [3.0, 3.0], 0, 0),
    ],
)
def test_a_lone_point_appears_once_with_its_spectrum(fun, x0, index, zero_modes, dtype):
    points = stationary_points(fun, x0, dtype)
    assert (points.index.tolist(), points.zero_modes.tolist()) == ([index], [zero_modes])


@pytest.mark.parametrize("dtype", [torch.float32, D])
def test_a_double_root_appears_once(dtype):
    found = roots(lambda x: x**3 - 3 * x + 2, 0.5, dtype)  # (x - 1)² (x + 2), with cancellation.
    order = found.x.argsort()
    assert found.x[order].tolist() == pytest.approx([-2, 1], abs=2e-3)
    assert found.zero_modes[order].tolist() == [0, 1]


def test_close_roots_stay_apart_and_a_near_miss_is_no_root():
    assert len(roots(lambda x: (x - 1) * (x - 1.0001), 0.5)) == 2
    assert len(roots(lambda x: (x - 1) ** 2 + 1e-9, 0.5)) == 0


@pytest.mark.parametrize(
    ("fun", "x0", "count"),
    [
        (lambda x: -(-x.square().sum()).exp(), [1.0, 2.0], 1),
        (lambda x: x[0] ** 2 - (-(x[1] ** 2)).exp(), [1.0, 2.0], 1),
        (lambda x: x[0] ** -12 - x[0] ** -6, [1.0], 2),
        (lambda x: x.tanh().sum(), [1.0], 0),
    ],
)
def test_a_fading_gradient_is_no_point(fun, x0, count):
    assert len(stationary_points(fun, x0)) == count


@pytest.mark.parametrize("gap", [12.0, 40.0, 150.0, 1000.0])
def test_a_cluster_in_two_pieces_is_no_point(gap):
    problem, bond = suite.lennard_jones(4), 2 ** (1 / 6)
    field = _gradient_field(read_task(problem.fun, problem.x0))
    dimers = torch.tensor([[0, 0, 0, bond, 0, 0, 0, gap, 0, 0, gap, bond]], dtype=D)
    tetrahedron = (
        torch.tensor([[1, 1, 1, 1, -1, -1, -1, 1, -1, -1, -1, 1]], dtype=D) * bond / 8**0.5
    )
    verify = Verifier(field, Frame.of(field.gate.space), None)
    points, _ = verify(torch.cat([dimers, tetrahedron + gap]))
    assert points.f.tolist() == pytest.approx([-6])


def test_a_pole_is_no_root():
    found = roots(torch.tan, 1.0, bounds=Bounds(-4, 4))
    assert found.x.sort().values.tolist() == pytest.approx([-math.pi, 0, math.pi], abs=1e-12)
    assert len(roots(torch.reciprocal, 1.0, bounds=Bounds(1e-20, 2))) == 0


def test_a_point_on_a_bound_counts_and_one_beyond_does_not():
    def fun(x):
        return ((x**2 - 1) ** 2).sum()

    assert len(stationary_points(fun, [0.3], bounds=Bounds(0, 1))) == 2
    assert len(stationary_points(fun, [0.3], bounds=Bounds(1e-6, 1 - 1e-6))) == 0
    fixed = stationary_points(fun, [0.3, 0.5], bounds=[(-2, 2), (0.5, 0.5)])
    assert fixed.index.tolist() == [0, 0, 1]


def test_a_continuum_ends_at_the_cap_unless_a_key_merges_it():
    def hat(x):
        return (x.square().sum() - 1) ** 2

    ring = stationary_points(hat, [0.5, 0.2])
    assert ring.status == Status.MAX_POINTS
    assert "key" in ring.message
    merged = stationary_points(hat, [0.5, 0.2], key=lambda x: x.square().sum(), patience=3)
    assert (merged.index.tolist(), merged.zero_modes.tolist()) == ([0, 2], [1, 0])


def test_a_function_that_is_nan_in_places_or_everywhere():
    assert stationary_points(lambda x: (x * x.log()).sum(), [2.0]).x.item() == pytest.approx(
        1 / math.e
    )
    assert stationary_points(lambda x: x.sum() * math.nan, [2.0]).status == Status.NONFINITE


def test_a_side_that_runs_off_joins_nothing():
    points = stationary_points(lambda x: (x**3 - 3 * x).sum(), [0.5], bounds=Bounds(-3, 3))
    assert points.connections().pairs.tolist() == [[-1, 0]]


def test_the_lowest_eigenvalues_classify_a_large_point_with_no_matrix():
    n = 4000
    curvatures = torch.linspace(1, 5, n, dtype=D)
    curvatures[:12] = torch.tensor([-3.0] * 3 + [-0.5] * 6 + [0.0] * 3)
    task = read_task(lambda x: (curvatures * x**2 + x**4).sum(), torch.ones(n, dtype=D))
    index, zero_modes = classifier(task)(torch.zeros(1, n, dtype=D))
    assert (index.tolist(), zero_modes.tolist()) == ([9], [3])


def test_a_scale_invariant_function_does_not_stall():
    weights = torch.arange(1.0, 5.0, dtype=D)
    points = stationary_points(
        lambda x: (weights * x**2).sum() / (x @ x),
        [1.0] * 4,
        key=lambda x: x**2 / (x @ x),
        patience=6,
        max_points=4,
    )
    assert points.fun.tolist() == pytest.approx([1, 2, 3, 4])  # The eigenvalues.
    assert (points.index.tolist(), points.zero_modes.tolist()) == ([0, 1, 2, 3], [1] * 4)


@pytest.mark.parametrize("dtype", [torch.float32, D])
def test_the_far_reaches_of_a_curved_valley_hold_no_points(dtype):
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2

    points = stationary_points(rosenbrock, [-1.2, 1.0], dtype, options=Options(lanes=64))
    assert points.x.flatten().tolist() == pytest.approx([1, 1], abs=1e-3)
    double_root = roots(lambda x: (x / 1e6 - 1) ** 2, 1.0, dtype)
    assert double_root.x.tolist() == pytest.approx([1e6], rel=1e-3)
