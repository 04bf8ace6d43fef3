"""First calls of the objective: do they work, what do they cost, and do they repeat?"""

import math

import numpy as np
import torch
from torch import Tensor

from .._status import warn
from .best import BestSeen
from .memory import Footprint, measuring
from .objective import Objective
from .owners import Owners

_NEIGHBOURS = 8


def inspect(objective: Objective) -> None:
    """Evaluate the start of each problem, whatever the time.

    The first call is a plain one, so that a bug in `fun` surfaces with a plain traceback.
    """
    space = objective.space
    owners = objective.owners_of(np.arange(space.problems))
    values = [_first_call(objective, space.x0[:1], owners.take(slice(0, 1)))]
    _check_memory(objective)
    size = objective.rows_that_fit()
    for start in range(1, space.problems, size):
        part = slice(start, start + size)
        values.append(_call(objective, space.x0[part], owners.take(part)))
    value = objective.start_value = torch.cat(values)
    held = objective.best.read()
    # Where nothing is finite, the answer is the start with whatever `fun` gave there.
    objective.best = BestSeen(held._replace(fun=held.fun.where(held.rank < math.inf, value)))
    if objective.jac == "autograd" and not (objective.has_graph and held.grad[0].isfinite().all()):
        _seek_gradient(objective, owners.take(slice(0, 1)))
    objective.watch_target()


def check_repeatable(objective: Objective) -> None:
    """Evaluate the first start again, this time in a batch, and warn if the value has changed."""
    space = objective.space
    owners = objective.owners_of(np.zeros(2, dtype=np.int64))
    if not objective.ledger.has_room(owners, 2):
        return
    pair = torch.cat([space.x0[:1], objective.best.read().x[:1]])
    again, _ = objective.values(pair, owners)[1].tolist()
    before = float(objective.start_value[0])
    # Batched kernels round differently, in float32 too if `fun` casts, and sums can cancel.
    spread = float((objective.best.read().grad[0] * space.size[0]).abs().nan_to_num(0, 0).sum())
    noise = max(1e-5, 1e3 * space.eps) * (abs(before) + spread) + 1e2 * space.eps
    if math.isfinite(before + again) and abs(again - before) > noise:
        warn(
            f"`fun` gave {before:g} and then {again:g} at the same point. The search compares "
            "values, so it will follow the noise and report a lucky draw. Call .eval() on "
            "modules with dropout and fix any random samples; with vectorized=True, check that "
            "rows do not affect each other."
        )


def _call(objective: Objective, x: Tensor, owners: Owners) -> Tensor:
    """The values of `fun` itself at `x`, bypassing the budgets."""
    if objective.jac == "finite-difference":
        return objective.value_alone(x, owners)[1]
    value, grad = objective.differentiate(x, owners)
    objective.record(x, value, grad, owners)
    return value


def _first_call(objective: Objective, x: Tensor, owners: Owners) -> Tensor:
    try:
        with measuring(objective.footprint):
            return _call(objective, x, owners)
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):
            raise
    objective.footprint = Footprint()  # `fun` uses torch.func, which cannot be measured.
    return _call(objective, x, owners)


def _check_memory(objective: Objective) -> None:
    needed = objective.bytes_per_point + objective.space.n * objective.space.dtype.itemsize * 16
    if needed > objective.memory:
        raise ValueError(
            f"One lane of this problem needs about {needed / 2**20:,.1f} MiB, and the cap is "
            f"{objective.memory / 2**20:,.1f} MiB. Raise it with "
            f"options=Options(max_memory={2 * needed:.1e}), or make the problem smaller."
        )


def _seek_gradient(objective: Objective, owners: Owners) -> None:
    """The start has no usable gradient. Tell bad luck from a function that never has one."""
    space = objective.space
    generator = torch.Generator(space.device).manual_seed(0)
    finite_values = int(objective.best.read().rank[0] < math.inf)
    for attempt in range(_NEIGHBOURS):
        if objective.ledger.spent[0] >= objective.ledger.max_evals:
            break
        noise = torch.randn(1, space.n, generator=generator, dtype=space.dtype, device=space.device)
        x = space.x0[:1] + 2.0 ** (attempt - 3) * space.size[:1] * noise
        f, grad = objective.value_and_gradient(space.project(x, owners), owners)
        if f < math.inf:
            finite_values += 1
            if objective.has_graph and grad.isfinite().all():
                return
    if finite_values and not objective.has_graph:
        raise ValueError(
            "`fun` returned a value with no gradient. Build it from torch operations on its "
            "argument, without .item(), .detach() or NumPy; or pass jac='finite-difference' or "
            "your own `jac`."
        )
    if finite_values > _NEIGHBOURS // 2:
        objective.jac = "finite-difference"
        warn(
            "The gradient of `fun` is NaN or infinite wherever it was tried, so finite "
            "differences are used, which is slow. Look for a square root or norm of zero, or a "
            "torch.where whose other branch is not finite."
        )
