"""Each way in which a low value can fail to be an answer, and its true counterpart."""

import math

import numpy as np
import pytest
import torch
from gates import bowl, double
from scipy import optimize, special, stats

from torch_cnmge import Bounds, Constraint, Options, Status, minimize, minimize_batch

pytestmark = pytest.mark.filterwarnings("ignore::torch_cnmge.ObjectiveWarning")
DTYPES = [torch.float32, torch.float64]
COUNTS = double(0, 0, 1, 3, 4, 8, 11, 19)
SAMPLES = double(-3.1, -2.7, -2.2, -2.9, -1.8, 0.9, 1.4, 1.4, 2.3, 0.4, 1.1)


def negative_binomial(p, k=COUNTS, lgamma=torch.lgamma, xp=torch):
    r, mean = xp.exp(p[0]), xp.exp(p[1])
    choose = lgamma(k + r) - lgamma(r) - lgamma(k + 1)
    return -(choose + r * xp.log(r / (r + mean)) + k * xp.log(mean / (r + mean))).sum()


def likeliest(k):
    def exact(log_r):
        r = math.exp(log_r)
        return -stats.nbinom.logpmf(k.numpy(), r, r / (r + float(k.mean()))).sum()

    return optimize.minimize_scalar(exact, (-1, 1), tol=1e-12).fun


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_value_that_is_rounding_error_loses_and_is_named(dtype):
    x0, starts = torch.zeros(2, dtype=dtype), torch.tensor([[40, 2], [18, 2]], dtype=dtype)
    result = minimize(negative_binomial, x0, args=(COUNTS.to(dtype),), starts=starts, patience=1)
    assert result.success
    assert float(result.fun) == pytest.approx(likeliest(COUNTS), rel=100 * torch.finfo(dtype).eps)
    assert "was rejected" in result.message and "x[0] = " in result.message
    assert result.minima.fun.min() >= result.fun - 1e-4


@pytest.mark.parametrize(
    "keywords",
    [
        {"vectorized": False, "starts": double(38, 40)[None]},
        {"target": 20.0},
        {"constraints": Constraint(lambda p: p[1], lower=0.0), "starts": double(38, 40)[None]},
    ],
    ids=["loop", "target", "constrained"],
)
def test_rounding_error_loses_in_every_kind_of_call(keywords):
    result = minimize(negative_binomial, double(0, 0), patience=2, **keywords)
    assert (result.success, result.status) == (True, Status.SETTLED)
    assert float(result.fun) == pytest.approx(likeliest(COUNTS), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 4, 9])
def test_rounding_error_loses_in_a_function_that_autograd_cannot_see(seed):
    def fun(p):
        with np.errstate(all="ignore"):
            return negative_binomial(p.numpy(), COUNTS.numpy(), special.gammaln, np)

    starts = torch.stack([torch.linspace(35, 45, 20).double(), torch.ones(20).double()], 1)
    keywords = {"starts": starts, "patience": 1, "seed": seed}
    result = minimize(fun, double(0, 0), jac="finite-difference", **keywords)
    assert result.success
    assert float(result.fun) == pytest.approx(likeliest(COUNTS), abs=1e-8)


class Opaque(torch.autograd.Function):
    """It gives a gradient, and shows none of its operations."""

    @staticmethod
    def forward(ctx, p):
        with torch.enable_grad():
            p = p.detach().requires_grad_()
            value = negative_binomial(p)
            (ctx.grad,) = torch.autograd.grad(value, p)
        return value.detach()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.grad


@pytest.mark.parametrize("target", [None, 20.0])
def test_rounding_error_loses_inside_a_custom_autograd_function(target):
    starts = [double(39.3, 1.8), double(40, 2)]
    result = minimize(Opaque.apply, double(0, 0), starts=starts, patience=1, target=target)
    assert result.success
    assert float(result.fun) == pytest.approx(likeliest(COUNTS), abs=1e-8)


def test_rounding_error_loses_in_a_function_that_cannot_be_recorded():
    def logged(p):
        p.tolist()
        return negative_binomial(p)

    result = minimize(logged, double(0, 0), starts=[double(39.3, 1.8), double(40, 2)], patience=0)
    assert result.success and "was rejected" in result.message
    assert float(result.fun) == pytest.approx(likeliest(COUNTS), abs=1e-8)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_cusp_or_a_jump_is_no_rounding_error(dtype):
    def fun(x):
        return x[0].abs().sqrt() + (x[1] - 3).square() + 50 * (x[1] > 2)

    result = minimize(fun, torch.ones(2, dtype=dtype), patience=1)
    assert float(result.fun) == pytest.approx(1, abs=1e-2)
    assert "rounding error" not in result.message


@pytest.mark.slow
def test_rounding_error_loses_in_each_problem_of_a_batch():
    counts = torch.stack([COUNTS, 2 * COUNTS, COUNTS.square()])
    result = minimize_batch(
        negative_binomial, torch.zeros(3, 2).double(), args=(counts,), patience=3
    )
    assert result.success.all()
    assert result.fun.tolist() == pytest.approx([likeliest(k) for k in counts], abs=1e-8)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_term_that_is_lost_beside_one_does_not_win(dtype):
    result = minimize(
        lambda x: ((1 + x.exp()).log() / x.exp() + x.exp() / 10).sum(),
        torch.zeros(1, dtype=dtype),
        patience=2,
    )
    right = optimize.minimize_scalar(lambda t: math.log1p(t) / t + t / 10, (1, 2)).fun
    assert result.success
    assert float(result.fun) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize(("width", "dtype"), [(1e-3, torch.float32), (1e-9, torch.float64)])
def test_a_deep_narrow_minimum_wins(width, dtype):
    def fun(x):
        return (x - 1).square().sum() + ((x[0] - 2).square() + width**2).log()

    result = minimize(fun, torch.tensor([3.0, 0.0], dtype=dtype), patience=2)
    assert result.success
    assert float(result.fun) == pytest.approx(1 + 2 * math.log(width), rel=1e-5)


def mixture(p, floor=0.0):
    sd = p["log_sd"].exp() + floor if "log_sd" in p else p["sd"]
    z = (SAMPLES.to(sd)[:, None] - p["mean"]) / sd
    return -(-0.5 * z.square() - sd.log()).logsumexp(1).sum()


def mixture_starts(name, dtype):
    """A start of its own, and one from which a component shrinks onto the repeated sample."""
    change = torch.log if name == "log_sd" else torch.clone
    mean = torch.tensor([[-1.0, 1.0], [-0.5, 1.4]], dtype=dtype)
    spread = change(torch.tensor([[1.0, 1.0], [2.0, 0.01]], dtype=dtype))
    return {"mean": mean[0], name: spread[0]}, [{"mean": mean[1], name: spread[1]}]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["log_sd", "sd"])
def test_a_collapse_is_named_and_the_proper_fit_is_listed(name, dtype):
    x0, starts = mixture_starts(name, dtype)
    result = minimize(mixture, x0, starts=starts, patience=2)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)
    assert f"x['{name}'][" in result.message
    means = result.minima.x["mean"].sort(1).values
    proper = torch.stack([SAMPLES[:5].mean(), SAMPLES[5:].mean()])
    assert (means - proper).abs().amax(1).min() < 1e-2
    assert result.minima.fun.min() > result.fun + 10


def test_a_floor_under_the_spread_makes_the_collapse_a_minimum():
    x0, starts = mixture_starts("log_sd", torch.float64)
    result = minimize(mixture, x0, args=(1e-4,), starts=starts, patience=2)
    assert result.success
    assert result.x["log_sd"].min() < -20


def test_an_exact_fit_with_a_free_variance_has_no_minimum():
    t = torch.linspace(0, 1, 9).double()

    def fun(p):
        return (((0.3 + 1.7 * t - p[0] - p[1] * t) / p[2].exp()).square() / 2 + p[2]).sum()

    result = minimize(fun, double(0, 0, 0), patience=2)
    assert not result.success
    assert "x[2] = " in result.message


def test_two_charges_that_meet_are_a_singularity():
    result = minimize(lambda x: x.square().sum() - 1 / (x[0] - x[1] - 1).abs(), double(3, 0))
    assert (result.success, result.status) == (False, Status.UNBOUNDED)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("height", "rate"), [(5e4, 3e-7), (2e-9, 4e8), (1e12, 1e-12)])
def test_a_rate_that_starts_at_zero_gets_its_size_from_the_function(height, rate, dtype):
    t = torch.linspace(0, 3 / rate, 20, dtype=dtype)
    y = height * (-rate * t).exp()
    x0 = torch.tensor([0.7 * height, 0.0], dtype=dtype)
    result = minimize(lambda p: (p[0] * (-p[1] * t).exp() - y).square().sum(), x0, patience=1)
    assert result.success
    assert result.x.tolist() == pytest.approx([height, rate], rel=1e-4, abs=0)


def test_a_slow_polish_towards_zero_has_ended_once_it_changes_nothing():
    weights = torch.logspace(0, 3, 151, dtype=torch.float64)

    def bowl(x):
        return (torch.fft.rfft(x - 2, norm="ortho") * weights).abs().square().sum()

    result = minimize(bowl, weights.new_ones(300), patience=1, options=Options(max_memory=3e6))
    assert result.success and (result.x - 2).abs().max() < 1e-8


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_first_descent_from_zero_has_steps_of_the_right_size(size):
    def wells(x):
        return (x / size - 1).square().sum() - (5 * (x / size - 1)).cos().sum()

    result = minimize(wells, double(0, 0), callback=lambda _: True)
    assert (result.x / size).tolist() == pytest.approx([1, 1], abs=1e-6)


def test_a_minimum_far_beyond_the_start_is_not_called_unbounded():
    result = minimize(lambda x: (x.abs().log() - 60).square().sum(), double(1), patience=2)
    assert result.success
    assert float(result.x.abs().log()) == pytest.approx(60, abs=1e-6)


@pytest.mark.slow
def test_a_fall_that_has_a_limit_is_not_called_unbounded():
    result = minimize(lambda x: (1 + x.square().sum()).pow(-0.01), double(1), patience=2)
    assert result.status != Status.UNBOUNDED


@pytest.mark.parametrize("start", [(1.0, 0.0), (1.0, 1e16), (0.0, 1e16)])
def test_a_height_far_too_small_to_change_the_value_is_found(start):
    t = torch.linspace(-3, 3, 25)
    y = 2e16 * (-t.square()).exp() + 1e16

    def fun(p):
        return (p[0] * (-t.square()).exp() + p[1] - y).square().sum()

    result = minimize(fun, torch.tensor(start), patience=1)
    assert result.success
    assert result.x.tolist() == pytest.approx([2e16, 1e16], rel=1e-4)


def test_a_rate_so_large_that_nothing_is_left_is_found():
    t = torch.linspace(1e8, 3e9, 20)
    y = 2 * (-1e-9 * t).exp()
    result = minimize(lambda p: (p[0] * (-p[1] * t).exp() - y).square().sum(), torch.ones(2))
    assert result.success
    assert result.x.tolist() == pytest.approx([2, 1e-9], rel=1e-4, abs=0)


def test_a_slope_that_the_values_hide_is_no_minimum():
    result = minimize(lambda x: 1e30 + 1e-12 * x["a"], {"a": torch.tensor(1.0)}, patience=0)
    assert not result.success
    assert "precision" in result.message and "x['a']" in result.message


@pytest.mark.slow
def test_a_descent_that_noise_stops_on_its_way_to_infinity_is_no_minimum():
    counts = double(3, 4, 4, 5, 5, 4, 3, 6)  # They vary less than any negative binomial does.
    result = minimize(negative_binomial, double(0, 0), args=(counts,), patience=2)
    assert not result.success
    poisson = -stats.poisson.logpmf(counts.numpy(), float(counts.mean())).sum()
    assert float(result.fun) == pytest.approx(poisson, abs=1e-4)


@pytest.mark.parametrize("target", [None, 0.5])
@pytest.mark.parametrize("source", ["generator", "numpy"])
def test_a_lucky_draw_is_no_success(source, target):
    generator, rng = torch.Generator().manual_seed(0), np.random.default_rng(0)
    draw = {
        "generator": lambda: torch.randn(4, 2, generator=generator),
        "numpy": lambda: torch.from_numpy(rng.normal(size=(4, 2))).float(),
    }[source]
    with torch.random.fork_rng():
        result = minimize(
            lambda x: (x - 1 + draw()).square().mean(), -torch.ones(2), patience=0, target=target
        )
    assert not result.success
    assert "samples" in result.message


def test_noise_that_is_hidden_at_the_start_is_found_at_the_answer():
    rng = np.random.default_rng(1)
    result = minimize(lambda x: bowl(x) + rng.normal(), double(1e7, 1e7), patience=0)
    assert not result.success
    assert "samples" in result.message


@pytest.mark.parametrize("keywords", [{"max_evals": 20}, {"method": "paper", "max_evals": 200}])
def test_noise_is_named_even_if_the_answer_was_never_examined(keywords):
    with torch.random.fork_rng():
        result = minimize(lambda x: bowl(x) + torch.randn(()), double(0, 0), **keywords)
    assert not result.success
    assert "samples" in result.message


def test_a_budget_is_not_spent_on_minima_that_noise_has_made():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: bowl(x) + rng.normal(), double(0, 0), max_evals=20_000)
    assert (result.success, result.status) == (False, Status.SETTLED)


@pytest.mark.parametrize("seed", [0, 1, 8, 17])
def test_random_draws_are_taken_neither_for_a_pole_nor_for_rounding_error(seed):
    own = torch.Generator().manual_seed(seed)
    result = minimize(
        lambda x: (x - 1).square().sum() + torch.randn((), generator=own), double(0, 0), seed=seed
    )
    assert result.status == Status.SETTLED and "samples='fresh'" in result.message
    assert "rounding" not in result.message


def test_equal_huge_logits_do_not_meet_a_target_by_losing_their_normaliser():
    counts = torch.tensor([3.0, 5, 2, 7]) * 1e7  # The bound on the rounding error overflows.

    def loss(logits):
        return -(counts * (logits - logits.logsumexp(0))).sum()

    least = -(counts * (counts / counts.sum()).log()).sum().item()
    starts = [torch.full((4,), -3e33)]
    result = minimize(loss, torch.ones(4), starts=starts, target=0.99 * least, patience=1)
    assert result.success and result.fun.item() == pytest.approx(least, rel=1e-4)


def test_kinks_at_a_scale_far_below_the_start_are_resolved():
    data = torch.randn(14, 5, generator=torch.Generator().manual_seed(3))
    a, y = data[:, :4], data[:, 4]
    table = torch.cat([a, torch.eye(14), -torch.eye(14)], 1).numpy()
    limits = [(None, None)] * 4 + [(0, None)] * 28
    right = optimize.linprog([0] * 4 + [1] * 28, A_eq=table, b_eq=y.numpy(), bounds=limits).fun
    result = minimize(lambda w: (a @ (w / 1e-11) - y).abs().sum(), torch.ones(4))
    assert result.success
    assert float(result.fun) == pytest.approx(right, rel=1e-4)


def test_fixed_draws_make_a_random_loss_reproducible():
    def fun(x):
        return (x - 1 + torch.randn(4, 2)).square().mean()

    assert minimize(fun, torch.zeros(2), samples=4, patience=0).success


@pytest.mark.parametrize("keywords", [{}, {"max_evals": 3000}, {"max_evals": 20_000}])
@pytest.mark.parametrize("dtype", DTYPES)
def test_points_of_a_slow_valley_are_not_listed_as_minima(dtype, keywords):
    def valley(x):
        return 1e4 * (x[1] - x[0].square()).square() + (1 - x[0]).square()

    result = minimize(valley, torch.tensor([-12.0, 10.0], dtype=dtype), **keywords)
    assert len(result.minima) == 1 or keywords
    assert ((result.minima.x - 1).abs() < 1e-2).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_saddle_that_a_symmetric_start_leads_to_is_not_listed(dtype):
    x0 = torch.tensor([0.0, 3.0], dtype=dtype)
    result = minimize(lambda x: (x[0].square() - 1).square() + (x[1] - 1).square(), x0)
    assert sorted(result.minima.x.tolist()) == [pytest.approx([s, 1], abs=1e-3) for s in (-1, 1)]


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_problem_with_every_variable_fixed_costs_one_evaluation(method):
    x0 = double(1, 5)
    result = minimize(lambda x: (x - 1).sqrt().sum(), x0, bounds=Bounds(x0, x0), method=method)
    assert (result.success, result.status, result.nfev) == (True, Status.SETTLED, 1)
    assert result.minima.x.tolist() == [[1, 5]]


def test_a_fixed_problem_in_a_batch_costs_one_evaluation():
    x0, calls = torch.ones(2, 2).double(), []
    upper = torch.stack([x0[0] + 5, x0[1]])

    def fun(x, number):
        calls.append(int(number))
        return bowl(x)

    keywords = {"bounds": Bounds(x0, upper), "args": (torch.arange(2),), "vectorized": False}
    result = minimize_batch(fun, x0, patience=0, **keywords)
    assert result.success.all()
    assert calls.count(1) == 1
    assert result.x.tolist() == [pytest.approx([2, 2]), [1, 1]]
