"""Descents on a form of f whose kinks are rounded, for a search that has met a minimum on kinks.

An ordinary descent stalls on the first kinks that it meets, far above their minimum. The search
could then neither rank such minima nor count them.
"""

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._local import Goal
from .._local.lbfgs import Lbfgs
from .._local.smoothing.method import Smoothing
from .._local.subset import ProblemSubset
from .operators.context import OperatorContext

# The widths over which kinks are rounded, as shares of the reach. The first is drawn from a range.
_WIDEST, _NARROWEST = (0.02, 0.4), 3e-3
_NARROWER, _ROUNDS = 5, 40  # Each stage divides the width by the first, and runs this many rounds.
_POINTS = 16  # The test of convexity uses at most this many of the children.


def descend_rounded(ctx: OperatorContext, subset: ProblemSubset, x: Tensor) -> Tensor | None:
    """Take `x` (problems, count, n) down ever sharper forms of f.

    Returns `None` if f has no kinks with smooth forms, or seems convex and so has one minimum.
    """
    best = ctx.parents.x[:, :1]
    if _seems_convex(ctx, torch.cat([best, x[:, :_POINTS]], dim=1)).all():
        return None
    smoothing = Smoothing(subset.objective, best[:, 0], subset.tags, with_true_values=False)
    if not smoothing.functions:
        return None
    width = float(to_host(ctx.log_uniform(1, *_WIDEST)[0, 0, 0]))
    tags = subset.tags.repeat(x.shape[1])
    smoothing.begin(best[:, 0], subset.tags, ctx, width, with_slopes=False)
    solver, points = Lbfgs(rounds=_ROUNDS, room=ctx.plan.vectors), x.flatten(0, 1)
    while width > _NARROWEST / 2:
        points = solver.descend(smoothing.gate, points, tags, Goal(xtol=width * 1e-3)).x
        smoothing.narrow(subset.tags, x.new_full((len(x),), 1 / _NARROWER))
        width /= _NARROWER
    return points.view(x.shape)


def _seems_convex(ctx: OperatorContext, x: Tensor) -> np.ndarray:
    """(problems,) whether each of the points `x` lies above the tangent plane of each other."""
    x, f, g = ctx.evaluate(x)
    heights = g @ x.mT  # [problem, i, j] is the gradient at i times the point j.
    planes = (f - heights.diagonal(dim1=1, dim2=2)).unsqueeze(2) + heights
    terms = f.abs().unsqueeze(2) + (g.abs() @ x.abs().mT) + (g * x).abs().sum(2, keepdim=True)
    is_below = f.unsqueeze(1) < planes - terms * ctx.space.precision.tight
    return ~to_host(is_below.flatten(1).any(1))
