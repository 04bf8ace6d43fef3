"""What Windows, accelerators and forks do differently, simulated on any machine."""

import errno
import multiprocessing
import os
import sys
import threading

import numpy as np
import pytest
import torch
from gates import bowl

from torch_cnmge import minimize
from torch_cnmge._arrays import to_device
from torch_cnmge._backends.tf32 import full_precision
from torch_cnmge._problem.draws import seeded
from torch_cnmge._run.checkpoint import storage

ONES = torch.ones(2)


def test_32_bit_indices_reach_torch_as_64_bit_ones():
    index = to_device(np.array([1, 0], dtype=np.int32), ONES.device)
    assert torch.arange(2).take(index).tolist() == [1, 0]


@pytest.mark.parametrize("catch", [None, (RuntimeError,)])
@pytest.mark.parametrize(
    "text",
    [
        "CUDA error: device-side assert triggered",
        "HIP error: an illegal memory access was encountered",
        "cusolver error: CUSOLVER_STATUS_EXECUTION_FAILED",
    ],
)
def test_a_fault_of_the_device_ends_the_search_at_its_first_occurrence(text, catch):
    calls = []

    def fun(x):
        calls.append(None)
        if len(calls) == 8:
            raise RuntimeError(text)
        return bowl(x) + x.sin().sum()

    with pytest.raises(RuntimeError, match=text):
        minimize(fun, ONES * 9, catch=catch, vectorized=False, patience=2)


def test_tf32_is_off_in_cudnn_and_on_again_afterwards():
    seen = set()
    minimize(lambda x: seen.add(torch.backends.cudnn.allow_tf32) or bowl(x), ONES, max_evals=3)
    assert seen == {False} and torch.backends.cudnn.allow_tf32


def test_searches_that_overlap_leave_tf32_as_it_was():
    has_begun, may_end, seen = threading.Event(), threading.Event(), []

    def second():
        with full_precision():
            has_begun.set()
            may_end.wait(30)
            seen.append(torch.backends.cudnn.allow_tf32)

    with full_precision():
        (thread := threading.Thread(target=second)).start()
        has_begun.wait(30)
    may_end.set()
    thread.join()
    assert seen == [False] and torch.backends.cudnn.allow_tf32


def test_mixed_switches_for_tf32_can_still_be_read_after_a_search():
    try:
        torch.set_float32_matmul_precision("medium")
        torch.backends.cuda.matmul.allow_tf32 = True
        minimize(bowl, ONES, max_evals=3)
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("kind", ["mps", "xpu"])
def test_the_generator_of_an_accelerator_is_seeded_and_put_back(kind, monkeypatch):
    own = torch.Generator().manual_seed(1)
    monkeypatch.setattr(torch.xpu, "default_generators", (own,), raising=False)
    monkeypatch.setattr(torch.mps, "get_rng_state", own.get_state)
    monkeypatch.setattr(torch.mps, "set_rng_state", own.set_state)
    monkeypatch.setattr(torch.mps, "manual_seed", own.manual_seed)
    with seeded(7, torch.device(kind)):
        assert own.initial_seed() == 7
    assert own.initial_seed() == 1


def test_saving_waits_for_a_reader(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")] * 2, os.replace

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    storage.write(tmp_path / "run.pt", {"x": ONES})
    assert storage.read(tmp_path / "run.pt")["x"].equal(ONES)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_does_not_hold_its_parents_lock(tmp_path):
    context, name = multiprocessing.get_context("fork"), tmp_path / "run.lock"
    lock, has_begun, may_end = storage._locked(name), context.Event(), context.Event()
    worker = context.Process(target=lambda: (has_begun.set(), may_end.wait(30)))
    worker.start()
    try:
        has_begun.wait(30)
        with pytest.raises(OSError, match="another run"):
            storage._locked(name)
        lock.close()  # As when the parent is killed.
        storage._locked(name).close()
    finally:
        may_end.set()
        worker.join()
