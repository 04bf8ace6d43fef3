"""Errors and 95% intervals beside those of lmfit and iminuit: do they agree, and how soon?

We make one call on all the data sets. The peer loops over the first few, and its time is scaled up.
Only the intervals are timed. This study needs the `error-bars` extra.
"""

import numpy as np

from benchmarks.measures.clock import timed
from benchmarks.peers.error_bars import fitted, peer_of
from benchmarks.problems.curves import MODELS
from benchmarks.runner import Options, Row, Run, Study, count, print_table

LEVEL = 0.95


def measure(run: Run) -> dict:
    model = MODELS[run.problem]
    data = model.data(run.fits, run.seed)
    fits = model.solve(data)
    seconds, ends = timed(lambda: fits.intervals(LEVEL))
    ours = np.stack([t[: run.sample].numpy() for t in (fits.stderr, *ends)], axis=1)
    with np.errstate(all="ignore"):
        loop = [fitted(model, y, LEVEL) for y in data[: run.sample]]
        peer_seconds, theirs = timed(lambda: np.stack([intervals() for intervals in loop]))
    # An end is compared by its distance from the answer, or by the error if both are on a bound.
    sizes = np.concatenate([ours[:, :1], abs(ours[:, 1:] - fits.x[: run.sample, None].numpy())], 1)
    gaps = abs(ours - theirs) / np.where(sizes > 0, sizes, ours[:, :1])
    return {
        "peer": peer_of(model),
        "errors": np.quantile(gaps[:, 0].max(1), [0.5, 1]).tolist(),
        "ends": np.quantile(gaps[:, 1:].max((1, 2)), [0.5, 1]).tolist(),
        "seconds": seconds,
        "peer_seconds": peer_seconds * run.fits / run.sample,
    }


def report(rows: list[Row], options: Options) -> None:
    table = [
        (
            *(row.problem, row.peer, *(f"{gap:.2%}" for gap in (*row.errors, *row.ends))),
            *(row.seconds, row.peer_seconds, row.peer_seconds / row.seconds),
        )
        for row in rows
    ]
    gaps = "Errors, median gap", "Worst", "Ends, median gap", "Worst"
    print_table(("Model", "Peer", *gaps, "Our seconds", "Its seconds", "Times as soon"), table)


STUDY = Study(
    measure,
    report,
    problems=[name for name, model in MODELS.items() if model.noise != "outliers"],
    seeds=[0],
    settings={
        "--fits": {"type": count, "default": 1000},
        "--sample": {"type": count, "default": 50, "help": "the data sets that the peer fits"},
    },
    warm_up=lambda run: [
        fitted(model, model.data(1, 0)[0], LEVEL)()
        for model in (MODELS["Lorentzian"], MODELS["power law"])
    ],
)
