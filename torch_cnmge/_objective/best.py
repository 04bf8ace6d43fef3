"""The best point seen in each problem."""

from typing import NamedTuple

import torch
from torch import Tensor

from .owners import Owners

_PENDING_CALLS = 16
_PENDING_ENTRIES = 1 << 14


class Sighting(NamedTuple):
    """Points that were evaluated. Without constraints, `violation` is left out."""

    rank: Tensor  # (rows,) lower is better: the value, or infinity if that is not finite
    x: Tensor  # (rows, n)
    fun: Tensor  # (rows,) as `fun` returned it
    grad: Tensor  # (rows, n)
    violation: Tensor | None = None  # (rows,)

    def take(self, rows: Tensor) -> "Sighting":
        return Sighting._make(t if t is None else t.index_select(0, rows) for t in self)


class BestSeen:
    """Remembers the sighting of lowest rank in each problem.

    Small batches are only queued, and folded in together, as a fold costs a dozen operations.
    """

    def __init__(self, held: Sighting) -> None:
        self._held = held  # One row for each problem.
        self._pending: list[Sighting] = []
        self._pending_entries = 0

    def offer(self, seen: Sighting, owners: Owners) -> None:
        """Consider `seen`, whose tensors must not be changed in place afterwards."""
        if owners.index is not None:
            self._fold_by_problem(seen, owners.index)
            return
        if seen.x.numel() > _PENDING_ENTRIES:
            seen = seen.take(_last_lowest(seen.rank))
        self._pending.append(seen)
        self._pending_entries += seen.x.numel()
        if len(self._pending) >= _PENDING_CALLS or self._pending_entries > 4 * _PENDING_ENTRIES:
            self.read()

    def read(self) -> Sighting:
        """The best of each problem so far."""
        if self._pending:
            fields = zip(self._held, *self._pending, strict=True)
            seen = Sighting._make(None if f[0] is None else torch.cat(f) for f in fields)
            row = _last_lowest(seen.rank)
            self._held = seen.take(row * (seen.rank.index_select(0, row) < torch.inf))
            self._pending, self._pending_entries = [], 0
        return self._held

    def _fold_by_problem(self, seen: Sighting, problem: Tensor) -> None:
        lowest = self._held.rank.scatter_reduce(0, problem, seen.rank, "amin")
        rows = torch.arange(len(problem), device=problem.device) * (seen.rank == lowest[problem])
        winners = seen.take(problem.new_zeros(len(lowest)).scatter_reduce(0, problem, rows, "amax"))
        offered = torch.full_like(lowest, torch.inf).scatter_reduce(0, problem, seen.rank, "amin")
        better = (offered == lowest) & (offered < torch.inf)
        self._held = Sighting._make(
            None if new is None else new.where(better.view(-1, *[1] * (new.ndim - 1)), old)
            for new, old in zip(winners, self._held, strict=True)
        )


def _last_lowest(rank: Tensor) -> Tensor:
    """(1,) the row of lowest rank. A later row wins a tie, as it may have gained a gradient."""
    return (len(rank) - 1 - rank.flip(0).argmin()).unsqueeze(0)
