"""The descent that opens a run with a target."""

import torch
from gates import WELL, assert_near, bowl, double, wells
from search.parts import search_on

from torch_cnmge import Status, minimize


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
