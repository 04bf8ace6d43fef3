"""Linear and quadratic programs, which are solved exactly, and the detection of linear entries."""

import math

import numpy as np
import pytest
import torch
from invariants import minimize
from scipy import optimize

from benchmarks.problems.cec2006 import PROBLEMS
from torch_cnmge import Bounds, Constraint, Options, Status, minimize_batch
from torch_cnmge._linalg.polytope import Polytope, nearest_point

F32, F64 = torch.float32, torch.float64
QUICK = {"patience": 0, "options": Options(lanes=4)}
UNITS = [(1.0, 1.0, 1.0), (1e-12, 1e12, 1e-12), (1e12, 1e-12, 1e12), (1e-9, 1e-9, 1e9)]


def program(seed, n=5, m=12):
    """A cost, and rows <= limits that exclude the origin and bound the cost."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(m, n))
    limits = rows @ rng.uniform(1, 2, n) + rng.uniform(0.1, 1, m)
    return -rng.uniform(0.1, 1, m) @ rows, rows, limits


def by_scipy(cost, rows, limits):
    return optimize.linprog(cost, rows, limits, bounds=(None, None)).x


def test_nearest_point_of_a_cone_is_that_of_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    rows, points = rng.normal(size=(20, 9, 4)), rng.normal(size=(20, 4, 1))
    rows[:, -1] = rows[:, 0]
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    zero = torch.zeros(20, 9, 1, dtype=F64)
    cone = Polytope(torch.tensor(rows), zero - math.inf, zero, zero + 1e-13, zero + 1e-15)
    found = nearest_point(cone, torch.tensor(points), zero + 1, 50).point[..., 0]
    for a, p, q in zip(rows, points[..., 0], found, strict=True):
        # SciPy 1.15's `nnls` is wrong where two columns are equal.
        weights = optimize.lsq_linear(a.T, p, (0, np.inf), "bvls", tol=1e-14).x
        np.testing.assert_allclose(q, p - a.T @ weights, atol=1e-9)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-12), (F32, 1e-4)])
@pytest.mark.parametrize(("of_x", "of_f", "of_c"), UNITS)
def test_linear_program_from_zero_in_any_units(of_x, of_f, of_c, dtype, tol):
    right = by_scipy(*program(0))
    cost, rows, limits = (torch.tensor(a, dtype=dtype) for a in program(0))
    result = minimize(
        lambda x: of_f * (cost @ (x / of_x)),
        torch.zeros_like(cost),
        constraints=Constraint(lambda x: of_c * (rows @ (x / of_x)), upper=of_c * limits),
        **QUICK,
    )
    assert result.success
    np.testing.assert_allclose(result.x / of_x, right, atol=tol)


def test_degenerate_quadratic_program_with_repeated_equalities():
    rng = np.random.default_rng(1)
    right, rows, root = rng.normal(size=4), rng.normal(size=(7, 4)), rng.normal(size=(4, 4))
    q = root @ root.T
    cost = -q @ right - rows[:2].sum(0) - 0.5  # All seven rows pass through the answer.
    right, rows, q, cost = map(torch.tensor, (right, rows, q, cost))
    total = Constraint(torch.sum, right.sum(), right.sum())
    limits = [Constraint(lambda x: rows @ x, upper=rows @ right), total, total]
    result = minimize(lambda x: x @ q @ x / 2 + cost @ x, 0 * right, constraints=limits, **QUICK)
    assert result.success
    np.testing.assert_allclose(result.x, right, atol=1e-12)


def test_batch_of_programs_in_different_units_with_two_that_have_no_answer():
    cost, rows, limits = (np.stack(part) for part in zip(*map(program, range(5)), strict=True))
    right = np.stack([by_scipy(*problem) for problem in zip(cost, rows, limits, strict=True)])
    rows[3, 1], limits[3, 1] = -rows[3, 0], -limits[3, 0] - 0.01
    rows[4, :, 0], cost[4, 0] = -abs(rows[4, :, 0]), -1.0
    units = np.array([[1e-12], [1.0], [1e12], [1e-12], [1e6]])
    data = torch.tensor(rows), torch.tensor(limits * units)
    result = minimize_batch(
        torch.dot,
        torch.zeros(5, 5, dtype=F64),
        args=(torch.tensor(cost),),
        constraints=Constraint(lambda x, a, b: a @ x - b, upper=0.0, args=data),
        **QUICK,
    )
    assert result.success.tolist() == [True, True, True, False, False]
    assert result.status[3:].tolist() == [Status.INFEASIBLE, Status.UNBOUNDED]
    np.testing.assert_allclose(result.x[:3].numpy() / units[:3], right[:3], atol=1e-12)


def test_a_contradiction_in_small_units_is_seen_from_a_large_start():
    tiny = [Constraint(torch.sum, lower=2e-12), Constraint(torch.sum, upper=1e-12)]
    result = minimize(lambda x: x @ x, torch.ones(2, dtype=F64), constraints=tiny, **QUICK)
    assert result.status == Status.INFEASIBLE


def test_descents_keep_to_a_linear_equality():
    sums = []

    def fun(x):
        sums.append(x.detach().sum(1))
        return (x - 3).cosh().sum(1)

    plane = Constraint(lambda x: x.sum(1), 1.0, 1.0)
    x0, target = torch.arange(4.0, dtype=F64), 4 * math.cosh(2.75) + 1e-9
    keywords = {"vectorized": True, "target": target, "options": Options(lanes=8)}
    result = minimize_batch(fun, x0[None], constraints=plane, **keywords)
    rounds = [total for total in sums if len(total) == 8]
    assert result.success and len(rounds) > 2
    np.testing.assert_allclose(torch.cat(rounds), 1.0, atol=1e-12)


def test_an_entry_that_is_linear_only_near_the_start_is_not_trusted():
    bent = Constraint(lambda x: x[1] - (x[0] - 50).relu().square(), lower=0.0)
    result = minimize(lambda x: x[1] - x[0], torch.ones(2, dtype=F64), constraints=bent, **QUICK)
    assert result.success
    np.testing.assert_allclose(result.x, [50.5, 0.25], atol=1e-7)


def test_far_more_curved_entries_than_variables():
    angles = torch.arange(90, dtype=F64) * math.tau / 90
    points = torch.stack([angles.cos() + 2, angles.sin() - 1], dim=1)
    covers = Constraint(lambda x: (points - x[:2]).square().sum(1) - x[2], upper=0.0)
    result = minimize(lambda x: x[2], torch.zeros(3, dtype=F64), constraints=covers, **QUICK)
    assert result.success
    np.testing.assert_allclose(result.x, [2, -1, 1], atol=1e-9)


def test_a_search_whose_starts_agree_ends_at_once_and_a_rugged_one_goes_on():
    g04 = PROBLEMS["g04"]
    result = minimize(g04.fun, g04.start(0), bounds=g04.bounds, constraints=g04.constraint)
    assert result.success and result.nfev < 2000
    assert float(result.fun) == pytest.approx(g04.f_best, rel=1e-12)
    rugged = minimize(
        lambda x: (x.square() - 10 * (math.tau * x).cos()).sum(),
        torch.full((5,), 3.0, dtype=F64),
        bounds=Bounds(-5.0, 5.0),
        constraints=Constraint(torch.sum, upper=4.0),
        callback=lambda result: result.nit == 2,
    )
    assert rugged.status == Status.CALLBACK


@pytest.mark.parametrize("dtype", [F64, F32])
def test_minimum_at_the_tip_of_a_cone(dtype):
    cost, rows, _ = (torch.tensor(a, dtype=dtype) for a in program(2, n=3, m=6))
    cone = Constraint(lambda x: rows @ x, upper=0.0)
    result = minimize(lambda x: cost @ x, torch.ones_like(cost), constraints=cone, **QUICK)
    assert result.success
    np.testing.assert_allclose(result.x, 0.0, atol=1e-12)
