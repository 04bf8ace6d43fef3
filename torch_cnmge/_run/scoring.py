"""`score`: a second function of x, which chooses among the points that a search has found."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._evaluate import ranked
from .._problem.draws import seeded
from .._problem.outputs import read_value
from .._problem.tags import LaneTags
from .task import Task


class Scorer:
    """Its calls are not counted. It draws the same numbers at every point."""

    def __init__(self, task: Task) -> None:
        self._task, self._score = task, task.score
        self._function = task.unlimited().batched(self._call, "score", self._read, args=())
        if not task.is_batch:  # One call a point, as a validation set may be large.
            self._function.fall_back(None)
        self._known: tuple[Tensor, Tensor] | None = None  # The last points, and their scores.

    def _call(self, x: Any) -> Any:
        assert self._score is not None
        modes = [(part, part.training) for part in x.modules()] if isinstance(x, nn.Module) else []
        try:
            return self._score(x)
        finally:
            for part, was_training in modes:  # `score` may call .eval() on the search's copy.
                part.training = was_training

    def _read(self, value: Any, lead: tuple[int, ...]) -> Tensor:
        return read_value(self._task.layout, value, lead, "score")

    def __call__(self, x: Tensor, is_wanted: Tensor | None = None) -> Tensor:
        """(problems, count) at `x` (problems, count, n). NaN and unwanted scores are infinite."""
        scores = torch.full_like(x[..., 0], math.inf)
        is_new = scores.isinf() if is_wanted is None else is_wanted.clone()
        if self._known is not None and x.numel() * self._known[0].shape[1] <= 1 << 24:
            is_same = (x.unsqueeze(2) == self._known[0].unsqueeze(1)).all(3) & is_new.unsqueeze(2)
            scores = self._known[1].unsqueeze(1).where(is_same, math.inf).amin(2)
            is_new &= scores.isinf()
        points, places = x.flatten(0, 1), is_new.flatten().nonzero()[:, 0]
        for part in places.split(4096 if self._task.is_batch else 1) if len(places) else ():
            tags = LaneTags.of(np.zeros(len(part), dtype=np.int64), x.device)
            with seeded(0, x.device):
                scores.view(-1)[part] = ranked(self._function(points[part], tags).detach())
        self._known = x.clone(), scores
        return scores
