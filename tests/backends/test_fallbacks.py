"""Objectives that vmap or autograd refuse take the smallest step that works, and say so once."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
import torch.nn.functional as F
from gates import assert_near, bowl, double, notices, open_gate
from invariants import minimize
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_cnmge
from torch_cnmge import ObjectiveWarning, Options
from torch_cnmge._evaluate.inspection import check_repeatable
from torch_cnmge._problem.tags import NO_TAGS

X0 = double(0.5, 3, 1)
FEW = {"options": Options(lanes=2), "patience": 0}


class OldSquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return 2 * grad * ctx.saved_tensors[0]


def branching(x):
    return bowl(x) if x.abs().max() < 4 else math.inf


def with_item(x):
    return bowl(x) * (1 + (x[0].item() > 9))


def filling(x):
    residual = torch.zeros(3, dtype=x.dtype)
    residual[:] = x - 2
    return residual.square().sum()


def with_autograd(x):
    (slope,) = torch.autograd.grad(x.square().sum() / 2, x, create_graph=True)
    return bowl(slope)


def with_torch_func(x):
    return bowl(torch.func.grad(lambda y: y.square().sum() / 2)(x))


def shifting_its_input(x):
    x -= 2
    return x.square().sum()


def wiping_its_input(x):
    value = (x * x - 4 * x + 4).sum()
    x.zero_()
    return value


TAPED = [
    branching,
    filling,
    with_autograd,
    lambda x: OldSquare.apply(x - 2).sum(),
    lambda x: bowl(x[x > -1e300]),
    lambda x: checkpoint(bowl, x, use_reentrant=False),
]


@pytest.mark.parametrize("fun", TAPED)
def test_what_vmap_refuses_is_taped_with_no_notice(fun):
    result = torch_cnmge.minimize(fun, X0, **FEW)
    assert result.success
    assert_near(result.x, 2)


def test_the_loop_gets_one_notice_with_the_line_and_asking_for_it_silences_that():
    with pytest.warns(ObjectiveWarning, match="one point at a time") as record:
        assert torch_cnmge.minimize(with_item, X0, **FEW).success
    assert [notice.filename for notice in record] == [__file__]
    assert f"{__file__}:{with_item.__code__.co_firstlineno + 1}" in str(record[0].message)
    assert minimize(with_item, X0, vectorized=False, **FEW).success


@pytest.mark.parametrize("fun", [shifting_its_input, wiping_its_input, with_torch_func])
def test_some_awkward_objectives_stay_batched(fun):
    objective, curvature = open_gate(fun, X0, hess="exact")
    best = objective.best.read()
    assert_near(best.grad, 2 * (best.x - 2))
    x = torch.stack([X0, -X0])
    here, hessian = curvature.dense(x, NO_TAGS)
    assert_near(here.x, torch.stack([X0, -X0]))
    assert_near(here.g, 2 * (x - 2))
    assert_near(hessian, 2 * torch.eye(3))
    assert objective.fun.mode == "vmap"


def test_writing_into_one_tensor_of_a_structure_is_allowed():
    def fun(x):
        return bowl(x["a"]) + shifting_its_input(x["b"])

    result = torch_cnmge.minimize(fun, {"a": X0, "b": X0}, **FEW)
    assert_near(torch.cat(list(result.x.values())), 2)


def distances_by_cdist(points):
    return torch.cdist(points, points)[[0, 0, 1], [1, 2, 2]]


@pytest.mark.parametrize("distances", [torch.pdist, distances_by_cdist])
def test_distances_with_no_second_derivative_stay_batched_and_quiet(distances):
    sides = double(3, 4, 5)
    x0 = double(0, 0, 1, 0.2, 0.3, 1).view(3, 2)
    result = minimize(lambda x: (distances(x) - sides).square().sum(), x0, patience=1)
    assert result.success
    assert_near(torch.pdist(result.x), sides)


def test_attention_stays_batched_and_quiet():
    keys = torch.eye(2).view(1, 1, 2, 2)

    def fun(query):
        mix = F.scaled_dot_product_attention(query.view(1, 1, 1, 2), keys, keys)
        return (mix[..., 0] - 0.75).square().sum()

    result = minimize(fun, torch.ones(2), patience=1)
    assert result.success
    assert_near(result.x[0] - result.x[1], 2**0.5 * math.log(3), 1e-3)


@pytest.mark.parametrize("layer", [nn.GRU, nn.LSTM])
def test_a_recurrent_layer_is_fitted_with_one_notice_at_most(layer):
    model, inputs = layer(1, 1), torch.ones(2, 1, 1)
    for parameter in model.parameters():
        nn.init.constant_(parameter, 0.1)

    def loss(model):
        return (model(inputs)[0] - 0.3).square().sum()

    with notices() as said:
        result = minimize(loss, model, target=1e-6, options=Options(lanes=2))
    assert len(said) <= 1
    model.load_state_dict(result.x, strict=False)
    assert_near(model(inputs)[0].detach(), 0.3, 2e-3)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sum((x - 2) ** 2),
        lambda x: float(np.linalg.norm(x.numpy() - 2) ** 2),
        lambda x: np.sum(np.square(x.copy() - 2)),
        lambda x: np.square(x - 2).sum(),
        lambda x: sum((value - 2) ** 2 for value in x.tolist()),
    ],
)
def test_black_box_code_is_differenced_with_one_notice(fun):
    with notices() as said:
        result = torch_cnmge.minimize(fun, X0.numpy(), jac="finite-difference", target=1e-12)
    assert len(said) == 1
    assert_near(result.x, 2)


def test_numpy_code_may_bring_its_own_derivatives_with_one_notice_for_all():
    with notices() as said:
        result = torch_cnmge.minimize(
            lambda x: scipy.optimize.rosen(x.copy()),
            np.array([-1.2, 1.0]),
            jac=lambda x: scipy.optimize.rosen_der(x.copy()),
            hess=lambda x: scipy.sparse.csr_array(scipy.optimize.rosen_hess(x.copy())),
            **FEW,
        )
    assert len(said) == 1
    assert result.success
    assert_near(result.x, 1)


def test_derivatives_written_as_lists_stay_batched():
    result = minimize(
        lambda x: (x[0] - 2).cosh() + (x[1] - 2) ** 2,
        double(0, 1),
        jac=lambda x: [(x[0] - 2).sinh(), 2 * (x[1] - 2)],
        hess=lambda x: [[(x[0] - 2).cosh(), 0], [0, 2]],
        **FEW,
    )
    assert_near(result.x, 2)


def test_vectorized_numpy_code_gets_rows():
    def fun(x, centre):
        return np.sum((x - centre.copy()) ** 2, axis=-1)

    result = torch_cnmge.minimize(
        fun, X0, args=(double(2),), jac="finite-difference", vectorized=True, target=1e-12
    )
    assert_near(result.x, 2)


def test_dropout_that_cannot_be_averaged_gets_one_warning_that_says_why_even_in_a_short_run():
    with torch.random.fork_rng(devices=[]), notices() as said:
        torch.manual_seed(0)
        torch_cnmge.minimize(
            lambda x: bowl(F.dropout(x)), torch.rand(30), max_evals=5, method="paper"
        )
    assert len(said) == 1
    assert "lucky draw" in said[0]
    assert ".eval()" in said[0]


def test_noise_from_any_source_gets_the_warning():
    random = np.random.default_rng(0)
    with pytest.warns(ObjectiveWarning, match="at the same point"):
        torch_cnmge.minimize(lambda x: bowl(x) + random.normal(), X0, **FEW)


def test_rows_that_affect_each_other_get_the_warning():
    def fun(x):
        return (x - 2).square().sum(1) + x.detach().mean()

    with pytest.warns(ObjectiveWarning, match="rows do not affect"):
        torch_cnmge.minimize(fun, X0, vectorized=True, **FEW)


@pytest.mark.parametrize(
    ("fun", "jac", "cure"),
    [
        (lambda x: bowl(x[1:]) + math.sin(x[0]), None, "math module"),
        (lambda x: bowl(x) + x.detach().sum(), None, "detach"),
        (bowl, lambda x: x - 2, "Check `jac`"),
    ],
)
def test_a_gradient_that_is_not_that_of_the_values_gets_a_warning(fun, jac, cure):
    with pytest.warns(ObjectiveWarning, match=f"gradient disagrees.*{cure}"):
        torch_cnmge.minimize(fun, X0, jac=jac, vectorized=False, gtol=1.0, **FEW)


@pytest.mark.parametrize("frequency", [1e2, 1e4, 1e6, 1e9])
def test_ripples_and_kinks_are_not_taken_for_a_wrong_gradient(frequency):
    for fun in (lambda x: (frequency * x).cos().sum(), lambda x: (frequency * x).frac().sum()):
        for x0 in torch.linspace(0.1, 3, 20, dtype=torch.float64).view(10, 2):
            with notices() as said:
                check_repeatable(open_gate(fun, x0)[0])
            assert not said


def test_a_term_whose_gradient_is_nan_everywhere_is_shielded():
    result = minimize(lambda x: bowl(x) + (0 * x).sum().sqrt(), X0, **FEW)
    assert result.success and result.grad.isfinite().all()
    assert_near(result.x, 2)


def test_a_gradient_that_no_shield_mends_is_differenced():
    with pytest.warns(ObjectiveWarning, match="finite differences are used"):
        result = minimize(lambda x: bowl(x) + x.clone().mul_(0).sum().sqrt(), X0, **FEW)
    assert result.success
    assert_near(result.x, 2)
