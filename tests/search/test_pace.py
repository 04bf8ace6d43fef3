"""The descent that opens a run with a target, and the slow lanes that a generation passes on."""

import math

import numpy as np
import torch
from gates import WELL, assert_near, bowl, double, wells
from search.parts import search_on

from torch_cnmge import Options, Status, minimize
from torch_cnmge._local import LaneStatus, LocalResult


def test_an_easy_target_is_met_by_a_few_plain_calls():
    result = minimize(lambda x: bowl(x * double(1, 2, 3)), double(3, -1, 5), target=1e-8)
    assert result.status == Status.TARGET and result.success
    assert result.nfev <= 20


def test_a_first_descent_into_the_wrong_well_is_given_up():
    lowest = float(wells(double(WELL, WELL)))
    search = search_on(wells, double(2.8, 2.7), target=lowest + 1e-6)
    search.open()
    assert 1 < search.objective.budget.nfev <= 6
    assert_near(minimize(wells, double(2.8, 2.7), target=lowest + 1e-6).x, WELL, 1e-3)


def test_a_function_that_may_hold_a_solver_is_probed_first():
    class Hidden(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.clone())
        backward = staticmethod(lambda ctx, grad: grad)

    search = search_on(lambda x: bowl(Hidden.apply(x)), double(3, 1), target=1e-8)
    search.open()
    assert search.objective.budget.nfev == 1


def test_unfinished_lanes_are_passed_on_for_a_while_and_a_record_counts_at_once():
    stragglers = search_on(bowl, double(0, 0), options=Options(lanes=8)).population.stragglers
    status = np.full((1, 8), int(LaneStatus.CONVERGED))
    status[0, :2] = LaneStatus.RUNNING
    x, f = torch.arange(16.0).double().view(1, 8, 2), double(5, 0.5, 3, 3, 3, 3, 3, 3)[None]
    ends, maker = LocalResult(x, f, status, f, f), np.arange(8)
    shown, held = stragglers.take(ends, maker, stragglers.most(8), double(1))
    assert torch.equal(stragglers.x, x[:, :2]) and held.tolist() == [True] * 2 + [False] * 6
    assert shown.f[0, :3].tolist() == [math.inf, 0.5, 3]
    for _ in range(3):
        shown, held = stragglers.take(ends, maker, stragglers.most(8), double(1))
    assert len(stragglers) == 0 and torch.equal(shown.f, f)
