"""A custom method for `scipy.optimize.minimize`."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api import checks
from .._api.minimize import minimize
from .._options import Options
from .._points import Points
from .._problem.bounds import Bounds
from .._result import Result
from .._status import Status
from ._numpy import PointByPoint, to_array, to_tensor

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_KEYWORDS = (
    *("method", "gtol", "target", "max_evals", "max_time", "patience", "seed", "progress"),
    *("starts", "catch"),
)
_SYNONYMS = {"tol": "gtol", "maxfev": "max_evals", "maxfun": "max_evals"}
# The search cannot see what NumPy code costs, so the adapter sets its width and its default budget.
_LANES, _DEFAULT_CALLS, _DEFAULT_GRADIENTS = 4, 200_000, 1000
# SciPy's `status`. Its own methods also report a stop by the callback as 99.
_SUCCESS, _OUT_OF_BUDGET, _NO_MINIMUM, _STOPPED_BY_CALLBACK = 0, 1, 2, 99
_CUT_SHORT = (Status.MAX_EVALS, Status.MAX_TIME, Status.CALLBACK, Status.MAX_WORK)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> "OptimizeResult":
    """Search globally through `scipy.optimize.minimize(fun, x0, method=scipy_method)`.

    The functions are NumPy code. They get one float64 point at a time, always inside `bounds`.

    Parameters
    ----------
    fun, x0, args, bounds, constraints
        As in SciPy, in any of its forms.
    jac
        The gradient. Without it, central differences cost 2n more calls at each point.
    hess, hessp
        Used for Newton steps, if they are functions and there are no constraints.
    callback
        `callback(xk)` or `callback(intermediate_result)`, after each generation. It may raise
        `StopIteration`. `callback(xk, state)` also stops by returning `True`.
    **options
        SciPy's `tol` (read as `gtol`), `maxiter` (generations), `maxfev`, `maxfun` and `disp`;
        `method`, `gtol`, `target`, `max_evals`, `max_time`, `patience`, `seed`, `progress`,
        `starts` and `catch` of `torch_cnmge.minimize`; and the fields of `Options`. Any other gives
        an `OptimizeWarning`. As in SciPy, no error is caught by default. With no budget and no
        `patience`, the cap is 200,000 calls or 1,000 gradients, whichever is more.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `jac`, `success`, `message`, `nfev`, `njev`, `nhev`, `nit` and `maxcv`,
        and the distinct minima met as `xl` and `funl`. `status` is 0 on success, 1 if a budget
        ended the run first, 2 if no minimum was found, and 99 if `callback` stopped it.

    Examples
    --------
    >>> from scipy import optimize
    >>> from torch_cnmge.interop import scipy_method
    >>> def tilted(x):
    ...     return x[0] ** 4 - 16 * x[0] ** 2 + 5 * x[0]
    >>> optimize.minimize(tilted, [3.0], method=scipy_method).x.round(2).tolist()
    [-2.9]
    """
    from . import _scipy_problem as problem  # It imports SciPy.

    checks.check_callable(fun, "fun")
    checks.check_callable(callback, "callback", optional=True)
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1 or start.dtype.kind == "c":
        raise ValueError("`x0` must be a real vector. Flatten it, and reshape inside `fun`.")
    lower, upper = problem.read_bounds(bounds, len(start))
    conditions = problem.read_constraints(constraints, lower, upper)
    maxiter = checks.read_limit(options.pop("maxiter", None), "maxiter", 1, whole=True)
    display = options.pop("disp", False)
    keywords = _read_options(options, problem.warn_of)
    if maxiter == np.inf and not keywords.keys() & {"max_evals", "max_time", "patience"}:
        calls_per_gradient = 1 if callable(jac) else 2 * len(start) + 1
        keywords["max_evals"] = max(_DEFAULT_CALLS, _DEFAULT_GRADIENTS * calls_per_gradient)
    max_time = checks.read_stop(keywords.get("max_time"), "max_time")
    args = args if isinstance(args, tuple) else (args,)
    fun, jac, hess, hessp = (problem.with_args(f, args) for f in (fun, jac, hess, hessp))
    loop = PointByPoint(fun, jac, max_time)
    if conditions:  # The Hessian of `fun` lacks the curvature of the constraints.
        hess = hessp = None
    is_stopped, generations = False, 0

    def after_generation(result: Result) -> bool:
        nonlocal is_stopped, generations
        if result.nit == generations:  # SciPy's callbacks expect one call for each iteration.
            return False
        generations = result.nit
        is_stopped = callback is not None and _callback_stops(callback, _convert(result))
        return is_stopped or result.nit >= maxiter

    result = minimize(
        x0=to_tensor(start),
        bounds=Bounds(lower, upper),
        constraints=conditions,
        callback=after_generation if callback is not None or maxiter < np.inf else None,
        **problem.read_objective(loop, hess, hessp, len(start)),
        **keywords,
    )
    answer = _convert(result)
    if is_stopped:
        message = "`callback` stopped the search."
        answer.update(success=False, status=_STOPPED_BY_CALLBACK, message=message)
    elif result.status is Status.CALLBACK:
        answer.message = "`maxiter` generations are done. Raise it to search for longer."
    answer.nfev, answer.nhev = answer.nfev - loop.skipped, loop.nhev
    if callable(jac):
        answer.njev = answer.nfev
    if display:
        print(f"{answer.message}\n    fun: {answer.fun}  nit: {answer.nit}  nfev: {answer.nfev}")
    return answer


def _read_options(options: dict[str, Any], warn: Callable[[str], None]) -> dict[str, Any]:
    # SciPy may pass parameters that it gains later, as None. Only `seed` gives None a meaning.
    given = {key: value for key, value in options.items() if value is not None or key == "seed"}
    for synonym, name in _SYNONYMS.items():
        if synonym in given:
            given.setdefault(name, given.pop(synonym))
    keywords = {name: given.pop(name) for name in _KEYWORDS if name in given}
    settings = {f.name: given.pop(f.name) for f in fields(Options) if f.name in given}
    if given:
        warn(f"Unknown solver options: {', '.join(given)}. See help(scipy_method).")
    # `minimize` sees only the adapter, and would take the user's own `raise` for a library's.
    keywords.setdefault("catch", ())
    if keywords.get("method") != "paper":
        settings.setdefault("lanes", _LANES)
    return {**keywords, "options": Options(**settings)}


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    if sys.version_info >= (3, 14):  # An annotation may name a type that is not imported.
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)


def _callback_stops(callback: Callable[..., Any], state: "OptimizeResult") -> bool:
    """Call a callback that has any of SciPy's signatures. Returns whether it asked to stop."""
    try:
        parameters = _signature(callback).parameters.values()
    except ValueError:  # Some built-ins have no signature.
        parameters = inspect.Signature().parameters.values()
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = [p for p in parameters if p.default is p.empty and p.kind in positional]
    try:
        if [p.name for p in parameters] == ["intermediate_result"]:
            callback(intermediate_result=state)
        elif len(required) == 2:  # The signature of trust-constr, which stops by returning True.
            return bool(callback(state.x.copy(), state))
        else:
            callback(state.x)
    except StopIteration:
        return True
    return False


def _convert(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    assert isinstance(result.minima, Points)
    failure = _OUT_OF_BUDGET if result.status in _CUT_SHORT else _NO_MINIMUM
    return OptimizeResult(
        x=to_array(result.x),
        fun=float(result.fun),
        jac=to_array(result.grad),
        success=result.success,
        status=_SUCCESS if result.success else failure,
        message=result.message,
        nfev=result.nfev,
        njev=result.njev,
        nhev=result.nhev,
        nit=result.nit,
        maxcv=float(result.maxcv),
        xl=to_array(result.minima.x),
        funl=to_array(result.minima.fun),
    )
