"""One timed run of one solver on one problem of the suite's kind.

There are four ways to call ``minimize``. Each but the last searches until it reaches the target or
the cap, as the peers do.

- ``cnmge`` gets the metered function with ``vectorized=True``, and the meter stops it.
- ``cnmge-loop`` is the same with ``vectorized=False``.
- ``cnmge-vmap`` gets the function itself, as a user would pass it, so its evaluations are the
  solver's own count. It is judged on the point that it returns, and timed to the end of the call.
- ``cnmge-default`` is told neither the target nor a time, and is judged and timed in the same way.
  If it has not stopped by itself within `SAFETY_CAP` seconds, it has missed.
"""

import math
import warnings
from dataclasses import dataclass
from time import perf_counter

import numpy as np
import torch
from torch import Tensor

import torch_cnmge
from benchmarks.measures.clock import empty_caches
from benchmarks.measures.meter import Meter
from benchmarks.peers.restarted import PEERS, NumpyProblem
from torch_cnmge.suite import Problem

METERED = "cnmge"
DEFAULT_CALL = "cnmge-default"
VMAP = "cnmge-vmap"
LOOP = "cnmge-loop"
SOLVERS = (VMAP, METERED, DEFAULT_CALL, LOOP, *PEERS)
SAFETY_CAP = 60.0
REPEAT_BELOW = 0.05


@dataclass(frozen=True)
class Outcome:
    """What a run achieved, what it cost, and why it stopped."""

    solved: bool
    seconds: float
    evaluations: int
    value: float
    status: str


def run(solver: str, problem: Problem, cap: float, seed: int = 0, **keywords) -> Outcome:
    """Time a solver. A run under 50 ms is made three times, and the median one is returned.

    `keywords` go to ``minimize``, if the solver is ours.
    """
    outcomes = [run_once(solver, problem, cap, seed, **keywords)]
    if outcomes[0].seconds < REPEAT_BELOW:
        outcomes += [run_once(solver, problem, cap, seed, **keywords) for _ in range(2)]
    return sorted(outcomes, key=lambda outcome: outcome.seconds)[len(outcomes) // 2]


def run_once(solver: str, problem: Problem, cap: float, seed: int = 0, **keywords) -> Outcome:
    """Time a solver once. An exception is a miss, with the message as its status."""
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {SOLVERS}, not {solver!r}.")
    empty_caches()  # A repeat must not find the machine code of the run before it.
    start = perf_counter()
    try:
        # Overflow far from the optimum is routine, and printing about it would be timed.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if solver in PEERS:
                return _run_peer(solver, problem, cap, seed)
            return _run_ours(solver, problem, cap, seed=seed, **keywords)
    except Exception as error:
        return failure(error, perf_counter() - start)


def failure(error: Exception, seconds: float) -> Outcome:
    """The outcome of a run that raised `error`."""
    return Outcome(False, seconds, 0, math.inf, f"error: {error!r:.200}")


def warm_up(solver: str, device: str = "cpu") -> None:
    """Pay for a solver's imports and first calls, on a problem whose target cannot be met."""

    def ripples(x):
        return (x.square() - torch.cos(5 * x)).sum(-1)

    x0 = torch.ones(3, dtype=torch.float64, device=device)
    problem = Problem("warm-up", None, ripples, x0, None, -4.0, "below the minimum of -3")
    for _ in range(2):  # An import may use up the first run's time.
        run_once(METERED if solver == DEFAULT_CALL else solver, problem, cap=0.2)


def value_at(problem: Problem, x: Tensor) -> float:
    """f at a returned point, or infinity if the point is out of bounds or f is NaN."""
    if problem.bounds is not None and not torch.equal(x.clamp(*problem.bounds), x):
        return math.inf
    value = problem.fun(x).item()
    return math.inf if math.isnan(value) else value


def _run_peer(solver: str, problem: Problem, cap: float, seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    meter = Meter(problem.fun, problem.bounds, problem.target, cap)
    meter.run(lambda fun: PEERS[solver](NumpyProblem(fun, problem.x0, problem.bounds), rng))
    return _reading(meter)


def _run_ours(solver: str, problem: Problem, cap: float, minimize=None, **keywords) -> Outcome:
    minimize = minimize or torch_cnmge.minimize
    keywords = {"bounds": problem.bounds, "progress": False, **keywords}
    if solver != DEFAULT_CALL:
        keywords = {"target": problem.target, "patience": math.inf, **keywords}

    if solver == VMAP:
        start = perf_counter()
        result = minimize(problem.fun, problem.x0, max_time=cap, **keywords)
        seconds = perf_counter() - start
        value = value_at(problem, result.x)
        solved = problem.solved(value) and seconds <= cap
        return Outcome(solved, seconds, int(result.nfev), value, result.status.name.lower())

    if solver == DEFAULT_CALL:
        meter = Meter(problem.fun, problem.bounds, cap=SAFETY_CAP)
    else:
        meter = Meter(problem.fun, problem.bounds, problem.target, cap)
    result = meter.run(lambda fun: minimize(fun, problem.x0, vectorized=solver != LOOP, **keywords))
    if result is None:
        return _reading(meter)
    value = value_at(problem, result.x)
    status = result.status.name.lower()
    return Outcome(problem.solved(value), meter.seconds, meter.evaluations, value, status)


def _reading(meter: Meter) -> Outcome:
    status = "target" if meter.reached else "capped"
    return Outcome(meter.reached, meter.seconds, meter.evaluations, meter.best, status)
