"""Errors and profile intervals from lmfit and iminuit, for one data set of a `Model`.

lmfit's intervals use the F test, and iminuit's use χ². So each serves the models for which
`Result.intervals` uses the same. The errors of a sum of squares always come from lmfit, as iminuit
takes them from the full Hessian and not from JᵀJ. Each gives (3, n): errors, lower and upper ends.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.problems.curves import Model


def peer_of(model: Model) -> str:
    return "iminuit" if model.is_likelihood or model.noise == "weights" else "lmfit"


def fitted(model: Model, y: np.ndarray, level: float) -> Callable[[], np.ndarray]:
    """Fit now. The function that is returned finds the intervals, so they can be timed alone."""
    return (_by_iminuit if peer_of(model) == "iminuit" else _by_lmfit)(model, y, level)


def _lmfit(model: Model, y: np.ndarray) -> tuple:
    import lmfit

    fun, names = model.objective(np), [f"p{k}" for k in range(len(model.truth))]
    start = lmfit.create_params(**dict(zip(names, model.start, strict=True)))
    settings = {"nan_policy": "omit", "scale_covar": model.noise != "weights"}
    fitter = lmfit.Minimizer(lambda p: fun([p[name].value for name in names], y), start, **settings)
    return fitter, fitter.minimize(), names


def _by_lmfit(model: Model, y: np.ndarray, level: float) -> Callable[[], np.ndarray]:
    import lmfit

    fitter, fit, names = _lmfit(model, y)

    def intervals() -> np.ndarray:
        ends = lmfit.conf_interval(fitter, fit, sigmas=[level])
        rows = [(fit.params[name].stderr, ends[name][0][1], ends[name][2][1]) for name in names]
        return np.array(rows).T

    return intervals


def _by_iminuit(model: Model, y: np.ndarray, level: float) -> Callable[[], np.ndarray]:
    from iminuit import Minuit

    fun = model.objective(np)
    cost = (lambda p: fun(p, y)) if model.is_likelihood else lambda p: np.square(fun(p, y)).sum()
    fit = Minuit(cost, model.start)
    fit.errordef = Minuit.LIKELIHOOD if model.is_likelihood else Minuit.LEAST_SQUARES
    errors = np.array(fit.migrad().hesse().errors)
    fit.limits = [(0, None)] * len(model.truth)  # Only now, as they distort errors near them.
    fit.migrad()
    if not model.is_likelihood:
        errors = np.array([item.stderr for item in _lmfit(model, y)[1].params.values()])

    def intervals() -> np.ndarray:
        sides = fit.minos(cl=level).merrors.values()
        moves = np.array([(side.lower, side.upper) for side in sides]).T
        return np.vstack([errors, np.array(fit.values) + moves])

    return intervals
