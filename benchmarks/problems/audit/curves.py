"""Calls of `least_squares` whose standard errors are judged too.

The answer and its errors come from SciPy or NumPy, in variables that are centred and of size 1.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import Polynomial
from scipy import optimize
from torch import Tensor

from .problem import CurveFit, Draw, IllPosed

_TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def _errors(jacobian: np.ndarray, total: float) -> np.ndarray:
    """(n, n) F, where the covariance is F Fᵀ."""
    return np.linalg.pinv(jacobian) * np.sqrt(total / (len(jacobian) - jacobian.shape[1]))


def _curve(
    draw: Draw,
    form: str,
    residuals: Callable[[Tensor], Tensor],
    kept: np.ndarray,
    truth: np.ndarray,
    unit: np.ndarray,
    origin: np.ndarray | float = 0.0,
    start: np.ndarray | None = None,
    **keywords,
) -> CurveFit:
    """`residuals` works in the dtype of its argument. Only those that are `kept` count."""

    def exact(x: np.ndarray) -> np.ndarray:
        return residuals(torch.from_numpy(np.asarray(x, dtype=float))).numpy()[kept]

    # A step of 2**-12 units survives the rounding of a large origin, and is known exactly.
    def slopes(z: np.ndarray) -> np.ndarray:
        x = origin + z * unit
        pairs = [(x + step, x - step) for step in np.diag(unit) / 4096]
        rows = [(exact(a) - exact(b)) / ((a - b) / unit).sum() for a, b in pairs]
        return np.stack(rows, axis=1) / size

    size = np.linalg.norm(exact(origin + truth * unit))
    found = optimize.least_squares(
        lambda z: exact(origin + z * unit) / size, truth, **_TIGHT | {"jac": slopes}
    )
    errors = np.linalg.norm(_errors(found.jac, 2 * found.cost), axis=1)
    if not (errors < 0.3).all():
        raise IllPosed
    start = truth * draw.rng.uniform(0.6, 1.6, len(truth)) if start is None else start
    return CurveFit(
        fun=lambda x: residuals(x)[kept].square().sum(),
        exact=lambda x: float(np.square(exact(x)).sum()),
        residuals=residuals,
        keywords=keywords,
        x0=draw.tensor(origin + start * unit),
        start="near",
        form=form,
        answer=origin + found.x * unit,
        unit=unit,
        errors=errors * unit,
    )


def _heights(draw: Draw) -> float:
    """The size of the data. Its square must fit in float32."""
    return float(draw.f_scale**0.5)


def gaps(draw: Draw) -> CurveFit:
    """A decay with up to 80% of its samples missing, in one of the ways that people handle that."""
    form = draw.pick("omit y", "omit t", "omit sigma", "where", "zero weight", "infinite sigma")
    count, height, span = draw.pick(40, 200), _heights(draw), draw.x_scale
    t = draw.rounded(np.linspace(0, 4, count) * span)
    y = draw.rounded(height * (2 * np.exp(-0.7 * t / span) + draw.rng.normal(0, 0.05, count)))
    kept = draw.rng.random(count) > draw.rng.uniform(0.2, 0.8)
    if kept.sum() < 6:
        raise IllPosed
    columns = {"t": t, "y": y, "sigma": draw.rounded(draw.rng.uniform(0.7, 1.4, count))}
    spoilt = {"omit t": "t", "omit sigma": "sigma", "infinite sigma": "sigma"}.get(form, "y")
    filler = {"zero weight": 0.0, "infinite sigma": np.inf}.get(form, np.nan)
    columns[spoilt] = np.where(kept, columns[spoilt], filler)
    data, mask = torch.from_numpy(np.stack([*columns.values()])), torch.from_numpy(kept)

    def residuals(p: Tensor) -> Tensor:
        t, y, sigma = data.to(p)
        r = (p[0] * (-p[1] * t).exp() - y) / sigma
        return r.where(mask, 0.0) if form == "where" else r * mask if form == "zero weight" else r

    keywords = {"nan_policy": "omit"} if form.startswith("omit") else {}
    unit = np.array([height, 1 / span])
    return _curve(draw, form, residuals, kept, np.array([2, 0.7]), unit, **keywords)


def narrow(draw: Draw) -> CurveFit:
    """A feature up to 1,000 widths from zero in float32, and 1e10 in float64."""
    shape = draw.pick("pulse", "line", "step")
    is_single = draw.dtype == torch.float32
    jac = None if is_single else draw.pick(None, "finite-difference")
    height, width = _heights(draw), draw.x_scale
    centre = float(draw.rounded(width * 10 ** draw.rng.uniform(1, 3 if is_single else 10)))
    model = {
        "pulse": lambda u: (-u.square() / 2).exp(),
        "line": lambda u: 1 / (1 + u.square()),
        "step": torch.sigmoid,
    }[shape]
    t = torch.from_numpy(draw.rounded(centre + width * np.linspace(-6, 6, 61)))
    noise = torch.from_numpy(draw.rng.normal(0, 0.05, 61))
    y = torch.from_numpy(draw.rounded(height * (3 * model((t - centre) / width - 0.6) + noise)))

    def residuals(p: Tensor) -> Tensor:
        return p[0] * model((t.to(p) - p[1]) / p[2]) - y.to(p)

    truth, unit, origin = np.array([3, 0.6, 1]), np.array([height, width, width]), [0, centre, 0]
    form, every = shape + ", by differences" * bool(jac), np.ones(61, dtype=bool)
    return _curve(draw, form, residuals, every, truth, unit, np.array(origin), jac=jac)


def zero_sample(draw: Draw) -> CurveFit:
    """A model whose gradient autograd gives as NaN at t = 0, for some parameters or for all."""
    models = {
        "Hill": lambda p, t: p[0] / (1 + (t / p[1]) ** p[2]),
        "inverse Hill": lambda p, t: p[0] / (1 + (p[1] / t) ** p[2]),
        "stretched decay": lambda p, t: p[0] * (-((t / p[1]) ** p[2])).exp(),
        "diffusion": lambda p, t: p[0] * (1 - p[2] * (t / p[1]).sqrt().tanh()),
        "logarithmic dose": lambda p, t: p[0] * (p[2] * (t.log() - p[1].log())).sigmoid(),
    }
    form, height, span = draw.pick(*models), _heights(draw), draw.x_scale
    t = torch.from_numpy(draw.rounded(np.r_[0, np.logspace(-2, 1.5, 24)] * span))
    truth, unit = np.array([1, 0.8, draw.rng.uniform(0.5, 1.5)]), np.array([height, span, 1])
    noise = torch.from_numpy(draw.rng.normal(0, 0.02 * height, len(t)))
    y = torch.from_numpy(draw.rounded(models[form](torch.from_numpy(truth * unit), t) + noise))

    def residuals(p: Tensor) -> Tensor:
        return models[form](p, t.to(p)) - y.to(p)

    return _curve(draw, form, residuals, np.ones(len(t), dtype=bool), truth, unit)


def trend(draw: Draw) -> CurveFit:
    """A polynomial in times far from zero. Its Jacobian keeps at least three digits."""
    degree, digits = draw.pick(1, 2, 3), -np.log10(torch.finfo(draw.dtype).eps) - 3.5
    far = 10 ** (draw.rng.uniform(0.4, 1) * digits / degree)
    span, height = draw.pick(1e-2, 1.0, 3600.0), _heights(draw)
    t = draw.rounded(span * (far + np.linspace(-1, 1, 50)))
    u = t / span - far
    y = draw.rounded(
        height * (Polynomial(draw.rng.normal(size=degree + 1))(u) + draw.rng.normal(0, 0.05, 50))
    )
    powers = np.vander(u, degree + 1, increasing=True)
    centred, (total,), *_ = np.linalg.lstsq(powers, y, rcond=None)
    # Column k holds the coefficients in t of the k-th power of u.
    shift = Polynomial([-far, 1 / span])
    change = np.stack([np.r_[(shift**k).coef, np.zeros(degree - k)] for k in range(degree + 1)], 1)
    errors = np.linalg.norm(change @ _errors(powers, total), axis=1)
    times, data = torch.from_numpy(t), torch.from_numpy(y)

    def residuals(p: Tensor) -> Tensor:
        return sum(p[k] * times.to(p) ** k for k in range(degree + 1)) - data.to(p)

    def exact(x: np.ndarray) -> float:
        wide = np.longdouble
        return float(np.square(np.polyval(x[::-1].astype(wide), t.astype(wide)) - y).sum())

    start = draw.pick("zero", "ones")
    return CurveFit(
        fun=lambda x: residuals(x).square().sum(),
        exact=exact,
        residuals=residuals,
        keywords={},
        x0=draw.tensor(np.full(degree + 1, start == "ones")),
        start=start,
        form=f"degree {degree}",
        answer=change @ centred,
        unit=errors,
        errors=errors,
        only_global=True,
    )
