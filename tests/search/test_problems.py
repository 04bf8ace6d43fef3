"""A few problems of each kind, solved within evaluation budgets."""

import math

import pytest
import torch
from invariants import minimize

from torch_cnmge import Bounds, Options, Status, suite


def solve(problem, **keywords):
    bounds = problem.bounds and Bounds(*problem.bounds)
    return minimize(problem.fun, problem.x0, bounds=bounds, vectorized=True, **keywords)


@pytest.mark.parametrize(
    ("name", "n", "budget"),
    [
        ("molecular_energy", 1000, 2_000),  # Separable, with many minima.
        ("schwefel", 200, 5_000),
        ("ackley", 200, 10_000),  # Weakly coupled.
        ("trid", 1000, 1_000),  # A badly conditioned band.
        ("fletchbv", 200, 30_000),  # Ripples on a vast bowl.
        ("chainwoo", 200, 30_000),  # A chain with traps.
        ("extended_hiebert", 100, 40_000),  # Narrow valleys, side by side.
        ("penalty1", 300, 2_000),  # Dense.
        ("meyer3", None, 100_000),  # A badly scaled fit.
        ("eggholder", None, 100_000),  # The minimum is on a bound.
        ("easom", None, 50_000),  # A needle.
    ],
)
def test_a_shifted_problem_is_solved_within_its_budget(name, n, budget):
    problem = suite.shifted(suite.get(name, n), 5)
    result = solve(problem, target=problem.target, max_evals=budget, patience=math.inf)
    assert (result.status, result.success) == (Status.TARGET, True)


@pytest.mark.parametrize(
    "problem",
    [
        suite.lennard_jones(13),
        suite.thomson(12),
        suite.rotated(suite.shifted(suite.get("rastrigin", 8), 0), 0),
        suite.rotated(suite.shifted(suite.get("styblinski_tang", 20), 0), 0),
    ],
    ids=lambda problem: problem.name,
)
def test_a_coupled_problem_is_solved_within_its_budget(problem):
    result = solve(problem, target=problem.target, max_evals=200_000, patience=math.inf)
    assert result.status == Status.TARGET


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_default_call_lists_all_four_minima_of_himmelblau(dtype, device):
    result = minimize(suite.get("himmelblau").fun, torch.ones(2, dtype=dtype, device=device))
    known = [(-3.779310, -3.283186), (-2.805118, 3.131313), (3, 2), (3.584428, -1.848127)]
    assert (result.status, result.success) == (Status.SETTLED, True)
    assert sorted(result.minima.x.tolist()) == [pytest.approx(x, abs=1e-3) for x in known]
    assert result.minima.index.tolist() == [0] * 4


def test_the_descent_from_x0_finds_a_well_that_nothing_else_would():
    def hidden_well(x):
        offset = (x - 1).square().sum()
        return torch.where(offset < 1e-4, 1e5 * offset - 9, x.sin().square().sum() / 50 + 1)

    result = minimize(hidden_well, torch.full((30,), 1.001, dtype=torch.float64), patience=0)
    assert float(result.fun) == pytest.approx(-9)


@pytest.mark.parametrize("hess", [None, "hvp"])
def test_a_large_separable_problem_under_a_tight_memory_cap(hess):
    x0 = torch.ones(3000, dtype=torch.float64)
    options = Options(max_memory=(64 if hess is None else 400) * 8 * len(x0))
    result = minimize(lambda x: ((x**2 - 1) ** 2 + 0.3 * x).sum(), x0, hess=hess, options=options)
    assert result.success
    assert (result.x + 1.035579).abs().max() < 1e-6
    assert hess is None or result.nhev > 0


def test_matrix_free_newton_finishes_an_indefinite_coupled_problem():
    n = 300
    mix = torch.randn(n, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    target = mix @ mix.T

    def factorisation(x):
        return (x @ x.T - target).square().sum()

    x0 = torch.randn(n, 5, generator=torch.Generator().manual_seed(1), dtype=torch.float64) / 100
    result = minimize(factorisation, x0, hess="hvp", patience=0, options=Options(lanes=1))
    assert result.success
    assert result.nhev > 0
    torch.testing.assert_close(result.x @ result.x.T, target, atol=1e-9, rtol=0)
