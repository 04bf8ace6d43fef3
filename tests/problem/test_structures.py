"""Every form of `x0`: what `fun` is given, what comes back, and what stays untouched."""

import copy
import threading
from collections import namedtuple

import numpy as np
import pytest
import torch
from gates import assert_near, bowl, double, notices
from invariants import minimize, tensors_in
from torch import nn

from torch_cnmge import Bounds

Pair = namedtuple("Pair", "left right")
DATA = torch.linspace(-1, 1, 12, dtype=torch.float64).view(6, 2) ** 3


def bowls(tree):
    return sum(bowl(tensor) for tensor in tensors_in(tree))


@pytest.mark.parametrize(
    ("x0", "shape", "dtype"),
    [
        (1, (), torch.float32),
        (np.float64(1), (), torch.float64),
        ([1, 3.5], (2,), torch.float32),
        (((1, 2), (3, 4)), (2, 2), torch.float32),
        (np.arange(3), (3,), torch.float32),
        (np.arange(3.0)[::-1], (3,), torch.float64),
        (np.broadcast_to(1.0, (2, 1)), (2, 1), torch.float64),
        (np.ones(2, dtype=">f4"), (2,), torch.float32),
        (torch.tensor([True, False]), (2,), torch.float32),
        (torch.ones(3, 1, 2).double().permute(2, 1, 0), (2, 1, 3), torch.float64),
        (nn.Parameter(torch.ones(2)), (2,), torch.float32),
        (torch.ones(2, requires_grad=True) * 3, (2,), torch.float32),
    ],
)
def test_one_array_comes_back_as_a_tensor_of_its_shape(x0, shape, dtype):
    result = minimize(bowl, x0, target=1e-9)
    for tensor in (result.x, result.grad):
        assert (tensor.shape, tensor.dtype, tensor.requires_grad) == (shape, dtype, False)
    assert result.fun.dtype == dtype
    assert_near(result.x, 2, 1e-4)


def test_nested_containers_keep_their_kinds_and_numbers_follow_the_tensors():
    x0 = {"a": [double(1, 5), (torch.ones(2, 2).double(), 0.1)], "b": Pair(1, 3), "c": double()}
    result = minimize(bowls, x0, patience=1)
    for tree in (result.x, result.grad):
        assert [type(tree["a"]), type(tree["a"][1]), type(tree["b"])] == [list, tuple, Pair]
        assert [t.shape for t in tensors_in(tree)] == [(2,), (2, 2), (), (), (), (0,)]
        assert {t.dtype for t in tensors_in(tree)} == {torch.float64}
    assert result.minima.x["a"][1][0].shape == (1, 2, 2)
    assert result.success
    assert_near(result.fun, 0, 1e-20)


@pytest.mark.parametrize("jac", [None, "finite-difference"])
def test_mixed_precisions_are_kept_and_resolved(jac):
    def fun(x):
        assert [t.dtype for t in x] == [torch.float32, torch.float64]
        return (x[0].double() - 0.3).square().sum() + (x[1] - x[0]).square().sum()

    result = minimize(fun, [torch.ones(1), double(5)], jac=jac, patience=1)
    assert result.success
    assert_near(torch.cat(result.x), 0.3, 1e-4)


@pytest.mark.parametrize("jac", [None, "finite-difference"])
def test_a_float32_function_of_float64_variables_is_resolved(jac):
    def valley(x):
        return (10 * (x[1].float() - x[0].float() ** 2) ** 2 + (x[0].float() - 1) ** 2).add(1)

    result = minimize(valley, double(-1.2, 1), jac=jac, patience=1)
    assert result.success
    assert_near(result.x, 1, 5e-3)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
def test_complex_variables_find_a_root_of_unity(dtype):
    z0 = torch.tensor([[0.2 - 1j]], dtype=dtype).conj()
    bounds = Bounds(-2 + 0.1j, 2 + 2j)
    result = minimize(lambda z: (z**3 - 1).abs().square(), z0, target=1e-10)
    assert result.x.dtype == dtype
    assert_near(result.x**3, 1, 1e-4)
    result = minimize(lambda x: (x[0] ** 3 - 1).abs() ** 2, [z0], bounds=bounds, target=1e-10)
    assert_near(result.x[0], -0.5 + 0.75**0.5 * 1j, 1e-4)


class Tied(nn.Module):
    """Computes shift + frozen * w² x, with w in two layers."""

    def __init__(self):
        super().__init__()
        self.first, self.second = (nn.Linear(1, 1, bias=False).double() for _ in range(2))
        self.second.weight = nn.init.ones_(self.first.weight)
        self.frozen = nn.Parameter(double(2), requires_grad=False)
        self.register_buffer("shift", double(1))
        self.register_buffer("calls", torch.tensor(0))

    def forward(self, x):
        self.calls += 1
        return self.shift + self.frozen * self.second(self.first(x)) * self.calls


def test_a_module_with_tied_and_frozen_parameters_is_fitted_and_loaded():
    model, x = Tied(), DATA[:, :1]
    model.first.weight.grad = torch.full((1, 1), 7.0, dtype=torch.float64)
    scale = nn.Parameter(double(1))

    def loss(model):
        return (scale * (model(x) - (1 + 18 * x))).square().sum()

    bounds = Bounds(lower={"first.weight": 0})
    result = minimize(loss, model, bounds=bounds, patience=1)
    assert list(result.x) == list(result.grad) == ["first.weight"]
    assert model.first.weight.grad.item() == 7
    assert scale.grad is None
    model.load_state_dict(result.x, strict=False)
    assert model.second.weight is model.first.weight
    assert_near(model.second.weight.detach(), 3)
    assert model.frozen.item() == 2
    assert_near(loss(model).detach(), result.fun)


def test_batch_norm_in_training_keeps_its_statistics_and_its_mode():
    model = nn.BatchNorm1d(2).double()

    def loss(model):
        value = (model(DATA) - 2).square().mean()
        model.momentum = 0.5
        return value

    with notices() as said:
        result = minimize(loss, model, target=1e-12)
    assert len(said) <= 1
    assert (model.training, model.momentum) == (True, 0.1)
    assert_near(result.x["bias"], 2)


def test_a_module_may_hold_what_cannot_be_copied():
    model = nn.Linear(2, 1).double()
    model.lock, model.cached = threading.Lock(), [model(DATA)]
    with pytest.raises((TypeError, RuntimeError)):
        copy.deepcopy(model)
    result = minimize(lambda m: bowl(m(DATA)), model, target=1e-14)
    assert_near(result.x["bias"], 2)


def test_a_sparse_embedding_is_fitted_and_stays_sparse():
    model = nn.Embedding(3, 2, sparse=True).double()
    result = minimize(lambda m: bowl(m(torch.tensor([0, 2]))), model, target=1e-14)
    assert_near(result.x["weight"][::2], 2)
    assert model.sparse


def test_a_module_takes_a_gradient_by_parameter_name():
    def jac(model):
        return {name: 2 * (p - 2) for name, p in model.named_parameters()}

    model = nn.Linear(2, 1).double()
    result = minimize(lambda m: bowls(list(m.parameters())), model, jac=jac, target=1e-14)
    assert_near(result.x["weight"], 2)
