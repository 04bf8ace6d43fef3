import math

import pytest
import torch
from invariants import Witness, minimize

import torch_cnmge
from torch_cnmge import Bounds, Constraint, Options, Status, paper, suite
from torch_cnmge._paper.evolution import midpoints, published_seeds
from torch_cnmge._paper.stationary import published_starts
from torch_cnmge._problem.space import Space

QUICK, FEW_STEPS = Options(generations=3, max_steps=40), Options(max_steps=40)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def tilted_well(x):
    """Stationary at -2, 0.5 and 3."""
    return (x**4 / 4 - x**3 / 2 - 2.75 * x**2 + 3 * x).sum()


def test_starts_and_seeds_are_the_published_ones():
    space = Space(tensor([[7.0, 8.0, 9.0]]), None)
    signs = [[1, 1, 1], [-1, -1, -1], [1, 1, -1], [-1, -1, 1]]
    assert published_starts(space)[0].tolist() == [*signs, [1, 2, 3], [3, 2, 1], [7, 8, 9]]
    basic = tensor([signs[0], signs[2], signs[3], signs[1]])
    expected = torch.cat([basic[:1] * 0, *(basic * 10.0**k for k in range(-1, 4))])
    torch.testing.assert_close(published_seeds(space, 21)[0], expected)
    parts = midpoints(tensor([[[0.0], [2.0], [8.0]]]), 2)
    assert [part.flatten().tolist() for part in parts] == [[1, 4], [5]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_cnmtr_reaches_a_saddle(dtype, device):
    x0 = torch.tensor([3.0, 1.0], dtype=dtype, device=device)
    points = paper.cnmtr(lambda x: (x[0] - 1).cosh() - (x[1] + 2) ** 2, x0)
    torch.testing.assert_close(points.x, x0.new_tensor([[1.0, -2.0]]), rtol=0, atol=2e-3)


def test_cnmtr_returns_no_point_where_there_is_none():
    points = paper.cnmtr(lambda x: (x**3 + x).sum(), tensor([1.0]), options=FEW_STEPS)
    assert points.x.shape == (0, 1)


def test_cnmdt_adds_one_new_point_from_the_same_start():
    first = paper.cnmtr(tilted_well, tensor([1.0]))
    torch.testing.assert_close(first.x, tensor([[0.5]]), rtol=0, atol=1e-6)
    both = paper.cnmdt(tilted_well, tensor([1.0]), first)
    assert sorted(both.x.flatten().round(decimals=4).tolist()) in ([-2, 0.5], [0.5, 3])
    assert len(paper.cnmdt(tilted_well, tensor([1.0]), [[-2], [0.5], [3]], options=FEW_STEPS)) == 3


def test_cnmdtm_finds_every_point_in_one_variable():
    points = paper.cnmdtm(tilted_well, tensor([1.0]), options=FEW_STEPS)
    assert sorted(points.x.flatten().round(decimals=4).tolist()) == [-2, 0.5, 3]


def test_deflation_finds_more_than_the_baseline_and_only_true_points():
    points, baseline = (f(camel, tensor([2.0, 2.0])) for f in (paper.cnmdtm, paper.cnmtrm))
    assert 0 < len(baseline) < len(points) <= 15
    x = points.x.clone().requires_grad_()
    assert torch.autograd.grad(camel(x.T).sum(), x)[0].abs().max() <= 1e-6
    assert torch.pdist(points.x).min() > 0.1
    assert (points.fun.diff() >= 0).all()


def test_cnmdtm_stops_at_the_cap_and_at_a_budget():
    capped = paper.cnmdtm(lambda x: x.sin().sum(), tensor([1.0]), max_points=2)
    assert (len(capped), capped.status) == (2, Status.MAX_POINTS)
    witness = Witness(camel)
    cut = paper.cnmdtm(witness, tensor([2.0, 2.0]), max_evals=300)
    assert (cut.status, cut.nfev, witness.count) == (Status.MAX_EVALS, 300, 300)
    assert len(cut) > 0
    assert paper.cnmtrm(camel, tensor([2.0, 2.0]), max_time=0).status == Status.MAX_TIME


def test_qge_finds_a_well_that_only_a_midpoint_reaches():
    def fun(x):
        return -(-((x - 40) ** 2)).sum().exp()

    result = paper.qge(fun, tensor([0.0]), [[30.2], [50.0]], options=Options(generations=1))
    assert result.success
    torch.testing.assert_close(result.x, tensor([40.0]), rtol=0, atol=1e-5)


@pytest.mark.parametrize("supplied", [False, True])
def test_example_of_the_paper(supplied):
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2

    def gradient(x):
        gap = x[1] - x[0] ** 2
        return torch.stack([-400 * x[0] * gap + 2 * (x[0] - 1), 200 * gap])

    jac = gradient if supplied else None
    result = minimize(rosenbrock, tensor([2.0, 2.0]), method="paper", jac=jac, options=QUICK)
    assert result.success
    torch.testing.assert_close(result.x, tensor([1.0, 1.0]))


def test_molecular_energy_at_an_odd_size():
    fun = suite.get(1, n=5).fun
    result = minimize(fun, torch.ones(5).double(), method="paper", vectorized=True, target=-0.5)
    assert result.fun <= -0.5  # Only the lowest minimum, -0.5072, is below that.


def test_bounds_hold_and_a_minimum_on_one_succeeds():
    def fun(x):
        return (x - tensor([5.0, 0.3])).square().sum()

    result = minimize(fun, tensor([0.0, 0.0]), method="paper", bounds=Bounds(-2, 2), options=QUICK)
    assert result.success
    torch.testing.assert_close(result.x, tensor([2.0, 0.3]), rtol=0, atol=1e-5)


def test_several_problems_run_at_once():
    shifts = tensor([[0.3], [-0.7], [1.9]])
    result = torch_cnmge.minimize_batch(
        lambda x, s: tilted_well(x - s) + x.sum(), shifts * 0, args=(shifts,), method="paper"
    )
    assert result.success.all()
    torch.testing.assert_close(result.x - shifts, tensor([[-2.0764]] * 3), rtol=0, atol=1e-3)


def test_a_function_that_is_nan_everywhere_ends():
    result = minimize(lambda x: x.sum() * math.nan, tensor([1.0]), method="paper", options=QUICK)
    assert (result.status, result.success) == (Status.NONFINITE, False)


def test_bad_input_is_named():
    x0 = tensor([1.0, 1.0])
    with pytest.raises(ValueError, match="constraints"):
        torch_cnmge.minimize(camel, x0, method="paper", constraints=Constraint(torch.sum, 0, 1))
    with pytest.raises(ValueError, match="known"):
        paper.cnmdt(camel, x0, x0)
    with pytest.raises(ValueError, match="max_points"):
        paper.cnmdtm(camel, x0, max_points=0)
    with pytest.raises(TypeError, match="seed"):
        paper.cnmtr(camel, x0, seed=1)
