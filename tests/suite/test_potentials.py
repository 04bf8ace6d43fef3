"""Lennard-Jones, Thomson and Müller-Brown against geometry and published values."""

import math

import pytest
import torch

from torch_cnmge import suite


def icosahedron():
    golden = (1 + math.sqrt(5)) / 2
    corners = [[0, a, b * golden] for a in (-1, 1) for b in (-1, 1)]
    rectangle = torch.tensor(corners, dtype=torch.float64) / math.hypot(1, golden)
    return torch.cat([rectangle.roll(k, 1) for k in range(3)])


def test_the_centred_icosahedron_is_the_best_13_atom_cluster():
    problem = suite.lennard_jones(13)
    shape = torch.cat([icosahedron().flatten(), torch.zeros(3)])
    radii = torch.linspace(1.08, 1.084, 201, dtype=torch.float64)
    assert problem.fun(radii[:, None] * shape).min().item() == pytest.approx(problem.f_best, 1e-7)


def test_the_icosahedron_solves_thomson_12_whatever_the_lengths_of_its_points():
    problem = suite.thomson(12)
    x = (icosahedron() * torch.arange(1, 13)[:, None]).flatten()
    assert problem.fun(x).item() == pytest.approx(problem.f_best, rel=1e-10)


@pytest.mark.parametrize("build", [suite.lennard_jones, suite.thomson])
def test_a_batch_of_clusters_equals_one_by_one(build):
    fun = build(6).fun
    points = torch.stack([build(6, seed).x0 for seed in range(4)])
    expected = torch.stack([fun(point) for point in points])
    assert expected.unique().numel() == 4
    torch.testing.assert_close(fun(points.view(2, 2, 18)), expected.view(2, 2))
    torch.testing.assert_close(torch.func.vmap(fun)(points), expected)


def test_a_far_cluster_with_a_stray_atom_is_accurate_in_float32():
    points = torch.cat([1.1 * icosahedron(), torch.full((1, 3), 1e5)]).add(1000).float()
    r = torch.pdist(points.double())
    value = suite.lennard_jones(13).fun(points.flatten())
    assert value.dtype == torch.float32
    assert value.item() == pytest.approx(4 * (r**-12 - r**-6).sum().item(), rel=1e-6)


def test_muller_brown_has_its_published_stationary_values():
    problem = suite.muller_brown()
    rows = [
        [-0.558224, 1.441726, problem.f_best],
        [0.623499, 0.028038, -108.166724],
        [-0.050011, 0.466694, -80.767818],
        [0.212487, 0.292988, -72.248940],
        [-0.822002, 0.624313, -40.664844],
    ]
    table = torch.tensor(rows, dtype=torch.float64)
    torch.testing.assert_close(problem.fun(table[:, :2]), table[:, 2], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "name"), [(suite.lennard_jones, "atoms"), (suite.thomson, "charges")]
)
def test_a_cluster_needs_two_points_and_may_have_no_known_best(build, name):
    assert math.isnan(build(9).f_best)
    with pytest.raises(ValueError, match=f"{name} must be at least 2"):
        build(1)


def test_a_large_far_cluster_with_a_stray_atom_has_accurate_values_and_derivatives():
    def plain(x):
        first, second = torch.triu_indices(64, 64, 1)
        r = (x.view(-1, 3)[first] - x.view(-1, 3)[second]).norm(dim=-1)
        return 4 * (r**-12 - r**-6).sum()

    problem = suite.lennard_jones(64)
    side = 1.1 * torch.arange(4, dtype=torch.float64)
    x = torch.cartesian_prod(side, side, side).flatten() + 0.03 * problem.x0 + 1e6
    x[0] = 1e12
    for derive in (torch.autograd.functional.hvp, torch.autograd.functional.jvp):
        expected = derive(plain, x, problem.x0)
        torch.testing.assert_close(
            derive(problem.fun, x, problem.x0), expected, rtol=1e-9, atol=1e-9
        )
    torch.testing.assert_close(torch.func.vmap(problem.fun)(x[None])[0], plain(x))
