"""Trust-region Newton on the augmented Lagrangian, for problems that are small and dense."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._objective.best import Sighting
from ..._objective.curvature import Curvature
from ..._objective.objective import Objective, ranked
from ..._objective.owners import Owners
from ..descent import Descent, Goal
from ..hessians.systems import DenseSystem, System
from ..lanes import Ends, dot, run_lanes
from .penalty_model import LADDER, PenaltyModel

_FIRST_RADIUS = 0.5  # As a fraction of `Space.reach`.
_ITERATIONS = 6  # On the model, in one round.


def suits(system: System, lanes: int) -> bool:
    """Whether this solver can stand in for plain Newton with `system`."""
    objective = system.curvature.objective
    assert objective.constraints is not None
    n, m = objective.space.n, len(objective.constraints.lower)
    entries = (4 + 2 * len(LADDER)) * n * n + 8 * m * (n + 4)
    fits = lanes * entries * objective.space.dtype.itemsize <= objective.memory * 2 / 3
    return isinstance(system, DenseSystem) and system.curvature.source != "exact" and fits


def descend_on_model(
    curvature: Curvature, x: Tensor, owners: Owners, goal: Goal, rounds: int
) -> Ends:
    return run_lanes(PenaltyNewton(curvature, x, owners, goal), rounds, check_every=2)


class PenaltyNewton(Descent):
    """A Hessian shows only the penalty's walls that a lane already touches, so plain Newton finds
    each of the others by a failed step. This solver linearises all the constraints instead.
    """

    def __init__(self, curvature: Curvature, x: Tensor, owners: Owners, goal: Goal) -> None:
        super().__init__(curvature.objective, owners, goal)
        assert self.gate.constraints is not None and owners.penalty is not None
        self.constraints, self.difference = self.gate.constraints, curvature.step
        self.x = self.gate.space.project(x, owners)
        self.f, self.g, self.g_of_f, self.values, self.jacobian, self.hessian = self._measure(
            self.x, owners.penalty[:, 1]
        )
        self.f_at_check = self.f
        self.radius = self.stride = torch.full_like(self.x[:, :1], _FIRST_RADIUS)
        self.hope = torch.zeros_like(self.radius)

    def last_stride(self) -> Tensor:
        return self.stride.squeeze(1)

    def step(self) -> None:
        space, owners = self.gate.space, self.owners
        assert owners.penalty is not None
        reach, root = space.reach(self.x, owners), owners.penalty[:, 0].sqrt()
        model = self._model(reach, root)
        origin = torch.zeros_like(model.g)
        z = model.minimise(origin, _ITERATIONS)
        self.hope = model.change(origin, model.excess(origin), z).squeeze(1)
        self.stride = z.abs().amax(2)

        # A straight step leaves a curved wall. Move the walls by that error, and step back.
        values = self.constraints.plain_values(self._point(z, reach), owners)
        error = ((values - self.values) * root).unsqueeze(1) - z.bmm(model.jacobian.mT)
        error = error.nan_to_num_(0.0, 0.0, 0.0)
        lowest, highest = self._region(reach, self.radius * 1.5)
        model = model._replace(
            floor=model.floor - error, ceiling=model.ceiling - error, lowest=lowest, highest=highest
        )
        z = model.minimise(z, 1)

        x = self._point(z, reach)
        f, g, *derivatives = self._measure(x, model.excess(z).squeeze(1) * root)
        move = x - self.x
        fall = self.fall_to(f, dot(self.g, move), dot(g, move))
        accept = fall > 0
        ratio = (fall / -self.hope).nan_to_num_(0.0)
        wider = self.radius.maximum(self.stride * 3).where(ratio > 0.6, self.radius)
        self.radius = wider.where(ratio > 0.1, self.stride * 0.25).clamp_min_(space.eps**2)
        self.x, self.g = x.where(accept, self.x), g.where(accept, self.g)
        self.f = f.where(accept.squeeze(1), self.f)
        old = (self.g_of_f, self.values, self.jacobian, self.hessian)
        self.g_of_f, self.values, self.jacobian, self.hessian = (
            new.where(accept if new.ndim == 2 else accept.unsqueeze(2), kept)
            for new, kept in zip(derivatives, old, strict=True)
        )

    def _model(self, reach: Tensor, root: Tensor) -> PenaltyModel:
        """The model in units of `reach` (lanes, n). `root` (lanes, m) is that of the weights."""
        constraints, penalty, row = self.constraints, self.owners.penalty, reach.unsqueeze(1)
        assert penalty is not None
        shifted = self.values.addcdiv(penalty[:, 1], penalty[:, 0])
        return PenaltyModel(
            self.g_of_f.unsqueeze(1) * row,
            self.hessian * row * row.mT,
            self.jacobian * row * root.unsqueeze(2),
            ((constraints.lower - shifted) * root).unsqueeze(1),
            ((constraints.upper - shifted) * root).unsqueeze(1),
            *self._region(reach, self.radius),
        )

    def _region(self, reach: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and highest steps (lanes, 1, n) that the trust region and the box allow."""
        highest, box = radius.expand_as(reach), self.gate.space.box
        lowest = -highest
        if box is not None:
            lowest = lowest.maximum((self.owners.gather(box.lower) - self.x) / reach)
            highest = highest.minimum((self.owners.gather(box.upper) - self.x) / reach)
        return lowest.unsqueeze(1), highest.unsqueeze(1)

    def _point(self, z: Tensor, reach: Tensor) -> Tensor:
        space, z = self.gate.space, z.squeeze(1)
        x = self.x.addcmul(z, reach)
        if space.box is not None:  # A step to a bound must land on it, whatever the rounding.
            lower, upper = self.owners.gather(space.box.lower), self.owners.gather(space.box.upper)
            x = lower.where(z <= (lower - self.x) / reach, x)
            x = upper.where(z >= (upper - self.x) / reach, x)
        return space.project(x, self.owners)

    def _measure(self, x: Tensor, multiplier: Tensor) -> tuple[Tensor, ...]:
        """The lane's value and gradient, then ∇f, c, J, and the Hessian of f + `multiplier`·c.

        The last two are differences. The gradient of f absorbs the error in J, so that the
        lane's gradient is exact once `multiplier` has settled.
        """
        space, (lanes, n), penalty = self.gate.space, x.shape, self.owners.penalty
        assert penalty is not None
        owners = replace(self.owners, penalty=None)
        step = space.inward(x, self.difference * space.reach(x, owners), owners)
        centre = x.unsqueeze(1)
        stencil = torch.cat([centre, centre + step.diag_embed()], dim=1).view(-1, n)
        pulls = multiplier.repeat_interleave(n + 1, 0)
        f, g, values = _lagrangian(self.gate, stencil, owners.repeat(n + 1), pulls)
        g, values = g.reshape(lanes, n + 1, n), values.view(lanes, n + 1, -1)
        jacobian = ((values[:, 1:] - values[:, :1]) / step.unsqueeze(2)).nan_to_num_(0.0, 0.0, 0.0)
        hessian = (g[:, 1:] - g[:, :1]) / step.unsqueeze(2)
        hessian = (hessian + hessian.mT).nan_to_num_(0.0, 0.0, 0.0).mul_(0.5)
        values, weight = values[:, 0], penalty[:, 0]
        g_of_f = g[:, 0] - jacobian.bmm(multiplier.unsqueeze(2)).squeeze(2)
        pull = weight * self.constraints.shifted_excess(values, weight, penalty[:, 1])
        gradient = g[:, 0] + jacobian.bmm((pull - multiplier).unsqueeze(2)).squeeze(2)
        value = ranked(f[:: n + 1] + self.constraints.term(values, penalty))
        return value, gradient, g_of_f, values, jacobian.mT, hessian


def _lagrangian(
    objective: Objective, x: Tensor, owners: Owners, multiplier: Tensor
) -> tuple[Tensor, ...]:
    """f (lanes,), the gradient of f + `multiplier`·c (lanes, n), and c (lanes, m)."""
    constraints = objective.constraints
    assert constraints is not None

    def pull(x: Tensor, owners: Owners, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        leaf = x.detach().requires_grad_()
        values = constraints.values(leaf, owners)
        if not values.requires_grad:  # A branch that returns a constant.
            return torch.zeros_like(x), values
        (g,) = torch.autograd.grad((values * multiplier).sum(), leaf, materialize_grads=True)
        return g, values.detach()

    def kernel(x: Tensor, owners: Owners, multiplier: Tensor) -> tuple[Tensor, ...]:
        value, g = objective.differentiate(x, owners)
        extra, values = pull(x, owners, multiplier)
        f = ranked(value)
        rank, violation = constraints.judge(f, values)
        objective.offer(Sighting(rank, x, value, g, violation), owners)
        return f, g + extra, values

    x = objective.space.project(x, owners)
    if objective.jac != "finite-difference":
        shapes = ((), x.shape[1:], multiplier.shape[1:])
        return objective.run(kernel, shapes, x, owners, multiplier)
    _, f, g = objective.evaluate(x, owners)
    extra, values = pull(x, owners, multiplier)
    return f, g + extra, values
