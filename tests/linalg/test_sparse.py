"""Detected patterns and banded solves, against autograd's dense Hessian."""

import numpy as np
import pytest
import torch
from local.gates import curvature_of

from torch_cnmge._linalg.banded import BandedSystem
from torch_cnmge._linalg.ordering import find_band
from torch_cnmge._linalg.sparsity import CouplingProbe
from torch_cnmge._local.pieces import PiecewiseNewton
from torch_cnmge._local.solver import Goal
from torch_cnmge._problem.tags import NO_TAGS

N = 210
GENERATOR = torch.Generator().manual_seed(0)
SHUFFLE = torch.randperm(N, generator=GENERATOR)
POINT = 0.5 + torch.rand(1, N, generator=GENERATOR, dtype=torch.float64)


def links(a, b):
    return (a * b + a).square().sum()


# The function, whether it needs the thorough look, and its bandwidth and hubs.
STRUCTURES = {
    "separable": (lambda x: x.exp().sum(), False, 0, 0),
    "pairs": (lambda x: links(x[::2], x[1::2]), False, 1, 0),
    "chain": (lambda x: links(x[1:], x[:-1]), False, 1, 0),
    "wider chain": (lambda x: links(x[3:], x[:-3]) + links(x[1:], x[:-1]), False, 3, 0),
    "arrow": (lambda x: links(x[1:], x[0]), False, 0, 1),
    "chain with hubs": (lambda x: links(x[1:], x[:-1]) + links(x, x[7] * x[-1]), False, 1, 2),
    "ring": (lambda x: links(x, x.roll(1)), True, 2, 0),
    "shuffled chain": (lambda x: links(x[SHUFFLE[1:]], x[SHUFFLE[:-1]]), True, 1, 0),
    "far pairs": (lambda x: links(x[: N // 2], x[N // 2 :]), True, 1, 0),
    "grid": (lambda x: links(x[1:], x[:-1]) + links(x[14:], x[:-14]), True, 14, 0),
}


def look(fun, thorough):
    curvature = curvature_of(fun, POINT[0])
    return curvature, find_band(CouplingProbe(curvature.objective, POINT, POINT / 64), thorough)


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_pattern_and_the_step_equal_those_of_the_dense_hessian(name):
    fun, thorough, width, hubs = STRUCTURES[name]
    assert not thorough or look(fun, False)[1] is None
    curvature, ordering = look(fun, thorough)
    assert (ordering.width, len(ordering.pattern.hubs)) == (width, hubs)

    dense = torch.autograd.functional.hessian(fun, POINT[0], vectorize=True)
    coupled = np.triu(dense.numpy() != 0, 1)
    coupled[ordering.pattern.hubs] = coupled[:, ordering.pattern.hubs] = False
    assert set(map(tuple, ordering.pattern.edges.T)) == set(map(tuple, np.argwhere(coupled)))

    system = BandedSystem(curvature, ordering)
    here, packed = system.measure(POINT, NO_TAGS, True, None)
    lowest = torch.linalg.eigvalsh(dense)[0]
    shifts = torch.stack([0.5 - lowest, -0.5 - lowest]).view(1, 2, 1).expand(1, 2, N)
    steps, definite = system.form.solve_definite(packed, shifts, here.g, here.g, NO_TAGS)
    assert definite.all(2).tolist() == [[True, False]]
    expected = torch.linalg.solve(dense + shifts[0, 0].diag(), -here.g[0])
    torch.testing.assert_close(steps[0, 0], expected)


@pytest.mark.parametrize("thorough", [False, True])
def test_a_dense_hessian_has_no_band(thorough):
    assert look(lambda x: x.square().sum().square(), thorough)[1] is None


def test_independent_pieces_each_follow_their_own_valley():
    def valleys(x):
        return (1e4 * (x[1::2] - x[::2] ** 2) ** 2 + (x[::2] - 1) ** 2).sum()

    curvature, ordering = look(valleys, False)
    x = 3 * torch.randn(1, N, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    solver = PiecewiseNewton(system=BandedSystem(curvature, ordering), rounds=120)
    end = solver.descend(curvature.objective, x, NO_TAGS, Goal(1e-10, exact=True)).x
    assert (end - 1).abs().max() < 1e-8
