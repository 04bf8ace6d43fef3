"""`differentiable=True`: the node that joins a result to the tensors on which it depends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._backends.context import solver_modes
from .._precision import Precision
from .._problem.outputs import read_value
from .._problem.tags import NO_TAGS, LaneTags
from .._result import Result
from .._run import Task
from .._status import Status, silenced, warn
from .._trees import tensors_in
from .active import constraints_of
from .closures import CALLS, Trace, trace
from .parameters import Parameters, added, with_stand_ins
from .sensitivity import CHANGED, Flaws, Minima, Sensitivity, problems_at_once

_NO_MINIMUM = (Status.UNBOUNDED, Status.NONFINITE, Status.INFEASIBLE)
_CALLS = CALLS + 1  # How often `trace` and `_imprint` together call `fun` for each problem.
_NUDGE = 0.01  # `_imprint` moves x and the parameters by about this share.
_FLAWS = {
    "failed": "there is no finite, feasible minimum, and so no gradient; see `status`, and index a "
    "batch with `success`",
    "unsettled": "`x` is not stationary, so it has no reliable gradient; let the search run to its "
    "end, and smooth any kink",
    "corner": "`x` lies on a kink of `fun` or of an active constraint, so the formula for its "
    "gradient is wrong; give each piece of a max or an abs as a constraint of its own",
    "unverified": "`x` was not confirmed to be a minimum, so it has no reliable gradient; see "
    "`message`, and index a batch with `success`",
    "singular": "the Hessian is singular, so `x` is not unique and has only a least-squares "
    "gradient; a small quadratic term in `fun` makes it unique",
    "dependent": "more bounds and constraints are active than are independent, and a parameter "
    "moves them apart, so the minimum has a kink; leave out the redundant ones",
    "weak": "a bound or constraint is just becoming active, so `x` has a kink; the gradient is "
    "that of the side where it is inactive",
}


def for_search(task: Task) -> Task:
    """`task` without graphs, and with room in its budget for the calls of `with_gradients`."""
    if task.jac == "finite-difference":
        raise ValueError(
            "differentiable=True needs autograd to reach the parameters through `fun`, which "
            "jac='finite-difference' says it cannot. Write `fun` in torch and leave `jac` out."
        )
    return replace(task.detached(), max_evals=max(1, task.max_evals - _CALLS))


@dataclass(frozen=True)
class _Answer:
    """What the backward pass needs to know of the search."""

    task: Task  # Without graphs or budgets.
    minima: Minima
    failed: Tensor  # (problems,)
    success: Tensor  # (problems,)
    imprint: Tensor  # (problems, 1 + m) see `_imprint`
    rows: int  # How many problems fit in one call that takes second derivatives.


def with_gradients(task: Task, result: Result, rows: int) -> Result:
    """`result`, with graphs from `x` and `fun` to the parameters of `task`."""
    layout, lead = task.layout, (len(task.x0),) if task.is_batch else ()
    with solver_modes(task.x0):
        x = layout.flatten_point(result.x, "x", lead).reshape(-1, layout.n).clone()
        fun = result.fun.reshape(-1).clone()
        status = torch.as_tensor(result.status, device=layout.device).reshape(-1, 1)
        failed = (status == status.new_tensor(_NO_MINIMUM)).any(1) | ~fun.isfinite()
        success = torch.as_tensor(result.success, device=layout.device).reshape(-1).clone()
        # This also copies the containers, in case the user changes them before backward().
        plain = task.map_parameters(Tensor.detach).unlimited()
        inputs = task.parameters()
        traced = _trace(plain, inputs, x, rows)
        inputs += traced.closed_over
        imprint = _imprint(plain, inputs, x, rows)
    result = replace(result, nfev=result.nfev + _CALLS * len(x))
    if not any(tensor.requires_grad for tensor in inputs):
        return result
    answer = _Answer(plain, Minima(x, fun, traced.values), failed, success, imprint, rows)
    x, fun = _Minimum.apply(answer, *inputs)
    return replace(result, x=layout.unflatten(x.view(*lead, layout.n)), fun=fun.view(lead))


def _trace(task: Task, given: list[Tensor], x: Tensor, rows: int) -> Trace:
    """`trace` for all problems, `rows` at a time. `given` are the task's parameters."""
    live = Parameters(task, given, [tensor.requires_grad for tensor in given]).task
    with silenced():  # The search has given the warnings.
        parts = [
            trace(live.part(slice(start, start + rows)), x[start : start + rows])
            for start in range(0, len(x), rows)
        ]
    closed_over = {id(tensor): tensor for part in parts for tensor in part.closed_over}
    return Trace(list(closed_over.values()), torch.cat([part.values for part in parts]))


def _imprint(task: Task, inputs: Sequence[Tensor], x: Tensor, rows: int) -> Tensor:
    """(problems, 1 + m) `fun` and the constraints beside `x`, with the parameters moved too.

    At the answer itself, a change of a closure may not show: k in (x - k p)² does not where p = 0.
    """
    nudged = [_nudged(t.detach()) if t.requires_grad else t for t in inputs]
    moved, redirection = with_stand_ins(task, inputs, nudged)
    moved, space, parts = replace(moved, box=task.box), task.space(), []
    x = space.neighbour(x, _NUDGE * space.irregular() * space.reach(x, NO_TAGS), NO_TAGS)
    try:
        for start in range(0, len(x), rows):
            part, point = moved.part(slice(start, start + rows)), x[start : start + rows]
            tags = LaneTags.of(np.arange(len(point)), x.device)
            fun = part.batched(part.value_function, "fun", partial(read_value, task.layout))
            with silenced():
                constraints = constraints_of(part)
                with redirection:
                    value = fun(point.clone().requires_grad_(task.jac is None), tags).detach()
                    entries = constraints.plain_values(point, tags)
            parts.append(torch.cat([value[:, None], entries], dim=1))
    except Exception:  # A moved parameter may be invalid, as a covariance that is not symmetric is.
        return torch.full_like(x[:, :1], torch.nan)
    return torch.cat(parts)


def _nudged(tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided:
        return tensor
    return tensor + _NUDGE * tensor.where(tensor != 0, 1.0)


class _Minimum(torch.autograd.Function):
    """Maps the parameters to the minima (problems, n) and their values (problems,)."""

    @staticmethod
    def forward(ctx: Any, answer: _Answer, *inputs: Tensor) -> Any:
        ctx.answer = answer
        # Saving the inputs makes torch raise an error if one is then changed in place.
        ctx.save_for_backward(*(tensor for tensor in inputs if not tensor.is_inference()))
        ctx.inputs = inputs  # The saved ones may come back as copies, under a user's hooks.
        ctx.set_materialize_grads(False)
        return answer.minima.x.clone(), answer.minima.fun.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        x_bar, fun_bar = (bar if bar is None else bar.detach() for bar in cotangents)
        with solver_modes(saved):
            grads = _gradients(ctx.answer, ctx.inputs, wanted, x_bar, fun_bar)
        if torch.is_grad_enabled():  # create_graph=True
            sources = [t for t in (*saved, *cotangents) if t is not None]
            grads = [_FirstOrderOnly.apply(grad, *sources) for grad in grads]
        rest = iter(grads)
        return None, *(next(rest) if is_wanted else None for is_wanted in wanted)


class _FirstOrderOnly(torch.autograd.Function):
    """Refuses a second derivative, where `once_differentiable` would silently drop part of it."""

    @staticmethod
    def forward(ctx: Any, grad: Tensor, *sources: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise RuntimeError(
            "The result of differentiable=True has first derivatives only. Difference its "
            "gradient for second ones."
        )


def _check_closures(answer: _Answer, inputs: tuple[Tensor, ...]) -> None:
    """Raise if the functions close over other tensors or numbers than they did in the search."""
    task, x = answer.task, answer.minima.x
    own, message = len(task.parameters()), CHANGED.format(name="fun` or `constraints")
    if closed_over := inputs[own:]:
        now = _trace(task, list(inputs[:own]), x, answer.rows).closed_over
        if set(map(id, now)) != set(map(id, closed_over)):
            raise RuntimeError(message)
    change = _imprint(task, inputs, x, answer.rows) - answer.imprint
    sizes = answer.imprint.abs() + answer.minima.fun.abs().unsqueeze(1)
    if to_host((change.abs() > sizes * Precision(task.layout.eps).tight).any()):
        raise RuntimeError(message)


def _gradients(
    answer: _Answer,
    inputs: tuple[Tensor, ...],
    wanted: tuple[bool, ...],
    x_bar: Tensor | None,
    fun_bar: Tensor | None,
) -> list[Tensor]:
    """The gradient of each wanted input. A problem whose cotangents are zero takes no part."""
    task, x, failed = answer.task, answer.minima.x, answer.failed
    _check_closures(answer, inputs)
    asked = torch.zeros_like(failed)
    for bar in (x_bar, fun_bar):
        if bar is not None:
            asked |= (bar != 0).reshape(len(x), -1).any(1)
    flaws = {name: torch.zeros_like(failed) for name in _FLAWS} | {"failed": failed & asked}
    parameters = Parameters(task, inputs, wanted)
    grads = [torch.zeros_like(t) for t, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
    problems = np.flatnonzero(to_host(asked & ~failed))
    size = min(answer.rows, problems_at_once(task, answer.minima.values.shape[1]))
    for start in range(0, len(problems), size):
        index = to_device(problems[start : start + size], x.device)
        bars = [bar if bar is None else bar[index] for bar in (x_bar, fun_bar)]
        with silenced():  # The search has given the warnings.
            minima = Minima(*(tensor[index] for tensor in answer.minima))
            parts, found = Sensitivity(parameters, index, minima).pull_back(*bars)
        for name, mask in found.items():
            flaws[name][index] = mask
        grads = list(map(added, grads, parts))
    flaws["unverified"] = asked & ~(answer.success | failed | flaws["unsettled"])
    # Programs that differentiate with respect to `args` alone rely on a warning, and not an error.
    _report(flaws, task.is_batch, may_raise=any(wanted[len(list(tensors_in(task.args))) :]))
    return grads


def _report(flaws: Flaws, is_batch: bool, may_raise: bool) -> None:
    """One error or warning for the whole backward pass."""
    sentences = {}
    for name, mask in flaws.items():
        problems = np.flatnonzero(to_host(mask))
        if len(problems):
            where = f"In {len(problems)} of {len(mask)} problems (first: {problems[0]}),"
            sentences[name] = f"{where if is_batch else 'In this problem,'} {_FLAWS[name]}."
    message = " ".join(["differentiable=True:", *sentences.values()])
    # A weak limit only warns: `clamp` has a one-sided derivative too, and training will meet one.
    if may_raise and set(sentences) - {"weak"}:
        raise RuntimeError(message)
    if sentences:
        warn(message)
