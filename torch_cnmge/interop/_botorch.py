"""A candidate generator for BoTorch's `optimize_acqf`."""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from .._api import checks
from .._api.minimize import minimize_batch
from .._arrays import is_system_fault
from .._options import Options
from .._problem.bounds import Bounds
from .._problem.constraints import Constraint
from .._status import warn
from .._trees import Function

Linear = tuple[Tensor, Tensor, float]  # Indices, coefficients and the right-hand side.
Nonlinear = tuple[Callable[[Tensor], Tensor], bool]  # True if it takes one point of the q.

# The keywords of `minimize_batch` that `options` may set, with their defaults. The search is kept
# short, because it runs at each step of the user's loop and its starts are already good.
_SEARCH = {"patience": 0, "gtol": 1e-4} | dict.fromkeys(("max_evals", "starts", "catch", "samples"))
_LANES = 4
# Half of what `optimize_acqf` tolerates, because its own check of the constraints rounds otherwise.
_CONSTRAINT_TOL = {torch.float64: 5e-9, torch.float32: 5e-7}


def gen_candidates(
    initial_conditions: Tensor,
    acquisition_function: Callable[[Tensor], Tensor],
    lower_bounds: float | Tensor | None = None,
    upper_bounds: float | Tensor | None = None,
    inequality_constraints: Sequence[Linear] | None = None,
    equality_constraints: Sequence[Linear] | None = None,
    nonlinear_inequality_constraints: Sequence[Nonlinear] | None = None,
    options: Mapping[str, Any] | None = None,
    fixed_features: Mapping[int, float | Tensor | None] | None = None,
    timeout_sec: float | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise an acquisition function, for `optimize_acqf(gen_candidates=gen_candidates)`.

    Each start gets a short global search, and all share the calls of the acquisition function.
    The arguments are those of BoTorch's `gen_candidates_scipy`. The random numbers follow from the
    starts, so whatever seeds those seeds the search.

    Parameters
    ----------
    initial_conditions
        The starts, (b, q, d) or (q, d).
    acquisition_function
        Maps (b, q, d) to (b,).
    lower_bounds, upper_bounds
        Numbers, or (d,).
    inequality_constraints, equality_constraints
        `(indices, coefficients, rhs)`, for a weighted sum that is at least, or equal to, `rhs`.
        Indices (k,) constrain each of the q points, and (k, 2) pick entries of the q x d set.
    nonlinear_inequality_constraints
        `(function, takes_one_point)`, for `function(x) >= 0`.
    options
        `patience`, `gtol`, `max_evals`, `starts`, `catch` and `samples` as in `minimize_batch`, the
        fields of `Options`, `with_grad=False` for differences, and `batch_limit` for the most sets
        in one call. Others, such as `maxiter`, belong to other generators and are ignored.
        `optimize_acqf` does not pass `batch_limit` on, so there it holds only if it is below
        `num_restarts` and there are no nonlinear constraints. `max_memory` always holds.
    fixed_features
        Values by column: numbers, or tensors (b,) or (b, q).
    timeout_sec
        Seconds, after which the best points so far are returned.

    Returns
    -------
    candidates : Tensor
        The best point from each start, in the shape of `initial_conditions`.
    values : Tensor
        (b,) their acquisition values.
    """
    if not isinstance(initial_conditions, Tensor) or initial_conditions.ndim not in (2, 3):
        raise ValueError("`initial_conditions` must be a tensor of shape (b, q, d) or (q, d).")
    starts = initial_conditions.detach().reshape(-1, *initial_conditions.shape[-2:])
    options = options or {}
    settings = {"lanes": _LANES, "constraint_tol": _CONSTRAINT_TOL.get(starts.dtype)}
    settings.update((f.name, options[f.name]) for f in fields(Options) if f.name in options)
    search: dict[str, Any] = {name: options.get(name, value) for name, value in _SEARCH.items()}
    limit = checks.read_limit(options.get("batch_limit"), "batch_limit", 1, whole=True)
    # `optimize_acqf` withholds `batch_limit`, but passes the starts in slices of that length. Under
    # nonlinear constraints it passes them one by one, whether or not the user has set a limit.
    is_slice = initial_conditions.untyped_storage().nbytes() > initial_conditions.nbytes
    if limit == math.inf and is_slice and not nonlinear_inequality_constraints:
        limit = len(starts)
    loss, jac = _loss(acquisition_function, limit, options.get("with_grad", True))
    result = minimize_batch(
        loss,
        starts,
        bounds=_box(starts, lower_bounds, upper_bounds, fixed_features or {}),
        constraints=[
            *(_linear(*item, equal=False) for item in inequality_constraints or ()),
            *(_linear(*item, equal=True) for item in equality_constraints or ()),
            *(Constraint(_OnLanes(*item), 0.0) for item in nonlinear_inequality_constraints or ()),
        ],
        jac=jac,
        hess="finite-difference",  # One call; GPyTorch's solves have no reliable second derivative.
        vectorized=True,
        # A target puts off the polishing of the last digits, which would triple the cost.
        target=-math.inf,
        max_time=None if timeout_sec is None else max(timeout_sec, 0.0),
        # With a fixed seed, every step of the user's loop would try the same points.
        seed=zlib.crc32(starts.cpu().double().numpy().tobytes()),
        progress=False,
        options=Options(**settings),  # type: ignore[arg-type]
        **search,
    )
    if failed := int((~result.fun.isfinite()).sum()):
        from botorch.exceptions.warnings import OptimizationWarning  # Makes BoTorch try new starts.

        warn(
            f"`acquisition_function` was nowhere finite from {failed} of {len(starts)} starts. "
            "Check the model's data and its fit.",
            OptimizationWarning,
        )
    return result.x.reshape(initial_conditions.shape), -result.fun


def _loss(acquisition: Function, limit: float, with_grad: bool) -> tuple[Function, Any]:
    """`fun` and `jac` for the search. No call of `acquisition` gets more than `limit` sets."""
    if limit == math.inf:
        return lambda x: -acquisition(x), None if with_grad else "finite-difference"

    def values(x: Tensor) -> Tensor:
        return -torch.cat([acquisition(part) for part in x.split(int(limit))])

    @torch.enable_grad()
    def values_and_gradients(x: Tensor) -> tuple[Tensor, Tensor]:
        losses, gradients = [], []
        for part in x.detach().split(int(limit)):  # Each graph is freed before the next is built.
            loss = -acquisition(part.requires_grad_())
            gradients.append(torch.autograd.grad(loss.sum(), part)[0])
            losses.append(loss.detach())
        return torch.cat(losses), torch.cat(gradients)

    return (values_and_gradients, True) if with_grad else (values, "finite-difference")


def _box(starts: Tensor, lower: Any, upper: Any, fixed: Mapping[int, Any]) -> Bounds:
    """Limits of the shape of `starts` (b, q, d). A fixed feature has equal limits."""
    d = starts.shape[-1]

    def spread(value: Any, name: str, like: Tensor, shapes: str) -> Tensor:
        tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device).detach()
        if like.ndim == 2 and tensor.ndim == 1:
            tensor = tensor.unsqueeze(1)
        try:
            return tensor.expand_as(like).clone()
        except RuntimeError:
            raise ValueError(
                f"`{name}` has shape {tuple(tensor.shape)}, for starts of shape "
                f"{tuple(starts.shape)}. Give a number, or shape {shapes}."
            ) from None

    lower = spread(-math.inf if lower is None else lower, "lower_bounds", starts, "(d,)")
    upper = spread(math.inf if upper is None else upper, "upper_bounds", starts, "(d,)")
    for column, value in fixed.items():
        if not -d <= column < d:
            raise ValueError(f"`fixed_features` names column {column}. Give one from 0 to {d - 1}.")
        start = starts[..., column]
        if value is not None:  # Older releases of BoTorch use None to keep the start's value.
            start = spread(value, "fixed_features", start, "(b,) or (b, q)")
        lower[..., column] = upper[..., column] = start
    return Bounds(lower, upper)


def _linear(indices: Tensor, coefficients: Tensor, rhs: float, *, equal: bool) -> Constraint:
    def total(x: Tensor) -> Tensor:
        picked = x[..., indices] if indices.ndim == 1 else x[..., indices[:, 0], indices[:, 1]]
        return picked @ coefficients.to(x)

    return Constraint(total, rhs, rhs if equal else math.inf)


class _OnLanes:
    """A constraint written for one point (d,) or one set (q, d), called on (lanes, q, d)."""

    def __init__(self, fun: Callable[[Tensor], Tensor], takes_one_point: bool) -> None:
        self._fun, self._takes_one_point = fun, takes_one_point
        self._vmap_works = True

    def __call__(self, x: Tensor) -> Tensor:
        rows = x.flatten(0, 1) if self._takes_one_point else x
        if self._vmap_works:
            try:
                return torch.func.vmap(self._fun)(rows).reshape(len(x), -1)
            except RuntimeError as error:
                if is_system_fault(error):
                    raise
                self._vmap_works = False  # A bug in the function surfaces below, as itself.
        return torch.stack([self._fun(row) for row in rows]).reshape(len(x), -1)
