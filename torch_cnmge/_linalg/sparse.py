"""Matrices that are a band, but for the full rows and columns of a few variables called hubs.

Every operation costs in proportion to n. A solve eliminates the band, and then solves for the hubs
with their Schur complement.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arrays import Array, namespace, to_device
from .._evaluate import Curvature, Evaluation
from .._precision import Precision
from .._problem.space import Space
from .._problem.tags import LaneTags
from . import band_lu
from .dense import Factors, factorise, or_one, plus_diagonal, solve_definite
from .form import Stored
from .ordering import Ordering, colour_variables
from .tridiagonal import solve_block_tridiagonal

_LARGEST_PIECE = 16  # Independent pieces up to this size each become one block.
_INERTIA_BLOCK = 32  # Rows in a block of the LDLᵀ factor, unless the band is wider.

_BandFactors = band_lu.Chain | band_lu.Sweep | Factors | Tensor  # A diagonal is (lanes, size, 1).


class SparseFactors(NamedTuple):
    scale: Tensor  # (lanes, n) what the rows were divided by
    band: _BandFactors
    spikes: Tensor | None = None  # (lanes, size, hubs) the band's solutions for the hubs' columns
    border: Tensor | None = None  # (lanes, hubs, size) the hubs' rows
    corner: Factors | None = None  # The hubs' Schur complement.
    matrix: Tensor | None = None  # Kept for refinement, if there are hubs.


class Sparse(Stored):
    """A matrix is packed as its diagonal, one entry of each coupled pair, and then the other.

    For solves, each variable has a slot. The band takes the first `size` slots, in `blocks` blocks
    of `block`, and the hubs follow. A slot with no variable acts as a row of the identity.
    """

    def __init__(self, ordering: Ordering, space: Space) -> None:
        self.ordering, self._device, pattern = ordering, space.device, ordering.pattern
        n, hubs, (low, high) = pattern.n, pattern.hubs, pattern.edges
        self.n, self.hub_count, self.width = n, len(hubs), ordering.width
        self.is_diagonal = not (self.width or self.hub_count)

        hub, other = hubs.repeat(n), np.tile(np.arange(n), len(hubs))
        once = (ordering.position[other] >= 0) | (hub < other)
        first, second = np.concatenate([low, hub[once]]), np.concatenate([high, other[once]])
        index, pairs = np.arange(n), np.arange(len(first))
        self.upper_count = n + len(pairs)  # The entries that determine a symmetric matrix.
        rows = np.concatenate([index, first, second])
        columns = np.concatenate([index, second, first])
        self._mirrors = np.concatenate([index, self.upper_count + pairs, n + pairs])
        self.row, self.column, self._mirror = map(self._send, (rows, columns, self._mirrors))
        self.is_hub = self._send(ordering.position < 0)

        # Variables of one colour share no row but a hub's, so one product reveals their columns.
        colour = colour_variables(ordering)
        self.colours, self.colour = int(colour.max()) + 1, self._send(colour)
        marks = self._send(colour == np.arange(self.colours)[:, None])  # (colours, n)
        # The pattern lacks the couplings of a fixed variable, so no product may move it.
        self.marks = (marks & ~space.is_fixed.all(0)).to(space.dtype)
        # In a Hessian, a hub's row is read from its column.
        changed, moved = np.where(ordering.position[rows] < 0, [columns, rows], [rows, columns])
        self._response, self._moved = self._send(colour[moved] * n + changed), self._send(moved)

        self.chained = ordering.longest_piece > _LARGEST_PIECE  # Whether blocks are coupled.
        self.block = self.width if self.chained else ordering.longest_piece
        slot = ordering.position.copy()
        if not self.chained:
            slot[ordering.order] = ordering.piece * self.block + ordering.place_in_piece
        self.blocks = int(slot.max()) // self.block + 1
        self.size = self.blocks * self.block
        slot[hubs] = self.size + np.arange(len(hubs))
        variable = np.full(self.size + len(hubs), n)
        variable[slot] = index
        self.slot, self._variable, self._block_of = map(
            self._send, (slot, variable, slot // self.block)
        )
        self._ends = slot[rows], slot[columns]
        self._fill = self._send(np.arange(2)).to(space.dtype)

        is_wide = self.width >= band_lu.WIDE
        self._group = self.width if is_wide else band_lu.group_rows(2 * self.width)
        panel = (self._group + 2 * self.width) * (self.width > 0)
        self.numbers = 9 * (len(rows) + self.size * panel) + n * (6 * self.colours + 48)

    def hessians(
        self, curvature: Curvature, x: Tensor, tags: LaneTags, precise: bool, step: Tensor | None
    ) -> tuple[Evaluation, Tensor]:
        here, change, step = curvature.respond(x, tags, self.marks, precise=precise, step=step)
        matrix = self.read_hessians(change, step, len(self.row))
        return here, (matrix + self.transposed(matrix)) * 0.5

    def read_hessians(self, change: Array, step: Array, count: int) -> Array:
        """The first `count` entries, from what `Curvature.respond` returns for `marks`."""
        entries = _pick(change.reshape(len(step), -1), self._response[:count])
        return namespace(step).nan_to_num(entries / _pick(step, self._moved[:count]), 0.0, 0.0, 0.0)

    def diagonal(self, matrix: Array) -> Array:
        return matrix[:, : self.n]

    def times(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        terms = matrix.unsqueeze(1) * _pick(vectors, self.column)
        zeros = terms.new_zeros(*terms.shape[:2], self.n)
        return zeros.scatter_add_(2, self.row.expand_as(terms), terms)

    def transposed(self, matrix: Tensor) -> Tensor:
        return _pick(matrix, self._mirror)

    def scaled(self, matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        return matrix * _pick(columns, self.column) * _pick(rows, self.row)

    def column_maxima(self, matrix: Tensor) -> Tensor:
        zeros = matrix.new_zeros(len(matrix), self.n)
        return zeros.scatter_reduce_(1, self.column.expand_as(matrix), matrix.abs(), "amax")

    def to_slots(self, vectors: Array) -> Array:
        """(..., n) to (..., size + hubs), with 0 in the slots that have no variable."""
        xp = namespace(vectors)
        last = xp.full(vectors, (*vectors.shape[:-1], 1), 0.0)
        return _pick(xp.concat([vectors, last], -1), self._variable)

    def diagonal_blocks(self, hessian: Array) -> Array:
        """(lanes, blocks, block, block)"""
        return self._laid_out(hessian, self._symmetric_tables[0])

    def solve_definite(
        self, hessian: Array, shifts: Array, g: Array, metric: Array, tags: LaneTags
    ) -> tuple[Array, Array]:
        (lanes, rungs, n), xp, size, hubs = shifts.shape, namespace(g), self.size, self.hub_count
        if self.is_diagonal:
            pivots = shifts + hessian[:, None, :n]
            return g[:, None] / -pivots, pivots > 0.0
        (_, below, border), shape = self._symmetric_tables, (lanes, -1, self.blocks, self.block)
        shifts, right = self.to_slots(shifts), self.to_slots(-g[:, None])
        within = self.diagonal_blocks(hessian).reshape(lanes, 1, self.blocks, -1)
        within = plus_diagonal(within, shifts[..., :size].reshape(shape))
        if hubs:
            right = xp.concat([right, self._laid_out(hessian, border)], 1)
        blocked = right[..., :size].swapaxes(1, 2).reshape(*shape, 1 + hubs)
        if self.chained:
            below = self._laid_out(hessian, below)[:, None]
            solved, definite = solve_block_tridiagonal(within, below, xp.repeat(blocked, rungs, 1))
            definite = definite[:, :, None]
        else:
            solved, definite = solve_definite(within, blocked)
        solved = solved.reshape(lanes, rungs, size, 1 + hubs)
        if not hubs:
            definite = definite if self.chained else _pick(definite, self._block_of)
            return _pick(solved[..., 0], self.slot), definite
        coupling = xp.matmul(right[:, None, 1:, :size], solved)  # (lanes, rungs, hubs, 1 + hubs)
        corner = plus_diagonal(right[:, 1:, size:].reshape(lanes, 1, -1), shifts[..., size:])
        hub_step, hubs_definite = solve_definite(
            corner - coupling[..., 1:], right[:, :1, size:, None] - coupling[..., :1]
        )
        steps = xp.concat([solved[..., :1] - xp.matmul(solved[..., 1:], hub_step), hub_step], 2)
        return _pick(steps[..., 0], self.slot), (definite.all(2) & hubs_definite)[:, :, None]

    def factorise(self, matrix: Tensor) -> SparseFactors:
        scale = self.effect(matrix, torch.ones_like(self.diagonal(matrix)))
        # As in a dense matrix, an empty row gets the largest pivot.
        filler = or_one(scale.amax(1, keepdim=True)).where(scale == 0, 0.0)
        matrix, scale, spare = self.shifted(matrix, filler), scale + filler, 1.0
        entries = matrix / _pick(scale, self.row)
        if self.hub_count:  # A row or a column may have its only entries in the hubs.
            spare = Precision(torch.finfo(scale.dtype).eps).half
            in_band = (~self.is_hub).to(scale.dtype).expand_as(scale)
            sums = self.effect(matrix, in_band), self.effect(self.transposed(matrix), in_band)
            entries = self.shifted(entries, (torch.minimum(*sums) == 0) * in_band * spare)
        band: _BandFactors
        if self.width >= band_lu.WIDE:
            band = band_lu.factorise_in_turn(self._laid_out(entries, self._panels), spare)
        elif self.width:
            band = band_lu.factorise_chain(self._laid_out(entries, self._panels), spare)
        else:
            band = self.to_slots(self.diagonal(entries))[:, : self.size, None]
        if not self.hub_count:
            return SparseFactors(scale, band)
        border, corner = self._laid_out(entries, self._border).tensor_split([self.size], dim=2)
        columns = self._laid_out(self.transposed(entries), self._border).mT
        spikes = self._solve_band(band, columns[:, : self.size])
        corner_factors = factorise(corner - border @ spikes)
        return SparseFactors(scale, band, spikes, border, corner_factors, matrix)

    def solve(self, factors: SparseFactors, right: Tensor, tags: LaneTags) -> Tensor:
        return self.solve_many(factors, right.unsqueeze(1)).squeeze(1)

    def solve_many(self, factors: SparseFactors, right: Tensor) -> Tensor:
        """The solutions for `right` (lanes, any, n)."""
        solved = self._eliminate(factors, right)
        if factors.matrix is None:
            return solved
        # The band may be singular without its hubs. A refinement mends that (Govaerts 1991).
        return solved + self._eliminate(factors, right - self.times(factors.matrix, solved))

    def count_negative(self, hessian: Tensor) -> Tensor:
        """(lanes,) negative eigenvalues of a symmetric matrix: as many as D has in a block LDLᵀ."""
        if self.is_diagonal:
            return (hessian < 0).sum(1)
        b, limits = max(_INERTIA_BLOCK, self.width), torch.finfo(hessian.dtype)
        # Each block of the diagonal comes with its right neighbour.
        blocks = self._laid_out(hessian, self._groups(b, 0, 2 * b))
        border, corner = self._laid_out(hessian, self._border).tensor_split([self.size], dim=2)
        borders = pad(border, (0, -self.size % b)).split(b, dim=2)
        least = hessian.abs().amax(1, keepdim=True) * limits.eps + limits.tiny
        count = torch.zeros_like(hessian[:, 0], dtype=torch.long)
        update = hessian.new_zeros(len(hessian), b + self.hub_count, b + self.hub_count)
        for block, beside in zip(blocks.unbind(1), borders, strict=True):
            values, vectors = torch.linalg.eigh(block[:, :, :b] - update[:, :b, :b])
            count += (values < 0).sum(1)
            links = torch.cat([block[:, :, b:].mT, beside - update[:, b:, :b]], dim=1) @ vectors
            update = links / values.abs().maximum(least).copysign(values).unsqueeze(1) @ links.mT
            corner = corner - update[:, b:, b:]
        return count + (torch.linalg.eigvalsh(corner) < 0).sum(1)

    def _eliminate(self, factors: SparseFactors, right: Tensor) -> Tensor:
        scale, band, spikes, border, corner, _ = factors
        right = self.to_slots(right / scale.unsqueeze(1)).mT
        solved = self._solve_band(band, right[:, : self.size])
        if corner is not None and border is not None and spikes is not None:
            hubs = torch.linalg.lu_solve(*corner, right[:, self.size :] - border @ solved)
            solved = torch.cat([solved - spikes @ hubs, hubs], dim=1)
        return _pick(solved.mT, self.slot)

    def _solve_band(self, band: _BandFactors, right: Tensor) -> Tensor:
        if isinstance(band, Tensor):
            return right / band
        if isinstance(band, band_lu.Sweep):
            return band_lu.solve_in_turn(band, right)[:, : self.size]
        return band_lu.solve_chain(band, right).roll(-self.width, 1)[:, : self.size]

    # A table lays packed entries out in blocks. In it, 0 and 1 stand for those numbers, and 2 + k
    # for entry k.

    def _laid_out(self, matrix: Array, table: Tensor) -> Array:
        xp, lanes = namespace(matrix), len(matrix)
        entries = xp.concat([xp.broadcast_to(xp.view(self._fill), (lanes, 2)), matrix], 1)
        return _pick(entries, table.view(-1)).reshape(lanes, *table.shape)

    def _groups(self, rows: int, start: int, columns: int) -> Tensor:
        """The table (groups, rows, columns) of the band. `start` is from a group's diagonal."""
        (row, column), slots = self._ends, np.arange(self.size + -self.size % rows)
        table = np.zeros((len(slots), columns), dtype=np.int64)
        if start + columns > 0:
            table[slots, slots % rows - start] = 1
        offset = column - row // rows * rows - start
        (used,) = np.nonzero((np.maximum(row, column) < self.size) & (offset // columns == 0))
        table[row[used], offset[used]] = 2 + used
        return self._send(table.reshape(-1, rows, columns))

    @cached_property
    def _panels(self) -> Tensor:
        return self._groups(self._group, -self.width, self._group + 2 * self.width)

    @cached_property
    def _border(self) -> Tensor:
        """The table (hubs, size + hubs) of the hubs' rows."""
        row, column = self._ends
        table = np.zeros((self.hub_count, self.size + self.hub_count), dtype=np.int64)
        (used,) = np.nonzero(row >= self.size)
        table[row[used] - self.size, column[used]] = 2 + used
        return self._send(table)

    @cached_property
    def _symmetric_tables(self) -> list[Tensor]:
        """The blocks on the diagonal, those below them and the border, from the upper entries."""
        b, upper = self.block, np.minimum(self._mirrors, np.arange(len(self._mirrors)))
        source = self._send(np.concatenate([[0, 1], 2 + upper]))
        return [source[t] for t in (self._groups(b, 0, b), self._groups(b, -b, b), self._border)]

    def _send(self, array: np.ndarray) -> Tensor:
        return to_device(array, self._device)


def _pick(values: Array, index: Tensor) -> Array:
    xp = namespace(values)
    return xp.take(values, xp.view(index))
