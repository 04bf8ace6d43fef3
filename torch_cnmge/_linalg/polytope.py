"""The point of a polytope that is nearest to a given one, on lanes: a small dense QP."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import to_host

_RESOLUTION = 1e-13  # The rounding error of the method, as a share of the point's length.


class Polytope(NamedTuple):
    """lower <= rows p <= upper, in float64. Vectors are columns, to suit `bmm`."""

    rows: Tensor  # (lanes, r, n) of unit length, or zero
    lower: Tensor  # (lanes, r, 1)
    upper: Tensor  # (lanes, r, 1)
    # (lanes, r, 1) small and positive, and added to the diagonal of the rows' Gram matrix. That
    # lets rows repeat. Rows that contradict each other are missed in proportion to their softness.
    softness: Tensor
    rounding: Tensor  # (lanes, r, 1) a row that is missed by no more than this holds


class Projection(NamedTuple):
    point: Tensor  # (lanes, n, 1) the given point minus rowsᵀ `multiplier`
    multiplier: Tensor  # (lanes, r, 1)
    side: Tensor  # (lanes, r, 1) 1 or -1 for the rows held at their upper or lower limits, else 0


def nearest_point(polytope: Polytope, point: Tensor, side: Tensor, iterations: int) -> Projection:
    """A dual active-set method (Lawson and Hanson, 1974), which starts from the rows in `side`.

    Each iteration projects onto the rows that are held, as far as their multipliers keep their
    signs. A row whose multiplier reaches zero is let go; otherwise the violated rows join.
    """
    rows, lower, upper, softness, rounding = polytope
    r, n = rows.shape[1:]
    table, one_sided = torch.cat([rows, lower, upper, softness], dim=2), lower != upper
    # These are tensors, as a small operation takes twice as long with a Python number.
    zero, one, huge = (rows.new_full((), value) for value in (0.0, 1.0, math.inf))
    side, places = side.where(one_sided, one), torch.arange(r, device=rows.device).unsqueeze(1)
    multiplier, joining = torch.zeros_like(side), torch.zeros_like(side)
    is_running = torch.ones_like(one_sided[:, :1])
    for _ in range(iterations):
        # Choose the rows: those held, and then the violated ones, the worst first.
        held = side.bool()
        urgency = huge.where(held, joining.abs())
        # More than n rows depend on each other, so from there on they join one at a time.
        room = held.sum(1, keepdim=True).add_(is_running).clamp_min_(n)
        count = urgency.bool().sum(1, keepdim=True).minimum(room)
        index = urgency.topk(max(1, int(to_host(count.max()))), dim=1).indices
        sides = (side + joining.sign()).gather(1, index).mul_(places[: index.shape[1]] < count)
        side = side.scatter_(1, index, sides)
        chosen = table.gather(1, index.expand(-1, -1, n + 3))
        target, change = _onto_rows(chosen, sides, point, zero)
        # Move towards the target until the first multiplier of an inequality reaches zero.
        wanted = multiplier.scatter_add(1, index, change)
        turns = (wanted * side < zero) & one_sided
        reach = (multiplier / (multiplier - wanted)).where(turns, one)
        share = reach.amin(1, keepdim=True)
        leaves = turns & (reach <= share)
        point = point.lerp(target, share)
        multiplier = zero.where(leaves, multiplier.lerp(wanted, share))
        # If no row was let go, the target was reached, and the rows that it violates may join.
        height, is_cut = rows.bmm(point), leaves.any(1, keepdim=True)
        excess = height - height.clamp(lower, upper)
        length = torch.linalg.vector_norm(point, dim=1, keepdim=True)
        joins = (excess.abs() > rounding.add(length, alpha=_RESOLUTION)) & ~(side.bool() | is_cut)
        side, joining = zero.where(leaves, side), excess.where(joins, zero)
        is_running = is_cut | joins.any(1, keepdim=True)
        if not to_host(is_running).any():
            break
    return Projection(point, multiplier, side)


def _onto_rows(chosen: Tensor, sides: Tensor, point: Tensor, zero: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest point on the limits of some rows, and the change in their multipliers.

    `chosen` (lanes, k, n + 3) has the first four fields of a `Polytope` side by side. A row
    whose entry in `sides` (lanes, k, 1) is 0 is left out.
    """
    rows, lower, upper, softness = chosen.split_with_sizes([point.shape[1], 1, 1, 1], dim=2)
    rows, limit = rows * sides.abs(), upper.where(sides > zero, lower).where(sides.bool(), zero)
    columns = rows.mT
    factor = torch.linalg.cholesky_ex(softness.squeeze(2).diag_embed().baddbmm_(rows, columns)).L
    changes = []
    for _ in range(2):  # The second pass takes out the softness and the rounding of the first.
        half = torch.linalg.solve_triangular(factor, rows.bmm(point).sub_(limit), upper=False)
        changes.append(torch.linalg.solve_triangular(factor.mT, half, upper=True))
        point = point.baddbmm(columns, changes[-1], alpha=-1)
    return point, changes[0] + changes[1]
