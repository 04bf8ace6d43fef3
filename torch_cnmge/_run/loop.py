"""The one loop over generations, with the callback, the progress bar, Ctrl-C and errors."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

from .._evaluate import Gate, SearchStopped
from .._points import Points
from .._result import Interrupted, Result, attach_result
from .._status import Status
from .distributed.communicator import Communicator
from .progress import progress_bar
from .task import Task

Outcome = TypeVar("Outcome", Result, Points)


@dataclass
class Run(Generic[Outcome]):
    """A search as the loop sees it. `MinimizeRun` adds ranks and checkpoints."""

    task: Task
    gate: Gate | None  # A rank that got no work has none.
    advance: Callable[[], None]  # One generation. It stops the budget after the last.
    result: Callable[[], Outcome]  # So far.
    describe: Callable[[], str] = str  # For the progress bar.
    comm: Communicator = field(default_factory=Communicator)

    @property
    def is_running(self) -> bool:
        return self.gate is not None and bool(self.gate.budget.running.any())

    def resume(self) -> bool:
        """Go on from a saved state, if there is one."""
        return False

    def end_generation(self, interrupted: bool) -> tuple[bool, bool]:
        """Whether any rank goes on, and whether any was interrupted."""
        return self.is_running, interrupted

    def final_result(self) -> Outcome:
        return self.result()

    def result_after(self, error: BaseException) -> Outcome | None:
        self.stop()
        return self.result()

    def stop(self) -> None:
        if self.gate is not None:
            self.gate.budget.stop(Status.CALLBACK)


def run_to_end(run: Run[Outcome]) -> Outcome:
    """Advance until every problem has stopped on every rank. All ranks take the same branches."""
    with progress_bar(run.gate if run.comm.rank == 0 else None, run.task.progress, run.describe):
        resumed = run.resume()
        try:
            interrupt = _generations(run, resumed)
            if interrupt is None:
                result = run.final_result()
                run.task.domain.report()
                return result
        except KeyboardInterrupt as error:
            if run.comm.size > 1:
                raise  # It came during a message, so the ranks cannot build a result.
            interrupt = error
        except Exception as error:
            attach_result(error, partial(run.result_after, error))
            raise
        raise Interrupted(run.result_after(interrupt)) from interrupt  # type: ignore[arg-type]


def _generations(run: Run[Any], resumed: bool) -> KeyboardInterrupt | None:
    """Returns the interrupt that ended them, if one did."""
    flags = run.comm.exchange((run.is_running, run.task.callback is not None))
    going, has_callback = map(any, zip(*flags, strict=True))
    # The file is written before the callback is asked, so a resumed run asks it first.
    if going and resumed and has_callback and _is_asked_to_stop(run):
        return None
    while going:
        interrupt = None
        try:
            with suppress(SearchStopped):
                run.advance()
        except KeyboardInterrupt as error:
            interrupt = error
        going, interrupted = run.end_generation(interrupt is not None)
        if interrupted:
            return interrupt or KeyboardInterrupt("Another rank was interrupted.")
        if has_callback and _is_asked_to_stop(run):
            break
    return None


def _is_asked_to_stop(run: Run[Any]) -> bool:
    """Show the result to each rank's callback. Any of them can stop all ranks."""
    result, callback = run.result(), run.task.callback
    try:
        answer = callback and callback(result)
    except StopIteration:
        answer = True
    # Only a boolean counts, so that a callback such as `file.write` does not stop the search.
    is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    if stop := any(run.comm.exchange(is_boolean and bool(answer))):
        run.stop()
    return stop
