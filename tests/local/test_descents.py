"""L-BFGS and Newton lanes, against minima known in closed form."""

import math

import pytest
import torch
from local.gates import curvature_of

from torch_cnmge import Bounds
from torch_cnmge._local.descent import Goal
from torch_cnmge._local.hessians.krylov import KrylovSystem, conjugate_gradients
from torch_cnmge._local.hessians.systems import DenseSystem
from torch_cnmge._local.lanes import Verdict, run_lanes
from torch_cnmge._local.lbfgs import QuasiNewton
from torch_cnmge._local.newton import NewtonDescent
from torch_cnmge._objective.owners import SOLE

SOLVERS = ["lbfgs", "dense", "krylov"]


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum()


def starts(lanes, n, dtype=torch.float64):
    return torch.randn(lanes, n, generator=torch.Generator().manual_seed(0), dtype=dtype)


def descend(solver, fun, x, rounds=400, **keywords):
    curvature = curvature_of(fun, torch.ones_like(x[0]), **keywords)
    goal = Goal(xtol=torch.finfo(x.dtype).eps ** 0.7)
    if solver == "lbfgs":
        return run_lanes(QuasiNewton(curvature.objective, x, SOLE, goal, 8), rounds)
    system = DenseSystem(curvature, x.shape[1]) if solver == "dense" else KrylovSystem(curvature)
    return run_lanes(NewtonDescent(system, x, SOLE, goal), rounds)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-7), (torch.float32, 1e-2)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_lane_follows_a_curved_valley_to_its_end(solver, dtype, tol):
    ends = descend(solver, rosenbrock, starts(8, 2, dtype))
    assert (ends.verdict == Verdict.CONVERGED).all()
    assert ends.x.dtype == dtype
    assert (ends.x - 1).abs().max() < tol


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_batch_of_lanes_equals_the_same_lanes_run_alone(solver):
    def wells(x):
        return (x**4 - 4 * x**2 + x).sum() + x.diff().square().sum() / 4

    x = 1.5 * starts(5, 3)
    for rounds in (3, 100):  # On the way, and after some have been dropped.
        together = descend(solver, wells, x, rounds)
        alone = torch.cat([descend(solver, wells, row, rounds).x for row in x.split(1)])
        torch.testing.assert_close(together.x, alone, atol=1e-6, rtol=0)
    assert len(together.f.round(decimals=6).unique()) > 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_singular_indefinite_and_nan_lanes_spare_the_rest(solver):
    def fun(x):
        return (x**4 - 6 * x**2).sum() + 0 * (5 - x[0]).sqrt()

    # An ordinary start, one with a zero Hessian, one where it is negative, and one with no value.
    x = torch.tensor([[2.0, 2], [1, -1], [0.1, 0.2], [6, 1]], dtype=torch.float64)
    ends = descend(solver, fun, x)
    assert ends.verdict[:3].tolist() == [Verdict.CONVERGED] * 3
    assert (ends.x[:3].abs() - math.sqrt(3)).abs().max() < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_lanes_stop_on_the_right_face_of_a_box(solver):
    ends = descend(solver, rosenbrock, starts(6, 2), bounds=Bounds([-2, -2], [0.5, 2]))
    assert (ends.x - torch.tensor([0.5, 0.25])).abs().max() < 1e-7
    assert ends.grad_norm.max() < 1e-4


def test_the_compact_form_equals_the_textbook_update_after_the_ring_wraps():
    x = starts(1, 6) / 4
    objective = curvature_of(rosenbrock, x[0]).objective
    lanes = QuasiNewton(objective, x, SOLE, Goal(0.0), pairs=3)
    for _ in range(11):
        lanes.step()
    inverse, eye = lanes.diagonal[0].expand(6).diag(), torch.eye(6, dtype=x.dtype)
    order = [slot % 3 for slot in range(11 - 3, 11) if lanes.sy[0, 0, slot % 3] > 0]
    for s, y in zip(lanes.s[0, order], lanes.y[0, order], strict=True):
        left = eye - s.outer(y) / (s @ y)
        inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    assert len(order) >= 2
    torch.testing.assert_close(lanes._direction()[0], inverse @ lanes.g[0])


def test_lbfgs_learns_the_scale_of_each_variable():
    weights = torch.logspace(0, 6, 200, dtype=torch.float64)
    ends = descend("lbfgs", lambda x: (weights * (x - 2) ** 2).sum(), starts(1, 200), rounds=100)
    assert (ends.x - 2).abs().max() < 1e-6  # A single scale would need thousands of rounds.


def test_conjugate_gradients_solve_a_definite_lane_and_go_downhill_in_the_other():
    basis = torch.linalg.qr(starts(6, 6)).Q
    spectra = torch.tensor([[1.0, 2, 3, 4, 5, 6], [-3, -1, 0, 1, 2, 3]], dtype=torch.float64)
    matrices, right = basis * spectra.unsqueeze(1) @ basis.T, starts(2, 6)
    step = conjugate_gradients(
        lambda v: (matrices @ v.unsqueeze(2)).squeeze(2), right, torch.ones_like(right), 12, 1e-12
    )
    torch.testing.assert_close(step[0], torch.linalg.solve(matrices[0], right[0]))
    assert step[1] @ right[1] > 0
