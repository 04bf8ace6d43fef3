"""Replays in NumPy, against autograd on one point at a time."""

import math
import threading

import numpy as np
import pytest
import torch
from objective.gates import WELL, assert_near, bowl, double, wells
from torch.nn import functional as F
from torch_cnmge._objective.calling.lowering import lanes, pointwise, translate

from torch_cnmge import minimize, minimize_batch
from torch_cnmge._api.arguments import read_task
from torch_cnmge._backends.caller import Job
from torch_cnmge._backends.replayer import record_call

N = 12
DATA = torch.randn(N, N, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
PICKS = torch.tensor([3, 0, 3, 2])


def written(x, a):
    out = torch.zeros(2, N, dtype=x.dtype)
    out[0, ::2], out[1] = x[:6], x.flip(0)
    out[1, 3:5] *= x[0]
    return out


# Each takes x (N,) and constants a (N, N), and has a rule for all or nearly all that it does.
FORMS = {
    "arithmetic": lambda x, a: (1 - x) / (2 + x * x) - torch.add(x, a[0], alpha=3) * -x + 3 / a[1],
    "powers": lambda x, a: x**5 + (x * x + 1) ** -3 + x.abs() ** 0.5 + x.abs() ** 1.7 + 2**x,
    "functions": lambda x, a: x.sin().exp() + x.cos().tanh() + x.abs().log1p() + x.expm1().sinh(),
    "torch's own": lambda x, a: (
        x.erf() + x.sigmoid() + x.exp().lgamma() + F.gelu(x) + F.softplus(x)
    ),
    "kinks": lambda x, a: x.relu() + x.clamp(-0.5, 0.3) + x.maximum(a[0]) + x.where(x > 0.1, x * x),
    "masks": lambda x, a: x.masked_fill((x > 0) & ~(a[0] < 0), 2.0) * (x < 1) + (x > 0).sum(),
    "scalars": lambda x, a: torch.stack([x[0] * x[-1], x[1] + a[0, 0], a[1, 1], x[0] ** 2]),
    "slices": lambda x, a: (x[1:] - x[:-1] ** 2)[::3] * x[2:6] + x.roll(2)[:4],
    "joins": lambda x, a: torch.cat([x[:2], a[0, :3], x * x, x.new_zeros(1)]) * F.pad(x, (2, 4)),
    "splits": lambda x, a: math.prod(x.view(3, 4).unbind(0)) + x.split([4, 8])[0] * x.chunk(3)[2],
    "axes": lambda x, a: x.view(2, 3, 2).permute(2, 0, 1).mT.reshape(4, 3).T.unsqueeze(-1) * a[0],
    "broadcasts": lambda x, a: (x[:, None] - x).square().sum(0).expand(2, N) + x[0].expand(N),
    "rows": lambda x, a: x.view(4, 3)[PICKS] * x.view(4, 3).index_select(0, PICKS.flip(0)),
    "entries": lambda x, a: x.view(3, 4)[:, PICKS] + x.gather(0, PICKS) + x.view(3, 4)[1, PICKS],
    "diagonals": lambda x, a: x.view(3, 4).diagonal(1) * x.repeat(2)[10:13],
    "added": lambda x, a: a[0].index_add(0, PICKS, x[:4]) * x.scatter_add(0, PICKS, x[4:8]),
    "written": written,
    "sums": lambda x, a: x.view(3, 4).mean(1, True) * x.cumsum(0) + x.amax() + (x * a).sum(),
    "norms": lambda x, a: x.view(4, 3).norm(dim=1) + x.norm(1) + x.view(4, 3).logsumexp(-1),
    "softmax": lambda x, a: x.view(3, 4).softmax(0) + x.view(3, 4).log_softmax(-1),
    "losses": lambda x, a: F.mse_loss(x * x, a[0]) + F.mse_loss(x, a[1], reduction="sum"),
    "products": lambda x, a: (a @ x) * (x @ a) + x @ x + (x.view(4, 3) @ a[:3]).sum(0),
    "layers": lambda x, a: F.linear(F.linear(a[:, :3], x.view(4, 3), x[:4]).tanh(), x.view(3, 4)),
    "batches": lambda x, a: (
        x.view(2, 2, 3) @ x.view(2, 3, 2) + a.view(2, 2, 36)[..., :3] @ x.view(2, 3, 2)
    ),
    "no rule": lambda x, a: sum((x.sort().values * a[k]).sin() for k in range(N)),
    "factors": lambda x, a: sum(
        torch.linalg.cholesky(a @ a.T + (x * x + 1).diag()).sin() * k for k in range(40)
    ),
}


def tape_of(fun, x):
    caller = read_task(fun, x[0]).objective().fun.caller
    return record_call(caller, Job.GRADIENT, x[:1], [], 1e9, False)[0]


def points(count, dtype=torch.float64):
    return torch.randn(count, N, generator=torch.Generator().manual_seed(1), dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", FORMS)
def test_every_lane_gets_what_autograd_gives(name, dtype, monkeypatch):
    monkeypatch.setattr(translate, "_MOST_MAPPED", 1.0 if name in ("factors", "no rule") else 0.1)

    def fun(x):
        out = FORMS[name](x, DATA.to(dtype)).flatten()
        return (out * torch.linspace(1, 2, len(out), dtype=dtype)).sum()

    x = points(70, dtype)
    tape = tape_of(fun, x[-1:])
    assert tape.lower()
    leaves = [row.clone().requires_grad_() for row in x]
    values = torch.stack([fun(leaf) for leaf in leaves])
    grads = torch.stack(torch.autograd.grad(values.sum(), leaves))
    tol = 1e-10 if dtype == torch.float64 else 2e-4
    for count in (1, 2, 3, N, 70):  # Both layouts, and counts that are sizes of its tensors.
        found = tape.replay(x[:count], [])
        assert found.holds.all()
        for ours, right in zip(found.outputs, (values.detach(), grads), strict=True):
            torch.testing.assert_close(
                ours, right[:count], rtol=tol, atol=tol * right.abs().max().item()
            )


def test_a_lane_outside_the_domain_gets_nan_in_silence_and_spares_the_others():
    x = points(5).abs()
    x[2, 0], x[3, 0] = -1.0, 0.0
    tape = tape_of(lambda x: x.log().sum(), x)
    assert tape.lower()
    with np.errstate(all="raise"):
        values, grads = tape.replay(x, []).outputs
    torch.testing.assert_close((values, grads), (x.log().sum(1), 1 / x), equal_nan=True)


def test_a_long_float32_sum_keeps_its_precision():
    data, x = torch.full((50_000,), 0.1), points(32, torch.float32)
    tape = tape_of(lambda x: (data + x[0] * 0).sum(), x)
    assert tape.lower()
    assert_near(tape.replay(x, []).outputs[0], 5000, 1e-6)


def test_threads_share_the_lanes_and_change_no_bit(monkeypatch):
    x, threads, group, settings = points(256), set(), lanes._group, []
    tape = tape_of(lambda x: (x[:, None, None] * DATA).square().sum(0).sum(0).sum(), x)
    assert tape.lower()
    alone = tape.replay(x, []).outputs
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", settings.append)
    monkeypatch.setattr(lanes, "_ENTRIES_FOR_THREADS", 1)
    monkeypatch.setattr(lanes, "_group", lambda *a: threads.add(threading.get_ident()) or group(*a))
    assert all(map(torch.equal, alone, tape.replay(x, []).outputs))
    assert len(threads) == 2 and settings == [1, 2]


def counted(fun):
    def wrapped(*args):
        wrapped.calls += 1
        return fun(*args)

    wrapped.calls = 0
    return wrapped


def test_a_default_call_replays_and_a_vectorized_function_is_always_called():
    calls = []
    for vectorized in (None, True):
        fun = counted(lambda x: (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2)
        assert_near(minimize(fun, torch.ones(20).double(), vectorized=vectorized).x, WELL)
        calls.append(fun.calls)
    assert calls[0] < calls[1] / 3


def test_each_problem_of_a_batch_is_replayed_with_its_own_data():
    centres, fun = points(9), counted(lambda x, c: (x - c).cosh().sum())
    assert_near(minimize_batch(fun, 0 * centres, args=(centres,), patience=2).x, centres)
    assert fun.calls < 40


def test_a_function_that_changes_during_the_run_is_reported_as_it_now_is():
    shift = [0.0]

    def change(result):
        shift[0] = 1.0

    result = minimize(lambda x: wells(x - shift[0]) - shift[0], double(3, 1), callback=change)
    assert_near(result.x, WELL + 1)


def test_a_rule_that_is_wrong_far_from_the_start_does_not_reach_the_answer(monkeypatch):
    def wrong(a):
        return np.where(abs(a) > 3, -5.0, np.cosh(a))

    monkeypatch.setitem(translate._RULES, "cosh", pointwise._direct(wrong))
    result = minimize(lambda x: (x - 1).cosh().sum(), double(2, 0.5))
    assert result.success
    assert_near(result.x, 1)
    assert_near(result.fun, 2)


def test_numpy_code_runs_under_the_error_settings_of_its_caller():
    seen = set()

    def fun(x):
        seen.add(np.geterr()["divide"])
        return bowl(x).item()

    with np.errstate(divide="raise"):
        minimize(fun, double(1, 1), jac="finite-difference", vectorized=False, max_evals=200)
        assert np.geterr()["divide"] == "raise"
    assert seen == {"raise"}
