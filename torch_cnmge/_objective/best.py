"""The best point seen in each problem."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .owners import Owners, to_device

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

    @staticmethod
    def from_plain(plain: dict[str, Any], device: torch.device) -> "Sighting":
        """From a dict of its fields, such as another rank or a checkpoint gives."""
        tensors = (plain[name] for name in Sighting._fields)
        return Sighting._make(t if t is None else t.to(device) for t in tensors)


class BestSeen:
    """Remembers the sighting of lowest rank in each problem.

    Small batches are only queued, and folded in together, as a fold costs a dozen operations.
    """

    def __init__(self, held: Sighting) -> None:
        # One row for each problem. A batch writes into these, so they are copies.
        self._held = Sighting._make(t if t is None else t.clone() for t in held)
        self._pending: list[Sighting] = []
        self._pending_entries = 0

    def offer(self, seen: Sighting, owners: Owners) -> None:
        """Consider `seen`, whose tensors must not be changed in place afterwards."""
        if owners.index is not None:
            self._fold_by_problem(seen, owners)
            return
        if seen.x.numel() > _PENDING_ENTRIES:
            seen = seen.take(_last_lowest(seen.rank))
        self._pending.append(seen)
        self._pending_entries += seen.x.numel()
        if len(self._pending) >= _PENDING_CALLS or self._pending_entries > 4 * _PENDING_ENTRIES:
            self.read()

    def read(self) -> Sighting:
        """The best of each problem so far. In a batch, later evaluations change it in place."""
        if self._pending:
            fields = zip(self._held, *self._pending, strict=True)
            seen = Sighting._make(None if f[0] is None else torch.cat(f) for f in fields)
            row = _last_lowest(seen.rank)
            self._held = seen.take(row * (seen.rank.index_select(0, row) < torch.inf))
            self._pending, self._pending_entries = [], 0
        return self._held

    def _fold_by_problem(self, seen: Sighting, owners: Owners) -> None:
        """Touches only the problems that own these rows."""
        device = seen.rank.device
        problems = to_device(owners.census.problems, device)
        place = to_device(owners.census.place, device)
        held = self._held.take(problems)
        lowest = torch.full_like(held.rank, torch.inf).scatter_reduce_(0, place, seen.rank, "amin")
        is_lowest = seen.rank == lowest.index_select(0, place)
        rows = torch.arange(len(place), device=device) * is_lowest
        winners = seen.take(torch.zeros_like(problems).scatter_reduce_(0, place, rows, "amax"))
        better = (lowest <= held.rank) & (lowest < torch.inf)
        for whole, old, new in zip(self._held, held, winners, strict=True):
            if whole is not None and old is not None and new is not None:
                mask = better if new.ndim == 1 else better.unsqueeze(1)
                whole.index_copy_(0, problems, new.where(mask, old))


def _last_lowest(rank: Tensor) -> Tensor:
    """(1,) the row of lowest rank. A later row wins a tie, as it may have gained a gradient."""
    return (len(rank) - 1 - rank.flip(0).argmin()).unsqueeze(0)
