"""Functions with no lowest value."""

import math

import numpy as np
import torch
from scipy import special

from .limits import linear_limit
from .problem import Draw, IllPosed, Limit, Minimization, inside
from .reference import descend


def unbounded(draw: Draw) -> Minimization:
    """The first variable can always lower the value, quickly or slowly."""
    n = draw.rng.integers(2, 5)
    unit = draw.units(n)
    units = draw.tensor(unit)
    losses = {
        "slope": lambda z: (z[1:] - 1).square().sum() - z[0],
        "saddle": lambda z: (z[1:] - 1).square().sum() - (z[0] - 0.5) ** 2,
        "logarithm": lambda z: (z[1:] - 1).square().sum() - (1 + z[0] ** 2).log(),
        "valley": lambda z: (z[1:] - z[0]).square().sum() - z.sum() / 10,
        "equal samples": lambda z: (((z[1:] - 1) / z[0]).square() / 2 + z[0].log()).sum(),
        "ray": lambda z: z[1:].sum() / n - z[0],
    }
    form = draw.pick(*losses)
    kind, x0 = draw.start(unit, unit)
    bounds, limits = None, []
    if form == "ray":
        bounds = np.zeros(n), np.full(n, np.inf)
        limits = [linear_limit(draw, np.r_[1, -np.ones(n - 1)][None], [-np.inf], [1], unit)]
    return Minimization(
        fun=lambda x: draw.f_scale * losses[form](x / units),
        x0=draw.tensor(inside(x0, bounds)),
        start=kind,
        form=form,
        bounds=bounds,
        limits=limits,
    )


def infeasible(draw: Draw) -> Minimization:
    """Constraints that miss each other, or the bounds, by 3% of their size or more."""
    n, gap = draw.rng.integers(2, 5), draw.pick(0.03, 0.3, 3)
    unit, form = draw.units(n), draw.pick("rows", "bounds", "ball")
    units, bounds = draw.tensor(unit), None
    limits = [linear_limit(draw, np.ones((1, n)) / n, [1 + gap], [np.inf], unit)]
    if form == "rows":
        limits.append(linear_limit(draw, np.eye(n), [-np.inf] * n, [1] * n, unit))
    elif form == "bounds":
        bounds = np.zeros(n), unit
    else:
        ball = Limit(
            lambda x: (x / units).square().mean(0, keepdim=True),
            lambda x: np.square(x / unit).mean(keepdims=True),
            *np.array([[-np.inf], [1], [1]]),
        )
        limits.append(ball)
    kind, x0 = draw.start(unit, unit)
    return Minimization(
        fun=lambda x: draw.f_scale * (x / units - 0.5).square().sum(),
        x0=draw.tensor(inside(x0, bounds)),
        start=kind,
        form=form,
        bounds=bounds,
        limits=limits,
    )


def noisy(draw: Draw) -> Minimization:
    """A loss that draws from a generator of its own, so that no value can be reproduced."""
    n = draw.rng.integers(1, 4)
    unit, level = draw.units(n), draw.pick(1.0, 0.1, 0.01)
    units, data = draw.tensor(unit), draw.tensor(draw.rng.normal(1, level, (64, n)))
    own = {"generator": torch.Generator().manual_seed(0)}
    noise = lambda z, *shape: level * torch.randn(shape, dtype=z.dtype, **own)  # noqa: E731
    losses = {
        "inputs": lambda z: (z - 1 + noise(z, 8, n)).square().mean(),
        "output": lambda z: (z - 1).square().sum() + noise(z),
        "minibatch": lambda z: (z - data[torch.randint(64, (8,), **own)]).square().mean(),
    }
    form = draw.pick(*losses)
    kind, x0 = draw.start(unit, unit, one=False)
    return Minimization(
        fun=lambda x: draw.f_scale * losses[form](x / units),
        x0=draw.tensor(x0),
        start=kind,
        form=f"{form}, noise {level:g}",
    )


def mixture(draw: Draw) -> Minimization:
    """Two normal components, by their means and log deviations. One can shrink onto a sample."""
    scale, count = draw.x_scale, draw.pick(5, 10, 25)
    means = scale * draw.rng.uniform([-3, 1.5], [-1.5, 3])
    y = draw.rounded(draw.rng.normal(means, scale / 2, (count, 2))).reshape(-1, 1)
    samples = draw.tensor(y)

    def fun(p):
        terms = -((samples - p[:2]) / p[2:].exp()).square() / 2 - p[2:]
        return -draw.f_scale * terms.logsumexp(1).sum()

    def exact(p):
        squares = np.exp(2 * (np.log(abs(y - p[:2])) - p[2:]))  # 0 on a sample, at any deviation.
        return -draw.f_scale * special.logsumexp(-squares / 2 - p[2:], axis=1).sum()

    planted, unit = np.r_[means, [math.log(scale / 2)] * 2], np.array([scale, scale, 1, 1])
    answer = descend(exact, planted, unit, None, step=0.1)
    if (abs(answer - planted) > 2 * unit).any():
        raise IllPosed("There is no proper fit near the planted one.")
    kind, x0 = draw.start(planted, unit, zero=[False, False, True, True], one=False)
    return Minimization(
        fun=fun,
        x0=draw.tensor(x0),
        start=kind,
        exact=exact,
        answer=answer,
        unit=unit,
        collapses=True,
    )
