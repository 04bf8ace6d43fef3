"""Evaluating f and c with their first derivatives, for SQP."""

import torch
from torch import Tensor

from ..._linalg import times
from ..._problem.tags import LaneTags
from .objective import ConstrainedObjective
from .subproblem import Linearised, lagrangian_gradient, moved, solve_subproblem


class Lineariser:
    """Serves one descent. Only the entries that are not linear are differentiated at each point."""

    def __init__(self, objective: ConstrainedObjective, x: Tensor, tags: LaneTags) -> None:
        """An entry counts as linear only if its values at the starts `x` bear that out."""
        assert objective.constraints.linear is not None
        self.objective, self.constraints = objective, objective.constraints
        self._linear = linear = objective.constraints.linear
        self.is_linear = linear.is_linear  # (m,)
        if self.is_linear.any():
            self.is_linear = linear.holds(self.constraints, x, tags)
        self._curved = (~self.is_linear).nonzero().flatten()

    def at(self, x: Tensor, tags: LaneTags) -> Linearised:
        """Evaluate `x` (lanes, n), which is inside the box, and offer it as the best point."""
        objective = self.objective
        if objective.derivative.is_differenced:
            _, value, g = objective.evaluate(x, tags)
        else:  # `evaluate` would call the constraints a second time.
            value, g = objective.run(objective.differentiate, ((), x.shape[1:]), x, tags)
        values, jacobian = self._values_and_jacobian(x, tags)
        rounding = self.constraints.rounding(x, values, jacobian)
        rank = objective.consider(x, value, g, values, tags, 2 * rounding).rank
        f = value.nan_to_num(torch.inf, torch.inf, torch.inf)
        return Linearised(rank, x, *(t.double() for t in (f, g, values, jacobian, rounding)))

    def _values_and_jacobian(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        (lanes, n), curved = x.shape, self._curved
        jacobian = tags.gather(self._linear.rows).expand(lanes, -1, -1)
        if len(curved) == 0:
            return self.constraints.plain_values(x, tags), jacobian
        if len(curved) > 4 * n + 16:
            return self._mostly_by_differences(x, tags)
        values, rows = self.constraints.gradients(x, tags, curved.expand(lanes, -1), self.objective)
        return values, jacobian.index_copy(1, curved, rows)

    def _mostly_by_differences(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """With far more entries than variables, n differences cost less than m gradients.

        The 2n entries nearest to their limits decide the answer, so they get exact gradients.
        """
        constraints, space, (lanes, n) = self.constraints, self.objective.space, x.shape
        span, centre, stencil_tags = constraints.span(x, tags), x.unsqueeze(1), tags.repeat(1 + n)
        steps = space.inward(x, span * space.precision.half, tags)
        stencil = torch.cat([centre, centre + steps.diag_embed()], dim=1).flatten(0, 1)
        found = constraints.plain_values(space.project(stencil, stencil_tags), stencil_tags)
        values, around = found.view(lanes, 1 + n, -1).split([1, n], dim=1)
        rows = ((around - values) / steps.unsqueeze(2)).nan_to_num_(0.0, 0.0, 0.0).mT
        distance = constraints.to_limits(values).squeeze(1) / times(rows.abs(), span)
        nearest = distance.topk(2 * n, dim=1, largest=False).indices
        exact = constraints.gradients(x, tags, nearest, self.objective)[1]
        return values.squeeze(1), rows.scatter(1, nearest.unsqueeze(2).expand_as(exact), exact)

    def onto_linear(self, x: Tensor, tags: LaneTags) -> Tensor:
        """The points nearest to `x` that meet the linear entries and the bounds, with no call."""
        if not self.is_linear.any():
            return x
        constraints, wide = self.constraints, x.double()
        rows = tags.gather(self._linear.rows).double() * self.is_linear.unsqueeze(1)
        rows = rows.expand(len(x), -1, -1)
        values = times(rows, wide) + tags.gather(self._linear.offset)
        rounding, zero = constraints.rounding(x, values, rows), torch.zeros_like(wide)
        # Where f is constant, the subproblem's step is the shortest one that meets the limits.
        point = Linearised(zero[:, 0], x, zero[:, 0], zero, values, rows, rounding)
        factor = constraints.span(x, tags).double().diag_embed()
        step = solve_subproblem(constraints, point, tags, factor, self.is_linear)
        return moved(constraints, x, tags, step, torch.ones_like(wide[:, :1]))

    def hessian(self, point: Linearised, tags: LaneTags, multiplier: Tensor, step: float) -> Tensor:
        """(lanes, n, n) of f + `multiplier`·c, by differences over `step` times the reach."""
        space, (lanes, n) = self.objective.space, point.x.shape
        steps, each = space.inward(point.x, step * space.reach(point.x, tags), tags), tags.repeat(n)
        stencil = space.project((point.x.unsqueeze(1) + steps.diag_embed()).view(-1, n), each)
        g = self.objective.evaluate_inside(stencil, each).g.double().reshape(lanes, n, n)
        multiplier = multiplier * ~self.is_linear  # Linear entries add nothing to the Hessian.
        change = g - lagrangian_gradient(point, multiplier).unsqueeze(1)
        leaf = stencil.detach().requires_grad_()
        if len(self._curved) and (values := self.constraints.values(leaf, each)).requires_grad:
            total = (values.view(lanes, n, -1) * multiplier.unsqueeze(1)).sum()
            change += torch.autograd.grad(total, leaf, materialize_grads=True)[0].view_as(change)
        hessian = (change / steps.unsqueeze(2)).nan_to_num_(0.0, 0.0, 0.0)
        return (hessian + hessian.mT) / 2
