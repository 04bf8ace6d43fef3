"""Finding which variables are coupled, from a number of gradients that grows like log n.

Variables are moved in groups: once for each digit of their index, and once by a random label.
Entry (i, j) of the Hessian can be non-zero only if gradient i changed for every group that holds j.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .objective import Objective
from .owners import SOLE, to_device, to_host

_GROUPS = 32
_MOST_HUBS = 8
_CROWDED = 26  # A gradient that this many of the random groups change depends on everything.


@dataclass(frozen=True)
class Pattern:
    """The off-diagonal non-zeros of a Hessian."""

    n: int
    hubs: np.ndarray  # (k,) variables that are coupled to nearly all others
    edges: np.ndarray  # (2, couplings) among the rest, each once, with edges[0] < edges[1]


def detection_cost(n: int) -> int:
    """Gradients that `detect_pattern` takes at most."""
    return (_GROUPS + 1) * (len(_place_values(n)) + 2)


def detect_pattern(objective: Objective, x: Tensor, move: Tensor) -> Pattern | None:
    """The pattern near `x` (1, n), where variables may change by `move` (1, n); `None` if dense."""
    n = x.shape[1]
    index, random = np.arange(n), np.random.default_rng(0)
    labels = random.integers(_GROUPS, size=n)
    hit = _changed(objective, x, move, labels)
    if hit is None:
        return None
    crowded = hit.sum(0) >= min(_CROWDED, 0.8 * len(np.unique(labels)))
    if crowded.sum() > _MOST_HUBS:
        return None
    # A hub changes every gradient, and would hide the rest.
    if crowded.any():
        move = move * to_device(~crowded, x.device)
        hit = _changed(objective, x, move, labels)
        if hit is None:
            return None
    if hit[:, ~crowded].sum() == hit[labels, index][~crowded].sum() and _only_itself(
        objective, x, move, random.integers(_GROUPS, size=n), ~crowded
    ):
        return Pattern(n, np.flatnonzero(crowded), np.zeros((2, 0), dtype=np.int64))

    row, column = index[~crowded], np.zeros(n - crowded.sum(), dtype=np.int64)
    for place in _place_values(n):
        digit_hit = _changed(objective, x, move, index // place % _GROUPS)
        if digit_hit is None or digit_hit.sum(0)[row].sum() > 4 * _GROUPS * n:
            return None
        digit, pair = np.nonzero(digit_hit[:, row])
        row, column = row[pair], column[pair] + digit * place
        if place == 1:
            keep = (row < column) & (column < n)
            row, column = row[keep], column[keep]
            # The Hessian is symmetric, so each test applies both ways.
            keep = digit_hit[row % _GROUPS, column] & ~crowded[column]
            keep &= hit[labels[column], row] & hit[labels[row], column]
            row, column = row[keep], column[keep]
    return Pattern(n, np.flatnonzero(crowded), np.stack([row, column]))


def prune_pattern(
    objective: Objective, x: Tensor, move: Tensor, pattern: Pattern, colour: np.ndarray
) -> Pattern:
    """Drop the chance couplings, given a `colour` (n,) that no two neighbours of a row share."""
    is_hub = np.isin(np.arange(pattern.n), pattern.hubs)
    hit = _changed(objective, x, move * to_device(~is_hub, x.device), colour)
    if hit is None:
        return pattern
    row, column = pattern.edges
    return Pattern(pattern.n, pattern.hubs, pattern.edges[:, hit[colour[column], row]])


def _place_values(n: int) -> list[int]:
    places = [1]
    while places[0] * _GROUPS < n:
        places.insert(0, places[0] * _GROUPS)
    return places


def _only_itself(
    objective: Objective, x: Tensor, move: Tensor, labels: np.ndarray, rows: np.ndarray
) -> bool:
    """Whether a second grouping agrees that each of `rows` depends on its own variable alone."""
    labels = labels % 4
    hit = _changed(objective, x, move, labels)
    return hit is not None and hit[:, rows].sum() == hit[labels, np.arange(len(rows))][rows].sum()


def _changed(
    objective: Objective, x: Tensor, move: Tensor, labels: np.ndarray
) -> np.ndarray | None:
    """(groups, n) which gradients change when each group of variables moves; `None` on NaN."""
    groups = torch.arange(-1, int(labels.max()) + 1, device=x.device)  # Group -1 moves nothing.
    label, base, changed = to_device(labels, x.device), None, []
    for part in groups.split(max(2, objective.rows_that_fit(2))):
        g = objective.evaluate(x.addcmul(move, part.unsqueeze(1) == label), SOLE).g
        base = g[:1] if base is None else base
        changed.append(~((g - base).abs() <= 64 * objective.space.eps * base.abs()))
    hit = to_host(torch.cat(changed))
    return None if hit[0].any() else hit[1:]
