"""`stationary_points` and `roots`."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, Literal

import torch
from torch import Tensor

from .._backends.context import solver_modes
from .._evaluate import RUNNING, SearchStopped
from .._evaluate.budget import Budget
from .._evaluate.residual import Residual
from .._landscape.descents import join_minima
from .._landscape.key import Key
from .._landscape.search import LandscapeSearch
from .._linalg import Dense
from .._local import Field, GradientField
from .._local.stationary.field import ResidualField
from .._local.stationary.spectrum import UNKNOWN, count_unsymmetric
from .._options import Options
from .._points import Connector, Points
from .._problem.outputs import read_jacobian, read_residual
from .._problem.tags import NO_TAGS
from .._run import Task, run_to_end
from .._run.loop import Run
from .._status import Status
from .._trees import Function
from .._verify.stationary.verified import Verified
from . import checks
from .arguments import read_task

# A sparse pattern is sought beyond these numbers of variables.
_LARGEST_DENSE = 100
_LARGEST_STEERED = 300  # If saddles of one index are wanted, as the dense search can steer to them.
_LEAST_SPARSE = 32  # If dense matrices do not fit in memory.


def stationary_points(
    fun: Function,
    x0: Any,
    *,
    index: int | None = None,
    key: Function | None = None,
    max_points: float | None = None,
    args: Any = (),
    bounds: Any = None,
    starts: Sequence[Any] | Callable[[], Any] | None = None,
    jac: Function | Literal[True, "finite-difference"] | None = None,
    hess: Function | Literal["exact", "finite-difference"] | None = None,
    catch: type[Exception] | Sequence[type[Exception]] | None = None,
    samples: int | None = None,
    vectorized: bool | None = None,
    compile: bool = False,
    gtol: float | None = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    patience: float | None = None,
    seed: int | torch.Generator | None = 0,
    callback: Callable[[Points], Any] | None = None,
    progress: bool | None = None,
    options: Options | None = None,
) -> Points:
    """Search for all the points where the gradient of `fun` is zero: minima, saddles and maxima.

    The other arguments are those of `minimize`. Beyond 100 variables, a sparse Hessian is detected.

    Parameters
    ----------
    index
        Search only for points with this many negative eigenvalues: 0 for minima, 1 for the passes
        between them.
    key
        `key(x)`, written for one point, returns a tensor that is equal for equivalent points, so
        that they are reported once. For a cluster, its sorted pair distances.
    max_points
        Stop at this many points. `None` is 5,000, or with no `key` 200 that have zero modes.
    bounds
        The region to search. A minimum that is held by a bound is not a stationary point.
    gtol
        Accept a point if no entry of its gradient exceeds this. By default the gradient must be
        as small as rounding and the noise of `fun` allow.
    patience
        Generations without a new point before stopping. `None` waits longer after a long search.
    callback
        `callback(points)` after each generation. Returning `True` or raising `StopIteration` stops.

    Returns
    -------
    Points
        Each is verified and appears once. Nothing can certify that there are no others.

    Raises
    ------
    Interrupted
        On Ctrl-C. Its `result` is the points so far.

    Examples
    --------
    >>> import torch, torch_cnmge
    >>> points = torch_cnmge.stationary_points(lambda x: (x**4 - x**2).sum(), torch.ones(2))
    >>> len(points), len(points.minima), len(points.saddles)
    (9, 4, 4)
    """
    return _search(make_field=_gradient_field, **locals())


def roots(
    fun: Function,
    x0: Any,
    *,
    key: Function | None = None,
    max_points: float | None = None,
    args: Any = (),
    bounds: Any = None,
    starts: Sequence[Any] | Callable[[], Any] | None = None,
    jac: Function | Literal[True, "finite-difference"] | None = None,
    catch: type[Exception] | Sequence[type[Exception]] | None = None,
    samples: int | None = None,
    vectorized: bool | None = None,
    compile: bool = False,
    gtol: float | None = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    patience: float | None = None,
    seed: int | torch.Generator | None = 0,
    callback: Callable[[Points], Any] | None = None,
    progress: bool | None = None,
    options: Options | None = None,
) -> Points:
    """Search for all the solutions of the square system `fun(x) = 0`.

    The other arguments are those of `stationary_points`.

    Parameters
    ----------
    fun
        `fun(x, *args)` returns as many numbers as `x0` holds, in a tensor or nested containers.
    jac
        `None` for autograd, `True` if `fun` returns `(residual, jacobian)`, `"finite-difference"`,
        or a function that is called as `fun` is. A Jacobian is n x n, with a row for each equation.
    gtol
        Accept a point if no entry of its residual exceeds this.

    Returns
    -------
    Points
        `fun` is the norm of each residual. Empty if no root was found.

    Examples
    --------
    >>> import torch, torch_cnmge
    >>> found = torch_cnmge.roots(lambda x: x**3 - 4 * x, 1.0)
    >>> sorted(round(root) for root in found.x.tolist())
    [-2, 0, 2]
    """
    return _search(make_field=_residual_field, index=None, **locals())


def _search(
    *,
    make_field: Callable[[Task], Field],
    index: int | None,
    key: Function | None,
    max_points: float | None,
    **shared: Any,
) -> Points:
    checks.check_callable(key, "key", optional=True)
    if max_points is not None:
        max_points = checks.read_limit(max_points, "max_points", 1, whole=True)
    with solver_modes(shared["x0"]):
        task = read_task(method="landscape", **shared)
        task = task.with_constants_at(task.x0)
        _check_index(index, task.layout.n)
        if task.hess == "hvp":
            raise ValueError("This search takes matrices, so `hess` cannot be 'hvp'. Leave it out.")
        names = None
        if key is not None:
            wrapped = key if task.module is None else task.module.wrap(key)
            names = Key(wrapped, task.layout, task.space().x0)
        field = make_field(task)
        _choose_form(field, task, index)
        settings = task.patience, task.gtol, task.options.lanes, task.seed, task.starts
        search = LandscapeSearch(field, index and int(index), names, max_points, *settings)
        connect = _connector(task, names) if field.symmetric else None

        def result() -> Points:
            return _points(task, search.wanted(), search.budget, connect)

        return run_to_end(
            Run(task, field.gate, search.advance, result, lambda: f"points={search.count()}")
        )


def _choose_form(field: Field, task: Task, index: int | None) -> None:
    """Make a large `field` sparse if it can be. Otherwise its dense matrices must fit."""
    space, largest = field.gate.space, _LARGEST_STEERED if index else _LARGEST_DENSE
    if space.n > (largest if field.lanes_that_fit() else _LEAST_SPARSE):
        other = space.project(space.x0 + space.size * (space.irregular() - 1.5), NO_TAGS)
        try:
            field.use_band(field.find_band([(space.x0, NO_TAGS), (other, NO_TAGS)]))
        except SearchStopped:  # The search will end before it forms a matrix.
            return
    if isinstance(field.form, Dense):
        _check_dense(task, "with no sparse pattern this search")


def _points(
    task: Task, found: Verified, budget: Budget, connect: Connector | None = None
) -> Points:
    running = budget.status[0] == RUNNING
    return Points(
        *(task.layout, found.x, found.f, found.grad_norm),
        status=Status.CALLBACK if running else Status(budget.status[0]),
        nfev=budget.nfev,
        nhev=budget.nhev,
        spectrum=None if (found.index == UNKNOWN).any() else (found.index, found.zero_modes),
        classify=partial(_classify_roots, task, found.x, found.zero_modes),
        connect=connect,
        running=bool(running),
    )


def _classify_roots(
    task: Task, known: Tensor, zero_modes: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """Classify `x`, some of the `known` roots, whose sparse Jacobians are far from symmetric."""
    _check_dense(task, "`index` of these roots")
    with solver_modes(task.x0):
        field, index, counts = _residual_field(task.unlimited()), [], []
        for point in x.clone().split(1):
            counts.append(zero_modes[(known == point).all(1)][:1])
            index.append(count_unsymmetric(field, field.linearise(point)[1], counts[-1]))
        return torch.cat(index), torch.cat(counts)


def _connector(task: Task, key: Key | None) -> Connector:
    def run(minima: Tensor, saddles: Tensor) -> tuple[Points, Tensor]:
        _check_dense(task, "`connections`")
        with solver_modes(task.x0):
            field = _gradient_field(task.unlimited())
            found, pairs = join_minima(field, key, task.gtol, minima.clone(), saddles.clone())
            field.gate.budget.stop(Status.SETTLED)
            return _points(task, found, field.gate.budget), pairs

    return run


def _gradient_field(task: Task) -> GradientField:
    return GradientField(task.open(), precise=True)


def _residual_field(task: Task) -> ResidualField:
    if task.box is not None and (task.box.lower == task.box.upper).any():
        raise ValueError(
            "`bounds` fix a variable, which leaves more equations than unknowns. Take it out of "
            "`x0`, along with one equation."
        )
    readers = partial(read_residual, task.layout), partial(read_jacobian, task.layout)
    fun, jac = task.with_derivative(*readers)
    residual = Residual(fun, task.space(), task.budget(), task.memory, jac)
    residual.inspect()
    return ResidualField(residual)


def _check_index(index: Any, n: int) -> None:
    if index is None:
        return
    if not checks.is_number(index, Integral):
        raise TypeError(f"`index` must be an integer or None, not {index!r}.")
    if not 0 <= int(index) <= n:
        raise ValueError(
            f"`index` counts negative eigenvalues, so with {n} variables it must be from 0 to {n}; "
            f"got {index}."
        )


def _check_dense(task: Task, job: str) -> None:
    needed = Dense(task.layout.n).numbers * task.layout.dtype.itemsize
    if needed > task.memory:
        raise ValueError(
            f"`x0` has {task.layout.n:,} variables, and {job} takes dense matrices, which "
            f"need about {needed / 2**20:,.0f} MiB. Allow that with "
            f"options=Options(max_memory={1.1 * needed:.1e}), or search in fewer variables."
        )
