"""Errors, propagation and intervals of fits and likelihoods, against closed forms and SciPy."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import nn

from torch_cnmge import (
    Bounds,
    Constraint,
    ObjectiveWarning,
    Status,
    least_squares,
    least_squares_batch,
    minimize,
    minimize_batch,
    plot,
)

T = torch.linspace(0, 3, 20, dtype=torch.float64)
ONES = T.new_ones(2)
DESIGN = torch.stack([T, T**0], 1)


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=T.dtype, generator=torch.Generator().manual_seed(seed))


Y = 2 * T + 1 + 0.1 * noise(20)
SAMPLE = 1 + 2 * noise(30, seed=1)


def line(p, y=Y):
    return p[0] * T + p[1] - y


def by_numpy(y, kept=slice(None)):
    """The coefficients of a line, and their covariance."""
    return tuple(map(torch.from_numpy, np.polyfit(T[kept], y[kept], 1, cov=True)))


def errors_of(y, kept=slice(None)):
    return by_numpy(y, kept)[1].diagonal().sqrt()


def normal(p, sample=SAMPLE):
    """Of the mean and the logarithm of the standard deviation."""
    return ((sample - p[0]).square() / 2 * (-2 * p[1]).exp() + p[1]).sum()


def close(found, wanted, rtol=1e-5):
    torch.testing.assert_close(
        found, torch.as_tensor(wanted, dtype=found.dtype), rtol=rtol, atol=1e-10
    )


# A result never changes.


@pytest.mark.parametrize("keywords", [{}, {"vectorized": False}, {"jac": "finite-difference"}])
def test_errors_are_those_of_the_data_that_were_fitted(keywords):
    y = Y.clone()
    fit = least_squares(lambda p: line(p, y), ONES, **keywords)
    y += noise(20, seed=5)
    close(fit.stderr, errors_of(Y))
    close(fit.residuals, line(fit.x))


@pytest.mark.parametrize("change", ["in place", "rebound", "in args"])
def test_intervals_are_those_of_the_data_that_were_fitted(change):
    y = Y.clone()
    if change == "in args":
        fit = least_squares(line, ONES, args=(y,))
    else:
        fit = least_squares(lambda p: line(p, y), ONES)
    y = y + 1 if change == "rebound" else y.add_(noise(20, seed=5))
    close(fit.intervals()[1], fit.x + stats.t.ppf(0.975, 18) * errors_of(Y))


def test_index_is_that_of_the_function_that_was_minimised():
    results = []
    for stiffness in (1.0, 0.0):  # Both give 0 at the start and at the answer.
        fun = lambda x: x[0] ** 2 + stiffness * x[1] ** 2  # noqa: B023, E731
        results.append(minimize(fun, T.new_zeros(2)))
    assert [int(result.minima.zero_modes[0]) for result in results] == [0, 1]


def test_a_changed_function_that_has_no_graph_is_refused():
    y = Y.numpy().copy()
    fun = lambda p: DESIGN.numpy() @ np.asarray(p) - y  # noqa: E731
    fit = least_squares(fun, ONES, jac="finite-difference", vectorized=False)
    y += 1
    with pytest.raises(RuntimeError, match="has changed since the search"):
        fit.intervals()


@pytest.mark.parametrize("jac", [None, "finite-difference"])
@pytest.mark.parametrize("cap", [2, 60, 400])
def test_the_calls_for_errors_are_counted_within_max_evals(cap, jac):
    calls = []

    def counted(p):
        calls.append(1)
        return line(p)

    fit = least_squares(counted, ONES, max_evals=cap, jac=jac, vectorized=False, patience=math.inf)
    assert len(calls) == fit.nfev == fit.history.nfev[-1] <= cap
    assert fit.stderr.isfinite().all() and (len(calls) == fit.nfev) == (cap > 2)


# Missing data.


@pytest.mark.parametrize("column", ["t", "y", "sigma", "design"])
def test_a_sample_with_a_nan_in_any_column_is_omitted(column):
    data = {"t": T.clone(), "y": Y.clone(), "sigma": T**0, "design": DESIGN.clone()}
    kept = torch.arange(20) % 3 > 0
    data[column][~kept] = math.nan

    def residuals(p):
        model = data["design"] @ p if column == "design" else p[0] * data["t"] + p[1]
        return (model - data["y"]) / data["sigma"]

    fit = least_squares(residuals, ONES, nan_policy="omit")
    assert fit.success and torch.equal(fit.residuals.isfinite(), kept)
    close(fit.x, by_numpy(Y, kept)[0])
    close(fit.stderr, errors_of(Y, kept))


def test_a_nan_from_the_model_is_not_omitted():
    y = (T + 0.5).sqrt()
    y[10] = math.nan
    # At the start the model is NaN for t < 1. Dropping those samples would give a lower sum.
    y[:4] += 0.3
    fit = least_squares(lambda p: (T + p).sqrt() - y, -ONES[:1], nan_policy="omit")
    assert fit.x > 0 and fit.residuals.isnan().nonzero().flatten().tolist() == [10]


@pytest.mark.parametrize("jac", [None, lambda p, y: DESIGN])
def test_each_fit_of_a_batch_omits_its_own_samples(jac):
    lengths = torch.tensor([[5], [12], [20], [0]])
    y = Y.where(torch.arange(20) < lengths, math.nan)
    fits = least_squares_batch(line, T.new_ones(4, 2), args=(y,), nan_policy="omit", jac=jac)
    close(fits.stderr[:3], torch.stack([errors_of(Y, slice(k)) for k in (5, 12, 20)]))
    assert fits.status[3] == Status.NONFINITE and fits.stderr[3].isnan().all()
    lower, upper = fits.intervals(0.9)
    quantiles = torch.from_numpy(stats.t.ppf(0.95, [[3], [10], [18]]))
    close((upper - lower)[:3] / 2, quantiles * fits.stderr[:3], rtol=1e-4)
    assert lower[3].isnan().all()


def test_samples_of_no_weight_are_no_degrees_of_freedom():
    kept = torch.arange(20) < 6
    close(least_squares(lambda p: line(p) * kept, ONES).stderr, errors_of(Y, kept))


def test_a_batch_of_different_lengths_is_told_what_to_do():
    y = Y.where(torch.arange(20) < torch.tensor([[5], [12]]), math.nan)
    with pytest.raises(ValueError, match=r"5 residuals.*nan_policy='omit'"):
        least_squares_batch(lambda p, y: line(p, y)[y.isfinite()], T.new_ones(2, 2), args=(y,))


# Hard fits. The audit has many more of each kind.


@pytest.mark.parametrize("entry", [least_squares, minimize])
def test_a_parabola_in_timestamps_reaches_the_value_of_the_centred_fit(entry):
    t, y = 1.7e9 + 3000 * T, Y - T**2
    residuals = lambda p: p[0] + p[1] * t + p[2] * t * t - y  # noqa: E731
    fun = residuals if entry is least_squares else lambda p: residuals(p).square().sum()
    result = entry(fun, T.new_zeros(3))
    assert result.success
    close(result.fun, np.polyfit(T, y, 2, full=True)[1][0], rtol=2e-3)


def test_a_prediction_of_an_ill_conditioned_fit_keeps_its_error():
    fit = least_squares(lambda p: p[0] * (T + 1e9) + p[1] - Y, ONES)
    close(fit.propagate(lambda p: p[0] * 1e9 + p[1])[1], errors_of(Y)[1], rtol=1e-3)


def test_a_sum_of_squares_whose_valley_is_lost_in_rounding_is_not_unbounded():
    u = torch.linspace(0, 1, 50, dtype=T.dtype)
    t, y = 1.7e9 + 600 * u, 1 + 2 * u - 3 * u * u + 0.05 * noise(50)
    fit = least_squares(lambda p: p[0] + p[1] * t + p[2] * t * t - y, T.new_zeros(3))
    assert fit.status != Status.UNBOUNDED and "without limit" not in fit.message


@pytest.mark.parametrize("vectorized", [None, False])
def test_a_gradient_that_is_nan_for_small_exponents_is_mended(vectorized):
    def residuals(p, t=T):
        return (-((t / p[0]) ** p[1])).exp() - (-((t / 0.8) ** 0.6)).exp() - 0.01 * Y.sin()

    fit = least_squares(residuals, 1.5 * ONES, vectorized=vectorized)
    right = optimize.least_squares(lambda p: residuals(torch.from_numpy(p)), [0.8, 0.6], xtol=1e-14)
    assert fit.success and fit.grad.isfinite().all()
    close(fit.x, right.x)


@pytest.mark.parametrize(("loss", "f_scale"), [("huber", 1e-3), ("soft_l1", 1e-2), ("cauchy", 0.2)])
def test_robust_errors_match_the_scatter_of_repeated_fits(loss, f_scale):
    t = torch.linspace(0, 3, 60, dtype=T.dtype)
    data = 2 * t + 0.1 * noise(300, 60) + 3 * (noise(300, 60, seed=1) > 1.8)
    fun, x0 = lambda p, y: p[0] * t + p[1] - y, T.new_ones(300, 2)
    fits = least_squares_batch(fun, x0, args=(data,), loss=loss, f_scale=f_scale)
    close(fits.stderr.mean(0), fits.x.std(0), rtol=0.15)


# Likelihoods and known sigmas.


def test_absolute_sigmas_are_not_rescaled_and_use_the_normal_quantile():
    fit = least_squares(lambda p: line(p) / 0.3, ONES, absolute_sigma=True)
    close(fit.covariance, 0.09 * torch.linalg.inv(DESIGN.T @ DESIGN))
    close(fit.intervals(0.99)[0], fit.x - stats.norm.ppf(0.995) * fit.stderr)


@pytest.mark.parametrize("keywords", [{}, {"jac": "finite-difference"}, {"method": "paper"}])
def test_a_normal_likelihood_has_its_textbook_errors_and_intervals(keywords):
    result = minimize(normal, ONES, likelihood=True, **keywords)
    deviation = SAMPLE.std(correction=0)
    close(result.stderr, [deviation / 30**0.5, 60**-0.5], rtol=1e-3)
    # The profile of the mean rises by 15 log(1 + d² / s²).
    half = deviation * math.expm1(stats.chi2.ppf(0.95, 1) / 30) ** 0.5
    close(torch.stack(result.intervals())[:, 0], [SAMPLE.mean() - half, SAMPLE.mean() + half], 1e-3)


def test_a_batch_of_nested_likelihoods_has_errors_in_the_structure_of_x0():
    samples = torch.stack([SAMPLE, 3 * SAMPLE])
    x0 = {"mean": ONES, "log": [ONES.view(2, 1)]}
    fun = lambda p, sample: normal((p["mean"], p["log"][0][0]), sample)  # noqa: E731
    result = minimize_batch(fun, x0, args=(samples,), likelihood=True)
    deviations = samples.std(1, correction=0)
    close(result.stderr["mean"], deviations / 30**0.5)
    value, error = result.propagate(lambda p: {"sigma": p["log"][0].exp()})
    close(value["sigma"], deviations.view(2, 1))
    close(error["sigma"], deviations.view(2, 1) / 60**0.5)
    assert result.intervals()[0]["log"][0].shape == (2, 1)


def test_probabilities_that_sum_to_one_have_multinomial_errors():
    counts = T.new_tensor([10, 30, 60])
    whole = Constraint(torch.sum, 1, 1)
    nll = lambda p: -(counts * p.log()).sum()  # noqa: E731
    result = minimize(
        nll, T.new_full((3,), 1 / 3), bounds=(0, 1), constraints=whole, likelihood=True
    )
    close(result.stderr, (counts * (100 - counts) / 1e6).sqrt(), rtol=1e-4)
    rise = lambda p: 10 * math.log(0.1 / p) + 90 * math.log(0.9 / (1 - p)) - 3.841459 / 2  # noqa: E731
    close(result.intervals()[1][0], optimize.brentq(rise, 0.1, 0.5), rtol=1e-3)


@pytest.mark.parametrize("combined", [lambda p: p[0] + p[1], lambda p: p[0] * p[1]])
def test_a_singular_hessian_gives_infinite_errors_but_not_for_what_is_determined(combined):
    result = minimize(lambda p: normal((combined(p), p[2])), T.new_ones(3), likelihood=True)
    assert result.stderr[:2].isinf().all()
    close(result.stderr[2], 60**-0.5)
    close(result.propagate(combined)[1], SAMPLE.std(correction=0) / 30**0.5)


def test_equalities_in_very_different_units_both_hold_their_variables():
    held = Constraint(lambda p: torch.stack([1e10 * p[2], p[3]]), 0.0, 0.0)
    start = T.new_tensor([1, 1, 0, 0])
    result = least_squares(lambda p: line(p) + p[2] * T**2 + p[3] * T**3, start, constraints=held)
    close(result.stderr, [*errors_of(Y), 0, 0])


def test_a_hessian_with_a_negative_eigenvalue_gives_infinite_errors():
    saddle = lambda p: p[0] ** 2 + p[1] ** 2 - 3 * p[0] * p[1] + p.pow(4).sum()  # noqa: E731
    result = minimize(saddle, 0 * ONES, likelihood=True, target=0)
    assert (result.x == 0).all() and result.stderr.isinf().all()


def test_a_bound_that_holds_a_concave_variable_spares_the_others():
    bounds = Bounds([0, -9], [1, 9])
    result = minimize(lambda p: 2 * p[1] ** 2 - p[0] ** 2, ONES / 2, bounds=bounds, likelihood=True)
    assert result.stderr.tolist() == [math.inf, pytest.approx(0.5)]


# Intervals, printing and saving.


def test_an_interval_of_a_nonlinear_fit_is_where_the_f_test_puts_it():
    y = 2 * (-0.8 * T).exp() + 0.3 * noise(20)
    fit = least_squares(lambda p: p[0] * (-p[1] * T).exp() - y, ONES)

    def excess(rate):
        shape = (-rate * T).exp()
        lowest = y @ y - (shape @ y) ** 2 / (shape @ shape)
        return float(18 * (lowest / fit.fun - 1)) - stats.f.ppf(0.95, 1, 18)

    ends = [optimize.brentq(excess, float(fit.x[1]), far) for far in (0.0, 9.0)]
    close(torch.stack(fit.intervals())[:, 1], ends, rtol=1e-3)


@pytest.mark.parametrize("upper", [math.inf, 50.0])
def test_a_side_that_the_data_do_not_limit_is_the_bound_or_infinite(upper):
    y = (-12 * T).exp() + 0.2 * noise(20, seed=3)  # The decay is over by the second sample.
    fit = least_squares(lambda p: (-p * T).exp() - y, ONES[:1], bounds=(0, upper))
    lower, higher = fit.intervals()
    assert 0 < lower < fit.x and higher == upper


def test_an_interval_ends_at_the_edge_of_the_domain():
    result = minimize(lambda p: (p.sqrt() - 0.5).square().sum(), ONES[:1], likelihood=True)
    close(torch.cat(result.intervals()) + 1, [1, 1 + (0.5 + 1.959964 / 2**0.5) ** 2], rtol=1e-3)


def test_a_profile_that_finds_a_lower_minimum_says_so():
    tilted = lambda p: (0.5 * (p**2 - 1) ** 2 + 0.3 * p).sum()  # noqa: E731
    result = minimize(tilted, 0.915 * ONES[:1], likelihood=True, target=1)
    with pytest.warns(ObjectiveWarning, match="lower minimum"):
        result.intervals()


def test_a_module_has_errors_and_intervals_by_name():
    fit = least_squares(lambda layer: layer(T[:, None])[:, 0] - Y, nn.Linear(1, 1).double())
    half = fit.intervals()[1]["weight"] - fit.x["weight"]
    close(half.flatten(), stats.t.ppf(0.975, 18) * errors_of(Y)[:1])


class _ExpInNumpy(torch.autograd.Function):
    """Its backward pass leaves torch, and so has no derivative of its own."""

    @staticmethod
    def forward(ctx, x):
        ctx.result = np.exp(x.detach().numpy())
        return torch.tensor(ctx.result)

    @staticmethod
    def backward(ctx, grad):
        return torch.tensor(grad.detach().numpy() * ctx.result)


def test_an_error_is_propagated_through_a_backward_pass_that_leaves_torch():
    result = least_squares(line, ONES)
    close(result.propagate(_ExpInNumpy.apply)[1], by_numpy(Y)[0].exp() * errors_of(Y))


def test_a_variable_on_a_bound_is_named_in_the_message_and_the_table():
    x0, bounds = {"slope": ONES[0], "level": 1.0}, Bounds(0, {"slope": 1.5, "level": 9})
    fit = least_squares(lambda p: line((p["slope"], p["level"])), x0, bounds=bounds)
    assert "On a bound: x['slope']." in fit.message and fit.intervals()[1]["slope"] == 1.5
    slope, level = (row.split() for row in repr(fit).splitlines()[-2:])
    assert slope[:2] + slope[3:] == ["x['slope']", "1.5", "on", "its", "upper", "bound"]
    assert float(level[2]) == pytest.approx(float(fit.stderr["level"]), rel=0.01)


def test_a_saved_fit_propagates_and_keeps_the_intervals_that_it_had():
    fit = least_squares(line, ONES)
    lower = fit.intervals(0.9)[0]
    saved = pickle.loads(pickle.dumps(fit))
    assert torch.equal(saved.intervals(0.9)[0], lower) and repr(saved) == repr(fit)
    close(saved.propagate(torch.sum)[1], by_numpy(Y)[1].sum().sqrt())
    with pytest.raises(RuntimeError, match="before saving"):
        saved.intervals(0.5)


def test_a_fit_as_release_0_2_saved_it_propagates():
    fit = pickle.loads(pickle.dumps(least_squares(line, ONES)))
    for name in set(vars(fit._fit)) - {"residuals", "covariance", "stderr"}:
        delattr(fit._fit, name)
    close(fit.propagate(torch.sum)[1], by_numpy(Y)[1].sum().sqrt())


def test_the_profile_of_a_line_is_drawn_as_its_parabola():
    ax = plot.profile(least_squares(line, ONES), "x[1]")
    profile, parabola = (curve.get_ydata() for curve in ax.lines[:2])
    assert np.allclose(profile, parabola, atol=1e-3) and profile.max() > 9


@pytest.mark.parametrize(
    ("ask", "named"),
    [
        *(
            (lambda fit, level=level: fit.intervals(level), "`level`")
            for level in (0, 95, "a", True)
        ),
        (lambda fit: fit.propagate(3), "`g`"),
        (lambda fit: fit.propagate(lambda p: 1.0), "`g`"),
        (lambda fit: plot.profile(fit, "rate"), "`variable`"),
        (lambda fit: least_squares(line, ONES, nan_policy="skip"), "`nan_policy`"),
        (lambda fit: least_squares(line, ONES, absolute_sigma="yes"), "`absolute_sigma`"),
        (lambda fit: minimize(normal, ONES, likelihood="yes"), "`likelihood`"),
        (lambda fit: minimize(normal, ONES).intervals(), "likelihood=True"),
        (lambda fit: minimize(normal, ONES).stderr, "likelihood=True"),
    ],
)
def test_bad_input_is_named(ask, named):
    with pytest.raises((ValueError, TypeError), match=named):
        ask(least_squares(line, ONES))
