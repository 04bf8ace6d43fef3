import math

import pytest
import torch
from invariants import minimize

import torch_cnmge
from benchmarks.problems.cec2006 import PROBLEMS
from torch_cnmge import Bounds, Constraint, Options, Status, minimize_batch

ROOT_HALF = math.sqrt(0.5)
QUICK = {"patience": 0, "options": Options(lanes=2)}


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def square(x):
    return x.square().sum()


CIRCLE, DISC = Constraint(square, 1.0, 1.0), Constraint(square, upper=1.0)


def assert_near(actual, expected, tol=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected.expand_as(actual), rtol=0, atol=tol)


@pytest.mark.parametrize("name", PROBLEMS)
def test_cec_2006_problem_reaches_its_published_optimum(name):
    problem = PROBLEMS[name]
    slack = 1e-8 * abs(problem.f_best)
    result = minimize(
        problem.fun,
        problem.start(0),
        bounds=problem.bounds,
        constraints=problem.constraint,
        target=problem.f_best + slack,
    )
    assert result.status == Status.TARGET
    assert float(result.fun) == pytest.approx(problem.f_best, rel=1e-6)
    assert float(result.maxcv) == pytest.approx(problem.violation(result.x), abs=1e-12)
    assert result.maxcv <= 1e-8


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
@pytest.mark.parametrize("constraint", [CIRCLE, DISC], ids=["equality", "inequality"])
def test_answer_lies_on_the_limit_and_not_at_the_edge_of_the_tolerance(
    constraint, dtype, tol, device
):
    result = minimize(torch.sum, vector(3, 1).to(device, dtype), constraints=constraint, **QUICK)
    assert result.success
    assert result.status == Status.SETTLED
    assert_near(result.x, -ROOT_HALF, tol)
    assert_near(result.grad, 1.0)
    assert result.maxcv <= 16 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("of_f", "of_c", "of_x"), [(1e12, 1e-12, 1.0), (1e-12, 1e12, 1.0), (1.0, 1.0, 1e6)]
)
def test_units_of_f_c_and_x_do_not_matter(of_f, of_c, of_x):
    unit = vector(of_x, 1 / of_x)
    circle = Constraint(lambda x: of_c * square(x / unit) - of_c * 1.21, 0.0, 0.0)
    result = minimize(
        lambda x: of_f * (x / unit).sum(), vector(3, 1) * unit, constraints=circle, **QUICK
    )
    assert result.success
    assert_near(result.x / unit, -1.1 * ROOT_HALF)


def test_inactive_constraint_changes_nothing():
    result = minimize(lambda x: square(x - 0.1), vector(3, 1), constraints=DISC, **QUICK)
    assert result.success
    assert result.maxcv == 0
    assert_near(result.x, 0.1)


def test_limits_go_entry_by_entry_and_repeated_constraints_do_no_harm():
    lower, upper = vector(-math.inf, 2, 0, -1).view(2, 2), vector(0, 2, math.inf, 0.5).view(2, 2)
    box = Constraint(lambda x: x, lower, upper)
    result = minimize(
        lambda x: square(x - 1), lower.new_zeros(2, 2), constraints=[box] * 2, **QUICK
    )
    assert result.success
    assert_near(result.x, [[0, 2], [1, 0.5]])


@pytest.mark.parametrize("n", [6, 300])
def test_projection_onto_the_simplex_never_leaves_the_bounds(n):
    point = torch.randn(n, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    level = ((point.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, n + 1)).max()

    def total(x):
        return x.sum() + 0 * x.sqrt().sum().detach()  # NaN outside the bounds.

    result = minimize(
        lambda x: square(x - point),
        torch.ones_like(point),
        bounds=Bounds(0.0, math.inf),
        constraints=Constraint(total, 1.0, 1.0),
        **QUICK,
    )
    assert result.success
    assert_near(result.x, (point - level).clamp_min(0), 1e-8)


@pytest.mark.parametrize("active", [450, 500])
def test_hundreds_of_active_entries_need_no_jacobian(active):
    point = vector(*[-1] * active, 2)
    positive = Constraint(lambda x: x, lower=0.0)
    result = minimize(
        lambda x: square(x - point),
        torch.ones_like(point),
        constraints=positive,
        patience=0,
        options=Options(lanes=1),
    )
    assert result.success
    assert_near(result.x, point.clamp_min(0), 1e-6)


def test_finds_the_better_of_two_separate_feasible_regions():
    far_from_zero = Constraint(lambda x: x.square(), lower=4.0)
    result = minimize(lambda x: square(x + 0.5), vector(3.0), constraints=far_from_zero, patience=1)
    assert_near(result.x, -2.0)
    assert_near(result.minima.x.flatten(), [-2.0, 2.0], 1e-6)


def test_start_at_a_maximum_along_the_constraint_is_left():
    alone = {"patience": 0, "options": Options(lanes=1)}
    result = minimize(lambda x: x[0], vector(1, 0), constraints=CIRCLE, **alone)
    assert result.success
    assert_near(result.x, [-1, 0])


@pytest.mark.parametrize(
    ("fun", "least"),
    [(lambda x: -(x**4).sum(), -1.0), (lambda x: -1 / square(x - vector(3, 0)), -0.25)],
    ids=["quartic", "pole"],
)
def test_objective_may_be_unbounded_outside_the_feasible_set(fun, least):
    result = minimize(fun, vector(3.1, 0.1), constraints=DISC, **QUICK)
    assert result.success
    assert result.status == Status.SETTLED
    assert_near(result.fun, least)


def test_objective_unbounded_inside_the_feasible_set_is_reported():
    line = Constraint(lambda x: x[0] - 2.1 * x[1], 1.0, 1.0)
    result = minimize(torch.sum, vector(3, 1), constraints=line, options=Options(lanes=2))
    assert result.status == Status.UNBOUNDED
    assert not result.success


def test_constant_objective_asks_for_any_feasible_point():
    result = minimize(lambda x: 0 * x.sum() + 5, vector(3, 1), constraints=CIRCLE, **QUICK)
    assert result.success
    assert result.status == Status.SETTLED
    assert_near(square(result.x), 1.0, 1e-8)


@pytest.mark.parametrize(
    ("constraints", "bounds", "least"),
    [
        ([Constraint(torch.sum, 1.0), Constraint(lambda x: 2 * x.sum(), upper=0.0)], None, 2 / 3),
        ([DISC, Constraint(lambda x: square(x - vector(4, 0)), upper=1.0)], None, 3.0),
        ([Constraint(torch.sum, lower=3.0)], Bounds(0.0, 1.0), 1.0),
    ],
    ids=["half-planes", "discs", "bounds"],
)
def test_contradiction_ends_with_the_least_violating_point(constraints, bounds, least):
    result = minimize(torch.sum, vector(3, 1), constraints=constraints, bounds=bounds, **QUICK)
    assert result.status == Status.INFEASIBLE
    assert not result.success
    assert len(result.minima) == 0
    assert_near(result.maxcv, least, 1e-6)


def test_constraint_may_be_undefined_at_the_start():
    product = Constraint(lambda x: x.log().sum(), lower=0.0)
    result = minimize(torch.sum, vector(-3, 1), constraints=product, patience=0)
    assert result.success
    assert_near(result.x, 1.0)


def test_constraint_that_is_never_defined_is_infeasible():
    undefined = Constraint(lambda x: x * math.nan, upper=0.0)
    result = minimize(square, vector(3, 1), constraints=undefined, **QUICK)
    assert result.status == Status.INFEASIBLE
    assert result.maxcv == math.inf


def test_infeasible_value_does_not_meet_the_target():
    result = minimize(torch.sum, vector(-5, -5), constraints=DISC, target=-2.0, **QUICK)
    assert result.status == Status.SETTLED
    assert_near(result.fun, -2 * ROOT_HALF)


def test_tiny_budget_still_gives_a_feasible_point():
    result = minimize(torch.sum, vector(3, 1), constraints=CIRCLE, max_evals=40)
    assert result.status == Status.MAX_EVALS
    assert result.maxcv <= 1e-8


def test_own_tolerance_decides_what_is_feasible():
    nearly = [Constraint(lambda x: x, lower=1e-3), Constraint(lambda x: x, upper=0.0)]
    options = Options(constraint_tol=1e-2, lanes=4)
    result = minimize(square, vector(1.0), constraints=nearly, patience=0, options=options)
    assert result.status == Status.SETTLED
    assert 5e-4 <= result.maxcv <= 1e-2


@pytest.mark.parametrize(
    "keywords",
    [
        {"jac": torch.ones_like},
        {"jac": "finite-difference"},
        {"hess": "exact"},
        {"hess": "hvp"},
        {"hess": lambda x: x.new_zeros(2, 2)},
        {"vectorized": False},
    ],
    ids=["jac", "differences", "exact", "hvp", "hess", "loop"],
)
def test_every_source_of_derivatives_works(keywords):
    alone = {"patience": 0, "options": Options(lanes=1)}
    result = minimize(torch.sum, vector(-3, 1), constraints=CIRCLE, **alone, **keywords)
    assert result.success
    assert_near(result.x, -ROOT_HALF, 1e-7)


def test_constraint_gets_the_module_with_trial_parameters():
    module = torch.nn.Linear(2, 1, bias=False, dtype=torch.float64)
    torch.nn.init.ones_(module.weight)
    unit = Constraint(lambda m: square(m.weight), 1.0, 1.0)
    result = minimize(lambda m: m(vector(3, 4)).sum(), module, constraints=unit, **QUICK)
    assert_near(result.x["weight"], [[-0.6, -0.8]])


def test_batch_solves_each_problem_and_an_infeasible_one_spares_the_rest():
    directions = vector(3, 4, 0, 2, 1, 1).view(3, 2)
    lower = vector(-9, -9, -9, -9, 2, 2).view(3, 2)
    result = minimize_batch(
        torch.dot,
        torch.ones_like(directions),
        args=(directions,),
        bounds=Bounds(lower, 9.0),
        constraints=DISC,
        **QUICK,
    )
    assert result.success.tolist() == [True, True, False]
    assert result.status.tolist() == [Status.SETTLED, Status.SETTLED, Status.INFEASIBLE]
    assert_near(result.x, [[-0.6, -0.8], [0, -1], [2, 2]])
    assert_near(result.maxcv, [0, 0, 7])


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        ({"type": "eq", "fun": square}, TypeError, "must be a torch_cnmge.Constraint"),
        (Constraint(square, 2.0, 1.0), ValueError, "lower > upper"),
        (Constraint(square, math.inf), ValueError, "no number meets"),
        (Constraint(lambda x: x, upper=[1.0, 2.0, 3.0]), ValueError, "limit of shape"),
        (Constraint(lambda x: x.detach(), upper=1.0), ValueError, "no gradient"),
        (Constraint(lambda x: x.sum() < 1), TypeError, "torch.bool"),
        (Constraint(lambda x: [x[0], x[1]], upper=1.0), TypeError, "torch.stack"),
    ],
)
def test_bad_constraint_is_refused_before_the_objective_is_called(constraints, error, words):
    with pytest.raises(error, match=words):
        torch_cnmge.minimize(lambda x: pytest.fail("called"), vector(3, 1), constraints=constraints)
