"""Time to a held-out loss, beside Adam or RiemannianAdam with restarts.

Adam's rate and the length of its runs are the best of 5 x 3, chosen on other seeds and at no
charge. We start with empty caches. The clock stands still while a held-out loss is computed.
This study needs the `workloads` extra.
"""

import copy
import functools
import itertools
import math
import time
from statistics import geometric_mean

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
    """Called with each new x. It is true once the target is met or the time is up."""

    def __init__(self, training: Training, cap: float) -> None:
        self._training, self._cap, self._due = training, cap, 0.0
        self.lowest, self.seconds, self._start = math.inf, cap, time.perf_counter()

    def __call__(self, x) -> bool:
        now = time.perf_counter() - self._start
        if self._due <= now <= self._cap and self.lowest > self._training.target:
            with torch.no_grad():
                self.lowest = min(
                    self.lowest,
                    float(self._training.held_out(x() if isinstance(x, functools.partial) else x)),
                )
            self._due, self._start = max(now * _SPACING, now + 0.005), time.perf_counter() - now
            self.seconds = now if self.lowest <= self._training.target else self._cap
        return now > self._cap or self.lowest <= self._training.target


@functools.cache
def _built(name: str) -> Training:
    training = (TUNING | REPORT)[name]()
    adam(
        training, 0.01, 5, lambda x: True
    )  # The first optimiser of a process imports for a second.
    return training


def _by_adam(training: Training, rate: float, steps: int, seed: int, cap: float) -> Watch:
    torch.manual_seed(seed)
    adam(training, rate, steps, watch := Watch(training, cap))
    return watch


@functools.cache
def _best_setting(name: str, cap: float) -> tuple[float, int]:
    """A race of all the settings, by mean time, in which fewer and fewer get more seeds."""
    runs = {setting: [] for setting in itertools.product(RATES, STEPS)}
    for seeds, share, kept in _RACE:
        for (setting, watches), seed in itertools.product(runs.items(), seeds):
            watches.append(_by_adam(_built(name), *setting, seed, cap * share))

        def standing(setting, runs=runs):
            target, watches = _built(name).target, runs[setting]
            seconds = [watch.seconds if watch.lowest <= target else cap for watch in watches]
            return geometric_mean(seconds), sum(watch.lowest for watch in watches)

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
        callback = lambda result: watch(functools.partial(loaded, result.x))  # noqa: E731
        # Where the loss is its own measure, a run is told the target, as in the other studies.
        keywords["target"] = training.target if training.held_out is training.fun else None
        callback(torch_cnmge.minimize(training.fun, x0, callback=callback, **keywords))

    timed_cold(search)
    return watches[0]


def measure(run: Run) -> dict:
    training, setting = _built(run.problem), ()
    if run.solver == "adam":
        setting = _best_setting(run.problem, run.cap)
        watch = _by_adam(training, *setting, run.seed, run.cap)
    else:
        watch = _by_us(training, run.seed, run.cap)
    solved = watch.lowest <= training.target
    return {"solved": solved, "seconds": watch.seconds, "value": watch.lowest, "setting": setting}


def report(rows: list[Row], options: Options) -> None:
    table = []
    for name, own in grouped(rows, "problem").items():
        by_solver = grouped(own, "solver")
        ours, theirs = by_solver.get("cnmge", own), by_solver.get("adam", own)
        sides = [(solved_count(runs), mean_time(runs)) for runs in (ours, theirs)]
        setting = ", ".join(map(str, theirs[0].setting))
        table.append((name, len(ours), *sides[0], *sides[1], setting, sides[1][1] / sides[0][1]))
    table.append(("All", *[""] * 6, geometric_mean(line[-1] for line in table)))
    sides = "We solve", "Our seconds", "Adam solves", "Its seconds", "Its rate and steps"
    print_table(("Workload", "Runs", *sides, "Times as soon"), table)


STUDY = Study(
    measure,
    report,
    problems=lambda options: SETS[options.set],
    solvers=("cnmge", "adam"),
    seeds=range(4),
    cap=10,
    settings={"--set": {"choices": SETS, "default": "tuning"}},
    warm_up=lambda run: _by_us(_built("waves"), 0, 1.0),
)
