"""Every spelling of `bounds` gives the box that it means."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gates import assert_near, bowl, double
from invariants import minimize

from torch_cnmge import Bounds
from torch_cnmge._api.arguments import read_task

INF = math.inf
LOWER, UPPER = [0, -INF, 5, 3], [1, 1.5, INF, 3]  # Finite, one-sided both ways, and fixed.
PAIRS = [(0, 1), (None, 1.5), (5, None), (3, 3)]
VECTOR, MATRIX = torch.zeros(4), torch.zeros(2, 2)
TREE = {"a": torch.zeros(2), "b": [torch.zeros(()), torch.zeros(1)]}


def box_of(bounds, x0, **keywords):
    box = read_task(bowl, x0, bounds=bounds, **keywords).box
    return box and (box.lower.squeeze(0).tolist(), box.upper.squeeze(0).tolist())


@pytest.mark.parametrize("x0", [VECTOR, MATRIX, TREE], ids=["vector", "matrix", "tree"])
@pytest.mark.parametrize(
    "bounds",
    [
        PAIRS,
        [list(pair) for pair in PAIRS],
        np.array(PAIRS, dtype=object),
        np.array([LOWER, UPPER]).T,
        torch.tensor([LOWER, UPPER]),
        (LOWER, UPPER),
        (torch.tensor(LOWER), np.array(UPPER)),
        Bounds([0, None, 5, 3], [1, 1.5, None, 3]),
        SimpleNamespace(lb=np.array(LOWER), ub=np.array(UPPER)),
    ],
)
def test_limits_may_run_over_the_flattened_variables(bounds, x0):
    assert box_of(bounds, x0) == (LOWER, UPPER)


@pytest.mark.parametrize(
    ("x0", "bounds", "lower", "upper"),
    [
        (MATRIX, (0, None), [0] * 4, [INF] * 4),
        (MATRIX, Bounds(upper=torch.tensor([1, 2])), [-INF] * 4, [1, 2, 1, 2]),
        (MATRIX, ([[1], [2]], 3), [1, 1, 2, 2], [3] * 4),
        (TREE, (-1, torch.tensor(1.0)), [-1] * 4, [1] * 4),
        (TREE, ({"a": [0, None], "b": [5, 3]}, {"a": [1, 1.5], "b": (None, 3)}), LOWER, UPPER),
        (TREE, Bounds({"b": 2}), [-INF, -INF, 2, 2], [INF] * 4),
        ({"a": 1.0, "none": torch.zeros(0)}, (0, 2), [0], [2]),
        (0.5, [(0, 1)], [0], [1]),
        (torch.tensor([1j]), (0, 2), [0, 0], [2, 2]),
        (torch.tensor([1j]), Bounds(-1 + 0j, 2 + 3j), [-1, 0], [2, 3]),
    ],
)
def test_limits_broadcast_over_the_structure(x0, bounds, lower, upper):
    assert box_of(bounds, x0) == (lower, upper)


@pytest.mark.parametrize("bounds", [(None, None), Bounds(), (-INF, INF), [(None, None)] * 4])
def test_a_box_with_no_wall_is_no_box(bounds):
    assert box_of(bounds, VECTOR) is None


def test_a_misspelt_key_is_refused():
    with pytest.raises(ValueError, match=r"`bounds`.*\['a', 'b'\]"):
        box_of(Bounds({"c": 0}), TREE)


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([(0, 1), (2, 3)], [0, 2], [1, 3]),
        ((double(0, 1), double(2, 3)), [0, 1], [2, 3]),
        ((np.array([0, 1]), np.array([2, 3])), [0, 1], [2, 3]),
        (((0, 1), (0, 1)), [0, 0], [1, 1]),
        ([[0, 0], [1, 1]], [0, 0], [1, 1]),
        (np.array([[-1, 4], [-2, 3]]), [-1, -2], [4, 3]),
        (((0, None), (0, None)), [0, 0], [INF, INF]),
        ([[0, 1], [1, 2]], [0, 1], [1, 2]),
    ],
)
def test_two_by_two_takes_the_documented_reading(bounds, lower, upper):
    assert box_of(bounds, torch.zeros(2)) == (lower, upper)


@pytest.mark.parametrize("bounds", [[[0, 1], [2, 3]], [[3, 2], [1, 0]], [[1, 1], [0, 2]]])
def test_two_by_two_in_doubt_shows_both_spellings(bounds):
    with pytest.raises(ValueError, match=r"Bounds\(lower=\[.*\[\("):
        box_of(bounds, torch.zeros(2))


def test_each_problem_of_a_batch_may_have_its_own_box():
    lower = torch.tensor([[0.0], [1.0], [2.0]])
    box = box_of((lower, double(5, 6)), torch.zeros(3, 2), is_batch=True)
    assert box == ([[0, 0], [1, 1], [2, 2]], [[5, 6]] * 3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("jac", [None, "finite-difference"])
def test_the_search_keeps_inside_mixed_bounds_from_a_start_outside(jac, dtype):
    x0 = torch.full((4,), 9.0, dtype=dtype)
    result = minimize(bowl, x0, bounds=Bounds(LOWER, UPPER), jac=jac, patience=1)
    assert result.success
    assert result.x.tolist() == [1, 1.5, 5, 3]


@pytest.mark.parametrize("jac", [None, "finite-difference"])
def test_every_variable_may_be_fixed(jac):
    result = minimize(bowl, double(0, 0), bounds=Bounds(1, 1), jac=jac, patience=1)
    assert result.success
    assert_near(result.fun, 2)
