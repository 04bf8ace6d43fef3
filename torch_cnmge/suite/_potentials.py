"""Potentials from chemistry and physics, with published minima."""

import math

import numpy as np
import torch
from torch import Tensor

from ._checks import checked_integer, seeded_generator
from ._definition import UNKNOWN
from ._objective import Objective, as_tensor
from ._pairs import pair_constants, squared_distances
from ._problem import Problem

_LENNARD_JONES_BEST = {
    7: -16.505384,
    13: -44.326801,
    19: -72.659782,
    26: -108.315616,
    31: -133.586422,
    38: -173.928427,
    55: -279.248470,
    75: -397.492331,
}
_THOMSON_BEST = {12: 49.165253058, 32: 412.261274651, 50: 1055.182314726, 100: 4448.350634331}

# One column for each of the four terms.
_MULLER_BROWN = np.array(
    [
        [-200, -100, -170, 15],
        [-1, -1, -6.5, 0.7],
        [0, 0, 11, 0.6],
        [-10, -10, -6.5, 0.7],
        [1, 0, -0.5, -1],
        [0, 0.5, 1.5, 1],
    ]
)


def lennard_jones(atoms: int, seed: int = 0) -> Problem:
    """Build a Lennard-Jones cluster: the sum over pairs of 4 (r⁻¹² − r⁻⁶).

    Parameters
    ----------
    atoms : int
        At least 2. `f_best` is known for 7, 13, 19, 26, 31, 38, 55 and 75, and otherwise ``nan``.
    seed : int
        Fixes the start, which is 0.8 times a standard normal.

    Returns
    -------
    Problem
        With ``3 * atoms`` variables, ordered x, y, z for each atom, and no box.
    """
    atoms = checked_integer("atoms", atoms, 2)
    known = atoms in _LENNARD_JONES_BEST
    return Problem(
        name=f"lennard_jones_{atoms}",
        number=None,
        fun=Objective(_lennard_jones_energy, 3 * atoms, pair_constants(atoms)),
        x0=as_tensor(0.8 * _normal_points(atoms, seed).ravel()),
        bounds=None,
        f_best=_LENNARD_JONES_BEST.get(atoms, math.nan),
        source="lowest known: Wales and Doye, J. Phys. Chem. A 101, 5111" if known else UNKNOWN,
    )


def thomson(charges: int, seed: int = 0) -> Problem:
    """Build the Thomson problem: the sum of 1/r over pairs of points on the unit sphere.

    Parameters
    ----------
    charges : int
        At least 2. `f_best` is known for 12, 32, 50 and 100, and otherwise ``nan``.
    seed : int
        Fixes the start, which is uniform on the sphere.

    Returns
    -------
    Problem
        With ``3 * charges`` variables, ordered x, y, z for each charge, and no box. `fun` scales
        each point to unit length, so do the same to read a result.
    """
    charges = checked_integer("charges", charges, 2)
    points = _normal_points(charges, seed)
    return Problem(
        name=f"thomson_{charges}",
        number=None,
        fun=Objective(_thomson_energy, 3 * charges, pair_constants(charges)),
        x0=as_tensor((points / np.linalg.norm(points, axis=1, keepdims=True)).ravel()),
        bounds=None,
        f_best=_THOMSON_BEST.get(charges, math.nan),
        source="lowest known, from the literature" if charges in _THOMSON_BEST else UNKNOWN,
    )


def muller_brown() -> Problem:
    """Build the Müller-Brown potential (Theor. Chim. Acta 53, 75): three minima, two saddles.

    Returns
    -------
    Problem
        With two variables in [-1.5, 1.2] × [-0.5, 2], starting from the centre of that box.
    """
    return Problem(
        name="muller_brown",
        number=None,
        fun=Objective(_muller_brown_energy, 2, list(_MULLER_BROWN)),
        x0=as_tensor([-0.15, 0.75]),
        bounds=(as_tensor([-1.5, -0.5]), as_tensor([1.2, 2.0])),
        f_best=-146.699517,
        source="the lowest of its three minima",
    )


def _normal_points(count: int, seed: int) -> np.ndarray:
    generator = seeded_generator(seed)
    return torch.randn(count, 3, generator=generator, dtype=torch.float64, device="cpu").numpy()


def _points(x: Tensor) -> Tensor:
    return x.reshape(*x.shape[:-1], x.shape[-1] // 3, 3)


def _lennard_jones_energy(x: Tensor, *pairs: Tensor) -> Tensor:
    inverse_sixth = squared_distances(_points(x), *pairs).reciprocal() ** 3
    return 4 * (inverse_sixth * (inverse_sixth - 1)).sum(-1)


def _thomson_energy(x: Tensor, *pairs: Tensor) -> Tensor:
    points = _points(x)
    on_sphere = points * points.square().sum(-1, keepdim=True).rsqrt()
    return squared_distances(on_sphere, *pairs).rsqrt().sum(-1)


def _muller_brown_energy(
    x: Tensor, heights: Tensor, a: Tensor, b: Tensor, c: Tensor, centre_x: Tensor, centre_y: Tensor
) -> Tensor:
    u, v = x[..., :1] - centre_x, x[..., 1:] - centre_y
    return torch.exp(u * (a * u + b * v) + c * v**2) @ heights
