"""Functions that are badly scaled, not smooth, not finite or without a minimum."""

import math

import pytest
import torch
from invariants import minimize
from scipy.optimize import linprog

from torch_cnmge import Bounds, Options, Status

WELL = -2.903534027771177  # The lower root of 4t³ - 32t + 5.


def vector(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def wells(x):
    """Eight minima in three variables; the start of all ones is in the basin of the highest."""
    return (x**4 - 16 * x**2 + 5 * x).sum() + (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 2


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
def test_the_units_of_f_do_not_matter(factor, offset):
    result = minimize(lambda x: factor * wells(x) + offset, vector(1, 1, 1), patience=2)
    assert result.success
    assert result.x.tolist() == pytest.approx([WELL] * 3, abs=1e-7)


@pytest.mark.parametrize("units", [(1e-9,) * 3, (1e9,) * 3, (1e-9, 1, 1e9), (1e6, 1e-3, 1e-6)])
def test_the_units_of_x_do_not_matter(units):
    unit = vector(*units)
    result = minimize(lambda x: wells(x / unit), unit, patience=2)
    assert result.success
    assert (result.x / unit).tolist() == pytest.approx([WELL] * 3, abs=1e-7)


@pytest.mark.parametrize("n", [30, 200])
def test_many_coupled_variables_of_very_different_sizes(n):
    unit = torch.logspace(-6, 6, n, dtype=torch.float64)

    def bowl(x):
        z = x / unit - 2
        return z.square().sum() + z.sum().square() + z.pow(4).sum()

    result = minimize(bowl, unit, patience=1)
    assert result.success
    assert (result.x / unit - 2).abs().max() < 1e-6


def test_nan_at_the_start_but_not_elsewhere():
    result = minimize(lambda x: (x - 3 * x.log()).sum(), vector(-2.0), patience=2)
    assert result.success
    assert float(result.x) == pytest.approx(3, abs=1e-9)


def test_a_nan_gradient_at_the_optimum_keeps_the_optimum():
    result = minimize(lambda x: x.square().sum().sqrt(), vector(0, 0, 0), patience=1)
    assert result.success
    assert result.x.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("kink", "n"),
    [
        (lambda d: d.abs().sum(), 3),
        (lambda d: d.abs().sum(), 40),
        (lambda d: d.abs().max(), 5),
        (lambda d: d.cumsum(0).abs().sum(), 8),
        (lambda d: d.square().sum().sqrt(), 10),
    ],
)
def test_a_minimum_at_a_kink(kink, n):
    centre = torch.linspace(-1.3, 2.1, n, dtype=torch.float64)
    result = minimize(lambda x: kink(x - centre) + 1, torch.ones_like(centre), patience=1)
    assert result.success
    assert (result.x - centre).abs().max() < 1e-7


def test_least_absolute_deviations_reach_the_vertex_of_the_linear_programme():
    generator = torch.Generator().manual_seed(1)
    data = torch.randn(40, 6, generator=generator, dtype=torch.float64)
    a, y = data[:, :5], data[:, 5]
    bounds = [(None, None)] * 5 + [(0, None)] * 80
    table = torch.cat([a, torch.eye(40), -torch.eye(40)], 1).numpy()
    vertex = linprog([0] * 5 + [1] * 80, A_eq=table, b_eq=y.numpy(), bounds=bounds)
    result = minimize(lambda w: (a @ w - y).abs().sum(), torch.ones_like(a[0]), patience=0)
    assert result.success
    assert result.x.tolist() == pytest.approx(vertex.x[:5], abs=1e-8)
    assert len(result.minima) == 1


def test_a_periodic_function_with_a_flat_direction_is_not_chased_out_to_rounding_errors():
    result = minimize(lambda t: (t - t.roll(1)).cos().sum(), torch.zeros(7, dtype=torch.float64))
    assert result.success
    assert float(result.fun) == pytest.approx(-7 * math.cos(math.pi / 7), abs=1e-12)


def test_a_start_on_a_plateau():
    result = minimize(lambda x: (x - 3).square().sum().clamp(max=4), vector(-1, 1))
    assert result.success
    assert result.x.tolist() == pytest.approx([3, 3], abs=1e-7)


def test_a_staircase_is_descended_by_values_alone():
    result = minimize(lambda x: (x - 3).abs().floor().sum(), vector(-4, 9))
    assert result.success
    assert result.fun == 0


def test_a_constant_keeps_the_start():
    result = minimize(lambda x: 0 * x.sum() + 7, vector(1, 2))
    assert (result.success, result.status, float(result.fun)) == (True, Status.SETTLED, 7)
    assert result.x.tolist() == [1, 2]


def test_flat_directions_stay_where_they_are_harmless():
    result = minimize(lambda x: (x[0] + x[1] - 3) ** 2 + 1, vector(1, 1, 5), patience=2)
    assert result.success
    assert float(result.x[:2].sum()) == pytest.approx(3, abs=1e-7)
    assert result.x.abs().max() < 1e4


def test_a_start_at_a_maximum_is_left_even_by_one_lane():
    result = minimize(
        lambda x: (x.square() - 1).square().sum(),
        vector(0, 0),
        patience=0,
        options=Options(lanes=1),
    )
    assert result.success
    assert result.fun < 1e-20
    assert result.minima.fun.max() < 1e-20


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_minimum_is_unbounded_and_keeps_the_local_one(dtype):
    result = minimize(lambda x: (x**3 - 3 * x).sum(), vector(0.5, dtype=dtype))
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert result.minima.x.flatten().tolist() == pytest.approx([1], abs=1e-3)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x.sum(),
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: -x.exp().sum(),
        lambda x: -(1 + x.square().sum()).log(),
        lambda x: -1 / (x - 0.3).square().sum(),
        lambda x: x[0].log() + x.square().sum(),
        lambda x: (x[1] - 7).square() - (1 + x[0].square()).log(),
        lambda x: (x[0] - 3.7 * x[1]).square() - x.sum() / 10,
    ],
    ids=["plane", "saddle", "overflow", "slow", "pole", "logarithm", "in one variable", "valley"],
)
def test_other_ways_to_have_no_minimum(fun):
    result = minimize(fun, vector(1, 2))
    assert (result.status, result.success) == (Status.UNBOUNDED, False)


def test_a_well_too_narrow_for_the_dtype_does_not_cut_the_search_short():
    def fun(x):
        spike = (-1e6 * (x.double() - 1.00000003).abs().sum()).exp().float()
        return (x - 1).square().sum() - spike

    assert minimize(fun, vector(1, 1, dtype=torch.float32), patience=4).nit > 4


def test_a_box_gives_an_unbounded_function_a_minimum():
    result = minimize(lambda x: (x**3 - 3 * x).sum(), vector(0.5), bounds=Bounds(-3, 3), patience=2)
    assert (result.success, float(result.x), float(result.fun)) == (True, -3, -18)


def test_nan_everywhere_ends_quickly():
    result = minimize(lambda x: x.sum() * math.nan, vector(1, 2))
    assert (result.status, result.success) == (Status.NONFINITE, False)
    assert result.nit <= 3
    assert result.x.tolist() == [1, 2]


class SpoilGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value, factor):
        return value.clone()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0], None


@pytest.mark.slow
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("spoiled", ["value", "gradient"])
@pytest.mark.parametrize("n", [3, 40])
def test_one_point_in_twenty_is_spoiled(bad, spoiled, n):
    def hostile(x):
        unlucky = (x.detach().sum() * 1e13).sin().mul(1e4).frac().abs() < 0.05
        value = (x**4 - 16 * x**2 + 5 * x).sum() + x.diff().square().sum()
        if spoiled == "value":
            return value + torch.where(unlucky, bad, 0.0)
        return SpoilGradient.apply(value, torch.where(unlucky, bad, 1.0))

    result = minimize(hostile, torch.ones(n, dtype=torch.float64), patience=3)
    assert result.success
    assert (result.x - WELL).abs().max() < 1e-5
