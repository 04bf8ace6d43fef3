"""`stationary_points` and `roots`."""

import math
from dataclasses import replace

from torch import Tensor

from .._local.field import GradientField
from .._local.spectrum import classify
from .._objective.inspection import inspect
from .._points import Classifier
from .intake import Task, solver_modes


def classifier(task: Task) -> Classifier:
    """Index and zero modes for the one problem of `task`, outside the budgets of its search."""

    def run(x: Tensor) -> tuple[Tensor, Tensor]:
        with solver_modes():
            free = replace(task, max_evals=math.inf, deadline=math.inf, target=None, constraints=())
            objective = free.objective()
            inspect(objective)
            return classify(GradientField(free.curvature(objective), precise=True), x.clone())

    return run
