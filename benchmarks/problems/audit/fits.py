"""Least squares on data from planted parameters, with and without noise.

A model takes its parameters, the times, and `torch` or `numpy`. Times have the scale of x.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize

from .limits import sometimes_constrained
from .problem import Draw, IllPosed, Minimization, inside

# The role of a parameter decides where a user would start it: a height anywhere, a rate or an
# exponent at 0 or near its true value, and a time or a shape only near its true value.
HEIGHT, RATE, EXPONENT, TIME, SHAPE = range(5)


def decay(draw: Draw) -> Minimization:
    if draw.chance(0.5):
        return _fit(draw, "plain", lambda p, t, m: p[0] * m.exp(-p[1] * t), [HEIGHT, RATE], [1, 3])

    def model(p, t, m):
        return p[0] * m.exp(-p[1] * t) + p[2]

    return _fit(draw, "offset", model, [HEIGHT, RATE, HEIGHT], [1, 4, 0.3])


def two_decays(draw: Draw) -> Minimization:
    def model(p, t, m):
        return p[0] * m.exp(-p[1] * t) + p[2] * m.exp(-p[3] * t)

    return _fit(draw, "plain", model, [HEIGHT, RATE, HEIGHT, RATE], [1, 12, 0.6, 1.5])


def peak(draw: Draw) -> Minimization:
    models = {
        "Gaussian": lambda p, t, m: p[0] * m.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2)),
        "Lorentzian": lambda p, t, m: p[0] / (1 + ((t - p[1]) / p[2]) ** 2),
    }
    form = draw.pick(*models)
    return _fit(draw, form, models[form], [HEIGHT, TIME, TIME], [1, 0.5, 0.12])


def saturation(draw: Draw) -> Minimization:
    def rise(p, t, m):
        return p[0] * (1 - torch.exp(-p[1] * t) if m is torch else -np.expm1(-p[1] * t))

    def hill(p, t, m):
        return p[0] / (1 + (p[1] / t) ** p[2])

    def logistic(p, t, m):
        return p[0] / (1 + m.exp(-p[1] * (t - p[2])))

    variants = [
        ("Michaelis-Menten", lambda p, t, m: p[0] * t / (p[1] + t), [HEIGHT, TIME], [1, 0.2]),
        ("rise", rise, [HEIGHT, RATE], [1, 4]),
        ("Hill", hill, [HEIGHT, TIME, SHAPE], [1, 0.3, 2.5]),
        ("logistic", logistic, [HEIGHT, RATE, TIME], [1, 12, 0.45]),
    ]
    return _fit(draw, *draw.pick(*variants))


def power_law(draw: Draw) -> Minimization:
    def model(p, t, m):
        return p[0] * (t / draw.x_scale) ** p[1]

    return _fit(draw, "plain", model, [HEIGHT, EXPONENT], [1, draw.pick(-0.7, 0.5, 2)])


def _fit(
    draw: Draw, form: str, model: Callable, roles: list[int], typical: list[float]
) -> Minimization:
    """`typical` gives the parameters for heights and times of size 1."""
    # Either the heights set the scale of f, or the residuals are divided by their uncertainty.
    # In the second case heights reach 1e17, where float32 cannot tell a start of 1 from 0.
    height = draw.f_scale**0.5 if draw.chance(0.5) else draw.scale() ** 1.4
    sigma, role = height / draw.f_scale**0.5, np.array(roles)
    scales = np.array([height, 1 / draw.x_scale, 1, draw.x_scale, 1])[role]
    planted = scales * typical * draw.rng.uniform(0.7, 1.4, len(role))
    unit = abs(planted)
    t = draw.rounded(draw.x_scale * np.linspace(0.02, 1, draw.pick(20, 30, 60)))
    noise = draw.pick(0, 1e-3, 2e-2)
    y = draw.rounded(model(planted, t, np) + noise * height * draw.rng.normal(size=len(t)))
    times, heights = draw.tensor(t), draw.tensor(y)

    kind, x0 = draw.start(planted, unit, zero=role <= draw.pick(RATE, EXPONENT), one=role == HEIGHT)
    if kind == "zero" and draw.chance(0.5):
        x0 = np.where(role == HEIGHT, planted * 0.8, x0)
    bounds = draw.bounds(planted, unit, x0)
    found = optimize.least_squares(
        lambda z: (model(z * unit, t, np) - y) / height,
        inside(planted, bounds) / unit,
        jac="3-point",
        bounds=(-np.inf, np.inf) if bounds is None else np.array(bounds) / unit,
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    )
    answer = inside(found.x * unit, bounds)
    if not found.success or (abs(answer - planted) > 0.9 * unit).any():
        raise IllPosed("The data do not determine the parameters.")
    problem = Minimization(
        fun=lambda p: ((model(p, times, torch) - heights) / sigma).square().sum(),
        x0=draw.tensor(inside(x0, bounds)),
        start=kind,
        form=f"{form}, noise {noise:g}",
        bounds=bounds,
        exact=lambda p: np.square((model(p, t, np) - y) / sigma).sum(),
        answer=answer,
        unit=unit,
    )
    return sometimes_constrained(draw, problem)
