"""The gate's derivatives against closed forms, and what each costs."""

import math

import numpy as np
import pytest
import torch
from gates import assert_near, double, notices, open_gate
from invariants import Witness

from torch_cnmge import Bounds, Options
from torch_cnmge._problem.tags import NO_TAGS

N, LANES = 4, 3
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
MODES = pytest.mark.parametrize("vectorized", [None, True, False])


def value(x):
    return x.sin().sum(-1) + x.square().sum(-1).square() / 4


def gradient(x):
    return x.cos() + x.square().sum(-1, keepdim=True) * x


def hessian(x):
    diagonal = x.square().sum(-1, keepdim=True) - x.sin()
    return torch.diag_embed(diagonal) + 2 * x.unsqueeze(-1) * x.unsqueeze(-2)


def points(dtype=torch.float64, device="cpu"):
    return torch.linspace(-1.3, 1.1, LANES * N, dtype=dtype, device=device).view(LANES, N)


def counts(objective):
    return np.array([objective.budget.nfev, objective.budget.njev, objective.budget.nhev])


@DTYPES
@MODES
@pytest.mark.parametrize("jac", [None, gradient, "finite-difference"])
def test_gradients_match_the_closed_form_and_are_counted(jac, vectorized, dtype, device):
    x, witness, eps = points(dtype, device), Witness(value), torch.finfo(dtype).eps
    objective, _ = open_gate(witness, x[0], jac=jac, vectorized=vectorized)
    before = counts(objective)
    _, f, g = objective.evaluate(x, NO_TAGS)
    differenced = jac == "finite-difference"
    assert f.dtype == g.dtype == dtype
    assert_near(f, value(x), 10 * eps)
    assert_near(g, gradient(x), 40 * eps ** (2 / 3) if differenced else 10 * eps)
    each = 2 * N + 1 if differenced else 1
    assert (counts(objective) - before).tolist() == [LANES * each, LANES, 0]
    assert objective.budget.nfev == witness.count


@DTYPES
@MODES
@pytest.mark.parametrize(
    ("hess", "power", "cost"),
    [
        ("exact", 1, [LANES, LANES, LANES * N]),
        (hessian, 1, [LANES, LANES, LANES * N]),
        ("finite-difference", 0.5, [LANES * (N + 1), LANES * (N + 1), 0]),
    ],
)
def test_hessians_match_the_closed_form_and_are_counted(hess, power, cost, vectorized, dtype):
    x, witness = points(dtype), Witness(value)
    objective, curvature = open_gate(witness, x[0], hess=hess, vectorized=vectorized)
    curvature.dense(x, NO_TAGS)  # The first exact Hessian is also checked, which costs more.
    before = counts(objective)
    here, matrix = curvature.dense(x, NO_TAGS)
    assert_near(here.g, gradient(x))
    assert_near(matrix, hessian(x), 20 * torch.finfo(dtype).eps ** power)
    assert torch.equal(matrix, matrix.mT)
    assert (counts(objective) - before).tolist() == cost
    assert objective.budget.nfev == witness.count


@DTYPES
@pytest.mark.parametrize("hess", ["hvp", "finite-difference", hessian])
def test_products_match_the_closed_form(hess, dtype):
    x = points(dtype)
    v = (7 * x).cos() * x.new_tensor([[1e-6], [0.0], [1e6]])
    _, product = open_gate(value, x[0], hess=hess)[1].operator(x, NO_TAGS)
    scale = x.new_tensor([[1e6], [1.0], [1e-6]])
    tol = 20 * torch.finfo(dtype).eps ** (0.5 if hess == "finite-difference" else 1)
    for _ in range(2):
        assert_near(product(v) * scale, (hessian(x) @ v.unsqueeze(2)).squeeze(2) * scale, tol)


def test_differences_of_differences_still_give_the_hessian():
    x = points()
    _, curvature = open_gate(value, x[0], jac="finite-difference")
    assert_near(curvature.dense(x, NO_TAGS)[1], hessian(x), 1e-3)


def test_differences_at_a_corner_stay_in_the_box_and_are_right():
    lower, upper = double(-1, -1, 0.5, 0.3), double(1, 1, 2, 0.3)
    x, witness = double(1, -1, 0.5, 0.3).unsqueeze(0), Witness(value)
    box = Bounds(lower, upper)
    objective, _ = open_gate(witness, x[0], bounds=box, jac="finite-difference")
    assert_near(objective.evaluate(x, NO_TAGS).g, gradient(x) * double(1, 1, 1, 0), 1e-7)
    _, curvature = open_gate(witness, x[0], bounds=box, hess="finite-difference")
    assert_near(curvature.dense(x, NO_TAGS)[1][0, :3, :3], hessian(x)[0, :3, :3])
    outward = double(1, -1, -1, 0).unsqueeze(0)
    assert_near(curvature.operator(x, NO_TAGS)[1](outward), outward @ hessian(x)[0])
    seen = torch.cat([part.reshape(-1, N) for part in witness.inputs])
    assert ((seen >= lower) & (seen <= upper)).all()


def test_a_difference_at_the_edge_of_the_domain_takes_the_finite_side():
    x = double(1.0, 2.0)
    objective, _ = open_gate(
        lambda x: value(x).where(x[0] <= 1, math.nan), x, jac="finite-difference"
    )
    assert_near(objective.evaluate(x[None], NO_TAGS).g, gradient(x), 1e-4)


@pytest.mark.parametrize("jac", [None, "finite-difference"])
def test_chunks_give_what_one_call_gives(jac):
    x = points().repeat(10, 1)
    whole = open_gate(value, x[0], jac=jac)[1]
    chunked = open_gate(value, x[0], jac=jac, options=Options(max_memory=5000))[1]
    assert chunked.objective.rows_that_fit() < 8
    expected = whole.dense(x, NO_TAGS, precise=True)[1]
    assert_near(chunked.dense(x, NO_TAGS, precise=True)[1], expected, 1e-4 if jac else 1e-12)


@pytest.mark.parametrize("fun", [torch.sum, lambda x: x.abs().sum(), lambda x: x.relu().sum()])
@pytest.mark.parametrize("n", [1, N])
@pytest.mark.parametrize("lanes", [1, LANES])
def test_a_piecewise_linear_function_has_an_ordinary_zero_hessian(fun, n, lanes):
    x = points()[:lanes, :n]
    _, curvature = open_gate(fun, x[0], hess="exact")
    for zeros in (curvature.dense(x, NO_TAGS)[1], curvature.operator(x, NO_TAGS)[1](x)):
        assert not zeros.mul_(2).any()


def test_a_value_that_is_not_finite_ranks_last_and_spares_the_other_lanes():
    objective, _ = open_gate(lambda x: x.log().sum(), double(1.0))
    _, f, g = objective.evaluate(double(-1.0, 0.0, 2.0, math.nan).unsqueeze(1), NO_TAGS)
    assert f.tolist() == [math.inf, math.inf, math.log(2), math.inf]
    assert g[2].item() == 0.5
    assert 0 < objective.best.read().x.item() <= 1.0


class SilentCube(torch.autograd.Function):
    """Its backward pass is invisible to autograd, so that the second derivative comes out as 0."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = 3 * x.detach() ** 2
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.slope


class Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        raise NotImplementedError("the derivative is not implemented")


class OnceOnlyCube(torch.autograd.Function):
    """Its backward pass refuses to be differentiated, as that of `cdist` does up to torch 2.13."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return grad * Refusal.apply(3 * ctx.saved_tensors[0] ** 2)


@pytest.mark.parametrize(
    ("fun", "flaw"),
    [
        (lambda x: SilentCube.apply(x).sum(), "disagrees"),
        (lambda x: OnceOnlyCube.apply(x).sum(), "no second"),
        (lambda x: (x**3 + (0 * x).abs() ** 1.5).sum(), "not finite"),
    ],
)
def test_a_flawed_second_derivative_is_replaced_by_differences_with_one_notice(fun, flaw):
    x = points().abs() + 0.1
    _, curvature = open_gate(fun, x[0], hess="exact", vectorized=False)
    with notices() as said:
        matrices = [curvature.dense(x, NO_TAGS)[1] for _ in range(2)]
    assert len(said) == 1
    assert flaw in said[0]
    assert_near(torch.stack(matrices), torch.diag_embed(6 * x))


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_second_derivative_may_be_missing_in_one_branch_only(matrix_free):
    def fun(x):
        size = x if x[0] < 1 else torch.cdist(x[:, None], x.new_zeros(1, 1))
        return size.pow(3).sum()

    x = double(0.5, 2.0, 3.0, 4.0).view(2, 2)
    _, curvature = open_gate(fun, x[0], hess="hvp", vectorized=False)
    if matrix_free:
        assert_near(curvature.operator(x, NO_TAGS)[1](torch.ones_like(x)), 6 * x)
    else:
        assert_near(curvature.dense(x, NO_TAGS)[1], torch.diag_embed(6 * x))


def test_a_complex_gradient_follows_torch():
    z = torch.tensor([1 + 2j, -0.5j], dtype=torch.complex128, requires_grad=True)
    (z**3).real.sum().backward()
    for jac in (None, lambda z: (3 * z**2).conj()):
        objective, _ = open_gate(lambda z: (z**3).real.sum(), z, jac=jac)
        grad = objective.evaluate(objective.space.x0, NO_TAGS).g[0]
        assert_near(grad, torch.view_as_real(z.grad).flatten())
