"""Which suite problems and workloads run as machine code, and why the others do not.

python -m benchmarks.engine.coverage

Each gets a short search with `compile=True`, which builds at once what a long search would build.
"""

import logging
import warnings

import torch

import torch_cnmge
from benchmarks.compare import problem_set
from benchmarks.tables import print_table
from benchmarks.workloads.__main__ import load
from benchmarks.workloads.trial import build


class Refusals(logging.Handler):
    """Inside the block, collects the package's reasons for not running machine code."""

    def __enter__(self) -> list[str]:
        self._reasons, logger = [], logging.getLogger("torch_cnmge")
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        return self._reasons

    def __exit__(self, *details) -> None:
        logging.getLogger("torch_cnmge").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if "does not run as machine code" in record.msg:
            self._reasons.append(record.args[-1])


def refusal(fun, x0, **keywords) -> str | None:
    with Refusals() as reasons:
        result = torch_cnmge.minimize(fun, x0, compile=True, max_evals=200, max_time=30, **keywords)
    return None if result.engine == "native" else reasons[0]


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    problems = problem_set("shifted", 0, None).values()
    groups = {"suite": {p.name: refusal(p.fun, p.x0, bounds=p.bounds) for p in problems}}
    for name in ("tuning", "report"):
        built = ((entry.name, build(entry, 0)) for entry in load(name))
        groups[name] = {key: refusal(w.fun, w.x0, **w.keywords) for key, w in built}
    counts = [[name, len(found), [*found.values()].count(None)] for name, found in groups.items()]
    print_table(("Set", "Problems", "Native"), counts)
    rows = [[name, *pair] for name, found in groups.items() for pair in found.items() if pair[1]]
    print_table(("Set", "Problem", "Why not"), rows)


if __name__ == "__main__":
    main()
