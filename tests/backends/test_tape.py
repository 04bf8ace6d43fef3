"""A tape gives what plain calls give, or is not used: whatever `fun` hides from it."""

import math

import pytest
import torch
from gates import WELL, assert_near, bowl, double, notices, wells
from torch import nn

from torch_cnmge import Options, minimize, minimize_batch
from torch_cnmge._api.arguments import read_task
from torch_cnmge._backends.context import solver_modes
from torch_cnmge._evaluate.modes import choose_modes
from torch_cnmge._graph import recording
from torch_cnmge._problem.tags import NO_TAGS

X0 = double(0.5, 3, 1)
SHORT = {"max_evals": 1500, "patience": math.inf}


def chosen(fun, x0=X0, **keywords):
    with solver_modes():
        objective = read_task(fun, x0, **keywords).open(checked=True).objective
        choose_modes(objective, checked=True)
    return objective


def checked(x):
    """What a library does first, and vmap refuses."""
    if not x.isfinite().all():
        raise ValueError("x must be finite")
    return x


def branches(x):
    return wells(x) if x[0] > 0 else wells(x) + x[1].cos()


def masks(x):
    return wells(x) + x[x > 0.7].square().mean().nan_to_num()


def assigns_by_mask(x):
    y = checked(x).clone()
    y[y < 0] = 0.0
    y[x > 2] = x[x > 2].log()
    return wells(y + x)


def shapes(x):
    return wells(x) + len(torch.nonzero(x > 0.7)) * x[0] + torch.arange(int(x.argmax())).sum()


def writes_into_views(x):
    table = torch.zeros(2, 3, dtype=x.dtype)
    table[:, 1:] += checked(x)[:2]
    row = table[1]
    table.t()[0] = x[2]
    row.mul_(x)
    return wells(table.sum(0))


def factorises(x):
    matrix = torch.eye(3, dtype=x.dtype) + x.outer(checked(x))
    return torch.linalg.cholesky(matrix).diagonal().log().sum() + wells(x)


def hooks(x):
    y = checked(x) * 1.0
    y.register_hook(lambda grad: grad * 2)
    return wells((y + y.detach()) / 2)


def logs_its_value(x):
    value = wells(x)
    assert not math.isnan(value.item())
    return value


@pytest.mark.parametrize(
    "fun",
    [
        branches,
        masks,
        assigns_by_mask,
        shapes,
        writes_into_views,
        factorises,
        hooks,
        logs_its_value,
    ],
)
def test_every_lane_gets_the_value_and_gradient_of_a_plain_call(fun):
    objective, generator = chosen(fun), torch.Generator().manual_seed(0)
    assert objective.fun.mode == "tape"
    for spread in (0.05, 3.0, 3.0):
        x = X0 + spread * torch.randn(24, 3, dtype=X0.dtype, generator=generator)
        with solver_modes(), notices():
            _, f, g = objective.evaluate(x, NO_TAGS)
        for point, value, grad in zip(x.requires_grad_(), f, g, strict=True):
            expected = fun(point)
            assert_near(value, expected.detach(), 1e-12)
            assert_near(grad, torch.autograd.grad(expected, point)[0], 1e-12)


def test_lanes_on_the_recorded_path_run_none_of_the_python():
    calls = []

    def fun(x):
        calls.append(None)
        return wells(checked(x))

    result = minimize(fun, X0, **SHORT)
    assert_near(result.x, WELL)
    assert len(calls) < result.nfev / 20


def with_penalty(is_out):
    """The lowest well costs 100 more, which only Python sees."""
    return lambda x: wells(checked(x)) + (100.0 if is_out(x) else 0.0)


class Remembering:
    """Learns of x through a hook, and keeps it as Python state."""

    def __init__(self):
        self.layer, self.lowest = nn.Identity(), 0.0
        self.layer.register_forward_hook(lambda _, x, y: setattr(self, "lowest", y.min().item()))

    def __call__(self, x):
        self.layer(x)
        return self.lowest < -1


HIDDEN = {
    "numpy": lambda x: x.detach().numpy().min() < -1,
    "tolist": lambda x: min(x.tolist()) < -1,
    "item": lambda x: x.min().item() < -1,
    "float": lambda x: float(x.detach().min()) < -1,
    "text": lambda x: "-2." in repr(x.detach().min()) or bool(x.min() < -1),
    "hook and state": Remembering(),
}


@pytest.mark.parametrize("is_out", HIDDEN.values(), ids=HIDDEN)
def test_hidden_dependence_on_x_never_gives_a_wrong_answer(is_out):
    fun = with_penalty(is_out)
    with notices() as said:
        result = minimize(fun, X0, **SHORT)
    assert len(said) <= 1
    assert_near(result.x, 2.746803)
    assert result.fun == fun(result.x)
    for point, value in zip(result.minima.x, result.minima.fun, strict=True):
        assert_near(value, fun(point), 1e-12)


@pytest.mark.parametrize("target", [None, -100.0])
def test_what_no_guard_sees_is_caught_before_it_is_reported(monkeypatch, target):
    monkeypatch.setattr(recording, "_EXPORTS", ())
    fun, reported = with_penalty(lambda x: min(x.tolist()) < -1), []
    with notices() as said:
        result = minimize(fun, X0, target=target, callback=reported.append, **SHORT)
    assert len(said) == 1
    assert "another value than a plain call" in said[0]
    assert "rounding" not in result.message
    assert_near(result.x, 2.746803)
    for seen in (*reported, result):
        assert_near(seen.fun, fun(seen.x), 1e-12)


def test_a_tape_is_dropped_if_every_point_takes_its_own_path():
    def fun(x):
        return bowl(x) + 0 * int((x[0] * 1e3).floor().long())

    with notices() as said:
        result = minimize(fun, X0, **SHORT)
    assert len(said) == 1
    assert "one point at a time" in said[0]
    assert_near(result.x, 2)


def test_an_adaptive_solver_is_not_recorded_to_its_end():
    def fun(x):
        y = x
        for step in range(60):
            y = y * 1.0 if (x[0] + step).sin() > 0 else y + 0.0
        return bowl(y)

    with notices() as said:
        assert chosen(fun).fun.mode == "loop"
    assert len(said) == 1
    assert "its steps depend on values" in said[0]


def test_several_checks_on_one_line_of_a_loop_are_not_taken_for_adaptive_steps():
    def fun(x):
        for _ in range(20):
            x = x * 0.99
            if x.isnan().any() or not (x < 1e9).all() or (x < -1e9).all():
                raise ValueError("x has diverged")
        return bowl(x)

    assert chosen(fun).fun.mode == "tape"


def test_without_dispatch_modes_there_is_the_loop(monkeypatch):
    monkeypatch.setattr(recording, "TorchDispatchMode", None)
    with notices() as said:
        result = minimize(lambda x: bowl(checked(x)), X0, patience=0)
    assert len(said) == 1
    assert_near(result.x, 2)


def test_code_that_is_mostly_bookkeeping_is_taped_though_vmap_takes_it():
    def fun(x):
        return wells(x) + sum(x.ndim - 1 for _ in range(1000))

    assert chosen(fun).fun.mode == "tape"
    assert chosen(wells).fun.mode == "vmap"


def test_each_problem_of_a_batch_has_its_own_data():
    centres = torch.linspace(-1, 1, 5, dtype=X0.dtype).unsqueeze(1)
    result = minimize_batch(lambda x, c: wells(checked(x - c)), X0.expand(5, 3), args=(centres,))
    assert_near(result.x, (WELL + centres).expand(5, 3))


def test_a_taped_run_repeats_and_resumes_exactly(tmp_path):
    class Crash(Exception):
        pass

    def crash(result):
        if result.nit == 2:
            raise Crash

    keywords = {"options": Options(lanes=8), **SHORT}
    whole = minimize(branches, X0, **keywords)
    with pytest.raises(Crash):
        minimize(branches, X0, checkpoint=tmp_path / "run.pt", callback=crash, **keywords)
    resumed = minimize(branches, X0, checkpoint=tmp_path / "run.pt", **keywords)
    assert torch.equal(resumed.history.fun, whole.history.fun)
    assert torch.equal(resumed.history.nfev, whole.history.nfev)
    assert torch.equal(resumed.minima.x, whole.minima.x)


def test_numpy_code_that_takes_rows_is_given_them():
    ranks = set()

    def fun(x):
        x = x.numpy()
        ranks.add(x.ndim)
        return (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2, 2 * x**3 - 16 * x + 2.5

    assert_near(minimize(fun, X0, jac=True, **SHORT).x, WELL)
    assert ranks == {1, 2}


def test_code_that_only_seems_to_take_rows_is_not_given_them():
    def fun(x):
        x = x.numpy()
        return ((x - x.mean()) ** 2 + (x - 2) ** 2).sum(-1)

    with notices():
        assert chosen(fun, jac="finite-difference").fun.mode == "loop"
