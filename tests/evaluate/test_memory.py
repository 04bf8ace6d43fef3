"""The memory cap, running out of memory, and what a run leaves behind."""

import gc
import math
import re
import weakref

import pytest
import torch
from gates import WELL, assert_near, bowl, double, notices, open_gate, wells
from invariants import Witness
from torch import nn

import torch_cnmge
from torch_cnmge import Options, minimize
from torch_cnmge._evaluate.budget import SearchStopped
from torch_cnmge._problem.tags import NO_TAGS

X0 = double(3, 1)
GRID = torch.linspace(0, 1, 50_000, dtype=torch.float64)


def rows_of_wells(x):
    return (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2


def cramped(fun, most_rows, error):
    def limited(x, *args):
        if len(x) > most_rows:
            raise error
        return fun(x, *args)

    return limited


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory."),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes."),
        MemoryError(),
    ],
    ids=["cuda", "cpu", "python"],
)
def test_a_batch_that_runs_out_of_memory_is_halved(error):
    witness = Witness(rows_of_wells)
    result = minimize(cramped(witness, 40, error), X0, vectorized=True, patience=1)
    assert_near(result.x, WELL)
    assert result.nfev == witness.count


def test_the_starts_of_many_problems_are_halved_too():
    fun = cramped(rows_of_wells, 3, MemoryError())
    result = torch_cnmge.minimize_batch(fun, X0.repeat(10, 1), vectorized=True, max_evals=1)
    assert result.nfev == 10
    assert_near(result.fun, wells(X0))


def test_the_real_allocator_is_recognised():
    def fun(x):
        torch.empty(2**60 if len(x) > 4 else 0, dtype=torch.uint8)
        return rows_of_wells(x)

    objective, _ = open_gate(fun, X0, vectorized=True)
    assert_near(objective.evaluate(X0.repeat(20, 1), NO_TAGS).f, wells(X0))


def test_running_out_after_a_charge_does_not_pass_the_budget():
    objective, _ = open_gate(wells, X0, max_evals=12)

    def kernel(x, tags):
        output = objective.value_and_gradient(x, tags)
        if len(x) > 4:
            raise MemoryError
        return output

    with pytest.raises(SearchStopped):
        objective.run(kernel, ((), (2,)), X0.repeat(8, 1), NO_TAGS)
    assert objective.budget.nfev == 12


def test_running_out_on_one_point_surfaces():
    with pytest.raises(MemoryError):
        minimize(cramped(rows_of_wells, 0, MemoryError()), X0, vectorized=True)


def heavy(x):
    return (x[..., :1] * GRID + x[..., 1:]).sin().square().mean(-1)


@pytest.mark.parametrize("jac", [None, "finite-difference"])
def test_a_lane_that_cannot_fit_is_refused_with_figures_that_work(jac):
    witness = Witness(heavy)
    with pytest.raises(ValueError, match=r"at least \d\.\d+ MiB, and the cap is 0\.5 MiB") as error:
        minimize(witness, X0, jac=jac, options=Options(max_memory=2**19))
    assert witness.count == 1
    advice = float(re.search(r"max_memory=(.*?)\)", str(error.value))[1])
    result = minimize(heavy, X0, jac=jac, max_evals=30, options=Options(max_memory=advice))
    assert result.fun < heavy(X0)


def test_too_many_variables_are_refused_before_any_call():
    witness = Witness(bowl)
    with pytest.raises(ValueError, match="50,000 variables"):
        minimize(witness, GRID, options=Options(max_memory=1e6))
    assert witness.count == 0


@pytest.mark.parametrize("jac", [None, "finite-difference"])
def test_the_cap_sizes_the_batches(jac):
    rows, cap = [], 2e7

    def fun(x):
        rows.append(len(x))
        return heavy(x)

    objective, _ = open_gate(fun, X0, jac=jac, vectorized=True, options=Options(max_memory=cap))
    objective.values(X0.repeat(60, 1), NO_TAGS)
    assert 1 < max(rows) <= cap / (4 * GRID.nbytes)  # `heavy` makes four such tensors a point.


def test_weights_that_fun_closes_over_are_not_charged_to_each_lane():
    layer = nn.Linear(500, 500).double()
    objective, _ = open_gate(lambda x: bowl(layer(x)), GRID[:500])
    assert objective.bytes_per_point < layer.weight.nbytes / 10


def test_tensors_that_were_freed_again_are_not_charged():
    def fun(x):
        for _ in range(20):
            y = x.detach().requires_grad_()
            torch.autograd.grad(heavy(y), y)
        return heavy(x)

    assert open_gate(fun, X0)[0].bytes_per_point < 1.5 * open_gate(heavy, X0)[0].bytes_per_point


def live_tensors():
    return sum(issubclass(type(item), torch.Tensor) for item in gc.get_objects())


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("no_collector")
def test_two_hundred_calls_on_a_module_leave_no_tensor_behind():
    model, data = nn.Linear(2, 1), torch.eye(2)

    def call(max_evals):
        minimize(lambda m: bowl(m(data)), model, max_evals=max_evals, patience=0)

    call(500)
    before = live_tensors()
    for index in range(200):
        call(500 if index % 50 == 0 else 2)
    assert live_tensors() <= before


@pytest.mark.usefixtures("no_collector")
@pytest.mark.parametrize(
    "keywords",
    [
        {"hess": "hvp"},
        {"hess": "exact", "bounds": [[-5, -5], [5, 5]], "callback": lambda _: None},
        {"jac": "finite-difference", "max_evals": 200},
        {"target": -70},
        {"branch": True, "options": Options(lanes=2)},
    ],
    ids=lambda keywords: "-".join(keywords),
)
def test_no_cycle_keeps_a_run_alive(keywords):
    keywords = dict(keywords)
    branch = keywords.pop("branch", False)

    def fun(x, data):
        return math.inf if branch and x[0] > 1e3 else wells(x * data)

    def run():
        data = double(1, 1)
        with notices():
            minimize(fun, X0, args=(data,), patience=0, **keywords)
        return weakref.ref(data)

    run()
    before = live_tensors()
    assert run()() is None
    assert live_tensors() <= before
