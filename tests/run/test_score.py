"""`score` chooses among the minima of a function that gives the same value twice."""

import pytest
import torch
from batch.cases import bowl, start

from torch_cnmge import Constraint, minimize, minimize_batch


def tilted_wells(x):
    """On [-1, 1]^n each corner is a minimum, with a gradient that is far from zero."""
    return (0.5 * x - x * x).sum()


def slope(x):
    return 0.5 - 2 * x


def near_ones(x):
    return bowl(x, 1.0)


@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (tilted_wells, {}),
        (tilted_wells, {"max_evals": 600, "patience": float("inf")}),
        (tilted_wells, {"jac": slope}),
        (lambda x: (tilted_wells(x), slope(x)), {"jac": True}),
        (tilted_wells, {"jac": "finite-difference"}),
    ],
)
def test_a_higher_minimum_that_score_chooses_has_its_gradient(fun, keywords):
    result = minimize(fun, start(2) / 4, bounds=(-1, 1), score=near_ones, **keywords)
    assert result.x.tolist() == [1, 1] and result.minima.fun[0] < result.fun
    torch.testing.assert_close(result.grad, slope(result.x))


def test_a_minimum_that_score_chooses_has_its_own_violation():
    limit = Constraint(lambda x: x**3, lower=-2, upper=3)
    result = minimize(tilted_wells, start(2) / 4, constraints=limit, score=near_ones)
    torch.testing.assert_close(result.x, torch.full_like(result.x, 3 ** (1 / 3)))
    assert result.success and result.maxcv == (result.x**3 - 3).max().clamp_min(0)


def test_each_problem_of_a_batch_has_the_gradient_at_its_chosen_minimum():
    def fun(x, tilt):
        return (tilt * x - x * x).sum()

    tilts = torch.tensor([0.5, -0.5, 0.25], dtype=torch.float64)
    result = minimize_batch(fun, start(3, 2) / 4, args=(tilts,), bounds=(-1, 1), score=near_ones)
    assert (result.x == 1).all()
    torch.testing.assert_close(result.grad, tilts[:, None] - 2 * result.x)


@pytest.mark.parametrize("is_closure", [False, True])
def test_score_sees_the_trial_point_through_a_closure_over_the_module(is_closure):
    net = torch.nn.Sequential(torch.nn.Linear(1, 1, bias=False), torch.nn.Dropout(0.0))
    before = torch.nn.init.constant_(net[0].weight, -3.0).clone()

    @torch.no_grad()
    def score(copy):
        return abs((net if is_closure else copy).eval()(torch.ones(1)).item() - 1)

    result = minimize(lambda m: tilted_wells(m[0].weight), net, bounds=(-3, 1), score=score)
    assert result.x["0.weight"] == 1 and result.score == 0
    assert net.training and net[1].training and net[0].weight == before
