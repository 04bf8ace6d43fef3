"""A seeded sample of the audit, with one problem of each family that is quick to solve."""

import pytest

from benchmarks.measures.audit_trial import run_trial
from benchmarks.problems.audit.generator import FAMILIES, family_of
from benchmarks.problems.audit.judge import PASSED, SOLVED

SLOW = ("sparse_lasso", "noisy")  # The tests of kinks and of the verdict have smaller ones.
SEEDS = [seed for seed in range(len(FAMILIES)) if family_of(seed) not in SLOW]


@pytest.mark.parametrize("seed", SEEDS, ids=family_of)
def test_the_verdict_is_true(seed):
    row = run_trial(seed)
    assert row.outcome == (SOLVED if row.solvable else PASSED), row


def test_many_variables_whose_size_is_far_too_large_are_solved():
    assert run_trial(5876).outcome == SOLVED


def test_a_narrow_well_in_such_a_variable_is_no_collapse():
    assert run_trial(6816).outcome == SOLVED


def test_a_mirror_image_that_only_nearly_meets_the_constraints_is_not_preferred():
    assert run_trial(8949, compile=True).outcome == SOLVED


def test_an_answer_on_a_hinge_is_on_the_gentle_side_in_the_users_own_rounding():
    row = run_trial(100411)
    assert float(row.found) == pytest.approx(float(row.known), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [110241, 110977, 111916, 111256, 132248],
    ids=[
        "start at a zero of f",
        "far copy",
        "offset in one column",
        "step lost in an offset",
        "last rung",
    ],
)
def test_energies_that_once_misled_the_search_are_solved(seed):
    assert run_trial(seed).outcome == SOLVED


def test_a_collapse_whose_gradient_overflows_is_not_listed_as_a_minimum():
    assert run_trial(131426).solved
