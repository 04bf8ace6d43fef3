"""Where accelerators differ from the CPU: waits, work, memory, precision and missing operations."""

import math
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import torch
from batch.cases import rastrigin
from batch.devices import DEVICE, accelerator

import torch_cnmge as tc
from torch_cnmge._api.arguments import read_task
from torch_cnmge._backends.caller import Job
from torch_cnmge._backends.tape import Tape
from torch_cnmge._search.plan import Plan
from torch_cnmge.interop import gen_candidates

QUICK = {"patience": 0, "options": tc.Options(lanes=4)}


def full(n, value):
    return torch.full((n,), value, dtype=torch.float32).to(DEVICE)


def bowl(x):
    return (x - 1).square().sum()


def taped():
    def in_place(x):
        residuals = torch.zeros(2, device=x.device)
        residuals[0], residuals[1] = x[0] - 1, x[0] * x[1] - 1
        return residuals.square().sum()

    return tc.minimize(in_place, full(2, 0.5), **QUICK).x


def fitted():
    t = torch.linspace(0, 3, 12).to(DEVICE)
    fit = tc.least_squares(lambda p: p[0] * (-p[1] * t).exp() - (-t).exp(), full(2, 0.5), **QUICK)
    return fit.x + fit.stderr


def differentiated():
    centre, limit = full(2, 2.0).requires_grad_(), tc.Constraint(lambda x: x[0], upper=1.0)
    found = tc.minimize(
        lambda x: bowl(x / centre), full(2, 0.3), constraints=limit, differentiable=True, **QUICK
    )
    return torch.stack([found.x[0], torch.autograd.grad(found.x.sum(), centre)[0][1]])


def of_a_module():
    layer = torch.nn.Linear(1, 1).to(DEVICE)
    found = tc.minimize(lambda m: bowl(m.weight) + bowl(m.bias), layer, **QUICK)
    return found.x["bias"]


# Each gives ones.
RUNS = {
    "bounds": lambda: tc.minimize(bowl, full(2, 3.0), bounds=(np.zeros(2), None), **QUICK).x,
    "tape": taped,
    "fit": fitted,
    "gradient": differentiated,
    "module": of_a_module,
    "kinks": lambda: tc.minimize(lambda x: (x - 1).abs().sum(), full(2, 1.5), **QUICK).x,
    "values alone": lambda: tc.minimize(bowl, full(2, 3.0), jac="finite-difference", **QUICK).x,
    "paper": lambda: tc.paper.cnmtr(bowl, full(2, 3.0)).x,
    "roots": lambda: tc.roots(lambda x: x**3 - 1, full(1, 2.0), max_points=1).x,
    "index": lambda: tc.minimize(bowl, full(2, 3.0), **QUICK).minima.index + 1.0,
    "botorch": lambda: gen_candidates(full(2, 0.5).view(1, 1, 2), lambda x: x.sum((1, 2)), 0, 1)[0],
}


@pytest.mark.parametrize("name", RUNS)
def test_a_float32_run_needs_no_float64_and_no_operation_that_mps_lacks(name):
    with accelerator(like_mps=True):
        ones = RUNS[name]()
        assert ones.device == DEVICE and ones.numel()
        assert (ones.cpu() - 1).abs().max() < 2e-3


@pytest.mark.parametrize("name", RUNS)
def test_the_same_runs_on_a_real_device(name, device, monkeypatch):
    monkeypatch.setitem(globals(), "DEVICE", device)
    ones = RUNS[name]()
    assert ones.device.type == device.type and (ones.cpu() - 1).abs().max() < 2e-3


def test_the_pretend_mps_refuses_what_it_should():
    with accelerator(like_mps=True):
        with pytest.raises(TypeError, match="float64"):
            full(2, 1.0).double()
        with pytest.raises(NotImplementedError):
            torch.linalg.eigh(full(2, 1.0).diag())


def test_a_replay_on_a_device_clamps_an_index_and_fails_its_lane():
    with accelerator():
        table, x = full(3, 2.0), full(2, 1.0).cumsum(0)[:, None] * 2 - 1
        caller = read_task(lambda x: (table[x.long()] * x).sum(), x[0]).objective().fun.caller
        found = Tape(caller, Job.OUTPUT, x[:1], [], math.inf).replay(x, [])
    assert found.holds.tolist() == [True, False]


def test_a_device_runs_in_torch_and_refuses_the_native_engine():
    with accelerator():
        assert tc.minimize(rastrigin, full(3, 2.0), patience=3).engine == "torch"
        with pytest.raises(ValueError, match="not on the CPU"):
            tc.minimize(rastrigin, full(3, 2.0), options=tc.Options(engine="native"))


def test_a_constrained_run_waits_at_most_once_a_call():
    calls, ball = [], tc.Constraint(lambda x: x.square().sum(), upper=2.0)

    def chain(x):
        calls.append(None)
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    with accelerator() as watch:
        found = tc.minimize(chain, full(6, -1.2), constraints=ball, **QUICK)
        assert watch.waits.total() <= len(calls) and found.success


def test_under_max_time_no_calls_queue_up_between_looks_at_the_clock():
    def most_queued(**limit):
        seen = []
        with accelerator() as watch:
            tc.minimize(
                lambda x: seen.append(watch.waits.total()) or rastrigin(x),
                full(3, 2.0),
                **QUICK,
                **limit,
            )
        return max(Counter(seen).values())

    assert most_queued(max_time=1000) <= 2 < most_queued()


def test_a_looped_objective_gets_as_much_work_as_on_the_cpu():
    def allowance(x0):
        plans, prepare = [], Plan.__post_init__
        with mock.patch.object(Plan, "__post_init__", lambda p: plans.append(p) or prepare(p)):
            tc.minimize(bowl, x0, vectorized=False, max_evals=3)
        return plans[0].default_evals

    on_cpu = allowance(torch.zeros(39))
    with accelerator():
        assert allowance(full(39, 0.0)) == on_cpu < math.inf


def test_selection_among_many_lanes_stays_within_max_memory():
    cap, sizes, cdist = 16 << 20, [], torch.cdist

    def measured(*arguments, **keywords):
        table = cdist(*arguments, **keywords)
        sizes.append(table.nbytes)
        return table

    x0, options = torch.ones(12, 1, dtype=torch.float64), tc.Options(lanes=1024, max_memory=cap)
    with mock.patch("torch.cdist", measured):
        tc.minimize_batch(rastrigin, x0, options=options, callback=lambda result: True)
    assert cap / 8 < max(sizes) <= cap


def test_a_failed_cublas_allocation_halves_the_batch():
    def fun(x):
        if len(x) > 8:
            raise RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`")
        return (x - 1).square().sum(1)

    assert tc.minimize(fun, torch.zeros(2), vectorized=True, patience=0).fun < 1e-8


def precision():
    backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    return [getattr(backend, "fp32_precision", None) for backend in backends]


@pytest.mark.parametrize("setting", ["high", "medium", "fp32_precision"])
def test_tf32_is_off_in_the_search_and_its_backward_pass_and_then_as_before(setting):
    if setting == "fp32_precision" and None in precision():
        pytest.skip("this torch has only the older switch")
    seen, centre = set(), torch.ones(2, requires_grad=True)

    def fun(x):
        seen.add(torch.get_float32_matmul_precision())
        return (x - centre).square().sum()

    try:
        if setting == "fp32_precision":
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision(setting)
        before = precision()
        tc.minimize(fun, torch.zeros(2), differentiable=True, **QUICK).x.sum().backward()
        assert seen == {"highest"} and precision() == before
        assert setting == "fp32_precision" or torch.get_float32_matmul_precision() == setting
    finally:
        torch.set_float32_matmul_precision("highest")
