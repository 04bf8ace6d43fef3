"""What ranks tell each other: the call they were given, and their news after each generation."""

from typing import Any, NamedTuple

from ..._problem.tags import NO_TAGS
from ..._saving import from_plain, to_plain
from ..._status import UNASKED, Status
from ..base import BaseRun
from ..checkpoint.identity import describe_problem, digest, first_difference
from ..summary import Summary
from .partition import Partition

_MAY_DIFFER = ("x0", "seed")  # Each rank often draws these at random.


class _News(NamedTuple):
    is_interrupted: bool
    is_running: bool = False
    stop: Status | None = None  # A status that ends the search on every rank.
    best: dict[str, Any] | None = None  # An island's best point.
    is_careful: bool = False  # Whether that point was ranked with its rounding error.


def agree_on_problem(partition: Partition, seed: Any, has_checkpoint: bool) -> dict[str, Any]:
    """Check that all ranks were given the same call, and describe the group's problem."""
    task = partition.task
    problem = describe_problem(task, seed)
    stops = {"max_evals": task.max_evals, "patience": task.patience, "target": digest(task.target)}
    calls = partition.comm.exchange({**problem, **stops, "checkpoint": has_checkpoint})
    expected = {key: value for key, value in calls[0].items() if key not in _MAY_DIFFER}
    for rank, call in enumerate(calls):
        if (name := first_difference(expected, call)) is not None:
            raise ValueError(
                f"Ranks 0 and {rank} of `group` were given a different {name}. Make the same call, "
                "with the whole problem, on every rank; the work is divided for you."
            )
    distinct = {key: list(dict.fromkeys(call[key] for call in calls)) for key in _MAY_DIFFER}
    return problem | {key: digest(values) for key, values in distinct.items() if len(values) > 1}


def exchange_news(
    partition: Partition, run: BaseRun | None, is_interrupted: bool
) -> tuple[bool, bool]:
    """The one message after a generation. It spreads stops, and the islands' best point.

    Returns whether any rank goes on, and whether any rank was interrupted.
    """
    mine, has_islands = _News(is_interrupted), partition.has_islands
    # Islands on fresh samples search apart. Another island's value is only an estimate, and its
    # point would not be the one that this island has scored and assessed. Nor is such an island
    # reopened: it can stop only at the end of a stage, and the islands' stages end out of step.
    cooperate = has_islands and not partition.task.is_fresh
    if run is not None:
        stops = [Status.TARGET, Status.UNBOUNDED] if has_islands else []
        met = (status for status in (*stops, Status.MAX_TIME) if status in run.budget.status)
        best = to_plain(run.objective.best.read()) if cooperate else None
        is_running, is_careful = run.budget.running.any(), run.objective.careful[0]
        mine = _News(is_interrupted, bool(is_running), next(met, None), best, bool(is_careful))
    news: list[_News] = partition.comm.exchange(mine)
    stop = next((item.stop for item in news if item.stop is not None), None)
    goes_on = stop is None and any(item.is_running for item in news)
    if run is not None and cooperate:
        _take_best(run, [n.best for n in news if n.best and n.is_careful == mine.is_careful])
        if goes_on:  # An island that has stopped would only wait for the others, so it searches on.
            for status in (*UNASKED, Status.NONFINITE):
                run.budget.reopen(status)
    if run is not None and stop is not None:
        run.budget.stop(stop)
    return goes_on, any(item.is_interrupted for item in news)


def _take_best(run: BaseRun, bests: list[dict[str, Any]]) -> None:
    """Take the best point of all islands as a parent, if it beats this island's own.

    A point is taken only once, so that an island which has restarted is not drawn back to it.
    """
    lowest, own = min(bests, key=lambda best: float(best["rank"])), run.objective.best.read()
    if float(lowest["rank"]) < float(own.rank):
        migrant = from_plain(lowest, own, run.task.layout.device)
        run.objective.best.offer(migrant, NO_TAGS)
        run.search.adopt(migrant.x.unsqueeze(1), migrant.rank.unsqueeze(1))


def gather_summary(partition: Partition, run: BaseRun | None) -> Summary:
    """The summary of the whole task, on every rank."""
    mine = None if run is None else run.summary().without_parents()
    if partition.comm.size == 1 and mine is not None:
        return mine
    parts, device = partition.comm.exchange(mine and mine.to_plain()), partition.task.x0.device
    return partition.join([Summary.from_plain(part, device) for part in parts if part])
