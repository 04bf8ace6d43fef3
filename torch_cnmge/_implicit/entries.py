"""The constraints of a task as one vector, with the graphs of their parameters."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.caller import Job
from .._evaluate.probing import Probe
from .._problem.layout import Layout, as_tensor, plain
from .._problem.tags import LaneTags
from .._run import Task


class Entries:
    """There are m of them, and m may be 0."""

    def __init__(self, task: Task) -> None:
        layout, space, gate = task.layout, task.space(), task.unconstrained().objective()
        self.tags_of = gate.tags_of
        first, read = gate.tags_of(np.zeros(1, dtype=np.int64)), partial(_read, layout)
        self.functions, self.shapes = [], []
        lower, upper = [space.x0.new_zeros(0)], [space.x0.new_zeros(0)]
        for constraint in task.constraints:
            function = task.batched(constraint.fun, "constraints", read, constraint.args)
            shape = function(space.x0[:1].clone().requires_grad_(), first).shape[1:]
            if not function.is_chosen:
                Probe(function, Job.OUTPUT, space, gate.budget, first).choose()
            self.functions.append(function)
            self.shapes.append(shape)
            lower.append(_spread(constraint.lower, -math.inf, shape, layout))
            upper.append(_spread(constraint.upper, math.inf, shape, layout))
        self.lower, self.upper = torch.cat(lower), torch.cat(upper)  # (m,)

    def __call__(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, m)"""
        parts = [function(x, tags).reshape(len(x), -1) for function in self.functions]
        return torch.cat([x.new_zeros(len(x), 0), *parts], dim=1)

    def split(self, per_entry: Tensor) -> list[Tensor]:
        """(lanes, m) to (lanes, ...) for each constraint, in the shape that it returns."""
        parts = per_entry.split([shape.numel() for shape in self.shapes], 1) if self.shapes else ()
        return [p.reshape(len(p), *shape) for p, shape in zip(parts, self.shapes, strict=True)]


def _read(layout: Layout, value: Tensor, lead: tuple[int, ...]) -> Tensor:
    return plain(value).to(layout.device, layout.dtype)  # The search has checked it.


def _spread(limit: Any, open_end: float, shape: torch.Size, layout: Layout) -> Tensor:
    limit = open_end if limit is None else limit
    tensor = as_tensor(limit, "constraints", layout.dtype, layout.device)
    return (tensor.reshape(()) if tensor.numel() == 1 else tensor).expand(shape).flatten()
