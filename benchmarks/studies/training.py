"""Time to a held-out loss, beside Adam or RiemannianAdam with restarts.

For `adam`, the rate and the length of its runs are the best of 5 x 3, chosen on other seeds and at
no charge. `five-rates` knows that length but not the rate: all five rates take steps in turn, until
the first meets the target. With `--equal-time` there is no target, and the lowest losses count.
We start with empty caches. The clock stands still while a held-out loss is computed.
This study needs the `workloads` extra.
"""

import copy
import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable
from statistics import geometric_mean, median

import torch
from torch import nn

import torch_cnmge
from benchmarks.measures.clock import timed_cold
from benchmarks.peers.adam import RATES, STEPS, adam
from benchmarks.problems.training import REPORT, TUNING, Training
from benchmarks.runner import (
    Options,
    Row,
    Run,
    Study,
    grouped,
    mean_time,
    print_table,
    solved_count,
)

SETS = {"tuning": TUNING, "report": REPORT}
# Each round that chooses Adam's setting: its seeds, its share of the cap, and its survivors.
_RACE = (((9990, 9991), 0.2, 6), ((9992, 9993), 0.4, 3), ((9994, 9995, 9996, 9997), 0.5, 1))
_SPACING = 1.04  # The held-out loss is computed each time the clock has grown by this factor.


class Watch:
    """Called with functions that give the present points. True once the run is to stop."""

    def __init__(self, training: Training, cap: float) -> None:
        self._training, self._cap, self._due = training, cap, 0.0
        self.lowest, self.seconds, self._start = math.inf, cap, time.perf_counter()

    def __call__(self, points: Callable[[], Iterable]) -> bool:
        now = time.perf_counter() - self._start
        if self._due <= now <= self._cap and self.lowest > self._training.target:
            with torch.no_grad():
                self.lowest = min(self.lowest, *map(float, map(self._training.held_out, points())))
            self._due, self._start = max(now * _SPACING, now + 0.005), time.perf_counter() - now
            self.seconds = now if self.lowest <= self._training.target else self._cap
        return now > self._cap or self.lowest <= self._training.target


@functools.cache
def _built(name: str, has_target: bool = True) -> Training:
    training = (TUNING | REPORT)[name]()
    next(adam(training, 0.01, 5))  # The first optimiser of a process imports for a second.
    return training if has_target else dataclasses.replace(training, target=-math.inf)


def _by_adam(training: Training, rates: Iterable, steps: int, seed: int, cap: float) -> Watch:
    torch.manual_seed(seed)
    watch = Watch(training, cap)
    for points in zip(*(adam(training, rate, steps) for rate in rates), strict=True):
        if watch(points.__iter__):
            break
    return watch


@functools.cache
def _best_setting(name: str, has_target: bool, cap: float) -> tuple[float, int]:
    """A race of all the settings, in which fewer and fewer get more seeds."""
    training = _built(name, has_target)
    runs = {setting: [] for setting in itertools.product(RATES, STEPS)}
    for seeds, share, kept in _RACE:
        seconds = cap * share if has_target else cap  # A short trial would favour short runs.
        for ((rate, steps), watches), seed in itertools.product(runs.items(), seeds):
            watches.append(_by_adam(training, [rate], steps, seed, seconds))

        def standing(setting, runs=runs):
            watches = runs[setting]
            times = [w.seconds if w.lowest <= training.target else cap for w in watches]
            return geometric_mean(times), sum(watch.lowest for watch in watches)

        runs = {setting: runs[setting] for setting in sorted(runs, key=standing)[:kept]}
    return next(iter(runs))


def _by_us(training: Training, seed: int, cap: float) -> Watch:
    torch.manual_seed(seed)
    x0 = training.start()
    holder, watches = copy.deepcopy(x0), []

    def loaded(x):
        if isinstance(holder, nn.Module):
            holder.load_state_dict(x, strict=False)
        return holder if isinstance(holder, nn.Module) else x

    def search():
        watches.append(watch := Watch(training, cap))
        keywords = {
            "batches": training.batches,
            "patience": math.inf,
            "seed": seed,
            "progress": False,
        }
        callback = lambda result: watch(lambda: [loaded(result.x)])  # noqa: E731
        # Where the loss is its own measure, a run is told the target, as in the other studies.
        if training.held_out is training.fun and training.target > -math.inf:
            keywords["target"] = training.target
        callback(torch_cnmge.minimize(training.fun, x0, callback=callback, **keywords))

    timed_cold(search)
    return watches[0]


def measure(run: Run) -> dict:
    training, setting = _built(run.problem, not run.equal_time), ()
    if run.solver == "cnmge":
        watch = _by_us(training, run.seed, run.cap)
    else:
        setting = rate, steps = _best_setting(run.problem, not run.equal_time, run.cap)
        rates = [rate] if run.solver == "adam" else RATES
        watch = _by_adam(training, rates, steps, run.seed, run.cap)
    solved = watch.lowest <= training.target
    return {"solved": solved, "seconds": watch.seconds, "value": watch.lowest, "setting": setting}


def report(rows: list[Row], options: Options) -> None:
    table = []
    for name, own in grouped(rows, "problem").items():
        by_solver = grouped(own, "solver")
        ours = by_solver.get("cnmge", [])
        for solver, runs in by_solver.items():
            if options.equal_time:
                values = [run.value for run in runs]
                pairs = [a.value < b.value for a, b in itertools.product(ours, runs)]
                share = sum(pairs) / len(pairs) if pairs and runs is not ours else ""
                figures = *(f"{f(values):.6g}" for f in (median, min, max)), share
            else:
                ratio = mean_time(runs) / mean_time(ours) if ours else ""
                figures = solved_count(runs), mean_time(runs), ratio
            table.append((name, solver, len(runs), ", ".join(map(str, runs[0].setting)), *figures))
    titles = "Solved", "Seconds", "Over ours"
    if options.equal_time:
        titles = "Median loss", "Lowest", "Highest", "Share of pairs in which ours is lower"
    print_table(("Workload", "Solver", "Runs", "Best rate and steps", *titles), table)


STUDY = Study(
    measure,
    report,
    problems=lambda options: SETS[options.set],
    solvers=("cnmge", "adam", "five-rates"),
    seeds=range(4),
    cap=10,
    settings={
        "--set": {"choices": SETS, "default": "tuning"},
        "--equal-time": {"action": "store_true", "help": "compare the lowest losses at the cap"},
    },
    warm_up=lambda run: _by_us(_built("waves"), 0, 1.0),
)
