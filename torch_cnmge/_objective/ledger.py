"""Counts, budgets and the status of each problem, all kept on the host."""

import math
import time

import numpy as np

from .._status import Status
from .owners import Owners

RUNNING = -1


class SearchStopped(Exception):
    """Every problem has stopped. Unwinds the solvers; the entry points catch it."""


class Ledger:
    """Admits evaluations while the budgets last, and counts them exactly."""

    def __init__(self, problems: int, max_evals: float = math.inf, deadline: float = math.inf):
        self.max_evals = max_evals  # For each problem.
        self.deadline = deadline  # On the clock of time.monotonic.
        self.spent = np.zeros(problems, dtype=np.int64)
        self.status = np.full(problems, RUNNING, dtype=np.int64)
        self.njev = 0
        self.nhev = 0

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

    def check_clock(self) -> None:
        if time.monotonic() >= self.deadline:
            self.stop(Status.MAX_TIME)
            raise SearchStopped

    def check(self) -> None:
        """Raise `SearchStopped` if the time is up or no problem is left."""
        self.check_clock()
        if self.status[0] != RUNNING and not self.running.any():
            raise SearchStopped

    def has_room(self, owners: Owners, rows: int) -> bool:
        """Whether `admit` would let all of these rows through."""
        return bool((self._wanted(owners, rows) <= self._rooms()).all())

    def admit(self, owners: Owners, rows: int) -> np.ndarray | None:
        """The rows that may be evaluated, or `None` for all. A problem that is cut short stops."""
        self.check()
        if owners.host is None:
            room = self.max_evals - self.spent[0]
            if rows <= room:
                return None
            self.stop(Status.MAX_EVALS)
            return np.arange(int(room))
        wanted, rooms = np.asarray(self._wanted(owners, rows)), self._rooms()
        if (wanted <= rooms).all():
            return None
        self.stop(Status.MAX_EVALS, wanted > rooms)
        order = np.argsort(owners.host, kind="stable")
        place = np.empty(rows, dtype=np.int64)  # Of each row among those of its problem.
        place[order] = np.arange(rows) - (wanted.cumsum() - wanted)[owners.host[order]]
        return np.flatnonzero(place < rooms[owners.host])

    def charge(self, owners: Owners, rows: int) -> None:
        self.spent += self._wanted(owners, rows)

    def _wanted(self, owners: Owners, rows: int) -> np.ndarray | int:
        return rows if owners.host is None else np.bincount(owners.host, minlength=len(self.spent))

    def _rooms(self) -> np.ndarray:
        return np.where(self.running, self.max_evals - self.spent, 0)
