"""`nan_policy="omit"`: telling residuals whose data are NaN from those that the model spoils."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._problem.tags import LaneTags
from .._run import Task
from .._status import silenced

# A test point is x0 with every variable moved by about this many sizes, or multiplied by a factor.
_MOVES = (0.1, -1.0, 1.0, 10.0, -10.0, 1e3, -1e3)
_FACTORS = (1e-3, 0.3, -1.0)
_ROWS = 4096  # The most problems in one call.


def with_missing_marked(task: Task) -> Task:
    """`task` with a mask of the missing residuals (m,) after its `args`, if any are missing.

    Missing data give NaN wherever the variables are. So a residual counts as missing if it is NaN
    at `x0` and at ten points of very different sizes around it. If that holds for all the
    residuals of a fit, none is marked, and the fit ends as `NONFINITE`.
    """
    fit, space = task.fit, task.space()
    assert fit is not None
    unlimited, parts_of = task.unlimited(), fit.parts
    function = unlimited.batched(lambda *args: parts_of(*args)[1], "fun", lambda output, _: output)

    def are_nan(x: Tensor, problems: np.ndarray) -> Tensor:
        tags = LaneTags.of(problems, space.device)
        leaf = space.project(x[tags.index], tags).requires_grad_(task.jac is None)
        return function(leaf, tags).isnan()

    problems = np.arange(space.problems)
    with silenced():  # The search will give the warnings.
        parts = np.split(problems, range(1, space.problems, _ROWS))
        missing = torch.cat([are_nan(space.x0, part) for part in parts])
        spent, step = np.ones_like(problems), space.size * space.irregular()
        points = [space.x0 + move * step for move in _MOVES] + [space.x0 * f for f in _FACTORS]
        for x in points[: int(min(len(points), task.max_evals // 4))]:
            doubtful = problems[to_host(missing.any(1))]
            spent[doubtful] += 1
            for start in range(0, len(doubtful), _ROWS):
                part = doubtful[start : start + _ROWS]
                missing[to_device(part, space.device)] &= are_nan(x, part)
    missing &= ~missing.all(1, keepdim=True)
    task = replace(task, spent=torch.from_numpy(spent))
    if not to_host(missing.any()):
        return task
    fit = replace(fit, has_mask=True)
    args = *task.args, missing if task.is_batch else missing[0]
    return replace(task, fun=fit.value, args=args, fit=fit)
