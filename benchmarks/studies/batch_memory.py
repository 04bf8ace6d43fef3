"""Time and peak memory of one batch of fits as it grows, under a cap of 1,024 MiB."""

import functools

import torch

import torch_cnmge
from benchmarks.measures.memory import peak_memory
from benchmarks.problems.oscillations import make_fits, measure_batch
from benchmarks.runner import Options, Row, Run, Study, count, print_table

MEMORY_CAP = 2**30


def measure(run: Run) -> dict:
    warm_up = functools.partial(capped_batch, 16, 1, run.device)
    result, resident = peak_memory(capped_batch, run.fits, 0, run.device, warm_up=warm_up)
    return {"bytes": resident, **result}


def capped_batch(fits: int, seed: int, device: str) -> dict:
    options = torch_cnmge.Options(max_memory=MEMORY_CAP)
    result = measure_batch(make_fits(fits, seed, device), options=options, progress=False)
    if torch.device(device).type == "cuda":
        result["bytes"] = torch.cuda.max_memory_allocated(device)
    return result


def report(rows: list[Row], options: Options) -> None:
    table = [
        (r.fits, f"{r.solved / r.fits:.1%}", r.seconds, 1e3 * r.seconds / r.fits, r.bytes / 2**20)
        for r in rows
    ]
    print_table(("Fits", "Solved", "Seconds", "ms a fit", "Peak MiB, with the data"), table)


STUDY = Study(
    measure,
    report,
    settings={
        "--fits": {"nargs": "+", "type": count, "default": [512, 5120, 51200]},
        "--device": {"default": "cpu"},
    },
)
