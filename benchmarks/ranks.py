"""One large batch of fits on one rank and on several, each with one thread (gloo, this machine)."""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import torch.distributed as dist

from benchmarks import batch
from benchmarks.rows import RUNS, RowFile
from benchmarks.tables import print_table


def _work(rank: int, ranks: int, folder: str, count: int) -> dict:
    """The clock runs from a barrier until the rank holds the whole result."""
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    store = dist.FileStore(str(Path(folder) / "store"), ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks)
    batch.solve_batch(batch.make_fits(16, 1), group=dist.group.WORLD, progress=False)
    fits = batch.make_fits(count)
    dist.barrier()
    start = time.perf_counter()
    result = batch.solve_batch(fits, group=dist.group.WORLD, progress=False)
    seconds = time.perf_counter() - start
    dist.destroy_process_group()
    return {"seconds": seconds, "solved": fits.solved(result.fun), "evaluations": result.nfev}


def measure(ranks: int, count: int) -> dict:
    """The figures of the slowest rank."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(ranks, context) as pool:
        jobs = [pool.submit(_work, rank, ranks, folder, count) for rank in range(ranks)]
        return max((job.result() for job in jobs), key=lambda row: row["seconds"])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=5120)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=2, help="the quickest is reported")
    parser.add_argument("--out", type=Path, default=RUNS / "ranks.csv")
    options = parser.parse_args(argv)
    if min(options.fits, options.repeats, options.ranks - 1) < 1:
        parser.error("give at least 1 fit, 1 repeat and 2 ranks")
    rows = RowFile(options.out, ["ranks", "fits", "repeat"], ["seconds", "solved", "evaluations"])
    found = {1: [], options.ranks: []}
    for repeat in range(options.repeats):
        for ranks, repeats in found.items():
            run = {"ranks": ranks, "fits": options.fits, "repeat": repeat}
            if run not in rows:
                rows.add({**run, **measure(ranks, options.fits)})
            repeats.append({name: float(value) for name, value in rows[run].items()})
    best = [min(repeats, key=lambda row: row["seconds"]) for repeats in found.values()]
    print_table(
        ("Ranks", "Fits", "Solved", "Evaluations a fit", "Seconds", "Speed-up"),
        [
            (
                *(int(row["ranks"]), options.fits, f"{row['solved']:.1%}"),
                row["evaluations"] / options.fits,
                *(row["seconds"], best[0]["seconds"] / row["seconds"]),
            )
            for row in best
        ],
    )


if __name__ == "__main__":
    main()
