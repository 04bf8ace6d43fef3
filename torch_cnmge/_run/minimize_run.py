"""A run of `minimize`: this rank's search, the exchange with other ranks, and the checkpoint."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from .._result import Result
from .checkpoint.file import Checkpoint
from .distributed.communicator import Communicator
from .distributed.exchange import exchange_news
from .distributed.partition import Partition
from .fresh_draws import on_fresh_draws
from .local_run import LocalRun
from .loop import Run
from .summary import Summary
from .task import Task

_TOO_SHORT = "the search ended before compiling would have paid"
_RESTARTED = (
    " The checkpoint could not be resumed bit for bit, so the search went on from its points."
)


class MinimizeRun(Run[Result]):
    def __init__(
        self,
        partition: Partition,
        local: LocalRun | None,
        report: Callable[[Task, Summary], Result],
        comm: Communicator | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        comm = comm or Communicator()
        gate, advance = (local.objective, local.advance) if local else (None, lambda: None)
        task, describe = partition.task, local.describe if local else str
        # Not a method, as a cycle would keep the tensors of a finished run alive.
        self._summary = summary = partial(_gather, partition, local, comm)
        super().__init__(task, gate, advance, lambda: report(task, summary()), describe, comm)
        self._partition, self._local, self._report = partition, local, report
        self._checkpoint = checkpoint

    def resume(self) -> bool:
        return self._checkpoint is not None and self._checkpoint.resume(self._local)

    def end_generation(self, interrupted: bool) -> tuple[bool, bool]:
        going, interrupted = exchange_news(self.comm, self._partition, self._local, interrupted)
        if self._local is not None:
            self._local.note_generation()
        # An interrupted search may be anywhere, so the file keeps the last whole generation.
        if self._checkpoint is not None and not interrupted:
            self._checkpoint.save(self._local)
        return going, interrupted

    def final_result(self) -> Result:
        task, found = self.task, self._summary()
        result = self._report(task, found)
        if self.gate is not None and result.engine != "native":
            fun = self.gate.fun
            fun.engine.refuse(fun.name, fun.engine.refusal or _TOO_SHORT)
        remarks = _RESTARTED if self._checkpoint and self._checkpoint.is_restarted else ""
        if task.draws is not None:
            can_map = self.gate is not None and self.gate.fun.mode == "vmap"
            remarks += on_fresh_draws(task, found.x, found.fun, can_map)
        return replace(result, message=result.message + remarks) if remarks else result

    def result_after(self, error: BaseException) -> Result | None:
        self.stop()
        if self._local is not None:
            with suppress(Exception):  # The last generation's answer then stands.
                self._local.confirm()
        if isinstance(error, KeyboardInterrupt):
            return self.result()
        if self._local is None:
            return None
        # Of this rank alone, as the others may not be listening.
        result = self._report(self._local.task, self._local.summary())
        return replace(result, message="An error ended the search. This is the best before it.")


def _gather(partition: Partition, local: LocalRun | None, comm: Communicator) -> Summary:
    """The summary of the whole task."""
    mine = None if local is None else local.summary().without_parents()
    if comm.size == 1 and mine is not None:
        return mine
    plain, device = comm.exchange(mine and mine.to_plain()), partition.task.x0.device
    return partition.join([Summary.from_plain(part, device) for part in plain if part])
