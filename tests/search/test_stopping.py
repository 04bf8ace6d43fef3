"""Each stopping rule, on a run that no other rule ends as soon."""

import math

import pytest
import torch
from gates import bowl, double
from search.parts import search_on

from torch_cnmge import Options, Status, minimize, minimize_batch, stationary_points, suite
from torch_cnmge._run import loop
from torch_cnmge._search import profiles, stopping, tuning

X0 = double(0.5, 3)


def at_most(generations):
    """A callback, so that a rule that does nothing fails a test and does not hang it."""
    return lambda result: result.nit >= generations


@pytest.mark.parametrize("patience", [0, 2])
def test_a_given_patience_counts_generations_without_improvement(patience):
    result = minimize(bowl, X0, patience=patience, callback=at_most(6))
    assert (result.status, result.nit) == (Status.SETTLED, 1 + patience)


def ripples(x):
    return (x * x + 10 - 10 * (2 * math.pi * x).cos()).sum()


def without_proof(fun):
    """The same values, from a graph that shows neither a lower bound nor convexity."""
    return lambda x: fun(x).asinh().sinh()


def test_starts_that_agree_end_the_search_and_are_reported():
    result = minimize(without_proof(bowl), X0, callback=at_most(8))
    assert (result.status, result.nit) == (Status.SETTLED, 2)
    assert result.times_found == result.starts_tried > 20
    assert f"found by {result.times_found} of {result.starts_tried} starts" in result.message


def test_the_counts_are_those_of_the_basins():
    def wells(x):  # The lower one is to the left of 0.
        return ((x * x - 1) ** 2 + 0.3 * x).sum()

    starts = [double(x) for x in (-1.3, -1.1, -0.9, 0.8, 0.9, 1.1, 1.2)]
    result = minimize(wells, double(1.0), starts=starts, patience=0, options=Options(lanes=1))
    assert (result.times_found, result.starts_tried) == (3, 8)


def test_a_search_goes_on_while_starts_find_new_basins():
    result = minimize(without_proof(ripples), torch.linspace(2, 4, 6).double())
    waited = int((result.history.fun < 1e-9).sum()) - 1
    # That is one generation more than the starts that agree would ask for.
    assert result.fun < 1e-9 and waited >= (2 if result.times_found >= 8 else 3)
    assert result.times_found < result.starts_tried / 4


def test_a_target_that_is_not_met_keeps_the_search_going_longer():
    assert minimize(bowl, X0, target=-1.0).nit > 2


def test_each_problem_of_a_large_batch_stops_on_its_own_evidence():
    height = (torch.arange(300) % 2).double()
    result = minimize_batch(
        lambda x, h: (x.cosh().sum() + h * ripples(x)).asinh().sinh(),
        X0.expand(300, 2),
        args=height,
    )
    assert (result.status == Status.SETTLED).all()
    assert (result.times_found[::2] == result.starts_tried[::2]).all()
    assert result.starts_tried[1::2].double().mean() > 1.2 * result.starts_tried[::2].max()


def test_the_wait_is_cut_to_twice_the_work_that_found_the_best(monkeypatch):
    monkeypatch.setattr(tuning, "SPARE_WORK", 0)
    monkeypatch.setattr(profiles, "WIDE", profiles.Profile(patience=profiles.Patience(100)))
    result = minimize(bowl, X0, target=-1.0, callback=at_most(8))
    assert result.status == Status.SETTLED
    assert result.nfev >= 3 * result.history.nfev[0]


def test_a_default_run_stops_when_its_work_is_spent(monkeypatch):
    monkeypatch.setattr(tuning, "GENERATION_WORK", tuning.DEFAULT_WORK)
    result = minimize(bowl, X0, target=-1.0, callback=at_most(8))
    assert (result.status, result.nit, result.success) == (Status.MAX_WORK, 2, True)
    assert "`patience`" in result.message


def test_a_value_that_falls_without_limit_ends_the_search_at_once():
    result = minimize(lambda x: x.sum(), X0, patience=math.inf, callback=at_most(3))
    assert result.status == Status.UNBOUNDED


def test_a_singularity_is_unbounded_once_the_search_has_stalled():
    result = minimize(lambda x: (x[0] - 0.3).abs().log() + bowl(x), X0, patience=1)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)


def test_a_function_with_no_finite_value_is_given_up():
    result = minimize(lambda x: x.sum() * math.nan, X0, callback=at_most(6))
    assert (result.status, result.nit) == (Status.NONFINITE, tuning.GENERATIONS_WITHOUT_VALUE)


def test_a_stuck_population_starts_afresh_and_the_answer_is_kept():
    search, parents = search_on(bowl, X0, patience=math.inf), []
    for _ in range(9):
        search.advance()
        parents.append(int(search.population.parents.filled))
        assert search.answer().best.x.tolist() == [pytest.approx([2, 2])]
    assert 0 in parents[1:-1]
    assert parents[-1] > 0


def test_a_landscape_search_stops_when_it_finds_nothing_new():
    points = stationary_points(bowl, torch.ones(2), patience=2, max_evals=30_000)
    assert (points.status, len(points)) == (Status.SETTLED, 1)


@pytest.mark.parametrize("compile", [False, True])
def test_callbacks_within_a_generation_see_true_values_and_change_nothing(compile, monkeypatch):
    fun, seen = without_proof(ripples), []
    plain = minimize(fun, X0, patience=1, compile=compile)
    monkeypatch.setattr(loop, "_CALLBACK_SECONDS", 0.0)
    watched = minimize(fun, X0, patience=1, compile=compile, callback=seen.append)
    assert watched.x.equal(plain.x) and watched.nfev == plain.nfev
    assert seen[0].nit == 0 and len(seen) > 2 * watched.nit
    assert all(float(r.fun) == pytest.approx(float(fun(r.x)), abs=1e-12) for r in seen)


def test_a_callback_stops_a_long_generation(monkeypatch):
    whole = minimize(ripples, X0, callback=at_most(1))
    monkeypatch.setattr(loop, "_CALLBACK_SECONDS", 0.0)
    cut = minimize(ripples, X0, callback=lambda result: True)
    assert cut.status == Status.CALLBACK and cut.nfev < whole.nfev


def test_a_search_whose_starts_never_agree_waits_a_limited_time(monkeypatch):
    monkeypatch.setattr(tuning, "SPARE_WORK", math.inf)
    x0, options = torch.linspace(2, 4, 20).double(), Options(engine="torch", lanes=16)
    result = minimize(without_proof(ripples), x0, options=options, callback=at_most(40))
    assert result.status == Status.SETTLED and result.times_found < 3


@pytest.mark.slow
def test_a_record_on_a_rugged_landscape_must_be_found_in_several_epochs(monkeypatch):
    def generations():
        cluster = suite.lennard_jones(31)
        return minimize(cluster.fun, cluster.x0, compile=True).nit

    patient = generations()
    monkeypatch.setattr(stopping, "_RUGGED", math.inf)
    assert generations() < patient < 120


def test_a_run_that_a_callback_stopped_within_a_generation_resumes(monkeypatch, tmp_path):
    whole, seen = minimize(ripples, X0, patience=2), []

    def stop_in_the_second(result):
        seen.append(float(result.history.fun[-1]))
        return result.nit == 1 and len(result.history.fun) == 2

    with monkeypatch.context() as patch:
        patch.setattr(loop, "_CALLBACK_SECONDS", 0.0)
        cut = minimize(
            ripples, X0, patience=2, callback=stop_in_the_second, checkpoint=tmp_path / "a"
        )
    resumed = minimize(ripples, X0, patience=2, checkpoint=tmp_path / "a")
    assert cut.status == Status.CALLBACK and seen == sorted(seen, reverse=True)
    assert resumed.x.equal(whole.x) and resumed.nfev == whole.nfev


def test_a_random_loss_with_no_finite_value_is_given_up_without_a_warning():
    def lost(x):
        return (x + torch.randn(2)).sum() * math.nan

    result = minimize(lost, torch.zeros(2), samples="fresh", max_evals=3000)
    assert result.fun.isnan() and not result.success


def test_one_draw_of_a_random_loss_is_not_passed_off_as_a_mean():
    def noisy(x):
        return (x + torch.randn(2)).square().sum()

    result = minimize_batch(noisy, torch.zeros(3, 2), samples="fresh", max_time=0)
    assert "rough estimate" in result.message and result.grad.isnan().all()
