"""The same descent on NumPy's arrays, on torch's tensors and as machine code."""

import numpy as np
import pytest
import torch
from local.gates import curvature_of

from torch_cnmge import Bounds, Options, _arrays
from torch_cnmge._evaluate.gauss_newton import GaussNewton
from torch_cnmge._linalg.banded import BandedSystem
from torch_cnmge._linalg.ordering import order_variables
from torch_cnmge._linalg.sparsity import Pattern
from torch_cnmge._linalg.systems import DenseSystem
from torch_cnmge._linalg.tridiagonal import solve_block_tridiagonal
from torch_cnmge._local import Goal
from torch_cnmge._local.lbfgs import Lbfgs
from torch_cnmge._local.marquardt import Marquardt
from torch_cnmge._local.newton import Newton
from torch_cnmge._local.solver import run_lanes
from torch_cnmge._problem.tags import NO_TAGS

N = 9
STARTS = torch.randn(7, N, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
BOUNDS = [None, Bounds(-1.5, 0.8)]


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum()


def solver_of(name, curvature):
    if name == "lbfgs":
        return Lbfgs(rounds=14)  # The ring of pairs goes round.
    chain = Pattern(N, np.zeros(0, dtype=int), np.stack([np.arange(N - 1), np.arange(1, N)]))
    is_dense = name == "dense"
    system = (
        DenseSystem(curvature, N) if is_dense else BandedSystem(curvature, order_variables(chain))
    )
    return Newton(system=system, rounds=6)


def assert_same(a, b, tol=1e-6):
    torch.testing.assert_close((a.x, a.f), (b.x, b.f), rtol=tol, atol=tol)
    assert (a.status == b.status).all()
    assert (a.f < torch.vmap(rosenbrock)(STARTS) / 4).all()


@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("name", ["lbfgs", "dense", "banded"])
def test_arrays_and_tensors_take_the_same_steps(name, bounds, monkeypatch):
    ends, kinds = [], set()
    for largest in (_arrays.LARGEST_ARRAY, 0):
        monkeypatch.setattr(_arrays, "LARGEST_ARRAY", largest)
        curvature = curvature_of(rosenbrock, STARTS[0], bounds=bounds, hess="exact")
        kinds.add(_arrays.quickest(STARTS))
        ends.append(run_lanes(solver_of(name, curvature), curvature.objective, STARTS, NO_TAGS))
    assert len(kinds) == 2
    assert_same(*ends)


@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("name", ["lbfgs", "dense", "marquardt"])
def test_machine_code_takes_the_same_steps_and_counts_the_same(name, bounds):
    ends, gates, starts = [], [], STARTS.repeat(3, 1)  # Lanes are refilled.
    for engine in ("torch", "native"):
        keywords = {"bounds": bounds, "options": Options(engine=engine)}
        curvature = curvature_of(rosenbrock, STARTS[0], **keywords)
        gate, solver = curvature.objective, solver_of(name, curvature)
        if name == "marquardt":
            solver = Marquardt(system=DenseSystem(GaussNewton.of(gate), N), rounds=9)
        solver.descend(gate, starts[:1], NO_TAGS, Goal())  # This records the residuals.
        calls, before = gate.calls, np.array([gate.budget.nfev, gate.budget.nhev])
        found = solver.descend(gate, starts, NO_TAGS, Goal(xtol=0.02))
        ends.append(found._make(part[-len(STARTS) :] for part in found))
        gates.append((gate.calls - calls, [gate.budget.nfev, gate.budget.nhev] - before, gate.best))
    assert_same(*ends, tol=1e-5)  # Differenced Hessians magnify rounding.
    (calls, counts, best), (native_calls, native_counts, native_best) = gates
    assert native_calls == 1 < calls  # Of the starts.
    assert (counts == native_counts).all()
    torch.testing.assert_close(best.read().fun, native_best.read().fun, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("n", [1, 2, 7, 64, 129])
def test_cyclic_reduction_solves_and_tells_definite_matrices(n):
    rng = np.random.default_rng(n)
    diagonal, below = rng.uniform(2, 3, (40, 2, n)), rng.uniform(-1, 1, (40, 1, n))
    diagonal[::3, 1, n // 2] = -1.0
    right = rng.normal(size=(40, 2, n, 1, 2))
    solved, definite = solve_block_tridiagonal(
        diagonal[..., None, None], below[..., None, None], right
    )
    off = np.eye(n, k=-1) * below[..., None]
    dense = np.eye(n) * diagonal[..., None] + off + off.swapaxes(2, 3)
    assert (definite == (np.linalg.eigvalsh(dense)[..., 0] > 0)).all()
    expected = np.linalg.solve(dense, right[..., 0, :])
    np.testing.assert_allclose(solved[..., 0, :][definite], expected[definite], atol=1e-12)
