import math
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import torch_cnmge
from benchmarks.measures import trial
from benchmarks.measures.workload_trial import run_once
from benchmarks.peers.workloads import rivals_of
from benchmarks.problems.workloads import SETS
from benchmarks.problems.workloads.workload import Batch, Entry, Workload

LOWEST = -0.305428  # Of `wells` in one variable. The other well is at 0.294146.


def wells(x):
    return ((x * x - 1) ** 2 + 0.3 * x).sum()


def tensors(**changes):
    return replace(Workload(wells, torch.ones(1), lambda: torch.randn(1)), **changes)


def entry(build, best_known=LOWEST):
    return Entry("wells", "torch", build, best_known, tolerance=0.01)


def module():
    def initialiser():
        return nn.Linear(1, 1, bias=False)

    return Workload(lambda layer: wells(layer.weight), initialiser(), initialiser)


def arrays():
    def both(x):
        assert isinstance(x, np.ndarray)
        return wells(x), 4 * x * (x * x - 1) + 0.3

    return Workload(both, np.ones(1), lambda: torch.randn(1).numpy(), {"jac": True})


def subclass():
    class Marked(torch.Tensor):
        pass

    def fun(x):
        assert isinstance(x["a"], Marked)
        return wells(x["a"])

    def initialiser():
        return {"a": torch.randn(1).as_subclass(Marked)}

    return Workload(fun, initialiser(), initialiser)


def partial_domain():
    def fun(x):
        if x.abs() > 1.5:
            raise ValueError("outside")
        return wells(x) * (math.nan if 0 < x < 0.5 else 1)

    return tensors(fun=fun)


def noisy():
    return tensors(fun=lambda x: wells(x) + torch.randn(()), keywords={"samples": 4}, score=wells)


def boxed():
    return tensors(keywords={"bounds": (-2.0, 2.0)})


@pytest.mark.parametrize("build", [tensors, module, arrays, subclass, partial_domain, noisy, boxed])
def test_lbfgsb_takes_any_workload(build):
    outcome = run_once("lbfgsb", entry(build), seed=0, cap=30)
    assert outcome.solved, outcome
    assert outcome.value == pytest.approx(LOWEST, abs=0.01)


def test_a_claim_is_checked_and_a_miss_costs_the_cap():
    def boast(report):
        while True:
            report(-5.0, torch.ones(1))

    outcome = run_once("boast", entry(lambda: tensors(usual={"boast": boast})), seed=0, cap=0.05)
    assert (outcome.solved, outcome.seconds) == (False, 0.05)
    assert outcome.value == pytest.approx(0.3)


def test_scoring_is_off_the_clock():
    def score(x):
        time.sleep(0.5)
        return wells(x)

    def settle(report):
        report(0.0, torch.ones(1))
        time.sleep(0.02)
        report(0.0, -torch.ones(1))

    workload = replace(noisy(), score=score, usual={"settle": settle})
    assert run_once("settle", entry(lambda: workload), seed=0, cap=0.4).solved


def test_our_solver_gets_fun_itself_and_its_error_is_kept(monkeypatch):
    def minimize(fun, x0, **keywords):
        raise KeyError(fun is wells)

    monkeypatch.setattr(torch_cnmge, "minimize", minimize)
    outcome = run_once("cnmge", entry(tensors), seed=0, cap=1)
    assert (outcome.solved, outcome.seconds, outcome.error) == (False, 1, "KeyError: True")


def roots(share, residuals=True, **changes):
    """Four square roots, of which the last does not exist."""

    def fun(rows, squares):
        errors = rows * rows - squares
        return errors if residuals else errors.square().sum(1)

    batch = Batch(fun, (torch.tensor([[1.0], [4.0], [9.0], [-1.0]]),), share, residuals)
    workload = Workload(batch, torch.ones(4, 1), lambda: torch.randn(4, 1), **changes)
    return entry(lambda: workload, best_known=0.0)


@pytest.mark.parametrize(("share", "solved"), [(0.75, True), (0.8, False)])
def test_a_batch_is_solved_when_its_share_meets_the_target(share, solved):
    def answer(report):
        report(0.0, torch.tensor([[1.0], [2.0], [3.0], [0.0]]))

    batch = roots(share, usual={"answer": answer})
    assert list(rivals_of(batch.build())) == ["answer"]
    assert run_once("answer", batch, seed=0, cap=30).solved == solved


@pytest.mark.parametrize("residuals", [False, True])
def test_our_solver_stops_at_the_share_of_a_batch(residuals):
    outcome = run_once("cnmge", roots(0.75, residuals), seed=0, cap=30)
    assert outcome.solved, outcome


@pytest.mark.slow
def test_the_command_reports_and_resumes(command, saved, monkeypatch, capsys):
    monkeypatch.setitem(SETS, "tuning", {"wells": entry(boxed)})
    monkeypatch.setattr(trial, "warm_up", lambda solver: None)
    command("workloads", "--seeds", 0)
    assert saved("solver", "solved") == [("cnmge", True), ("lbfgsb", True), ("random", True)]
    assert "| The best rival of each | 1 | 1 |" in " ".join(capsys.readouterr().out.split())
    command("workloads", "--seeds", 0)
    assert len(saved("solver")) == 3
    command("workloads", "--seeds", 0, "--solvers", "random", "--redo")
    assert saved("solver")[3:] == [("random",)]


def test_a_new_record_is_announced(command, monkeypatch, capsys):
    monkeypatch.setitem(SETS, "tuning", {"wells": entry(tensors, best_known=1.0)})
    command("workloads", "--solvers", "lbfgsb", "--seeds", 0)
    assert "below the best known value" in capsys.readouterr().out
