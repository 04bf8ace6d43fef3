"""Shifts and rotations move a problem and keep its values."""

import pytest
import torch

from torch_cnmge import suite


def test_shift_moves_the_minimiser_the_box_and_the_start_together():
    plain = suite.get("schwefel", 200)
    moved = suite.shifted(plain, 3)
    shift = moved.bounds[0] - plain.bounds[0]
    jitter = (moved.x0 - plain.x0 - shift) / (0.25 * plain.x0.abs())
    for draws in (shift, jitter):
        assert -1 < draws.min() < -0.9 and 0.9 < draws.max() < 1
    assert not torch.allclose(shift, jitter)
    torch.testing.assert_close(moved.bounds[1], plain.bounds[1] + shift)
    assert moved.fun(420.96874636 + shift).item() == pytest.approx(moved.f_best)


def test_rotation_keeps_the_start_value_and_the_spectrum_and_couples_the_variables():
    plain = suite.get("sum_squares", 4)
    turned = suite.rotated(plain, 0)
    torch.testing.assert_close(turned.fun(turned.x0), plain.fun(plain.x0))
    hessian = torch.autograd.functional.hessian(turned.fun, turned.x0)
    assert torch.linalg.eigvalsh(hessian).tolist() == pytest.approx([2, 4, 6, 8])
    assert hessian.abs().min() > 1e-4


@pytest.mark.parametrize("transform", [suite.shifted, suite.rotated])
def test_the_seed_alone_fixes_a_transform_and_nothing_else_changes(transform):
    plain = suite.get("rosenbrock", 5)
    state = torch.get_rng_state()
    assert torch.equal(transform(plain, 1).x0, transform(plain, 1).x0)
    assert not torch.equal(transform(plain, 1).x0, transform(plain, 2).x0)
    assert torch.equal(torch.get_rng_state(), state)
    assert plain.x0.tolist() == [2] * 5


@pytest.mark.parametrize("transform", [suite.shifted, suite.rotated])
def test_a_transform_explains_a_bad_argument(transform):
    with pytest.raises(TypeError, match="problem must be a Problem"):
        transform("booth", 0)
    with pytest.raises(TypeError, match="seed must be an integer"):
        transform(suite.get("booth"), None)


def test_a_box_cannot_be_rotated():
    with pytest.raises(ValueError, match="has a box"):
        suite.rotated(suite.get("schwefel"), 0)
