"""Gates for testing the local solvers without a search."""

from torch_cnmge._entry.intake import read_task
from torch_cnmge._objective.inspection import inspect


def curvature_of(fun, x0, **keywords):
    """Second derivatives of `fun`, with the gate as their `objective`."""
    task = read_task(fun, x0, **keywords)
    objective = task.objective()
    inspect(objective)
    return task.curvature(objective)
