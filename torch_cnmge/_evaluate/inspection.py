"""First calls of the objective: do they work, what do they cost, and can they be trusted?"""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import is_out_of_memory, to_host
from .._backends.caller import Outputs, joined
from .._problem.draws import random_state, rewinder
from .._problem.references import has_custom_backward
from .._problem.tags import LaneTags
from .._status import logger, warn
from .best import Incumbent
from .budget import SearchStopped
from .consistency import check_gradient, check_value
from .derivative import DIFFERENCES
from .memory import Footprint, TooLarge, Tracing, measuring
from .modes import choose_modes
from .objective import Objective
from .ranking import has_lost_gradient

_NEIGHBOURS = 8  # The points around a start at which a usable gradient is sought.
_VECTORS_OF_A_LANE = 16  # Every descent holds at least this many vectors of n numbers.
_NO_GRADIENT = (
    "`fun` returned a value with no gradient. Build it from torch operations on its argument (for "
    "a module, the copy that it is given), without .item(), .detach(), no_grad or NumPy; or pass "
    "jac='finite-difference', or jac=True and return the gradient too."
)


class FunctionDraws(Exception):
    """`fun` is random, by torch's generator. `calls` of it have been made."""

    def __init__(self, calls: int) -> None:
        self.calls = calls


def inspect_start(
    objective: Objective, *, checked: bool = False, leaves_draws: bool = False
) -> None:
    """Evaluate the start of each problem, whatever the time, and choose how `fun` is called.

    The first call is a plain one, so that a bug in `fun` surfaces with a plain traceback.
    `checked` is as in `choose_modes`. If it is set and there is one problem, the caller must call
    `choose_modes` later, so that an easy problem can end before any probe. With `leaves_draws`, a
    random function raises `FunctionDraws`, with the global generator as it was.
    """
    space, first = objective.space, objective.lane_of(0)
    _check_memory(objective)  # The variables alone may be too many.
    draws, rewind = random_state(space.device), rewinder(space.device)
    value, grad = _first_call(objective, space.x0[:1], first)
    _check_memory(objective)
    objective.start_value, objective.start_grad = value, grad
    has_drawn = random_state(space.device) != draws
    start = value.item()
    slope = 0 if objective.derivative.is_differenced else grad.sum().item()
    is_usable = math.isfinite(start + slope)
    is_fixed = space.box is not None and space.problems == 1 and to_host(space.is_fixed.all())
    if is_fixed:
        objective.fun.fall_back(None)  # No other call will be made.
        is_usable, has_drawn = True, False
    if has_drawn and leaves_draws and _is_random(objective, first, (value, grad)):
        rewind()
        raise FunctionDraws(objective.budget.nfev)
    # Twice, as two draws of a small dropout mask can agree by chance.
    is_noisy = has_drawn and not (check_value(objective) and check_value(objective))
    if is_noisy and not objective.fun.is_chosen:
        objective.fun.fall_back(None)  # vmap would refuse the draws, and warn a second time.
    if objective.derivative.by_autograd and not (objective.has_graph and is_usable):
        _seek_gradient(objective, 0)
    may_wait = checked and space.problems == 1 and objective.fun.mode != "vectorized"
    if not is_fixed and (objective.fun.engine.insists or not may_wait):
        with suppress(SearchStopped):
            choose_modes(objective, checked)
    if space.problems == 1 and is_usable and objective.budget.nfev == 1:
        objective.watch_target(start)
        return  # The usual case, which needs none of the operations below.
    if space.problems > 1:
        value, grad = joined([(value, grad), *_other_starts(objective)])
        if objective.derivative.is_differenced:  # The first call may still have used autograd.
            grad.fill_(math.nan)
        objective.start_value, objective.start_grad = value, grad
        lacks_gradient = to_host(value.isfinite() & ~grad.isfinite().all(1))
        if objective.derivative.by_autograd and lacks_gradient[1:].any():
            _seek_gradient(objective, 1 + int(lacks_gradient[1:].argmax()))
    held = objective.best.read()
    # Where nothing is finite, the answer is the start with whatever `fun` gave there.
    objective.best = Incumbent(held._replace(fun=held.fun.where(held.rank < math.inf, value)))
    objective.watch_target()


def _is_random(objective: Objective, tags: LaneTags, first: Outputs) -> bool:
    """Whether calls at `x0` differ. At zeros, noise may show in the gradient alone."""
    for _ in range(3):  # Two draws of a small dropout mask can agree by chance.
        if not objective.budget.has_room(tags.repeat(2), 2):
            break
        pairs = zip(first, objective.unranked(objective.space.x0[:1], tags), strict=True)
        allowed = objective.space.precision.fine
        if any(to_host(((a - b).abs() > allowed * a.abs().max()).any()) for a, b in pairs):
            return True
    return False


def check_before_target(objective: Objective) -> None:
    """Look for noise now, as a lucky draw could meet the target within one generation."""
    if objective.target is not None and not objective.is_noisy:
        check_value(objective)


def check_repeatable(objective: Objective) -> None:
    """Warn if the value at the start has changed, or if values and gradients disagree."""
    if not objective.is_noisy and check_value(objective):
        check_gradient(objective)


def _first_call(objective: Objective, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
    """Evaluate `x` (1, n), and learn the cost and the precision of `fun`."""
    space, flat = objective.space, objective.fun.flat
    read, dtypes = flat.read, []

    def read_and_note(value: Any, lead: tuple[int, ...]) -> Tensor:
        is_pair = (
            objective.derivative.is_returned
            and isinstance(value, (tuple, list))
            and len(value) == 2
        )
        dtypes.append(getattr(value[0] if is_pair else value, "dtype", None))
        if objective.target is not None and isinstance(value, Tensor):
            objective.footprint.has_custom_function = has_custom_backward(value)
        return read(value, lead)

    flat.read = read_and_note
    try:
        value, grad = _measured_call(objective, x, tags)
    finally:
        flat.read = read
    # A function that works in float32 resolves no more than that, whatever the type of x.
    is_single = str(dtypes[-1]).endswith(("float32", "float16"))
    if is_single and space.dtype == torch.float64:
        is_computed = objective.has_graph or not objective.derivative.by_autograd
        if is_computed and value.isfinite():
            space.eps = objective.fun.engine.eps = torch.finfo(torch.float32).eps
    return value, grad


def _measured_call(objective: Objective, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
    if objective.derivative.by_autograd:
        try:
            with measuring(objective.footprint, objective.memory / 3 / x.dtype.itemsize):
                return objective.unranked(x, tags)
        except TooLarge:
            raise _refusal(objective) from None
        except RuntimeError as error:
            if "numpy() on Tensor that requires grad" in str(error):
                raise ValueError(_NO_GRADIENT) from error
            if "saved tensor hooks" not in str(error):  # torch.func.grad refuses such hooks.
                raise
        objective.footprint = Footprint()
    with Tracing(objective.footprint, x):
        return objective.unranked(x, tags)


def _other_starts(objective: Objective) -> list[tuple[Tensor, Tensor]]:
    """The values and gradients at all starts but the first, in chunks, whatever the budgets."""
    x0, done, values = objective.space.x0, 1, []
    tags = objective.tags_of(np.arange(len(x0)))
    objective.fun.caller.catches = False  # An error at x0 is never the search's doing.
    while done < len(x0):
        part = slice(done, min(done + objective.rows_that_fit(), len(x0)))
        try:
            values.append(objective.unranked(x0[part], tags.take(part)))
        except (RuntimeError, MemoryError) as error:
            if part.stop - done == 1 or not is_out_of_memory(error):
                raise
            objective.halve(part.stop - done)
        else:
            done = part.stop
    objective.fun.caller.catches = True
    return values


def _bytes_of_a_lane(objective: Objective) -> int:
    space = objective.space
    return objective.bytes_per_point + space.n * space.dtype.itemsize * _VECTORS_OF_A_LANE


def _check_memory(objective: Objective) -> None:
    if _bytes_of_a_lane(objective) > objective.memory:
        raise _refusal(objective)


def _refusal(objective: Objective) -> ValueError:
    needed = _bytes_of_a_lane(objective)
    return ValueError(
        f"One lane of this problem ({objective.space.n:,} variables) needs at least "
        f"{needed / 2**20:,.4g} MiB, and the cap is {objective.memory / 2**20:,.4g} MiB. Raise it "
        f"with options=Options(max_memory={3 * needed:.1e}), or make the problem smaller."
    )


def try_shields(objective: Objective, x: Tensor, tags: LaneTags) -> bool:
    """Turn on the shields of `shielding.py`, if they mend a gradient that is NaN around `x` (1, n).

    At a cusp the gradient is NaN at one point alone, and is left so.
    """
    fun, domain, space = objective.fun, objective.fun.caller.domain, objective.space
    if domain.is_shielded or fun.is_compiled or not objective.budget.has_room(tags.repeat(3), 3):
        return False
    x = space.neighbour(x, space.precision.loose * space.irregular() * space.reach(x, tags), tags)

    def is_lost() -> bool:
        outputs = fun.caller.in_time(objective.job, x, fun.data_of(tags, 1))
        return bool(to_host(has_lost_gradient(*objective.charged(x, outputs, tags)))[0])

    if is_lost():
        domain.is_shielded = True  # For the next call, which shows whether the shields help.
        domain.is_shielded = not is_lost()
    if domain.is_shielded:
        logger.info("Some terms of the gradient of `fun` are NaN, and are taken as zero.")
        fun.record_anew()
    return domain.is_shielded


def _seek_gradient(objective: Objective, problem: int) -> None:
    """A start has no usable gradient. Try points nearby; if none has one, raise or difference."""
    space, budget = objective.space, objective.budget
    tags, row = objective.lane_of(problem), slice(problem, problem + 1)
    generator = torch.Generator(space.device).manual_seed(0)
    finite_values = int(objective.best.read().rank[problem] < math.inf)
    for attempt in range(_NEIGHBOURS):
        if budget.spent[problem] >= budget.max_evals or time.monotonic() >= budget.deadline:
            break
        noise = torch.randn(1, space.n, generator=generator, dtype=space.dtype, device=space.device)
        x = space.x0[row] + 2.0 ** (attempt - 3) * space.size[row] * noise
        f, grad = objective.value_and_gradient(space.project(x, tags), tags)
        if f < math.inf:
            finite_values += 1
            if objective.has_graph and grad.isfinite().all():
                return
    if finite_values and not objective.has_graph:
        raise ValueError(_NO_GRADIENT)
    if finite_values <= _NEIGHBOURS // 2:
        return  # Too few of the points were inside the domain to judge the gradient.
    if try_shields(objective, space.x0[row], tags):
        objective.start_grad[row] = objective.value_and_gradient(space.x0[row], tags)[1]
    else:
        objective.derivative, caller = DIFFERENCES, objective.fun.caller
        caller.first = caller.first and caller.first[:1]
        warn(
            "The gradient of `fun` is NaN or infinite wherever it was tried, so finite "
            "differences are used, which is slow. Look for a square root or norm of zero, a "
            "torch.where whose other branch is not finite, or NaN in data that is then left out."
        )
