"""The ledger and the best point of a batch, against plain loops over the rows."""

import math

import numpy as np
import pytest
import torch

from torch_cnmge import Status
from torch_cnmge._objective.best import BestSeen, Sighting
from torch_cnmge._objective.ledger import Ledger, SearchStopped
from torch_cnmge._objective.owners import Owners

PROBLEMS = 9


def some_lanes(rng, ordered):
    host = rng.integers(PROBLEMS, size=rng.integers(1, 12))
    host = np.sort(host) if ordered else host
    return Owners(host, torch.from_numpy(host))


@pytest.mark.parametrize("ordered", [True, False])
def test_each_problem_is_admitted_its_first_rows_up_to_the_cap(ordered):
    rng, ledger, spent = np.random.default_rng(0), Ledger(PROBLEMS, 10), [0] * PROBLEMS
    while ledger.running.any():
        owners, expected = some_lanes(rng, ordered), []
        for row, problem in enumerate(owners.host):
            if spent[problem] < 10:
                spent[problem] += 1
                expected.append(row)
        count = len(owners.host)
        assert ledger.has_room(owners, count) == (len(expected) == count)
        rows = ledger.admit(owners, count)
        rows = np.arange(count) if rows is None else rows
        assert rows.tolist() == expected
        ledger.charge(owners.take(rows), len(rows))
        assert ledger.spent.tolist() == spent
    assert (ledger.status == Status.MAX_EVALS).all()
    with pytest.raises(SearchStopped):
        ledger.check()


@pytest.mark.parametrize("ordered", [True, False])
def test_each_problem_keeps_its_last_lowest_finite_point(ordered):
    rng, x0 = np.random.default_rng(0), torch.zeros(PROBLEMS, 2)
    rank = torch.full((PROBLEMS,), math.inf)
    best = BestSeen(Sighting(rank, x0, rank, x0))
    expected = [(math.inf, [0.0, 0.0])] * PROBLEMS
    for _ in range(30):
        owners = some_lanes(rng, ordered)
        values = torch.tensor(rng.choice([1, 2, 3, math.inf], len(owners.host))).float()
        x = torch.tensor(rng.normal(size=(len(values), 2))).float()
        best.offer(Sighting(values, x, values, -x), owners)
        for problem, value, point in zip(owners.host, values.tolist(), x.tolist(), strict=True):
            if value <= expected[problem][0] and value < math.inf:
                expected[problem] = (value, point)
        held = best.read()
        assert list(zip(held.fun.tolist(), held.x.tolist(), strict=True)) == expected
        assert torch.equal(held.grad, -held.x)
    assert not x0.any()
