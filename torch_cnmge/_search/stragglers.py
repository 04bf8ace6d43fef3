"""The slowest descents of a generation, which go on among the children of the next."""

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device
from .._local import LaneStatus, LocalResult
from .._saving import Stateful
from . import tuning
from .plan import Plan


class Stragglers(Stateful):
    """A round of three lanes takes nearly as long as one of thirty, so nobody waits for them."""

    saved = ("x", "maker", "age")

    def __init__(self, plan: Plan) -> None:
        self._is_on = plan.space.problems == 1 and plan.ranks_by_value
        self.x = plan.space.x0[:0].unsqueeze(0)  # (1, lanes, n)
        self.maker = np.zeros(0, dtype=np.int64)  # The operator that made each.
        self.age = self.maker.copy()  # In generations.

    def __len__(self) -> int:
        return len(self.maker)

    def most(self, lanes: int) -> int:
        """How many of `lanes` a descent may leave unfinished."""
        is_wide = self._is_on and lanes >= tuning.LANES_WITH_STRAGGLERS
        return int(lanes * tuning.STRAGGLERS) if is_wide else 0

    def take(
        self, ends: LocalResult, maker: np.ndarray, most: int, best: Tensor
    ) -> tuple[LocalResult, np.ndarray]:
        """Hold the unfinished of `ends`, whose first lanes are those held before.

        Returns `ends` without them, unless they are below the `best` (1,) parent, and (lanes,)
        which they are.
        """
        if most == 0 and not len(self):
            return ends, np.zeros(len(maker), dtype=bool)
        age = np.zeros(len(maker), dtype=np.int64)
        age[: len(self)] = self.age + 1
        running = ends.status[0, : len(maker)] == int(LaneStatus.RUNNING)
        held = running & (age < tuning.OLDEST_STRAGGLER) & (running.sum() <= most)
        index = to_device(np.flatnonzero(held), best.device)
        self.x, self.maker, self.age = ends.x[:1].index_select(1, index), maker[held], age[held]
        if held.any():
            f = ends.f.index_select(1, index)
            ends = ends._replace(f=ends.f.index_copy(1, index, f.where(f < best, torch.inf)))
        return ends, held

    def forget(self) -> None:
        self.x, self.maker, self.age = self.x[:, :0], self.maker[:0], self.age[:0]
