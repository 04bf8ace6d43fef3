"""What every `fun` promises: derivatives, dtypes, devices and torch's transforms."""

import math
import pickle

import pytest
import torch

from torch_cnmge import suite


def every_problem():
    yield from map(suite.get, suite.names())
    yield from (suite.lennard_jones(5), suite.thomson(5), suite.muller_brown())


def test_every_problem_has_finite_second_derivatives_under_vmap():
    for problem in every_problem():
        step = 0.01 * torch.arange(1, problem.n + 1, dtype=torch.float64).sin()
        points = torch.stack([problem.x0 + step, problem.x0 - step]).requires_grad_()
        values = torch.func.vmap(problem.fun)(points)
        (gradients,) = torch.autograd.grad(values.sum(), points, create_graph=True)
        (curvatures,) = torch.autograd.grad((gradients @ step).sum(), points)
        assert curvatures.isfinite().all(), problem.name
        assert curvatures.any(), problem.name


@pytest.mark.parametrize("name", ["diagonal_5", "ackley", "drop_wave", "perm_0_d_beta"])
def test_derivatives_are_finite_where_the_plain_formula_fails(name):
    problem = suite.get(name, 2)
    for point in ([0.0, 0.0], [-2000.0, 2000.0]):
        x = torch.tensor(point, dtype=torch.float64)
        assert problem.fun(x).isfinite()
        assert torch.autograd.functional.jacobian(problem.fun, x).isfinite().all()
    assert torch.autograd.functional.hessian(problem.fun, x).isfinite().all()


def test_first_use_in_inference_mode_does_not_break_gradients():
    with torch.inference_mode():
        problem = suite.shifted(suite.get("sum_squares", 3), 0)
        problem.fun(problem.x0.float())
    for dtype in (torch.float32, torch.float64):
        hessian = torch.autograd.functional.hessian(problem.fun, problem.x0.to(dtype))
        assert hessian.diagonal().tolist() == [2, 4, 6]


def test_first_use_inside_a_transform_leaves_plain_constants():
    problem = suite.get("sum_squares", 3)
    points = torch.ones(2, 3)
    assert torch.func.vmap(torch.func.grad(problem.fun))(points).tolist() == [[2, 4, 6]] * 2
    assert pickle.loads(pickle.dumps(problem)).fun(points).tolist() == [6, 6]


def test_constants_follow_the_device_of_x():
    problem = suite.get("sum_squares", 3)
    assert problem.fun(torch.empty(4, 3, device="meta")).device.type == "meta"


@pytest.mark.parametrize("x", [torch.zeros(3), torch.zeros(2, 1), torch.tensor(0.0)])
def test_a_point_of_the_wrong_size_is_refused(x):
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., 2\)"):
        suite.get("booth").fun(x)


@pytest.mark.parametrize("x", [[1.0, 3.0], torch.tensor([1, 3])])
def test_a_point_that_is_not_a_float_tensor_is_refused(x):
    with pytest.raises(TypeError, match="x must be a floating-point tensor"):
        suite.get("booth").fun(x)


def test_solved_allows_a_relative_error_of_1e_4_with_a_floor():
    small, large, unbounded = suite.get("booth"), suite.get("cosine"), suite.get("indef")
    assert small.solved(1e-4) and not small.solved(1.1e-4)
    assert large.solved(torch.tensor(-998.91)) and not large.solved(-998.89)
    assert not small.solved(math.nan)
    assert unbounded.target == -math.inf and not unbounded.solved(-1e300)
    with pytest.raises(ValueError, match="value must be one number"):
        small.solved(torch.zeros(2))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("rastrign",), ValueError, "Did you mean 'rastrigin'"),
        ((149,), ValueError, "from 1 to 148"),
        ((1.0,), TypeError, "name_or_number"),
        (("booth", 3), ValueError, "n must be 2 for booth"),
        (("powell", 6), ValueError, "multiple of 4"),
        (("watson", 32), ValueError, "from 12 to 31"),
        (("sphere", 2.5), TypeError, "n must be an integer"),
    ],
)
def test_get_explains_a_bad_argument(arguments, error, message):
    with pytest.raises(error, match=message):
        suite.get(*arguments)
