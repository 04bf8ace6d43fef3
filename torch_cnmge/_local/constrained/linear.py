"""Which entries of the constraints are linear, and what their limits say of the size of x."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._evaluate import ROUNDING
from ..._problem.space import Space
from ..._problem.tags import LaneTags

# From x (lanes, n), its tags and entries (lanes, k), to c (lanes, m) and gradients (lanes, k, n).
Differentiate = Callable[[Tensor, LaneTags, Tensor], tuple[Tensor, Tensor]]

_PROBES = (0.3, -2.7)  # In spans. The second changes the signs of the variables.


class LinearPart(NamedTuple):
    """The entries that were linear wherever they were probed. The others have zero rows."""

    is_linear: Tensor  # (m,) in every problem
    rows: Tensor  # (problems, m, n)
    offset: Tensor  # (problems, m) c = rows x + offset
    terms: Tensor  # (problems, m) the size of what was added up to give the offset

    def holds(self, x: Tensor, values: Tensor, tags: LaneTags, eps: float) -> Tensor:
        """(m,) the linear entries whose `values` (lanes, m) at `x` are as predicted."""
        rows, column = tags.gather(self.rows), x.unsqueeze(2)
        predicted = (rows @ column).squeeze(2) + tags.gather(self.offset)
        terms = (rows.abs() @ column.abs()).squeeze(2) + tags.gather(self.terms)
        agrees = (values - predicted).abs() <= terms * (4 * ROUNDING * eps)
        return self.is_linear & (agrees | ~terms.isfinite()).all(0)

    def lengths(self, lower: Tensor, upper: Tensor) -> Tensor:
        """(problems, n) the usual distance from zero at which a variable meets a limit, or NaN."""
        limits = (torch.stack([lower, upper]).unsqueeze(1) - self.offset).abs()
        farthest = limits.nan_to_num(0.0, 0.0).amax(0).unsqueeze(2)
        reached = farthest / self.rows.abs()
        return reached.where((reached > 0) & (reached < math.inf), math.nan).nanmedian(1).values


def find_linear_part(
    differentiate: Differentiate, space: Space, x0: Tensor, span: Tensor, tags: LaneTags, m: int
) -> LinearPart:
    """Compare the gradients at two far points, and the values there and nearest to the origin.

    `x0` and `span`, the unit of each variable, are (problems, n).
    """
    wave = torch.arange(1, space.n + 1, dtype=space.dtype, device=space.device).square().sin()
    move = span * (wave + wave.sign()) / 2
    near, far = (space.project(x0 + move * length, tags) for length in _PROBES)
    origin = space.project(torch.zeros_like(near), tags)
    entries = torch.arange(m, device=space.device).expand(len(x0), m)
    near_values, rows = differentiate(near, tags, entries)
    far_values, far_rows = differentiate(far, tags, entries)
    at_origin = differentiate(origin, tags, entries[:, :1])[0]
    is_constant = ((rows - far_rows).abs() <= rows.abs() * (ROUNDING * space.eps)).all(2)
    products = rows * origin.unsqueeze(1)
    offset, terms = at_origin - products.sum(2), at_origin.abs() + products.abs().sum(2)
    part = LinearPart((is_constant & terms.isfinite()).all(0), rows, offset, terms)
    is_linear = part.holds(near, near_values, tags, space.eps)
    is_linear &= part.holds(far, far_values, tags, space.eps)
    offset, terms = (t.where(is_linear, 0.0) for t in (offset, terms))
    return LinearPart(is_linear, rows.where(is_linear.unsqueeze(1), 0.0), offset, terms)
