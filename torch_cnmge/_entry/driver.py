"""The loop over generations, with the callback, the progress bar, Ctrl-C, ranks and checkpoints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._result import Interrupted, Result
from .._search.base import Search
from .._status import Status
from .checkpoint import Checkpoint
from .division import Division
from .intake import Task
from .meeting import meet
from .progress import Progress, asks_to_stop, describe_best
from .report import build_result
from .run import Run
from .summary import Summary
from .team import Team

Callback = Callable[[Result], Any]


def drive(task: Task, search: Search, callback: Callback | None, progress: bool | None) -> Result:
    """Advance `search`, in this process alone, until every problem has stopped."""
    return Driver(Team(), Division(task, 1), Run(task, search), callback).finish(progress)


@dataclass
class Driver:
    """Every rank runs one, and all take the same branches."""

    team: Team
    division: Division
    run: Run | None  # A rank that got no work has none.
    callback: Callback | None = None
    checkpoint: Checkpoint | None = None

    def finish(self, progress: bool | None) -> Result:
        """Advance until every problem has stopped on every rank."""
        if self.run is None or self.team.rank > 0:
            return self._finish()
        objective = self.run.objective
        bar = Progress(objective.ledger, progress, "minimize", lambda: describe_best(objective))
        objective.on_check = bar.update
        try:
            return self._finish()
        finally:
            objective.on_check = None
            bar.close()

    def _finish(self) -> Result:
        resumed = self.checkpoint is not None and self.checkpoint.resume(self.run)
        try:
            interrupt = self._loop(resumed)
        except KeyboardInterrupt as error:
            if self.team.size > 1:
                raise  # It fell among the messages, so the ranks cannot build a result.
            interrupt = error
        if interrupt is None:
            return self._result()
        self._stop()
        raise Interrupted(self._result()) from interrupt

    def _loop(self, resumed: bool) -> KeyboardInterrupt | None:
        """Returns the interrupt that ended it, if one did."""
        team, run = self.team, self.run
        running = run is not None and bool(run.ledger.running.any())
        flags = team.exchange((running, self.callback is not None))
        going, watched = map(any, zip(*flags, strict=True))
        # The file is written before the callback is asked, so a resumed run asks it first.
        if going and resumed and watched and self._is_asked_to_stop():
            going = False
        while going:
            interrupt = None
            try:
                if run is not None:
                    run.advance()
            except KeyboardInterrupt as error:
                interrupt = error
            going, interrupted = meet(team, self.division, run, interrupt is not None)
            if run is not None:
                run.note_generation()
            if interrupted:  # The search may be anywhere, so the file keeps the last generation.
                return interrupt or KeyboardInterrupt("Another rank was interrupted.")
            if self.checkpoint is not None:
                self.checkpoint.save(run)
            if watched and self._is_asked_to_stop():
                break
        return None

    def _is_asked_to_stop(self) -> bool:
        """Show the result to each rank's callback. Any of them can stop all ranks."""
        result = self._result()
        stop = any(
            self.team.exchange(self.callback is not None and asks_to_stop(self.callback, result))
        )
        if stop:
            self._stop()
        return stop

    def _stop(self) -> None:
        if self.run is not None:
            self.run.ledger.stop(Status.CALLBACK)

    def _result(self) -> Result:
        task = self.division.task
        mine = None if self.run is None else self.run.summary().without_parents()
        if self.team.size == 1 and mine is not None:
            return build_result(task, mine)
        plain = self.team.exchange(mine and mine.to_plain())
        parts = [Summary.from_plain(part, task.layout.device) for part in plain if part]
        return build_result(task, self.division.join(parts))
