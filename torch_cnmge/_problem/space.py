"""The space that is searched: the start, the box and the size of each variable."""

import copy
import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import Array, Namespace, Torch, namespace, on_tensors, viewed
from .._precision import Precision
from .._saving import Stateful
from .bounds import Box
from .tags import LaneTags


class Units(NamedTuple):
    """What the variables of some problems are measured against. Both are (problems, n)."""

    size: Array
    origin: Array | None = None

    def magnitude(self, x: Array) -> Array:
        """How far `x` (problems, ..., n) is from zero, or from the origin if that is nearer."""
        if self.origin is None:
            return abs(x)
        return namespace(x).minimum(abs(x), abs(x - _for_points(self.origin, x)))

    def reach(self, x: Array) -> Array:
        """The length against which a step from `x` is large or small."""
        return self.magnitude(x) + _for_points(self.size, x)


def _for_points(rows: Array, x: Array) -> Array:
    return rows if x.ndim == 2 else rows[:, None]


def _with_rows(whole: Tensor, rows: Tensor, tags: LaneTags) -> Tensor:
    """`whole` (problems, n) with `rows` (lanes, n) in the places of the lanes' problems."""
    return rows if tags.index is None else whole.index_copy(0, tags.index, rows)


class Space(Stateful):
    """The geometry that the gate and the solvers share. Its tensors are (problems, n).

    `size` is the typical magnitude of each variable. The search corrects it where the function
    shows it to be far wrong, and `start_size` keeps the size that `x0` suggested.

    A variable whose value is mostly an offset has an `origin` near its start; that of the others
    is 0. `origin` is `None` while all are 0.

    `box` is the user's, with the variables that are `held` fixed at their starts.
    """

    saved = ("size", "start_size", "origin", "held")
    xp: Namespace = Torch

    def __init__(self, x0: Tensor, box: Box | None, eps: float | None = None) -> None:
        self.box = self._given_box = box
        self.held: Tensor | None = None
        self.x0 = x0 if box is None else x0.clamp(box.lower, box.upper)
        self.problems, self.n = x0.shape
        self.dtype, self.device = x0.dtype, x0.device
        self.eps = eps or torch.finfo(x0.dtype).eps  # Coarser if `fun` works in a narrower type.
        # The start is the only hint of units. A zero takes the mean size of the others, or else 1.
        size = self.x0.abs()
        typical = size.mean(1, keepdim=True)
        size = size.where(size > 0, typical.masked_fill(typical == 0, 1.0))
        if box is not None:
            width = box.upper - box.lower
            size = size.minimum(width).where(width > 0, size)
        self.size = self.start_size = size
        self.origin: Tensor | None = None
        self._view: tuple[tuple[Any, ...], Space] | None = None

    def view(self, xp: Namespace) -> "Space":
        """A read-only copy that holds arrays of `xp`, for the methods that take an `Array`."""
        if xp is self.xp:
            return self
        sources = self.box, self.size, self.start_size, self.origin
        if self._view is None or any(map(operator.is_not, self._view[0], sources)):
            twin = copy.copy(self)
            parts = viewed(xp, (self.x0, *sources))
            twin.x0, twin.box, twin.size, twin.start_size, twin.origin = parts
            twin.xp, twin._view = xp, None
            self._view = sources, twin
        return self._view[1]

    @property
    def precision(self) -> Precision:
        return Precision(self.eps)

    @property
    def is_fixed(self) -> Tensor:
        """(problems, n) the variables whose two bounds are the same."""
        if self.box is None:
            return torch.zeros_like(self.x0, dtype=torch.bool)
        return (self.box.lower == self.box.upper).expand_as(self.x0)

    def resize(self, size: Tensor, tags: LaneTags) -> None:
        """Set the sizes to `size` (lanes, n) where that is positive. Each problem has one lane."""
        size = size.where((size > 0) & (size < math.inf), tags.gather(self.size))
        self.size = _with_rows(self.size, size, tags)

    def set_origin(self, origin: Tensor, tags: LaneTags) -> None:
        """`origin` is (lanes, n), and each problem has one lane."""
        whole = torch.zeros_like(self.x0) if self.origin is None else self.origin
        self.origin = _with_rows(whole, origin, tags)

    def hold(self, held: Tensor, tags: LaneTags) -> None:
        """Fix the variables `held` (lanes, n), and free the others. Each problem has one lane."""
        whole = torch.zeros_like(self.is_fixed) if self.held is None else self.held
        self.held = _with_rows(whole, held, tags)
        self._close_box()

    def _close_box(self) -> None:
        if self.held is not None:
            ends = self._given_box or (-math.inf, math.inf)
            self.box = Box(*(self.x0.where(self.held, end) for end in ends))

    @contextmanager
    def released(self) -> Iterator[None]:
        """Let the held variables move inside this block."""
        box, self.box = self.box, self._given_box
        try:
            yield
        finally:
            self.box = box

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        super().load_state_dict(state, device)
        self._close_box()

    def units(self, tags: LaneTags) -> "Units":
        """The sizes and origins of these lanes' problems."""
        origin = None if self.origin is None else tags.gather(self.origin)
        return Units(tags.gather(self.size), origin)

    def project(self, x: Array, tags: LaneTags) -> Array:
        """`x` (lanes, n) made finite and moved inside the box. A tensor is always copied."""
        xp = self.xp
        x = xp.nan_to_num(x, 0.0, None, None)
        return x if self.box is None else self._inside(x, tags)

    def _inside(self, x: Array, tags: LaneTags) -> Array:
        assert self.box is not None
        lower, upper = tags.gather(self.box.lower), tags.gather(self.box.upper)
        if self.xp is Torch:
            return x.clamp(lower, upper)
        return self.xp.minimum(self.xp.maximum(x, lower), upper)

    def reach(self, x: Array, tags: LaneTags) -> Array:
        """(lanes, n) the length against which a step from `x` is large or small."""
        if self.origin is None:  # The usual case, in the innermost loops.
            return abs(x) + tags.gather(self.size)
        return self.units(tags).reach(x)

    def resolved(self, step: Array, x: Array) -> Array:
        """A positive `step` from `x` (lanes, n), lengthened where an offset would round it away."""
        return step if self.origin is None else self.xp.fmax(step, abs(x) * (2 * self.eps))

    def irregular(self) -> Tensor:
        """(n,) fixed factors in [0.5, 2.5], for a step that no symmetry of f makes special."""
        return torch.arange(self.n, dtype=self.dtype, device=self.device).square().sin() + 1.5

    def either_side(self, x: Tensor, shares: tuple[float, ...], tags: LaneTags) -> Tensor:
        """(lanes, shares, 2, n) points at these shares of the reach, on both sides of `x`."""
        factors = self.irregular()
        reach, factors = self.reach(x, tags), factors.where(factors.mul(1e3).sin() < 0, -factors)
        steps = (self.resolved(reach * share, x) * factors / 1.5 for share in shares)
        moves = torch.stack([step * sign for step in steps for sign in (1, -1)], dim=1)
        return (x.unsqueeze(1) + moves).view(len(x), len(shares), 2, self.n)

    def blocked(self, x: Array, grad: Array, tags: LaneTags) -> Array | None:
        """(lanes, n) the variables that a bound keeps from going downhill; `None` with no box."""
        if self.box is None:
            return None
        lower, upper = tags.gather(self.box.lower), tags.gather(self.box.upper)
        return ((x <= lower) & (grad >= 0)) | ((x >= upper) & (grad <= 0))

    def free_gradient(self, x: Array, grad: Array, tags: LaneTags) -> Array:
        """`grad` with zeros for the blocked variables."""
        blocked = self.blocked(x, grad, tags)
        return grad if blocked is None else self.xp.where(blocked, 0.0, grad)

    def on_bounds(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n) whether each variable lies on a bound."""
        if self.box is None:
            return torch.zeros_like(x, dtype=torch.bool)
        return (x <= tags.gather(self.box.lower)) | (x >= tags.gather(self.box.upper))

    def neighbour(self, x: Array, step: Array, tags: LaneTags) -> Array:
        """`x` plus a positive `step` (lanes, n) that is turned or cut to stay in the box."""
        step = self.resolved(step, x)
        if self.box is None:
            return self.project(x + step, tags)
        lower, upper = tags.gather(self.box.lower), tags.gather(self.box.upper)
        forward = upper - x >= self.xp.minimum(step, x - lower)
        return self._inside(x + self.xp.where(forward, step, -step), tags)

    def inward(self, x: Array, step: Array, tags: LaneTags) -> Array:
        """(lanes, n) the step from `x` to its `neighbour`, after rounding; 0 where x is fixed."""
        return self.neighbour(x, step, tags) - x


@on_tensors
def distances(a: Array, b: Array, size: Array, origin: Array | None = None) -> Array:
    """(problems, i, j) the largest difference between points (problems, i, n) and (problems, j, n).

    A difference is measured against the reach in these `Units`, as a difference of logarithms.
    """

    def logarithm(x: Tensor) -> Tensor:
        return (x / size.unsqueeze(1)).abs_().log1p_().copysign_(x)

    def placed(x: Tensor) -> Tensor:
        if origin is None:
            return logarithm(x)
        return logarithm(x) + logarithm(x - origin.unsqueeze(1)) * (origin != 0).unsqueeze(1)

    return torch.cdist(placed(a), placed(b), p=math.inf)
