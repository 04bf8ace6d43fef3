"""Which problem each lane belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, to_device


class ProblemCounts(NamedTuple):
    """The distinct problems of some lanes. Bookkeeping visits these, not the whole batch."""

    problems: np.ndarray  # (distinct,) ascending
    counts: np.ndarray  # (distinct,) the number of lanes of each
    place: np.ndarray  # (lanes,) where each lane's problem stands in `problems`


@dataclass(frozen=True)
class LaneTags:
    """What a lane carries besides its point: its problem, and its multipliers if constrained.

    The problem numbers are also kept on the host, so that budgets need no wait on the device.
    The lanes of a single problem need no problem numbers.
    """

    host: np.ndarray | None = None  # (lanes,) the problem of each lane
    index: Tensor | None = None  # (lanes,) the same, on the device
    penalty: Tensor | None = None  # (lanes, 3, constraints): see `penalty_of`

    @staticmethod
    def of(problems: np.ndarray, device: torch.device) -> "LaneTags":
        """One lane for each of `problems`."""
        return LaneTags(problems, to_device(problems, device))

    @cached_property
    def by_problem(self) -> ProblemCounts:
        """The lanes grouped by problem. Only the lanes of a batch have this."""
        host = self.host
        assert host is not None
        if (host[1:] < host[:-1]).any():
            problems, place, counts = np.unique(host, return_inverse=True, return_counts=True)
            return ProblemCounts(problems, counts, place)
        # Lanes nearly always come in order, which spares the sort.
        edges = np.ones(len(host) + 1, dtype=bool)
        edges[1:-1] = host[1:] != host[:-1]
        starts = np.flatnonzero(edges)
        counts = starts[1:] - starts[:-1]
        return ProblemCounts(host[starts[:-1]], counts, np.arange(len(counts)).repeat(counts))

    def gather(self, per_problem: Array) -> Array:
        """Each lane's row of `per_problem` (problems, ...). It broadcasts to (lanes, ...)."""
        if self.index is None or self.host is None:
            return per_problem if self.index is None else per_problem[self.index]
        if isinstance(per_problem, np.ndarray):
            return per_problem.take(self.host, 0)
        return per_problem.index_select(0, self.index)

    def take(self, rows: np.ndarray | slice) -> "LaneTags":
        """The tags of some of the lanes."""

        def pick(tensor: Tensor | None) -> Tensor | None:
            if tensor is None:
                return None
            return tensor[rows if isinstance(rows, slice) else to_device(rows, tensor.device)]

        host = None if self.host is None else self.host[rows]
        return LaneTags(host, pick(self.index), pick(self.penalty))

    def repeat(self, times: int) -> "LaneTags":
        """The tags after each lane has become `times` neighbouring lanes."""
        if self.index is None and self.penalty is None:
            return self

        def spread(tensor: Tensor | None) -> Tensor | None:
            if tensor is None:
                return None
            return tensor.unsqueeze(1).expand(-1, times, *tensor.shape[1:]).flatten(0, 1)

        host = None if self.host is None else self.host.repeat(times)
        return LaneTags(host, spread(self.index), spread(self.penalty))


NO_TAGS = LaneTags()  # The lanes of a single unconstrained problem.
