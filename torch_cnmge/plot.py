"""Pictures of landscapes and searches. Needs matplotlib: `pip install torch_cnmge[plot]`.

Each function draws on `ax`, or on new axes if that is `None`, and returns the axes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._api import checks
from ._api.arguments import read_task
from ._backends.context import solver_modes
from ._points import Connections, Points
from ._problem.bounds import Box
from ._problem.layout import Layout
from ._problem.tags import NO_TAGS
from ._result import Result
from ._trees import map_tensors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["contour", "convergence", "disconnectivity", "profile"]

# The label, marker and colour of a stationary point, by its index.
_KINDS = (("minimum", "o", "#d55e00"), ("saddle", "X", "#ffffff"), ("maximum", "^", "#000000"))
_INK = "#30343b"


def contour(
    fun: Callable[..., Any],
    points: Points,
    *,
    args: Any = (),
    bounds: Any = None,
    vectorized: bool | None = None,
    resolution: int = 200,
    ax: "Axes | None" = None,
) -> "Axes":
    """Map a function of two variables, and mark `points` as minima, saddles or maxima.

    Parameters
    ----------
    fun, args, vectorized
        As given to `stationary_points`. For roots, give a scalar such as the residual's norm.
    points
        From `stationary_points`, `roots` or `Result.minima`.
    bounds
        The region to show. By default the points and a margin.
    resolution
        Samples along each axis.
    """
    _check_type(points, "points", Points)
    layout, flat = points._layout, points._flat
    if layout.n != 2:
        raise ValueError(f"A contour map needs 2 variables, and `points` has {layout.n}.")
    if checks.read_limit(resolution, "resolution", 2, whole=True) == math.inf:
        raise ValueError(f"`resolution` must be a whole number of at least 2; got {resolution}.")
    resolution = int(resolution)
    with solver_modes(flat), torch.no_grad():
        start = map_tensors(torch.clone, layout.unflatten(flat.new_zeros(2)))
        task = read_task(fun, start, args=args, bounds=bounds, vectorized=vectorized)
        lower, upper = _window(flat, task.box)
        share = torch.linspace(0, 1, resolution, dtype=flat.dtype, device=flat.device)
        first, second = lower.lerp(upper, share.unsqueeze(1)).T
        grid = torch.cartesian_prod(first, second)
        on_lanes = task.objective().fun
        values = torch.cat([on_lanes(rows, NO_TAGS) for rows in grid.split(1024)])
    heights = np.ma.masked_invalid(_array(values).reshape(resolution, resolution).T)

    ax = _axes(ax)
    # Levels at quantiles show the valleys however steep their sides are.
    finite = heights.compressed()
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, 25) ** 1.5) if len(finite) else finite)
    if len(levels) > 1:
        from matplotlib.colors import BoundaryNorm

        axes, norm = (_array(first), _array(second)), BoundaryNorm(levels, 256)
        ax.contourf(*axes, heights, levels, cmap="YlGnBu_r", norm=norm)
        ax.contour(*axes, heights, levels, colors=_INK, linewidths=0.3, linestyles="solid")
    places, index = _array(flat), _array(points.index)
    for kind, (label, marker, colour) in enumerate(_KINDS):
        if (index == kind).any():
            style = {"marker": marker, "c": colour, "edgecolors": "black", "linewidths": 0.7}
            size = 60 if len(points) < 100 else 16
            ax.scatter(*places[index == kind].T, s=size, label=label, zorder=3, **style)  # type: ignore[misc,arg-type]
    if len(points):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    ax.set(xlabel="x[0]", ylabel="x[1]")
    return ax


def disconnectivity(graph: Connections | Points, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each minimum as a leaf at its value. Branches meet at the lowest saddle between them.

    Parameters
    ----------
    graph
        `points.connections()`, or the points themselves. Leaves are labelled by their row in its
        `minima`. Groups that no known saddle joins stand apart.
    """
    _check_type(graph, "graph", Connections, Points)
    graph = graph.connections() if isinstance(graph, Points) else graph
    depths, passes = graph.minima.fun.tolist(), graph.saddles.fun.tolist()
    # Each minimum begins as a tree of its own. The saddles, lowest first, then join the trees.
    tree_of = [_Branch(depth, [row], ()) for row, depth in enumerate(depths)]
    for height, (a, b) in zip(passes, graph.pairs.tolist(), strict=True):
        if a >= 0 and tree_of[a] is not tree_of[b]:
            deeper, other = sorted((tree_of[a], tree_of[b]), key=lambda tree: min(tree.leaves))
            # Sides alternate, which keeps the deepest minimum near the middle.
            left, right = (deeper, other) if len(deeper.leaves) % 2 else (other, deeper)
            joined = _Branch(height, left.leaves + right.leaves, (left, right))
            for leaf in joined.leaves:
                tree_of[leaf] = joined
    trees = list(dict.fromkeys(tree_of))
    column = {leaf: i for i, leaf in enumerate(leaf for tree in trees for leaf in tree.leaves)}

    def middle(tree: _Branch) -> float:
        return (column[tree.leaves[0]] + column[tree.leaves[-1]]) / 2

    ax = _axes(ax)
    top = max((tree.height for tree in trees), default=0.0)
    top += 0.15 * (top - min(depths, default=0.0) or 1.0)
    pending = [(tree, middle(tree), top) for tree in trees]
    while pending:
        tree, parent, height = pending.pop()
        here = middle(tree)
        ax.plot([here, here, parent], [tree.height, height, height], color=_INK, linewidth=1.2)
        pending += [(child, here, tree.height) for child in tree.children]
    ax.scatter([column[row] for row in range(len(depths))], depths, c=_KINDS[0][2], zorder=3)
    for row, depth in enumerate(depths if len(depths) <= 40 else []):
        ax.annotate(
            str(row), (column[row], depth), (0, -15), textcoords="offset points", ha="center"
        )
    ax.set(xticks=[], ylabel="value")
    ax.margins(0.1)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    return ax


def convergence(
    result: Result, *, best: float | None = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw the best value of a run against its evaluations; for a batch, a line for each problem.

    Parameters
    ----------
    result
        From `minimize` or `minimize_batch`.
    best
        The true minimum, if known. The gap to it is then drawn on a logarithmic axis.
    **style
        Passed to `Axes.plot`, for example `label`.
    """
    _check_type(result, "result", Result)
    values, ax = _array(result.history.fun), _axes(ax)
    if best is not None:
        # A gap of zero would vanish from the axis.
        values = np.maximum(values - best, np.finfo(values.dtype).eps * max(1.0, abs(best)))
        ax.set_yscale("log")
    style = {"drawstyle": "steps-post", "marker": ".", **style}
    ax.plot(_array(result.history.nfev), np.ma.masked_invalid(values), **style)
    ax.set(xlabel="evaluations", ylabel="best value" if best is None else "gap to the minimum")
    return ax


def profile(
    result: Result,
    variable: int | str = 0,
    *,
    level: float = 0.95,
    problem: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the profile of one variable, with its interval and the parabola that `stderr` implies.

    The profile is the lowest value with that variable held fixed. Its rise is drawn in units that
    make it 1 at one standard error, as for χ².

    Parameters
    ----------
    result
        Of a fit, or of `minimize` with `likelihood=True`.
    variable
        Its place among the flattened variables, its key in a dict, or its name in `print(result)`.
    level
        As in `Result.intervals`.
    problem
        Which problem of a batch.
    """
    _check_type(result, "result", Result)
    errors, layout = result._errors("intervals"), result._layout
    place = _place_of(variable, layout)
    if not (isinstance(problem, int) and 0 <= problem < result.fun.numel()):
        raise ValueError(f"`problem` must be from 0 to {result.fun.numel() - 1}, not {problem!r}.")
    curve = errors.curve(problem, place, level)

    ax = _axes(ax)
    places, rises = _array(curve.places), np.ma.masked_invalid(_array(curve.rises))
    ax.axvspan(
        *np.clip(curve.ends, places[0], places[-1]),
        color=_KINDS[0][2],
        alpha=0.15,
        lw=0,
        label=f"{100 * level:g}% interval",
    )
    ax.plot(places, rises, color=_INK, label="profile")
    if 0 < curve.error < math.inf:
        parabola = ((places - curve.centre) / curve.error) ** 2
        ax.plot(places, parabola, color=_KINDS[0][2], linestyle="dashed", label="from stderr")
    if curve.limit < math.inf:
        ax.axhline(curve.limit, color=_INK, linewidth=0.6, linestyle="dotted")
        ax.set_ylim(min(0.0, rises.min()) - 0.05 * curve.limit, 2.5 * curve.limit)
    ax.set(xlabel=layout.name_of(place), ylabel="rise of χ²")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def _place_of(variable: Any, layout: Layout) -> int:
    if isinstance(variable, str):
        for place in range(layout.n):
            if layout.name_of(place) in (variable, f"x[{variable!r}]", f"x.{variable}"):
                return place
    elif isinstance(variable, Integral) and -layout.n <= int(variable) < layout.n:
        return int(variable) % layout.n
    raise ValueError(
        f"`variable` must be a number from 0 to {layout.n - 1}, or a name such as "
        f"{layout.name_of(0)!r}, and is {variable!r}."
    )


@dataclass(eq=False)
class _Branch:
    height: float
    leaves: list[int]  # Rows of the minima, from left to right.
    children: tuple["_Branch", ...]


def _window(flat: Tensor, box: Box | None) -> tuple[Tensor, Tensor]:
    """Two corners (2,) of the map. Each side is the bound, or if that is open, near the points."""
    infinite = flat.new_full((2,), math.inf)
    lower, upper = (-infinite, infinite) if box is None else (box.lower[0], box.upper[0])
    if (upper - lower).isfinite().all():
        return lower, upper
    if len(flat) == 0:
        raise ValueError("`points` is empty, so give finite `bounds` to say what region to show.")
    least, most = flat.aminmax(dim=0)
    margin = 0.25 * (most - least)
    margin = margin.where(margin > 1e-3 * margin.max(), margin.max() or 1.0)
    lower = lower.where(lower.isfinite(), least - margin)
    return lower, upper.where(upper.isfinite(), most + margin)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'torch_cnmge[plot]'.") from error
    return pyplot.subplots(layout="constrained")[1]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _check_type(value: Any, name: str, *kinds: type) -> None:
    if not isinstance(value, kinds):
        allowed = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"`{name}` must be {allowed}, not {type(value).__name__}.")
