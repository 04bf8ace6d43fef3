"""What ranks tell each other: the call they were given, and their news after each generation."""

from typing import Any, NamedTuple

from ..._problem.tags import NO_TAGS
from ..._saving import from_plain, to_plain
from ..._status import Status
from ..checkpoint.identity import digest, first_difference
from ..local_run import LocalRun
from .communicator import Communicator
from .partition import Partition

_MAY_DIFFER = ("x0", "seed")  # Between ranks, which often draw them at random.


class News(NamedTuple):
    running: bool = False
    interrupted: bool = False
    stop: int | None = None  # A status that ends the search on every rank.
    best: dict[str, Any] | None = None  # Of an island.
    is_careful: bool = False  # Whether that was ranked with its rounding error.


def agree(comm: Communicator, problem: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Check that all ranks were given the same call. Returns the problem of the whole group."""
    calls = comm.exchange({**problem, **settings})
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
    comm: Communicator, partition: Partition, run: LocalRun | None, interrupted: bool
) -> tuple[bool, bool]:
    """End a generation. Returns whether any rank goes on, and whether any was interrupted."""
    mine = News(interrupted=interrupted)
    if run is not None:
        stops = [Status.MAX_TIME]
        if partition.has_islands:
            stops = [Status.TARGET, Status.UNBOUNDED, *stops]
            mine = mine._replace(
                best=to_plain(run.objective.best.read()), is_careful=bool(run.objective.careful[0])
            )
        stop = next((int(status) for status in stops if (run.budget.status == status).any()), None)
        mine = mine._replace(running=bool(run.budget.running.any()), stop=stop)
    news: list[News] = comm.exchange(mine)
    stop = next((item.stop for item in news if item.stop is not None), None)
    going = stop is None and any(item.running for item in news)
    if run is not None:
        if partition.has_islands:
            alike = (item for item in news if item.is_careful == mine.is_careful)
            _take_best(run, [item.best for item in alike if item.best is not None])
        if partition.has_islands and going:
            # An island that has settled would only wait for the others, so it searches on.
            run.budget.reopen(Status.SETTLED)
            run.budget.reopen(Status.NONFINITE)
        if stop is not None:
            run.budget.stop(Status(stop))
    return going, any(item.interrupted for item in news)


def _take_best(run: LocalRun, bests: list[dict[str, Any]]) -> None:
    """Take the best point of all islands as a parent, if it beats this island's own.

    A point is taken only once, so that an island which has restarted is not drawn back to it.
    """
    lowest, device = min(bests, key=lambda best: float(best["rank"])), run.task.layout.device
    if float(lowest["rank"]) < float(run.objective.best.read().rank):
        migrant = from_plain(lowest, run.objective.best.read(), device)
        run.objective.best.offer(migrant, NO_TAGS)
        run.search.adopt(migrant.x.unsqueeze(1), migrant.rank.unsqueeze(1))
