"""The loop that advances lanes in rounds, and drops those that have finished."""

from abc import ABC, abstractmethod
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._objective.gate import Gate
from .._objective.owners import Owners, to_device, to_host


class Verdict(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    ABANDONED = 2  # It is not finite, has run away, or cannot catch up with the others.


class Ends(NamedTuple):
    """Where lanes stopped, in the order in which they started."""

    x: Tensor  # (lanes, n)
    f: Tensor  # (lanes,)
    verdict: np.ndarray  # (lanes,) RUNNING where the rounds ran out
    grad_norm: Tensor | None = None  # (lanes,)
    first_grad_norm: Tensor | None = None  # (lanes,) at the start


class Lanes(ABC):
    """Independent solves that advance together.

    Every tensor attribute has one row for each lane, so that `keep` can cut them all.
    """

    gate: Gate
    owners: Owners
    x: Tensor  # (lanes, n) the current points
    f: Tensor  # (lanes,) their values

    @abstractmethod
    def step(self) -> None:
        """One trial step in every lane, accepted or rejected by mask. Never waits."""

    @abstractmethod
    def judge(self) -> Tensor:
        """(lanes,) each lane's `Verdict`, as integers."""

    def gradient_norm(self) -> Tensor:
        """(lanes,) the largest entry of the projected gradient, for solvers that report it."""
        return torch.full_like(self.f, torch.nan)

    def keep(self, rows: np.ndarray) -> None:
        index = to_device(rows, self.x.device)
        self.owners = self.owners.take(rows)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.index_select(0, index))


def verdicts(converged: Tensor, abandoned: Tensor) -> Tensor:
    """Masks (lanes,) to verdicts. Convergence wins."""
    return (abandoned * int(Verdict.ABANDONED)).masked_fill_(converged, int(Verdict.CONVERGED))


def run_lanes(lanes: Lanes, rounds: int, check_every: int = 4) -> Ends:
    """Advance `lanes` for at most `rounds`. The check every few rounds is the only wait."""
    verdict = np.zeros(len(lanes.x), dtype=np.int64)
    places = np.arange(len(lanes.x))  # Of the running lanes among those that started.
    x, f, norm = lanes.x, lanes.f, lanes.gradient_norm()
    first_norm = norm
    for done in range(0, rounds, check_every):
        for _ in range(min(check_every, rounds - done)):
            lanes.step()
        now = to_host(lanes.judge())
        lanes.gate.check_stops()
        if lanes.owners.host is not None:
            stopped = ~lanes.gate.ledger.running[lanes.owners.host]
            now = np.where(stopped, int(Verdict.ABANDONED), now)
        running = np.flatnonzero(now == Verdict.RUNNING)
        if len(running) == len(places) and done + check_every < rounds:
            continue
        verdict[places] = now
        if len(places) == len(verdict):
            x, f, norm = lanes.x, lanes.f, lanes.gradient_norm()
        else:
            index = to_device(places, x.device)
            x, f = x.index_copy(0, index, lanes.x), f.index_copy(0, index, lanes.f)
            norm = norm.index_copy(0, index, lanes.gradient_norm())
        if len(running) == 0 or done + check_every >= rounds:
            break
        lanes.keep(running)
        places = places[running]
    return Ends(x, f, verdict, norm, first_norm)


class _Constants(dict[float, Tensor]):
    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self._device = dtype, device

    def __missing__(self, value: float) -> Tensor:
        self[value] = torch.full((), value, dtype=self._dtype, device=self._device)
        return self[value]


_constants = cache(_Constants)


def constants(like: Tensor) -> dict[float, Tensor]:
    """Maps numbers to 0-d tensors. An operation on small tensors takes twice as long with a
    Python number, which it must wrap and cast."""
    return _constants(like.dtype, like.device)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """(lanes, 1) the inner product of each lane's rows."""
    return torch.sum(a * b, dim=-1, keepdim=True)
