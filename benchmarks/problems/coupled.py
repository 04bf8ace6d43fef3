"""Problems with coupled variables. They have been seen during development.

Every optimum is planted, enumerated or published, so none comes from a solver under test. The
seeds are fixed, and no start depends on a planted solution.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

from benchmarks.problems.draws import Draws
from torch_cnmge import suite

# Cambridge Cluster Database (Doye and Wales), at the range parameter 6.
_MORSE_ENERGIES = {13: -42.439863, 30: -118.432844}


@dataclass(frozen=True, eq=False)
class Planted(suite.Problem):
    """A problem with a known minimiser."""

    solution: Tensor = field(repr=False)


def problems() -> list[suite.Problem]:
    """The whole set."""
    return [
        _rotated("rastrigin", 10, seed=1),
        _rotated("ackley", 30, seed=2),
        _rotated("griewank", 20, seed=3),
        _rotated("levy", 20, seed=4),
        _rotated("styblinski_tang", 20, seed=5),
        _ellipsoid(50, seed=6),
        _spin_glass(20, seed=7),
        _wishart_glass(40, seed=8),
        _gauge_glass(12, seed=9),
        _gaussian_mixture(6, dimensions=1, seed=10),
        _gaussian_mixture(8, dimensions=2, seed=11),
        _sinusoids(3, seed=12),
        _sinusoids(5, seed=13),
        _circles_in_square(5, seed=14),
        _circles_in_circle(seed=15),
        _teacher_student(2, 4, seed=16),
        _teacher_student(5, 6, seed=17),
        _phase_retrieval(40, seed=18),
        _sensors(40, seed=19),
        _morse(13, seed=20),
        _morse(30, seed=21),
    ]


def _zero_at(solution: Tensor, name: str, fun, x0: Tensor, bounds=None) -> Planted:
    source = "planted: a sum of terms that are never negative and all vanish at one point"
    return Planted(name, None, fun, x0.flatten(), bounds, 0.0, source, solution.flatten())


def _fit(name: str, model, truth: Tensor, x0: Tensor, bounds=None) -> Planted:
    """Least squares on exact data from `model`, which maps (..., n) to (..., observations)."""
    data = model(truth.flatten())
    return _zero_at(truth, name, lambda x: (model(x) - data.to(x)).square().sum(-1), x0, bounds)


def _cube(half_side: float, n: int) -> tuple[Tensor, Tensor]:
    upper = torch.full((n,), half_side, dtype=torch.float64)
    return -upper, upper


def _pair_distances(points: Tensor) -> Tensor:
    """(..., count, dimensions) to (..., pairs)."""
    count = points.shape[-2]
    first, second = torch.triu_indices(count, count, 1, device=points.device)
    return vector_norm(points[..., first, :] - points[..., second, :], dim=-1)


def _rotated(name: str, n: int, seed: int) -> suite.Problem:
    problem = suite.shifted(suite.rotated(suite.get(name, n), seed), seed)
    # The suite's own starts are a basin or two from the optimum.
    x0 = Draws(seed).uniform(-5, 5, n)
    return replace(problem, name=f"rotated_{name}_{n}", number=None, x0=x0)


def _ellipsoid(n: int, seed: int) -> Planted:
    """A rotated quadratic with condition number 1e6."""
    draws = Draws(seed)
    scales = torch.logspace(0, 3, n, dtype=torch.float64)
    axes = torch.linalg.qr(draws.normal(n, n)).Q * scales
    centre, x0 = draws.uniform(-5, 5, 2, n)
    return _fit(f"rotated_ellipsoid_{n}", lambda x: x @ axes.to(x), centre, x0)


def _spins(name: str, couplings: Tensor, ground: Tensor, x0: Tensor, source: str) -> Planted:
    """xᵀJx on [-1, 1]ⁿ. With no diagonal it is linear in each spin, so a vertex is lowest."""
    couplings = couplings - couplings.diagonal().diag()

    def energy(x):
        return (x @ couplings.to(x) * x).sum(-1)

    return Planted(name, None, energy, x0, _cube(1, len(x0)), energy(ground).item(), source, ground)


def _spin_glass(n: int, seed: int) -> Planted:
    """Gaussian couplings between all pairs (Sherrington-Kirkpatrick). n is even."""
    draws = Draws(seed)
    couplings = draws.normal(n, n).triu(1) / math.sqrt(n)
    half = n // 2
    states = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0], dtype=torch.float64)] * half)
    left = (states @ couplings[:half, :half] * states).sum(-1)
    right = (states @ couplings[half:, half:] * states).sum(-1)
    energies = left[:, None] + states @ couplings[:half, half:] @ states.T + right
    ground = states[list(divmod(int(energies.argmin()), len(states)))].flatten()
    x0 = draws.uniform(-1, 1, n)
    return _spins(f"spin_glass_{n}", couplings, ground, x0, "enumeration of every vertex")


def _wishart_glass(n: int, seed: int) -> Planted:
    """J = W Wᵀ. At a vertex the energy is |Wᵀx|² less a constant, and Wᵀ annuls one vertex."""
    draws = Draws(seed)
    ground = draws.normal(n).sign()
    patterns = draws.normal(n, 3 * n // 4)
    patterns = patterns - ground[:, None] * (ground @ patterns) / n
    source = "planted: the vertex that is orthogonal to every pattern"
    x0 = draws.uniform(-1, 1, n)
    return _spins(f"wishart_glass_{n}", patterns @ patterns.T / n, ground, x0, source)


def _gauge_glass(side: int, seed: int) -> Planted:
    """Planar spins on a torus, with random bond strengths and twists. Vortices trap a descent."""
    draws = Draws(seed)
    ground, x0 = draws.uniform(-math.pi, math.pi, 2, side * side)
    strengths = draws.uniform(0.2, 2, 2 * side * side)

    def bonds(x):
        grid = x.unflatten(-1, (side, side))
        return torch.cat([(grid - grid.roll(1, axis)).flatten(-2) for axis in (-1, -2)], -1)

    twists = bonds(ground)

    def energy(x):
        return (1 - torch.cos(bonds(x) - twists.to(x))) @ strengths.to(x)

    return _zero_at(ground, f"gauge_glass_{side * side}", energy, x0)


def _gaussian_mixture(peaks: int, dimensions: int, seed: int) -> Planted:
    """Fit heights, log widths and centres to a mixture's values at 200 points."""
    draws = Draws(seed)
    sites = draws.uniform(-5, 5, 200, dimensions)
    lower = torch.tensor([0.5, -1.2] + [-4.0] * dimensions, dtype=torch.float64)
    upper = torch.tensor([2.0, 0.0] + [4.0] * dimensions, dtype=torch.float64)

    def mixture(x):
        peak = x.unflatten(-1, (peaks, 1, -1))
        squared = (sites.to(x) - peak[..., 2:]).square().sum(-1)
        return (peak[..., 0] * torch.exp(-0.5 * squared * torch.exp(-2 * peak[..., 1]))).sum(-2)

    truth, x0 = draws.uniform(lower, upper, 2, peaks, len(lower))
    return _fit(f"gaussian_mixture_{peaks}_in_{dimensions}d", mixture, truth, x0)


def _sinusoids(tones: int, seed: int) -> Planted:
    """Fit amplitudes, frequencies and phases to 100 unevenly spaced samples, in a box."""
    draws = Draws(seed)
    times = draws.uniform(0, 10, 100)
    lower = torch.tensor([0.3, 0.5, -2 * math.pi], dtype=torch.float64).repeat(tones)
    upper = torch.tensor([2.0, 20.0, 2 * math.pi], dtype=torch.float64).repeat(tones)

    def signal(x):
        amplitude, frequency, phase = x.unflatten(-1, (tones, 3, 1)).unbind(-2)
        return (amplitude * torch.sin(frequency * times.to(x) + phase)).sum(-2)

    truth, x0 = draws.uniform(lower, upper, 2, 3 * tones)
    return _fit(f"sinusoids_{tones}", signal, truth, x0, (lower, upper))


def _overlap(x: Tensor) -> Tensor:
    """The squared overlaps of unit circles whose centres are (..., 2 count)."""
    return (2 - _pair_distances(x.unflatten(-1, (-1, 2)))).relu().square().sum(-1)


def _circles_in_square(side: int, seed: int) -> Planted:
    """side² unit circles in the square that just holds them as a grid."""
    reach, n = side - 1, 2 * side * side
    line = torch.linspace(-reach, reach, side, dtype=torch.float64)
    x0 = Draws(seed).uniform(-reach, reach, n)
    grid = torch.cartesian_prod(line, line)
    return _zero_at(grid, f"circles_in_square_{side * side}", _overlap, x0, _cube(reach, n))


def _circles_in_circle(seed: int) -> Planted:
    """19 unit circles in the circle that just holds them as rings of 1, 6 and 12."""
    reach = 1 / math.sin(math.pi / 12)
    radii = torch.tensor([0.0] + [2.0] * 6 + [reach] * 12, dtype=torch.float64)
    degrees = torch.tensor([0, *range(0, 360, 60), *range(15, 360, 30)], dtype=torch.float64)
    rings = torch.view_as_real(torch.polar(radii, degrees.deg2rad()))

    def penalty(x):
        outside = vector_norm(x.unflatten(-1, (-1, 2)), dim=-1) - reach
        return _overlap(x) + outside.relu().square().sum(-1)

    return _zero_at(rings, "circles_in_circle_19", penalty, Draws(seed).uniform(-2, 2, 38))


def _teacher_student(inputs: int, hidden: int, seed: int) -> Planted:
    """Recover a tanh network with one hidden layer from its outputs at 100 points."""
    draws = Draws(seed)
    samples = draws.normal(inputs, 100)

    def network(x):
        unit = x.unflatten(-1, (hidden, inputs + 2))  # Output weight, bias, input weights.
        return (unit[..., :1] * torch.tanh(unit[..., 2:] @ samples.to(x) + unit[..., 1:2])).sum(-2)

    teacher, student = draws.normal(2, hidden, inputs + 2)
    return _fit(f"teacher_student_{inputs}x{hidden}", network, 1.5 * teacher, 0.5 * student)


def _phase_retrieval(n: int, seed: int) -> Planted:
    """Recover a real vector from the squares of 2.25 n Gaussian projections."""
    draws = Draws(seed)
    probes = draws.normal(n, 9 * n // 4) / math.sqrt(n)
    truth, x0 = draws.normal(2, n)
    return _fit(f"phase_retrieval_{n}", lambda x: (x @ probes.to(x)).square(), truth, x0)


def _sensors(count: int, seed: int) -> Planted:
    """Place sensors in the plane from four anchors and the distances that are below 3."""
    draws = Draws(seed)
    anchors = draws.uniform(-5, 5, 4, 2)
    truth, x0 = draws.uniform(-5, 5, 2, count, 2)
    sites = torch.cat([truth, anchors])
    first, second = (torch.cdist(sites, sites) < 3).triu(1).nonzero().T

    def squared_ranges(x):
        fixed = anchors.to(x).expand(*x.shape[:-1], -1, -1)
        points = torch.cat([x.unflatten(-1, (-1, 2)), fixed], -2)
        return (points[..., first, :] - points[..., second, :]).square().sum(-1)

    return _fit(f"sensors_{count}", squared_ranges, truth, x0)


def _morse(atoms: int, seed: int) -> suite.Problem:
    def energy(x):
        decay = torch.exp(6 * (1 - _pair_distances(x.unflatten(-1, (-1, 3)))))
        return (decay * (decay - 2)).sum(-1)

    x0 = 0.8 * Draws(seed).normal(3 * atoms)
    source = "literature: the lowest known, in the Cambridge Cluster Database (Doye and Wales)"
    return suite.Problem(f"morse_{atoms}", None, energy, x0, None, _MORSE_ENERGIES[atoms], source)
