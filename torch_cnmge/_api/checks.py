"""Checks on the plain arguments of the entry points. All run before any evaluation."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._options import Options
from .._problem.constraints import Constraint
from .._problem.fitting import LOSSES
from .._problem.layout import Layout, as_tensor

_DEFAULT_OPTIONS = Options()
_CHOICES: dict[str, tuple[Any, ...]] = {
    "method": ("auto", "paper"),
    "jac": (None, True, "finite-difference"),
    "hess": (None, "exact", "finite-difference", "hvp"),
    "loss": tuple(LOSSES),
    "nan_policy": ("raise", "omit"),
    **dict.fromkeys(("vectorized", "progress"), (None, True, False)),
    **dict.fromkeys(("compile", "differentiable", "likelihood", "absolute_sigma"), (False, True)),
}


def check_callable(value: Any, name: str, optional: bool = False) -> None:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"`{name}` must be a function, not {type(value).__name__}.")


def check_choices(**keywords: Any) -> None:
    """Each keyword must have one of its `_CHOICES`. `jac` and `hess` may also be functions."""
    for name, value in keywords.items():
        choices, takes_function = _CHOICES[name], name in ("jac", "hess")
        is_listed = any(type(value) is type(choice) and value == choice for choice in choices)
        if not (is_listed or (takes_function and callable(value))):
            allowed = ", ".join(map(repr, choices)) + (", or a function" if takes_function else "")
            raise ValueError(f"`{name}` must be one of {allowed}; got {value!r}.")


def is_number(value: Any, kind: type = Real) -> bool:
    """Whether `value` is of this `kind`. A bool does not count, though Python makes it an int."""
    return isinstance(value, kind) and not isinstance(value, bool)


def read_positive(value: Any, name: str, wanted: str, below: float = math.inf) -> float:
    """A number strictly between 0 and `below`. `wanted` says so in the words of the error."""
    value = value.item() if isinstance(value, Tensor) and not value.ndim else value
    if not (is_number(value) and 0 < value < below):
        raise ValueError(f"`{name}` must be {wanted}, not {value!r}.")
    return float(value)


def read_limit(value: Any, name: str, least: float, whole: bool = False) -> float:
    """A budget or tolerance of at least `least`; `None` is infinity."""
    if value is None:
        return math.inf
    if isinstance(value, (Tensor, np.ndarray)) and math.prod(value.shape) == 1:
        value = value.item()
    if not is_number(value):
        raise TypeError(f"`{name}` must be a number or None, not {type(value).__name__}.")
    number = float(value)
    if not number >= least or (whole and number < math.inf and not number.is_integer()):
        kind = "a whole number" if whole else "a number"
        raise ValueError(f"`{name}` must be {kind} of at least {least}, or None; got {value}.")
    return number


def read_stop(value: Any, name: str) -> float:
    """`read_limit` for one of the keywords that stop a search."""
    least = {"gtol": 0, "target": -math.inf, "max_evals": 1, "max_time": 0, "patience": 0}[name]
    return read_limit(value, name, least, whole=name in ("max_evals", "patience"))


def read_samples(samples: Any) -> int | None:
    if samples is not None and not is_number(samples, Integral):
        raise TypeError(f"`samples` must be the number of draws, 'fresh' or None; got {samples!r}.")
    return None if samples is None else int(read_limit(samples, "samples", 1))


def read_catch(catch: Any) -> tuple[type[Exception], ...] | None:
    if catch is None:
        return None
    kinds = tuple(catch) if isinstance(catch, (tuple, list, set, frozenset)) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            "`catch` must be a subclass of Exception or a tuple of them, such as (ValueError,); "
            f"() catches nothing. Got {catch!r}."
        )
    return kinds


def read_options(options: Any) -> Options:
    if options is not None and not isinstance(options, Options):
        raise TypeError(
            f"`options` must be a torch_cnmge.Options, not {type(options).__name__}. Write "
            "options=Options(population=30), for example."
        )
    return options or _DEFAULT_OPTIONS


def read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    items = constraints if isinstance(constraints, (list, tuple)) else (constraints,)
    if not all(isinstance(item, Constraint) for item in items):
        raise TypeError(
            "`constraints` must be a torch_cnmge.Constraint(fun, lower, upper), or a list of them."
        )
    return tuple(items)


def read_seed(seed: Any) -> int:
    """The integer that seeds the run's own generator. A given generator advances by one draw."""
    if seed is None:
        return torch.Generator().seed() % 2**62
    if isinstance(seed, torch.Generator):
        return int(torch.randint(2**62, (), generator=seed, device=seed.device))
    if not is_number(seed, Integral):
        raise TypeError(f"`seed` must be an int, a torch.Generator or None, not {seed!r}.")
    return int(seed) % 2**62


def read_target(target: Any, layout: Layout, problems: int) -> Tensor | None:
    """(problems,) the target of each problem, in the dtype and on the device of `x0`."""
    if target is None:
        return None
    exact = as_tensor(target, "target", torch.float64, "cpu").detach()
    if exact.numel() != 1 and exact.shape != (problems,):
        allowed = "one number" + (f", or one for each of {problems} problems" * (problems > 1))
        raise ValueError(f"`target` has shape {tuple(exact.shape)}. Give {allowed}.")
    if exact.isnan().any():
        raise ValueError("`target` is NaN. Give a number, or None.")
    exact = exact.clamp(max=torch.finfo(layout.dtype).max)  # Only a finite value meets a target.
    return exact.reshape(-1).to(layout.device, layout.dtype).expand(problems)
