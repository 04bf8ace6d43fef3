"""How each workload is called, and what a gradient then costs beside one in a plain loop.

python -m benchmarks.workloads.batching --set tuning
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from time import perf_counter

import torch

from torch_cnmge._api.arguments import read_task
from torch_cnmge._backends.context import solver_modes
from torch_cnmge._evaluate.modes import choose_modes
from torch_cnmge._problem.tags import NO_TAGS

from ..tables import print_table
from .__main__ import load
from .points import Flat, flatten
from .trial import build
from .workload import Entry

LANES = (1, 8, 64)
REPEATS = 5


def quickest(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(REPEATS):
        start = perf_counter()
        work()
        seconds.append(perf_counter() - start)
    return min(seconds)


def measure(entry: Entry) -> list:
    """The mode, the milliseconds of a plain gradient, and the gain a point at each of `LANES`."""
    workload = build(entry, 0)
    flat, x0 = Flat(workload), flatten(workload.x0)
    plain = quickest(lambda: flat.value_and_gradient(x0)) * workload.keywords.get("samples", 1)
    with solver_modes():
        objective = (
            read_task(workload.fun, workload.x0, **workload.keywords).open(checked=True).objective
        )
        choose_modes(objective, checked=True)
        if objective.is_looped:
            return ["loop", *[None] * (1 + len(LANES))]
        space, gains = objective.space, []
        for lanes in LANES:
            x = space.x0 + 0.01 * space.size * torch.randn(lanes, space.n, dtype=space.dtype)
            gains.append(plain * lanes / quickest(lambda x=x: objective.evaluate(x, NO_TAGS)))
    return [objective.fun.mode, 1e3 * plain, *gains]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=("tuning", "report"), default="tuning")
    parser.add_argument("--workloads", nargs="+", metavar="NAME", help="default: the whole set")
    options = parser.parse_args(arguments)
    entries = [e for e in load(options.set) if e.name in (options.workloads or [e.name])]
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [[entry.name, entry.library, *measure(entry)] for entry in entries]
    gains = [f"Gain at {lanes}" for lanes in LANES]
    print_table(["Workload", "Library", "Mode", "Plain call, ms", *gains], rows)


if __name__ == "__main__":
    main()
