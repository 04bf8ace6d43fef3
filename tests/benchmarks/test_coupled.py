import itertools

import pytest
import torch
from scipy.optimize import minimize_scalar

from benchmarks.problems import coupled

PROBLEMS = {problem.name: problem for problem in coupled.problems()}
PLANTED = [name for name, problem in PROBLEMS.items() if isinstance(problem, coupled.Planted)]


@pytest.mark.parametrize("name", PLANTED)
def test_planted_solution_is_feasible_and_no_point_near_or_far_is_lower(name):
    problem = PROBLEMS[name]
    noise = torch.randn(4, 25, problem.n, generator=torch.Generator().manual_seed(0))
    points = problem.solution + noise * torch.tensor([0, 1e-3, 0.1, 3])[:, None, None]
    values = problem.fun(points.clamp(*problem.bounds) if problem.bounds else points)
    assert values.shape == (4, 25)
    assert values[0, 0].item() == pytest.approx(problem.f_best, abs=1e-12)
    assert values.min() >= problem.f_best - 1e-12
    assert not problem.solved(problem.fun(problem.x0))


def test_enumerated_ground_state_is_the_lowest_vertex():
    problem = coupled._spin_glass(8, seed=3)
    vertices = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=8)), dtype=torch.float64)
    assert problem.fun(vertices).min().item() == pytest.approx(problem.f_best)


def test_morse_icosahedron_has_the_published_energy():
    golden = (1 + 5**0.5) / 2
    corners = [[0, a, b] for a in (-1, 1) for b in (-golden, golden)]
    rectangle = torch.tensor(corners, dtype=torch.float64)
    atoms = torch.cat([torch.zeros(1, 3), *(rectangle.roll(k, 1) for k in range(3))]).flatten()
    problem = PROBLEMS["morse_13"]
    lowest = minimize_scalar(lambda size: problem.fun(size * atoms).item(), bounds=(0.4, 0.6))
    assert lowest.fun == pytest.approx(problem.f_best, abs=1e-5)
