"""Two real ranks, over gloo on the loopback interface. One launch runs every case of rank_cases."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from batch.cases import Crash, bowl, centres, contents, start

from torch_cnmge import Interrupted, Status, minimize

pytestmark = pytest.mark.slow
TESTS = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    """outcome(case) is what each rank got."""
    if not (torch.distributed.is_available() and sys.platform in ("linux", "darwin")):
        pytest.skip("needs gloo and the name of the loopback interface")
    folder = tmp_path_factory.mktemp("ranks")
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)]),
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    }
    ranks = [
        subprocess.Popen([sys.executable, "-m", "run.rank_cases", rank, folder], env=environment)
        for rank in "01"
    ]
    try:
        for process in ranks:
            process.wait(timeout=300)
    finally:
        for process in ranks:
            process.kill()
            process.wait()
    return lambda case, ranks="01": [
        pickle.loads((folder / f"{case}.{rank}").read_bytes()) for rank in ranks
    ]


def test_a_batch_is_split_unevenly_and_every_rank_gets_the_whole_result(outcome):
    (result, first), (other, second) = outcome("uneven_batch")
    assert (first, second) == ({0, 2, 4}, {1, 3})
    assert contents(result) == contents(other)
    assert [Status(status).name for status in result.status.tolist()] == [
        *("SETTLED", "TARGET", "SETTLED", "NONFINITE", "SETTLED")
    ]
    expected = centres(5) + torch.tensor([[0], [1], [0], [1], [0.5]])
    torch.testing.assert_close(result.x, expected)
    torch.testing.assert_close(result.history.fun[-1], result.fun, equal_nan=True)
    assert result.history.nfev[-1] == result.nfev
    torch.testing.assert_close(result.minima[2].x, expected[2:3])


def test_a_rank_with_no_problem_gets_the_result_too(outcome):
    for result in outcome("fewer_problems_than_ranks"):
        torch.testing.assert_close(result.x, centres(1))


def test_islands_agree_on_the_mean_of_a_random_loss(outcome):
    result, other = outcome("noisy")
    assert contents(result) == contents(other)
    assert result.success and result.x.tolist() == pytest.approx([3, 3], abs=0.25)


def test_islands_of_a_random_loss_report_the_score_of_their_answer(outcome):
    for result in outcome("noisy_with_score")[0]:
        assert float(result.score) == pytest.approx(float(bowl(result.x, 0.0)))


def test_islands_search_apart_and_report_as_one(outcome):
    (result, first, seen), (other, second, _) = outcome("islands")
    assert contents(result) == contents(other)
    assert result.success
    assert result.status == Status.SETTLED
    assert result.x.tolist() == pytest.approx([0.25, 0.25])
    assert result.nfev == len(first) + len(second)
    assert not torch.equal(first[:40], second[:40])
    assert [step.nfev for step in seen] == result.history.nfev.tolist()
    assert torch.pdist(result.minima.x).min() > 0.5  # No minimum is listed once for each island.


def test_the_best_point_of_one_island_becomes_a_parent_on_the_other(outcome):
    (result, before, after), _ = outcome("migration")
    assert (before - 40).norm(dim=1).min() > 1
    distance = (after - result.x).norm(dim=1)
    assert ((distance > 1e-3) & (distance < 25)).any()  # Children of it, not just the point.
    assert result.fun < -3000


@pytest.mark.parametrize("cap", [1, 101])
def test_max_evals_caps_all_islands_together(outcome, cap):
    (result, first), (_, second) = (cases[cap] for cases in outcome("budgets"))
    assert result.nfev == first + second == cap
    assert result.status == Status.MAX_EVALS


@pytest.mark.parametrize("status", ["CALLBACK", "MAX_TIME", "TARGET", "NONFINITE"])
def test_ranks_stop_together(outcome, status):
    for result, other in zip(*(cases[status] for cases in outcome("stops")), strict=True):
        assert contents(result) == contents(other)
        assert (torch.as_tensor(result.status) == Status[status]).all()
        assert result.nit <= 3


def test_islands_keep_constraints(outcome):
    for result in outcome("constrained"):
        assert result.maxcv <= 1e-8
        assert result.x.tolist() == pytest.approx([1, 1], abs=1e-4)


def test_an_exception_on_one_rank_is_itself_there_and_is_named_on_the_other(outcome):
    kinds = (Crash, Crash, Crash, Crash, ValueError, FileNotFoundError)
    for kind, (rank, first), (_, second) in zip(kinds, *outcome("failures"), strict=True):
        own, told = (second, first) if rank else (first, second)
        assert type(own) is kind
        assert type(told) is RuntimeError
        assert str(told) == f"Rank {rank} of `group` failed with {kind.__name__}: {own}"


def test_ctrl_c_on_one_rank_gives_every_rank_the_best_so_far(outcome):
    first, second = outcome("ctrl_c")
    assert type(first) is type(second) is Interrupted
    assert contents(first.result) == contents(second.result)
    assert first.result.fun.isfinite().tolist() == [True] * 5


def test_ranks_that_make_different_calls_are_told_so(outcome):
    for errors in outcome("different_calls"):
        for words, error in errors.items():
            assert isinstance(error, ValueError)
            assert words in str(error)


def test_a_group_resumes_bit_for_bit(outcome):
    for runs in outcome("resumed"):
        for unbroken, error, resumed in runs:
            assert "on purpose" in str(error)
            assert contents(resumed) == contents(unbroken)


def test_a_file_is_taken_up_by_another_number_of_ranks(outcome):
    (islands, batch), _ = outcome("regrouped")
    assert [stage.nfev for stage in islands] == [40, 121, 200]
    assert [stage.nfev for stage in batch] == [5 * 40, 5 * 120, 5 * 200]
    for first, second, third in (islands, batch):
        assert ((third.fun <= second.fun + 1e-12) & (second.fun <= first.fun + 1e-12)).all()
        assert torch.equal(third.history.nfev[: first.nit], first.history.nfev)
        assert torch.equal(third.history.fun[: first.nit], first.history.fun)


def test_a_group_of_one_works_and_a_rank_outside_it_is_refused(outcome):
    outside, inside = outcome("subgroup")
    assert isinstance(outside, TypeError)
    assert inside.x.tolist() == pytest.approx([1, 1])


def test_a_rank_that_dies_is_an_error_on_the_other(outcome):
    (error,) = outcome("death", "0")
    assert isinstance(error, RuntimeError)
    assert "Timed out" not in str(error)


def test_group_must_be_a_process_group():
    with pytest.raises(TypeError, match="`group`"):
        minimize(bowl, start(2), args=(0.0,), group=2)
