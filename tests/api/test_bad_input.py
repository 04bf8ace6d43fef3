"""Bad input gets an error that names the argument; a bug in `fun` surfaces as itself."""

import math

import numpy as np
import pytest
import torch
from gates import bowl, double, wells
from invariants import Witness
from torch import nn

from torch_cnmge import Bounds, Constraint, Options, Status, minimize, minimize_batch

X0 = double(1, 2, 3)
REFUSED = [
    ("x0", torch.ones(0), ValueError, "empty"),
    ("x0", {}, ValueError, "empty"),
    ("x0", [], ValueError, "empty"),
    ("x0", [1.0, math.nan], ValueError, "finite"),
    ("x0", {"a": X0, "b": math.inf}, ValueError, "finite"),
    ("x0", None, TypeError, "numeric"),
    ("x0", "123", TypeError, "numeric"),
    ("x0", [[1.0, 2.0], [3.0]], TypeError, "rectangular"),
    ("x0", X0.half(), TypeError, "float32"),
    ("x0", X0.bfloat16(), TypeError, "float32"),
    ("x0", X0.to_sparse(), TypeError, "dense"),
    ("x0", X0.to("meta"), TypeError, "meta"),
    ("x0", iter([X0]), TypeError, "module itself"),
    ("x0", nn.ReLU(), ValueError, "requires_grad"),
    ("x0", nn.LazyLinear(2), ValueError, "Call it once"),
    ("bounds", (1, 0), ValueError, "lower <= upper"),
    ("bounds", [(0, 1), (2, 1), (0, 1)], ValueError, "variable 1"),
    ("bounds", (math.nan, 1), ValueError, "no room"),
    ("bounds", (math.inf, None), ValueError, "no room"),
    ("bounds", (torch.zeros(4), 1), ValueError, "broadcast"),
    ("bounds", Bounds(torch.zeros(2, 3)), ValueError, "broadcast"),
    ("bounds", [(0, 1)] * 4, ValueError, "each of the 3"),
    ("bounds", 5, TypeError, "lower, upper"),
    ("bounds", ("low", "high"), TypeError, "numeric"),
    ("bounds", Bounds(torch.tensor(1j)), TypeError, "complex"),
    ("method", "newton", ValueError, "'auto'"),
    ("jac", "exact", ValueError, "'finite-difference'"),
    ("hess", "2-point", ValueError, "'hvp'"),
    ("vectorized", "yes", ValueError, "True"),
    ("compile", None, ValueError, "True"),
    ("progress", "bar", ValueError, "True"),
    ("callback", 3, TypeError, "function"),
    ("max_evals", -1, ValueError, "at least 1"),
    ("max_evals", 0, ValueError, "at least 1"),
    ("max_evals", 2.5, ValueError, "whole"),
    ("max_evals", True, TypeError, "number"),
    ("max_time", -1, ValueError, "at least 0"),
    ("max_time", math.nan, ValueError, "at least 0"),
    ("max_time", "1s", TypeError, "number"),
    ("patience", -1, ValueError, "at least 0"),
    ("gtol", -1e-3, ValueError, "at least 0"),
    ("target", math.nan, ValueError, "number"),
    ("target", [1.0, 2.0], ValueError, "one number"),
    ("seed", 1.5, TypeError, "Generator"),
    ("options", {"population": 3}, TypeError, "Options"),
    ("constraints", {"type": "eq"}, TypeError, "Constraint"),
]


@pytest.mark.parametrize(("name", "bad", "kind", "cure"), REFUSED)
def test_a_bad_argument_is_named_before_any_work(name, bad, kind, cure):
    witness = Witness(bowl)
    with pytest.raises(kind, match=f"`{name}`.*{cure}"):
        minimize(witness, **{"x0": X0, name: bad})
    assert witness.count == 0


@pytest.mark.parametrize(
    ("keywords", "cure"),
    [
        ({"hess": "exact", "jac": "finite-difference"}, "Leave `hess` out"),
        ({"compile": True, "vectorized": False}, "Leave one"),
        ({"x0": nn.Linear(1, 1), "vectorized": True}, "functional_call"),
    ],
)
def test_arguments_that_contradict_each_other_are_refused(keywords, cure):
    with pytest.raises(ValueError, match=cure):
        minimize(bowl, **{"x0": X0, **keywords})


@pytest.mark.parametrize("data", [torch.ones(5), np.ones(5), torch.tensor(1.0)])
def test_data_of_a_batch_must_have_a_row_for_each_problem(data):
    with pytest.raises(ValueError, match=r"`args`.*3 problems"):
        minimize_batch(lambda x, a: x * a, X0, args=(data,))


@pytest.mark.parametrize(
    "bad",
    [
        {"population": 1},
        {"lanes": 0},
        {"lanes": 2.5},
        {"max_memory": -1},
        {"max_memory": "1GB"},
        {"dt_shrink": 2},
        {"eta_good": 0.9},
    ],
)
def test_a_bad_option_is_named(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        Options(**bad)


@pytest.mark.parametrize(
    ("fun", "kind", "cure"),
    [
        (3.0, TypeError, "function"),
        (lambda x: x**2, ValueError, r"\.sum\(\)"),
        (lambda x: None, TypeError, "one number"),
        (lambda x: (bowl(x), 2 * x), TypeError, "jac=True"),
        (lambda x: [bowl(x)], TypeError, "sum"),
        (lambda x: bowl(x) * 1j, TypeError, r"\.real"),
        (lambda x: bowl(x).detach(), ValueError, "finite-difference"),
        (lambda x: bowl(x).item(), ValueError, "finite-difference"),
        (lambda x: float(bowl(x)), ValueError, "finite-difference"),
        (lambda x: x.numpy().sum(), ValueError, "finite-difference"),
        (lambda x: torch.ones((), requires_grad=True), ValueError, "its argument"),
    ],
)
def test_a_bad_objective_is_named(fun, kind, cure):
    with pytest.raises(kind, match=f"`fun`.*{cure}"):
        minimize(fun, X0)


def test_an_objective_that_uses_no_parameter_of_the_module_is_told_so():
    other = nn.Linear(1, 1)
    with pytest.raises(ValueError, match="the copy that it is given"):
        minimize(lambda _: other.weight.square().sum(), nn.Linear(1, 1))


def test_a_vectorized_objective_must_keep_its_rows():
    with pytest.raises(ValueError, match=r"vectorized=True.*one value for each"):
        minimize(bowl, X0, vectorized=True)


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("jac", lambda x: x.T),
        ("jac", lambda x: x[0]),
        ("jac", lambda x: None),
        ("jac", lambda x: x * 1j),
        ("hess", lambda x: torch.eye(3)),
    ],
)
def test_a_misshapen_derivative_is_named(name, wrong):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        minimize(wells, torch.ones(2, 3), **{name: wrong})


class Bug(Exception):
    pass


@pytest.mark.parametrize("jac", [None, "finite-difference"])
@pytest.mark.parametrize("call", [1, 2, 5])
def test_an_exception_in_fun_surfaces_as_itself(call, jac):
    calls, bug = [], Bug()

    def fun(x):
        calls.append(None)
        if len(calls) == call:
            raise bug
        return wells(x)

    with pytest.raises(Bug) as caught:
        minimize(fun, X0, jac=jac)
    assert caught.value is bug
    assert bug.__context__ is None


@pytest.mark.parametrize("jac", [None, "finite-difference"])
@pytest.mark.parametrize(
    ("fun", "kind", "text"),
    [
        (lambda x: (x @ torch.ones(4, 4).double()).sum(), RuntimeError, "1x3 and 4x4"),
        (lambda x: x.sin().total(), AttributeError, "'Tensor' object has no attribute 'total'"),
        (lambda x: x[7], IndexError, "7"),
    ],
)
def test_no_fallback_hides_a_bug(fun, kind, text, jac):
    with pytest.raises(kind, match=text):
        minimize(fun, X0, jac=jac)


def test_an_error_at_a_trial_point_is_its_own_and_not_that_of_vmap():
    def likelihood(x):
        return -torch.distributions.Normal(*x, validate_args=True).log_prob(X0).sum()

    with pytest.raises(ValueError, match="Expected parameter scale") as caught:
        minimize(likelihood, double(1, 1), bounds=(-5, 5), catch=())
    assert caught.value.result.fun <= likelihood(double(1, 1))


@pytest.mark.parametrize(
    ("fun", "cure"),
    [(lambda x: np.sum(x**2), "jac="), (lambda x: (y := bowl(x), y.backward())[0], "backward()")],
)
def test_a_common_slip_carries_its_cure(fun, cure):
    with pytest.raises((TypeError, RuntimeError)) as caught:
        minimize(fun, X0)
    assert cure in caught.value.__notes__[0]


@pytest.mark.parametrize("target", [None, math.inf])
@pytest.mark.parametrize("fun", [lambda x: x.sum() * math.nan, lambda x: math.inf])
def test_an_objective_that_is_nowhere_finite_ends_quickly(fun, target):
    result = minimize(fun, X0, target=target)
    assert (result.status, result.success) == (Status.NONFINITE, False)
    assert result.nit <= 5
    assert torch.equal(result.x, X0)
    assert not result.fun.isfinite()


def test_a_constraint_with_no_limits_gets_a_warning():
    free = Constraint(torch.sum)
    with pytest.warns(UserWarning, match="constrains nothing"):
        minimize(lambda x: x @ x, torch.ones(2), constraints=free, max_evals=5)
