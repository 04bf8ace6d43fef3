"""The constraints that matter at a point, to first order."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import to_host
from ..._linalg.dense import solve_definite
from ..._problem.tags import LaneTags
from .constraints import ConstraintSet
from .objective import ConstrainedObjective

_MOST_ROWS = 400  # Beyond this, factorising costs more than further updates of the multipliers.
_FEW_ROWS = 16


class Normals(NamedTuple):
    """The gradients of k chosen entries of c in each lane. Lanes with fewer have zero rows."""

    entries: Tensor  # (lanes, k) which entry each row is
    rows: Tensor  # (lanes, k, n)
    m: int

    def scatter(self, per_row: Tensor) -> Tensor:
        """(lanes, k) to (lanes, m), with zeros for the other entries."""
        return per_row.new_zeros(len(per_row), self.m).scatter_(1, self.entries, per_row)

    def unit(self, metric: Tensor) -> tuple[Tensor, Tensor]:
        """The rows times `metric` (lanes, n) at unit length, and their lengths (lanes, k)."""
        rows = self.rows * metric.unsqueeze(1)
        peak = rows.abs().amax(2, keepdim=True)  # Dividing first keeps the squares in range.
        length = peak * torch.linalg.vector_norm(rows / peak, dim=2, keepdim=True)
        length = length.where(length > 0, math.inf)
        return rows / length, length.squeeze(2)

    def shortest_step(self, change: Tensor, metric: Tensor) -> Tensor:
        """(lanes, n) the step, least in units of `metric`, that changes c by (lanes, m)."""
        rows, length = self.unit(metric)
        wanted = (change.gather(1, self.entries) / length).nan_to_num(0.0, 0.0, 0.0)
        return _solve_gram(rows, wanted).unsqueeze(1).bmm(rows).squeeze(1) * metric

    def multipliers(self, g: Tensor, metric: Tensor) -> Tensor:
        """(lanes, m) the λ that makes g + Jᵀλ least, in units of `metric`."""
        rows, length = self.unit(metric)
        pull = rows.bmm((g * metric).nan_to_num(0.0, 0.0, 0.0).unsqueeze(2)).squeeze(2)
        return self.scatter(-_solve_gram(rows, pull) / length)


def _solve_gram(rows: Tensor, right: Tensor) -> Tensor:
    """Solve A Aᵀ y = `right` (lanes, k). The damping lets rows repeat or vanish."""
    gram = rows.bmm(rows.mT)
    gram.diagonal(dim1=1, dim2=2).add_(torch.finfo(rows.dtype).eps ** 0.7)
    solution, definite = solve_definite(gram, right.unsqueeze(2))
    return solution.squeeze(2).masked_fill(~definite.unsqueeze(1), 0.0)


def takes_all(entries: Tensor) -> bool:
    """Whether the gradients of all `entries` (lanes, m) cost less than a wait to choose some."""
    return not entries.is_cpu and entries.shape[1] <= _FEW_ROWS


def normals(
    objective: ConstrainedObjective,
    x: Tensor,
    tags: LaneTags,
    urgency: Tensor,
    most: float = _MOST_ROWS,
) -> Normals | None:
    """The gradients of the entries whose `urgency` (lanes, m) is positive; `None` if too many."""
    constraints, (lanes, n), m = objective.constraints, x.shape, urgency.shape[1]
    count = m if takes_all(urgency) else max(1, int(to_host((urgency > 0).sum(1).max())))
    if count > most or 4 * lanes * count * (n + count) * x.element_size() > objective.memory:
        return None
    urgency, entries = urgency.topk(count, dim=1)
    rows = constraints.gradients(x, tags, entries, objective)[1].nan_to_num(0.0, 0.0, 0.0)
    return Normals(entries, rows * (urgency > 0).unsqueeze(2), m)


def touching(constraints: ConstraintSet, values: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """(lanes, m) twice: whether each entry is at or past its lower limit, and its upper."""
    margin = scale * constraints.space.eps**0.7
    return values <= constraints.lower + margin, values >= constraints.upper - margin


def estimate_multipliers(
    objective: ConstrainedObjective,
    x: Tensor,
    tags: LaneTags,
    g: Tensor,
    values: Tensor,
    scale: Tensor,
    most: float = _MOST_ROWS,
) -> tuple[Tensor, Normals] | None:
    """Least-squares multipliers (lanes, m) of the entries on a limit, and those entries' normals.

    `None` if there are too many.
    """
    constraints = objective.constraints
    low, high = touching(constraints, values, scale)
    active = normals(objective, x, tags, (low | high).to(x.dtype), most)
    if active is None:
        return None
    free = constraints.span(x, tags).masked_fill(objective.space.on_bounds(x, tags), 0.0)
    multiplier = active.multipliers(g, free)
    # An inequality can only push inwards.
    return multiplier.where(torch.where(multiplier > 0, high, low), 0.0), active
