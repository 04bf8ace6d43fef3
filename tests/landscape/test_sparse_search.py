"""Large sparse systems, against closed forms and dense eigenvalues."""

import math
from functools import partial

import pytest
import torch
from scipy import optimize
from torch.nn.functional import pad

from benchmarks.problems.equations import allen_cahn, bratu, second_derivative
from torch_cnmge import Options, Status, roots, stationary_points
from torch_cnmge._landscape.search import LandscapeSearch

N = 127
ZEROS = torch.zeros(N, dtype=torch.float64)
QUICK = {"patience": 2, "options": Options(lanes=16)}
# The heights of the Bratu equation's two solutions, 2 log cosh(t / 4) with t = √2 cosh(t / 4).
THETAS = [
    optimize.brentq(lambda t: t - 2**0.5 * math.cosh(t / 4), *ends) for ends in ((0, 4), (4, 20))
]
HEIGHTS = [2 * math.log(math.cosh(theta / 4)) for theta in THETAS]


def assert_is_bratu(x, tolerance=1e-3):
    assert sorted(x.amax(1).tolist()) == pytest.approx(HEIGHTS, rel=tolerance)


def dense_index(fun, x):
    jacobians = torch.func.vmap(torch.func.jacrev(fun))(x)
    return (torch.linalg.eigvals(jacobians).real < 0).sum(1).tolist()


@pytest.mark.parametrize("jac", [None, "finite-difference", torch.func.jacrev(bratu)])
def test_both_solutions_of_the_bratu_equation_are_found(jac):
    found = roots(bratu, ZEROS, jac=jac, **QUICK)
    assert_is_bratu(found.x)
    assert found.index.tolist() == dense_index(bratu, found.x)
    assert not found.zero_modes.any()


def test_a_mesh_whose_dense_jacobian_would_not_fit_is_solved():
    found = roots(bratu, ZEROS.new_zeros(5000), max_points=2, options=Options(max_memory=1e8))
    assert_is_bratu(found.x, 1e-6)
    assert sorted(found.index.tolist()) == [4999, 5000]


def test_float32_finds_each_solution_once():
    assert_is_bratu(roots(bratu, ZEROS.float(), **QUICK).x, 1e-2)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_the_units_of_the_unknowns_and_of_the_equations_do_not_matter(size):
    found = roots(lambda u: bratu(u / size) * size**2, ZEROS + size / 10, max_points=2)
    assert_is_bratu(found.x / size)


def test_the_order_of_the_equations_and_a_full_column_do_not_matter():
    def with_ends_and_load(p):
        u = p["u"]
        inside = u.diff(n=2) * (N + 1) ** 2 + p["load"] * u[1:-1].exp()
        return inside, u[-1], p["load"] - 1, u[0]

    x0 = {"u": ZEROS.new_zeros(N + 2), "load": ZEROS.new_ones(())}
    found = roots(with_ends_and_load, x0, max_points=2, options=Options(max_memory=2e6))
    assert_is_bratu(found.x["u"])


def test_each_solution_of_the_allen_cahn_equation_has_its_own_count_of_sign_changes():
    found = roots(partial(allen_cahn, eps=0.09), ZEROS, **QUICK)
    x = found.x[found.x.abs().amax(1) > 1e-6]
    changes = ((x[:, 1:] > 1e-9) != (x[:, :-1] > 1e-9)).sum(1)
    assert len(found) == 7 and sorted(changes.tolist()) == [0, 0, 1, 1, 2, 2]


def test_the_stationary_points_of_its_energy_have_the_known_indices():
    def energy(u):
        return (0.09**2 / 2 * (pad(u, (1, 1)).diff() * (N + 1)) ** 2).sum() + (
            (1 - u**2) ** 2 / 4
        ).sum()

    assert stationary_points(energy, ZEROS, **QUICK).index.tolist() == [0, 0, 1, 1, 2, 2, 3]
    assert stationary_points(energy, ZEROS, index=0, **QUICK).index.tolist() == [0, 0]


def test_ends_that_bounds_fix_leave_the_indices_as_they_are():
    def energy(u):  # Allen-Cahn at ε = 0.2, which has 3 solutions.
        return (0.02 * (u.diff() * (N - 1)) ** 2).sum() + ((1 - u**2) ** 2 / 4).sum()

    found = stationary_points(energy, ZEROS, bounds=[(0, 0), *[(-2, 2)] * (N - 2), (0, 0)], **QUICK)
    assert (found.index.tolist(), found.zero_modes.tolist()) == ([0, 0, 1], [0, 0, 0])


def test_the_index_of_an_unsymmetric_jacobian_is_computed_when_it_is_read():
    def drifting(u):
        return bratu(u) + 30 * (pad(u, (2, 0))[:-2] - u)

    found = roots(drifting, ZEROS, **QUICK)
    assert len(found) == 2 and "index" not in repr(found)
    assert found[1].index.tolist() == dense_index(drifting, found.x)[1:]


@pytest.mark.parametrize(
    "fun",
    [
        lambda u: second_derivative(u) + 4 * u.exp(),  # Beyond the fold at 3.51.
        lambda u: (-u).exp(),
        lambda u: u.tanh() - 1,
        lambda u: 1 / u,
        lambda u: pad(u.diff(), (1, 1)).diff() + (-u.square()).exp(),
        lambda u: pad(u.diff(), (1, 1)).diff() + u.tanh() - 1,
    ],
)
def test_a_tail_a_pole_or_a_near_miss_is_no_root(fun):
    assert len(roots(fun, ZEROS + 1, **QUICK)) == 0


def test_the_rounding_of_a_stiff_mesh_hides_no_tail():
    def tail(u):  # The differences add up to 0, and the rest is negative everywhere.
        return pad(u.diff(), (1, 1)).diff() * 4e4 + u.tanh() - 1

    assert len(roots(tail, ZEROS.float(), **QUICK)) == 0


def test_a_multiple_root_is_found_once_with_all_its_zero_modes():
    found = roots(lambda u: (u - 2) ** 3, ZEROS, **QUICK)
    assert found.zero_modes.tolist() == [N] and (found.x - 2).abs().max() < 1e-6


def test_a_continuum_has_a_zero_mode():
    def chain(u):
        return (u.diff() - 0.1).square().sum()

    found = stationary_points(chain, ZEROS, max_points=3)
    assert (found.zero_modes.tolist(), found.index.tolist()) == ([1] * 3, [0] * 3)
    assert (found.x.diff() - 0.1).abs().max() < 1e-8


def test_bounds_and_budgets_hold():
    assert roots(bratu, ZEROS, bounds=(-1, 1), **QUICK).x.amax().item() == pytest.approx(
        HEIGHTS[0], 1e-3
    )
    for max_evals in (5, 300, 6000):
        found = roots(bratu, ZEROS, max_evals=max_evals, patience=math.inf)
        assert found.status == Status.MAX_EVALS and found.nfev <= max_evals


def test_deflation_turns_lanes_away_from_a_known_root(monkeypatch):
    visits, advance = {}, LandscapeSearch.advance

    def noted(search):
        advance(search)
        visits[search.deflates] = search.catalogue.visits.sum()

    monkeypatch.setattr(LandscapeSearch, "advance", noted)
    for deflates in (True, False):
        monkeypatch.setattr(LandscapeSearch, "deflates", deflates)
        roots(lambda u: second_derivative(u) + 1, ZEROS, patience=1)
    assert visits[True] < 0.75 * visits[False]
