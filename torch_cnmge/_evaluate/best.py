"""The best point seen in each problem."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._arrays import NumPy, to_device
from .._problem.tags import LaneTags
from .._saving import Stateful

_PENDING_CALLS = 16
_PENDING_ENTRIES = 1 << 14


class Candidate(NamedTuple):
    """Points that were evaluated."""

    rank: Tensor  # (rows,) lower is better; infinite if the value is not finite
    x: Tensor  # (rows, n)
    fun: Tensor  # (rows,) as `fun` returned it
    grad: Tensor  # (rows, n)
    violation: Tensor  # (rows,) of the constraints


# A named tuple of tensors with a row for each point, whose first two are its rank and x.
Rows = TypeVar("Rows", bound=tuple[Tensor, ...])


def take_rows(rows: Rows, index: Tensor) -> Rows:
    return type(rows)(*(t.index_select(0, index) for t in rows))


def choose_rows(mask: Tensor, rows: Rows, others: Rows) -> Rows:
    """`rows` where `mask` (rows,) holds, and `others` elsewhere."""
    pairs = zip(rows, others, strict=True)
    chosen = (a.where(mask.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs)
    return type(rows)(*chosen)


class Incumbent(Stateful, Generic[Rows]):
    """Keeps the row of lowest rank in each problem. A later row wins a tie.

    On a device, small batches are queued and merged together, as a merge costs a dozen operations.
    """

    saved = ("_held",)

    def __init__(self, held: Rows) -> None:
        self._held: Any = type(held)(*(t.clone() for t in held))
        self._pending: list[Rows] = []
        self._pending_entries = 0
        self._lowest: float | None = None  # The best rank of one problem on the CPU, once read.
        self._leader: tuple[Rows, int] | None = None  # The batch and the row with that rank.

    def offer(self, seen: Rows, tags: LaneTags) -> None:
        """Consider `seen`, whose tensors must not be changed in place afterwards."""
        if tags.index is not None:
            self._merge_by_problem(seen, tags)
        elif seen[0].is_cpu:
            self._compare_on_host(seen)
        else:
            self._queue(seen)

    def lowest(self) -> float:
        """The lowest rank of any problem. On a device this is a wait."""
        return float(self.read()[0].min()) if self._lowest is None else self._lowest

    def _compare_on_host(self, seen: Rows) -> None:
        ranks, self._lowest = NumPy.view(seen[0]), self.lowest()
        row = len(ranks) - 1 - int(ranks[::-1].argmin())
        if (rank := ranks.item(row)) <= self._lowest and rank < math.inf:
            self._lowest, self._leader = rank, (seen, row)
            if seen[1].numel() > 4 * _PENDING_ENTRIES:
                self.read()

    def _queue(self, seen: Rows) -> None:
        if seen[1].numel() > _PENDING_ENTRIES:
            seen = take_rows(seen, _last_lowest(seen[0]))
        self._pending.append(seen)
        self._pending_entries += seen[1].numel()
        if len(self._pending) >= _PENDING_CALLS or self._pending_entries > 4 * _PENDING_ENTRIES:
            self.read()

    def read(self) -> Rows:
        """The best of each problem so far. In a batch, later offers change it in place."""
        if self._leader is not None:
            (seen, row), self._leader = self._leader, None
            self._held = take_rows(seen, torch.from_numpy(np.array([row])))
        if self._pending:
            seen = self._held._make(map(torch.cat, zip(self._held, *self._pending, strict=True)))
            last = _last_lowest(seen.rank)
            self._held = take_rows(seen, last * (seen.rank.index_select(0, last) < torch.inf))
            self._pending, self._pending_entries = [], 0
        return self._held

    def forget(self, problems: Tensor) -> None:
        """Let the next finite point replace the best point of each of `problems`."""
        self.read()
        self._lowest = None
        self._held = self._held._replace(rank=self._held.rank.index_fill(0, problems, torch.inf))

    def state_dict(self) -> dict[str, Any]:
        self.read()
        return super().state_dict()

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        self.read()
        self._lowest = None
        super().load_state_dict(state, device)

    def _merge_by_problem(self, seen: Rows, tags: LaneTags) -> None:
        """Merge the rows of a batch. The work does not grow with the problems that have no row."""
        rank, self._lowest = seen[0], None
        problems = to_device(tags.by_problem.problems, rank.device)
        place = to_device(tags.by_problem.place, rank.device)
        held = take_rows(self._held, problems)
        lowest = torch.full_like(held.rank, torch.inf).scatter_reduce_(0, place, rank, "amin")
        is_lowest = rank == lowest.index_select(0, place)
        rows = torch.arange(len(place), device=rank.device) * is_lowest
        last = torch.zeros_like(problems).scatter_reduce_(0, place, rows, "amax")
        is_better = (lowest <= held.rank) & (lowest < torch.inf)
        kept = choose_rows(is_better, take_rows(seen, last), held)
        for whole, part in zip(self._held, kept, strict=True):
            whole.index_copy_(0, problems, part)


def _last_lowest(rank: Tensor) -> Tensor:
    """(1,) the last row of lowest rank, as a point seen again may have gained a gradient."""
    return (len(rank) - 1 - rank.flip(0).argmin()).unsqueeze(0)
