"""Which entries of the constraints are linear, so that one gradient of each serves everywhere."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._precision import ROUNDING
from ..._problem.tags import LaneTags
from .vector import ConstraintVector

_DISTANCES = (0.3, -2.7)  # Of two probes from x0, in spans. The second changes the signs of x.


class LinearPart(NamedTuple):
    """c(x) = rows x + offset, for the entries that fit this at every probe. The rest are zero."""

    is_linear: Tensor  # (m,) whether the entry is linear in every problem
    rows: Tensor  # (problems, m, n)
    offset: Tensor  # (problems, m)
    terms: Tensor  # (problems, m) the size of the numbers that were added to give the offset
    sizes: Tensor  # (problems, n) the median |x_j| at which x_j alone meets a limit, or NaN

    @staticmethod
    def find(vector: ConstraintVector, x0: Tensor, span: Tensor, tags: LaneTags) -> "LinearPart":
        """Take gradients at one probe and values nearest the origin, and test them at both probes.

        `x0` and `span` have a row for each problem, or one row that stands for all.
        """
        space, m = vector.space, len(vector.lower)
        wave = space.irregular() - 1.5
        near, far = (
            space.project(x0 + span * (wave + wave.sign()) / 2 * d, tags) for d in _DISTANCES
        )
        origin = space.project(torch.zeros_like(x0), tags)
        entries = torch.arange(m, device=space.device).expand(len(x0), m)
        rows = vector.gradients(near, tags, entries)[1]
        at_origin, products = vector.plain_values(origin, tags), rows * origin.unsqueeze(1)
        offset, terms = at_origin - products.sum(2), at_origin.abs() + products.abs().sum(2)
        guess = LinearPart(terms.isfinite().all(0), rows, offset, terms, x0)
        is_linear = guess.holds(vector, near, tags) & guess.holds(vector, far, tags)

        rows = rows.where(is_linear.unsqueeze(1), 0.0)
        offset, terms = offset.where(is_linear, 0.0), terms.where(is_linear, 0.0)
        to_limits = (torch.stack([vector.lower, vector.upper]).unsqueeze(1) - offset).abs()
        sizes = to_limits.nan_to_num(0.0, 0.0).amax(0).unsqueeze(2) / rows.abs()
        sizes = sizes.where((sizes > 0) & (sizes < math.inf), math.nan).nanmedian(1).values
        for_all = (t.expand(space.problems, *t.shape[1:]) for t in (rows, offset, terms, sizes))
        return LinearPart(is_linear, *for_all)

    def holds(self, vector: ConstraintVector, x: Tensor, tags: LaneTags) -> Tensor:
        """(m,) the linear entries whose values at all of `x` (lanes, n) are as predicted."""
        rows, column = tags.gather(self.rows), x.unsqueeze(2)
        predicted = (rows @ column).squeeze(2) + tags.gather(self.offset)
        terms = (rows.abs() @ column.abs()).squeeze(2) + tags.gather(self.terms)
        error = (vector.plain_values(x, tags) - predicted).abs()
        agrees = error <= terms * (4 * ROUNDING * vector.space.eps)
        return self.is_linear & (agrees | ~terms.isfinite()).all(0)
