"""The starts of a heat, and the units in which a stochastic descent measures its variables."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device
from .._evaluate import Curvature
from .._local.averaged import exceeds_rounding
from .._local.subset import ProblemSubset
from .._saving import Stateful
from .._search.hessians import Hessians
from .._search.operators import starts
from .._search.operators.context import OperatorContext
from .._search.operators.shares import OperatorShares
from .._search.operators.table import OPERATORS
from .._search.plan import Plan
from .._search.pool import Pool, select
from .feed import Feed

_PARENTS = 8
_PROBES = 4


class Entrants(Stateful):
    """The default search's operators make the starts. They screen points on one sample."""

    saved = ("generator", "_parents", "_shares", "_is_reached")

    def __init__(self, plan: Plan, curvature: Curvature, feed: Feed, seed: int) -> None:
        self._plan, self._feed, x0 = plan, feed, plan.space.x0
        self.generator = torch.Generator(x0.device).manual_seed(seed)
        self._hessians = Hessians(plan, curvature, finds_sparsity=False, finds_squares=False)
        self._hessians.dense = None  # The Hessian of one sample is no guide.
        self._shares = OperatorShares(OPERATORS)
        self._parents = Pool.empty(x0, _PARENTS)  # Where the heats have ended.
        self._is_reached = torch.zeros_like(x0, dtype=torch.bool)  # Whether it ever had a slope.
        self._whole = ProblemSubset(plan.objective, np.arange(len(x0)))

    def unit(self, x: Tensor) -> Tensor:
        """(problems, n) near `x`. A model's parameters share one unit, as they do in Adam."""
        plan, space = self._plan, self._plan.space
        if plan.objective.is_of_parameters and plan.structure.is_sample:
            return space.x0.square().mean(1, keepdim=True).sqrt().expand_as(x)
        unit = space.size.maximum(x.abs())
        for table in plan.structure.tables:
            if not table.may_mix_units:
                unit[:, table.place] = space.size[:, table.place].square().mean(1, True).sqrt()
        return unit if space.box is None else unit.minimum(space.box.upper - space.box.lower)

    def draw(self, count: int, champion: Tensor, value: np.ndarray, heat: int) -> Tensor:
        """(problems, count, n). Heat 0 has the `champion` (problems, 1, n) among them."""
        if not (is_first := heat == 0):
            self.note(champion, value)
        self._feed.advance()
        ctx = OperatorContext(
            self.generator, champion, self._parents, self._hessians, self._whole.tags
        )
        if is_first:
            given = starts.given(ctx)
            parts = starts.first(ctx, count - 1) + ([] if given is None else [given])
        elif heat % 2:  # Beside children of good points, a new start would be dropped too early.
            parts = starts.first(ctx, count)
        else:
            counts = self._shares.divide(count, int(self._parents.filled.min()), ctx)
            parts = self._shares.make(counts, ctx)
        if not parts:
            return champion
        x = self._with_idle_at_x0(torch.cat(parts, dim=1), champion)
        x = self._plan.objective.fun.flat.layout.canonical(x)
        return torch.cat([champion, x], dim=1) if is_first else x

    def _with_idle_at_x0(self, x: Tensor, champion: Tensor) -> Tensor:
        """A variable that no gradient has reached keeps its start."""
        space, x0 = self._plan.space, self._plan.space.x0.unsqueeze(1)
        self._is_reached |= champion[:, 0] != x0[:, 0]
        for probe in range(_PROBES):
            if self._is_reached.all():
                break
            # At `x0` itself, zeros may hide the slopes of other variables.
            point = x[:, probe % x.shape[1], None].where(
                self._is_reached.unsqueeze(1) | (probe > 1), x0
            )
            slopes = self._feed.evaluate(point)[1][:, 0] * self.unit(point[:, 0])
            self._is_reached |= exceeds_rounding(slopes.abs().nan_to_num(0.0, 0.0), space.eps)
        return x.where(self._is_reached.unsqueeze(1), x0)

    def note(self, x: Tensor, value: np.ndarray) -> None:
        """Offer the points `x` (problems, 1, n) as parents."""
        f = to_device(value, x.device, x.dtype).unsqueeze(1).nan_to_num(math.inf, math.inf)
        self._parents = select(self._parents, Pool(x, f, f * 0), self._whole.units)[0]
