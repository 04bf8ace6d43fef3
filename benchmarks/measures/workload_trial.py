"""One timed run of one solver on one workload."""

import contextlib
import gc
import math
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import nn

import torch_cnmge
from benchmarks.measures.memory import peak_bytes, reset_peak
from benchmarks.measures.meter import Stop
from benchmarks.peers.workloads import rivals_of
from benchmarks.problems.workloads.points import Flat, box, flatten, number
from benchmarks.problems.workloads.workload import Batch, Entry, Workload

OURS = ("cnmge", "cnmge-starts", "cnmge-default")
GRACE = 1.05  # A default call may use the whole cap, and so may return this much later.
SCORE_SPACING = 1.05  # A random workload is scored each time the clock has grown by this factor.


@dataclass(frozen=True)
class Outcome:
    """What a run did.

    Attributes
    ----------
    seconds
        The time to the target. A miss costs the cap.
    value
        The lowest value of a plain call inside the bounds, or a random workload's lowest score.
    overrun
        Seconds beyond the cap.
    megabytes
        The rise in peak resident size, on Linux. Memory that earlier runs freed may hide some.
    """

    solved: bool
    seconds: float
    value: float
    evaluations: int
    overrun: float
    megabytes: float
    warnings: str
    error: str


class Judge:
    """The clock of a run. The clock stands still while a point is checked or scored."""

    def __init__(self, workload: Workload, target: float, cap: float, floor: float = -math.inf):
        self.workload, self.target, self.cap, self._floor = workload, target, cap, floor
        self._flat = Flat(workload)
        self._lower, self._upper = box(workload)
        self._slack = self._flat.eps  # Bounds are rounded to the dtype.
        self._claimed, self._claimed_x = math.inf, None
        self._next_score = 0.0
        self.value = self.solved_at = math.inf
        self.evaluations = 0
        self.start()

    def start(self) -> None:
        self._start = perf_counter()

    def elapsed(self) -> float:
        return perf_counter() - self._start

    def report(self, value: Any, x: Any) -> None:
        """Take one evaluation of a rival's, and stop it at the target or the cap."""
        self.evaluations += 1
        if self.elapsed() > self.cap:
            raise Stop
        if x is None:
            return
        if self.workload.score is not None:
            self.score_if_due(x)
        elif -math.inf < (value := number(value)) <= self.target:
            self.check(x)
        elif -math.inf < value < self._claimed:
            with self._paused():
                self._claimed, self._claimed_x = value, self._vector(x)
        if self.solved_at < math.inf:
            raise Stop

    def score_if_due(self, x: Any) -> None:
        if (now := self.elapsed()) >= self._next_score:
            self._next_score = max(now * SCORE_SPACING, now + 0.01)
            self.check(x)

    def check(self, x: Any) -> None:
        """Judge x as an answer given now."""
        now = self.elapsed()
        with self._paused():
            value = self._true_value(self._vector(x))
        self.value = min(self.value, value)
        if value <= self.target:
            self.solved_at = min(self.solved_at, now)

    def finish(self) -> None:
        """If a rival missed, check the lowest point that it reported."""
        if self.solved_at == math.inf and self._claimed_x is not None:
            self.value = min(self.value, self._true_value(self._claimed_x))

    def _vector(self, x: Any) -> np.ndarray:
        x0 = self.workload.x0
        if isinstance(x, Mapping) and isinstance(x0, nn.Module):
            x = [x[name] for name, parameter in x0.named_parameters() if parameter.requires_grad]
        elif isinstance(x, Mapping) and isinstance(x0, Mapping):
            x = [x[name] for name in x0]
        return flatten(x)

    def _true_value(self, x: np.ndarray) -> float:
        inside = np.allclose(x, x.clip(self._lower, self._upper), rtol=self._slack, atol=0)
        if not inside:
            return math.inf
        with torch.random.fork_rng(devices=[]):
            score = self.workload.score
            value = number(score(self._flat.place(x))) if score else self._flat.value(x)
        return value if self._floor < value < math.inf else math.inf

    @contextlib.contextmanager
    def _paused(self) -> Iterator[None]:
        began = perf_counter()
        try:
            yield
        finally:
            self._start += perf_counter() - began


def build(entry: Entry, seed: int) -> Workload:
    """Build a workload from `seed`, and warm its libraries up with one value and gradient."""
    torch.set_default_dtype(torch.float32)  # An earlier workload may have changed it.
    torch.manual_seed(seed)
    np.random.seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        workload = entry.build()
        Flat(workload).value_and_gradient(flatten(workload.x0))
        torch.optim.SGD([torch.zeros(1)])  # The first optimiser of a process imports for a second.
    return workload


def run_once(solver: str, entry: Entry, seed: int, cap: float) -> Outcome:
    """Run `solver` on a fresh build for at most `cap` seconds. Its errors go in the outcome."""
    workload = build(entry, seed)
    judge = Judge(workload, entry.target, cap, entry.floor)
    rival = None if solver in OURS else rivals_of(workload)[solver]
    gc.collect()
    resident = reset_peak()
    error = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        judge.start()
        try:
            with _alarm(2 * cap + 10):
                if rival is None:
                    _run_ours(solver, judge, seed)
                else:
                    rival(judge.report)
        except Stop:
            pass
        except _Hung:
            error = "It did not return, and was stopped."
        except Exception as exception:
            error = f"{type(exception).__name__}: {exception}"[:300]
        elapsed = judge.elapsed()
        megabytes = math.nan if resident is None else (peak_bytes() - resident) / 1e6
        judge.finish()
    solved = not error and judge.solved_at <= cap * (GRACE if solver == "cnmge-default" else 1)
    messages = dict.fromkeys(f"{w.category.__name__}: {w.message}"[:200] for w in caught)
    return Outcome(
        solved=solved,
        seconds=min(judge.solved_at, cap) if solved else cap,
        value=judge.value,
        evaluations=judge.evaluations,
        overrun=round(max(0.0, elapsed - cap), 3),
        megabytes=round(megabytes, 1),
        warnings=" | ".join(list(messages)[:5]),
        error=error,
    )


def _run_ours(solver: str, judge: Judge, seed: int) -> None:
    """`fun` is passed as it is, because a wrapper would change how it can be called."""
    workload = judge.workload
    keywords = {**workload.keywords, "max_time": judge.cap}
    keywords.pop("samples", None)  # Fixed draws are for L-BFGS-B. Our default is fresh ones.

    def callback(result):
        judge.score_if_due(result.x)
        return judge.solved_at < math.inf

    if solver != "cnmge-default":
        keywords.update(patience=math.inf, seed=seed)
        keywords.update({"callback": callback} if workload.score else {"target": judge.target})
    if solver == "cnmge-starts":
        keywords["starts"] = workload.initialiser
    if isinstance(workload.fun, Batch):
        result = _solve_batch(workload.fun, judge, keywords)
    else:
        result = torch_cnmge.minimize(workload.fun, workload.x0, **keywords)
    judge.check(result.x)
    judge.evaluations = int(result.nfev)


def _solve_batch(batch: Batch, judge: Judge, keywords: dict[str, Any]) -> Any:
    """A call with the target stops, as a rival does, once enough of the problems meet it."""

    def enough(result):
        return bool(batch.level(result.fun) <= judge.target)

    if "target" in keywords:
        keywords = {**keywords, "callback": enough}
    solve = torch_cnmge.least_squares_batch if batch.residuals else torch_cnmge.minimize_batch
    return solve(batch.fun, judge.workload.x0, args=batch.args, vectorized=True, **keywords)


class _Hung(BaseException):
    """Ends a run that is far past its cap."""


@contextlib.contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    if not hasattr(signal, "SIGALRM") or threading.current_thread() is not threading.main_thread():
        yield
        return

    def ring(*_):
        raise _Hung

    previous = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
