"""Block tridiagonal systems, solved in a number of operations that grows like log n."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arrays import Array, NumPy, namespace, on_tensors
from .dense import solve_definite

_CHUNK = 16  # Variables in a dense chunk, about.
_DENSE_BELOW = 80  # A chain of so few variables is solved whole.
_DENSE_ENTRIES = 2048  # With so few entries in all lanes, Cholesky is quicker than more halvings.


def solve_block_tridiagonal(within: Array, below: Array, right: Array) -> tuple[Array, Array]:
    """Solve with the matrices that have the blocks `within` on the diagonal, and `below` under it.

    `within` and `below` are (lanes, rungs, blocks, b, b), and below[i] couples block i to block
    i - 1. `right` is (lanes, rungs, blocks, b, columns). Returns the solution, and (lanes, rungs)
    whether the matrix is positive definite.
    """
    if within.shape[3] == 1 and namespace(within) is NumPy:
        solved, least = _by_halving(within[..., 0], below[..., 0], right[..., 0, :])
        return solved[..., None, :], least > 0.0
    return _by_chunks(within, below, right)


def _by_halving(diagonal: Array, below: Array, right: Array) -> tuple[Array, Array]:
    """Cyclic reduction, for blocks of one: more operations than by chunks, and far less arithmetic.

    All are (lanes, rungs, n, 1 or columns). Also returns (lanes, rungs) the least pivot.
    """
    xp, n = namespace(diagonal), diagonal.shape[2]
    if n == 1:
        return right / diagonal, diagonal[:, :, 0, 0]
    if diagonal.size * n <= _DENSE_ENTRIES:
        blocks = (t[..., None, :] for t in (diagonal, below, right))
        solved, definite = _by_chunks(*blocks)
        return solved[..., 0, :], definite * 1.0
    # Each odd row is eliminated from the even row before it, and from any after it.
    pivot, left, after = diagonal[:, :, 1::2], below[:, :, 1::2], below[:, :, 2::2]
    odd, inner = n // 2, (n - 1) // 2
    to_left, to_right = left / pivot, after / pivot[:, :, :inner]
    reduced, rest, own = xp.copy(diagonal[:, :, ::2]), xp.copy(right[:, :, ::2]), right[:, :, 1::2]
    reduced[:, :, :odd] -= to_left * left
    reduced[:, :, 1:] -= to_right * after
    rest[:, :, :odd] -= to_left * own
    rest[:, :, 1:] -= to_right * own[:, :, :inner]
    link = xp.concat([to_left[:, :, :1], -to_right * left[:, :, :inner]], 2)  # The first is unused.
    even, least = _by_halving(reduced, link, rest)
    solved = xp.full(right, right.shape, 0.0)
    solved[:, :, ::2], solved[:, :, 1::2] = even, own / pivot - to_left * even[:, :, :odd]
    solved[:, :, 1 : 2 * inner : 2] -= to_right * even[:, :, 1:]
    return solved, xp.minimum(least, xp.amin(pivot[..., 0], 2))


@on_tensors
def _by_chunks(within: Tensor, below: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Cut the chain into chunks, eliminate all but the last block of each, and recur on those."""
    blocks, b = within.shape[2:4]
    if blocks <= 4 or blocks * b <= _DENSE_BELOW:
        solved, definite = solve_definite(_dense(within, below), right.flatten(2, 3))
        return solved.unflatten(2, (blocks, b)), definite
    each = max(4, _CHUNK // b)
    if spare := -blocks % each:
        within, below, right = (pad(t, (0, 0, 0, 0, 0, spare)) for t in (within, below, right))
        within[:, :, blocks:].diagonal(0, -2, -1).fill_(1.0)
    within, below, right = (t.unflatten(2, (-1, each)) for t in (within, below, right))
    chunk, right = _dense(within, below), right.flatten(3, 4)
    inner = (each - 1) * b

    # The inside of a chunk is coupled to the last block of the chunk before, and to its own.
    before = pad(below.select(3, 0), (0, 0, 0, inner - b)).expand(*chunk.shape[:3], -1, -1)
    links = torch.cat([before, chunk[..., inner:, :inner].mT, right[..., :inner, :]], dim=-1)
    solved, definite = solve_definite(chunk[..., :inner, :inner], links)
    from_next, own = (links[..., : 2 * b].mT @ solved).split(b, dim=-2)
    from_next = _shifted(from_next, -1)
    last, last_definite = _by_chunks(
        within.select(3, -1) - own[..., b : 2 * b] - from_next[..., :b],
        -own[..., :b],
        right[..., inner:, :] - own[..., 2 * b :] - from_next[..., 2 * b :],
    )
    inside = solved[..., 2 * b :] - solved[..., : 2 * b] @ torch.cat([_shifted(last, 1), last], 3)
    whole = torch.cat([inside, last], dim=3).view(*last.shape[:2], -1, b, last.shape[4])
    return whole[:, :, :blocks], definite.all(2) & last_definite


def _dense(within: Tensor, below: Tensor) -> Tensor:
    """(..., blocks, b, b) to (..., blocks b, blocks b): the lower half, which Cholesky reads."""
    *lead, blocks, b, _ = within.shape
    dense = within.new_zeros(*lead, blocks, b, blocks, b)
    dense.diagonal(0, -4, -2).copy_(within.movedim(-3, -1))
    dense.diagonal(-1, -4, -2).copy_(below[..., 1:, :, :].movedim(-3, -1))
    return dense.view(*lead, blocks * b, blocks * b)


def _shifted(blocks: Tensor, places: int) -> Tensor:
    """The blocks moved along by `places`, with zeros coming in."""
    return pad(blocks, (0, 0, 0, 0, places, -places))
