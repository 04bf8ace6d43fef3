"""How a task is divided among ranks, and how what they find is put together again.

The problems of a batch go to the ranks in turn, so that a sorted batch loads them evenly.
A single problem becomes one island on each rank.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..._arrays import to_host
from ..._evaluate import RUNNING
from ..._search import Pool
from ..._search.pool import select
from ..._status import Status
from ..summary import Summary
from ..task import Task

_BY_PROBLEM = (
    *("x", "fun", "grad", "maxcv", "start_fun"),
    *("feasible", "is_minimum", "status", "nfev", "findings", "starts"),
)
_TOTALS = ("njev", "nhev", "history_nfev", "native_evals", "looped_evals")
_SEED_STRIDE = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio: no two ranks' seeds are close.
# The status of a group of islands is the first of these that any of them has.
_PRECEDENCE = (
    *(RUNNING, Status.TARGET, Status.UNBOUNDED, Status.CALLBACK, Status.MAX_TIME),
    *(Status.MAX_EVALS, Status.SETTLED, Status.NONFINITE),
)


@dataclass(frozen=True)
class Partition:
    task: Task  # The whole of it.
    ranks: int

    @property
    def working(self) -> int:
        """The first this many ranks have work. Any others only keep in step."""
        return int(
            min(self.ranks, len(self.task.x0) if self.task.is_batch else self.task.max_evals)
        )

    @property
    def has_islands(self) -> bool:
        return not self.task.is_batch and self.working > 1

    def task_of(self, rank: int) -> Task | None:
        task = self.task
        if rank >= self.working:
            return None
        if self.working == 1:
            return task
        if task.is_batch:
            task = task.part(slice(rank, None, self.working))
            task = replace(task, x0=task.x0.contiguous())
        elif task.max_evals < math.inf:
            task = replace(task, max_evals=self._share(int(task.max_evals), rank))
        return replace(task, seed=(task.seed + rank * _SEED_STRIDE) % 2**62)

    def summary_of(self, whole: Summary, rank: int) -> Summary:
        """The part of `whole` that a working rank goes on from."""
        changes = {name: self._share(getattr(whole, name), rank) for name in _TOTALS}
        if not self.task.is_batch:
            changes.update(nfev=self._share(whole.nfev, rank))
            return replace(whole, starts=self._share(whole.starts, rank), **changes)
        mine = slice(rank, None, self.working)
        changes.update((name, getattr(whole, name)[mine]) for name in _BY_PROBLEM)
        for name in ("minima", "parents"):
            changes[name] = Pool(*(tensor[mine] for tensor in getattr(whole, name)))
        return replace(whole, history_fun=whole.history_fun[:, mine], **changes)

    def join(self, parts: list[Summary]) -> Summary:
        """The summary of the whole task, from those of the working ranks."""
        if len(parts) == 1:
            return parts[0]
        whole = _join_batch(parts) if self.task.is_batch else self._join_islands(parts)
        totals: Any = {name: sum(getattr(part, name) for part in parts) for name in _TOTALS}
        return replace(whole, **totals)

    def _join_islands(self, parts: list[Summary]) -> Summary:
        def merit(part: Summary) -> tuple[bool, float]:
            # The islands share their best point, but not whether it was verified.
            return not part.is_minimum[0], float(to_host(part.fun.nan_to_num(math.inf))[0])

        size, pools = self.task.space().size.to(parts[0].x.device), {}
        for name in ("minima", "parents"):
            pools[name], *others = (getattr(part, name) for part in parts)
            for other in others if pools[name].f.shape[1] else ():
                pools[name] = select(pools[name], other, size)[0]
        statuses = {int(part.status[0]) for part in parts}
        return replace(
            min(parts, key=merit),
            start_fun=parts[0].start_fun,
            status=np.array([min(statuses, key=_PRECEDENCE.index)], dtype=np.int64),
            nfev=np.sum([part.nfev for part in parts], axis=0),
            starts=np.sum([part.starts for part in parts], axis=0),
            **pools,
        )

    def _share(self, total: Any, rank: int) -> Any:
        """Never falls as `total` rises, so a share of the count stays within that of the cap."""
        return total // self.working + (rank < total % self.working)


def _join_batch(parts: list[Summary]) -> Summary:
    joined = {name: _interleave([getattr(part, name) for part in parts]) for name in _BY_PROBLEM}
    for name in ("minima", "parents"):
        places = max(getattr(part, name).f.shape[1] for part in parts)
        pools = [getattr(part, name).resized(places) for part in parts]
        joined[name] = Pool(*map(_interleave, zip(*pools, strict=True)))
    history = _interleave([part.history_fun.T for part in parts]).T.contiguous()
    return replace(parts[0], history_fun=history, **joined)


def _interleave(pieces: Any) -> Any:
    """Put the problems back in order along the first dimension, of tensors or of arrays."""
    whole: Any = np.concatenate(pieces) if isinstance(pieces[0], np.ndarray) else torch.cat(pieces)
    for rank, piece in enumerate(pieces):
        whole[rank :: len(pieces)] = piece
    return whole
