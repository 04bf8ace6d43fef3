"""Sparse matrices of any sign, against dense linear algebra."""

import numpy as np
import pytest
import torch

from torch_cnmge._linalg.krylov import minimum_residual
from torch_cnmge._linalg.ordering import order_variables
from torch_cnmge._linalg.sparse import Sparse
from torch_cnmge._linalg.sparsity import Pattern
from torch_cnmge._problem.space import Space

# The gaps between coupled variables, and the hubs.
PATTERNS = {
    "diagonal": ((), ()),
    "chain": ((1,), ()),
    "wide": ((1, 2, 5), ()),
    "mesh": ((1, 20), ()),
    "arrow": ((), (3,)),
    "chain with hubs": ((1,), (0, 17)),
}


def as_dense(sparse, matrix):
    whole = matrix.new_zeros(len(matrix), sparse.n, sparse.n)
    whole[:, sparse.row, sparse.column] = matrix
    return whole


def random_matrices(name, n, symmetric=False):
    gaps, hubs = PATTERNS[name]
    pairs = [np.stack([np.arange(n - gap), np.arange(gap, n)]) for gap in (0, *gaps)]
    pattern = Pattern.joining(n, np.array(hubs, dtype=int), np.concatenate(pairs, axis=1))
    sparse = Sparse(order_variables(pattern), Space(torch.zeros(1, n, dtype=torch.float64), None))
    generator = torch.Generator().manual_seed(n)
    matrix = torch.randn(3, len(sparse.row), dtype=torch.float64, generator=generator)
    right = torch.randn(3, 2, n, dtype=torch.float64, generator=generator)
    return sparse, matrix + sparse.transposed(matrix) if symmetric else matrix, right


def assert_solves(sparse, matrix, right):
    solved, dense = sparse.solve_many(sparse.factorise(matrix), right), as_dense(sparse, matrix)
    assert (solved @ dense.mT - right).abs().max() < 1e-11 * solved.abs().max()
    torch.testing.assert_close(sparse.times(matrix, right), right @ dense.mT)


@pytest.mark.parametrize("n", [45, 64, 333, 1100])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_solve_leaves_no_residual(name, n):
    assert_solves(*random_matrices(name, n))


def test_no_block_on_the_diagonal_need_be_regular():
    sparse, matrix, right = random_matrices("chain", 600)
    matrix = matrix.sign()
    matrix[..., :600] = 0
    assert_solves(sparse, matrix, right)


@pytest.mark.parametrize("name", ["arrow", "chain with hubs"])
def test_the_band_may_be_singular_without_its_hubs(name):
    sparse, matrix, right = random_matrices(name, 100)
    is_hub = torch.from_numpy(sparse.ordering.position < 0)
    assert_solves(sparse, matrix * ((sparse.row != 41) | is_hub[sparse.column]), right)


def test_a_variable_with_no_effect_does_not_hold_the_others_back():
    sparse, matrix, right = random_matrices("chain", 100, symmetric=True)
    used = (torch.arange(100) != 41).double().expand(3, -1)
    assert_solves(sparse, sparse.scaled(matrix, used, used), right * used[0])


@pytest.mark.parametrize("n", [45, 64, 333])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_inertia_is_that_of_the_eigenvalues(name, n):
    sparse, matrix, _ = random_matrices(name, n, symmetric=True)
    wanted = (torch.linalg.eigvalsh(as_dense(sparse, matrix)) < 0).sum(1)
    assert sparse.count_negative(matrix).tolist() == wanted.tolist()


@pytest.mark.parametrize("name", PATTERNS)
def test_no_row_but_a_hubs_has_two_variables_of_one_colour(name):
    sparse, matrix, _ = random_matrices(name, 333)
    counts = sparse.times(torch.ones_like(matrix[:1]), sparse.marks[None])[0]
    assert counts[:, sparse.ordering.order].max() == 1
    assert len(sparse.marks) <= 12


def test_minres_solves_indefinite_systems_and_leaves_a_zero_alone():
    sparse, matrix, right = random_matrices("wide", 45, symmetric=True)
    dense, right = as_dense(sparse, matrix), right[:, 0] * torch.tensor([[1], [0], [1]])
    solved = minimum_residual(lambda v: (dense @ v[..., None])[..., 0], right, 200, 1e-12)
    torch.testing.assert_close(solved, torch.linalg.solve(dense, right))
