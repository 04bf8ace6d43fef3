"""The evolution strategy, forward differences, and the moves that need no gradient's help."""

import math

import pytest
import torch
from gates import assert_near, bowl, double, open_gate
from search.parts import search_on

from torch_cnmge import minimize, minimize_batch
from torch_cnmge._api.minimize import minimize_with
from torch_cnmge._local import Goal, Sampler
from torch_cnmge._local.adaptation import Adaptation
from torch_cnmge._local.solver import run_lanes
from torch_cnmge._local.subset import ProblemSubset
from torch_cnmge._problem.tags import NO_TAGS
from torch_cnmge._search.default import Recipe
from torch_cnmge._search.operators import variation

TURN = torch.linalg.qr(torch.arange(36.0).double().view(6, 6).square().sin()).Q
BLIND = {"jac": "finite-difference", "max_evals": 12_000, "patience": math.inf}


def valley(x):
    return (TURN @ (x - 1) * torch.logspace(0, 3, 6, dtype=x.dtype)).square().sum()


@pytest.mark.parametrize("bounds", [None, (-9, 1)])
def test_it_learns_the_shape_of_a_valley_with_a_condition_of_a_million(bounds):
    x = torch.zeros(1, 6, dtype=torch.float64)
    gate, _ = open_gate(valley, x[0], jac="finite-difference", bounds=bounds)
    draw = Sampler(torch.Generator().manual_seed(0), x)
    solver = Adaptation(rounds=900, samples=10, extent=x + 1, draw=draw)
    assert_near(run_lanes(solver, gate, x, NO_TAGS, Goal(xtol=1e-7)).x, 1, 1e-4)


def test_it_solves_steps_on_which_every_gradient_is_zero():
    def steps(x):
        return valley(x).add(1).log().mul(8).floor()

    x0 = torch.full((6,), -2.0, dtype=torch.float64)
    assert minimize(steps, x0, target=0.0, **BLIND).fun == 0
    assert minimize_with(Recipe(has_strategy=False), steps, x0, target=0.0, **BLIND).fun > 0


def test_each_problem_of_a_batch_has_its_own_strategy():
    centres = double(1, 2, -3, 0.5).view(2, 2)
    result = minimize_batch(
        lambda x, c: ((x - c).norm() * 100).floor(), 0 * centres, args=centres, target=0, **BLIND
    )
    assert_near(result.x, centres, 0.01)


def test_a_rough_gradient_takes_half_the_values():
    gate, _ = open_gate(bowl, double(0, 1, 5), jac="finite-difference")
    for rough, values in ((True, 4), (False, 7)):
        before = gate.budget.nfev
        assert_near(gate.evaluate(double(0, 1, 5)[None], NO_TAGS, rough).g, [[-4, -2, 6]], 1e-6)
        assert gate.budget.nfev - before == values


def context_at(fun, x):
    search = search_on(fun, x)
    search.population.parents.f[:, 0] = fun(x)
    return search.evolution.context(ProblemSubset(search.objective, torch.zeros(1).long().numpy()))


def test_a_redraw_changes_few_variables():
    x = torch.linspace(1, 3, 30, dtype=torch.float64)
    changed = (variation.redraw_few(context_at(bowl, x), 50, 2) != x).sum(2)
    assert changed.min() >= 1 and changed.double().mean() < 5
