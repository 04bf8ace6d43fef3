"""Sparse Newton steps: Hessians by colouring, solved in blocks at a cost linear in n."""

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, namespace, to_device
from .._evaluate import Curvature, Evaluation
from .._problem.tags import LaneTags
from .dense import solve_definite
from .ordering import Ordering
from .systems import System
from .tridiagonal import solve_block_tridiagonal

_LARGEST_PIECE = 16  # Independent pieces up to this size each become one block.


class BandedSystem(System):
    """A block tridiagonal matrix, bordered by the rows and columns of a few hubs.

    Variables that share no neighbour have one colour and are probed together. A packed Hessian is
    its diagonal (n), its couplings (edges), the hubs' rows (hubs * n) and one zero.
    """

    def __init__(self, curvature: Curvature, ordering: Ordering) -> None:
        self.ordering, pattern = ordering, ordering.pattern
        self.n, self.hub_count = pattern.n, len(pattern.hubs)
        longest = ordering.longest_piece
        self.chained = longest > _LARGEST_PIECE
        self.is_diagonal = longest == 1 and not self.hub_count
        super().__init__(curvature, (0.0,) if self.is_diagonal else (0.0, 0.03, 1.0), is_large=True)
        positions = np.arange(len(ordering.order))
        if self.chained:
            self.block = ordering.width
            colour, slot = positions % (2 * ordering.width + 1), positions
        else:
            self.block, colour = longest, ordering.place_in_piece
            slot = ordering.piece * longest + colour
        self.blocks = int(slot[-1]) // self.block + 1
        self._index_probes(colour)
        if not self.is_diagonal:
            self._index_blocks(slot)
        per_rung = (
            self.blocks * self.block * (12 * self.block + 4 * self.hub_count + 64 * self.chained)
        )
        self.entries = self.rungs_at_once * per_rung + (8 + 6 * self.probes) * self.n

    def _send(self, array: np.ndarray) -> Tensor:
        return to_device(array, self.ladder.device)

    def _index_probes(self, colour_by_position: np.ndarray) -> None:
        """Where each packed entry stands among the responses, and which step divides it."""
        pattern, n = self.ordering.pattern, self.n
        colour = np.empty(n, dtype=np.int64)
        colour[self.ordering.order] = colour_by_position
        colour[pattern.hubs] = colour_by_position.max() + 1 + np.arange(self.hub_count)
        self.probes = int(colour.max()) + 1
        marks = self._send(colour) == torch.arange(self.probes, device=self.ladder.device)[:, None]
        self._marks = marks.to(self.ladder.dtype)
        index = np.arange(n)
        row = np.concatenate([index, pattern.edges[0], np.tile(index, self.hub_count)])
        column = np.concatenate([index, pattern.edges[1], pattern.hubs.repeat(n)])
        self._response, self._column = self._send(colour[column] * n + row), self._send(column)

    def _index_blocks(self, slot_by_position: np.ndarray) -> None:
        """Which packed entry fills each place of the blocks. Unused places read the last zero."""
        pattern, n, block = self.ordering.pattern, self.n, self.block
        slots, zero = self.blocks * block, len(self._column)
        slot = np.empty(n, dtype=np.int64)
        slot[self.ordering.order] = slot_by_position
        slot[pattern.hubs] = slots + np.arange(self.hub_count)
        variable = np.full(slots, n)
        variable[slot_by_position] = self.ordering.order
        low, high = np.sort(slot[pattern.edges], axis=0)
        entry, inside = n + np.arange(len(low)), low // block == high // block
        within, below = np.full((2, slots, block), zero)
        within[slot_by_position, slot_by_position % block] = self.ordering.order
        within[high[inside], low[inside] % block] = entry[inside]
        within[low[inside], high[inside] % block] = entry[inside]
        below[high[~inside], low[~inside] % block] = entry[~inside]
        self._within, self._below = self._send(within.ravel()), self._send(below.ravel())
        self._slot, self._variable = self._send(slot), self._send(variable)
        self._block_of = self._send(slot // block)
        self._hubs = self._send(pattern.hubs)

    def measure(
        self, x: Array, tags: LaneTags, precise: bool, step: Array | None
    ) -> tuple[Evaluation, Array]:
        here, change, step = self.curvature.respond(
            x, tags, self._marks, precise=precise, step=step
        )
        entries = _pick(change.reshape(len(x), -1), self._response) / _pick(step, self._column)
        return here, _padded(namespace(x).nan_to_num(entries, 0.0, 0.0, 0.0), 0.0)

    @property
    def has_pieces(self) -> bool:
        """Whether f is a sum of independent pieces, one to a block."""
        return not (self.chained or self.hub_count or self.is_diagonal)

    def cut(self, vector: Tensor, unused: float) -> Tensor:
        """(1, n) to (blocks, block)."""
        return _pick(_padded(vector, unused), self._variable).view(self.blocks, -1)

    def join(self, blocks: Tensor) -> Tensor:
        """(blocks, block) to (1, n)."""
        return _pick(blocks.reshape(1, -1), self._slot)

    def blocks_of(self, hessian: Tensor) -> Tensor:
        """One packed Hessian to (blocks, block²)."""
        return _pick(hessian, self._within).view(self.blocks, -1)

    def diagonal(self, hessian: Array) -> Array:
        return hessian[:, : self.n]

    def laplacian(self, hessian: Tensor) -> Tensor:
        """Of the graph whose edges are weighted by the sizes of the couplings. Packed alike."""
        edges = self._send(self.ordering.pattern.edges)
        couplings = slice(self.n, self.n + edges.shape[1])
        weights, packed = hessian[:, couplings].abs(), torch.zeros_like(hessian)
        packed[:, couplings] = -weights
        return packed.index_add(1, edges[0], weights).index_add(1, edges[1], weights)

    def solve(
        self, hessian: Array, shifts: Array, g: Array, metric: Array, tags: LaneTags
    ) -> tuple[Array, Array]:
        (lanes, rungs, n), xp, block, hubs = shifts.shape, namespace(g), self.block, self.hub_count
        if self.is_diagonal:
            pivots = shifts + hessian[:, None, :n]
            return g[:, None] / -pivots, pivots > 0.0
        shape = (lanes, -1, self.blocks, block)
        # Unused places get a one on the diagonal.
        on_diagonal = _pick(_padded(shifts, 1.0), self._variable).reshape(shape)
        within = _pick(hessian, self._within).reshape(lanes, 1, self.blocks, -1)
        within = _plus_diagonal(within, on_diagonal)
        border = hessian[:, -1 - hubs * n : -1].reshape(lanes, hubs, n)
        right = xp.concat([-g[:, None], border], 1)
        right = _pick(_padded(right, 0.0), self._variable).swapaxes(
            1, 2
        )  # (lanes, slots, 1 + hubs)
        blocked_right = right.reshape(*shape, 1 + hubs)
        if self.chained:
            below = _pick(hessian, self._below).reshape(*shape, block)
            solved, definite = solve_block_tridiagonal(
                within, below, xp.repeat(blocked_right, rungs, 1)
            )
            definite = definite[:, :, None]
        else:
            solved, definite = solve_definite(within, blocked_right)
        solved = solved.reshape(lanes, rungs, -1, 1 + hubs)
        if not hubs:
            if not self.chained:
                definite = _pick(definite, self._block_of)
            return _pick(solved[..., 0], self._slot), definite
        # Eliminate the band, and solve for the hubs with the Schur complement.
        coupling = xp.matmul(right[:, None, :, 1:].swapaxes(2, 3), solved)
        corner = _pick(border, self._hubs).reshape(lanes, 1, -1)
        corner = _plus_diagonal(corner, _pick(shifts, self._hubs))  # (lanes, rungs, hubs, hubs)
        hub_step, hubs_definite = solve_definite(
            corner - coupling[..., 1:], -_pick(g, self._hubs)[:, None, :, None] - coupling[..., :1]
        )
        steps = xp.concat([solved[..., :1] - xp.matmul(solved[..., 1:], hub_step), hub_step], 2)
        return _pick(steps[..., 0], self._slot), (definite.all(2) & hubs_definite)[:, :, None]


def _pick(values: Array, index: Tensor) -> Array:
    xp = namespace(values)
    return xp.take(values, xp.view(index))


def _padded(values: Array, last: float) -> Array:
    xp = namespace(values)
    return xp.concat([values, xp.full(values, (*values.shape[:-1], 1), last)], -1)


def _plus_diagonal(matrices: Array, diagonals: Array) -> Array:
    """(lanes, rungs, ..., b, b) from (lanes, 1, ..., b²) and (lanes, rungs, ..., b)."""
    size = diagonals.shape[-1]
    matrices = namespace(matrices).repeat(matrices, diagonals.shape[1], 1)
    matrices[..., :: size + 1] += diagonals
    return matrices.reshape(*diagonals.shape, size)
