"""All constraints as one vector, and the augmented Lagrangian term that they add to a lane."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._backends.batched import Batched
from ..._evaluate import ROUNDING, Gate
from ..._problem.constraints import Constraint
from ..._problem.layout import Layout, as_tensor, plain
from ..._problem.space import Space
from ..._problem.tags import NO_TAGS, LaneTags
from ..._trees import Function
from .linear import LinearPart, find_linear_part

_DIRECTIONS = 5  # In which the scale of an entry is probed.
_PROBLEMS_PER_CALL = 64
_ENTRIES_PER_CALL = 1 << 21
_LARGEST_DENSE = 400  # Variables. Beyond this, factorising costs more than a penalty's many rounds.
_MOST_ENTRIES = 1 << 25  # Of the Jacobians that are kept, and of the values that give one.


class _Reader:
    """Flattens what one constraint returns, and remembers its shape for the limits."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.shape: tuple[int, ...] = ()

    def __call__(self, value: Any, lead: tuple[int, ...]) -> Tensor:
        if not isinstance(value, Tensor) or not value.is_floating_point():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"A function in `constraints` returned {found}. Return one real tensor, joining "
                "entries with torch.stack, and give the limits as `lower` and `upper`."
            )
        value = plain(value)
        if value.shape[: len(lead)] != lead:
            raise ValueError(
                f"A function in `constraints` returned shape {tuple(value.shape)}. With "
                f"vectorized=True it gets {lead[0]} points and must return one row for each."
            )
        self.shape = tuple(value.shape[len(lead) :])
        flat = value.reshape(*lead, math.prod(self.shape))
        return flat.to(self._layout.device, self._layout.dtype)


class ConstraintSet:
    """All constraints as one vector c(x) of m entries.

    A lane's penalty is (lanes, 3, m): the weights w, the multipliers λ, and a constant.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        batch: Callable[[Function, str, _Reader, Any], Batched],
        layout: Layout,
        space: Space,
        tol: float | None,
    ) -> None:
        """`batch` wraps one user function. The first start is evaluated to learn the shapes."""
        self.space = space
        first = NO_TAGS if space.problems == 1 else LaneTags(None, space.x0.new_zeros(1).long())
        self.functions, lower, upper = [], [], []
        for constraint in constraints:
            reader = _Reader(layout)
            self.functions.append(batch(constraint.fun, "constraints", reader, constraint.args))
            if not self.functions[-1](space.x0[:1].detach().requires_grad_(), first).requires_grad:
                raise ValueError(
                    "A function in `constraints` returned a value with no gradient. Build it "
                    "from torch operations on its argument."
                )
            lower.append(_limit(constraint.lower, -math.inf, reader.shape, layout))
            upper.append(_limit(constraint.upper, math.inf, reader.shape, layout))
        self.lower, self.upper = torch.cat(lower), torch.cat(upper)  # (m,)
        _check_limits(self.lower, self.upper)

        generator = torch.Generator(space.device).manual_seed(0)
        directions = space.x0.new_empty(_DIRECTIONS, space.n).normal_(generator=generator)
        self._lengths = space.x0.new_tensor([[0.05], [space.eps**0.45]])  # In spans.
        self._probes = (self._lengths.unsqueeze(2) * directions).flatten(0, 1)
        varies = any(function.data_of(first, 1) for function in self.functions)
        self.linear = self._linear_part(space.problems if varies else 1)
        scale = self._scales_at_starts(space.problems if varies else 1)
        self.tol = tol or (1e-8 if layout.dtype == torch.float64 else 1e-4)
        # (problems, m) A constraint in small units would otherwise hold everywhere.
        self.tolerance = self.tol * (torch.ones_like(scale) if tol else self._least(scale))
        # (problems, m) The most that may be put down to rounding, unless the user set `tol`.
        self.most_rounding = None if tol else scale * math.sqrt(space.eps)
        # An infeasible point ranks above every feasible one, and by its violation among its kind.
        self._largest = torch.finfo(layout.dtype).max
        self.infeasible_rank = math.sqrt(self._largest)
        self._least_tolerance = self.tolerance.min().clamp_min(torch.finfo(layout.dtype).tiny)

    def _linear_part(self, problems: int) -> LinearPart | None:
        """Of that many problems, which stand for all. `None` where SQP is not used."""
        space, m = self.space, len(self.lower)
        if space.device.type != "cpu":  # Each QP needs float64, and several waits.
            return None
        if space.n > _LARGEST_DENSE or m * max(problems * space.n, m) > _MOST_ENTRIES:
            return None
        x0, tags = space.x0[:problems], self._tags(torch.arange(problems, device=space.device))
        found = find_linear_part(self.gradients, space, x0, self.span(x0, tags), tags, m)
        each = (t.expand(space.problems, *t.shape[1:]) for t in found[1:])
        linear = LinearPart(found.is_linear, *each)
        # A start of zeros says nothing of the size of x, but the limits do.
        lengths = linear.lengths(self.lower, self.upper)
        if space.box is not None:
            lengths = lengths.minimum(space.box.upper - space.box.lower)
        space.size = lengths.where((lengths > 0) & (space.x0 == 0).all(1, True), space.size)
        return linear

    def _scales_at_starts(self, problems: int) -> Tensor:
        """(all problems, m) the unit of each entry, from that many problems."""
        space, parts = self.space, []
        for index in torch.arange(problems, device=space.device).split(_PROBLEMS_PER_CALL):
            values, scale = self.scales(space.x0[index], self._tags(index))
            parts.append(scale + self.excess(values).abs().nan_to_num(0.0, 0.0))
        return torch.cat(parts).expand(space.problems, -1)

    def _least(self, scale: Tensor) -> Tensor:
        """`scale` cut to 1, and to the size of a linear entry among its limits, if x0 is larger."""
        if self.linear is not None:
            lengths = self.linear.lengths(self.lower, self.upper).nan_to_num(0.0)
            own = (self.linear.rows.abs() * lengths.unsqueeze(1)).sum(2)
            scale = scale.minimum(own).where(own > 0, scale)
        return scale.clamp_max(1.0)

    def _tags(self, problems: Tensor) -> LaneTags:
        return NO_TAGS if self.space.problems == 1 else LaneTags(None, problems)

    def values(self, x: Tensor, tags: LaneTags) -> Tensor:
        """c(x) as (lanes, m), with a graph if `x` has one."""
        parts = [function(x, tags) for function in self.functions]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    def plain_values(self, x: Tensor, tags: LaneTags) -> Tensor:
        return self.values(x.detach(), tags).detach()

    def gradients(
        self, x: Tensor, tags: LaneTags, entries: Tensor, gate: Gate | None = None
    ) -> tuple[Tensor, Tensor]:
        """c(x) as (lanes, m), and the gradients (lanes, k, n) of its `entries` (lanes, k)."""
        (lanes, n), count = x.shape, entries.shape[1]
        # Each row gets its own copy of the point, so that one backward pass gives them all.
        points = x.detach().unsqueeze(1).expand(-1, count, -1).reshape(-1, n).clone()
        each, picked = tags.repeat(count), entries.reshape(-1, 1)
        size = _ENTRIES_PER_CALL // (n + len(self.lower))
        size = max(1, size if gate is None else min(size, gate.rows_that_fit()))
        values, rows = [], []
        for start in range(0, len(points), size):
            if gate is not None:
                gate.budget.check_clock()
            part = slice(start, start + size)
            leaf = points[part].requires_grad_()
            found = self.values(leaf, each.take(part))
            values.append(found.detach()[-start % count :: count].clone())
            if found.requires_grad:  # A branch may return a constant.
                total = found.gather(1, picked[part]).sum()
                rows.append(torch.autograd.grad(total, leaf, materialize_grads=True)[0])
            else:
                rows.append(torch.zeros_like(points[part]))
        return torch.cat(values), torch.cat(rows).view(lanes, count, n)

    def rounding(self, x: Tensor, tags: LaneTags, values: Tensor, rows: Tensor) -> Tensor:
        """(lanes, k) the error in `values` that a few roundings of x explain, by their gradients.

        A variable near zero is a difference of larger ones, so the largest sets the error of all.
        """
        span = self.span(x, tags)
        blur = span * (x / span).nan_to_num_(0.0, 0.0, 0.0).abs_().amax(1, keepdim=True)
        blur = blur.minimum(x.abs().amax(1, keepdim=True))  # In case a span is far too long.
        terms = rows.abs().bmm(blur.to(rows.dtype).unsqueeze(2)).squeeze(2).add_(values.abs())
        return terms.mul_(ROUNDING / 4 * self.space.eps).nan_to_num_(0.0, 0.0)

    def span(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n) the unit of each variable: its reach, but no more than the box is wide."""
        reach, box = self.space.reach(x, tags), self.space.box
        return reach if box is None else reach.minimum(tags.gather(box.upper - box.lower))

    def neighbours(self, x: Tensor, tags: LaneTags, count: int) -> Tensor:
        """(lanes * (1 + count), n) each point, followed by `count` others around it."""
        centre = x.unsqueeze(1)
        move = self.span(x, tags).unsqueeze(1) * self._probes[:count]
        each = tags.repeat(count)
        forward = (centre + move).flatten(0, 1)
        inside = self.space.project(forward, each) == forward
        near = self.space.project(forward.where(inside, (centre - move).flatten(0, 1)), each)
        return torch.cat([centre, near.view(move.shape)], dim=1).flatten(0, 1)

    def scales(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """c(x), and the unit of each entry: its change over a `span`. Both are (lanes, m).

        Long secants do not vanish at the centre of a ball, as gradients do, but overstate the
        slope of a ball that is smaller than they are. So short ones are used near a limit.
        """
        count = len(self._probes)
        values = self.plain_values(self.neighbours(x, tags, count), tags.repeat(1 + count))
        values = values.view(len(x), 1 + count, -1)
        here = values[:, 0]
        change = (values[:, 1:] - values[:, :1]).abs_().nan_to_num_(0.0, 0.0)
        long, short = (change.view(len(x), 2, _DIRECTIONS, -1).mean(2) / self._lengths).unbind(1)
        distance = torch.minimum((here - self.lower).abs(), (here - self.upper).abs())
        scale = torch.fmin(long, (short + distance).masked_fill(short == 0, math.inf))
        return here, scale.masked_fill_(scale == 0, 1.0)

    def excess(self, values: Tensor) -> Tensor:
        """(..., m) how far each entry lies above its upper or below its lower limit."""
        nearest = values.clamp(self.lower, self.upper)
        return (values - nearest).masked_fill_(values == nearest, 0.0)  # Infinity may be allowed.

    def violation(self, values: Tensor) -> Tensor:
        """(lanes,) the largest excess."""
        return self.excess(values).abs_().amax(1).nan_to_num_(math.inf, math.inf)

    def shifted_excess(self, values: Tensor, weight: Tensor, multiplier: Tensor) -> Tensor:
        """(lanes, m) the excess of c + λ/w. Times the weight w, it is the next multiplier."""
        shifted = values.addcdiv(multiplier, weight)
        inside = (shifted > self.lower) & (shifted < self.upper)
        return (shifted - shifted.detach().clamp(self.lower, self.upper)).masked_fill(inside, 0.0)

    def penalty(self, weight: Tensor, multiplier: Tensor, lift: Tensor | float = 0.0) -> Tensor:
        """(lanes, 3, m) for `LaneTags`. At a solution, the term is the sum of `lift`."""
        constant = lift - multiplier / weight * multiplier / 2
        return torch.stack([weight, multiplier, constant], dim=1)

    def term(self, values: Tensor, penalty: Tensor) -> Tensor:
        """(lanes,) what the augmented Lagrangian adds to f."""
        weight, multiplier, constant = penalty.unbind(1)
        excess = self.shifted_excess(values, weight, multiplier)
        return constant.addcmul(weight * excess, excess, value=0.5).sum(1)

    def judge(self, f: Tensor, values: Tensor, allowance: Tensor) -> tuple[Tensor, Tensor]:
        """The rank and the largest violation, both (lanes,). `f` is infinite where not finite.

        An entry holds if its excess is within `allowance` (lanes, m).
        """
        excess = self.excess(values).abs_()
        feasible = (excess <= allowance).all(1)
        violation = excess.amax(1).nan_to_num_(math.inf, math.inf)
        return self.rank(f, violation, feasible), violation

    def rank(self, f: Tensor, violation: Tensor, feasible: Tensor) -> Tensor:
        """(lanes,) `f` where feasible, and otherwise a huge number that grows with `violation`."""
        shortfall = (violation / self._least_tolerance).sqrt_().mul_(self.infeasible_rank)
        shortfall = shortfall.clamp_(self.infeasible_rank, self._largest / 64)
        rank = f.clamp_max(self.infeasible_rank / 2).where(feasible, shortfall)
        return rank.masked_fill_(f == math.inf, math.inf)


def _limit(limit: Any, open_end: float, shape: tuple[int, ...], layout: Layout) -> Tensor:
    limit = open_end if limit is None else limit
    tensor = as_tensor(limit, "constraints", layout.dtype, layout.device).detach()
    try:
        return (tensor.reshape(()) if tensor.numel() == 1 else tensor).expand(shape).flatten()
    except RuntimeError:
        raise ValueError(
            f"`constraints` has a limit of shape {tuple(tensor.shape)} for a function that "
            f"returns shape {shape}. Give a number, or one limit for each entry."
        ) from None


def _check_limits(lower: Tensor, upper: Tensor) -> None:
    if len(lower) == 0:
        raise ValueError("The functions in `constraints` return no entries. Leave them out.")
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise ValueError(
            "`constraints` has limits that no number meets: lower > upper, NaN, or an infinity "
            "on the wrong side. Swap or mend them."
        )
