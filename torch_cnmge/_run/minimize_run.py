"""A run of `minimize`: this rank's search, the exchange with other ranks, and the checkpoint."""

from collections.abc import Callable
from dataclasses import replace

from .._evaluate import Objective
from .._findings import OF_ANSWER, Flaw
from .._result import Result
from .base import BaseRun
from .checkpoint.file import Checkpoint
from .distributed.exchange import exchange_news, gather_summary
from .distributed.partition import Partition
from .fresh_draws import on_fresh_draws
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
        local: BaseRun | None,
        report: Callable[[Task, Summary], Result],
        final_report: Callable[[Task, Summary, Objective | None], Result],
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """`local` is `None` on a rank that has no work. `report` builds a result so far."""
        super().__init__(
            task=partition.task,
            gate=local.objective if local else None,
            advance=local.advance if local else lambda: None,
            # A method here would form a cycle, which would keep a finished run's tensors alive.
            result=lambda: report(partition.task, gather_summary(partition, local)),
            describe=local.describe if local else str,
            comm=partition.comm,
        )
        self._partition, self._local, self._report = partition, local, report
        self._final_report, self._checkpoint = final_report, checkpoint

    def resume(self) -> bool:
        return self._checkpoint is not None and self._checkpoint.resume(self._local)

    def end_generation(self, is_interrupted: bool) -> tuple[bool, bool]:
        goes_on, is_interrupted = exchange_news(self._partition, self._local, is_interrupted)
        if self._local is not None:
            self._local.note_generation()
        # An interrupt leaves the search in mid-step, so the file keeps the last whole generation.
        if self._checkpoint is not None and not (is_interrupted or self.is_cut_short):
            self._checkpoint.save(self._local)
        return goes_on, is_interrupted

    def reopen_if_changed(self) -> bool:
        return self._local is not None and self._local.reopen_if_changed()

    def interim_result(self) -> Result:
        assert self._local is not None
        result = self._report(self._local.task, self._local.summary(is_interim=True))
        return replace(result, nit=result.nit - 1)  # Its history includes the present generation.

    def final_result(self) -> Result:
        if self._local is not None:
            self._local.finish()
        task, found, remarks = self.task, gather_summary(self._partition, self._local), ""
        if task.draws is not None and not task.is_fresh:
            can_map = self.gate is not None and self.gate.fun.mode == "vmap"
            remarks, is_contradicted = on_fresh_draws(task, found.x, found.fun, can_map)
            findings = found.findings.copy()
            findings[is_contradicted, OF_ANSWER, 0] = Flaw.OVERFIT
            found = replace(
                found, findings=findings, is_minimum=found.is_minimum & ~is_contradicted
            )
        result = self._final_report(task, found, self._local.objective if self._local else None)
        if self.gate is not None and result.engine != "native":  # Log the reason.
            fun = self.gate.fun
            fun.engine.refuse(fun.name, fun.engine.refusal or _TOO_SHORT)
        remarks = _RESTARTED * bool(self._checkpoint and self._checkpoint.is_restarted) + remarks
        return replace(result, message=result.message + remarks) if remarks else result

    def result_after(self, error: BaseException) -> Result | None:
        self.stop()
        if self._local is not None:
            self._local.confirm_after_error()
        if isinstance(error, KeyboardInterrupt):
            return self.result()
        if self._local is None:
            return None
        # This is the result of this rank alone, because the other ranks may not be listening.
        result = self._report(self._local.task, self._local.summary())
        return replace(result, message="An error ended the search. This is the best before it.")
