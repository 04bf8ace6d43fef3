"""Whole searches in machine code: every entry point, the budgets, and falling back."""

import itertools
import logging
import math
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pytest
import torch
from gates import WELL, assert_near, bowl, double, notices, wells
from torch import nn

import torch_cnmge as tc
from torch_cnmge import Options, Status, minimize, minimize_batch
from torch_cnmge._backends import lane_axis
from torch_cnmge._backends.native import function, jit, runner
from torch_cnmge._graph.core.values import apply, where
from torch_cnmge._graph.rules import RULES, Rule
from torch_cnmge._local import native
from torch_cnmge.interop import gen_candidates, scipy_method

NATIVE = Options(engine="native")
X0 = double(3, 1, 2)
LONG = {"max_evals": 40_000, "patience": math.inf}
TABLE = torch.linspace(1, 2, 100_000, dtype=torch.float64)
TIMES = torch.linspace(0, 4, 30, dtype=torch.float64)


def counted(fun):
    def wrapped(*args):
        wrapped.calls += 1
        return fun(*args)

    wrapped.calls = 0
    return wrapped


def rastrigin(x):
    return ((x - 1).square() + 10 * (1 - (2 * math.pi * (x - 1)).cos())).sum()


def guarded(fun):
    """With a check that vmap refuses, so that only a tape can batch it."""

    def wrapped(x, *args):
        if not x.isfinite().all():
            raise ValueError("not finite")
        return fun(x, *args)

    return wrapped


@pytest.fixture
def cold():
    """Empty caches before the test, and after it, as it may have planted a wrong rule."""
    jit.clear_cache()
    native.clear_cache()
    yield
    native.clear_cache()


def test_a_long_search_turns_to_machine_code_by_itself_and_a_short_one_does_not(caplog):
    fun = counted(wells)
    result = minimize(fun, torch.ones(12).double(), max_evals=200_000, patience=math.inf)
    assert (result.engine, result.nfev) == ("native", 200_000)
    assert_near(result.x, WELL)
    assert fun.calls < 400
    with caplog.at_level(logging.INFO, "torch_cnmge"):
        assert minimize(bowl, double(1, 1)).engine == "torch"
    assert "ended before compiling would have paid" in caplog.text


def test_a_search_that_is_to_spend_a_large_budget_compiles_sooner():
    def engine_after_four_generations(patience):
        keywords = {"max_evals": 100_000, "callback": lambda result: result.nit == 4}
        return minimize(wells, X0, patience=patience, **keywords).engine

    assert engine_after_four_generations(math.inf) == "native"
    assert engine_after_four_generations(10**6) == "torch"


def test_a_short_search_replays_the_function_in_torch():
    fun, baseline = counted(wells), counted(wells)
    result = minimize(fun, X0)
    minimize(baseline, X0, options=Options(engine="torch"))
    assert (result.engine, result.success) == ("torch", True)
    assert_near(result.x, WELL)
    assert fun.calls < baseline.calls / 2


def test_a_wrong_replay_does_not_reach_the_answer(monkeypatch, caplog):
    monkeypatch.setattr(lane_axis._Rewriter, "_rule_flip", lambda self, node, a, axes: a)
    centre = double(1, 2, 3)
    with caplog.at_level(logging.INFO, "torch_cnmge"):
        result = minimize(lambda x: (x.flip(0) - centre).cosh().sum(), X0)
    assert "disagreed with a plain call" in caplog.text
    assert result.success
    assert_near(result.x, centre.flip(0))


@pytest.mark.parametrize("size", [1.0, 1e-3])
@pytest.mark.parametrize("compile", [False, True])
def test_noise_from_numpy_is_not_frozen_by_a_recording(compile, size):
    rng = np.random.default_rng(0)
    with pytest.warns(tc.ObjectiveWarning, match="at the same point"):
        result = minimize(
            lambda x: bowl(x) + size * rng.normal(), X0, compile=compile, patience=1, max_evals=1e5
        )
    assert (result.status, result.success, result.engine) == (Status.SETTLED, False, "torch")


def test_max_time_ends_a_block_that_calls_torch(monkeypatch):
    calls, serve, clock = [], native.call_torch, time.monotonic
    monkeypatch.setattr(native, "call_torch", lambda *args: calls.append(serve(*args)))
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e4 * (len(calls) >= 3))

    def fun(x):
        return rastrigin(x) + torch.special.i0(x.detach()[0] * 0)  # `i0` has no rule.

    result = minimize(fun, X0 + 0.3, options=NATIVE, max_time=1e3)
    # The first round of Newton's method is finished, which takes n + 1 gradients.
    assert (result.status, len(calls)) == (Status.MAX_TIME, 4)


@pytest.mark.parametrize(
    ("keywords", "engine"),
    [
        ({"options": Options(engine="torch"), "max_evals": 150_000}, "torch"),
        ({"vectorized": True, "max_evals": 150_000}, "native"),
        ({"vectorized": False, "max_evals": 500}, "loop"),
        ({"vectorized": True, "options": NATIVE}, "native"),
        ({"compile": True, "max_evals": 500}, "native"),
    ],
)
def test_the_engine_is_the_one_asked_for(keywords, engine):
    result = minimize(lambda x: (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2, X0, **LONG | keywords)
    assert result.engine == engine
    assert f"engine: {engine}" in repr(result)


class Ledger:
    """Each method is one way in which a function may count the points that it is given."""

    shared = 0

    def __init__(self):
        self.number, self.sizes, self.array = 0, [], np.zeros(1, dtype=int)
        self.tensor, self.counter = torch.zeros((), dtype=torch.long), itertools.count()

    def total(self):
        counts = self.number, sum(self.sizes), self.array[0], self.tensor, next(self.counter)
        return int(sum(counts)) + Ledger.shared

    def in_attribute(self, rows):
        self.number += rows

    def in_class(self, rows):
        Ledger.shared += rows

    def in_list(self, rows):
        self.sizes.append(rows)

    def in_array(self, rows):
        self.array[0] += rows

    def in_tensor(self, rows):
        self.tensor += rows

    def in_counter(self, rows):
        for _ in range(rows):
            next(self.counter)


@pytest.mark.parametrize("way", [name for name in vars(Ledger) if name.startswith("in_")])
def test_a_vectorized_function_with_side_effects_sees_every_point(way, monkeypatch):
    monkeypatch.setattr(Ledger, "shared", 0)
    ledger = Ledger()

    def fun(x):
        getattr(ledger, way)(len(x))
        return (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2

    result = minimize(fun, X0, vectorized=True, **LONG)
    assert (result.engine, result.nfev) == ("torch", ledger.total())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("fun", [wells, guarded(wells)], ids=["vmap", "tape"])
@pytest.mark.parametrize("bounds", [None, (-2.5, 5)])
def test_minimize(fun, dtype, bounds):
    result = minimize(fun, X0.to(dtype), bounds=bounds, options=NATIVE)
    assert (result.engine, result.success, result.x.dtype) == ("native", True, dtype)
    assert_near(result.x, WELL if bounds is None else -2.5, 1e-3)


def test_each_problem_of_a_batch_has_its_own_data_and_bounds():
    centres, fun = (
        torch.linspace(-2, 2, 60).double().view(20, 3),
        counted(lambda x, c: wells(x - c)),
    )
    box = tc.Bounds(centres - 2.5, centres + 5)
    result = minimize_batch(fun, centres + 1, args=(centres,), bounds=box, options=NATIVE)
    assert result.engine == "native"
    assert_near(result.x, centres - 2.5)
    assert fun.calls < 150


@pytest.mark.parametrize("wrap", [lambda fun: fun, guarded], ids=["autograd", "differences"])
def test_a_fit(wrap):
    samples = 2 * (-0.3 * TIMES).exp() * (5 * TIMES).sin()
    fun = wrap(lambda p: p[0] * (-p[1] * TIMES).exp() * (p[2] * TIMES).sin() - samples)
    result = tc.least_squares(fun, double(1, 1, 1), bounds=(0, 10), options=NATIVE)
    assert result.engine == "native"
    assert_near(result.x, [2, 0.3, 5])


@pytest.mark.parametrize("n", [3, 300], ids=["SQP", "penalty"])
def test_constraints(n):
    ball = counted(lambda x: x.square().sum())
    constraint = tc.Constraint(ball, upper=n)
    result = minimize(bowl, torch.zeros(n).double(), constraints=constraint, options=NATIVE)
    assert (result.engine, result.success) == ("native", True)
    assert_near(result.x, 1)
    calls, ball.calls = ball.calls, 0
    minimize(bowl, torch.zeros(n).double(), constraints=constraint, options=Options(engine="torch"))
    assert calls < ball.calls


def test_stationary_points_and_roots():
    fun = counted(wells)
    points = tc.stationary_points(fun, X0[:2], bounds=(-5, 5), options=NATIVE)
    assert sorted(points.index.tolist()) == [0] * 4 + [1] * 4 + [2]
    system = counted(lambda x: torch.stack([x.square().sum() - 2, x[0] - x[1]]))
    roots = tc.roots(system, X0[:2], options=NATIVE)
    assert_near(roots.x[:, 0].sort().values, [-1, 1])
    assert max(fun.calls / points.nfev, system.calls / roots.nfev) < 0.02


def test_the_adapters():
    seen = counted(lambda x: -(x - 0.3).cosh().sum((-1, -2)))
    starts = torch.linspace(0, 1, 8).double().view(4, 1, 2)
    points, _ = gen_candidates(starts, seen, 0.0, 1.0, options={"engine": "native"})
    assert_near(points, 0.3)
    calls, seen.calls = seen.calls, 0
    gen_candidates(starts, seen, 0.0, 1.0, options={"engine": "torch"})
    assert calls < seen.calls
    with pytest.raises(ValueError, match=r"engine='native'.*numbers leave torch"):
        scipy_method(np.cosh, np.ones(1), engine="native")


def test_the_published_method():
    result = minimize(wells, X0, method="paper", options=NATIVE)
    assert result.engine == "native"
    assert_near(result.x, WELL)


def test_a_module_and_fixed_draws():
    data = torch.eye(2)
    result = minimize(lambda m: bowl(m(data)), nn.Linear(2, 1, False), options=NATIVE)
    assert_near(result.x["weight"], 2, 1e-4)
    noisy = [
        minimize(lambda x: bowl(x + torch.randn_like(x)), X0, samples=5, options=options)
        for options in (NATIVE, Options(engine="torch"))
    ]
    assert [result.engine, noisy[0].engine] == ["native"] * 2
    assert_near(noisy[0].x, noisy[1].x)


def test_a_function_with_two_paths_is_minimised_on_both():
    def fun(x):
        return wells(x) if x[0] < 0 else wells(x) + x[0] ** 2

    result = minimize(fun, X0, options=NATIVE)
    assert result.success
    assert_near(result.x, WELL)


@pytest.mark.parametrize(
    ("fun", "keywords", "reason"),
    [
        (lambda x: bowl(x) * (1 + (x[0].item() > 99)), {}, "reads a number"),
        (lambda x: bowl(x.half()).double(), {}, "torch.float16"),
        (bowl, {"vectorized": False}, "vectorized=False"),
        (lambda x: bowl(x * TABLE[x.long() % 2]), {"max_memory": 4e5}, "data"),
        (lambda x: (x[0] * torch.ones(9999) - 1).cosh().sum(), {"max_memory": 4e5}, "max_memory"),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_cnmge.ObjectiveWarning")
def test_native_is_refused_with_the_reason(fun, keywords, reason):
    options = Options(engine="native", max_memory=keywords.get("max_memory"))
    with pytest.raises(ValueError, match=f"engine='native'.*{reason}"):
        minimize(fun, X0, options=options, vectorized=keywords.get("vectorized"))


def test_the_log_names_the_operations_that_machine_code_leaves_to_torch(caplog, monkeypatch):
    monkeypatch.setitem(RULES, "cosh", Rule(lambda a: a.no_such_method()))
    with caplog.at_level(logging.INFO, "torch_cnmge"):
        minimize(lambda x: (x.cosh() + torch.special.i0(x)).sum(), X0, max_evals=50, options=NATIVE)
    assert "i0 (it has no rule)" in caplog.text
    assert "cosh (its rule raised AttributeError(" in caplog.text


def test_an_unknown_engine_is_refused():
    with pytest.raises(ValueError, match=r"Options\.engine must be 'auto', 'native' or 'torch'"):
        Options(engine="llvm")


def test_a_graph_past_the_stated_size_stays_in_torch_and_is_never_lowered(monkeypatch, caplog):
    monkeypatch.setattr(function, "MOST_NODES", 10)
    monkeypatch.setattr(function, "lower", None)
    with caplog.at_level(logging.INFO, "torch_cnmge"):
        result = minimize(wells, X0, compile=True)
    assert result.engine == "torch"
    assert "and the most is 10" in caplog.text
    assert_near(result.x, WELL)


@pytest.mark.parametrize("max_evals", [1, 17, 100, 1001, 7777])
def test_max_evals_is_exact(max_evals):
    keywords = {"max_evals": max_evals, "patience": math.inf, "compile": True}
    assert minimize(rastrigin, X0, **keywords).nfev == max_evals
    batch = minimize_batch(rastrigin, X0.repeat(5, 1), **keywords)
    assert batch.nfev == 5 * max_evals
    assert (batch.status == Status.MAX_EVALS).all()


@pytest.mark.parametrize("stop", ["Ctrl-C", "max_time"])
def test_a_stop_acts_after_one_block_and_keeps_the_best_point(stop, monkeypatch):
    blocks, advance, clock = [], runner.Runner.advance, time.monotonic
    monkeypatch.setattr(runner, "_WORK_OF_A_BLOCK", 10_000)

    def advance_and_stop(self, *most_rounds):
        has_more = advance(self, *most_rounds)
        blocks.extend(most_rounds)  # Only a descent passes them.
        if len(blocks) == 3 and stop == "Ctrl-C":
            raise KeyboardInterrupt
        return has_more

    monkeypatch.setattr(runner.Runner, "advance", advance_and_stop)
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e4 * (len(blocks) >= 3))
    try:
        result = minimize(rastrigin, X0 + 0.3, options=NATIVE, max_time=1e3)
        assert result.status == Status.MAX_TIME
    except tc.Interrupted as interrupt:
        result = interrupt.result
    assert len(blocks) == 3
    assert result.fun < rastrigin(X0 + 0.3)
    assert_near(result.fun, rastrigin(result.x), 1e-12)


@pytest.mark.usefixtures("cold")
def test_a_seed_gives_one_result_cold_or_warm_on_any_threads_and_after_resumes(tmp_path):
    def solve(**keywords):
        return minimize(
            rastrigin, torch.zeros(7).double(), max_evals=150_000, patience=99, **keywords
        )

    results = [solve(), solve()]
    torch.set_num_threads(2)
    try:
        results.append(solve())
    finally:
        torch.set_num_threads(1)
    for generation in (4, results[0].nit - 1, math.inf):
        resumed = solve(checkpoint=tmp_path / "run.pt", callback=lambda r, k=generation: r.nit == k)
    assert results[0].engine == "native"
    for result in (*results[1:], resumed):
        assert result.x.equal(results[0].x)
        assert result.history.nfev.equal(results[0].history.nfev)
        assert result.minima.x.equal(results[0].minima.x)


WRONG_RULES = {
    "everywhere": ("cosh", lambda a: apply("cosh", a - 1)),
    "far from the start": ("cosh", lambda a: where(abs(a) > 3, -5, apply("cosh", a))),
    "near the answer": ("cosh", lambda a: where(abs(a - 0.1) < 0.01, 0.5, apply("cosh", a))),
    "in the gradient": ("sinh", lambda a: apply("sinh", a - 1)),
    "in the solver": ("fmin", lambda a, b: a * 0),
    "by raising": ("cosh", mock.Mock(side_effect=RuntimeError("a fault"))),
}


@pytest.mark.usefixtures("cold")
@pytest.mark.parametrize("wrap", [lambda fun: fun, guarded], ids=["vmap", "tape"])
@pytest.mark.parametrize("where_wrong", WRONG_RULES)
def test_a_wrong_rule_does_not_reach_the_answer(where_wrong, wrap, monkeypatch, caplog):
    name, wrong = WRONG_RULES[where_wrong]
    monkeypatch.setitem(RULES, name, Rule(wrong))
    with caplog.at_level(logging.INFO, "torch_cnmge"):
        fun = wrap(lambda x: (x - 1).cosh().sum())
        result = minimize(fun, double(2, 0.5), compile=True, patience=1)
    assert "does not run as machine code" in caplog.text
    assert result.success
    assert_near(result.x, 1)
    assert_near(result.fun, 2)
    assert_near(result.minima.fun, 2)


@pytest.mark.slow
def test_without_llvmlite_the_search_runs_in_torch_and_logs_why():
    code = """
import logging, sys, torch
sys.modules["llvmlite"] = None
import torch_cnmge
logging.basicConfig(level=logging.INFO)
result = torch_cnmge.minimize(lambda x: (x - 2).cosh().sum(), torch.zeros(2), compile=True)
assert result.engine == "torch" and result.success and (result.x - 2).abs().max() < 1e-2
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "llvmlite could not be imported" in run.stderr


def test_a_function_that_changes_during_the_run_is_reported_as_it_now_is():
    shift = [0.0]

    def change(result):
        shift[0] = 1.0

    result = minimize(lambda x: wells(x - shift[0]) - shift[0], double(3, 1), callback=change)
    assert_near(result.x, WELL + 1)


@pytest.mark.parametrize("engine", ["torch", "native"])
def test_a_function_that_a_callback_raises_leaves_no_stale_value(engine):
    c = torch.tensor(0.0, dtype=torch.float64)

    def fun(x):
        return (x - c).cosh().sum() + c

    def step(result):
        c.fill_(2.0)

    with notices() as said:
        result = minimize(fun, X0, patience=4, callback=step, options=Options(engine=engine))
    assert_near(result.x, 2)
    assert_near(result.fun, 5)
    # Machine code holds a copy of c, so there the change shows as a fault of that code.
    assert ["another value" in text for text in said] == [True] * (engine == "torch")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("generations", [2, None])
def test_the_next_generation_sees_a_small_change_after_a_large_fall(dtype, generations):
    state = {"centre": 1.0, "floor": 0.0}

    def change(result):
        state.update(centre=2.0, floor=-5.0)
        return result.nit == generations

    x0 = torch.tensor([10.0, -10.0], dtype=dtype) * (2 if dtype is torch.float64 else 1)
    result = minimize(
        lambda x: (x - state["centre"]).cosh().sum() + state["floor"], x0, callback=change
    )
    assert_near(result.x, 2, 1e-2)
    assert_near(result.fun, -3, 1e-4)


def test_a_best_point_whose_value_has_become_infinite_is_not_reported():
    wall = [0.0]

    def fun(x):
        return (x - 1).cosh().sum() + torch.where(x[0] > 0.5, wall[0], 0.0)

    def raise_the_wall(result):
        wall[0] = math.inf

    with pytest.warns(tc.ObjectiveWarning, match="another value"):
        result = minimize(
            fun, double(-3, -2), callback=raise_the_wall, options=Options(engine="torch")
        )
    assert result.x[0] <= 0.5
    assert_near(result.fun, fun(result.x))


def test_a_budget_too_small_to_compile_in_does_not_hold_back_a_resumed_run(tmp_path):
    keywords = {"patience": math.inf, "checkpoint": tmp_path / "run.pt"}
    assert minimize(rastrigin, X0, max_evals=100, **keywords).engine == "torch"
    assert minimize(rastrigin, X0, max_evals=150_000, **keywords).engine == "native"


def test_numpy_code_runs_under_the_error_settings_of_its_caller():
    seen = set()

    def fun(x):
        seen.add(np.geterr()["divide"])
        return bowl(x).item()

    with np.errstate(divide="raise"):
        minimize(fun, double(1, 1), jac="finite-difference", vectorized=False, max_evals=200)
        assert np.geterr()["divide"] == "raise"
    assert seen == {"raise"}
