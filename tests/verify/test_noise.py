"""The estimates of noise, against errors that are known."""

import pytest
import torch

from torch_cnmge._graph.authorship import Authorship
from torch_cnmge._graph.recording import record
from torch_cnmge._graph.rounding import rounding_error
from torch_cnmge._verify.noise import STENCIL, fit_stencil

FORMULAS = {
    "stable": lambda x: (x.exp() + x.square()).sum(),
    "cancelling terms": lambda x: (torch.lgamma(1e4 * x + 3) - torch.lgamma(1e4 * x)).sum(),
    "cancelling sum": lambda x: torch.cat([1e5 * x, x.sin(), -1e5 * x]).sum(),
    "absorbed term": lambda x: ((1 + x / 2**18).log() * 2**18).sum(),
}


def bound_at(fun, x):
    recording = record(lambda x: (fun(x),), [x[0]], Authorship(fun))
    return rounding_error(recording.graph, [x], recording.has_guards)


@pytest.mark.parametrize("fun", FORMULAS.values(), ids=FORMULAS)
def test_the_bound_is_above_the_error_of_float32_and_not_far_above(fun):
    x = 1 + torch.rand(200, 3, generator=torch.Generator().manual_seed(0))
    error = (torch.func.vmap(fun)(x) - torch.func.vmap(fun)(x.double())).abs()
    bound = bound_at(fun, x)
    assert 0.05 < (error / bound).max() < 2
    torch.testing.assert_close(bound_at(fun, x[:1]), bound[:1], rtol=1e-2, atol=0)


def test_a_lane_on_another_branch_gets_no_bound():
    bound = bound_at(
        lambda x: x.exp().sum() if x[0] > 0 else x.sum(), torch.tensor([[1.0], [-1.0]])
    )
    assert bound.isnan().tolist() == [False, True]


def test_a_stencil_tells_noise_from_a_smooth_function():
    places = torch.tensor(STENCIL, dtype=torch.float64).unsqueeze(1)
    draws = torch.randn(len(STENCIL), 500, dtype=torch.float64, generator=torch.Generator())
    slope, noise = fit_stencil(7 + 3 * places + 5 * places**4 + 1e-6 * draws)
    assert (slope - 3).abs().max() < 1e-4
    assert 1e-6 < noise.median() < 2e-6
