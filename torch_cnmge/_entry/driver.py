"""The loop over generations, with the callback, the progress bar and Ctrl-C."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._objective.inspection import check_repeatable, inspect
from .._objective.ledger import SearchStopped
from .._result import Interrupted, Result
from .._search.auto import AutoSearch
from .._search.base import Search
from .._status import Status
from .intake import Task
from .progress import Progress
from .report import build_result

Callback = Callable[[Result], Any]


def start_search(task: Task, method: str, patience: float | None) -> Search:
    objective = task.objective()
    inspect(objective)
    curvature = task.curvature(objective)
    if method == "paper":
        from .._search.published import PublishedSearch

        return PublishedSearch(curvature, task.options, task.gtol)
    return AutoSearch(curvature, task.options, task.seed, task.gtol, patience)


def drive(task: Task, search: Search, callback: Callback | None, progress: bool | None) -> Result:
    """Advance `search` until every problem has stopped."""
    objective, ledger = search.objective, search.objective.ledger
    history: list[tuple[Tensor, int]] = []
    bar = Progress(objective, progress)
    objective.on_check = bar.update

    def note_generation() -> None:
        history.append((objective.best.read().fun.clone(), ledger.nfev))

    try:
        while ledger.running.any():
            try:
                objective.check_stops()
                search.advance()
                if not history:
                    check_repeatable(objective)
            except SearchStopped:
                pass
            note_generation()
            if callback is not None and _asks_to_stop(
                callback, build_result(task, search, history)
            ):
                ledger.stop(Status.CALLBACK)
    except KeyboardInterrupt as interrupt:
        ledger.stop(Status.CALLBACK)
        note_generation()
        raise Interrupted(build_result(task, search, history)) from interrupt
    finally:
        objective.on_check = None
        bar.close()
    return build_result(task, search, history)


def _asks_to_stop(callback: Callback, result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    # Only a boolean counts, so that a callback such as `file.write` does not stop the search.
    is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    return is_boolean and bool(answer)
