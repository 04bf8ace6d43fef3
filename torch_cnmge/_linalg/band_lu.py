"""LU factors of band matrices that may be indefinite or unsymmetric, at a cost linear in n.

Rows are cut into groups. The columns that only one group touches are eliminated with partial
pivoting over all of that group's rows, and what is left is a shorter chain of the same form
(Wright 1992). So no diagonal block need be regular, and the operations number about log n. A wide
band is eliminated block after block instead, which takes a quarter of the arithmetic.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .dense import Factors, factorise

_GROUP = 12  # Rows in a group, unless the band is wider.
_DENSE_BELOW = 64  # A chain with so few rows left is factorised whole.
WIDE = 12  # A band of this width is eliminated block after block.


class Chain(NamedTuple):
    """One level of a narrow band. A group has r rows, and shares w columns with each neighbour."""

    own: Factors  # (lanes, groups, r, r) of the columns that are the group's own
    links: Tensor  # (lanes, groups, r - w, 2 w) how those depend on the shared ones
    rest: "Chain | Factors"


class Sweep(NamedTuple):
    """A wide band, in b x b blocks. Each column of blocks is pivoted over two rows of blocks."""

    own: Factors  # (lanes, blocks - 1, 2 b, 2 b)
    links: Tensor  # (lanes, blocks - 1, b, 2 b) how its variables depend on the next two blocks
    last: Factors


def factorise_in_turn(panels: Tensor, spare: float) -> Sweep:
    """`panels` (lanes, blocks, b, 3 b) has each block between its left and right neighbours."""
    b, lus, pivots, links = panels.shape[2], [], [], []
    left = panels[:, 0, :, b:]
    for panel in panels[:, 1:].unbind(1):
        both = torch.cat([pad(left, (0, b)), panel], dim=1)
        own = factorise(both[:, :, :b], spare)
        link, left = torch.linalg.lu_solve(*own, both[:, :, b:]).split(b, dim=1)
        lus.append(own.lu.mT)
        pivots.append(own.pivots)
        links.append(link)
    own = Factors(torch.stack(lus, 1).mT, torch.stack(pivots, 1))
    return Sweep(own, torch.stack(links, 1), factorise(left[:, :, :b], spare))


def solve_in_turn(factors: Sweep, right: Tensor) -> Tensor:
    """The solutions for `right` (lanes, rows, c), whose missing rows count as 0."""
    (lu, pivots), links, last = factors
    steps, b = links.shape[1:3]
    left, *blocks = _filled(right, (steps + 1) * b).split(b, dim=1)
    heads = []
    for k, block in enumerate(blocks):
        both = torch.linalg.lu_solve(lu[:, k], pivots[:, k], torch.cat([left, block], dim=1))
        head, left = both.split(b, dim=1)
        heads.append(head)
    solved = [torch.zeros_like(left), torch.linalg.lu_solve(*last, left)]  # From the end.
    for k in reversed(range(steps)):
        solved.append(heads[k] - links[:, k] @ torch.cat([solved[-1], solved[-2]], dim=1))
    return torch.cat(solved[:0:-1], dim=1)


def group_rows(shared: int) -> int:
    return max(_GROUP, 2 * shared)


def factorise_chain(panels: Tensor, spare: float) -> Chain | Factors:
    """`panels` (lanes, groups, r, r + w) has columns [shared, own, shared], and closes a ring."""
    lanes, groups, r, columns = panels.shape
    w = columns - r
    if groups == 1:
        return factorise(panels[:, 0, :, :r] + pad(panels[:, 0, :, r:], (0, r - w)), spare)
    lu, pivots = factorise(panels[..., w:r].flatten(0, 1), spare)
    own = Factors(lu.unflatten(0, (lanes, groups)), pivots.unflatten(0, (lanes, groups)))
    links = torch.linalg.lu_solve(*own, torch.cat([panels[..., :w], panels[..., r:]], dim=3))
    return Chain(own, links[:, :, : r - w], factorise_chain(_merged(links[:, :, r - w :]), spare))


def solve_chain(factors: Chain | Factors, right: Tensor) -> Tensor:
    """As `solve_in_turn`, but the solutions begin at the first shared column."""
    if isinstance(factors, Factors):
        return torch.linalg.lu_solve(*factors, _filled(right, factors.lu.shape[1]))
    _, groups, inner, both = factors.links.shape
    r, w = inner + both // 2, both // 2
    y = torch.linalg.lu_solve(*factors.own, _filled(right, groups * r).unflatten(1, (groups, r)))
    shared = solve_chain(factors.rest, y[:, :, inner:].flatten(1, 2))
    shared = shared[:, : groups * w].unflatten(1, (groups, w))
    own = y[:, :, :inner] - factors.links @ torch.cat([shared, shared.roll(-1, 1)], dim=2)
    return torch.cat([shared, own], dim=2).flatten(1, 2)


def _merged(rows: Tensor) -> Tensor:
    """The panels of the next level, from the `rows` (lanes, groups, w, 2 w) that are left."""
    lanes, groups, w, _ = rows.shape
    each = groups if groups * w <= _DENSE_BELOW else group_rows(w) // w
    if spare := -groups % each:  # These rows equate their two sides.
        identity = torch.eye(w, dtype=rows.dtype, device=rows.device)
        same = torch.cat([identity, -identity], dim=1).expand(lanes, spare, -1, -1)
        rows = torch.cat([rows, same], dim=1)
    rows = rows.unflatten(1, (-1, each))
    panels = rows.new_zeros(*rows.shape[:2], each * w, (each + 1) * w)
    *lead, row, _ = panels.stride()
    panels.as_strided(rows.shape, (*lead, (row + 1) * w, row, 1)).copy_(rows)
    return panels


def _filled(right: Tensor, rows: int) -> Tensor:
    return right if right.shape[1] == rows else pad(right, (0, 0, 0, rows - right.shape[1]))
