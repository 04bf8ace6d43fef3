"""Small things that each host's own optimisers do."""

import copy
import io

import numpy as np
import pytest
import torch
from scipy import optimize

from torch_cnmge import Options
from torch_cnmge.interop import gen_candidates, scipy_method
from torch_cnmge.optim import CNMGE


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.* deprecated")  # From importing GPyTorch.
def test_botorch_is_told_of_an_acquisition_that_is_nowhere_finite():
    from botorch.exceptions.warnings import OptimizationWarning

    with pytest.warns(OptimizationWarning, match="3 of 3 starts"):
        gen_candidates(torch.full((3, 1, 2), 0.5), lambda x: x.sum((1, 2)) * np.nan, 0, 1)


def test_a_float32_objective_is_differenced_at_its_own_precision():
    def single(x):
        return optimize.rosen(x.astype(np.float32))

    options = {"maxfev": 20_000, "target": 1e-5}
    found = optimize.minimize(single, [-1.2, 1, 1, 0.5], method=scipy_method, options=options)
    assert found.fun <= 1e-5


def test_nhev_counts_the_calls_of_hess():
    calls = []

    def hess(x):
        calls.append(x)
        return optimize.rosen_hess(x)

    given = {"jac": optimize.rosen_der, "hess": hess, "options": {"maxfev": 600}}
    found = optimize.minimize(optimize.rosen, np.zeros(10), method=scipy_method, **given)
    assert found.nhev == len(calls) > 0


def test_the_first_group_may_be_empty():
    x = torch.nn.Parameter(torch.ones(2))
    CNMGE([{"params": []}, {"params": [x]}], target=1e-6).step(lambda: (x - 2).square().sum())
    assert (x - 2).abs().max() < 1e-2


def test_settings_from_numpy_load_with_weights_only():
    x, file = torch.nn.Parameter(torch.ones(2)), io.BytesIO()
    numbers = {"target": np.float64(0), "options": Options(lanes=np.int64(3))}
    torch.save(CNMGE([x], bounds=(np.zeros(2), np.ones(2)), **numbers).state_dict(), file)
    file.seek(0)
    (group,) = torch.load(file, weights_only=True)["param_groups"]
    assert group["bounds"][1].tolist() == [1, 1] and group["options"]["lanes"] == 3


def needle(x):
    """Lowest at 40, in a well that only a start there would find."""
    return (x * x).sum() / 1600 - 3 * 2.0 ** -((x - 40) ** 2 * 1e4).sum()


def only_above_two(x):
    if x[0] < 2:
        raise KeyError("outside")
    return ((x - 3) ** 2).sum()


@pytest.mark.parametrize("starts", [[np.array([40.0])], lambda: np.array([40.0])])
def test_scipy_passes_on_starts(starts):
    options = {"starts": starts, "patience": 1}
    assert optimize.minimize(needle, [1.0], method=scipy_method, options=options).fun < -1.9


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - 3)])
@pytest.mark.filterwarnings("ignore:.*raised an error")
def test_scipy_catches_only_what_it_is_told_to(jac):
    given = {"method": scipy_method, "jac": jac}
    found = optimize.minimize(only_above_two, [4.0], **given, options={"catch": KeyError})
    assert found.x == pytest.approx(3)
    with pytest.raises(KeyError):
        optimize.minimize(only_above_two, [4.0], **given)


@pytest.mark.filterwarnings("ignore:.*raised an error")
def test_optim_passes_on_starts_catch_and_samples():
    def after_step(loss, **keywords):
        x = torch.tensor([4.0], requires_grad=True)
        optimizer = copy.deepcopy(CNMGE([x], patience=1, **keywords))
        (x,) = optimizer.param_groups[0]["params"]
        optimizer.step(lambda: loss(x))
        return x.item()

    def noisy(x):
        return (x - 1 + torch.randn(1)).square().sum()

    assert after_step(needle, starts=[[torch.tensor([40.0])]]) == pytest.approx(40, abs=0.01)
    assert after_step(only_above_two, catch=KeyError) == pytest.approx(3, abs=1e-3)
    assert after_step(noisy, samples=16) == pytest.approx(1, abs=0.75)


def test_botorch_passes_on_starts():
    def acquisition(x):
        return -torch.stack([needle(row) for row in x])

    options = {"starts": [torch.full((1, 1, 1), 40.0)]}
    assert gen_candidates(torch.ones(1, 1, 1), acquisition, -99, 99, options=options)[1] > 1.9


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.* deprecated")
@pytest.mark.parametrize("limit", [None, 2])
def test_the_batch_limit_of_optimize_acqf_caps_the_rows_of_a_call(limit):
    from botorch.optim import optimize_acqf

    rows = []

    def acquisition(x):
        rows.append(len(x))
        return -(x - 0.3).square().sum((1, 2))

    best, _ = optimize_acqf(
        acquisition,
        torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64),
        q=1,
        num_restarts=5,
        batch_initial_conditions=torch.full((5, 1, 2), 0.9, dtype=torch.float64),
        gen_candidates=gen_candidates,
        options={"batch_limit": limit} if limit else None,
    )
    assert (best - 0.3).abs().max() < 1e-3
    assert max(rows) == limit if limit else max(rows) > 5


@pytest.mark.parametrize("with_grad", [True, False])
def test_a_batch_limit_that_is_passed_on_caps_the_rows_of_a_call(with_grad):
    rows = []

    def acquisition(x):
        rows.append(len(x))
        return -(x - 0.3).square().sum((1, 2))

    options = {"batch_limit": 3, "with_grad": with_grad}
    best, _ = gen_candidates(torch.full((2, 1, 2), 0.9), acquisition, 0, 1, options=options)
    assert (best - 0.3).abs().max() < 1e-3
    assert max(rows) == 3
