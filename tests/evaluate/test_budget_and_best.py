"""The budget and the best point of a batch, against plain loops over the rows."""

import math

import numpy as np
import pytest
import torch
from gates import bowl, double, open_gate

from torch_cnmge import Status
from torch_cnmge._evaluate.best import Candidate, Incumbent
from torch_cnmge._evaluate.budget import Budget, SearchStopped
from torch_cnmge._problem.tags import LaneTags

PROBLEMS = 9


def some_lanes(rng, ordered):
    host = rng.integers(PROBLEMS, size=rng.integers(1, 12))
    host = np.sort(host) if ordered else host
    return LaneTags(host, torch.from_numpy(host))


@pytest.mark.parametrize("ordered", [True, False])
def test_each_problem_is_admitted_its_first_rows_up_to_the_cap(ordered):
    rng, budget, spent = np.random.default_rng(0), Budget(PROBLEMS, 10), [0] * PROBLEMS
    while budget.running.any():
        tags, expected = some_lanes(rng, ordered), []
        for row, problem in enumerate(tags.host):
            if spent[problem] < 10:
                spent[problem] += 1
                expected.append(row)
        count = len(tags.host)
        assert budget.has_room(tags, count) == (len(expected) == count)
        rows = budget.admit(tags, count)
        rows = np.arange(count) if rows is None else rows
        assert rows.tolist() == expected
        budget.charge(tags.take(rows), len(rows))
        assert budget.spent.tolist() == spent
    assert (budget.status == Status.MAX_EVALS).all()
    with pytest.raises(SearchStopped):
        budget.check()


@pytest.mark.parametrize("ordered", [True, False])
def test_each_problem_keeps_its_last_lowest_finite_point(ordered):
    rng, x0 = np.random.default_rng(0), torch.zeros(PROBLEMS, 2)
    rank = torch.full((PROBLEMS,), math.inf)
    best = Incumbent(Candidate(rank, x0, rank, x0, rank))
    expected = [(math.inf, [0.0, 0.0])] * PROBLEMS
    for _ in range(30):
        tags = some_lanes(rng, ordered)
        values = torch.tensor(rng.choice([1, 2, 3, math.inf], len(tags.host))).float()
        x = torch.tensor(rng.normal(size=(len(values), 2))).float()
        best.offer(Candidate(values, x, values, -x, values), tags)
        for problem, value, point in zip(tags.host, values.tolist(), x.tolist(), strict=True):
            if value <= expected[problem][0] and value < math.inf:
                expected[problem] = (value, point)
        held = best.read()
        assert list(zip(held.fun.tolist(), held.x.tolist(), strict=True)) == expected
        assert torch.equal(held.grad, -held.x)
    assert not x0.any()


def test_rows_that_cost_more_than_one_evaluation_keep_to_the_cap():
    gate, _ = open_gate(bowl, double(0, 0), vectorized=False, max_evals=40)

    def kernel(x, tags):
        gate.budget.charge(tags, 4 if gate.budget.has_room(tags, 4) else 1)
        return (x[:, 0],)

    with pytest.raises(SearchStopped):
        gate.run(kernel, ((),), torch.zeros(20, 2), gate.tags_of(np.zeros(20, dtype=int)))
    assert gate.budget.nfev == 40
