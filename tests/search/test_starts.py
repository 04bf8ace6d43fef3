"""The user's starts, and those that are drawn in their absence."""

import math

import numpy as np
import pytest
import torch
from gates import assert_near, bowl, double
from search.parts import context_of
from torch import nn

from torch_cnmge import Options, minimize, minimize_batch
from torch_cnmge._api.arguments import read_task
from torch_cnmge._search.operators import starts, variation
from torch_cnmge._search.operators.shares import OperatorShares
from torch_cnmge._search.operators.table import OPERATORS

X0 = double(0.5, 3, 1)
HOLE = double(-700, 40, 900)


def hidden_hole(x):
    """A bowl that levels off, and far from it a deeper one that no slope leads to."""
    return -1 / (1 + bowl(x)) - 2 * (-(x - HOLE).square().sum()).exp()


def flat_context(x0):
    return context_of(lambda x: 0 * x["a"].sum(), x0)


@pytest.mark.parametrize("vectorized", [None, False])
def test_a_sequence_is_tried_whole_in_the_first_generation(vectorized):
    given = [X0 + k for k in range(9)] + [HOLE + 1]
    options = Options(lanes=2)
    result = minimize(
        hidden_hole,
        X0,
        starts=given,
        vectorized=vectorized,
        callback=lambda _: True,
        options=options,
    )
    assert_near(result.x, HOLE)


def test_a_small_budget_still_sees_every_start():
    result = minimize(hidden_hole, X0, starts=torch.stack([X0 + 1, X0 - 1, HOLE]), max_evals=5)
    assert result.fun <= -2


@pytest.mark.parametrize("vectorized", [None, False])
def test_an_initialiser_is_used_throughout_and_repeats_by_seed(vectorized):
    def run(seed):
        drawn = []

        def initialiser():
            drawn.append(HOLE + 0.5 * torch.randn(3) if len(drawn) > 40 else torch.randn(3))
            return drawn[-1]

        keywords = {"starts": initialiser, "target": -1.99, "patience": 99, "seed": seed}
        return minimize(hidden_hole, X0, vectorized=vectorized, **keywords), torch.stack(drawn)

    before = torch.get_rng_state()
    (result, first), (_, again), (_, other) = run(1), run(1), run(2)
    assert torch.equal(before, torch.get_rng_state())
    assert_near(result.x, HOLE, 0.1)
    assert torch.equal(first, again)
    assert not torch.equal(first[:9], other[:9])


def test_each_problem_of_a_batch_has_its_own_starts():
    result = minimize_batch(hidden_hole, X0.expand(2, 3), starts=[torch.stack([X0, HOLE + 1])])
    assert_near(result.x, torch.stack([torch.full_like(X0, 2), HOLE]))


class Offset(nn.Module):
    def __init__(self):
        super().__init__()
        self.x, self.frozen = nn.Parameter(X0.clone()), nn.Parameter(X0.clone(), False)

    def reset_parameters(self):
        self.x.data = HOLE + 0.3 * torch.randn(3)
        self.frozen.data.zero_()


def test_a_module_is_reset_on_a_copy_and_only_where_it_is_trainable():
    module = Offset()
    result = minimize(lambda m: hidden_hole(m.x) + (m.frozen - X0).abs().sum(), module, patience=1)
    assert_near(result.x["x"], HOLE)
    assert result.fun < -2
    assert torch.equal(module.x, X0)
    assert torch.equal(module.frozen, X0)


def test_starts_may_be_modules():
    def make(x):
        layer = nn.Linear(3, 1, bias=False, dtype=X0.dtype)
        layer.weight.data[0] = x
        return layer

    for given in ([make(HOLE + 1)], [make(HOLE + 1).state_dict()], lambda: make(HOLE + 1)):
        result = minimize(lambda m: hidden_hole(m.weight[0]), make(X0), starts=given, patience=0)
        assert_near(result.x["weight"][0], HOLE)


@pytest.mark.parametrize("given", [X0[0], [X0[:2]], [X0 * math.nan], lambda: {"x": X0}, 3])
def test_bad_starts_are_named_before_any_work(given):
    with pytest.raises((TypeError, ValueError), match="`starts`"):
        read_task(bowl, X0, starts=given)


def test_starts_imitate_the_rows_of_x0():
    generator = torch.Generator().manual_seed(0)
    rows = double(100, -1) + double(10, 0.01) * torch.randn(50, 2, generator=generator)
    x = starts.draw_typical(flat_context({"a": rows, "b": torch.zeros(4).double()}), 400)[0]
    drawn = x[:, :100].view(400, 50, 2)
    by_columns = drawn[drawn[..., 1].std(1) < 1].flatten(0, 1)  # Others mix the columns.
    assert len(by_columns) > 50 * 200
    assert_near(by_columns.mean(0) / rows.mean(0), 1, 0.01)
    assert_near(by_columns.std(0) / rows.std(0), 1, 0.1)
    assert x[:, 100:].abs().max() < 7


def test_a_redraw_moves_one_unit_in_every_tensor_that_has_it():
    generator = torch.Generator().manual_seed(0)
    shapes = {"a": (5, 3), "bias": (5,), "out": (2, 5)}
    x0 = {name: torch.randn(shape, generator=generator) for name, shape in shapes.items()}
    ctx = flat_context(x0)
    units = set()
    for moved in variation.redraws(ctx, 60, tries=1)[0] != ctx.space.x0:
        first, bias, out = moved.split([15, 5, 10])
        assert bias.sum() == 1
        assert torch.equal(first.view(5, 3), bias.unsqueeze(1).expand(5, 3))
        assert torch.equal(out.view(2, 5), bias.expand(2, 5))
        units.add(int(bias.int().argmax()))
    assert len(units) == 5


def test_a_model_gets_few_far_starts_until_they_pay():
    ctx = flat_context({"a": torch.arange(12.0).view(4, 3)})
    far = [getattr(op.make, "keywords", {}).get("high") == 100 for op in OPERATORS]
    division, shares = OperatorShares(OPERATORS), []
    for _ in range(12):
        counts = division.divide(400, 1, ctx)
        division.record(np.arange(len(counts)).repeat(counts), np.repeat(far, counts).astype(float))
        shares.append(counts[far].sum() / 400)
    assert shares[0] < 0.01
    assert shares[-1] > 0.1
