"""What ranks tell each other: the call they were given, and their news after each generation."""

from typing import Any, NamedTuple

from .._objective.best import Sighting
from .._objective.owners import SOLE
from .._search.auto import AutoSearch
from .._status import Status
from .division import Division
from .identity import digest, first_difference
from .run import Run
from .summary import to_plain
from .team import Team

_MAY_DIFFER = ("x0", "seed")  # Between ranks, which often draw them at random.


class News(NamedTuple):
    running: bool = False
    interrupted: bool = False
    halt: int | None = None  # A status that ends the search on every rank.
    best: dict[str, Any] | None = None  # Of an island.


def agree(team: Team, problem: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Check that all ranks were given the same call. Returns the problem of the whole group."""
    calls = team.exchange({**problem, **settings})
    expected = {key: value for key, value in calls[0].items() if key not in _MAY_DIFFER}
    for rank, call in enumerate(calls):
        if (name := first_difference(expected, call)) is not None:
            raise ValueError(
                f"Ranks 0 and {rank} of `group` were given a different {name}. Make the same call, "
                "with the whole problem, on every rank; the work is divided for you."
            )
    distinct = {key: list(dict.fromkeys(call[key] for call in calls)) for key in _MAY_DIFFER}
    return problem | {key: digest(values) for key, values in distinct.items() if len(values) > 1}


def meet(team: Team, division: Division, run: Run | None, interrupted: bool) -> tuple[bool, bool]:
    """End a generation. Returns whether any rank goes on, and whether any was interrupted."""
    mine = News(interrupted=interrupted)
    if run is not None:
        halts = [Status.MAX_TIME]
        if division.has_islands:
            halts = [Status.TARGET, Status.UNBOUNDED, *halts]
            mine = mine._replace(best=to_plain(run.objective.best.read()))
        halt = next((int(status) for status in halts if (run.ledger.status == status).any()), None)
        mine = mine._replace(running=bool(run.ledger.running.any()), halt=halt)
    news: list[News] = team.exchange(mine)
    halt = next((item.halt for item in news if item.halt is not None), None)
    going = halt is None and any(item.running for item in news)
    if run is not None:
        if division.has_islands:
            _welcome(run, [item.best for item in news if item.best is not None])
        if division.has_islands and going:
            # An island that has settled would only wait for the others, so it searches on.
            run.ledger.reopen(Status.SETTLED)
            run.ledger.reopen(Status.NONFINITE)
        if halt is not None:
            run.ledger.stop(Status(halt))
    return going, any(item.interrupted for item in news)


def _welcome(run: Run, bests: list[dict[str, Any]]) -> None:
    """Take the best point of all islands as a parent, if it beats this island's own.

    A point is taken only once, so that an island which has restarted is not drawn back to it.
    """
    lowest, device = min(bests, key=lambda best: float(best["rank"])), run.task.layout.device
    if float(lowest["rank"]) < float(run.objective.best.read().rank):
        migrant = Sighting.from_plain(lowest, device)
        run.objective.best.offer(migrant, SOLE)
        assert isinstance(run.search, AutoSearch)
        run.search.adopt(migrant.x.unsqueeze(1), migrant.rank.unsqueeze(1))
