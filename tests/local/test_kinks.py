"""Minima on kinks: the right value, or no success."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from invariants import minimize
from scipy import optimize
from torch.nn import functional

from torch_cnmge import Bounds, Constraint, Options, Status, minimize_batch
from torch_cnmge._graph.authorship import Authorship
from torch_cnmge._graph.kinks import may_have_kinks, smoothed
from torch_cnmge._graph.recording import record

F64 = torch.float64
QUICK = {"patience": 0, "options": Options(lanes=1)}


def hidden_abs(z):
    """A kink that no smooth form stands in for."""
    return torch.where(z > 0, z, -z)


def in_place(x):
    total = torch.zeros(2, dtype=F64)
    total[0] = x.clone().abs_().sum()
    total += functional.relu(x * 1, inplace=True).sum()
    return total


OPERATIONS = {
    "abs": abs,
    "clamp": lambda x: x.clamp(-0.5, max=0.5),
    "open clamp": lambda x: x.clamp(torch.full_like(x, -math.inf), 0 * x),
    "minimum": lambda x: torch.minimum(x, x.flip(1)),
    "max": lambda x: x.max(dim=0, keepdim=True).values,
    "amin": lambda x: x.amin((0, 1)),
    "norm": lambda x: x.norm(dim=1),
    "norm 1": lambda x: torch.linalg.vector_norm(x, 1),
    "norm inf": lambda x: torch.linalg.norm(x, math.inf, 1),
    "l1_loss": lambda x: functional.l1_loss(x, x.flip(1)),
    "nested": lambda x: (x.abs() - 0.5).relu().max(),
    "in place": in_place,
}


def graph_of(fun, x):
    return record(lambda x: (fun(x),), [x], Authorship(fun)).graph


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_a_smooth_form_equals_its_operation_once_the_multipliers_are_right(operation):
    x = torch.tensor([[0.3, -1.2, 0.7], [-0.4, 0.9, 2.0]], dtype=F64, requires_grad=True)
    graph = graph_of(operation, x)
    slopes = smoothed(graph, [x], ())[2]
    smooth, right = smoothed(graph, [x], (slopes, torch.ones_like(slopes)))[0], operation(x)
    torch.testing.assert_close(smooth, right)
    torch.testing.assert_close(*(torch.autograd.grad(t.sum(), x) for t in (smooth, right)))
    assert not smoothed(graph, [x], (0 * slopes + 0.5, slopes.abs() + 30))[0].allclose(right)


@pytest.mark.parametrize(
    "kinked",
    [*OPERATIONS.values(), hidden_abs, lambda x: x.square() ** 0.5, lambda x: x.sort().values],
)
def test_a_graph_shows_whether_there_may_be_kinks(kinked):
    def smooth(x):
        return (x @ x.T).exp()[0].square().sum() + torch.stack([x[1], x[0].sin()]).logsumexp(0)

    x = torch.tensor([[0.3, -1.2, 0.7], [-0.4, 0.9, 2.0]], dtype=F64)
    assert not may_have_kinks(graph_of(smooth, x))
    assert may_have_kinks(graph_of(lambda x: smooth(x).sum() + kinked(x).sum(), x))


def regression(n, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(2 * n + 3, n))
    return a, a @ rng.normal(size=n) + rng.normal(size=len(a))


@pytest.mark.parametrize("absolute", [torch.abs, hidden_abs])
def test_least_deviations_under_linear_constraints_and_bounds(absolute):
    a, b = regression(4)
    (m, n), eye = a.shape, np.eye(len(a))
    right = optimize.linprog(
        np.r_[np.zeros(n), np.ones(2 * m)],
        A_eq=np.r_[np.c_[a, eye, -eye], [np.r_[np.ones(n), np.zeros(2 * m)]]],
        b_eq=np.r_[b, 1],
        bounds=[(-0.2, None)] * n + [(0, None)] * 2 * m,
    ).fun
    a, b = map(torch.tensor, (a, b))
    result = minimize(
        lambda x: absolute(a @ x - b).sum(),
        torch.zeros(n, dtype=F64),
        bounds=Bounds(-0.2, math.inf),
        constraints=Constraint(torch.sum, 1.0, 1.0),
        **QUICK,
    )
    assert result.success
    assert float(result.fun) == pytest.approx(right, rel=1e-7)


@pytest.mark.slow
def test_projection_onto_the_l1_ball():
    point, ball = torch.tensor([2.0, -1.5, 0.3, 0.1], dtype=F64), lambda x: x.abs().sum()
    limit = Constraint(ball, upper=1.0)
    result = minimize(lambda x: (x - point).square().sum(), 0 * point, constraints=limit, **QUICK)
    assert result.success
    np.testing.assert_allclose(result.x, [0.75, -0.25, 0, 0], atol=1e-7)


def total_variation(absolute, n=304):
    """The data are chosen so that a staircase is optimal."""
    rng = np.random.default_rng(0)
    right = rng.normal(size=n // 4).repeat(4)
    steps = np.diff(right)
    slopes = np.where(steps == 0, rng.uniform(-0.9, 0.9, n - 1), np.sign(steps))
    y = torch.tensor(right - np.diff(np.r_[0, slopes, 0]))

    def fun(x):
        return (x - y).square().sum() / 2 + absolute(x.diff()).sum()

    return fun, torch.tensor(right)


@pytest.mark.slow
def test_total_variation_in_hundreds_of_variables():
    fun, right = total_variation(torch.abs)
    result = minimize(fun, 0 * right, **QUICK)
    assert result.success
    assert float(result.fun) == pytest.approx(float(fun(right)), rel=1e-8)


@pytest.mark.slow
def test_a_stall_on_hundreds_of_unknown_kinks_is_no_success():
    fun, right = total_variation(hidden_abs)
    result = minimize(fun, 0 * right, **QUICK)
    assert result.fun > fun(right) * (1 + 1e-6)
    assert not result.success


def test_a_lasso_of_hundreds_of_variables_in_float32_and_unequal_units():
    rng, n = np.random.default_rng(3), 320
    a = rng.normal(size=(2 * n, n)) / n**0.5
    z = rng.normal(size=n) * (rng.random(n) < 0.3)
    subgradient = np.where(z == 0, rng.uniform(-0.9, 0.9, n), np.sign(z))
    b = a @ (z + np.linalg.solve(a.T @ a, subgradient / 4))  # So that z is optimal.
    a, b, z, unit = (torch.tensor(t).float() for t in (a, b, z, 10 ** rng.uniform(-1, 1, n)))

    def fun(x):
        return (a @ (x / unit) - b).square().sum() / 2 + (x / unit).abs().sum() / 4

    result = minimize(fun, unit, **QUICK)
    assert result.success
    assert float(result.fun) == pytest.approx(float(fun(z * unit)), rel=1e-5)


def test_batch_of_group_penalties():
    y = torch.randn(3, 4, 2, dtype=F64, generator=torch.Generator().manual_seed(0))
    result = minimize_batch(
        lambda x, y: (x - y).square().sum() / 2 + x.norm(dim=1).sum(), y, args=(y,), **QUICK
    )
    assert result.success.all()
    np.testing.assert_allclose(
        result.x, y * (1 - 1 / y.norm(dim=2, keepdim=True)).relu(), atol=1e-6
    )


@pytest.mark.parametrize("curvature", [1.0, 3e6])
def test_a_point_on_kinks_needs_a_proof_however_strong_the_curvature(curvature):
    def fun(x):
        return 1 + (curvature * x.square() + x.abs() + x / 2).sum()

    x0, proof = torch.ones(2, dtype=F64), "torch_cnmge._search.kinks._Proof."
    assert minimize(fun, x0, patience=0).success
    with mock.patch(proof + "by_smoothing"), mock.patch(proof + "by_restarts"):
        assert not minimize(fun, x0, patience=0).success


def test_budget_holds_while_kinks_are_smoothed():
    a, b = map(torch.tensor, regression(3))
    fun, x0 = lambda x: (a @ x - b).abs().max(), torch.zeros(3, dtype=F64)
    whole = minimize(fun, x0, **QUICK).nfev
    assert minimize(fun, x0, max_evals=whole - 100, **QUICK).status == Status.MAX_EVALS


def test_a_fault_of_the_device_is_not_taken_for_a_function_without_smooth_forms():
    fault = RuntimeError("CUDA error: an illegal memory access was encountered")
    a, b = map(torch.tensor, regression(3))
    with (
        mock.patch("torch_cnmge._local.smoothing.function.on_lanes", side_effect=fault),
        pytest.raises(RuntimeError, match="CUDA error"),
    ):
        minimize(lambda x: (a @ x - b).abs().max(), torch.zeros(3, dtype=F64), **QUICK)
