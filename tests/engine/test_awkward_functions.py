"""Functions on which a replay in release 0.2 was wrong, ended the run or warned falsely."""

import math

import pytest
import torch
from gates import WELL, assert_near, double, wells

from torch_cnmge import Options, minimize, minimize_batch

ONES = torch.ones(6, dtype=torch.float64)
DATA = torch.linspace(-1, 1, 6, dtype=torch.float64)
LEVEL = torch.full((6,), 100, dtype=torch.uint8)
PICKS = torch.tensor([3, 0, 3])
SPARSE = (DATA.outer(DATA) + torch.eye(6)).to_sparse()


def clipped(x):
    y = x.clone()
    y[torch.where(x > 50)] = 50.0
    return wells(y)


FUNCTIONS = {
    "the largest of one lane": lambda x: wells(x) + 5 * x.max(),
    "a constant under a mask": lambda x: wells(x) + DATA.abs()[x > 0].sum(),
    "a write at no index": clipped,
    "a constant in float16": lambda x: wells(x) + ((x[0] > DATA.half()) * x).sum(),
    "the sign of a truth": lambda x: wells(x) + ((x > 0).sign() * x).sum(),
    "alpha on bytes": lambda x: wells(torch.add(x, LEVEL, alpha=3) - 300),
    "a gather": lambda x: wells(x) + x.gather(0, PICKS).sum(),
    "a sparse matrix": lambda x: wells(x) + x @ (SPARSE @ x) / 100,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.filterwarnings("ignore:.*one point at a time")
def test_machine_code_finds_the_lowest_well_whatever_the_default_device(name):
    fun = FUNCTIONS[name]
    with torch.device("meta"):  # It stands for "cuda".
        result = minimize(fun, -ONES, options=Options(engine="native"), patience=3)
    assert result.fun <= fun(WELL * ONES) + 1e-6
    assert_near(result.fun, fun(result.x), 1e-12)


def test_a_ragged_batch_gives_no_warning():
    lengths, data = torch.tensor([3, 5, 6, 4]), DATA.outer(DATA)[:4]
    result = minimize_batch(
        lambda x, y, n: (x - y[:n]).square().sum(), ONES[:4, None], args=(data, lengths)
    )
    assert_near(result.x[:, 0], [y[:n].mean() for y, n in zip(data, lengths, strict=True)])


def test_a_batch_in_which_only_later_problems_have_no_gradient_succeeds():
    data = torch.stack([DATA.exp(), DATA.exp().where(DATA < 0.5, math.nan)])
    # Any warning would fail the test: the NaN is mended, so no differences are needed.
    result = minimize_batch(lambda x, y: (x - y).square().nansum(), ONES[:2, None], args=(data,))
    assert result.success.all()
    assert_near(result.x[:, 0], data.nanmean(1))


def test_a_negative_binomial_gives_no_warning_of_torchs():
    counts = double(0, 1, 1, 2, 3, 5, 8, 13, 21)

    def fun(p):
        return -torch.distributions.NegativeBinomial(p[0].exp(), logits=p[1]).log_prob(counts).sum()

    minimize(fun, double(0, 0))  # This one replays in torch.
    result = minimize(fun, double(0, 0), options=Options(engine="native"))
    assert_near(result.x.sum().exp(), counts.mean())
