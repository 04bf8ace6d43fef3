"""Which objectives are taken for sums of squares, and that a wrong guess does no harm."""

import pytest
import torch
from gates import assert_near, double
from torch.distributions import Normal
from torch.nn import functional as F

from torch_cnmge import minimize, minimize_batch
from torch_cnmge._api.arguments import read_task
from torch_cnmge._evaluate.gauss_newton import GaussNewton
from torch_cnmge._problem.tags import NO_TAGS

A = torch.randn(8, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
B, X0 = A[:, 0].sin(), double(1, -2, 0.5)


def overwritten(x):
    r = A @ x - B
    squares = r.square()
    total = squares.sum()
    squares.zero_()
    return total


# With linear residuals, the Gauss-Newton matrix is the Hessian.
SQUARES = {
    "square": lambda x: (A @ x - B).square().sum(),
    "power": lambda x: torch.mean((A @ x - B) ** 2) / 2 + 7,
    "weights": lambda x: (torch.pow(A @ x - B, 2.0) * B.abs()).sum() + 0.1 * (x * x).sum(),
    "mse": lambda x: F.mse_loss(A @ x, B) + torch.nn.MSELoss(reduction="sum")(x, X0),
    "norm": lambda x: (A @ x - B).norm() ** 2 + torch.linalg.norm(A * x - 1, dim=1).square().sum(),
    "inner": lambda x: (r := A @ x - B) @ r,
    "complex": lambda x: (torch.fft.fft(A @ x - B).abs() ** 2).sum(),
    "likelihood": lambda x: -Normal(A @ x, 0.3, validate_args=False).log_prob(B).sum(),
    "overwritten": overwritten,
}
OTHERS = {
    "no square": lambda x: x.cosh().sum(),
    "another term": lambda x: (x * x + 1e-6 * x.cos()).sum(),
    "a linear term": lambda x: (x * x - x).sum(),
    "a negative weight": lambda x: (A @ x).square().sum() - 0.1 * x.square().sum(),
    "a cap": lambda x: (A @ x - B).square().sum().clamp_max(1e6),
    "a far well": lambda x: (x * x).sum() - (-1e6 * (x + 99).square().sum()).exp(),
    "a detached weight": lambda x: (x.detach().exp() * x**2).sum(),
    "a root": lambda x: (A @ x - B).square().sum().sqrt(),
    "a free variance": lambda x: (A @ x - B).square().sum() * x[0].exp(),
}


def noticed(fun, **keywords):
    return GaussNewton.of(read_task(fun, X0, **keywords).open().objective)


@pytest.mark.parametrize("name", SQUARES)
def test_the_value_the_gradient_and_the_matrix_are_those_of_the_function(name):
    fun, x = SQUARES[name], A[:4] * 3
    (_, f, g), matrix = noticed(fun).dense(x, NO_TAGS)
    for lane, point in enumerate(x):
        assert_near(f[lane], fun(point), 1e-9)
        assert_near(g[lane], torch.autograd.functional.jacobian(fun, point), 1e-9)
        assert_near(matrix[lane], torch.autograd.functional.hessian(fun, point), 1e-9)


@pytest.mark.parametrize("name", OTHERS)
def test_other_functions_are_left_alone(name):
    assert noticed(OTHERS[name]) is None


def test_an_inner_square_is_part_of_a_residual():
    assert noticed(lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()).m == 4


def test_fewer_residuals_than_variables_take_the_reverse_way():
    matrix = noticed(lambda x: (A[:2] @ x).square().sum()).dense(X0[None], NO_TAGS)[1]
    assert_near(matrix[0], 2 * A[:2].T @ A[:2], 1e-12)


def test_a_branch_that_the_probes_miss_does_not_reach_the_answer():
    def fun(x):
        value = ((x - 1) * (x - 50) / 49).square().sum() + 1e-3 * (x - 50).square().sum()
        return value + 20 if x > 30 else value

    result = minimize(fun, double(0.5), patience=4, starts=[double(60.0)], vectorized=False)
    assert result.success and result.x < 2
    assert_near(result.fun, fun(result.x), 1e-12)


def test_weights_that_differ_between_problems_are_not_taken_from_the_first():
    weights = double(1, 0, 0, 1).view(2, 2) + 1

    def fun(x, w):
        return (w * (x - double(0, 3)) ** 2).sum()

    assert_near(minimize_batch(fun, 0 * weights[:, :1], args=weights).x[:, 0], double(1, 2))
