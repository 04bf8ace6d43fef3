"""The stages of the published method, each on its own.

From Luo, Xiao and Zhang, "Continuation Newton methods with deflation techniques for global
optimization problems" (arXiv 2107.13864). `minimize(method="paper")` runs them together.

Every function takes these keywords of `minimize`: `args`, `bounds`, `jac`, `hess`, `catch`,
`samples`, `vectorized`, `compile`, `gtol`, `max_evals`, `max_time` and `options`. `gtol` is the
paper's ε, by default 1e-6 (1e-3 in float32), and `options` holds its constants.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from ._api import checks
from ._api.arguments import read_task
from ._api.classifier import classifier
from ._api.results import build_result, final_result
from ._backends.context import solver_modes
from ._evaluate import SearchStopped
from ._local import LaneStatus, LocalResult
from ._paper.search import PaperSearch
from ._paper.stationary import PointCollector, default_max_points
from ._points import Points
from ._problem.layout import as_tensor
from ._problem.tags import NO_TAGS
from ._result import Result
from ._run import Task, run_to_end
from ._run.distributed.partition import Partition
from ._run.local_run import LocalRun
from ._run.loop import Run
from ._run.minimize_run import MinimizeRun
from ._search import Pool
from ._status import Status

__all__ = ["cnmdt", "cnmdtm", "cnmtr", "cnmtrm", "qge"]

_KEYWORDS = (
    *("args", "bounds", "jac", "hess", "catch", "samples", "vectorized", "compile"),
    *("gtol", "max_evals", "max_time", "options"),
)
_PROBLEM = np.zeros(1, dtype=np.int64)


def cnmtr(fun: Callable[..., Any], x0: Any, **keywords: Any) -> Points:
    """Algorithm 1: continuation Newton from `x0` to a stationary point of any index.

    Returns
    -------
    Points
        The point, or none if the solve failed.
    """
    with solver_modes(x0):
        task = _read(fun, x0, keywords)
        return _collect(task, lambda points: _solve_from(points, task.x0))


def cnmtrm(fun: Callable[..., Any], x0: Any, **keywords: Any) -> Points:
    """The paper's baseline: Algorithm 1 from its six starts and from `x0`, with no deflation.

    Returns
    -------
    Points
        The distinct stationary points found.
    """

    def from_each_start(points: PointCollector) -> None:
        starts, objective = points.distinct_starts(), points.objective
        # Under a budget the starts are solved one by one, so that the finished ones are kept.
        is_capped = min(objective.budget.max_evals, objective.budget.deadline) < math.inf
        for lanes in starts.split(1 if is_capped else len(starts)):
            _solve_from(points, lanes)

    with solver_modes(x0):
        return _collect(_read(fun, x0, keywords), from_each_start)


def cnmdt(fun: Callable[..., Any], x0: Any, known: Any, **keywords: Any) -> Points:
    """Algorithm 2: deflated continuation Newton from `x0` to a point that is not in `known`.

    Parameters
    ----------
    known
        Stationary points: `Points`, or the structure of `x0` with a leading dimension.

    Returns
    -------
    Points
        The known points, and the new one if the solve succeeded.
    """

    def deflate(points: PointCollector) -> None:
        if len(flat):
            x, f, g = points.forms.field().at(flat, NO_TAGS)
            status, norm = np.full(len(x), LaneStatus.CONVERGED), g.abs().amax(1)
            _add_each(points, LocalResult(x, f, status, norm, norm))
        _add_each(points, points.solve(task.x0, _PROBLEM, deflate=len(flat) > 0))

    with solver_modes(x0):
        task = _read(fun, x0, keywords)
        flat = _read_known(known, task)
        return _collect(task, deflate)


def cnmdtm(
    fun: Callable[..., Any], x0: Any, *, max_points: int | None = None, **keywords: Any
) -> Points:
    """Algorithm 3: Algorithm 2 again and again, from the paper's six starts and then from `x0`.

    Parameters
    ----------
    max_points
        Stop at this many points. The default is 50, or 21 beyond 200 variables.

    Returns
    -------
    Points
        The stationary points found. The first is the paper's approximate global minimum.
    """
    cap = checks.read_limit(max_points, "max_points", 1, whole=True)

    def exhaust(points: PointCollector) -> None:
        while len(points.unfinished):
            points.advance()
        if points.count[0] >= points.max_points:
            points.objective.budget.stop(Status.MAX_POINTS)

    with solver_modes(x0):
        task = _read(fun, x0, keywords)
        return _collect(task, exhaust, cap if max_points else default_max_points(task.layout.n))


def qge(fun: Callable[..., Any], x0: Any, known: Any = None, **keywords: Any) -> Result:
    """Algorithm 4: evolve `known` and the published seeds by midpoints, and refine the best.

    Parameters
    ----------
    known
        Points to start from: `Points`, or the structure of `x0` with a leading dimension.

    Returns
    -------
    Result
        As from `minimize`.
    """
    with solver_modes(x0):
        task = _read(fun, x0, keywords, "paper")
        flat = _read_known(known, task)
        curvature = task.open()
        search = PaperSearch(curvature, task.options, task.gtol)
        with suppress(SearchStopped):
            x, f = search.objective.values(flat, NO_TAGS) if len(flat) else (flat, flat[:, 0])
            search.begin_evolution(Pool(x[None], f[None], f[None]))
        local = LocalRun(task, curvature, search)
        return run_to_end(MinimizeRun(Partition(task), local, build_result, final_result))


def _read(
    fun: Callable[..., Any], x0: Any, keywords: dict[str, Any], method: str = "paper-stage"
) -> Task:
    for name in keywords:
        if name not in _KEYWORDS:
            raise TypeError(f"There is no keyword `{name}`. Choose from {', '.join(_KEYWORDS)}.")
    return read_task(fun, x0, method=method, progress=False, **keywords)


def _read_known(known: Any, task: Task) -> Tensor:
    """Check `known`, and flatten it to (k, n)."""
    layout = task.layout
    if known is None:
        return task.x0[:0]
    tree = known.x if isinstance(known, Points) else known
    first = as_tensor(layout.pair_up(tree, "known")[0], "known", None, None)
    if first.shape[1:] != layout.leaves[0].shape or first.ndim == 0:
        raise ValueError(
            f"`known` has shape {tuple(first.shape)}. Stack points of the shape of `x0`, "
            f"{layout.leaves[0].shape}, along a leading dimension."
        )
    flat = layout.flatten_point(tree, "known", (len(first),)).detach().clone()
    if not flat.isfinite().all():
        raise ValueError("`known` holds NaN or infinity. Give finite points.")
    return flat


def _solve_from(points: PointCollector, x: Tensor) -> None:
    _add_each(points, points.solve(x, _PROBLEM, deflate=False))


def _add_each(points: PointCollector, ends: LocalResult) -> None:
    for lane in range(len(ends.x)):
        points.add(LocalResult._make(t[lane : lane + 1] for t in ends), _PROBLEM)


def _collect(task: Task, work: Callable[[PointCollector], None], cap: float = math.inf) -> Points:
    """Run `work` as one generation, and report what it found before it or a budget ended."""
    points = PointCollector(task.open(), task.options, task.gtol, cap)
    objective = points.objective

    def advance() -> None:
        work(points)
        finite = objective.best.read().rank[0] < math.inf
        objective.budget.stop(Status.SETTLED if finite else Status.NONFINITE)

    return run_to_end(Run(task, objective, advance, lambda: _found(task, points)))


def _found(task: Task, points: PointCollector) -> Points:
    budget = points.objective.budget
    order = points.found.f[0].argsort(stable=True)[: points.count[0]]
    return Points(
        task.layout,
        *(tensor[0, order] for tensor in points.found),
        status=Status(budget.status[0]),
        nfev=budget.nfev,
        nhev=budget.nhev,
        classify=classifier(task),
    )
