import math

import pytest
import torch
from invariants import Witness

from benchmarks.problems.landscapes import LANDSCAPES, REACH
from torch_cnmge import Options, Status, roots, stationary_points, suite

D = torch.float64
LJ7_MINIMA = [-16.505384, -15.935043, -15.593211, -15.533060]
LJ7_SADDLES = [
    *(-15.444734, -15.319864, -15.283421, -15.097846, -15.033384, -15.026438),
    *(-14.816400, -14.811130, -14.596946, -14.568061, -14.548573, -12.548938),
]


def check_whole_set(problem, x0=None, **keywords):
    witness, bounds = Witness(problem.fun), problem.bounds
    x0 = problem.x0 if x0 is None else x0
    points = stationary_points(witness, x0, bounds=bounds, **keywords)
    assert tuple(points.index.bincount().tolist()) == problem.by_index
    assert points.nfev == witness.count
    assert not points.zero_modes.any()
    seen = torch.cat([x.reshape(-1, len(x0)) for x in witness.inputs]).cpu()
    assert ((seen >= bounds.lower.to(x0.dtype)) & (seen <= bounds.upper.to(x0.dtype))).all()
    x = points.x.cpu().double().requires_grad_()
    values = problem.fun(x)
    tol = 1e6 * torch.finfo(D).eps if x0.dtype == D else 2e-3
    assert torch.autograd.grad(values.sum(), x)[0].abs().max() < tol
    torch.testing.assert_close(points.fun.cpu(), values.detach().to(x0.dtype), rtol=1e-5, atol=1e-4)
    assert (points.fun.diff() >= 0).all()
    assert torch.pdist(x).min() > 0.05
    return points


@pytest.mark.parametrize("name", LANDSCAPES)
def test_a_default_call_finds_the_whole_set(name):
    assert check_whole_set(LANDSCAPES[name]).status == Status.SETTLED


@pytest.mark.parametrize("name", REACH)
def test_shift_and_rotation_keep_the_counts(name):
    problem = LANDSCAPES[name].moved(1, REACH[name])
    check_whole_set(problem, max_points=sum(problem.by_index))


@pytest.mark.parametrize("name", ["camel", "muller_brown", "rastrigin"])
def test_single_precision_finds_the_same_sets(name, device):
    problem = LANDSCAPES[name]
    check_whole_set(problem, problem.x0.to(device, torch.float32), patience=2)


def test_a_start_on_a_minimum_with_no_box_finds_the_rest():
    points = stationary_points(LANDSCAPES["himmelblau"].fun, torch.tensor([3.0, 2.0], dtype=D))
    assert points.index.bincount().tolist() == [4, 4, 1]


@pytest.mark.parametrize(("index", "count"), [(0, 32), (2, 80), (5, 1)])
def test_an_index_steers_the_search(index, count):
    problem = LANDSCAPES["styblinski_tang"]
    points = stationary_points(
        problem.fun, problem.x0, bounds=problem.bounds, index=index, max_points=count
    )
    # A variable adds to the index when it is at the middle root, 0.157.
    assert ((points.x.abs() < 1).sum(1) == index).sum() == count == len(points)


def test_muller_brown_connections_and_barriers():
    problem = suite.muller_brown()
    saddles = stationary_points(
        problem.fun, problem.x0, bounds=problem.bounds, index=1, max_points=2
    )
    graph = saddles.connections()
    assert graph.minima.fun.tolist() == pytest.approx([-146.699517, -108.166724, -80.767818])
    assert graph.pairs.tolist() == [[1, 2], [0, 2]]
    assert graph.path(0, 1) == [1, 0]
    assert graph.barrier(0, 1) == pytest.approx(146.699517 - 40.664844)
    assert graph.barrier(2, 1) == pytest.approx(80.767818 - 72.248940)
    assert graph.barrier(1, 1) == 0
    assert saddles[0].connections().pairs.tolist() == [[0, 1]]


def test_seven_atoms_have_four_minima_and_their_saddles():
    problem = suite.lennard_jones(7)
    saddles = stationary_points(
        problem.fun,
        problem.x0,
        index=1,
        key=lambda x: torch.pdist(x.view(7, 3)).sort().values,
        max_points=11,
    )
    matches = (saddles.fun.unsqueeze(1) - torch.tensor(LJ7_SADDLES, dtype=D)).abs() < 1e-6
    assert matches.any(0).sum() == 11
    assert (saddles.zero_modes == 6).all()
    graph = saddles.connections()
    assert graph.minima.fun.tolist() == pytest.approx(LJ7_MINIMA, abs=1e-6)
    assert graph.barrier(0, 1) == pytest.approx(LJ7_SADDLES[0] - LJ7_MINIMA[0], abs=1e-5)


def test_all_twelve_roots_of_a_polynomial():
    found = roots(lambda x: (x - torch.arange(1, 13)).prod(), torch.tensor(0.0, dtype=D))
    torch.testing.assert_close(found.x.sort().values, torch.arange(1, 13, dtype=D))


def test_both_solutions_of_the_bratu_problem():
    def bratu(u):
        return torch.nn.functional.pad(u, (1, 1)).diff(n=2) * 201**2 + u.exp()

    found = roots(bratu, torch.zeros(200, dtype=D), max_points=2, options=Options(lanes=4))
    # The peak is 2 log cosh(θ / 4), where θ = √2 cosh(θ / 4).
    peaks = [2 * math.log(math.cosh(theta / 4)) for theta in (1.517165, 10.938703)]
    assert sorted(found.x.amax(1).tolist()) == pytest.approx(peaks, rel=1e-3)
