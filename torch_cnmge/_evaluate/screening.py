"""Values with no backward pass, for points of which most will be thrown away."""

import torch
from torch import Tensor

from .._arrays import on_tensors, to_host
from .._backends.caller import Job
from .._precision import ROUNDING
from .._problem.tags import LaneTags
from .best import Candidate
from .objective import Objective
from .ranking import ranked


@on_tensors
def screen(objective: Objective, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
    """`Objective.values` for one problem, where only a new best point gets a gradient."""
    if objective.screens is None:
        objective.screens = objective.derivative.by_autograd and _works_alone(objective, tags)
    if not objective.screens or objective.careful[0]:
        return objective.values(x, tags)

    def kernel(x: Tensor, tags: LaneTags) -> tuple[Tensor]:
        value, grad = objective.charged(x, objective.fun.run(Job.VALUE, x, tags), tags)
        # The rank is a little too high, so that the same point with its gradient will replace it.
        rank = ranked(value + 2 * ROUNDING * objective.space.eps * value.abs())
        objective.best.offer(Candidate(rank, x, value, grad, objective.no_violation(len(x))), tags)
        return (ranked(value),)

    x, values = objective.space.project(x, tags), list[Tensor]()
    for part in x.split(4 * objective.free_rows):
        values += objective.run(kernel, ((),), part, tags)
        best = objective.best.read()
        if to_host(best.grad[0, 0].isnan() & (best.x == part).all(1).any()):
            objective.evaluate(best.x, tags)
    return x, torch.cat(values)


def _works_alone(objective: Objective, tags: LaneTags) -> bool:
    """Whether `fun` works with autograd off. A function that takes a gradient itself does not."""
    if not objective.budget.has_room(tags, 2):
        return False
    objective.budget.check()
    caller, data = objective.fun.caller, objective.fun.data_of(tags, 1)
    try:
        (value,) = caller.through(caller.row, Job.VALUE, objective.space.x0, data)
    except Exception:
        return False
    objective.budget.charge(tags, 1)
    return bool(to_host(value.isclose(objective.start_value, 1e-3))[0])
