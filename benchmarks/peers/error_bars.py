"""Errors and profile intervals from lmfit and iminuit, for one data set of a `Model`.

lmfit's intervals use the F test, and iminuit's use χ². So each serves the models for which
`Result.intervals` uses the same. Both return (3, n): the errors, the lower ends and the upper ends.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.problems.curves import Model


def peer_of(model: Model) -> str:
    return "iminuit" if model.is_likelihood or model.noise == "weights" else "lmfit"


def fitted(model: Model, y: np.ndarray, level: float) -> Callable[[], np.ndarray]:
    """Fit now. The function that is returned finds the intervals, so they can be timed alone."""
    return (_by_iminuit if peer_of(model) == "iminuit" else _by_lmfit)(model, y, level)


def _by_lmfit(model: Model, y: np.ndarray, level: float) -> Callable[[], np.ndarray]:
    import lmfit

    fun, names = model.objective(np), [f"p{k}" for k in range(len(model.truth))]
    start = lmfit.create_params(**dict(zip(names, model.start, strict=True)))
    fitter = lmfit.Minimizer(
        lambda p: fun([p[name].value for name in names], y), start, nan_policy="omit"
    )
    fit = fitter.minimize()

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
    fit.migrad().hesse()

    def intervals() -> np.ndarray:
        errors, sides = np.array(fit.errors), fit.minos(cl=level).merrors.values()
        moves = np.array([(side.lower, side.upper) for side in sides]).T
        return np.vstack([errors, np.array(fit.values) + moves])

    return intervals
