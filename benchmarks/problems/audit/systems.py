"""Equations from planted factors, so that every root is known."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .problem import Box, Draw, System, inside


def polynomial(draw: Draw) -> System:
    """Up to four simple roots, of which one may be 0 or far smaller than the rest."""
    count = draw.rng.integers(1, 5)
    z = draw.rng.choice([-3.0, -2, -1, 1, 2, 3], count, replace=False)
    z += draw.rng.uniform(-0.3, 0.3, count)
    z[0] *= draw.pick(1, 1, 0, 1e-3, 1e-6)
    factors, coefficients = draw.tensor(z), np.poly(z).tolist()
    equations = {
        "factors": lambda u: (u - factors).prod(0, keepdim=True),
        "powers": lambda u: sum(c * u ** (count - i) for i, c in enumerate(coefficients)),
    }
    form = draw.pick(*equations)
    bounds = draw.pick(None, None, (-5, 5), (-0.5, np.inf))
    return _system(draw, form, equations[form], z[:, None], bounds)


def coupled(draw: Draw) -> System:
    """Mixtures of quadratics along rotated axes: 4 or 8 roots."""
    n = draw.rng.integers(2, 4)
    axes, mixing = np.linalg.qr(draw.rng.normal(size=(2, n, n)))[0]
    ends = draw.rng.uniform(0.5, 2, (2, n)) * [[-1], [1]]
    roots = np.array(list(itertools.product(*ends.T))) @ axes
    weights = 10 ** draw.rng.uniform(-3, 3, (n, 1)) if draw.chance(0.5) else 1
    rotate, mix, (low, high) = map(draw.tensor, (axes, weights * mixing, ends))

    def equations(u):
        return mix @ ((rotate @ u - low) * (rotate @ u - high))

    return _system(draw, f"{n} variables", equations, roots, draw.pick(None, None, (-5, 5)))


def domain_edge(draw: Draw) -> System:
    """A root close to where `log` or `sqrt` ends."""
    r = draw.rng.uniform(1, 3) * draw.pick(1, 1e-2, 1e-4, 1e-8, 1e-12)
    variants = [
        ("log", lambda u: u.log() - math.log(r), [[r]]),
        ("sqrt", lambda u: u.sqrt() - r**0.5, [[r]]),
        ("log and factor", lambda u: (u / r).log() * (u - 5), [[r], [5]]),
        ("sqrt and factor", lambda u: (u.sqrt() - r**0.5) * (u - 5), [[r], [5]]),
        ("two logs", lambda u: u.log() - u.new_tensor([r, 2]).log(), [[r, 2]]),
        ("shifted log", lambda u: (u - 0.25).log() - math.log(r), [[0.25 + r]]),
    ]
    return _system(draw, *draw.pick(*variants), draw.pick(None, None, (0, np.inf)))


def equilibrium(draw: Draw) -> System:
    """Two concentrations with a known product and difference, as of the ions of water."""
    large = draw.rng.uniform(1, 3)
    small = large * draw.pick(0.3, 1e-3, 1e-6, 1e-12)
    product, excess = large * small, large - small
    both = [[large, small], [-small, -large]]
    variants = [
        ("product", lambda u: u.prod() - product, both),
        ("ratio", lambda u: u.prod() / product - 1, both),
        ("logarithms", lambda u: u.log().sum() - math.log(product), both[:1]),
    ]
    form, action, roots = draw.pick(*variants)

    def equations(u):
        return torch.stack([action(u), u[0] - u[1] - excess])

    return _system(draw, form, equations, roots, draw.pick(None, (0, np.inf)))


def no_root(draw: Draw) -> System:
    """Residuals that come close to 0, tend to it at infinity, or change sign at a pole."""
    gap = draw.pick(1.0, 1e-1, 1e-3)
    variants = [
        ("parabola", lambda u: (u - 2) ** 2 + gap, 1),
        ("sqrt", lambda u: u.sqrt() + gap, 1),
        ("exponential", lambda u: (-u).exp(), 1),
        ("pole", lambda u: 1 / (u - 2), 1),
        ("logarithm", lambda u: u.log() - u + 1 - gap, 1),
        ("circle", lambda u: torch.stack([u @ u - 2, u.sum() - 2 - gap]), 2),
        ("logarithms", lambda u: torch.stack([u.log().sum(), u.sum() - 2 + gap]), 2),
    ]
    form, equations, n = draw.pick(*variants)
    return _system(draw, form, equations, np.zeros((0, n)), draw.pick(None, None, (0, 10)))


def _system(
    draw: Draw,
    form: str,
    equations: Callable[[Tensor], Tensor],
    roots: ArrayLike,
    ends: tuple[float, float] | None,
) -> System:
    """The system in x, from `equations`, `roots` (k, n) and bounds in u = x / scale."""
    roots = draw.x_scale * np.array(roots, dtype=float)
    unit = np.full(roots.shape[1], draw.x_scale)
    bounds: Box | None = None
    if ends is not None:
        bounds = draw.rounded(ends[0] * unit), draw.rounded(ends[1] * unit)
        roots = roots[(roots == inside(roots, bounds)).all(1)]
    kind, x0 = draw.start(unit, unit)
    return System(
        fun=lambda x: draw.f_scale * equations(x / draw.x_scale),
        x0=draw.tensor(inside(x0, bounds)),
        start=kind,
        form=form,
        bounds=bounds,
        roots=roots,
        unit=draw.x_scale,
    )
