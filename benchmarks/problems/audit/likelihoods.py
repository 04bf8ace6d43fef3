"""Negative log-likelihoods: textbook formulas for the solver, and `scipy.stats` for the judge."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special, stats
from torch import Tensor

from .limits import sometimes_constrained
from .problem import Draw, IllPosed, Minimization, inside
from .reference import descend


def normal(draw: Draw) -> Minimization:
    mean, sd = draw.x_scale * draw.rng.uniform([-5, 0.5], [5, 2])

    def naive(y, mean, sd):
        return -((y - mean) ** 2) / (2 * sd**2) - sd.log() - math.log(2 * math.pi) / 2

    y = draw.rng.normal(mean, sd, _count(draw))
    return _likelihood(draw, y, naive, stats.norm.logpdf, [mean, sd], width=sd, guarded=True)


def gamma(draw: Draw) -> Minimization:
    shape, scale = draw.rng.uniform(0.7, 8), draw.x_scale * draw.rng.uniform(0.5, 2)

    def naive(y, shape, scale):
        return (shape - 1) * y.log() - y / scale - shape.lgamma() - shape * scale.log()

    def stable(y, shape, scale):
        return stats.gamma.logpdf(y, shape, scale=scale)

    y = draw.rng.gamma(shape, scale, _count(draw))
    return _likelihood(draw, y, naive, stable, [shape, scale])


def beta(draw: Draw) -> Minimization:
    draw.x_scale = 1.0
    a, b = draw.rng.uniform(0.7, 8, 2)

    def naive(y, a, b):
        return (a - 1) * y.log() + (b - 1) * (1 - y).log() - _log_beta(a, b)

    return _likelihood(draw, draw.rng.beta(a, b, _count(draw)), naive, stats.beta.logpdf, [a, b])


def weibull(draw: Draw) -> Minimization:
    shape, scale = draw.rng.uniform(0.7, 4), draw.x_scale * draw.rng.uniform(0.5, 2)

    def naive(y, shape, scale):
        return (shape / scale).log() + (shape - 1) * (y / scale).log() - (y / scale) ** shape

    def stable(y, shape, scale):
        return stats.weibull_min.logpdf(y, shape, scale=scale)

    y = scale * draw.rng.weibull(shape, _count(draw))
    return _likelihood(draw, y, naive, stable, [shape, scale], guarded=True)


def student(draw: Draw) -> Minimization:
    """The degrees of freedom stay above 1: near 0, the scale could shrink onto one sample."""
    centre, scale = draw.x_scale * draw.rng.uniform([-5, 0.5], [5, 2])
    excess = draw.rng.uniform(1, 4)

    def naive(y, centre, scale, excess):
        df = 1 + excess
        norm = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (df * math.pi).log() / 2 - scale.log()
        return norm - (df + 1) / 2 * (1 + ((y - centre) / scale) ** 2 / df).log()

    def stable(y, centre, scale, excess):
        return stats.t.logpdf(y, 1 + excess, centre, scale)

    y = centre + scale * draw.rng.standard_t(1 + excess, _count(draw))
    return _likelihood(draw, y, naive, stable, [centre, scale, excess], width=scale)


def negative_binomial(draw: Draw) -> Minimization:
    draw.x_scale = 1.0
    r, mean = draw.rng.uniform([0.5, 2], [5, 20])

    def naive(k, r, mean):
        choose = (k + r).lgamma() - r.lgamma() - (k + 1).lgamma()
        return choose + r * (r / (r + mean)).log() + k * (mean / (r + mean)).log()

    k = draw.rng.negative_binomial(r, r / (r + mean), _count(draw))
    return _likelihood(draw, k, naive, negative_binomial_logpmf, [r, mean])


def beta_binomial(draw: Draw) -> Minimization:
    draw.x_scale = 1.0
    (a, b), trials = draw.rng.uniform(0.7, 5, 2), int(draw.rng.integers(8, 30))

    def naive(k, a, b):
        choose = math.lgamma(trials + 1) - (k + 1).lgamma() - (trials - k + 1).lgamma()
        return choose + _log_beta(k + a, trials - k + b) - _log_beta(a, b)

    def stable(k, a, b):
        return beta_binomial_logpmf(k, trials, a, b)

    k = draw.rng.binomial(trials, draw.rng.beta(a, b, _count(draw)))
    return _likelihood(draw, k, naive, stable, [a, b])


def negative_binomial_logpmf(k: np.ndarray, r: float, mean: float) -> np.ndarray:
    """As `stats.nbinom`, whose difference of `gammaln` cancels at a large `r`."""
    tail = special.xlogy(k, mean / (r + mean)) - r * np.log1p(mean / r)
    return _log_rising(r, k) - special.gammaln(k + 1) + tail


def beta_binomial_logpmf(k: np.ndarray, trials: int, a: float, b: float) -> np.ndarray:
    """As `stats.betabinom`, whose difference of `betaln` cancels at a large `a + b`."""
    rising = _log_rising(a, k) + _log_rising(b, trials - k) - _log_rising(a + b, np.array(trials))
    return np.log(special.comb(trials, k)) + rising


def logistic_regression(draw: Draw) -> Minimization:
    def naive(y, score):
        p = 1 / (1 + (-score).exp())
        return y * p.log() + (1 - y) * (1 - p).log()

    def stable(y, score):
        return stats.logistic.logcdf((2 * y - 1) * score)

    return _regression(draw, lambda s: draw.rng.binomial(1, special.expit(s)), naive, stable)


def poisson_regression(draw: Draw) -> Minimization:
    def naive(y, score):
        return y * score.exp().log() - score.exp() - (y + 1).lgamma()

    def stable(y, score):
        return stats.poisson.logpmf(y, np.exp(score))

    return _regression(draw, lambda s: draw.rng.poisson(np.exp(s)), naive, stable)


def _regression(draw: Draw, sample: Callable, naive: Callable, stable: Callable) -> Minimization:
    """A convex model with an intercept, whose other coefficients have the scale of x."""
    unit = np.r_[1.0, draw.units(draw.rng.integers(1, 4))]
    planted = unit * draw.rng.uniform(-1, 1, len(unit))
    design = draw.rounded(np.c_[np.ones(60), draw.rng.normal(size=(60, len(unit) - 1))] / unit)
    y = sample(design @ planted)
    features, labels = draw.tensor(design), draw.tensor(y)
    return _estimate(
        draw,
        lambda w: -draw.f_scale * naive(labels, features @ w).sum(),
        lambda w: -draw.f_scale * stable(y, design @ w).sum(),
        planted,
        unit,
        draw.start(planted, unit),
        only_global=True,
    )


def _likelihood(
    draw: Draw,
    y: np.ndarray,
    naive: Callable[..., Tensor],
    stable: Callable[..., np.ndarray],
    planted: list[float],
    width: float | None = None,
    guarded: bool = False,
) -> Minimization:
    """Fit the positive parameters as they are, or by their logarithms.

    With a `width`, the first parameter is a location and has any sign. A `guarded` formula is NaN
    at negative parameters, so it needs no bounds.
    """
    y, centre = draw.rounded(y), np.array(planted)
    samples, by_logs = draw.tensor(y), draw.chance(0.6)
    located = int(width is not None)
    positive = np.arange(len(centre)) >= located
    unit = np.where(positive, 1.0 if by_logs else centre, width or 0.0)
    if by_logs:
        centre[located:] = np.log(centre[located:])

    def fun(p: Tensor) -> Tensor:
        rest = p[located:].exp() if by_logs else p[located:]
        return -draw.f_scale * naive(samples, *p[:located], *rest).sum()

    def exact(p: np.ndarray) -> float:
        rest = np.exp(p[located:]) if by_logs else p[located:]
        return -draw.f_scale * stable(y, *p[:located], *rest).sum()

    start = draw.start(centre, unit, zero=by_logs | ~positive, one=not by_logs)
    floor = -np.inf if by_logs or (guarded and draw.chance(0.5)) else np.where(positive, 0, -np.inf)
    form = "logarithms" if by_logs else "direct"
    return _estimate(draw, fun, exact, centre, unit, start, floor, form=form)


def _estimate(draw, fun, exact, planted, unit, start, floor=-np.inf, **fields) -> Minimization:
    """Add bounds, and find the estimate from the planted parameters."""
    kind, x0 = start
    bounds = draw.bounds(planted, unit, x0, floor)
    answer = descend(exact, inside(planted, bounds), unit, bounds, step=0.1)
    if (abs(answer - planted) > 3 * unit).any() or (answer < floor + 0.05 * unit).any():
        raise IllPosed("These samples may put the estimate at the end of its range.")
    problem = Minimization(
        fun=fun,
        x0=draw.tensor(inside(x0, bounds)),
        start=kind,
        bounds=bounds,
        exact=exact,
        answer=answer,
        unit=unit,
        **fields,
    )
    return sometimes_constrained(draw, problem)


def _count(draw: Draw) -> int:
    return draw.pick(8, 20, 50, 100)


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()


def _log_rising(a: float, k: np.ndarray) -> np.ndarray:
    """The logarithm of a (a + 1) ... (a + k - 1)."""
    return np.r_[0, np.log(a + np.arange(k.max())).cumsum()][k.astype(int)]
