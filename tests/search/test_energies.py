"""Energies with offsets, idle variables, symmetries, collapses and cusps."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from torch_cnmge import Constraint, Status, minimize, minimize_batch

F32, F64 = torch.float32, torch.float64
BOTH = pytest.mark.parametrize("dtype", [F32, F64], ids=["float32", "float64"])
CORNERS = torch.tensor(list(itertools.product((0.0, 1.1), repeat=3)), dtype=F64)
FIVE_ATOMS = -9.103852  # Wales and Doye's table of Lennard-Jones clusters.


def lennard_jones(x):
    r = torch.pdist(x.view(-1, 3))
    return (r**-12 - 2 * r**-6).sum()


def pair(r):
    """Buckingham's, which falls without limit behind a barrier."""
    return 0.75 * math.e ** (14 * (1 - r)) - 1.75 * r**-6


def jittered(atoms):
    return CORNERS[:atoms] + 0.05 * torch.arange(3.0 * atoms).sin().view(-1, 3)


# Each is the function, its start and its lowest value.
PROBLEMS = {
    "ripples": (lambda z: (z.square() / 4 - (4 * z).cos()).sum(), [1.4, -1.7, 0.6], -3.0),
    "valley": (lambda z: 30 * (z[1] - z[0] ** 2) ** 2 + (z[0] - 1) ** 2 + 1, [-1.2, 1.0], 1.0),
    "hinge": (lambda z: (z - 1).square().sum() + 4 * z.sum().clamp(min=0), [0.7, -0.2], 2.0),
    "cluster": (lennard_jones, jittered(5).flatten().tolist(), FIVE_ATOMS),
}


@pytest.mark.slow
@BOTH
@settings(
    max_examples=10,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data())
def test_shifting_rescaling_permuting_and_an_idle_variable_change_nothing(dtype, data):
    loss, start, lowest = PROBLEMS[data.draw(st.sampled_from(list(PROBLEMS)))]
    n, farthest = len(start), 9 if dtype == F32 else 27
    shift = data.draw(st.sampled_from([0, 1, -1])) * 2.0 ** data.draw(st.integers(3, farthest))
    unit, height = (10.0 ** data.draw(st.integers(-6, 6)) for _ in range(2))
    idle = data.draw(st.integers(0, 1))
    order = torch.tensor(data.draw(st.permutations(range(n + idle))))
    x0 = torch.empty(n + idle, dtype=dtype)
    x0[order] = ((torch.tensor(start + [0.3] * idle, dtype=F64) + shift) * unit).to(dtype)

    result = minimize(lambda x: height * loss((x[order[:n]] - shift * unit) / unit), x0)

    assert result.success, result.message
    assert float(result.fun) / height == pytest.approx(lowest, abs=1e-3 if dtype == F32 else 1e-6)
    assert torch.equal(result.x[order[n:]], x0[order[n:]])


@pytest.mark.parametrize(("name", "shift"), [("cluster", 1e4), ("ripples", 1e5)])
def test_a_shift_that_float32_barely_resolves_changes_nothing(name, shift):
    loss, start, lowest = PROBLEMS[name]
    result = minimize(lambda x: loss(x - shift), torch.tensor(start) + shift)
    assert result.success and float(result.fun) == pytest.approx(lowest, abs=1e-3)


def test_a_shift_that_the_dtype_cannot_resolve_is_named():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = minimize(lennard_jones, (jittered(5) + 1e7).float(), max_evals=30_000)
    assert not result.success
    assert "not resolved" in result.message and "float64" in result.message


def test_each_problem_of_a_batch_has_its_own_offset():
    centres = torch.tensor([[0.5], [3e3], [-2e3]])
    result = minimize_batch(
        lambda x, c: ((x - c).square() / 4 - (4 * (x - c)).cos()).sum(),
        centres + torch.tensor([1.4, -1.7]),
        args=(centres,),
    )
    assert result.success.all()
    torch.testing.assert_close(result.x, centres.expand(3, 2), atol=2e-3, rtol=0)


def centred(z):
    """z[0] is a bias before a layer that subtracts the mean, so its gradient is rounding error."""
    outputs = torch.linspace(-1, 2, 7, dtype=z.dtype) * (z[1] - 2) + z[0]
    return (outputs - outputs.mean()).square().mean() + 0.5


@BOTH
def test_a_variable_whose_gradient_is_rounding_error_comes_back_as_it_went_in(dtype):
    x0 = torch.tensor([0.37, -1.0], dtype=dtype)
    result = minimize(centred, x0)
    assert result.success and result.x[0] == x0[0]
    assert (result.minima.x[:, 0] == x0[0]).all()
    assert float(result.x[1]) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    ("fun", "start"),
    [
        (lambda z: (z[0] - 1) ** 2 + (z[0] * (z[1] - 3)) ** 2, [0.0, 0.5]),
        (lambda z: (z[0] - 1) ** 2 + (z[0] - 0.9).relu() * (z[1] - 3) ** 2, [-5.0, 0.5]),
    ],
    ids=["product", "gate"],
)
def test_a_variable_that_is_idle_only_at_the_start_is_optimised(fun, start):
    result = minimize(fun, torch.tensor(start, dtype=F64))
    assert result.success and result.x.tolist() == pytest.approx([1, 3], abs=1e-6)


def test_a_variable_that_only_a_constraint_reads_is_not_held():
    limit = Constraint(lambda z: z[0] - z[1], 0.0, 0.0)
    result = minimize(lambda z: (z[0] - 2) ** 2, torch.ones(2, dtype=F64), constraints=limit)
    assert result.x.tolist() == pytest.approx([2, 2], abs=1e-5)


def test_a_resumed_run_keeps_its_origins_and_its_held_variables(tmp_path):
    def fun(x):
        return centred(x[:2]) + (x[2] - 1e7).square() / 4 - (4 * (x[2] - 1e7)).cos()

    x0, path = torch.tensor([0.37, -1.0, 1e7 + 1.5], dtype=F64), tmp_path / "run.pt"
    whole = minimize(fun, x0, patience=3)
    minimize(fun, x0, patience=3, checkpoint=path, callback=lambda state: state.nit == 2)
    resumed = minimize(fun, x0, patience=3, checkpoint=path)
    assert torch.equal(resumed.x, whole.x) and resumed.x[0] == x0[0]
    assert float(resumed.fun) == pytest.approx(-0.5, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_of_periodic_copies_a_near_one_is_returned_with_its_true_value(seed):
    result = minimize(lambda t: (t - t.roll(1)).cos().sum(), torch.zeros(7, dtype=F64), seed=seed)
    assert result.success and result.x.abs().max() < 20
    assert float(result.fun) == pytest.approx(-7 * math.cos(math.pi / 7), abs=1e-13)
    assert result.minima.fun[0] >= result.fun - 1e-14


@BOTH
def test_the_lowest_proper_minimum_is_listed_beside_a_collapse(dtype):
    result = minimize(lambda x: pair(torch.pdist(x)).sum(), jittered(4).to(dtype))
    # All six bonds of a tetrahedron can have the best length.
    bond = minimize_scalar(pair, bounds=(0.8, 1.2), options={"xatol": 1e-10}).fun
    assert result.status == Status.UNBOUNDED and "`minima`" in result.message
    assert float(result.minima.fun[0]) == pytest.approx(6 * bond, abs=1e-4)


def test_collapses_do_not_prolong_the_search():
    result = minimize(lambda x: pair(torch.pdist(x)).sum(), jittered(7))
    assert result.status == Status.UNBOUNDED and result.nfev < 300_000


@pytest.mark.parametrize("budget", [{}, {"max_evals": 30_000, "patience": math.inf}])
def test_the_lowest_proper_minimum_is_listed_beside_a_runaway(budget):
    def wells(t):
        return -(t**4) / 500 + t**2 / 4 - np.cos(4 * t)

    result = minimize(
        lambda x: (-(x**4) / 500 + x**2 / 4 - (4 * x).cos()).sum(),
        torch.full((2,), 3.0, dtype=F64),
        **budget,
    )
    assert result.status == Status.UNBOUNDED
    assert float(result.minima.fun[0]) == pytest.approx(2 * wells(0), abs=1e-9)


def test_the_angle_between_two_directions_is_a_success_in_float32():
    aim = torch.tensor([0.6, 0.0, 0.8])
    result = minimize(lambda x: (x @ aim / x.norm()).clamp(max=1).acos(), torch.ones(3))
    assert result.success and result.fun < 1e-3


@pytest.mark.slow
def test_minima_on_kinks_are_ranked_in_float32():
    """Eleven points in a unit square are at best 0.398207 apart (Peikert and others, 1992)."""
    start = torch.rand(11, 2, generator=torch.Generator().manual_seed(0))
    result = minimize(lambda x: -torch.pdist(x).min(), start, bounds=(0, 1))
    assert result.success and -float(result.fun) == pytest.approx(0.398207, abs=1e-4)


def test_a_simulation_keeps_its_cell_from_collapsing_and_stops_at_copies_of_one_minimum():
    """Three periodic particles in a plane, and then a cell's matrix, which is best at 5 I."""
    areas = []

    def energy(x):
        x = torch.as_tensor(np.asarray(x)).clone().requires_grad_()
        strain = x[3:] - 5 * torch.eye(2)
        areas.append(float(x[3:].detach().det()))
        value = -(x[:3] - x[:3].roll(1, 0)).cos().sum() + strain.square().sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    start = np.array([[0.1, 0.9], [0.8, -0.4], [-0.5, 0.2], [5.2, 0.0], [0.0, 5.1]])
    result = minimize(energy, start, jac=True, vectorized=False)
    assert result.success and float(result.fun) == pytest.approx(-6, abs=1e-10)
    assert min(areas) > 12
    assert result.nfev < 200


def test_ripples_that_cancel_along_a_diagonal_still_show_their_offset():
    def rastrigin(x):
        return ((x - 1e4) ** 2 + 10 - 10 * (2 * math.pi * (x - 1e4)).cos()).sum()

    result = minimize(rastrigin, 1e4 + torch.tensor([3.25, -2.25]))
    assert result.success and result.fun < 1e-3


def test_a_variable_that_has_an_effect_only_far_across_its_box_is_optimised():
    def fun(x):
        return (x[0] - 1) ** 2 - (1 - (x[1] - 20).abs() / 2).relu()

    result = minimize(fun, torch.zeros(2, dtype=F64), bounds=[(-5, 5), (0, 40)])
    assert result.x.tolist() == pytest.approx([1, 20], abs=1e-6)


def test_a_value_that_comes_from_an_overflow_of_the_norm_is_rejected():
    """The direction of x is never at a right angle to both axes, unless it is computed as zero."""
    result = minimize(lambda x: (x / x.norm()).abs().sum(), torch.tensor([3e18, 4e18]))
    assert float(result.fun) == pytest.approx(1, abs=1e-5)


def test_a_slope_that_is_tiny_only_beside_the_terms_at_the_start_is_followed():
    def fun(x):
        return (1e6 * x[0]) ** 2 + (x[1] - 2 + 1e6 * x[0]) ** 2

    result = minimize(fun, torch.ones(2))
    assert result.success and float(result.x[1]) == pytest.approx(2, abs=1e-2)
