"""Where every point is paid for, evaluations go to descents, and to one descent at a time."""

import math
from unittest import mock

import pytest
import scipy.optimize
import torch
from gates import WELL, assert_near, double, wells
from invariants import minimize

import torch_cnmge
from torch_cnmge import Bounds
from torch_cnmge._search.refine import Refinement


def chain(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("n", [2, 10, 40])
def test_the_descent_from_x0_takes_about_as_few_points_as_lbfgsb(n):
    x0, values = torch.linspace(0.2, 1.6, n, dtype=torch.float64), []

    def pair(x):
        values.append(scipy.optimize.rosen(x))
        return values[-1], scipy.optimize.rosen_der(x)

    scipy.optimize.minimize(pair, x0.numpy(), jac=True, method="L-BFGS-B", tol=1e-15)
    needed = next(count for count, value in enumerate(values, 1) if value <= 1e-8)
    result = minimize(chain, x0, vectorized=False, target=1e-8)
    assert result.fun <= 1e-8
    assert result.nfev <= 1.3 * needed + 2
    assert result.nhev <= result.nfev  # Only a very small Jacobian is worth its cost.


def test_a_model_that_fills_the_device_gets_one_point_a_call_and_no_notice():
    generator = torch.Generator().manual_seed(0)
    weights = torch.randn(2, 500, 500, generator=generator) / 22
    calls = []

    def fun(x):
        calls.append(x.tolist())  # Which vmap and a tape would refuse.
        return ((x.repeat(125) @ weights[0]).tanh() @ weights[1] - 0.1).square().mean()

    result = torch_cnmge.minimize(fun, torch.ones(4), max_evals=40)
    assert len(calls) == result.nfev


def rugged(x):
    return (x.square() / 20 - (3 * x).cos()).sum()


def test_a_small_box_is_screened_by_values_alone():
    box = Bounds(-9, 11)
    result = minimize(rugged, double(8, -6, 4), bounds=box, vectorized=False, max_evals=1500)
    assert_near(result.x, 0)
    assert result.njev < 0.7 * result.nfev
    assert result.grad.isfinite().all()


def test_a_target_that_screening_meets_comes_with_its_gradient():
    def steps(x):
        return x.floor().abs().sum() + 1e-3 * x.sin().sum()

    keywords = {"bounds": (-9, 9), "vectorized": False, "target": 1.5, "patience": math.inf}
    result = minimize(steps, double(7.5, -7.5), **keywords)
    assert_near(result.grad, 1e-3 * result.x.cos(), 1e-12)


def test_a_function_that_takes_a_gradient_itself_is_not_screened_without_autograd():
    def fun(x):
        (slope,) = torch.autograd.grad(x.square().sum() / 2, x, create_graph=True)
        return wells(slope)

    result = torch_cnmge.minimize(fun, double(3, 3), bounds=(-5, 5), vectorized=False)
    assert_near(result.x, WELL)


def test_a_few_starts_that_agree_do_not_end_a_search_among_several_minima():
    def both(x):
        return ((x * x - 1) ** 2 + 0.3 * x).sum(), 4 * x * (x * x - 1) + 0.3

    result = torch_cnmge.minimize(both, double(1, 1), jac=True, vectorized=False)
    assert_near(result.x, -1.035579)


def test_higher_minima_are_still_listed():
    result = minimize(wells, double(3, 3), bounds=(-5, 5), vectorized=False)
    assert result.success
    assert len(result.minima) == 4
    x = result.minima.x
    assert_near((x - WELL).abs().minimum((x - 2.746803).abs()), 0)


@pytest.mark.parametrize(("target", "is_polished"), [(-50.0, False), (-1e-3, True)])
def test_a_costly_record_is_polished_early_only_if_that_might_reach_the_target(target, is_polished):
    with mock.patch.object(Refinement, "_polish", autospec=True) as polish:
        minimize(
            lambda x: (x - 1).square().sum(),
            torch.full((3,), 4.0, dtype=torch.float64),
            vectorized=False,
            target=target,
            patience=math.inf,
            callback=lambda result: result.nit >= 4,
        )
    assert polish.called == is_polished
