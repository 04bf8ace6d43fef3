"""Finding which variables are coupled, from a number of gradients that grows like log n.

Variables are moved in groups. Entry (i, j) of the Hessian can be non-zero only if gradient i
changed for every group that holds j.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import Objective
from .._evaluate.residual import Residual
from .._problem.tags import NO_TAGS, LaneTags

_PERIOD = 11  # To reveal couplings between near neighbours, every 11th variable moves together.
_WITNESSES = 5  # Random groups that confirm those couplings.
_GROUPS = 32  # The groups in each family of `any_pattern`.
_CROWDED = 26  # A gradient that this many random groups change depends on everything.
_MOST_HUBS = 8
_MOST_FAMILIES = 12  # Each random family leaves about a tenth of the false entries.


@dataclass(frozen=True)
class Pattern:
    """The off-diagonal non-zeros of a Hessian, or of a Jacobian and its transpose."""

    n: int
    hubs: np.ndarray  # (k,) variables that are coupled to nearly all others
    edges: np.ndarray  # (2, couplings) among the rest, each once, with edges[0] < edges[1]

    def to_list(self) -> list[np.ndarray]:
        return [self.hubs, self.edges]

    @staticmethod
    def from_list(n: int, saved: list[Tensor]) -> "Pattern":
        return Pattern(n, *map(to_host, saved))

    @staticmethod
    def joining(n: int, hubs: np.ndarray, pairs: np.ndarray) -> "Pattern":
        """The pattern that couples `pairs` (2, any), in either order and with repeats."""
        low, high = np.sort(pairs[:, ~np.isin(pairs, hubs).any(0)], axis=0)
        keys = np.unique((low * n + high)[low < high])
        return Pattern(n, np.unique(hubs), np.stack([keys // n, keys % n]))


class CouplingProbe:
    """Moves groups of variables from `x` (1, n) by `move` (1, n), and sees what changes."""

    def __init__(
        self,
        objective: Objective | Residual,
        x: Tensor,
        move: Tensor,
        tags: LaneTags = NO_TAGS,
        symmetric: bool = True,
    ) -> None:
        self._objective, self._x, self._move, self._tags = objective, x, move, tags
        self.symmetric = symmetric
        self._n = x.shape[1]
        self._index = np.arange(self._n)
        self._is_hub = np.zeros(self._n, dtype=bool)
        self._random = np.random.default_rng(0)

    @staticmethod
    def cost(n: int, thorough: bool) -> int:
        """About how many gradients `any_pattern` takes if `thorough`, or else `near_pattern`."""
        return (_GROUPS + 1) * (len(_place_values(n)) + 2) if thorough else _PERIOD + _WITNESSES + 1

    def near_pattern(self) -> Pattern | None:
        """The pattern, from one call, if only hubs and variables a few places apart are coupled."""
        index, n = self._index, self._n
        phase, witness = index % _PERIOD, self._random.integers(_WITNESSES, size=n)
        hit = self._changed_apart_from_hubs(_PERIOD, phase, witness + _PERIOD)
        if hit is None:
            return None
        explained = np.zeros_like(hit)
        explained[phase, index] = explained[witness + _PERIOD, index] = True
        edges = [np.zeros((2, 0), dtype=np.int64)]
        for gap in range(1, _PERIOD // 2):
            if not (hit & ~explained).any():
                break
            low, high = index[:-gap], index[gap:]
            low = np.flatnonzero(hit[phase[high], low] & hit[phase[low], high])
            edges.append(np.stack([low, low + gap]))
            for row, column in (edges[-1], edges[-1][::-1]):
                explained[phase[column], row] = explained[witness[column] + _PERIOD, row] = True
        pattern = Pattern(n, np.flatnonzero(self._is_hub), np.concatenate(edges, axis=1))
        return None if (hit & ~explained).any() else pattern

    def any_pattern(self) -> Pattern | None:
        """The pattern, wherever its couplings lie; `None` if it is dense.

        Each digit of the variables' index defines a family of groups. The families that change a
        row spell out its candidate columns, and random families then weed out the false ones.
        """
        index, n = self._index, self._n
        labels = self._random.permutation(n) % _GROUPS
        hit = self._changed_apart_from_hubs(_CROWDED, labels)
        if hit is None:
            return None
        tests = [(labels, hit)]
        row = index[~self._is_hub]
        column = np.zeros_like(row)
        for place in _place_values(n):
            labels = index // place % _GROUPS
            hit = self._changed(labels)
            if hit is None or hit.sum(0)[row].sum() > 4 * _GROUPS * n:
                return None
            tests.append((labels, hit))
            digit, pair = np.nonzero(hit[:, row])
            row, column = row[pair], column[pair] + digit * place
            keep = ((row < column + place - 1) | (not self.symmetric)) & (column < n)
            row, column = row[keep], column[keep]
        for _ in range(_MOST_FAMILIES):
            keep = np.logical_and.reduce([hit[labels[column], row] for labels, hit in tests])
            if self.symmetric:
                keep &= np.logical_and.reduce([hit[labels[row], column] for labels, hit in tests])
            if keep.all():
                break
            row, column = row[keep], column[keep]
            labels = self._random.permutation(n) % _GROUPS
            if (hit := self._changed(labels)) is None:
                return None
            tests = [(labels, hit)]
        # In a Jacobian, a full column makes a hub too.
        hubs = np.flatnonzero(self._is_hub | (np.bincount(column, minlength=n) > 2 * _CROWDED))
        if len(hubs) > _MOST_HUBS:
            return None
        return Pattern.joining(n, hubs, np.stack([row, column]))

    def _changed_apart_from_hubs(self, crowded: int, *families: np.ndarray) -> np.ndarray | None:
        """As `_changed`, after finding the hubs.

        A variable is a hub if at least `crowded` groups of the first family change its gradient.
        """
        hit = self._changed(*families)
        if hit is None:
            return None
        new_hubs = hit[: families[0].max() + 1].sum(0) >= crowded
        if new_hubs.sum() > _MOST_HUBS:
            return None
        # A hub changes every gradient, and would hide the rest.
        self._is_hub |= new_hubs
        return self._changed(*families) if new_hubs.any() else hit

    def _changed(self, *families: np.ndarray) -> np.ndarray | None:
        """(groups, n) which gradients change when each group moves; `None` if one is NaN at x.

        Each family (n,) labels the variables with their group. Hubs neither move nor count.
        """
        objective, x = self._objective, self._x
        groups = np.arange(-1, families[-1].max() + 1)  # Group -1 moves nothing.
        size, base, changed = max(2, objective.rows_that_fit(2)), None, []
        for start in range(0, len(groups), size):
            part = groups[start : start + size, None]
            moved = np.logical_or.reduce([part == labels for labels in families]) & ~self._is_hub
            points = x.addcmul(self._move, to_device(moved, x.device))
            g = objective.evaluate(points, self._tags.repeat(len(points))).g
            base = g[:1] if base is None else base
            changed.append((g - base).abs_() <= 64 * objective.space.eps * base.abs())
        hit = ~to_host(torch.cat(changed))
        return None if hit[0].any() else hit[1:] & ~self._is_hub


def _place_values(n: int) -> list[int]:
    places = [1]
    while places[0] * _GROUPS < n:
        places.insert(0, places[0] * _GROUPS)
    return places
