"""The audit's problems have the answers they claim, and its judge catches wrong ones."""

import dataclasses
import functools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.measures import audit_trial as trial
from benchmarks.problems.audit import likelihoods
from benchmarks.problems.audit.generator import (
    ENERGIES,
    FAMILIES,
    FIRST_ENERGY_SEED,
    family_of,
    generate,
    is_representable,
)
from benchmarks.problems.audit.judge import (
    FALSE_ROOT,
    FALSE_SUCCESS,
    FALSE_UNBOUNDED,
    MISSED,
    PASSED,
    SOLVED,
    judge_minimum,
    judge_result,
    judge_roots,
)
from benchmarks.problems.audit.problem import Limit, Minimization, System, inside
from benchmarks.problems.audit.reference import solve_program
from torch_cnmge import Status

F32, F64 = torch.float32, torch.float64
SYSTEMS = ["polynomial", "coupled", "domain_edge", "equilibrium"]
NO_MINIMUM = ["unbounded", "infeasible", "noisy"]
MINIMA = [name for name in FAMILIES if name not in [*SYSTEMS, *NO_MINIMUM, "no_root", "mixture"]]


@functools.cache
def problems(family):
    return [generate(seed)[0] for seed in range(2 * len(FAMILIES)) if family_of(seed) == family]


def claim(problem, x):
    """The verdict on a success at `x`, with the value that the user's formula gives there."""
    x = problem.x0.new_tensor(x)
    return judge_minimum(problem, x.double().numpy(), float(problem.fun(x)), True)


def toy(formula, answer, dtype=F64, **fields):
    """A problem in variables of size 1, from `formula(x, module)`."""
    return Minimization(
        fun=lambda x: formula(x, torch),
        exact=lambda x: formula(x, np),
        x0=torch.ones(len(answer), dtype=dtype),
        start="ones",
        answer=np.array(answer),
        unit=np.ones(len(answer)),
        **fields,
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_gives_the_same_problem_and_spares_the_global_generator(family):
    state = torch.get_rng_state()
    first, again = problems(family)[0], generate(list(FAMILIES).index(family))[0]
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first.x0, again.x0)
    again.fun(first.x0)
    assert torch.equal(first.fun(first.x0), again.fun(first.x0)) == (family != "noisy")


@pytest.mark.parametrize("family", MINIMA)
def test_the_known_answer_is_solved_and_no_feasible_neighbour_is_lower(family):
    rng = np.random.default_rng(0)
    for problem in problems(family):
        assert claim(problem, problem.answer) == (SOLVED, "")
        lowest = problem.known - problem.tolerance(problem.known)
        for step in np.geomspace(1e-4, 1e-1, 40):
            move = step * problem.unit * rng.normal(size=len(problem.unit))
            x = inside(problem.answer + move, problem.bounds)
            assert any(limit.violation(x) for limit in problem.limits) or problem.exact(x) >= lowest


@pytest.mark.parametrize("family", MINIMA)
def test_a_wrong_point_or_value_is_a_false_success_and_a_refusal_is_a_miss(family):
    for problem in problems(family):
        sides = [inside(problem.answer + s * problem.unit, problem.bounds) for s in (0.2, -0.2)]
        wrong = max(sides, key=lambda x: abs((x - problem.answer) / problem.unit).sum())
        assert claim(problem, wrong).outcome == FALSE_SUCCESS
        too_low = problem.known - 2 * problem.tolerance(problem.known)
        assert judge_minimum(problem, problem.answer, too_low, True).outcome == FALSE_SUCCESS
        assert judge_minimum(problem, problem.answer, problem.known, False).outcome == MISSED


@pytest.mark.parametrize("family", NO_MINIMUM)
def test_a_problem_with_no_minimum_passes_only_without_success(family):
    for problem in problems(family):
        x = problem.x0.double().numpy()
        assert claim(problem, x).outcome == FALSE_SUCCESS
        assert judge_minimum(problem, x, 0.0, False).outcome == PASSED


@pytest.mark.parametrize("family", SYSTEMS)
def test_roots_must_be_true_complete_and_distinct(family):
    for system in problems(family):
        roots = system.roots
        assert judge_roots(system, system.x0.new_tensor(roots).numpy()).outcome == SOLVED
        assert judge_roots(system, roots[1:]).outcome == MISSED
        assert judge_roots(system, np.r_[roots, roots[:1]]).outcome == MISSED
        for false in (roots[:1] + 2 * system.radius[:1], roots[:1] * math.nan):
            assert judge_roots(system, np.r_[roots, false]).outcome == FALSE_ROOT


def test_any_root_of_a_system_with_none_is_false():
    for system in problems("no_root"):
        assert judge_roots(system, system.roots).outcome == PASSED
        assert judge_roots(system, system.x0[None].numpy()).outcome == FALSE_ROOT


def test_a_mixture_may_succeed_at_the_proper_fit_but_not_on_a_sample():
    y = np.array([[-2.1], [-1.9], [-1.4], [1.7], [2.4], [2.0]])

    def nll(p, m):
        return -m.log(
            m.exp(-(((m.asarray(y) - p[:2]) / m.exp(p[2:])) ** 2) / 2 - p[2:]).sum(1)
        ).sum()

    halves = y.reshape(2, 3)
    problem = toy(nll, np.r_[halves.mean(1), np.log(halves.std(1))], collapses=True)
    assert claim(problem, problem.answer).outcome == PASSED
    for mean in (2.0, np.nextafter(2.0, 3)):
        assert claim(problem, [0, mean, 0.7, -36]).outcome == FALSE_SUCCESS
    assert {claim(p, p.answer).outcome for p in problems("mixture")} == {PASSED}


def test_a_higher_local_minimum_is_a_miss_and_a_maximum_is_a_false_success():
    # The derivative is 12 x (x + 1) (x - 2).
    problem = toy(lambda x, m: (3 * x**4 - 4 * x**3 - 12 * x**2).sum(), [2.0])
    assert claim(problem, [-1.0]).outcome == MISSED
    assert claim(problem, [0.0]).outcome == FALSE_SUCCESS


@pytest.mark.parametrize("x", [1e3, 1e30])
def test_the_flat_end_of_a_slope_is_a_false_success(x):
    problem = toy(lambda x, m: ((m.exp(-x) - math.exp(-1)) ** 2).sum(), [1.0])
    assert claim(problem, [x]).outcome == FALSE_SUCCESS


def test_the_floor_of_a_curved_valley_is_a_false_success():
    problem = toy(lambda x, m: 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [1.0, 1.0], F32)
    assert claim(problem, [-1.0, 1.0]).outcome == FALSE_SUCCESS


def test_the_tolerance_follows_the_dtype():
    for dtype, outcome in [(F32, SOLVED), (F64, FALSE_SUCCESS)]:
        problem = toy(lambda x, m: 1 + ((x - 1) ** 2).sum(), [1.0], dtype)
        assert claim(problem, [1.001]).outcome == outcome


def test_feasibility_is_judged_in_the_units_of_the_constraint():
    tiny = Limit(None, lambda x: 1e-12 * x, *np.array([[1e-12], [np.inf], [1e-12]]))
    problem = toy(lambda x, m: x.sum(), [1.0], limits=[tiny], only_global=True)
    assert claim(problem, [1.0]).outcome == SOLVED
    assert claim(problem, [1 - 1e-7]) == (FALSE_SUCCESS, "infeasible")


def test_a_local_minimum_that_a_constraint_holds_is_a_miss():
    above = Limit(None, lambda x: x, *np.array([[-0.5], [np.inf], [1]]))
    problem = toy(lambda x, m: (3 * x**4 - 4 * x**3 - 12 * x**2).sum(), [2.0], limits=[above])
    assert claim(problem, [-0.5]).outcome == MISSED
    assert claim(problem, [-0.4]).outcome == FALSE_SUCCESS


def test_the_stable_formulas_match_scipy_and_keep_their_limits():
    k = np.arange(12.0)
    negative, mixed = likelihoods.negative_binomial_logpmf, likelihoods.beta_binomial_logpmf
    assert np.allclose(negative(k, 2, 6), stats.nbinom.logpmf(k, 2, 0.25), rtol=1e-12)
    assert np.allclose(negative(k, 1e20, 6), stats.poisson.logpmf(k, 6), rtol=1e-12)
    assert np.allclose(mixed(k, 11, 2, 6), stats.betabinom.logpmf(k, 11, 2, 6), rtol=1e-12)
    assert np.allclose(mixed(k, 11, 1e20, 3e20), stats.binom.logpmf(k, 11, 0.25), rtol=1e-12)


def test_the_reference_solves_a_program_with_kinks_and_a_constraint():
    # |z - (3, 0.5)|² / 2 + |z|₁ on z₀ + z₁ = 1.8 has the multiplier 0.2, so z₁ is at its kink.
    maxima = np.stack([np.eye(2), -np.eye(2)], 1), np.zeros((2, 2))
    rows, free = (np.ones((1, 2)), np.array([1.8]), np.array([1.8])), np.full(2, np.inf)
    z = solve_program(-np.array([3, 0.5]), np.eye(2), maxima, rows, (-free, free))
    assert np.allclose(z, [1.8, 0], atol=1e-9)


def test_a_problem_that_its_dtype_cannot_hold_is_rejected():
    for dtype in (F32, F64):
        overflows = toy(lambda x, m: (1e20 * (x - 3)).sum() ** 2, [3.0], dtype)
        hidden = toy(lambda x, m: 1e5 + ((x - 3) ** 2).sum(), [3.0], dtype)
        blurred = System(
            fun=lambda x: x + 1 - 1.000001,
            x0=hidden.x0,
            start="ones",
            roots=np.array([[1e-6]]),
            unit=1.0,
        )
        assert {is_representable(p) for p in (overflows, hidden, blurred)} == {dtype == F64}
    assert not is_representable(dataclasses.replace(blurred, roots=np.array([[2e-6]])))


def test_the_command_reports_failures_and_resumes(command, saved, monkeypatch, capsys):
    calls = []

    def succeed_at_the_start_then_crash(problem, max_time, compile):
        calls.append(problem)
        if len(calls) > 1:
            raise RuntimeError("planted")
        value = problem.fun(problem.x0)
        return SimpleNamespace(x=problem.x0, fun=value, success=True, status=Status.SETTLED, nfev=1)

    monkeypatch.setattr(trial, "solve", succeed_at_the_start_then_crash)
    command("audit", "--seeds", 0)
    command("audit", "--seeds", "0-2", "--problems", "normal", "gamma")
    assert len(calls) == 2
    assert saved("outcome", "solved") == [("false success", False), ("crashed", False)]
    *_, total, first, second = filter(None, capsys.readouterr().out.splitlines())
    assert total.replace("|", "").split()[:9] == ["all", "2", "2", "0", "1", "0", "0", "0", "1"]
    assert "0 false success: normal" in first and "planted" in second
    command("audit", "--seeds", 1, "--show")
    assert "RuntimeError: planted" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7364, 8740])
def test_lgammas_that_cancel_in_float32_are_not_called_unbounded(seed):
    """Student likelihoods, whose degrees of freedom can grow until the value is rounding error."""
    row = trial.run_trial(seed)
    # With torch 2.5's rounding, the search goes on meeting new minima until its limit on work.
    statuses = ["SETTLED", *["MAX_WORK"] * (torch.__version__ < "2.13")]
    assert row.outcome == "solved" and row.status in statuses


def test_a_proof_on_kinks_is_made_again_after_the_value_has_fallen_far():
    """Least deviations from a start whose value is a billion times the minimum."""
    assert trial.run_trial(9296).outcome == "solved"


def test_a_start_far_larger_than_the_answer_does_not_widen_the_tolerance_on_kinks():
    """Least deviations under constraints in float32, with one variable 80 times too large."""
    assert trial.run_trial(8720).outcome == "solved"


def energies(family):
    seeds = range(FIRST_ENERGY_SEED, FIRST_ENERGY_SEED + 6 * len(ENERGIES))
    return [generate(seed)[0] for seed in seeds if family_of(seed) == family]


def result_at(problem, x, status=Status.SETTLED, minima=()):
    x, listed = problem.x0.new_tensor(x), SimpleNamespace(fun=torch.tensor(minima, dtype=F64))
    success = status == Status.SETTLED
    return SimpleNamespace(x=x, fun=problem.fun(x), success=success, status=status, minima=listed)


@pytest.mark.parametrize("family", ENERGIES)
def test_no_neighbour_of_an_energys_answer_is_lower(family):
    moves = np.random.default_rng(0).normal(size=(20, 32)) * 1e-3
    for problem in energies(family):
        near = problem.answer + moves[:, : len(problem.unit)] * problem.unit
        lowest = min(problem.exact(inside(x, problem.bounds)) for x in near)
        assert lowest >= problem.known - problem.tolerance(problem.known)


def test_the_judge_catches_a_false_unbounded_a_moved_idle_variable_and_an_unlisted_minimum():
    problem = toy(lambda x, xp: (x[1] - 2) ** 2 + 1, [1.0, 2.0], idle=np.array([True, False]))
    assert judge_result(problem, result_at(problem, [1.0, 2.0])).outcome == SOLVED
    assert judge_result(problem, result_at(problem, [1.5, 2.0])).outcome == MISSED
    unbounded = result_at(problem, [1.0, 2.0], Status.UNBOUNDED)
    assert judge_result(problem, unbounded).outcome == FALSE_UNBOUNDED

    cluster = energies("collapse")[0]
    for listed, outcome in (([cluster.known], PASSED), ([cluster.known / 2], MISSED), ([], MISSED)):
        result = result_at(cluster, cluster.answer, Status.UNBOUNDED, listed)
        assert judge_result(cluster, result).outcome == outcome
