"""The global search as a `torch.optim.Optimizer`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ._api import checks
from ._api.minimize import minimize_with
from ._options import Options
from ._problem.bounds import Bounds
from ._problem.buffers import buffers_restored
from ._problem.draws import SEED_STRIDE
from ._problem.layout import as_tensor
from ._result import Result
from ._search.default import Recipe

__all__ = ["CNMGE"]

# The settings that must be the same in every parameter group.
_LIMITS = ("gtol", "target", "max_evals", "max_time", "patience")
_SHARED = ("method", *_LIMITS, "seed", "progress", "options")


class CNMGE(torch.optim.Optimizer):
    """An optimiser whose `step(closure)` is one whole global search.

    A closure can only be called for one point at a time. `torch_cnmge.minimize(fun, module)`
    evaluates many points in each call, and is much faster.

    Parameters
    ----------
    params
        Tensors, or groups of them, on one device. Those that do not require grad stay fixed.
    bounds
        `Bounds(lower, upper)` or `(lower, upper)`. Each side is `None`, a number, or a tensor that
        broadcasts to every parameter. It is the one setting that may differ between groups.
    method, gtol, target, max_evals, max_time, patience, seed, progress, options
        As in `minimize`. Budgets are for each step, and each step draws new random numbers.
    starts, catch, samples
        As in `minimize`; a start is a list over the parameters that vary. `state_dict` leaves these
        three out, so pass them again to an optimiser that loads it.

    Attributes
    ----------
    result : Result or None
        The result of the last step. Its `x` is a list over the parameters that vary.

    Examples
    --------
    >>> import torch, torch_cnmge
    >>> x = torch.tensor(3.0, requires_grad=True)
    >>> optimizer = torch_cnmge.optim.CNMGE([x])
    >>> loss = optimizer.step(lambda: x**4 - 16 * x**2 + 5 * x)
    >>> round(x.item(), 2)
    -2.9
    """

    result: Result | None = None
    _unsaved: Mapping[str, Any] = MappingProxyType({})  # The settings that `state_dict` leaves out.

    def __init__(
        self,
        params: Iterable[Any],
        *,
        bounds: Any = None,
        method: Literal["auto", "paper"] = "auto",
        gtol: float | None = None,
        target: float | None = None,
        max_evals: float | None = None,
        max_time: float | None = None,
        patience: float | None = None,
        seed: int | torch.Generator | None = 0,
        progress: bool | None = None,
        options: Options | None = None,
        starts: Sequence[Any] | Callable[[], Any] | None = None,
        catch: type[Exception] | Sequence[type[Exception]] | None = None,
        samples: int | Literal["fresh"] | None = None,
    ) -> None:
        checks.check_choices(method=method, progress=progress)
        limits = dict(zip(_LIMITS, (gtol, target, max_evals, max_time, patience), strict=True))
        for name, value in limits.items():
            checks.read_stop(value, name)
        # Plain values only, so that `torch.load` accepts a saved state with weights_only=True.
        defaults = {
            "bounds": _read_bounds(bounds),
            "method": method,
            **{name: _plain(value) for name, value in limits.items()},
            "seed": None if seed is None else checks.read_seed(seed),
            "progress": progress,
            "options": {k: _plain(v) for k, v in asdict(checks.read_options(options)).items()},
        }
        super().__init__(params, defaults)
        given = {"starts": starts, "catch": catch, "samples": samples}
        self._unsaved = {name: value for name, value in given.items() if value is not None}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_unsaved": dict(self._unsaved)}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with their own `bounds` if the group has any."""
        if isinstance(param_group, dict) and "bounds" in param_group:
            param_group = {**param_group, "bounds": _read_bounds(param_group["bounds"])}
        if isinstance(param_group, dict) and self.param_groups:
            # After `load_state_dict`, the groups' settings are newer than the defaults.
            first = self.param_groups[0]
            param_group = {name: first[name] for name in _SHARED} | param_group
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Search from the current values, and leave the best in the parameters.

        On any exception the parameters are put back. Their `.grad` is always left as it was, and
        so are the running statistics of the modules that the closure calls.

        Parameters
        ----------
        closure
            Returns the loss, and may or may not call `backward()` on it. If it draws from
            torch's generator, its mean is minimised.

        Returns
        -------
        Tensor
            The loss at the new values.
        """
        if not callable(closure):
            raise TypeError(
                "CNMGE needs `closure`, a function that returns the loss: step(closure)."
            )
        settings = self._settings()
        limits = self._bounds_by_parameter()
        params, (lower, upper) = list(limits), zip(*limits.values(), strict=True)
        # Torch keeps state by parameter, so the count of steps is stored with the first one.
        state = self.state[next(param for group in self.param_groups for param in group["params"])]
        steps = state.get("step", 0)
        if settings["seed"] is not None:
            settings["seed"] += steps * SEED_STRIDE

        objective = _ClosureObjective(params, closure)
        final, grads = [p.detach().clone() for p in params], [p.grad for p in params]
        try:
            result = minimize_with(
                Recipe(),
                objective,
                params,
                adapt=lambda task: replace(task, is_of_parameters=True),
                jac=True,
                bounds=Bounds(list(lower), list(upper)),
                vectorized=False,
                **settings,
            )
            final = result.x
        finally:
            _assign(params, final)
            for param, grad in zip(params, grads, strict=True):
                param.grad = grad
        self.result, state["step"] = result, steps + 1
        return result.fun

    def _settings(self) -> dict[str, Any]:
        first, *others = self.param_groups
        for name in _SHARED:
            if any(group[name] != first[name] for group in others):
                raise ValueError(
                    f"`{name}` differs between parameter groups, but one search covers them all. "
                    "Pass it to CNMGE itself."
                )
        settings = {name: first[name] for name in _SHARED}
        if isinstance(first["options"], dict):
            settings["options"] = Options(**first["options"])
        return {**settings, **self._unsaved}

    def _bounds_by_parameter(self) -> dict[Tensor, tuple[Any, Any]]:
        """The lower and upper limit of each parameter that varies."""
        limits = {}
        for group in self.param_groups:
            sides = _read_bounds(group["bounds"])
            for param in group["params"]:
                if not param.requires_grad:
                    continue
                if torch.finfo(param.dtype).bits < 32:
                    raise TypeError(
                        "`params` holds a tensor in half precision, which cannot resolve a "
                        "minimum. Keep it in float32, and use autocast inside the closure."
                    )
                limits[param] = sides
        if not limits:
            raise ValueError(
                "No tensor in `params` requires grad. Set it on those that should vary."
            )
        return limits


def _read_bounds(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        return _plain(bounds.lower), _plain(bounds.upper)
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError("`bounds` must be Bounds(lower, upper), or a pair (lower, upper).")
    return _plain(bounds[0]), _plain(bounds[1])


def _plain(value: Any) -> Any:
    """NumPy's arrays and numbers as tensors and Python's numbers."""
    if isinstance(value, (list, tuple)):
        return type(value)(map(_plain, value))
    if isinstance(value, (np.ndarray, np.generic)):
        return as_tensor(value, "bounds", None, "cpu") if value.ndim else value.item()
    return value


@torch.no_grad()
def _assign(params: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for param, value in zip(params, values, strict=True):
        param.copy_(value)
    torch.clear_autocast_cache()  # The cache may hold casts of the old values.


class _ClosureObjective:
    """A closure as a function that returns its value and gradient."""

    def __init__(self, params: list[Tensor], closure: Callable[[], Any]) -> None:
        self._params, self._closure = params, closure
        self._is_first = True

    def __call__(self, point: list[Tensor]) -> tuple[Any, list[Tensor]]:
        params = self._params
        _assign(params, point)
        for param in params:
            param.grad = None
        with buffers_restored():
            loss = self._closure()
        if loss is None or (isinstance(loss, Tensor) and loss.numel() != 1):
            raise ValueError("`closure` must return the loss, as one number.")
        grads: Sequence[Tensor | None] = [param.grad for param in params]
        if all(grad is None for grad in grads) and getattr(loss, "requires_grad", False):
            grads = torch.autograd.grad(loss, params, allow_unused=True)
        # After the first call, a missing gradient only means that a branch returned a constant.
        if self._is_first and all(grad is None for grad in grads):
            raise ValueError(
                "The loss from `closure` has no gradient for `params`. Compute it from them "
                "inside the closure, and return it without .item() or .detach(), or call "
                "backward() first."
            )
        self._is_first = False
        dense = [
            torch.zeros_like(param) if grad is None else grad.to_dense()
            for param, grad in zip(params, grads, strict=True)
        ]
        return loss.detach().clone() if isinstance(loss, Tensor) else loss, dense
