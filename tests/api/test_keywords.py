"""What each keyword of `minimize` promises, and the result on every exit."""

import dataclasses
import io
import logging
import math
import pickle
import time

import numpy as np
import pytest
import torch
from gates import WELL, assert_near, bowl, double, wells
from invariants import Witness, minimize

import torch_cnmge
from torch_cnmge import Constraint, Interrupted, Options, Result, Status
from torch_cnmge._run import progress

X0 = double(3, 1, 2)


@pytest.fixture
def clock(monkeypatch):
    """Stands in for the time, and moves only when told to."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def ticking(clock):
    def fun(x):
        clock[0] += 1
        return wells(x)

    return fun


def test_args_reach_fun_jac_and_hess_and_get_no_gradient():
    centre = double(1, -1, 4).requires_grad_()
    called = set()

    def noting(name, function):
        def noted(x, data, scale, word):
            called.add((name, word))
            return scale * function(x - data["centre"])

        return noted

    result = minimize(
        noting("fun", lambda d: d.cosh().sum()),
        X0,
        args=({"centre": centre}, 3, "word"),
        jac=noting("jac", torch.sinh),
        hess=noting("hess", lambda d: d.cosh().diag()),
        patience=1,
    )
    assert called == {("fun", "word"), ("jac", "word"), ("hess", "word")}
    assert_near(result.x, centre.detach())
    assert centre.grad is None
    assert not result.fun.requires_grad


def test_anything_but_a_tuple_is_one_argument():
    result = torch_cnmge.minimize(lambda x, a: bowl(x - len(a)), X0, args=[7, 7], target=1e-12)
    assert_near(result.x, 4)


def test_an_array_in_the_args_of_a_batch_is_split_by_problem():
    centres = np.array([1.0, 2.0, 5.0])
    result = torch_cnmge.minimize_batch(lambda x, c: (x - c) ** 2, X0, args=(centres,), patience=1)
    assert_near(result.x, centres)


@pytest.mark.parametrize(("vectorized", "dimensions"), [(None, 2), (False, 2), (True, 3)])
def test_vectorized_decides_what_fun_is_given(vectorized, dimensions):
    def fun(x):
        assert x.ndim == dimensions
        return (x - 2).square().sum((-1, -2))

    result = torch_cnmge.minimize(fun, X0.expand(2, 3), vectorized=vectorized, target=1e-12)
    assert_near(result.x, 2)


@pytest.mark.parametrize("jac", [None, lambda x: 4 * x**3, "finite-difference"])
def test_a_settled_result_has_its_gradient_at_a_flat_minimum(jac):
    keywords = {"gtol": 1e-14, "patience": 0, "options": Options(lanes=4)}
    for seed in range(3):
        result = minimize(lambda x: (x**4).sum(), double(1, 2), jac=jac, seed=seed, **keywords)
        assert_near(result.grad, 4 * result.x**3, 1e-12)


def test_a_loose_gtol_saves_work():
    def flat(x):
        return (x - 2).pow(4).sum()

    keywords = {"patience": 0}
    loose, tight = (minimize(flat, X0, gtol=gtol, **keywords) for gtol in (1e-3, None))
    assert tight.grad.abs().max() < loose.grad.abs().max() <= 1e-3
    assert loose.nfev < tight.nfev


def test_no_call_follows_the_one_that_meets_the_target():
    values = []

    def fun(x):
        values.append(wells(x).item())
        return wells(x)

    result = torch_cnmge.minimize(fun, X0, target=-60, vectorized=False)
    assert (result.status, result.success) == (Status.TARGET, True)
    assert values[-1] == result.fun <= -60 < min(values[:-1])


def test_a_start_at_the_target_costs_one_evaluation():
    assert minimize(bowl, X0, target=torch.tensor(2.0)).nfev == 1


@pytest.mark.parametrize("max_evals", [1, 37, 900])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"jac": "finite-difference"},
        {"hess": "exact"},
        {"hess": "hvp"},
        {"vectorized": False, "jac": lambda x: 2 * x**3 - 16 * x + 2.5},
        {"method": "paper"},
    ],
    ids=lambda keywords: "-".join(keywords),
)
def test_the_budget_is_never_passed_and_is_counted_exactly(keywords, max_evals):
    result = minimize(wells, X0, max_evals=max_evals, patience=math.inf, **keywords)
    assert (result.status, result.nfev) == (Status.MAX_EVALS, max_evals)


@pytest.mark.parametrize("max_time", [0, 1.5, 20.5])
@pytest.mark.parametrize("keywords", [{}, {"vectorized": False}, {"jac": "finite-difference"}])
def test_max_time_is_overrun_by_one_call_at_most(clock, keywords, max_time):
    result = torch_cnmge.minimize(
        ticking(clock), X0, max_time=max_time, patience=math.inf, **keywords
    )
    assert result.status == Status.MAX_TIME
    assert max_time <= clock[0] <= max_time + 1


def test_the_seed_decides_every_point():
    def visited(seed):
        witness = Witness(wells)
        torch_cnmge.minimize(witness, X0, seed=seed, max_evals=400)
        return hash(tuple(torch.cat([points.flatten() for points in witness.inputs]).tolist()))

    assert visited(-5) == visited(np.int64(-5)) != visited(6)
    generator = torch.Generator().manual_seed(1)
    assert visited(generator) == visited(torch.Generator().manual_seed(1)) != visited(generator)
    state = torch.get_rng_state()
    assert visited(None) != visited(None)
    assert torch.equal(state, torch.get_rng_state())


def stop_by_raising(_):
    raise StopIteration


@pytest.mark.parametrize(
    "callback", [lambda _: True, lambda r: r.fun < 1e9, lambda _: np.True_, stop_by_raising]
)
def test_a_callback_can_stop_the_search(callback):
    result = minimize(wells, X0, callback=callback, patience=math.inf)
    assert (result.status, result.nit) == (Status.CALLBACK, 1)


def test_a_callback_sees_each_generation_and_cannot_disturb_the_search():
    seen = []

    def callback(result):
        seen.append((result.nit, result.fun.item(), result.nfev))
        for tensor in (result.x, result.fun, result.grad, result.minima.x, result.history.fun):
            tensor.fill_(-1e9)
        return "not a boolean"

    result = minimize(wells, X0, callback=callback, patience=2)
    assert torch.equal(result.x, minimize(wells, X0, patience=2).x)
    generations, values, counts = zip(*seen, strict=True)
    assert generations == tuple(range(1, result.nit + 1))
    assert_near(result.history.fun, values, 1e-12)
    assert result.history.nfev.tolist() == list(counts)


def test_options_are_frozen_and_lanes_limit_the_descents():
    options, rows = Options(lanes=3), []

    def fun(x):
        rows.append(len(x))
        return (x - 2).cosh().sum(1)

    torch_cnmge.minimize(fun, X0, vectorized=True, hess="hvp", options=options, patience=0)
    assert max(set(rows), key=rows.count) <= 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        options.lanes = 4


EXITS = {
    Status.SETTLED: (wells, {"patience": 1}),
    Status.TARGET: (wells, {"target": -60}),
    Status.MAX_EVALS: (wells, {"max_evals": 1}),
    Status.MAX_TIME: (wells, {"max_time": 0}),
    Status.CALLBACK: (wells, {"callback": lambda _: True}),
    Status.UNBOUNDED: (lambda x: -x.square().sum(), {}),
    Status.NONFINITE: (lambda x: x.sum() * math.nan, {}),
    Status.INFEASIBLE: (
        bowl,
        {
            "constraints": Constraint(lambda x: x.square().sum(), upper=-1),
            "patience": 0,
            "options": Options(lanes=1),
        },
    ),
}


@pytest.mark.parametrize("status", EXITS, ids=lambda status: status.name)
def test_every_field_is_there_on_every_exit(status):
    fun, keywords = EXITS[status]
    result = pickle.loads(pickle.dumps(minimize(fun, X0, **keywords)))
    assert result.status is status
    if status != Status.CALLBACK:
        assert result.success is (status in (Status.SETTLED, Status.TARGET))
    assert result.x.shape == result.grad.shape == X0.shape
    assert result.fun.shape == result.maxcv.shape == ()
    assert {type(n) for n in (result.nfev, result.njev, result.nhev, result.nit)} == {int}
    assert result.minima.x.shape == (len(result.minima), 3)
    assert result.history.fun.shape == result.history.nfev.shape == (result.nit,)
    assert result.message.endswith(".")
    assert status.name in repr(result)


def test_the_repr_fits_a_screen():
    x0 = {f"layer{i}": torch.ones(30, 30, dtype=torch.complex64) for i in range(40)}
    one = torch_cnmge.minimize(lambda x: x["layer0"].abs().sum(), x0, max_evals=1)
    many = torch_cnmge.minimize_batch(bowl, torch.ones(500, 2), max_evals=1)
    for result in (one, many):
        lines = repr(result).splitlines()
        assert len(lines) <= 20
        assert max(map(len, lines)) <= 88


@pytest.mark.parametrize("call", [2, 3, 12])
def test_ctrl_c_carries_the_best_so_far(call):
    witness, calls = Witness(wells), []

    def fun(x):
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return witness(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        torch_cnmge.minimize(fun, X0, patience=math.inf)
    assert isinstance(caught.value, Interrupted)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert isinstance(result, Result)
    assert result.nfev == witness.count
    assert_near(result.fun, witness.lowest, 1e-12)
    assert_near(wells(result.x), result.fun, 1e-12)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("wanted", "stream", "slow", "shown"),
    [
        (True, io.StringIO, False, True),
        (False, Terminal, True, False),
        (None, Terminal, True, True),
        (None, Terminal, False, False),
        (None, io.StringIO, True, False),
    ],
)
def test_the_bar_shows_the_best_value_when_it_should(
    wanted, stream, slow, shown, clock, monkeypatch
):
    monkeypatch.setattr(progress.sys, "stderr", stderr := stream())
    fun = ticking(clock) if slow else wells
    result = torch_cnmge.minimize(fun, X0, progress=wanted, patience=0)
    if shown:
        assert f"best={result.fun:.8g}" in stderr.getvalue()
        assert f"{result.nfev} evals" in stderr.getvalue()
    else:
        assert not stderr.getvalue()


def test_diagnostics_go_to_logging_and_nothing_is_printed(caplog, capsys):
    with caplog.at_level(logging.DEBUG, "torch_cnmge"):
        result = minimize(wells, X0, patience=2)
    assert_near(result.x, WELL)
    assert any("Generation" in message for message in caplog.messages)
    assert capsys.readouterr() == ("", "")
