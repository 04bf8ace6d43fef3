"""Counts, budgets and the status of each problem, all kept on the host."""

import math
import time

import numpy as np

from .._problem.tags import LaneTags
from .._saving import Stateful
from .._status import Status

RUNNING = -1


class SearchStopped(Exception):
    """Every problem has stopped. Unwinds the solvers; the entry points catch it."""


class Budget(Stateful):
    """Admits evaluations while the limits allow, and counts them exactly."""

    saved = ("spent", "status", "njev", "nhev", "reserved")

    def __init__(self, problems: int, max_evals: float = math.inf, deadline: float = math.inf):
        self.max_evals = max_evals  # The limit of each problem.
        self.deadline = deadline  # On the clock of time.monotonic.
        self.began = time.monotonic()
        self.spent = np.zeros(problems, dtype=np.int64)
        self.status = np.full(problems, RUNNING, dtype=np.int64)
        self.reserved = 0  # Evaluations of each problem that are kept back for a last check.
        self.njev = 0
        self.nhev = 0
        self._last_running = problems - 1  # While this problem runs, `check` looks at no other.

    @property
    def nfev(self) -> int:
        return int(self.spent.sum())

    @property
    def running(self) -> np.ndarray:
        """(problems,) whether each problem may still be evaluated."""
        return self.status == RUNNING

    def stop(self, status: Status, problems: np.ndarray | slice = slice(None)) -> None:
        """Give `status` to those of `problems` that have none yet."""
        current = self.status[problems]
        self.status[problems] = np.where(current == RUNNING, int(status), current)

    def reopen(self, status: Status, problems: np.ndarray | bool = True) -> None:
        """Let those of `problems`, a mask, that stopped with `status` run again."""
        self.status[(self.status == status) & problems] = RUNNING

    def check_clock(self) -> None:
        if time.monotonic() >= self.deadline:
            self.stop(Status.MAX_TIME)
            raise SearchStopped

    def check(self) -> None:
        """Raise `SearchStopped` if the time is up or no problem is left."""
        self.check_clock()
        if self.status.item(self._last_running) != RUNNING:
            running = np.flatnonzero(self.running)
            if len(running) == 0:
                raise SearchStopped
            self._last_running = running[-1]

    def has_room(self, tags: LaneTags, rows: int) -> bool:
        """Whether `admit` would let all of these rows through."""
        if tags.host is None:
            return bool((rows <= self._rooms(slice(None))).all())
        return bool((tags.by_problem.counts <= self._rooms(tags.by_problem.problems)).all())

    def would_overrun(self, tags: LaneTags, rows: int) -> bool:
        """Whether admitted rows no longer fit, as earlier rows cost several evaluations each."""
        if tags.host is None:
            return bool(self.spent.item(0) + rows > self.max_evals)
        problems, counts, _ = tags.by_problem
        return bool((self.spent[problems] + counts > self.max_evals).any())

    def admit(self, tags: LaneTags, rows: int) -> np.ndarray | None:
        """The rows that may be evaluated, or `None` for all. A problem that is cut short stops."""
        self.check()
        if tags.host is None:
            room = max(0, self.max_evals - self.reserved - self.spent.item(0))
            if rows <= room:
                return None
            self.stop(Status.MAX_EVALS)
            return np.arange(int(room))
        problems, wanted, place = tags.by_problem
        rooms = self._rooms(problems)
        if (wanted <= rooms).all():
            return None
        self.stop(Status.MAX_EVALS, problems[wanted > rooms])
        turn = np.empty(rows, dtype=np.int64)  # Each row's place among its problem's rows.
        firsts = wanted.cumsum() - wanted
        turn[np.argsort(place, kind="stable")] = np.arange(rows) - firsts.repeat(wanted)
        return np.flatnonzero(turn < rooms[place])

    def charge(self, tags: LaneTags, rows: int) -> None:
        if tags.host is None:
            self.spent[0] += rows
        else:
            self.spent[tags.by_problem.problems] += tags.by_problem.counts

    def spare_call(self, room: int) -> bool:
        """Count a recording as an evaluation, if some problem has more than `room` left."""
        rooms = self._rooms(slice(None))
        if has_room := bool(rooms.max() > room):
            self.spent[rooms.argmax()] += 1
        return has_room

    def shares(self, tags: LaneTags, lanes: int) -> np.ndarray:
        """(lanes,) the evaluations that each lane may make, if all of them make as many."""
        if tags.host is None:
            return np.full(lanes, self._rooms(slice(0, 1))[0] / lanes)
        problems, counts, place = tags.by_problem
        return (self._rooms(problems) / counts)[place]

    def _rooms(self, problems: np.ndarray | slice) -> np.ndarray:
        """The evaluations that each of `problems` has left."""
        rooms = (self.max_evals - self.reserved - self.spent[problems]).clip(min=0)
        return np.where(self.status[problems] == RUNNING, rooms, 0)
