import gc
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import torch_cnmge
from benchmarks.measures import trial
from benchmarks.peers.restarted import PEERS
from torch_cnmge import suite
from torch_cnmge._backends.native import jit


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("name", ["himmelblau", "forrester"])
def test_each_peer_solves_an_easy_problem(peer, name):
    problem = suite.get(name)
    outcome = trial.run_once(peer, problem, cap=60)
    assert outcome.status == "target"
    assert outcome.value == pytest.approx(problem.f_best, abs=1e-3)


def test_lbfgsb_backs_away_from_nan_without_a_restart():
    x0 = torch.tensor([0.5], dtype=torch.float64)  # Its first trial is -0.5.
    problem = suite.Problem("log", None, lambda x: (10 * x - x.log()).sum(-1), x0, None, 0, "")
    outcome = trial.run_once("lbfgsb", replace(problem, f_best=1 + math.log(10)), cap=60)
    assert outcome.solved
    assert outcome.evaluations < 20


def test_default_call_is_told_nothing_and_judged_on_the_point_it_returns(monkeypatch):
    told = set()

    def forgetful(fun, x0, **keywords):
        told.update(keywords)
        fun(torch.tensor([3.0, 2.0]))  # A global minimiser.
        return SimpleNamespace(x=x0, fun=0.0, status=SimpleNamespace(name="SETTLED"))

    monkeypatch.setattr(torch_cnmge, "minimize", forgetful, raising=False)
    outcome = trial.run_once("cnmge-default", suite.get("himmelblau"), cap=60)
    assert (outcome.solved, outcome.value, outcome.evaluations) == (False, 106, 1)
    assert told == {"bounds", "vectorized", "seed", "progress"}


def test_comparison_resumes_and_an_error_spares_the_other_runs(command, saved, monkeypatch):
    def broken(problem, rng):
        raise RuntimeError("broken")

    monkeypatch.setitem(PEERS, "basinhopping", broken)
    monkeypatch.setattr(trial, "warm_up", lambda solver, device: None)
    monkeypatch.setattr(gc, "freeze", lambda: None)
    options = "--set", "clusters", "--problems", "thomson_12", "--seconds", 60
    command("compare", *options, "--solvers", "basinhopping")
    command("compare", *options, "--solvers", "basinhopping", "lbfgsb")
    assert saved("solver", "status") == [
        ("basinhopping", "error: RuntimeError('broken')"),
        ("lbfgsb", "target"),
    ]


def test_each_repeat_of_a_run_starts_with_no_machine_code(monkeypatch):
    monkeypatch.setattr(trial, "REPEAT_BELOW", math.inf)
    problem, kernels_at_start = suite.get("himmelblau"), []

    def compiling(*args, **keywords):
        kernels_at_start.append(len(jit._kernels))
        result = torch_cnmge.minimize(*args, compile=True, **keywords)
        assert result.engine == "native" and jit._kernels
        return result

    assert trial.run(trial.VMAP, problem, cap=60, minimize=compiling).solved
    assert kernels_at_start == [0, 0, 0]
