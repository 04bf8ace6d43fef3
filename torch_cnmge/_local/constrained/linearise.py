"""Evaluating f and the constraints with their derivatives, for the dense solver."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._evaluate import Candidate, ranked
from ..._problem.tags import LaneTags
from .objective import ConstrainedObjective
from .subproblem import Linearised, moved, solve_subproblem


class Lineariser(NamedTuple):
    """Only the entries that are not linear are differentiated anew."""

    objective: ConstrainedObjective
    is_linear: Tensor  # (m,)
    curved: Tensor  # (k,) the other entries

    @staticmethod
    def checked_at(objective: ConstrainedObjective, x: Tensor, tags: LaneTags) -> "Lineariser":
        """An entry counts as linear only if its values at `x` (lanes, n) bear that out."""
        constraints = objective.constraints
        assert constraints.linear is not None
        is_linear = constraints.linear.is_linear
        if to_host(is_linear.any()):
            values = constraints.plain_values(x, tags)
            is_linear = constraints.linear.holds(x, values, tags, objective.space.eps)
        curved = to_device(np.flatnonzero(~to_host(is_linear)), x.device)
        return Lineariser(objective, is_linear, curved)

    def at(self, x: Tensor, tags: LaneTags) -> Linearised:
        """Evaluate `x` (lanes, n), which is inside the box, and offer it as the best point."""
        objective, constraints = self.objective, self.objective.constraints
        if objective.derivative.is_differenced:
            _, value, g = objective.evaluate(x, tags)
        else:
            value, g = objective.run(objective.differentiate, ((), x.shape[1:]), x, tags)
        values, jacobian = self._constraints(x, tags)
        rounding, f = constraints.rounding(x, tags, values, jacobian), ranked(value)
        rank, violation = constraints.judge(f, values, objective.allowance(tags, 2 * rounding))
        objective.offer(Candidate(rank, x, value, g, violation), tags)
        return Linearised(rank, x, *(t.double() for t in (f, g, values, jacobian, rounding)))

    def around(self, seen: Candidate, tags: LaneTags) -> Linearised:
        """The same for points where f has been evaluated."""
        values, jacobian = self._constraints(seen.x, tags)
        rounding = self.objective.constraints.rounding(seen.x, tags, values, jacobian)
        wide = (t.double() for t in (seen.fun, seen.grad, values, jacobian, rounding))
        return Linearised(seen.rank, seen.x, *wide)

    def _constraints(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        constraints = self.objective.constraints
        assert constraints.linear is not None
        known = tags.gather(constraints.linear.rows).expand(len(x), -1, -1)
        if len(self.curved) == 0:
            return constraints.plain_values(x, tags), known
        if len(self.curved) > 4 * x.shape[1] + 16:
            return self._mostly_differenced(x, tags)
        entries = self.curved.expand(len(x), -1)
        values, rows = constraints.gradients(x, tags, entries, self.objective)
        rows = rows.nan_to_num(0.0, 0.0, 0.0)
        is_whole = rows.shape == known.shape
        return values, rows if is_whole else known.index_copy(1, self.curved, rows)

    def _mostly_differenced(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """Differences give all of many entries at once. Those nearest their limits are exact."""
        constraints, space, n = self.objective.constraints, self.objective.space, x.shape[1]
        span = constraints.span(x, tags)
        steps = space.inward(x, span * space.eps**0.5, tags)
        stencil = torch.cat([x.unsqueeze(1), x.unsqueeze(1) + steps.diag_embed()], dim=1)
        each = tags.repeat(n + 1)
        around = constraints.plain_values(space.project(stencil.view(-1, n), each), each)
        values, around = around.view(len(x), n + 1, -1).split([1, n], dim=1)
        rows = ((around - values) / steps.unsqueeze(2)).nan_to_num_(0.0, 0.0, 0.0).mT
        gap = torch.minimum((values - constraints.lower).abs(), (values - constraints.upper).abs())
        distance = gap.squeeze(1) / rows.abs().bmm(span.unsqueeze(2)).squeeze(2)
        entries = distance.topk(2 * n, dim=1, largest=False).indices
        exact = constraints.gradients(x, tags, entries, self.objective)[1].nan_to_num(0.0, 0.0, 0.0)
        return values.squeeze(1), rows.scatter(1, entries.unsqueeze(2).expand_as(exact), exact)

    def onto_linear(self, x: Tensor, tags: LaneTags) -> Tensor:
        """The nearest points that meet the linear entries and the bounds. Nothing is evaluated."""
        constraints = self.objective.constraints
        assert constraints.linear is not None
        if len(self.curved) == len(self.is_linear):
            return x
        rows = tags.gather(constraints.linear.rows).double() * self.is_linear.unsqueeze(1)
        rows, wide = rows.expand(len(x), -1, -1), x.double()
        values = rows.bmm(wide.unsqueeze(2)).squeeze(2) + tags.gather(constraints.linear.offset)
        rounding = constraints.rounding(x, tags, values, rows)
        point = Linearised(x[:, 0], x, wide[:, 0], torch.zeros_like(wide), values, rows, rounding)
        factor = constraints.span(x, tags).double().diag_embed()
        step = solve_subproblem(constraints, point, tags, factor, self.is_linear)
        return moved(constraints, x, tags, step, torch.ones_like(wide[:, :1]))

    def hessian(self, point: Linearised, tags: LaneTags, multiplier: Tensor, step: float) -> Tensor:
        """(lanes, n, n) of f + `multiplier`·c, by differences over `step` times the reach."""
        objective, space, (lanes, n) = self.objective, self.objective.space, point.x.shape
        steps = space.inward(point.x, step * space.reach(point.x, tags), tags)
        each = tags.repeat(n)
        stencil = space.project((point.x.unsqueeze(1) + steps.diag_embed()).view(-1, n), each)
        g, here = objective.evaluate_inside(stencil, each).g.double(), point.g.unsqueeze(1)
        if len(self.curved):
            multiplier = multiplier.masked_fill(self.is_linear, 0.0)
            here = here.baddbmm(multiplier.unsqueeze(1), point.jacobian)
            leaf = stencil.detach().requires_grad_()
            values = objective.constraints.values(leaf, each).view(lanes, n, -1)
            if values.requires_grad:  # A branch may return a constant.
                total = (values * multiplier.unsqueeze(1)).sum()
                g = g + torch.autograd.grad(total, leaf, materialize_grads=True)[0]
        half = ((g.reshape(lanes, n, n) - here) / steps.unsqueeze(2)).nan_to_num_(0.0, 0.0, 0.0)
        return (half + half.mT) / 2
