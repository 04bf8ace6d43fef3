"""Where there is no right gradient, there is no silent one."""

import math

import pytest
import torch
from implicit.parts import QUICK, distance, leaf, square, vector
from torch.autograd import grad
from torch.testing import assert_close

from torch_cnmge import Bounds, Constraint, ObjectiveWarning, minimize, minimize_batch


@pytest.mark.parametrize(
    "cut",
    [
        lambda a: a.item(),
        lambda a: math.exp(a),
        lambda a: (2 * a).tolist()[0],
        lambda a: torch.tensor([a, 1.0]).sum(),
        lambda a: torch.linspace(0, a[0], 3).sum(),
    ],
    ids=["item", "math", "tolist", "tensor", "linspace"],
)
@pytest.mark.parametrize("name", ["fun", "constraints"])
def test_parameter_that_leaves_autograd_is_an_error(cut, name):
    a = leaf(0.5)
    gap = lambda x: x - a - cut(a)  # noqa: E731
    keywords = {
        "fun": {"fun": lambda x: square(gap(x))},
        "constraints": {"fun": square, "constraints": Constraint(gap, lower=0.0)},
    }
    with pytest.raises(ValueError, match=f"`{name}` uses a tensor that requires a gradient"):
        minimize(x0=vector(1), **keywords[name], **QUICK)


def test_reading_a_parameter_only_to_check_it_is_no_error():
    a = leaf(1.0)

    def fun(x):
        assert a.item() >= 1
        return distance(x, 2 * a)

    assert_close(grad(minimize(fun, vector(0), **QUICK).x, a)[0], vector(2))


def test_black_box_with_a_parameter_is_an_error():
    def fun(x, a):
        gap = x.detach().numpy() - a.detach().numpy()
        return gap @ gap, 2 * gap

    with pytest.raises(ValueError, match="returns no graph"):
        minimize(fun, vector(0), args=leaf(1), jac=True, vectorized=False, **QUICK)


def test_parameter_that_was_copied_with_a_module_is_an_error():
    module = torch.nn.Linear(1, 1, bias=False)
    module.hidden = [torch.nn.Linear(1, 1)]
    with pytest.raises(ValueError, match="copied with it"):
        minimize(lambda m: distance(m.weight, m.hidden[0].bias), module, **QUICK)


@pytest.mark.parametrize("output", ["x", "fun"])
@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda a: {"fun": lambda x: distance(x, a), "target": 20.0}, "not stationary"),
        (lambda a: {"fun": lambda x: (x - a).abs().sum() + square(x) / 10}, "not stationary"),
        (lambda a: {"fun": lambda x: distance(x, a * math.nan)}, "no finite, feasible"),
        (lambda a: {"fun": square, "constraints": Constraint(square, upper=-a)}, "no finite"),
        (
            lambda a: {
                "fun": lambda x: distance(x, vector(9, 0)),
                "bounds": Bounds(0.0, 1.0),
                "constraints": Constraint(torch.sum, a, a),
            },
            "moves them apart",
        ),
    ],
    ids=["early", "kink", "NaN", "infeasible", "dependent limits"],
)
def test_answer_without_a_derivative_is_an_error(problem, words, output):
    a = leaf(1.0)
    result = minimize(x0=vector(3, 3), **problem(a), **QUICK)
    with pytest.raises(RuntimeError, match=words):
        grad(getattr(result, output).sum(), a)


def test_maximum_at_which_the_budget_ended_is_an_error():
    a = leaf(1.0)
    result = minimize(lambda x: (x - a).cos().sum(), vector(1), max_evals=3, **QUICK)
    with pytest.raises(RuntimeError, match="not confirmed"):
        grad(result.x, a)


@pytest.mark.parametrize("hess", [None, "hvp"])
def test_flat_direction_is_an_error_only_for_an_output_that_changes_along_it(hess):
    a = leaf(2.0)
    result = minimize(lambda x: distance(x.sum(), a), vector(5, 1), hess=hess, **QUICK)
    assert_close(grad(result.x.sum(), a, retain_graph=True)[0], vector(1))
    with pytest.raises(RuntimeError, match="singular"):
        grad(result.x[0], a)


@pytest.mark.parametrize("hess", [None, "hvp"])
def test_curvature_that_a_constraint_cancels_is_flat(hess):
    centre, sphere = leaf(0, 0, 0), Constraint(lambda x: square(x) / 3, 0.7, 0.7)
    result = minimize(
        lambda x: distance(x, centre), vector(1, 2, 0.3), constraints=sphere, hess=hess, **QUICK
    )
    with pytest.raises(RuntimeError, match="singular"):
        grad(result.x[0], centre)


def test_failed_problem_can_be_left_out():
    scale, points = leaf(2.0), vector(1, math.nan, 3).view(3, 1)
    result = minimize_batch(
        lambda x, point: distance(x, scale * point), torch.ones_like(points), args=points, **QUICK
    )
    assert_close(grad(result.x[result.success].sum(), scale, retain_graph=True)[0], vector(4))
    with pytest.raises(RuntimeError, match=r"1 of 3 problems \(first: 1\)"):
        result.x.sum().backward()


@pytest.mark.parametrize("hess", [None, "finite-difference"])
def test_bound_that_is_just_becoming_active_gives_one_side_and_a_warning(hess):
    a, b = leaf(0.0), leaf(1.0)
    fun = lambda x: distance(x, torch.cat([a, b]))  # noqa: E731
    result = minimize(fun, vector(0, 3), bounds=(0, 9), hess=hess, **QUICK)
    assert_close(grad(result.x[1], b, retain_graph=True)[0], vector(1))
    with pytest.warns(ObjectiveWarning, match="just becoming active"):
        assert_close(grad(result.x[0], a)[0], vector(1))


def test_closure_that_is_bound_anew_before_backward_is_an_error():
    first, second = held = [leaf(1.0), leaf(1.0)]
    result = minimize(lambda x: distance(x, held[0]), vector(0), **QUICK)
    held[0] = second
    with pytest.raises(RuntimeError, match="no longer gives"):
        grad(result.x, first)


def test_constraint_that_changes_before_backward_is_an_error():
    a, shift = leaf(1.0), [0.0]
    above = Constraint(lambda x: x - shift[0], lower=a)
    result = minimize(square, vector(3), constraints=above, **QUICK)
    shift[0] = 0.5
    with pytest.raises(RuntimeError, match="`constraints` no longer gives"):
        grad(result.x, a)


@pytest.mark.parametrize("where", ["max", "l1", "fun"])
def test_a_tie_on_a_kink_is_refused(where):
    p = torch.tensor([2.0, 2.0, 0.0], dtype=torch.float64, requires_grad=True)
    corner = {"max": torch.max, "l1": lambda x: x.abs().sum()}.get(where)
    result = minimize(
        lambda x: (x - p).square().sum() + (where == "fun") * x.max(),
        torch.zeros(3, dtype=torch.float64),
        constraints=Constraint(corner, upper=1) if corner else (),
        differentiable=True,
    )
    with pytest.raises(RuntimeError, match="kink"):
        result.x[0].backward()


@pytest.mark.parametrize("where", ["fun", "constraint"])
def test_a_closure_that_changed_where_the_answer_does_not_show_it_is_refused(where):
    p, factor = torch.zeros(1, dtype=torch.float64, requires_grad=True), 1.0
    if where == "fun":
        result = minimize(
            lambda x: (x - factor * p).square().sum(), p.detach(), differentiable=True
        )
    else:
        above = Constraint(lambda x: x - factor * p, lower=0)
        result = minimize(torch.sum, p.detach() + 1, constraints=above, differentiable=True)
    factor = 3.0
    with pytest.raises(RuntimeError, match="changed before backward"):
        result.x.sum().backward()
