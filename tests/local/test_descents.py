"""L-BFGS and Newton lanes, against minima known in closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from local.gates import curvature_of

from torch_cnmge import Bounds
from torch_cnmge._evaluate.objective import Evaluation
from torch_cnmge._linalg.krylov import KrylovSystem, conjugate_gradients
from torch_cnmge._linalg.systems import DenseSystem
from torch_cnmge._local.bfgs import Bfgs
from torch_cnmge._local.lbfgs import Lbfgs
from torch_cnmge._local.newton import Newton
from torch_cnmge._local.solver import Goal, Lanes, LaneStatus, keep_lanes, run_lanes
from torch_cnmge._problem.space import Space
from torch_cnmge._problem.tags import NO_TAGS
from torch_cnmge._trees import tensors_in

SOLVERS = ["lbfgs", "dense", "krylov"]


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum()


def starts(lanes, n, dtype=torch.float64):
    return torch.randn(lanes, n, generator=torch.Generator().manual_seed(0), dtype=dtype)


def descend(solver, fun, x, rounds=400, more=None, **keywords):
    curvature = curvature_of(fun, torch.ones_like(x[0]), **keywords)
    goal = Goal(xtol=torch.finfo(x.dtype).eps ** 0.7)
    if solver == "lbfgs":
        chosen = Lbfgs(rounds=rounds)
    elif solver == "bfgs":
        chosen = Bfgs(n=x.shape[1], rounds=rounds)
    else:
        system = (
            DenseSystem(curvature, x.shape[1]) if solver == "dense" else KrylovSystem(curvature)
        )
        chosen = Newton(system=system, rounds=rounds)
    return run_lanes(chosen, curvature.objective, x, NO_TAGS, goal._replace(**(more or {})))


def by_hand(x):
    """Rosenbrock's function with no gate."""
    g, f = torch.func.vmap(torch.func.grad_and_value(rosenbrock))(x)
    return Evaluation(x, f, g)


def stepped(solver, x, rounds):
    state = solver.start(by_hand(x), Lanes(Space(torch.ones_like(x[:1]), None), NO_TAGS, Goal()))
    for _ in range(rounds):
        proposal = solver.propose(state)
        state = solver.update(state, proposal, by_hand(proposal.x))
    return state


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-7), (torch.float32, 1e-2)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_lane_follows_a_curved_valley_to_its_end(solver, dtype, tol):
    ends = descend(solver, rosenbrock, starts(8, 2, dtype))
    assert (ends.status == LaneStatus.CONVERGED).all()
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
    assert ends.status[:3].tolist() == [LaneStatus.CONVERGED] * 3
    assert (ends.x[:3].abs() - math.sqrt(3)).abs().max() < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_lanes_stop_on_the_right_face_of_a_box(solver):
    ends = descend(solver, rosenbrock, starts(6, 2), bounds=Bounds([-2, -2], [0.5, 2]))
    assert (ends.x - torch.tensor([0.5, 0.25])).abs().max() < 1e-7
    assert ends.grad_norm.max() < 1e-4


def test_the_compact_form_equals_the_textbook_update_after_the_ring_wraps():
    solver = Lbfgs(rounds=0, pairs=3)
    state = stepped(solver, starts(1, 6) / 4, 11)
    history, eye = state.history, torch.eye(6, dtype=torch.float64)
    inverse = state.scaling.diagonal[0].expand(6).diag()
    order = [slot % 3 for slot in range(11 - 3, 11) if history.sy[0, 0, slot % 3] > 0]
    for s, y in zip(history.s[0, order], history.y[0, order], strict=True):
        left = eye - s.outer(y) / (s @ y)
        inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    assert len(order) >= 2
    state = replace(state, radius=state.radius * math.inf, stretch=torch.ones_like(state.radius))
    torch.testing.assert_close((state.x - solver.propose(state).x)[0], inverse @ state.g[0])


@pytest.mark.parametrize("solver", [Lbfgs(rounds=0), Bfgs(n=4, rounds=0)], ids=["lbfgs", "bfgs"])
def test_a_step_needs_no_gate_and_leaves_its_state_as_it_was(solver):
    def tensors(state):
        return list(tensors_in(list(vars(state).values())))

    state = stepped(solver, starts(3, 4), 5)
    copy = keep_lanes(state, np.arange(3), torch.arange(3))
    proposal = solver.propose(state)
    after = solver.update(state, proposal, by_hand(proposal.x))
    torch.testing.assert_close(tensors(state), tensors(copy), rtol=0, atol=0, equal_nan=True)
    torch.testing.assert_close(after.move, proposal.x - state.x)


def test_bfgs_finds_the_point_where_many_kinks_meet():
    mix, lowest = starts(12, 5), torch.arange(5.0, dtype=torch.float64)
    ends = descend("bfgs", lambda x: (mix @ (x - lowest)).abs().sum(), starts(2, 5), rounds=1000)
    assert (ends.x - lowest).abs().max() < 1e-7


def test_a_lane_that_cannot_reach_its_cutoff_is_abandoned():
    more = {"cutoff": torch.tensor([-1e6, 1.0], dtype=torch.float64)}
    ends = descend("lbfgs", rosenbrock, starts(1, 2).expand(2, 2), more=more)
    assert ends.status[0] == LaneStatus.ABANDONED
    assert ends.f[1] < ends.f[0]


def test_a_lane_that_falls_behind_the_others_loses_a_race():
    def two_basins(x):
        return torch.minimum((x - 2).pow(4).sum(), (x + 2).pow(4).sum() + 50)

    x = torch.tensor([[3.0, 1], [1, 2.5], [2.5, 3], [-3, -1.5]], dtype=torch.float64)
    more = {"races": True, "cutoff": torch.full((4,), math.inf, dtype=torch.float64)}
    assert descend("lbfgs", two_basins, x).status[3] == LaneStatus.CONVERGED
    assert descend("lbfgs", two_basins, x, more=more).status[3] == LaneStatus.ABANDONED


def test_a_lane_that_diverges_is_abandoned_before_it_overflows():
    ends = descend("lbfgs", lambda x: -x.square().sum(), starts(2, 2))
    assert (ends.status == LaneStatus.ABANDONED).all()
    assert ends.x.abs().max() < 1e30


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
