"""Problems whose local minima are all global: linear, quadratic, kinked or on curved sets.

Each is stated in z = x / unit, by a formula that takes tensors or arrays alike.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import special

from .limits import linear_limit
from .problem import Box, Draw, Limit, Minimization, inside
from .reference import solve_program


def linear(draw: Draw) -> Minimization:
    cost = draw.rounded(draw.rng.normal(size=draw.rng.integers(2, 9)))
    return _program(draw, lambda z, cost: cost @ z, [cost], cost, needs_limits=True)


def quadratic(draw: Draw) -> Minimization:
    n = draw.rng.integers(2, 9)
    axes = np.linalg.qr(draw.rng.normal(size=(n, n)))[0]
    q = axes * np.geomspace(1, draw.pick(1e-1, 1e-2, 1e-4), n) @ axes.T
    q, cost = draw.rounded((q + q.T) / 2), draw.rounded(q @ draw.rng.normal(size=n))
    return _program(draw, lambda z, q, cost: z @ q @ z / 2 + cost @ z, [q, cost], cost, q)


def least_deviations(draw: Draw) -> Minimization:
    a, b = _regression(draw)
    maxima = np.stack([a, -a], 1), np.c_[-b, b]
    return _program(draw, lambda z, a, b: abs(a @ z - b).sum(), [a, b], 0 * a[0], maxima=maxima)


def minimax(draw: Draw) -> Minimization:
    a, b = _regression(draw)
    maxima = np.r_[a, -a][None], np.r_[-b, b][None]
    return _program(draw, lambda z, a, b: abs(a @ z - b).max(), [a, b], 0 * a[0], maxima=maxima)


def elastic_net(draw: Draw) -> Minimization:
    a, b = _regression(draw)
    n, ridge, weight = a.shape[1], draw.pick(0.0, 1.0), draw.pick(0.5, 2.0, 8.0)

    def loss(z, a, b):
        return ((a @ z - b) ** 2).sum() / 2 + ridge * (z @ z) / 2 + weight * abs(z).sum()

    maxima = weight * np.stack([np.eye(n), -np.eye(n)], 1), np.zeros((n, 2))
    return _program(draw, loss, [a, b], -b @ a, a.T @ a + ridge * np.eye(n), maxima)


def hinge(draw: Draw) -> Minimization:
    a, b = _regression(draw)
    signed = a * np.sign(b)[:, None]
    maxima = np.stack([-signed, 0 * a], 1), np.tile([1.0, 0.0], (len(a), 1))

    def loss(z, signed):
        return (1 - signed @ z).clip(0).sum() + z @ z / 2

    return _program(draw, loss, [signed], 0 * a[0], np.eye(a.shape[1]), maxima)


def sparse_lasso(draw: Draw) -> Minimization:
    """Up to 320 variables. The data are chosen so that a planted point is optimal."""
    n = draw.pick(10, 20, 40, 80, 320)
    a = draw.rounded(draw.rng.normal(size=(2 * n, n)) / n**0.5)
    z = draw.rng.normal(size=n) * (draw.rng.random(n) < 0.3)
    subgradient = np.where(z == 0, draw.rng.uniform(-0.9, 0.9, n), np.sign(z))
    b = draw.rounded(a @ (z + np.linalg.solve(a.T @ a, subgradient / 4)))

    def loss(z, a, b):
        return ((a @ z - b) ** 2).sum() / 2 + abs(z).sum() / 4

    return _scaled(draw, loss, [a, b], z, draw.units(n), kinks=True, form=f"{n} variables")


def ball(draw: Draw) -> Minimization:
    """A linear cost in a ball, or a quadratic form on a sphere, whose minimum is an eigenvector."""
    n = draw.rng.integers(2, 7)
    unit, size = draw.units(n), draw.rounded([draw.scale()])
    units, on_sphere = draw.tensor(unit), draw.chance(0.5)
    limit = Limit(
        lambda x: size.item() * (x / units).square().sum(0, keepdim=True),
        lambda x: size * np.square(x / unit).sum(),
        size if on_sphere else np.array([-np.inf]),
        size,
        size,
    )
    if on_sphere:
        q = draw.rounded(draw.rng.normal(size=(n, n)))
        z = np.linalg.eigh(q + q.T)[1][:, 0]
        return _scaled(draw, lambda z, q: z @ q @ z, [q], z, unit, limits=[limit], form="sphere")
    cost = draw.rounded(draw.rng.normal(size=n))
    z = -cost / np.linalg.norm(cost)
    return _scaled(draw, lambda z, cost: cost @ z, [cost], z, unit, limits=[limit], form="ball")


def entropy(draw: Draw) -> Minimization:
    """The free energy of fractions that sum to 1, least at Boltzmann's distribution."""
    n = draw.rng.integers(2, 7)
    energy, unit = draw.rounded(draw.rng.uniform(0, draw.pick(2, 10), n)), draw.units(n)

    def loss(z, energy):
        return energy @ z + (z * z.log() if torch.is_tensor(z) else special.xlogy(z, z)).sum()

    z, total = special.softmax(-energy), linear_limit(draw, np.ones((1, n)), [1], [1], unit)
    bounds = np.zeros(n), np.full(n, np.inf)
    return _scaled(draw, loss, [energy], z, unit, bounds, centre=np.ones(n), limits=[total])


def _regression(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
    n = draw.rng.integers(2, 9)
    a = draw.rng.normal(size=(2 * n + 3, n))
    b = a @ draw.rng.normal(size=n) + draw.rng.normal(size=len(a))
    return draw.rounded(a), draw.rounded(b)


def _program(
    draw: Draw,
    loss: Callable,
    data: list[np.ndarray],
    cost: np.ndarray,
    hessian: np.ndarray | None = None,
    maxima: tuple[np.ndarray, np.ndarray] | None = None,
    needs_limits: bool = False,
) -> Minimization:
    """Add bounds and linear constraints that a random point satisfies, and solve with SciPy."""
    rng, n = draw.rng, len(cost)
    unit, feasible = draw.units(n), rng.uniform(0.2, 1.5, n)
    boxes = {"free": (-np.inf, np.inf), "positive": (0, np.inf), "box": (-2, 2)}
    form = draw.pick("free", *boxes)
    lower, upper = (draw.rounded(end * unit) for end in boxes[form])
    limits, rows = [], (np.zeros((0, n)), np.zeros(0), np.zeros(0))
    if needs_limits or draw.chance(0.5):
        m = rng.integers(1, n + 3)
        matrix = rng.normal(size=(m, n))
        slack = rng.uniform(0.1, 1, (2, m))
        slack[0, rng.random(m) < 0.5] = np.inf
        slack[:, : rng.integers(min(n, 3))] = 0
        middle = matrix @ feasible
        limit = linear_limit(draw, matrix, middle - slack[0], middle + slack[1], unit)
        rounded = limit.exact(np.diag(unit)) / limit.size[:, None]
        limits, rows = [limit], (rounded, limit.lower / limit.size, limit.upper / limit.size)
    z = solve_program(cost, hessian, maxima, rows, (lower / unit, upper / unit))
    bounds = None if form == "free" else (lower, upper)
    fields = {"limits": limits, "kinks": maxima is not None, "form": form}
    return _scaled(draw, loss, data, z, unit, bounds, feasible, **fields)


def _scaled(
    draw: Draw,
    loss: Callable,
    data: list[np.ndarray],
    z: np.ndarray,
    unit: np.ndarray,
    bounds: Box | None = None,
    centre: np.ndarray | None = None,
    **fields,
) -> Minimization:
    """The problem in x, where `z` minimises `loss(z, *data)`. Starts lie around `centre`."""
    units, tensors = draw.tensor(unit), [draw.tensor(array) for array in data]
    kind, x0 = draw.start(unit * (z if centre is None else centre), unit)
    return Minimization(
        fun=lambda x: draw.f_scale * loss(x / units, *tensors),
        x0=draw.tensor(inside(x0, bounds)),
        start=kind,
        bounds=bounds,
        exact=lambda x: draw.f_scale * loss(x / unit, *data),
        answer=inside(z * unit, bounds),
        unit=unit,
        only_global=True,
        **fields,
    )
