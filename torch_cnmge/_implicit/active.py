"""The constraints and bounds that hold a minimum in place, and their multipliers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import ROUNDING, Objective
from .._linalg.tangent import Tangent, times
from .._problem.tags import LaneTags
from .entries import Entries


class Contacts(NamedTuple):
    """How near some points are to their limits: the bounds of n variables, and then m entries.

    The unit is a step of √eps times the reach of x, which a search may not resolve.
    """

    gap: Tensor  # (lanes, n + m) to the nearer limit, in steps; 0 at or beyond it
    is_upper: Tensor  # (lanes, n + m) which limit that is
    is_inequality: Tensor  # (lanes, n + m)
    values: Tensor  # (lanes, m)
    change: Tensor  # (lanes, m) of the values over a step
    change_of_g: Tensor  # (lanes, n)
    filled: Tensor  # (lanes, 1) the size of x as a share of its reach, which a large x0 inflates


def contacts(
    objective: Objective, entries: Entries, x: Tensor, g: Tensor, tags: LaneTags
) -> Contacts:
    """`g` is the gradient of `fun` at `x` (lanes, n)."""
    space, reach = objective.space, objective.space.reach(x, tags)
    lower, upper = torch.full_like(x, -math.inf), torch.full_like(x, math.inf)
    if space.box is not None:
        lower, upper = (tags.gather(end).expand_as(x) for end in space.box)
    step, pattern = space.eps**0.5 * reach, space.irregular()
    near = (
        space.neighbour(x, step * pattern, tags),
        space.project(x + step * (40 * pattern).cos(), tags),
    )
    values, *around = (entries(point, tags).detach() for point in (x, *near))
    change = _largest_change(around, values)
    change_of_g = _largest_change([objective.evaluate(point, tags).g for point in near], g)

    here = torch.cat([x, values], dim=1)
    lower = torch.cat([lower, entries.lower.detach().expand_as(values)], dim=1)
    upper = torch.cat([upper, entries.upper.detach().expand_as(values)], dim=1)
    gap = torch.minimum(here - lower, upper - here) - ROUNDING * space.eps * here.abs()
    gap = (gap / torch.cat([step, change], dim=1)).masked_fill(gap <= 0, 0.0)
    gap = gap.masked_fill(~here.isfinite(), math.inf)
    filled = (x.abs() / reach).amax(1, keepdim=True)
    is_upper = upper - here < here - lower
    return Contacts(gap, is_upper, lower < upper, values, change, change_of_g, filled)


def _largest_change(around: list[Tensor], centre: Tensor) -> Tensor:
    return (torch.stack(around) - centre).abs().nan_to_num(0.0, 0.0).amax(0)


class ActiveSet:
    """The limits that push on the minima `x` (lanes, n), where `fun` has the gradients `g`.

    Masks and weights are (lanes, n + m), as in `Contacts`. The multipliers μ of the bounds and λ
    of the entries make g + μ + Jᵀλ least, so they are positive at an upper limit.
    """

    def __init__(
        self,
        objective: Objective,
        entries: Entries,
        touched: Contacts,
        x: Tensor,
        g: Tensor,
        tags: LaneTags,
        metric: Tensor,
        keeps_weak: bool = False,
    ) -> None:
        """A limit that is touched but does not push is weak. It is let go unless `keeps_weak`."""
        self._metric, self._eps, self.n = metric, objective.space.eps, x.shape[1]
        self.is_inequality, near = touched.is_inequality, touched.gap <= 1
        self._places, self._normals = _normals(objective, entries, x, tags, near)
        rounding, tight = (
            self._eps**0.7 * g.abs().nan_to_num(0.0, 0.0),
            self._eps**0.2 * touched.filled,
        )
        is_on_limit = touched.gap <= tight
        self._hold(is_on_limit)
        # Where those that x is on cannot hold it, the search has stopped just short of another.
        free = self.tangent.metric
        left = self.tangent.project((g * free).nan_to_num(0.0, 0.0, 0.0)).abs().amax(1, True)
        is_short = left > ((touched.change_of_g * touched.filled + rounding) * free).amax(1, True)
        self._hold(near.where(is_short, is_on_limit))

        multiplier = self.balance(g)
        push = multiplier.where(touched.is_upper, -multiplier)
        doubt = self._worst_balance(touched.change_of_g * tight + rounding)
        # Dependent normals have many sets of multipliers, so the signs of one say nothing.
        may_go = self.active & self.is_inequality & ~self.is_dependent.unsqueeze(1)
        self.weak = may_go & (push.abs() <= doubt)
        self._hold(self.active & ~(may_go & (push <= doubt) & ~(self.weak & keeps_weak)))
        self.multiplier = self.balance(g)
        self.at_upper = touched.is_upper.where(self.is_inequality, self.multiplier > 0)

    def _hold(self, active: Tensor) -> None:
        if hasattr(self, "active") and to_host((active == self.active).all()):
            return
        self.active: Tensor = active
        metric = self._metric.masked_fill(active[:, : self.n], 0.0)
        self._is_row = active[:, self.n :].gather(1, self._places)  # (lanes, k)
        whole = self._normals * self._metric.unsqueeze(1) * self._is_row.unsqueeze(2)
        peak = whole.abs().amax(2, keepdim=True)  # Dividing first keeps the squares in range.
        rows = (whole / peak).nan_to_num(0.0) * (metric != 0).unsqueeze(1)
        length = torch.linalg.vector_norm(rows, dim=2, keepdim=True)
        is_normal = length > ROUNDING * self._eps
        self._rows = (rows / length).where(is_normal, 0.0)
        self._length = (peak * length.where(is_normal, 1.0)).masked_fill(peak == 0, 1.0).squeeze(2)
        self.tangent = Tangent.of(metric, self._rows)
        rank = self.tangent.basis.square().sum((1, 2)).round()
        self.is_dependent = rank < self._is_row.sum(1)  # (lanes,)

    def balance(self, force: Tensor) -> Tensor:
        """The weights (μ, λ) on the active limits that make `force` (lanes, n) + μ + Jᵀλ least."""
        free = (force * self.tangent.metric).nan_to_num(0.0, 0.0, 0.0)
        per_row = -times(self.tangent.dual, free) / self._length
        return self._weights(-force - times(self._normals.mT, per_row), per_row)

    def _worst_balance(self, size: Tensor) -> Tensor:
        """The most that `balance` gives for a force no larger than `size`."""
        per_row = times(self.tangent.dual.abs(), size * self.tangent.metric) / self._length
        return self._weights(size + times(self._normals.mT.abs(), per_row), per_row)

    def dependence(self) -> Tensor:
        """Weights under which the active normals sum to zero. All are zero if there are none."""
        places = torch.arange(1, self._is_row.shape[1] + 1).to(self._rows)
        mix = (places.square().sin() + 1.5) * self._is_row
        mix = mix - times(self._rows, times(self.tangent.dual.mT, mix))
        per_row = mix.masked_fill(mix.abs() < self._eps**0.5, 0.0) / self._length
        total = times(self._normals.mT, per_row)
        noise = times(self._normals.mT.abs(), per_row.abs()) * self._eps**0.5
        weights = self._weights(-total.masked_fill(total.abs() <= noise, 0.0), per_row)
        return weights * self.is_dependent.unsqueeze(1)

    def _weights(self, per_variable: Tensor, per_row: Tensor) -> Tensor:
        per_entry = torch.zeros_like(self.active[:, self.n :], dtype=per_row.dtype)
        weights = torch.cat([per_variable, per_entry.scatter(1, self._places, per_row)], dim=1)
        return weights.where(self.active, 0.0)


def _normals(
    objective: Objective, entries: Entries, x: Tensor, tags: LaneTags, touched: Tensor
) -> tuple[Tensor, Tensor]:
    """k entries of each lane that include those it touches (lanes, k), and their gradients."""
    (lanes, n), touched = x.shape, touched[:, x.shape[1] :]
    count = int(to_host(touched.sum(1).max()))
    if 6 * lanes * count * n * x.element_size() > objective.memory:
        raise RuntimeError(
            "The gradients of the active `constraints` do not fit in memory. Give limits on "
            "single variables as `bounds`, or raise Options.max_memory."
        )
    places = touched.to(x.dtype).topk(count, dim=1).indices
    normals, leaf = x.new_zeros(lanes, count, n), x.detach().requires_grad_()
    if count:
        for row, total in enumerate(entries(leaf, tags).gather(1, places).sum(0)):
            (normals[:, row],) = torch.autograd.grad(total, leaf, retain_graph=True)
    return places, normals.nan_to_num_(0.0, 0.0, 0.0)
