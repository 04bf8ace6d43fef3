"""Machine code beside threads, forks, pickles, the end of the process and locked-down systems."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch

from torch_cnmge import Options, least_squares

pytestmark = pytest.mark.slow
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
PRELUDE = """
import ctypes, logging, os, signal, sys, threading, torch, torch_cnmge
from torch_cnmge._backends.native import driver, jit
logging.basicConfig(level=logging.INFO)

def solve(k, **keywords):
    fun = lambda x: (x - k).cosh().sum()
    result = torch_cnmge.minimize(fun, torch.zeros(2), compile=True, **keywords)
    assert result.success and (result.x - k).abs().max() < 1e-2
    return result.engine
"""


def run(code):
    """Returns the log."""
    command = [sys.executable, "-c", PRELUDE + code]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if ended.returncode == 77:
        pytest.skip("this system cannot set up the case")
    assert ended.returncode == 0, ended.stderr
    return ended.stderr


def test_threads_may_compile_at_once_and_the_collector_may_free_code():
    run("""
import gc
from concurrent.futures import ThreadPoolExecutor
assert set(ThreadPoolExecutor(4).map(solve, range(1, 5))) == {"native"}
cycle = [jit.Library(driver.driver_module(), [])]
cycle.append(cycle)
del cycle
gc.collect()
""")


@linux
def test_a_child_can_compile_and_draw_though_other_threads_did_so_at_the_fork():
    run("""
from torch_cnmge._problem.draws import seeded

def hold(lock, has_begun):
    with lock:
        has_begun.set()
        threading.Event().wait(0.5)

for lock in (jit.lock, seeded(0, torch.device("cpu"))):
    threading.Thread(target=hold, args=(lock, has_begun := threading.Event())).start()
    has_begun.wait()
    if (child := os.fork()) == 0:
        signal.alarm(60)
        os._exit(solve(2, samples=1) != "native")
    assert os.waitpid(child, 0)[1] == 0
""")


@linux
def test_a_process_that_may_not_execute_written_memory_stays_in_torch():
    log = run("""
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE, as systemd's MemoryDenyWriteExecute.
    sys.exit(77)
assert solve(2) == "torch"
""")
    assert "no executable memory" in log


def test_the_process_may_end_while_a_thread_runs_machine_code():
    run("""
from torch_cnmge._backends.native.runner import Runner
advance, is_running = Runner.advance, threading.Event()

def for_ever(runner, most_rounds=None):
    while most_rounds:
        runner._next_job[0] = 0
        advance(runner, most_rounds)
        is_running.set()
    return advance(runner)

Runner.advance = for_ever
threading.Thread(target=solve, args=(2,), kwargs={"patience": 9}, daemon=True).start()
assert is_running.wait(60)
""")


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_result_of_machine_code_can_be_copied_and_pickled(copied):
    t = torch.linspace(0, 1, 20, dtype=torch.float64)
    y = (-2 * t).exp() + 0.01 * (99 * t).sin()
    native = Options(engine="native")
    fit = least_squares(lambda p: (p * t).exp() - y, t.new_ones(1), options=native)
    other = copied(fit)
    assert other.engine == "native" and other.x == fit.x and other.stderr == fit.stderr
