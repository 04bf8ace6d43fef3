"""One large batch of fits on one rank and on several, each with one thread, by gloo."""

import os
import sys
import tempfile
from pathlib import Path

import torch.distributed as dist

from benchmarks.problems.oscillations import make_fits, measure_batch
from benchmarks.runner import Options, Row, Run, Study, changed, count, grouped, print_table
from benchmarks.runner.processes import process_pool


def measure(run: Run) -> dict:
    """The figures of the slowest rank."""
    with tempfile.TemporaryDirectory() as folder, process_pool(run.ranks) as pool:
        jobs = [pool.submit(_work, rank, run.ranks, folder, run.fits) for rank in range(run.ranks)]
        return max((job.result() for job in jobs), key=lambda result: result["seconds"])


def _work(rank: int, ranks: int, folder: str, size: int) -> dict:
    """The clock runs from a barrier until the rank holds the whole result."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    store = dist.FileStore(str(Path(folder) / "store"), ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks)
    measure_batch(make_fits(16, 1), group=dist.group.WORLD, progress=False)  # The first call.
    fits = make_fits(size)
    dist.barrier()
    result = measure_batch(fits, group=dist.group.WORLD, progress=False)
    dist.destroy_process_group()
    return result


def report(rows: list[Row], options: Options) -> None:
    quickest = [min(own, key=lambda row: row.seconds) for own in grouped(rows, "ranks").values()]
    table = []
    for row in quickest:
        per_fit = f"{row.solved / row.fits:.1%}", row.evaluations / row.fits
        table.append(
            (row.ranks, row.fits, *per_fit, row.seconds, quickest[0].seconds / row.seconds)
        )
    print_table(("Ranks", "Fits", "Solved", "Evaluations a fit", "Seconds", "Speed-up"), table)


STUDY = Study(
    measure,
    report,
    settings={
        "--fits": {"type": count, "default": 5120},
        "--ranks": {"nargs": "+", "type": count, "default": [1, 2]},
    },
    options={"--repeats": {"type": count, "default": 2, "help": "the quickest is reported"}},
    select=lambda runs, options: [
        changed(run, repeat=repeat) for repeat in range(options.repeats) for run in runs
    ],
)
