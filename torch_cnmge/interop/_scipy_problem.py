"""SciPy's spellings of bounds, constraints and derivatives, read into those of `minimize`."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import optimize

from .._problem.constraints import Constraint
from . import _numpy
from ._numpy import NumpyFunction, PointByPoint, Pullback, to_array, to_tensor

# Beyond these numbers of variables, Newton steps use Hessian products and form no matrix.
_LARGEST_FROM_HESS = 2000
_LARGEST_FROM_HESSP = 64  # From `hessp`, a matrix costs n calls.


def warn_of(message: str) -> None:
    """Warn at the user's call of SciPy. Only for functions that `scipy_method` calls directly."""
    warnings.warn(message, optimize.OptimizeWarning, stacklevel=5)


def read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits, each (n,)."""
    try:
        if bounds is None:
            sides = (-np.inf, np.inf)
        elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            sides = (bounds.lb, bounds.ub)
        else:
            sides = tuple(zip(*bounds, strict=True))  # type: ignore[assignment]
        lower, upper = sides
        return _side(lower, -np.inf, n), _side(upper, np.inf, n)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`bounds` must be a scipy.optimize.Bounds, or one (low, high) pair for each of the "
            f"{n} variables, with None for an open end."
        ) from error


def _side(limits: Any, open_end: float, n: int) -> np.ndarray:
    items = limits if isinstance(limits, tuple) else np.atleast_1d(limits)
    numbers = [open_end if item is None else np.asarray(item, float).item() for item in items]
    return np.broadcast_to(numbers, n).copy()


def read_constraints(constraints: Any, lower: np.ndarray, upper: np.ndarray) -> list[Constraint]:
    """One constraint or several, each a dict, a LinearConstraint or a NonlinearConstraint."""
    if constraints is None:
        return []
    is_one = isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
    items = [constraints] if is_one else list(constraints)
    if any(np.any(getattr(item, "keep_feasible", False)) for item in items):
        warn_of("`keep_feasible` is ignored on constraints. Only `bounds` hold at every call.")
    result = []
    for item in items:
        fun, jac, low, high = _parts(item)
        pullback = _pullback(jac) if callable(jac) else _numpy.differenced(fun, lower, upper)
        result.append(
            Constraint(_numpy.with_jacobian(fun, pullback), np.ravel(low), np.ravel(high))
        )
    return result


def _parts(item: Any) -> tuple[NumpyFunction, Any, Any, Any]:
    """The function of a constraint, its `jac` (which may not be callable), and its limits."""
    if isinstance(item, optimize.LinearConstraint):
        return (lambda x: item.A @ x), (lambda x: item.A), item.lb, item.ub
    if isinstance(item, optimize.NonlinearConstraint):
        return item.fun, item.jac, item.lb, item.ub
    if not isinstance(item, Mapping):
        raise TypeError(
            "`constraints` must hold dicts, LinearConstraints or NonlinearConstraints, not "
            f"{type(item).__name__}."
        )
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(item.get("fun")):
        raise ValueError(
            "A dict in `constraints` needs a 'type' of 'eq' or 'ineq', and a function as 'fun'."
        )
    fun, jac = (with_args(item.get(key), item.get("args", ())) for key in ("fun", "jac"))
    return fun, jac, 0.0, 0.0 if kind == "eq" else np.inf


def with_args(fun: Any, args: Any) -> Any:
    """`fun` with its last arguments bound, or `None` if it is no function, such as "2-point"."""
    return (lambda *leading: fun(*leading, *args)) if callable(fun) else None


def _pullback(jac: NumpyFunction) -> Pullback:
    def at(x: np.ndarray) -> NumpyFunction:
        matrix = _matrix(jac(x.copy()))

        def product(weights: np.ndarray) -> np.ndarray:
            shape = (len(weights), len(x))
            if np.prod(matrix.shape) != np.prod(shape):
                raise ValueError(
                    f"A `jac` in `constraints` returned shape {matrix.shape}. Return {shape}: one "
                    "row for each entry of the constraint."
                )
            return (matrix if matrix.shape == shape else matrix.reshape(shape)).T @ weights

        return product

    return at


def _matrix(value: Any) -> Any:
    """A sparse matrix or a LinearOperator as it is, and anything else as an array."""
    is_operator = hasattr(value, "toarray") or hasattr(value, "matvec")
    return value if is_operator else np.atleast_2d(np.asarray(value, dtype=np.float64))


def read_objective(loop: PointByPoint, hess: Any, hessp: Any, n: int) -> dict[str, Any]:
    """The keywords of `minimize` that give `fun` and its derivatives, in `n` variables."""
    keywords = {"fun": loop, "jac": True if loop.jac else "finite-difference", "vectorized": True}
    if not (hess or hessp):
        return keywords
    hess, hessp = (second and loop.counted(second) for second in (hess, hessp))

    def hessian_at(x: np.ndarray) -> NumpyFunction:
        return _matrix(hess(x.copy())).dot if hess else lambda v: hessp(x.copy(), v)

    def dense(x: np.ndarray) -> np.ndarray:
        if not hess:
            return np.array([hessp(x.copy(), axis) for axis in np.eye(n)])
        matrix = _matrix(hess(x))
        return matrix.copy() if isinstance(matrix, np.ndarray) else matrix @ np.eye(n)

    if loop.jac and n > (_LARGEST_FROM_HESS if hess else _LARGEST_FROM_HESSP):
        twice_differentiable = _numpy.with_hessian(loop.fun, loop.jac, hessian_at)
        return {"fun": twice_differentiable, "hess": "hvp", "vectorized": False}
    return {**keywords, "hess": lambda x: to_tensor([dense(row) for row in to_array(x)])}
