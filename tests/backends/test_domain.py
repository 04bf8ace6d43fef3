"""Errors at trial points, errors that end a run, and calls that would outlast it."""

import math
import time

import pytest
import torch
from gates import WELL, assert_near, bowl, double, notices, open_gate, wells
from torch.distributions import Normal

from torch_cnmge import Status, minimize, minimize_batch, stationary_points
from torch_cnmge._backends import effort
from torch_cnmge._problem.tags import NO_TAGS

DATA = double(0.5, 3, 1, 1.5)
X0 = double(0.5, 3, 1)


def likelihood(x):
    return -Normal(*x, validate_args=True).log_prob(DATA).sum()


def barrier(x):
    """Lowest at 2, and the factor fails below 0."""
    return x.sum() - 4 * torch.linalg.cholesky(x.diag_embed()).diagonal().log().sum()


class Outside(Exception):
    pass


def raising(kind):
    def fun(x):
        if x.min() < -1:
            raise kind("too low")
        return wells(x)

    return fun


@pytest.mark.parametrize("vectorized", [None, False])
@pytest.mark.parametrize(
    ("fun", "x0", "answer", "kind"),
    [
        (likelihood, double(1, 1), double(DATA.mean(), DATA.std(correction=0)), "ValueError"),
        (barrier, X0, 2, "LinAlgError"),
    ],
)
def test_a_librarys_error_ranks_the_point_last_with_one_warning(fun, x0, answer, kind, vectorized):
    with notices() as said:
        result = minimize(fun, x0, vectorized=vectorized, max_evals=600, patience=math.inf)
    assert_near(result.x, answer)
    assert len(said) == 1
    assert f"{kind} from `fun` at {__file__}" in said[0]


def test_a_failure_spares_its_neighbours():
    objective, _ = open_gate(barrier, X0)
    x = torch.linspace(1, 2, 40, dtype=X0.dtype).unsqueeze(1).repeat(1, 3)
    x[[3, 17], 1] = -1
    f = objective.evaluate(x, NO_TAGS).f
    assert_near(f, (x - 2 * x.log()).sum(1).nan_to_num(math.inf))
    assert objective.fun.mode == "vmap"


def test_a_failure_spares_the_other_problems():
    with notices():
        result = minimize_batch(barrier, torch.stack([X0, 9 * X0]), patience=1)
    assert_near(result.x, 2)


def test_minima_can_be_listed_beside_the_edge_of_the_domain():
    with notices():
        assert_near(stationary_points(barrier, X0[:2], index=0, max_evals=2000).x, 2)


@pytest.mark.parametrize("kind", [Outside, ValueError, ZeroDivisionError, AssertionError])
def test_ones_own_raise_surfaces_with_the_best_so_far_unless_it_is_named(kind):
    fun = raising(kind)
    with pytest.raises(kind, match="too low") as caught:
        minimize(fun, X0)
    result = caught.value.result
    assert result.fun == fun(result.x) <= fun(X0)
    with notices() as said:
        assert_near(minimize(fun, X0, catch=kind, max_evals=1000).x, 2.746803)
    assert "too low" in said[-1]


SPELLINGS = {
    "on one line": "if x.min() < -1: raise {kind}('too low')",
    "over lines": "if x.min() < -1:\n        raise {kind}(\n            'too low'\n        )",
    "an assertion": "assert (\n        x.min() >= -1\n    ), 'too low'",
}


def defined(body, folder):
    """A function of this module with that body. With no `folder`, Python has no source for it."""
    source, scope = f"def fun(x):\n    {body}\n", dict(globals())
    if folder is not None:
        (folder / "fun.py").write_text(source)
    exec(compile(source, str(folder / "fun.py") if folder else "<stdin>", "exec"), scope)
    return scope["fun"]


@pytest.mark.parametrize("has_source", [True, False])
@pytest.mark.parametrize("kind", ["ValueError", "RuntimeError"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_ones_own_raise_is_known_however_it_is_written(spelling, kind, has_source, tmp_path):
    body = SPELLINGS[spelling].format(kind=kind) + "\n    return wells(x)"
    with pytest.raises((ValueError, RuntimeError, AssertionError), match="too low"):
        minimize(defined(body, tmp_path if has_source else None), X0)


@pytest.mark.parametrize("has_source", [True, False])
def test_an_error_of_compiled_code_is_not_taken_for_ones_own_raise(has_source, tmp_path):
    body = (
        "root = torch.linalg.cholesky(x.diag_embed())  # Note: raise the jitter if this fails.\n"
        "    return x.sum() - 4 * root.diagonal().log().sum()"
    )
    with notices() as said:
        result = minimize(defined(body, tmp_path if has_source else None), X0, max_evals=600)
    assert_near(result.x, 2)
    assert "LinAlgError" in said[0]


def test_an_empty_catch_lets_every_error_through():
    with pytest.raises(torch.linalg.LinAlgError) as caught:
        minimize(barrier, X0, catch=())
    assert caught.value.result.fun <= barrier(X0)


def test_an_error_at_x0_surfaces_even_if_it_is_named():
    with pytest.raises(torch.linalg.LinAlgError):
        minimize(barrier, -X0, catch=torch.linalg.LinAlgError)
    with pytest.raises(torch.linalg.LinAlgError):
        minimize_batch(barrier, torch.stack([X0, -X0, X0]))


def test_an_error_in_the_callback_carries_the_result_too():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(bowl, X0, callback=lambda result: 1 / 0)
    assert_near(caught.value.result.x, 2)


@pytest.mark.parametrize("catch", ["ValueError", [KeyboardInterrupt], ValueError("x")])
def test_a_bad_catch_is_named(catch):
    with pytest.raises(TypeError, match="`catch`"):
        minimize(bowl, X0, catch=catch)


def test_a_call_that_would_never_end_is_given_up(monkeypatch):
    monkeypatch.setattr(effort, "_ALWAYS_ALLOWED", 0)
    monkeypatch.setattr(effort, "_RUNAWAY", 3)

    def stiff(x):
        steps = 0
        while steps < 600 or x.min().item() < -25:
            steps += x.ndim
        return wells(x)

    with notices() as said:
        result = minimize(stiff, X0, max_evals=400, patience=math.inf, starts=[-9 * X0, -X0])
    assert_near(result.x, WELL)
    assert "given up" in said[-1]


@pytest.mark.parametrize("fun", [wells, lambda x: wells(x) + 0 * x[0].item()], ids=["vmap", "loop"])
@pytest.mark.parametrize("entry", [minimize, minimize_batch])
def test_max_time_is_overrun_by_one_call_at_most(monkeypatch, fun, entry):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def slow(x):
        clock[0] += 1
        return fun(x)

    x0 = X0 if entry is minimize else X0.expand(100, 3)
    with notices():
        result = entry(slow, x0, max_time=30.5, patience=math.inf)
    assert torch.as_tensor(result.status == Status.MAX_TIME).all()
    assert 30 <= clock[0] <= 31
