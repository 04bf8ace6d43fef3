"""The user's constraints as one vector function: lower <= c(x) <= upper, with m entries."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_host
from ..._backends.batched import Batched
from ..._evaluate import Gate
from ..._problem.constraints import Constraint
from ..._problem.layout import Layout, as_tensor, plain
from ..._problem.space import Space
from ..._problem.tags import NO_TAGS, LaneTags
from ..._status import warn

_NUMBERS_PER_CALL = 1 << 21  # The most that the points and values of one call hold together.
_FEW_ENTRIES = 16  # On an accelerator, this many gradients cost less than one wait.


class ConstraintVector:
    """Evaluates and differentiates c(x) on lanes. m is 0 if there are no constraints."""

    def __init__(
        self,
        constraints: Sequence[Constraint],
        batch: Callable[..., Batched],
        layout: Layout,
        space: Space,
    ) -> None:
        """`batch` is `Task.batched`. Each function is called once, to learn its shape."""
        self.space = space
        self.functions: list[Batched] = []
        self.shapes: list[torch.Size] = []  # Of what each function returns for one point.
        lower, upper = [space.x0.new_zeros(0)], [space.x0.new_zeros(0)]
        first = LaneTags.of(np.zeros(1, dtype=np.int64), space.device)
        self.first_lane = NO_TAGS if space.problems == 1 else first
        for constraint in constraints:
            function = batch(constraint.fun, "constraints", partial(_read, layout), constraint.args)
            output = function(space.x0[:1].detach().requires_grad_(), self.first_lane)
            if not output.requires_grad:
                raise ValueError(
                    "A function in `constraints` returned a value with no gradient. Build it "
                    "from torch operations on its argument."
                )
            # A limit that the user gave as -inf is another object than the default.
            if constraint.lower is Constraint.lower and constraint.upper is Constraint.upper:
                warn(
                    "An item of `constraints` has neither `lower` nor `upper`, so it constrains "
                    "nothing. For fun(x) >= 0, write Constraint(fun, lower=0).",
                    UserWarning,
                )
            self.functions.append(function)
            self.shapes.append(output.shape[1:])
            lower.append(_limit(constraint.lower, -math.inf, output.shape[1:], layout))
            upper.append(_limit(constraint.upper, math.inf, output.shape[1:], layout))
        self.lower, self.upper = torch.cat(lower), torch.cat(upper)  # (m,)

    def values(self, x: Tensor, tags: LaneTags) -> Tensor:
        """c(x) as (lanes, m), with a graph if `x` or a parameter has one."""
        parts = [function(x, tags).reshape(len(x), -1) for function in self.functions]
        return parts[0] if len(parts) == 1 else torch.cat([x[:, :0], *parts], dim=1)

    def plain_values(self, x: Tensor, tags: LaneTags) -> Tensor:
        """c(x) as (lanes, m), without a graph."""
        return self.values(x.detach(), tags).detach()

    def excess(self, values: Tensor) -> Tensor:
        return excess_over(self.lower, self.upper, values)

    def to_limits(self, values: Tensor) -> Tensor:
        """(..., m) the distance from each entry to its nearer limit, from inside or outside."""
        return torch.minimum((values - self.lower).abs(), (values - self.upper).abs())

    def gradients(
        self, x: Tensor, tags: LaneTags, entries: Tensor, gate: Gate | None = None
    ) -> tuple[Tensor, Tensor]:
        """c(x) as (lanes, m), and the gradients (lanes, k, n) of its `entries` (lanes, k).

        Parts of a gradient that are not finite become 0. A `gate` sets limits on time and memory.
        """
        (lanes, n), count = x.shape, entries.shape[1]
        # Each entry gets its own copy of the point, so that one backward pass gives all gradients.
        points = x.detach().unsqueeze(1).expand(-1, count, -1).reshape(-1, n).clone()
        point_tags, point_entries = tags.repeat(count), entries.reshape(-1, 1)
        size = _NUMBERS_PER_CALL // (n + len(self.lower))
        size = max(1, size if gate is None else min(size, gate.rows_that_fit()))
        values, rows = [], []
        for start in range(0, len(points), size):
            if gate is not None:
                gate.budget.check_clock()
            part = slice(start, start + size)
            leaf = points[part].requires_grad_()
            found = self.values(leaf, point_tags.take(part))
            values.append(found.detach()[-start % count :: count].clone())  # One row for each lane.
            if found.requires_grad:
                total = found.gather(1, point_entries[part]).sum()
                rows.append(torch.autograd.grad(total, leaf, materialize_grads=True)[0])
            else:  # A branch of the user's function returned a constant.
                rows.append(torch.zeros_like(points[part]))
        return torch.cat(values), torch.cat(rows).view(lanes, count, n).nan_to_num_(0.0, 0.0, 0.0)

    def marked_gradients(
        self, x: Tensor, tags: LaneTags, is_marked: Tensor, gate: Gate, most: float = math.inf
    ) -> tuple[Tensor, Tensor] | None:
        """The places (lanes, k) and gradients (lanes, k, n) of the entries marked in (lanes, m).

        A lane with fewer than k marks has zero rows for the rest. Returns `None` if k is above
        `most`, or if least squares on these rows would not fit in memory.
        """
        (lanes, n), m = x.shape, is_marked.shape[1]
        count = m if m <= _FEW_ENTRIES and not x.is_cpu else int(to_host(is_marked.sum(1).max()))
        if count > most or 4 * lanes * count * (n + count) * x.element_size() > gate.memory:
            return None
        marks, entries = is_marked.to(x.dtype).topk(count, dim=1)
        rows = self.gradients(x, tags, entries, gate)[1] if count else x.new_zeros(lanes, 0, n)
        return entries, rows * marks.unsqueeze(2)


def excess_over(lower: Tensor, upper: Tensor, values: Tensor) -> Tensor:
    """(..., m) how far each entry lies above its upper limit (> 0) or below its lower (< 0)."""
    nearest = values.clamp(lower, upper)
    # An infinite value meets an infinite limit, where the difference would be NaN.
    return (values - nearest).masked_fill_(values == nearest, 0.0)


def _read(layout: Layout, value: Any, lead: tuple[int, ...]) -> Tensor:
    """Check what a constraint returned for points with the leading shape `lead`."""
    if not isinstance(value, Tensor) or not value.is_floating_point():
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(
            f"A function in `constraints` returned {found}. Return one real tensor, without "
            ".item(). Join entries with torch.stack, and give the limits as `lower` and `upper`."
        )
    value = plain(value)
    if value.shape[: len(lead)] != lead:
        raise ValueError(
            f"A function in `constraints` returned shape {tuple(value.shape)}. With "
            f"vectorized=True it gets {lead[0]} points and must return one row for each."
        )
    return value.to(layout.device, layout.dtype)


def _limit(limit: Any, open_end: float, shape: torch.Size, layout: Layout) -> Tensor:
    """One limit for each entry of an output of that `shape`, flattened. A graph is kept."""
    limit = open_end if limit is None else limit
    tensor = as_tensor(limit, "constraints", layout.dtype, layout.device)
    try:
        return (tensor.reshape(()) if tensor.numel() == 1 else tensor).expand(shape).flatten()
    except RuntimeError:
        raise ValueError(
            f"`constraints` has a limit of shape {tuple(tensor.shape)} for a function that "
            f"returns shape {tuple(shape)}. Give a number, or one limit for each entry."
        ) from None
