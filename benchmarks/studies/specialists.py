"""Seconds for each success on Lennard-Jones clusters, beside pele, JAX and SciPy.

pele and SciPy hop between basins, with gradients written by hand in C++ and in NumPy. JAX restarts
a compiled L-BFGS, and its compiling is not counted. Every run is told the lowest known energy.
Ours starts with empty caches. Each peer runs with two settings, and the better for each cluster is
reported. This study needs the `pele` and `jax` extras.
"""

import functools
import math
from pathlib import Path

import numpy as np
import torch

from benchmarks.measures.clock import race_cold
from benchmarks.peers.basin_hopping import Settings, hop, hop_in_scipy
from benchmarks.peers.jax_lbfgs import restart_jax, use_one_core
from benchmarks.problems.long_runs import LongRun, cluster
from benchmarks.runner import Options, Row, Run, Study, grouped, print_table, solved_count

# Wales and Doye (1997).
LOWEST = {
    "19-atoms": -72.659782,
    "38-atoms": -173.928427,
    "55-atoms": -279.248470,
    "62-atoms": -317.353901,
}
PELE = {
    "pele": Settings(step=0.4, temperature=0.9),
    "pele-restarts": Settings(0.42, 0.8, 1.0, pairs=4, tolerance=1e-2, restart_after=400),
}
SCIPY = {"scipy": PELE["pele"], "scipy-hot": Settings(step=0.5, temperature=1.5)}
JAX = {"jax": (1, 400), "jax-lanes": (16, 250)}  # The lanes, and the most steps of a descent.
_NAMES = {"cnmge": "torch_cnmge", "pele": "pele (C++)", "jax": "JAX", "scipy": "SciPy"}
_COLOURS = "#000000", "#D55E00", "#009E73", "#0072B2"


@functools.cache
def _problem(name: str) -> LongRun:
    return cluster(int(name.removesuffix("-atoms")), LOWEST[name])


def measure(run: Run) -> dict:
    problem = _problem(run.problem)
    x0, target = problem.start(np.random.default_rng(run.seed)), problem.best + 1e-4
    if run.solver in PELE:
        return hop(x0, PELE[run.solver], target, run.cap, run.seed)
    if run.solver in SCIPY:
        return hop_in_scipy(x0, SCIPY[run.solver], target, run.cap, run.seed)
    if run.solver in JAX:
        found = restart_jax(problem, *JAX[run.solver], run.seed, run.cap)
        return {**found, "evaluations": math.nan}
    atoms = torch.from_numpy(x0).view(-1, 3)
    return race_cold(problem.make(torch), atoms, target, run.cap, run.seed)


def per_success(rows: list[Row], field: str = "seconds") -> float:
    """The misses count too."""
    total = sum(getattr(row, field) for row in rows)
    return total / solved if (solved := solved_count(rows)) else math.inf


def _best_settings(rows: list[Row]) -> dict[str, list[Row]]:
    """For each library, the runs of its best setting."""
    best = {}
    for runs in sorted(grouped(rows, "solver").values(), key=per_success):
        best.setdefault(runs[0].solver.split("-")[0], runs)
    return {library: best[library] for library in _NAMES if library in best}


def draw(clusters: dict[str, dict[str, list[Row]]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter

    figure = Figure(figsize=(2.6 * len(clusters) + 0.8, 2.6), layout="constrained")
    panels = figure.subplots(1, len(clusters), sharex=True, sharey=True, squeeze=False)[0]
    for panel, (name, libraries) in zip(panels, clusters.items(), strict=True):
        for (library, label), colour in zip(_NAMES.items(), _COLOURS, strict=True):
            if runs := libraries.get(library):
                # With no success, the bar is hollow, and ends at the time that was spent.
                spent, solved = sum(run.seconds for run in runs), solved_count(runs)
                seconds = spent / max(solved, 1)
                bar = panel.barh(label, seconds, color=colour, edgecolor=colour, fill=solved > 0)
                panel.bar_label(bar, [f"{seconds:.2g}" if solved else "none"], padding=3)
        panel.set(xscale="log", xlim=(1e-3, 3e3), title=name.replace("-", " "))
        panel.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.supxlabel(
        "Seconds to find the lowest Lennard-Jones cluster (shorter is better)", size=11
    )
    figure.savefig(path, dpi=130)


def report(rows: list[Row], options: Options) -> None:
    clusters = {name: _best_settings(own) for name, own in grouped(rows, "problem").items()}
    table = []
    for name, libraries in clusters.items():
        for runs in libraries.values():
            costs = per_success(runs), per_success(runs, "evaluations")
            table.append((name, runs[0].solver, len(runs), solved_count(runs), *costs))
    header = "Atoms", "Solver", "Runs", "Solved", "Seconds a success", "Evaluations a success"
    print_table(header, table)
    if options.plot:
        draw(clusters, options.plot)


def warm_up(run: Run) -> None:
    use_one_core()
    measure(Run(problem="19-atoms", solver=run.solver, seed=0, cap=1.0))


STUDY = Study(
    measure,
    report,
    problems=LOWEST,
    solvers=("cnmge", *PELE, *JAX, *SCIPY),
    seeds=range(16),
    cap=20,
    options={"--plot": {"type": Path, "help": "a PNG file to draw"}},
    warm_up=warm_up,
)
