"""Orders the variables of a sparse matrix so that coupled ones are close, and colours them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .sparsity import CouplingProbe, Pattern

_WIDEST_BAND = 48
_FEW_COLOURS = 9


@dataclass(frozen=True)
class Ordering:
    """A band that holds all couplings but those of the hubs."""

    pattern: Pattern
    order: np.ndarray  # (n - hubs,) the variable at each position
    position: np.ndarray  # (n,) the inverse; -1 for a hub
    width: int  # Coupled variables are at most this far apart.
    piece: np.ndarray  # (n - hubs,) for each position; no coupling joins two pieces

    @cached_property
    def longest_piece(self) -> int:
        return int(np.bincount(self.piece).max())

    @cached_property
    def place_in_piece(self) -> np.ndarray:
        """(n - hubs,) counted from the start of each position's piece."""
        starts = np.flatnonzero(np.diff(self.piece, prepend=-1))
        return np.arange(len(self.piece)) - starts[self.piece]


def find_band(probe: CouplingProbe, thorough: bool) -> Ordering | None:
    """Detect a pattern and order it; `None` if it is no narrow band."""
    pattern = probe.any_pattern() if thorough else probe.near_pattern()
    return None if pattern is None else order_variables(pattern)


def joined_band(patterns: list[Pattern]) -> Ordering | None:
    """A band that holds all `patterns`, as a coupling may be absent at some points."""
    if not patterns:
        return None
    hubs = np.concatenate([pattern.hubs for pattern in patterns])
    edges = np.concatenate([pattern.edges for pattern in patterns], axis=1)
    return order_variables(Pattern.joining(patterns[0].n, hubs, edges))


def colour_variables(ordering: Ordering) -> np.ndarray:
    """(n,) colours such that no two neighbours of a variable share one. Each hub has its own."""
    pattern, period = ordering.pattern, min(2 * ordering.width + 1, ordering.longest_piece)
    colour = np.zeros(pattern.n, dtype=np.int64)
    colour[ordering.order] = ordering.place_in_piece % period
    if period > _FEW_COLOURS:  # A mesh in two dimensions needs far fewer than its band is wide.
        neighbours, chosen = _neighbours(pattern), [-1] * pattern.n
        for variable in ordering.order.tolist():
            near = neighbours[variable]
            taken = {chosen[other] for one in near for other in (one, *neighbours[one])}
            chosen[variable] = next(c for c in range(pattern.n) if c not in taken)
        colour = np.array(chosen)
    colour[pattern.hubs] = colour[ordering.order].max() + 1 + np.arange(len(pattern.hubs))
    return colour


def order_variables(pattern: Pattern) -> Ordering | None:
    """The given order if it is narrow, else breadth first; `None` if no narrow band is found."""
    ordering = _ordering(pattern, np.delete(np.arange(pattern.n), pattern.hubs))
    if ordering.width > min(_WIDEST_BAND, pattern.n // 2):
        ordering = _ordering(pattern, _breadth_first(pattern, ordering.order))
    return ordering if ordering.width <= min(_WIDEST_BAND, pattern.n // 2) else None


def _ordering(pattern: Pattern, order: np.ndarray) -> Ordering:
    position = np.full(pattern.n, -1)
    position[order] = np.arange(len(order))
    ends = position[pattern.edges]
    first, last = ends.min(0), ends.max(0)
    opened, closed = (np.bincount(end + 1, minlength=len(order) + 1) for end in (first, last))
    crossing = (opened - closed).cumsum()[:-1]  # The couplings across the gap before each position.
    piece = np.cumsum(crossing == 0) - 1
    return Ordering(pattern, order, position, int((last - first).max(initial=0)), piece)


def _neighbours(pattern: Pattern) -> list[list[int]]:
    """The neighbours of each variable, the least coupled first."""
    source, target = np.concatenate([pattern.edges, pattern.edges[::-1]], axis=1)
    degree = np.bincount(source, minlength=pattern.n)
    flat = target[np.lexsort((degree[target], source))].tolist()
    return [flat[start:end] for start, end in pairwise([0, *degree.cumsum().tolist()])]


def _breadth_first(pattern: Pattern, variables: np.ndarray) -> np.ndarray:
    """Cuthill and McKee's order: each component from one of its least coupled variables."""
    neighbours = _neighbours(pattern)
    degree = np.array([len(near) for near in neighbours])
    seen, order = [False] * pattern.n, []
    for root in variables[np.argsort(degree[variables], kind="stable")].tolist():
        if seen[root]:
            continue
        seen[root], queue = True, [root]
        for variable in queue:
            for other in neighbours[variable]:
                if not seen[other]:
                    seen[other] = True
                    queue.append(other)
        order += queue
    return np.array(order)
