"""How a task is divided among ranks, and how what they find is put together again.

The problems of a batch go to the ranks in turn, so that a sorted batch loads them evenly.
A single problem is searched by every rank with its own seed. Each such search is an *island*.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..._arrays import to_host
from ..._evaluate import RUNNING
from ..._problem.draws import SEED_STRIDE
from ..._problem.space import Units
from ..._search.pool import select
from ..._status import Status
from ..summary import TOTALS, Summary, map_problems
from ..task import Task
from .communicator import Communicator

# The status of a group of islands is the first of these that any of them has.
_PRECEDENCE = (
    *(RUNNING, Status.TARGET, Status.UNBOUNDED, Status.CALLBACK, Status.MAX_TIME),
    *(Status.MAX_EVALS, Status.MAX_WORK, Status.SETTLED, Status.NONFINITE),
)


@dataclass(frozen=True)
class Partition:
    task: Task  # The whole task.
    comm: Communicator = field(default_factory=Communicator)

    @property
    def working(self) -> int:
        """How many ranks have work. Any later ranks only keep in step."""
        most = len(self.task.x0) if self.task.is_batch else self.task.max_evals
        return int(min(self.comm.size, most))

    @property
    def has_islands(self) -> bool:
        return not self.task.is_batch and self.working > 1

    def own_task(self) -> Task | None:
        """This rank's share of the task, or `None` if it has no work."""
        task, rank = self.task, self.comm.rank
        if rank >= self.working:
            return None
        if self.working == 1:
            return task
        if task.is_batch:
            task = task.part(slice(rank, None, self.working))
            task = replace(task, x0=task.x0.contiguous())
        elif task.max_evals < math.inf:
            task = replace(task, max_evals=self._share(int(task.max_evals), rank))
        return replace(task, seed=(task.seed + rank * SEED_STRIDE) % 2**62)

    def summary_of(self, whole: Summary, rank: int) -> Summary:
        """The part of `whole` that a working rank resumes from. `join` is the inverse."""
        if self.task.is_batch:
            whole = map_problems(lambda rows: rows[rank :: self.working], whole)
        shares = {name: self._share(getattr(whole, name), rank) for name in self._summed}
        return replace(whole, **shares)

    def join(self, parts: list[Summary]) -> Summary:
        """The summary of the whole task, from the summaries of the working ranks."""
        if len(parts) == 1:
            return parts[0]
        is_batch = self.task.is_batch
        whole = map_problems(_interleave, *parts) if is_batch else self._join_islands(parts)
        totals: Any = {name: sum(getattr(part, name) for part in parts) for name in self._summed}
        return replace(whole, **totals)

    @property
    def _summed(self) -> tuple[str, ...]:
        """The fields of a `Summary` that add up over the ranks."""
        return TOTALS if self.task.is_batch else (*TOTALS, "nfev", "starts")

    def _join_islands(self, parts: list[Summary]) -> Summary:
        def merit(part: Summary) -> tuple[bool, float]:
            # The islands share their best point, but not whether it was verified.
            if self.task.score is not None:
                return False, float(to_host(part.score)[0])
            return not part.is_minimum[0], float(to_host(part.fun.nan_to_num(math.inf))[0])

        size, pools = self.task.space().size.to(parts[0].x.device), {}
        for name in ("minima", "parents"):
            pools[name], *others = (getattr(part, name) for part in parts)
            for other in others if pools[name].f.shape[1] else ():
                pools[name] = select(pools[name], other, Units(size))[0]
        statuses = {int(part.status[0]) for part in parts}
        return replace(
            min(parts, key=merit),
            start_fun=parts[0].start_fun,
            status=np.array([min(statuses, key=_PRECEDENCE.index)], dtype=np.int64),
            **pools,
        )

    def _share(self, total: Any, rank: int) -> Any:
        """A rank's share grows with `total`, so its share of `nfev` fits that of `max_evals`."""
        return total // self.working + (rank < total % self.working)


def _interleave(*pieces: Any) -> Any:
    """Join the ranks' rows, which are tensors or arrays, in the order of the problems."""
    whole: Any = np.concatenate(pieces) if isinstance(pieces[0], np.ndarray) else torch.cat(pieces)
    for rank, piece in enumerate(pieces):
        whole[rank :: len(pieces)] = piece
    return whole
