"""The constraints and bounds that hold a minimum in place, and their multipliers.

Here the *limits* are the bounds of the n variables followed by the m entries of the constraints,
so masks and weights are (lanes, n + m).
"""

import math

import torch
from torch import Tensor

from .._arrays import to_host
from .._backends.caller import Job
from .._evaluate import Objective
from .._evaluate.probing import Probe
from .._linalg import times
from .._linalg.tangent import Tangent
from .._local.constrained.vector import ConstraintVector
from .._precision import ROUNDING
from .._problem.tags import LaneTags
from .._run import Task

_JUMP = 0.1  # Over a few roundings of x, a smooth gradient changes by far less than this share.


def constraints_of(task: Task) -> ConstraintVector:
    """The constraints of `task`, for calls outside a search. Their parameters keep their graphs."""
    vector = ConstraintVector(task.constraints, task.batched, task.layout, task.space())
    for function in vector.functions:
        if not function.is_chosen:
            Probe(function, Job.OUTPUT, vector.space, task.budget(), vector.first_lane).choose()
    return vector


class Contacts:
    """How near the points `x` (lanes, n) are to their limits.

    Distances are in *steps* of √eps times the reach of x, as a search may not resolve less.
    """

    def __init__(
        self, objective: Objective, constraints: ConstraintVector, x: Tensor, tags: LaneTags
    ) -> None:
        space, n = objective.space, x.shape[1]
        self.precision, reach = space.precision, space.reach(x, tags)
        step, pattern = self.precision.half * reach, space.irregular()
        ahead = space.neighbour(x, step * pattern, tags)
        aside = space.project(x + step * (40 * pattern).cos(), tags)
        _, self.f, self.g = objective.evaluate(x, tags)
        self.values = constraints.plain_values(x, tags)
        # How much g (lanes, n) and the values (lanes, m) change over one step.
        self.change_of_g = _change([objective.evaluate(p, tags).g for p in (ahead, aside)], self.g)
        beside = [constraints.plain_values(p, tags) for p in (ahead, aside)]
        self.change = _change(beside, self.values)
        # (lanes, 1) the size of x as a share of its reach. It is small if x0 was far too large.
        self.relative_size = (x.abs() / reach).amax(1, keepdim=True)

        here, unbounded = torch.cat([x, self.values], dim=1), torch.full_like(x, math.inf)
        lower, upper = (-unbounded, unbounded) if space.box is None else map(tags.gather, space.box)
        lower = torch.cat([lower.expand_as(x), constraints.lower.detach().expand(len(x), -1)], 1)
        upper = torch.cat([upper.expand_as(x), constraints.upper.detach().expand(len(x), -1)], 1)
        self.is_inequality, self.is_upper = lower < upper, upper - here < here - lower
        gap = torch.minimum(here - lower, upper - here) - ROUNDING * space.eps * here.abs()
        gap = (gap / torch.cat([step, self.change], dim=1)).masked_fill(gap <= 0, 0.0)
        gap = gap.masked_fill(~here.isfinite(), math.inf)
        self.is_near, self.is_on = gap <= 1, gap <= self.precision.coarse * self.relative_size

        found = constraints.marked_gradients(x, tags, self.is_near[:, n:], objective)
        if found is None:
            raise RuntimeError(
                "The gradients of the active `constraints` do not fit in memory. Give limits on "
                "single variables as `bounds`, or raise Options.max_memory."
            )
        self.entries, self.rows = found  # (lanes, k) and (lanes, k, n), of the near entries
        self._given = objective, constraints, x, tags

    def are_at_kinks(self, active: Tensor) -> Tensor:
        """(lanes,) whether the gradient of f jumps here, or that of an `active` limit.

        On a kink, autograd may give the mean of two slopes, which can pass for a smooth minimum.
        """
        objective, constraints, x, tags = self._given
        space, n = objective.space, x.shape[1]
        reach, is_row = space.reach(x, tags), active[:, n:].gather(1, self.entries)
        weight = reach * ~active[:, :n]
        nudge = space.resolved(self.precision.fine * reach, x) * space.irregular()
        around = [space.project(x + way * nudge * ~active[:, :n], tags) for way in (1, -1)]
        jump = _change([objective.evaluate(point, tags).g for point in around], self.g) * weight
        least = (self.change_of_g / 2 + self.precision.coarse * self.g.abs()) * weight
        jumps, size = jump.amax(1) > least.amax(1), self.rows.abs().sum(2)
        for point in around if to_host(is_row.any()) else ():
            found = constraints.marked_gradients(point, tags, self.is_near[:, n:], objective)
            if found is not None:
                change = (found[1] - self.rows).abs().sum(2)
                jumps |= (is_row & (change > _JUMP * size) & (size > 0)).any(1)
        return jumps


def _change(around: list[Tensor], centre: Tensor) -> Tensor:
    return (torch.stack(around) - centre).abs().nan_to_num(0.0, 0.0).amax(0)


class ActiveSet:
    """The limits that push on the minimum in each lane.

    The multipliers μ of the bounds and λ of the entries make g + μ + Jᵀλ least, in the variables
    x / `metric`. A limit that is touched but does not push is *weak*.
    """

    def __init__(self, contacts: Contacts, metric: Tensor, keeps_weak: bool = False) -> None:
        self._contacts, self._metric, self.n = contacts, metric, metric.shape[1]
        g, precision = contacts.g, contacts.precision
        error_of_g = contacts.change_of_g * contacts.relative_size
        rounding = precision.fine * g.abs().nan_to_num(0.0, 0.0)
        self._hold(contacts.is_on)
        # If the limits that x lies on cannot balance g, the search stopped just short of another.
        free = self.tangent.metric
        unbalanced = self.tangent.project((g * free).nan_to_num(0.0, 0.0, 0.0)).abs().amax(1, True)
        is_short = unbalanced > ((error_of_g + rounding) * free).amax(1, True)
        self._hold(contacts.is_near.where(is_short, contacts.is_on))

        multiplier = self.balance(g)
        push = multiplier.where(contacts.is_upper, -multiplier)
        doubt = self._largest_balance(error_of_g * precision.coarse + rounding)
        # Dependent normals have many sets of multipliers, so the signs of one set say nothing.
        may_go = self.active & contacts.is_inequality & ~self._is_dependent
        self.weak = may_go & (push.abs() <= doubt)
        self._hold(self.active & ~(may_go & (push <= doubt) & ~(self.weak & keeps_weak)))
        self.multiplier = self.balance(g)
        self.at_upper = contacts.is_upper.where(contacts.is_inequality, self.multiplier > 0)

    def _hold(self, active: Tensor) -> None:
        """Take the limits marked in `active` as the active ones."""
        if hasattr(self, "active") and to_host((active == self.active).all()):
            return
        self.active: Tensor = active
        self._is_row = active[:, self.n :].gather(1, self._contacts.entries)  # (lanes, k)
        rows = self._contacts.rows * self._is_row.unsqueeze(2)
        self.tangent = Tangent(rows, self._metric, active[:, : self.n])
        rank = self.tangent.basis.square().sum((1, 2)).round()
        self._is_dependent = (rank < self._is_row.sum(1)).unsqueeze(1)

    def balance(self, force: Tensor) -> Tensor:
        """The weights (μ, λ) on the active limits that make `force` (lanes, n) + μ + Jᵀλ least."""
        per_row = self.tangent.multipliers(force)
        return self._weights(-force - times(self._contacts.rows.mT, per_row), per_row)

    def _largest_balance(self, size: Tensor) -> Tensor:
        """A bound on `balance` for any force whose entries are no larger than `size`."""
        tangent = self.tangent
        per_row = times(tangent.dual.abs(), size * tangent.metric) / tangent.length
        return self._weights(size + times(self._contacts.rows.mT.abs(), per_row), per_row)

    def dependence(self) -> Tensor:
        """Weights under which the active normals sum to zero. All are zero if none do."""
        tangent, columns = self.tangent, self._contacts.rows.mT
        noise = self._contacts.precision.half
        places = torch.arange(1, self._is_row.shape[1] + 1).to(columns)
        # Of an irregular mix of the rows, keep the part that cancels.
        mix = (places.square().sin() + 1.5) * self._is_row
        mix = mix - times(tangent.unit, times(tangent.dual.mT, mix))
        per_row = mix.masked_fill(mix.abs() < noise, 0.0) / tangent.length
        total = times(columns, per_row)
        is_noise = total.abs() <= times(columns.abs(), per_row.abs()) * noise
        return self._weights(-total.masked_fill(is_noise, 0.0), per_row) * self._is_dependent

    def _weights(self, per_variable: Tensor, per_row: Tensor) -> Tensor:
        """(lanes, n + m) from (lanes, n) and (lanes, k), with zeros for the inactive limits."""
        contacts = self._contacts
        per_entry = torch.zeros_like(contacts.values).scatter(1, contacts.entries, per_row)
        return torch.cat([per_variable, per_entry], dim=1).where(self.active, 0.0)
