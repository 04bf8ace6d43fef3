"""The caller's modes, defaults, threads and nesting change nothing, and are left as they were."""

import cProfile
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from gates import WELL, assert_near, bowl, double, notices, wells
from invariants import minimize
from torch import nn

import torch_cnmge
from torch_cnmge import Options

MATRIX = torch.tensor([[2.0, 1.0], [0.0, 1.0]])
X0 = torch.tensor([3.0, 1.0])


@contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def global_state():
    return (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu"),
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.get_num_threads(),
        list(warnings.filters),
        warnings.showwarning,
    )


@pytest.mark.parametrize(
    "keywords",
    [{}, {"bounds": (-9, [9, 9]), "jac": "finite-difference", "target": -78.3}, {"hess": "hvp"}],
    ids=["plain", "differenced", "matrix-free"],
)
def test_no_context_changes_the_result(keywords):
    def solve():
        return torch_cnmge.minimize(lambda x: wells(MATRIX @ x), X0.clone(), patience=1, **keywords)

    expected = solve()
    for context in (
        torch.no_grad,
        torch.inference_mode,
        partial(torch.autocast, "cpu"),
        partial(torch.device, "meta"),
        partial(default_dtype, torch.float64),
        partial(default_dtype, torch.float16),
    ):
        with context():
            before = global_state()
            result = solve()
            assert global_state() == before
        assert torch.equal(result.x, expected.x)
        assert result.nfev == expected.nfev


def test_the_context_is_restored_after_an_error():
    with torch.inference_mode(), torch.autocast("cpu"):
        before = global_state()
        with pytest.raises(ZeroDivisionError):
            torch_cnmge.minimize(lambda x: 1 / 0, X0)
        assert global_state() == before


def test_fun_may_close_over_tensors_made_under_inference_mode():
    with torch.inference_mode():
        matrix, data = MATRIX.double(), {"rhs": double(5, 1)}
        result = minimize(
            lambda x, weight: (weight * (x @ matrix.T - data["rhs"])).square().sum(),
            double(0, 0),
            args=(double(1, 2),),
            bounds=(double(-9, -9), double(9, 9)),
            patience=1,
        )
    assert result.success
    assert_near(result.x, [2, 1])


def test_a_module_made_under_inference_mode_is_fitted():
    with torch.inference_mode():
        model = nn.Sequential(nn.Linear(2, 2, bias=False), nn.Linear(2, 2, bias=False))
        model[1].requires_grad_(False).weight.copy_(MATRIX)
        identity = torch.eye(2)
        result = minimize(lambda m: (m(identity) - identity).square().sum(), model, target=1e-10)
    assert_near(result.x["0.weight"], MATRIX.inverse(), 1e-4)


def test_autocast_inside_fun_is_honoured():
    def fun(x):
        with torch.autocast("cpu"):
            image = MATRIX @ x[:, None]
        assert image.dtype == torch.bfloat16
        return bowl(image.float())

    result = minimize(fun, X0, patience=1)
    assert result.x.dtype == torch.float32
    assert_near(result.x, [0, 2], 0.05)


def test_threads_that_share_a_module_get_what_each_gets_alone():
    model = nn.Linear(2, 1).double()
    points = double(0, 0, 1, 0, 0, 2).view(3, 2)

    def solve(seed):
        def loss(model):
            return wells(model(points)) + torch.pdist(points * model.bias).sum() * 0

        return torch_cnmge.minimize(loss, model, seed=seed, max_evals=400)

    before = global_state()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(solve, range(3)))
    assert global_state() == before
    for seed, result in enumerate(together):
        assert torch.equal(result.x["weight"], solve(seed).x["weight"])


def test_the_filters_that_fun_sees_are_ordinary_ones():
    def fun(x):
        assert all(isinstance(item[1], (re.Pattern, type(None))) for item in warnings.filters)
        return bowl(x)

    assert torch_cnmge.minimize(fun, X0, patience=0).success


def test_a_library_that_records_its_own_warnings_sees_every_one():
    def fun(x):
        warnings.warn("added jitter", stacklevel=1)
        with warnings.catch_warnings(record=True) as recorded:
            warnings.warn("added jitter", stacklevel=1)
        assert len(recorded) == 1
        return bowl(x)

    with notices() as said:
        torch_cnmge.minimize(fun, X0, patience=0, vectorized=False)
    assert said == ["added jitter"]


def test_searches_that_end_out_of_order_leave_no_hook_behind():
    first_began, second_began = threading.Event(), threading.Event()

    def solve(callback):
        return torch_cnmge.minimize(bowl, X0, patience=0, callback=callback)

    before = global_state()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(solve, lambda _: first_began.set() or second_began.wait(60))
        assert first_began.wait(60)
        solve(lambda _: second_began.set() or first.result(60).success)
    assert global_state() == before


@pytest.mark.parametrize("jac", [None, "finite-difference"])
def test_a_search_may_run_inside_an_objective(jac):
    def envelope(a):
        """min over y of (y - a)² + (y - 4)², which is (a - 4)² / 2, plus a² / 2."""

        def inner(y, a):
            return (y - a).square() + (y - 4).square()

        y = torch_cnmge.minimize(inner, double(1), args=(a,), patience=0, max_evals=40).x
        return inner(y, a).sum() + a.square().sum() / 2

    with notices() as said:
        result = torch_cnmge.minimize(
            envelope, double(1), jac=jac, target=4 + 1e-9, options=Options(lanes=2)
        )
    assert len(said) <= 1
    assert_near(result.x, 2, 1e-4)


def test_a_search_may_run_inside_a_callback():
    inner = []
    result = minimize(
        wells, X0, patience=1, callback=lambda _: inner.append(minimize(bowl, X0, target=1e-9))
    )
    assert_near(result.x, WELL, 1e-3)
    assert_near(inner[-1].x, 2, 1e-4)


def test_a_profiler_does_not_change_the_search():
    def fun(x):
        return wells(x) + sum(x.ndim - 1 for _ in range(1000))

    alone = minimize(fun, double(3, 1), patience=1)
    profiled = cProfile.Profile().runcall(minimize, fun, double(3, 1), patience=1)
    assert profiled.history.nfev.equal(alone.history.nfev)
    assert profiled.x.equal(alone.x)
