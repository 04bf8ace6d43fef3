"""Spot checks at the start, for two silent faults: a random value, and a wrong gradient."""

import math
import time

import numpy as np
import torch

from .._arrays import to_host
from .._backends.caller import joined
from .._status import UNASKED, warn
from .budget import RUNNING
from .objective import Objective

_ROUNDING = 1e-5  # Relative. Batched kernels round differently, and `fun` may work in float32.
_SEGMENT = 4e-3  # The length, as a share of `Space.reach`, over which slopes are compared.
_PLACES = (0.5, 0.0, 1.0, 0.43, 0.57)  # On that segment: the middle, a far and a near pair.
_BUDGET_FOR_GRADIENT = 100  # With a smaller `max_evals`, the gradient is not checked.


def check_value(objective: Objective, tries: int = 2) -> bool:
    """Evaluate the first start again. Warns and returns False if its value has changed."""
    space = objective.space
    best = objective.best.read()
    # A second row reveals a vectorized function whose rows affect each other.
    x = space.x0[:1]
    if objective.fun.mode == "vectorized":
        x = torch.cat([x, best.x[:1]])
    tags = objective.lane_of(0).repeat(len(x))
    if not _may_spend(objective, len(x)):
        return True
    with objective.fun.engine.paused():  # A recording would repeat one draw of any noise.
        if objective.derivative.by_autograd or objective.derivative.is_returned:
            values, grad = objective.value_and_gradient(x, tags)
        else:
            values, grad = objective.value_alone(x, tags)[0], best.grad
    before, again = float(objective.start_value[0]), float(values[0])
    if again == before or not math.isfinite(before + again):
        return True
    # Sums can cancel, so the value alone does not give the size of its rounding.
    spread = float((grad[0] * space.size[0]).abs().nan_to_num(0, 0).sum())
    noise = max(_ROUNDING, 1e3 * space.eps) * (abs(before) + spread) + 1e2 * space.eps
    if abs(again - before) <= noise:  # Two draws of a small noise may be this close by chance.
        return tries == 1 or check_value(objective, tries - 1)
    objective.first_noise = abs(again - before)
    warn(
        f"`fun` gave {before:g} and then {again:g} at the same point. The search compares "
        "values, so it will follow the noise and report a lucky draw. Call .eval() on "
        "modules with dropout, or pass samples='fresh' to minimise its mean; with "
        "vectorized=True, check that rows do not affect each other."
    )
    return False


def check_gradient(objective: Objective) -> None:
    """Warn if two differences of the values agree with each other, but not with the gradient."""
    space, budget, lane = objective.space, objective.budget, objective.lane_of(0)
    if (
        objective.derivative.is_differenced
        or budget.max_evals < _BUDGET_FOR_GRADIENT
        or not _may_spend(objective, len(_PLACES))
    ):
        return
    start = space.x0[:1]
    move = space.inward(start, _SEGMENT * space.irregular() * space.reach(start, lane), lane)
    x = space.project(start + move * start.new_tensor(_PLACES).unsqueeze(1), lane)
    parts = []
    for part in x.split(min(objective.free_rows, objective.rows_that_fit())):
        if not _may_spend(objective, len(part)):
            return
        parts.append(objective.value_and_gradient(part, lane.repeat(len(part))))
    f, grad = joined(parts)
    terms = to_host(grad * move).astype(np.float64)
    values = to_host(f).astype(np.float64)
    if not (np.isfinite(values).all() and np.isfinite(terms).all()):
        return
    slopes = terms.sum(1)
    far, near = values[2] - values[1], (values[4] - values[3]) / (_PLACES[4] - _PLACES[3])
    doubt = (
        20 * abs(far - near)
        + np.ptp(slopes[[0, 3, 4]])  # Across a kink, the difference lies between the slopes.
        + 10 * np.abs(terms[1] + terms[2] - 2 * terms[0]).sum()  # Large if the step is too long.
        + 0.01 * np.linalg.norm(terms[0])
        + _ROUNDING * np.abs(values).max()
    )
    if abs(far - near) < 0.02 * abs(near) and abs(near - slopes[0]) > doubt:
        cure = (
            "Part of `fun` is hidden from autograd: look for .item(), float(), .detach(), "
            "torch.tensor(...) or the math module, or pass jac='finite-difference'."
            if objective.derivative.by_autograd
            else "Check `jac`, or leave it out. A force is the negative of a gradient."
        )
        warn(
            f"The gradient disagrees with the values of `fun`: over a short step from `x0` it "
            f"predicts a change of {slopes[0]:.3g}, and the values change by {far:.3g}. Descents "
            f"will stop short of minima. {cure}"
        )


def _may_spend(objective: Objective, points: int) -> bool:
    """Whether the first problem can afford these points, even if it has just settled."""
    budget = objective.budget
    return (
        budget.status[0] in (RUNNING, *UNASKED)
        and budget.spent[0] + points <= budget.max_evals
        and time.monotonic() < budget.deadline
    )
