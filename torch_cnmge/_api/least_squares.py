"""`least_squares` and `least_squares_batch`."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch

from .._arrays import to_host
from .._options import Options
from .._problem.constraints import Constraint
from .._problem.fitting import Fit
from .._result import Result
from .._run import Task
from .._search.default import Recipe
from .._status import Status
from .._trees import Function
from . import checks
from .minimize import minimize_with
from .missing import with_missing_marked

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_NAN_IN_DATA = (
    "Most likely the data hold NaN or infinity. Pass nan_policy='omit' to leave out the samples "
    "that are NaN."
)


def least_squares(
    fun: Function,
    x0: Any,
    *,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] = "linear",
    f_scale: float = 1,
    absolute_sigma: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    args: Any = (),
    bounds: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    starts: Sequence[Any] | Callable[[], Any] | None = None,
    jac: Function | Literal[True, "finite-difference"] | None = None,
    catch: type[Exception] | Sequence[type[Exception]] | None = None,
    vectorized: bool | None = None,
    gtol: float | None = None,
    target: float | torch.Tensor | None = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    patience: float | None = None,
    seed: int | torch.Generator | None = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    differentiable: bool = False,
    group: "ProcessGroup | None" = None,
    options: Options | None = None,
) -> Result:
    """Search for the best fit: the lowest sum of squares of the residuals that `fun` returns.

    The search is that of `minimize`, with Levenberg-Marquardt as its local solver. The keywords
    are those of `minimize`, except:

    Parameters
    ----------
    fun
        `fun(x, *args)` returns the residuals of one point: a tensor of any shape, or nested
        containers of them. A complex entry counts as two. Divide each by its standard deviation,
        if those differ.
    loss
        As in SciPy: the sum is of `f_scale**2 * rho((r / f_scale)**2)`, with rho(z) = z for
        `"linear"`. The others give outliers less weight.
    f_scale
        The size of a residual from which it counts as an outlier.
    absolute_sigma
        Whether the residuals are already divided by their true standard deviations. If so, the
        errors are not rescaled by the scatter of the residuals.
    nan_policy
        `"omit"`: a residual whose data are NaN counts for nothing. A NaN that the model makes at
        a trial point still rejects that point.
    jac
        `None` for autograd, `"finite-difference"`, a function that returns the m x n Jacobian over
        the flattened residuals and variables, or `True` if `fun` returns `(residuals, Jacobian)`.

    Returns
    -------
    Result
        `fun` is the sum, not halved. The result has `residuals`, `covariance`, `stderr`,
        `propagate` and `intervals`. An undetermined variable has an infinite error.

    Raises
    ------
    ValueError
        If some residuals are NaN at every point, as when the data hold NaN and are not omitted.

    Examples
    --------
    >>> import torch, torch_cnmge
    >>> t = torch.linspace(0, 3, 40, dtype=torch.float64)
    >>> y = 2 * torch.sin(5 * t) + 0.1 * torch.cos(77 * t * t)
    >>> fit = torch_cnmge.least_squares(lambda p: p[0] * torch.sin(p[1] * t) - y, t.new_ones(2))
    >>> print(f"{fit.x[1].abs():.2f} ± {fit.stderr[1]:.3f}")
    5.00 ± 0.005
    """
    return _fit(is_batch=False, **locals())


def least_squares_batch(
    fun: Function,
    x0: Any,
    *,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] = "linear",
    f_scale: float = 1,
    absolute_sigma: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    args: Any = (),
    bounds: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    starts: Sequence[Any] | Callable[[], Any] | None = None,
    jac: Function | Literal[True, "finite-difference"] | None = None,
    catch: type[Exception] | Sequence[type[Exception]] | None = None,
    vectorized: bool | None = None,
    gtol: float | None = None,
    target: float | torch.Tensor | None = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    patience: float | None = None,
    seed: int | torch.Generator | None = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    differentiable: bool = False,
    group: "ProcessGroup | None" = None,
    options: Options | None = None,
) -> Result:
    """Make many independent fits in the same batched calls.

    `fun` is as in `least_squares`, for one point of one problem. The problems are given as in
    `minimize_batch`. For fits of different lengths, pad the data with NaN and pass
    `nan_policy="omit"`. Otherwise a fit whose data hold NaN ends as `NONFINITE`, by itself.

    Returns
    -------
    Result
        `residuals`, `covariance` and `stderr` also have the problems along dimension 0.
    """
    return _fit(is_batch=True, **locals())


def _fit(fun: Function, x0: Any, **shared: Any) -> Result:
    own = [shared.pop(name) for name in ("loss", "f_scale", "absolute_sigma", "nan_policy")]
    result = minimize_with(Recipe(), fun, x0, adapt=partial(_as_fit, *own), **shared)
    failed = np.flatnonzero(to_host(torch.as_tensor(result.status)) == Status.NONFINITE)
    if len(failed) and shared["is_batch"]:
        remark = f" No point gave finite residuals in problem {failed[0]}. {_NAN_IN_DATA}"
        return replace(result, message=result.message + remark)
    if len(failed):
        raise ValueError(
            f"`fun` gave residuals that are not finite at all {result.nfev:,} points that were "
            f"tried{_places(result.residuals)}. {_NAN_IN_DATA}"
        )
    return result


def _as_fit(loss: str, f_scale: float, absolute_sigma: bool, nan_policy: str, task: Task) -> Task:
    """From a task whose `fun` gives residuals, to one whose `fun` gives their loss."""
    checks.check_choices(loss=loss, absolute_sigma=absolute_sigma, nan_policy=nan_policy)
    f_scale = checks.read_positive(f_scale, "f_scale", "a positive number")
    own_jac = None if isinstance(task.jac, str) else task.jac
    if own_jac is not None and task.layout.has_charts:
        raise ValueError("`jac` cannot be your own where `x0` is on a manifold. Leave it out.")
    lengths: set[int] | None = set() if task.is_batch else None
    fit = Fit(task.fun, own_jac, task.layout, loss, f_scale, absolute_sigma, lengths=lengths)
    # Given the user's Jacobian, `fit.value` returns the gradient too.
    task = replace(task, fun=fit.value, jac=task.jac if own_jac is None else True, fit=fit)
    return with_missing_marked(task) if nan_policy == "omit" else task


def _places(residuals: Any) -> str:
    """Words for an error, which say which residuals are not finite."""
    if not isinstance(residuals, torch.Tensor) or not residuals.ndim:
        return ""
    places = np.argwhere(~np.isfinite(to_host(residuals))).tolist()
    shown = ", ".join(map(str, places[:5])) + ", ..." * (len(places) > 5)
    return f" ({len(places)} of {residuals.numel()} at `x0`: {shown})" if places else ""
