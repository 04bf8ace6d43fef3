"""Matrices with one sparse pattern: their products, factors and inertia, with no sign assumed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device
from .band_lu import (
    WIDE,
    Chain,
    Sweep,
    factorise_chain,
    factorise_in_turn,
    group_rows,
    solve_chain,
    solve_in_turn,
)
from .dense import Factors, factorise
from .ordering import Ordering, colour_variables

_BLOCK = 32  # Of the LDLᵀ factor, unless the band is wider.


class SparseFactors(NamedTuple):
    scale: Tensor  # (lanes, n) that the rows were divided by
    band: Chain | Sweep | Factors | Tensor  # A tensor (lanes, n - hubs, 1) if it is a diagonal.
    spikes: Tensor | None = None  # (lanes, n - hubs, hubs) the band's solutions for their columns
    border: Tensor | None = None  # (lanes, hubs, n - hubs) their rows
    corner: Factors | None = None  # Of their Schur complement.
    matrix: Tensor | None = None  # With hubs, for refinement.


class Sparse:
    """A matrix is (lanes, 1, entries), with the diagonal first. Vectors are (lanes, any, n)."""

    def __init__(self, ordering: Ordering, like: Tensor) -> None:
        self.ordering, self._like, pattern = ordering, like, ordering.pattern
        n, hubs, (low, high) = pattern.n, pattern.hubs, pattern.edges
        self.n, self.hub_count, self.width = n, len(hubs), ordering.width
        self._group = self.width if self.width >= WIDE else group_rows(2 * self.width)
        hub, other = hubs.repeat(n), np.tile(np.arange(n), len(hubs))
        once = (ordering.position[other] >= 0) | (hub < other)
        first, second = np.concatenate([low, hub[once]]), np.concatenate([high, other[once]])
        index, pairs = np.arange(n), np.arange(len(first))
        self.rows = np.concatenate([index, first, second])
        self.columns = np.concatenate([index, second, first])
        mirrors = np.concatenate([index, n + len(first) + pairs, n + pairs])
        self.row, self.column, self.mirror = map(self.send, (self.rows, self.columns, mirrors))
        # The band's order, and then the hubs.
        variable = np.concatenate([ordering.order, hubs])
        self._places = variable.argsort()
        self._variable, self._place = self.send(variable), self.send(self._places)
        self.colour = colour_variables(ordering)  # (n,) no row has two of one, but a hub's
        count = torch.arange(int(self.colour.max()) + 1, device=like.device)
        self.marks = (self.send(self.colour) == count[:, None]).to(like.dtype)  # (colours, n)

    def send(self, array: np.ndarray) -> Tensor:
        return to_device(array, self._like.device)

    @property
    def numbers(self) -> int:
        """About how many a lane holds while its matrix is measured and factorised."""
        panel = (self._group + 2 * self.width) * (self.width > 0)
        return 6 * len(self.rows) + self.n * (6 * panel + 4 * len(self.marks) + 32)

    def times(self, matrix: Tensor, v: Tensor) -> Tensor:
        terms = matrix * _pick(v, self.column)
        zeros = terms.new_zeros(*terms.shape[:2], self.n)
        return zeros.scatter_add_(2, self.row.expand_as(terms), terms)

    def effect(self, matrix: Tensor, step: Tensor) -> Tensor:
        """(lanes, n) the most that each row changes when no variable moves beyond `step`."""
        return self.times(matrix.abs(), step.unsqueeze(1)).squeeze(1)

    def transposed(self, matrix: Tensor) -> Tensor:
        return _pick(matrix, self.mirror)

    def scaled(self, matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """Each row and each column times its entry of (lanes, n)."""
        return matrix * (_pick(rows, self.row) * _pick(columns, self.column)).unsqueeze(1)

    def shifted(self, matrix: Tensor, shift: Tensor) -> Tensor:
        """With `shift` (lanes, n or 1) added to the diagonal."""
        return torch.cat([matrix[..., : self.n] + shift.unsqueeze(1), matrix[..., self.n :]], 2)

    def factorise(self, matrix: Tensor) -> SparseFactors:
        """As with a dense matrix, a variable with no effect gets the largest pivot."""
        scale = self.effect(matrix, torch.ones_like(matrix[:, 0, : self.n]))
        largest = scale.amax(1, keepdim=True)
        spare = largest.masked_fill(largest == 0, 1.0).where(scale == 0, 0.0)
        scale = scale + spare
        matrix = self.shifted(matrix, spare)
        entries, small = matrix[:, 0] / _pick(scale, self.row), torch.finfo(scale.dtype).eps ** 0.5
        band: Chain | Sweep | Factors | Tensor
        if self.hub_count:  # A row or a column may have its only entries in the hubs.
            own = (self._place < self.n - self.hub_count).to(scale.dtype).expand_as(scale)
            sums = self.effect(matrix, own).minimum(self.effect(self.transposed(matrix), own))
            entries = self.shifted(entries.unsqueeze(1), (sums == 0) * own * small)[:, 0]
        if self.width:
            by = factorise_in_turn if self.width >= WIDE else factorise_chain
            band = by(_laid_out(entries, *self._panels), small if self.hub_count else 1.0)
        else:
            band = _pick(entries, self._variable[: self.n - self.hub_count]).unsqueeze(2)
        if not self.hub_count:
            return SparseFactors(scale, band)
        rows, columns = (_laid_out(entries, *layout) for layout in self._borders)
        border, corner = rows.tensor_split([self.n - self.hub_count], dim=2)
        spikes = self._solve_band(band, columns.mT[:, : border.shape[2]])
        return SparseFactors(
            scale, band, spikes, border, factorise(corner - border @ spikes), matrix
        )

    def solve(self, factors: SparseFactors, right: Tensor) -> Tensor:
        """The band may be singular without its hubs. Refinement mends that (Govaerts 1991)."""
        solved = self._by_blocks(factors, right)
        if factors.matrix is None:
            return solved
        return solved + self._by_blocks(factors, right - self.times(factors.matrix, solved))

    def _by_blocks(self, factors: SparseFactors, right: Tensor) -> Tensor:
        scale, band, spikes, border, corner, _ = factors
        right = _pick(right / scale.unsqueeze(1), self._variable).mT
        solved = self._solve_band(band, right[:, : self.n - self.hub_count])
        if corner is not None and border is not None and spikes is not None:
            hubs = torch.linalg.lu_solve(*corner, right[:, solved.shape[1] :] - border @ solved)
            solved = torch.cat([solved - spikes @ hubs, hubs], dim=1)
        return _pick(solved.mT, self._place)

    def count_negative(self, matrix: Tensor) -> Tensor:
        """(lanes,) eigenvalues of a symmetric matrix, which are those of D in a block LDLᵀ."""
        entries, size = matrix[:, 0], self.n - self.hub_count
        if not (self.width or self.hub_count):
            return (entries < 0).sum(1)
        blocks, c = _laid_out(entries, *self._blocks), self._blocks[2][1]
        rows = _laid_out(entries, *self._borders[0])
        corner = rows[:, :, size:]
        border = torch.nn.functional.pad(rows[:, :, :size], (0, -size % c + c)).split(c, dim=2)
        limits = torch.finfo(entries.dtype)
        least = entries.abs().amax(1, keepdim=True) * limits.eps + limits.tiny
        count = torch.zeros_like(entries[:, 0], dtype=torch.long)
        change = entries.new_zeros(len(entries), c + self.hub_count, c + self.hub_count)
        for block, beside in zip(blocks.unbind(1), border, strict=False):
            values, vectors = torch.linalg.eigh(block[:, :, :c] - change[:, :c, :c])
            count += (values < 0).sum(1)
            links = torch.cat([block[:, :, c:].mT, beside - change[:, c:, :c]], dim=1) @ vectors
            change = links / values.abs().maximum(least).copysign(values).unsqueeze(1) @ links.mT
            corner = corner - change[:, c:, c:]
        return count + (torch.linalg.eigvalsh(corner) < 0).sum(1)

    def _solve_band(self, band: Chain | Sweep | Factors | Tensor, right: Tensor) -> Tensor:
        if isinstance(band, Tensor):
            return right / band
        if isinstance(band, Sweep):
            return solve_in_turn(band, right)[:, : right.shape[1]]
        return solve_chain(band, right).roll(-self.width, 1)[:, : right.shape[1]]

    @cached_property
    def _panels(self) -> "_Layout":
        return self._in_groups(self._group, self.width, self.width)

    @cached_property
    def _blocks(self) -> "_Layout":
        """Each block on the diagonal, and the one to its right."""
        size = max(_BLOCK, self.width)
        return self._in_groups(size, 0, size)

    def _in_groups(self, r: int, before: int, after: int) -> "_Layout":
        """Groups of `r` rows of the band, with so many columns on either side of their own."""
        size, span = self.n - self.hub_count, before + r + after
        row, column = self._places[self.rows], self._places[self.columns]
        offset = column - row // r * r + before
        used = np.flatnonzero((row < size) & (column < size) & (offset >= 0))
        spare = np.arange(size, size + -size % r)  # These rows get a one on the diagonal.
        sources = np.concatenate([used, np.full(len(spare), len(row))])
        targets = np.concatenate([(row * span + offset)[used], spare * span + spare % r + before])
        return self.send(sources), self.send(targets), (-(-size // r), r, span)

    @cached_property
    def _borders(self) -> list["_Layout"]:
        """The hubs' rows, and their columns, each as (hubs, n)."""
        size = self.n - self.hub_count
        layouts: list[_Layout] = []
        ends = self._places[self.rows], self._places[self.columns]
        for hub, other in (ends, ends[::-1]):
            used = np.flatnonzero(hub >= size)
            targets = self.send(((hub - size) * self.n + other)[used])
            layouts.append((self.send(used), targets, (self.hub_count, self.n)))
        return layouts


# Which entries go where in a flat array of zeros, and its shape. One past the last entry is a 1.
_Layout = tuple[Tensor, Tensor, tuple[int, ...]]


def _laid_out(entries: Tensor, sources: Tensor, targets: Tensor, shape: tuple[int, ...]) -> Tensor:
    values = _pick(torch.nn.functional.pad(entries, (0, 1), value=1.0), sources)
    flat = entries.new_zeros(len(entries), int(np.prod(shape)))
    return flat.scatter_(1, targets.expand_as(values), values).view(len(entries), *shape)


def _pick(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.expand(*values.shape[:-1], -1))
