"""`least_squares`, against closed forms and SciPy."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

from torch_cnmge import (
    Bounds,
    Constraint,
    Options,
    Status,
    least_squares,
    least_squares_batch,
    minimize,
)

T = torch.linspace(0, 4, 30, dtype=torch.float64)
NOISE = 0.05 * torch.randn(30, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = 2 * torch.exp(-0.7 * T) + 0.3 + NOISE
DESIGN = torch.stack([T**0, T, T**2], 1)
ONES = T.new_ones(3)
QUICK = {"patience": 1}


def decay(p, y=Y):
    return p[0] * torch.exp(-p[1] * T) + p[2] - y


def decay_jacobian(p, y=Y):
    fading = torch.exp(-p[1] * T)
    return torch.stack([fading, -p[0] * T * fading, T**0], 1)


def by_scipy(y=Y):
    tight = {"xtol": 1e-15, "ftol": 1e-15}
    model = lambda t, a, k, c: a * np.exp(-k * t) + c  # noqa: E731
    found = optimize.curve_fit(model, T.numpy(), y.numpy(), [2, 0.7, 0.3], **tight)
    return tuple(map(torch.from_numpy, found))


def close(found, wanted, rtol=1e-5):
    torch.testing.assert_close(found, torch.as_tensor(wanted).to(found), rtol=rtol, atol=1e-12)


class Opaque(torch.autograd.Function):
    """Its backward pass leaves torch, so it has no second derivative and does not say so."""

    @staticmethod
    def forward(ctx, z):
        ctx.out = np.exp(z.detach().numpy().clip(max=50))
        return torch.from_numpy(ctx.out)

    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(grad.detach().numpy() * ctx.out)


def checked(p):
    if not bool(p.isfinite().all()):
        raise ValueError("never")
    return decay(p)


def in_numpy(p):
    with np.errstate(all="ignore"):
        return p[0] * np.exp(-p[1] * np.asarray(T)) + p[2] - np.asarray(Y)


WAYS = {
    "vmap": (decay, {}),
    "loop": (decay, {"vectorized": False}),
    "rows": (lambda p: decay(p.T.unsqueeze(2)), {"vectorized": True}),
    "tape": (checked, {}),
    "jac": (decay, {"jac": decay_jacobian}),
    "pair": (lambda p: (decay(p), decay_jacobian(p)), {"jac": True}),
    "differences": (decay, {"jac": "finite-difference"}),
    "numpy": (lambda p: in_numpy(np.asarray(p)), {"jac": "finite-difference", "vectorized": False}),
    "opaque": (lambda p: p[0] * Opaque.apply(-p[1] * T) + p[2] - Y, {"vectorized": False}),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_calling_gives_the_fit_and_covariance_of_scipy(way):
    fun, keywords = WAYS[way]
    result, (x, covariance) = least_squares(fun, ONES, **keywords, **QUICK), by_scipy()
    assert result.success
    close(result.x, x)
    close(result.fun, decay(x).square().sum(), 1e-10)
    close(result.residuals, decay(result.x))
    close(result.covariance, covariance, 1e-4)
    close(result.stderr, covariance.diag().sqrt(), 1e-4)


@pytest.mark.parametrize("jac", [None, decay_jacobian])
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_that_of_scipy(loss, jac):
    y = Y.index_fill(0, torch.tensor([4, 17]), 9.0)
    result = least_squares(decay, ONES, args=y, loss=loss, f_scale=0.1, jac=jac, **QUICK)
    peer = optimize.least_squares(
        lambda p: decay(torch.from_numpy(p), y).numpy(),
        [2, 0.7, 0.3],
        loss=loss,
        f_scale=0.1,
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
    )
    close(result.x, peer.x)
    close(result.fun, 2 * peer.cost, 1e-9)
    close(result.residuals, decay(result.x, y))
    close(result.stderr, by_scipy()[1].diag().sqrt(), 0.6)  # The outliers do not inflate them.


def test_structures_of_variables_and_residuals_are_kept():
    def fun(p):
        line = DESIGN @ torch.cat([p["level"].view(1), p["slopes"]]) - Y
        return {"early": line[:10].view(2, 5), "late": [torch.complex(line[10:20], line[20:])]}

    result = least_squares(fun, {"level": T[1], "slopes": T[1:3]}, **QUICK)
    variance = torch.linalg.lstsq(DESIGN, Y, driver="gels").residuals / 27
    errors = (variance * torch.linalg.inv(DESIGN.T @ DESIGN)).diag().sqrt()
    close(result.stderr["level"], errors[0])
    close(result.stderr["slopes"], errors[1:])
    torch.testing.assert_close(result.residuals, fun(result.x))


def test_a_module_is_fitted_and_left_as_it_was():
    model = nn.Linear(2, 1).double()
    before = model.weight.clone()
    result = least_squares(lambda m: m(DESIGN[:, 1:])[:, 0] - Y, model, **QUICK)
    close(result.x["weight"][0], torch.linalg.lstsq(DESIGN, Y).solution[1:])
    assert result.stderr["weight"].shape == (1, 2) and torch.equal(model.weight, before)


def test_only_the_variables_that_the_data_leave_open_get_infinite_errors():
    result = least_squares(
        lambda p: decay(torch.stack([p[0] * p[3], p[1], p[2]])) + 0 * p[4], T.new_ones(5), **QUICK
    )
    assert result.stderr.isinf().tolist() == [True, False, False, True, True]
    close(result.stderr[1:3], by_scipy()[1].diag().sqrt()[1:], 1e-4)


def test_with_no_degree_of_freedom_every_error_is_infinite():
    for count in (2, 3):
        result = least_squares(lambda p, count=count: (DESIGN @ p - Y)[:count], ONES, **QUICK)
        assert result.fun < 1e-20 and result.stderr.isinf().all()


def test_a_fixed_variable_has_no_error_and_an_equality_narrows_the_rest():
    reduced = least_squares(lambda p: decay([p[0], p[1], 0.25]), ONES[:2], **QUICK)
    fixed = least_squares(decay, ONES, bounds=Bounds([0, 0, 0.25], [9, 9, 0.25]), **QUICK)
    close(fixed.stderr, [*reduced.stderr, 0])
    reduced = least_squares(lambda p: decay([p[0], p[1], 2.4 - p[0]]), ONES[:2], **QUICK)
    rules = [Constraint(lambda p: p[1], lower=0), Constraint(lambda p: p[0] + p[2], 2.4, 2.4)]
    close(least_squares(decay, ONES, constraints=rules, **QUICK).stderr, reduced.stderr[[0, 1, 0]])


def test_an_ill_conditioned_fit_keeps_the_digits_of_its_errors():
    design = torch.vander(1 + T / 4, 9)  # The normal equations have a condition of about 1e19.
    result = least_squares(lambda p: design @ p - Y, T.new_ones(9), **QUICK)
    factor = torch.linalg.inv(torch.linalg.qr(design).R)
    close(result.stderr, factor.norm(dim=1) * (result.fun / 21).sqrt(), 1e-4)


def test_gradients_pass_through_the_answer():
    y = Y.clone().requires_grad_()
    result = least_squares(lambda p: DESIGN @ p - y, ONES, differentiable=True, **QUICK)
    close(torch.autograd.grad(result.x[1], y)[0], torch.linalg.pinv(DESIGN)[1])
    assert not result.stderr.requires_grad


def test_a_batch_gives_each_fit_and_nan_fails_one_problem_alone():
    data = torch.stack([Y, Y + NOISE.flip(0), Y - NOISE.roll(3)])
    data[0, 7] = math.nan
    result = least_squares_batch(decay, ONES.repeat(3, 1), args=data)
    assert result.success.tolist() == [False, True, True] and result.status[0] == Status.NONFINITE
    assert "problem 0" in result.message and "NaN" in result.message
    assert result.stderr[0].isnan().all() and result.residuals.shape == (3, 30)
    for problem in (1, 2):
        close((result.x[problem], result.covariance[problem])[0], by_scipy(data[problem])[0])
        close(result.covariance[problem], by_scipy(data[problem])[1], 1e-4)


def test_nan_in_the_data_is_named_and_a_start_outside_the_domain_is_no_error():
    y = Y.index_fill(0, torch.tensor([7]), math.nan)
    with pytest.raises(ValueError, match=r"1 of 30 at `x0`: \[7\].*data hold NaN"):
        least_squares(lambda p: decay(p, y), ONES)
    result = least_squares(lambda p: (T + p).sqrt() - (T + 2).sqrt(), -ONES[0], **QUICK)
    close(result.x, 2)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"loss": "l2"}, "`loss`"),
        *(({"f_scale": scale}, "`f_scale`") for scale in (0, -1, math.nan, "1")),
        ({"jac": lambda p: decay_jacobian(p).T}, "`jac` returned shape"),
        ({"jac": True}, "jac=True"),
        ({"fun": lambda p: None}, "`fun` returned NoneType"),
        ({"fun": lambda p: p[:0]}, "no residuals"),
    ],
)
def test_bad_input_is_named(keywords, named):
    with pytest.raises((ValueError, TypeError), match=named):
        least_squares(**{"fun": decay, "x0": ONES, **keywords})


def test_a_result_is_pickled_with_its_errors_and_that_of_minimize_has_none():
    result = least_squares(lambda p: decay(p), ONES, **QUICK)
    copy = pickle.loads(pickle.dumps(result))
    assert torch.equal(copy.stderr, result.stderr) and torch.equal(copy.residuals, result.residuals)
    assert not hasattr(minimize(lambda x: x.cosh().sum(), ONES, patience=0), "stderr")


def test_a_jacobian_that_does_not_fit_is_never_formed(caplog):
    weights = torch.logspace(0, 3, 300, dtype=torch.float64)

    def fun(p):
        return torch.fft.rfft(p - 2, norm="ortho") * weights[::2].repeat(2)[:151]

    with caplog.at_level("INFO", "torch_cnmge"):
        result = least_squares(fun, T.new_ones(300), options=Options(max_memory=3e6), **QUICK)
    assert "by products" in caplog.text and result.success
    close(result.x, T.new_full((300,), 2.0))
    with pytest.raises(ValueError, match="max_memory"):
        _ = result.covariance


def test_a_fit_resumes_bit_for_bit(tmp_path):
    def run(**keywords):
        return least_squares(decay, ONES, patience=3, **keywords)

    run(checkpoint=tmp_path / "fit.pt", callback=lambda result: result.nit == 2)
    resumed, whole = run(checkpoint=tmp_path / "fit.pt"), run()
    assert torch.equal(resumed.x, whole.x)
    assert (resumed.nfev, resumed.message) == (whole.nfev, whole.message)


def test_a_fit_of_one_summed_number_says_why_it_has_no_errors():
    result = least_squares(lambda p: (p - 2).square().sum() + 1, torch.ones(2))
    assert "Return the residuals themselves" in result.message


def test_a_batch_searches_on_where_a_fit_is_far_worse_than_the_others():
    """Sensors that are nearly in a plane give each source a mirror image, with a wider basin."""
    torch.manual_seed(0)
    sensors = torch.rand(7, 3).double() * torch.tensor([120, 120, 4])
    sources = torch.rand(300, 3).double() * torch.tensor([120, 120, 40])

    def delays(p):
        distances = (p[..., None, :] - sensors).norm(dim=-1)
        return (distances[..., 1:] - distances[..., :1]) / 0.03

    seen, x0 = delays(sources) + torch.randn(300, 6), sensors.mean(0).repeat(300, 1)
    result = least_squares_batch(lambda p, y: delays(p) - y, x0, args=(seen,))
    assert (result.fun < (delays(sources) - seen).square().sum(1) + 20).all()
