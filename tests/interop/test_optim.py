import copy
import io

import numpy as np
import pytest
import torch

from torch_cnmge import Bounds, Interrupted, Options, Status
from torch_cnmge.optim import CNMGE

TILTED_MINIMISER = float(min(np.roots([4, 0, -32, 5])))
QUICK = {"patience": 0, "options": Options(lanes=2)}


def tilted(x):
    return (x**4 - 16 * x**2 + 5 * x).sum()


def parameter(*values, dtype=torch.float64, device="cpu"):
    return torch.nn.Parameter(torch.tensor(values, dtype=dtype, device=device))


@pytest.mark.parametrize("style", ["loss only", "backward", "no zero_grad", "item"])
def test_one_step_finds_the_global_minimum_with_any_closure(style, device):
    x = parameter(3.0, 3.0, device=device)
    optimizer, calls = CNMGE([x], target=-156.66466), []

    def closure():
        calls.append(1)
        if style in ("backward", "item"):
            optimizer.zero_grad()
        loss = tilted(x)
        if style != "loss only":
            loss.backward()
        return loss.item() if style == "item" else loss

    address = x.data_ptr()
    loss = optimizer.step(closure)
    assert x.tolist() == pytest.approx([TILTED_MINIMISER] * 2, abs=1e-3)
    assert loss == tilted(x) and not loss.requires_grad and x.data_ptr() == address
    assert optimizer.result.status is Status.TARGET and optimizer.result.nfev == len(calls)
    torch.testing.assert_close(optimizer.result.grad[0], torch.autograd.grad(tilted(x), x)[0])


def test_a_module_reaches_least_squares_and_its_frozen_parts_stay():
    inputs = torch.randn(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    targets = inputs.sin().sum(1, keepdim=True)
    model = torch.nn.Linear(2, 1).double()
    bias = model.bias.requires_grad_(False).clone()
    model.weight.grad = grad = torch.ones_like(model.weight)
    with torch.no_grad():
        CNMGE(model.parameters(), **QUICK).step(lambda: (model(inputs) - targets).square().sum())
    torch.testing.assert_close(model.weight.T, torch.linalg.lstsq(inputs, targets - bias).solution)
    assert torch.equal(model.bias, bias)
    assert model.weight.grad is grad and (grad == 1).all()


def test_complex_sparse_single_and_unused_parameters_share_a_search():
    z, unused = parameter(1j, dtype=torch.complex128), parameter(1.0)
    table = torch.nn.Embedding.from_pretrained(torch.ones(1, 1), freeze=False, sparse=True)

    def closure():
        return (z - (2 - 1j)).abs().square().sum() + (table(torch.tensor([0])) - 3).square().sum()

    CNMGE([z, unused, table.weight], target=1e-9).step(closure)
    assert z.item() == pytest.approx(2 - 1j, abs=1e-4)
    assert table.weight.item() == pytest.approx(3, abs=1e-4)


def test_each_group_keeps_to_its_own_bounds():
    a, b, c = parameter(0.0, 0.0), parameter(0.0), parameter(0.0)
    groups = [{"params": [a]}, {"params": [b], "bounds": Bounds(lower=3.0)}]
    optimizer = CNMGE(groups, bounds=(None, torch.tensor([1.0, 0.5])), **QUICK)
    optimizer.add_param_group({"params": c, "bounds": None})

    def closure():
        assert a[0] <= 1 and a[1] <= 0.5 and b >= 3
        return (torch.cat([a, b, c]) - 2).square().sum()

    optimizer.step(closure)
    assert torch.cat([a, b, c]).tolist() == pytest.approx([1, 0.5, 3, 2])


@pytest.mark.parametrize(
    ("thrown", "caught"), [(KeyError, KeyError), (KeyboardInterrupt, Interrupted)]
)
def test_an_exception_restores_the_parameters(thrown, caught):
    x, seen = parameter(3.0, 2.0), []
    optimizer = CNMGE([x])

    def closure():
        seen.append(x.tolist())
        if len(seen) == 20:
            raise thrown
        loss = tilted(x)
        loss.backward()
        return loss

    with pytest.raises(caught):
        optimizer.step(closure)
    assert seen[-1] != [3, 2] == x.tolist()
    assert x.grad is None and optimizer.result is None


def trace_of_step(optimizer):
    (x,), seen = optimizer.param_groups[0]["params"], []
    with torch.no_grad():
        x.fill_(3.0)
    optimizer.step(lambda: seen.append(x.tolist()) or tilted(x))
    return seen


def test_a_saved_state_goes_on_exactly_and_each_step_draws_anew():
    generator = torch.Generator().manual_seed(1)
    settings = {"max_evals": 300, "seed": generator, "options": Options(lanes=2, population=5)}
    original = CNMGE([parameter(3.0)], bounds=Bounds(-4.0, torch.tensor(5.0)), **settings)
    first = trace_of_step(original)
    file = io.BytesIO()
    torch.save(original.state_dict(), file)
    loaded, cloned = CNMGE([parameter(0.0)]), copy.deepcopy(original)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert first != trace_of_step(original) == trace_of_step(loaded) == trace_of_step(cloned)

    loaded.add_param_group({"params": [parameter(1.0)]})
    assert loaded.param_groups[1]["max_evals"] == 300


def test_autocast_does_not_serve_stale_weights():
    weight = torch.nn.Parameter(torch.ones(1, 1))

    def closure():
        with torch.autocast("cpu"):
            return (torch.nn.functional.linear(torch.ones(1, 1), weight).float() - 3).square().sum()

    with torch.autocast("cpu"):
        CNMGE([weight], target=1e-3, max_evals=300).step(closure)
    assert weight.item() == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(
    "keywords",
    [{"bounds": 1}, {"max_evals": 0}, {"method": "adam"}, {"seed": "a"}, {"options": {}}],
    ids=lambda keywords: next(iter(keywords)),
)
def test_a_bad_setting_is_named_at_construction(keywords):
    with pytest.raises((TypeError, ValueError), match=next(iter(keywords))):
        CNMGE([parameter(1.0)], **keywords)


@pytest.mark.parametrize(
    "loss", [lambda x: None, lambda x: x, lambda x: x.sum().item(), lambda x: x.sum().detach()]
)
def test_a_bad_closure_is_named(loss):
    x = parameter(1.0, 2.0)
    with pytest.raises(ValueError, match="closure"):
        CNMGE([x]).step(lambda: loss(x))


def test_what_cannot_be_searched_is_refused_before_any_call():
    x, y = parameter(1.0), parameter(1.0)
    with pytest.raises(TypeError, match="closure"):
        CNMGE([x]).step()
    with pytest.raises(ValueError, match="`seed` differs"):
        CNMGE([{"params": [x]}, {"params": [y], "seed": 5}]).step(pytest.fail)
    with pytest.raises(ValueError, match="requires grad"):
        CNMGE([torch.ones(1)]).step(pytest.fail)
    with pytest.raises(TypeError, match="half precision"):
        CNMGE([parameter(1.0, dtype=torch.bfloat16)]).step(pytest.fail)
