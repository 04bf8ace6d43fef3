"""Performance profiles (Dolan and Moré, Math. Program. 91, 201)."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .study import Row

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES = {
    "cnmge-vmap": {"color": "#000000", "linewidth": 2.6, "zorder": 3},
    "cnmge": {"color": "#777777", "linestyle": ":", "zorder": 3},
    "lbfgsb": {"color": "#D55E00"},
    "basinhopping": {"color": "#0072B2", "linestyle": "--"},
    "dual_annealing": {"color": "#009E73", "linestyle": "-."},
    "differential_evolution": {"color": "#E69F00", "linestyle": "--"},
    "cma": {"color": "#CC79A7"},
}


def performance_ratios(costs: ArrayLike) -> NDArray:
    """Divide costs, (problems, solvers), by each problem's least. A miss is infinite in both."""
    costs = np.asarray(costs, dtype=float)
    least = costs.min(axis=1, keepdims=True)
    return np.divide(costs, least, out=np.full_like(costs, np.inf), where=np.isfinite(costs))


def profile(ratios: NDArray, factors: ArrayLike) -> NDArray:
    """The share of problems solved within each factor of the least cost: (factors, solvers)."""
    return (ratios <= np.asarray(factors)[:, None, None]).mean(axis=1)


def draw(by_solver: Mapping[str, Sequence[Row]], title: str, path: Path) -> None:
    """Save a picture with one panel for time and one for evaluations."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter, StrMethodFormatter

    figure = Figure(figsize=(10, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, kind, field in zip(
        panels, ("time", "evaluations"), ("seconds", "evaluations"), strict=True
    ):
        costs = [
            [getattr(row, field) if row.solved else np.inf for row in rows]
            for rows in by_solver.values()
        ]
        ratios = performance_ratios(np.transpose(costs))
        steps = np.unique([1.0, *ratios[np.isfinite(ratios)]])
        factors = np.append(steps, max(10, 1.5 * steps[-1]))
        for solver, shares in zip(by_solver, profile(ratios, factors).T, strict=True):
            style = {"linewidth": 1.7, **_STYLES.get(solver, {})}
            panel.step(factors, shares, where="post", label=solver, **style)
        panel.set(xscale="log", xlim=(1, factors[-1]), ylim=(0, 1.02), title=f"By {kind}")
        panel.set_xlabel(f"Within this factor of the best solver's {kind}")
        panel.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Problems solved")
    figure.suptitle(title)
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
