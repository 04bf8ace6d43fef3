"""The equations that Newton lanes solve: a gradient, or the residual of a system."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._arrays import to_host
from ..._evaluate import Curvature, Evaluation, Gate, Product
from ..._evaluate.residual import Residual
from ..._linalg import Dense, Form, Stored, or_one
from ..._linalg.krylov import MatrixFree
from ..._linalg.ordering import Ordering, find_band, joined_band
from ..._linalg.sparse import Sparse
from ..._linalg.sparsity import CouplingProbe
from ..._problem.tags import NO_TAGS, LaneTags

Linearised = tuple[Evaluation, Tensor]  # With the Jacobians, packed as (lanes, entries).

_MOST_PRODUCTS = 2000  # In one matrix-free solve.


class Field(ABC):
    """A map g from n variables to n numbers, whose zeros are sought. `f` is only carried along."""

    gate: Gate
    form: Stored  # How its Jacobians are held.
    symmetric: bool  # Whether the Jacobian is a Hessian.
    is_supplied: bool  # Whether the Jacobians are the user's own, which come as dense matrices.

    @property
    def solver(self) -> Form:
        """What solves with the matrices that `linearise` returns."""
        return self.form

    @property
    def evals_per_value(self) -> int:
        """What one lane of `at` adds to `nfev`."""
        return 1

    @property
    @abstractmethod
    def evals_per_jacobian(self) -> int:
        """What one lane of `linearise` adds to `nfev`."""

    @abstractmethod
    def at(self, x: Tensor, tags: LaneTags = NO_TAGS) -> Evaluation:
        """The field at `x` (lanes, n), after moving it inside the box."""

    @abstractmethod
    def linearise(self, x: Tensor, tags: LaneTags = NO_TAGS) -> Linearised:
        """As `at`, with the Jacobians."""

    def sample(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """g at `points` (..., n) in their shape, and (...) whether each lies inside the box."""
        x, _, g = self.at(points.flatten(0, -2))
        return g.reshape(points.shape), (x.view(points.shape) == points).all(-1)

    def refined(self) -> "Field":
        """The same field with better Jacobians, if more evaluations can buy them."""
        return self

    def held(self, x: Tensor, g: Tensor, tags: LaneTags) -> Tensor | None:
        """(lanes, n) the variables that take no part: g is zero there, and the matrix diagonal."""
        return None

    def lanes_that_fit(self) -> int:
        """How many lanes can hold their matrices within the memory cap. It may be none."""
        space, numbers = self.gate.space, self.form.numbers
        if self.is_supplied:
            numbers = max(numbers, 5 * space.n**2)
        return int(self.gate.memory / (numbers * space.dtype.itemsize))

    def in_parts(self, x: Tensor, tags: LaneTags) -> Iterator[tuple[Tensor, LaneTags]]:
        """The lanes `x` with their tags, as many at a time as fit in memory, but at least one."""
        size = max(1, self.lanes_that_fit())
        for start in range(0, len(x), size):
            yield x[start : start + size], tags.take(slice(start, start + size))

    def use_band(self, ordering: Ordering | None) -> None:
        """From now on hold the Jacobians as sparse matrices, if there is an `ordering`."""
        if ordering is not None:
            self.form = Sparse(ordering, self.gate.space)

    def find_band(self, points: Sequence[tuple[Tensor, LaneTags]]) -> Ordering | None:
        """A band that holds the Jacobian's patterns near all of `points`, each (1, n)."""
        gate: Any = self.gate
        space, patterns = gate.space, []
        # Seeking the pattern must leave most of a budget to the search.
        room = 8 * CouplingProbe.cost(space.n, thorough=True) * self.evals_per_value
        for x, tags in points:
            if not gate.budget.has_room(tags.repeat(room), room):
                return None
            # An irregular step leads to a point where no coupling vanishes by symmetry.
            step = space.reach(x, tags) * space.irregular() / 128
            x = x + space.inward(x, step, tags)
            if not to_host(gate.evaluate(x, tags).g.isfinite().all()):
                continue
            move = space.inward(x, step.flip(1).clamp(step / 2, 2 * step), tags)
            probe = CouplingProbe(gate, x, move, tags, self.symmetric)
            quick = find_band(probe, thorough=False) if self.symmetric else None
            if (ordering := quick or find_band(probe, thorough=True)) is None:
                return None
            patterns.append(ordering.pattern)
        return joined_band(patterns)


class GradientField(Field):
    """The gradient of an objective. A variable whose bounds are equal takes no part.

    `projected` also leaves out the variables that a bound keeps from going downhill, so that a
    minimum on a bound is a zero. `absolute_step` differences by the paper's fixed step.
    """

    symmetric = True

    def __init__(
        self,
        curvature: Curvature,
        *,
        precise: bool = False,
        projected: bool = False,
        absolute_step: bool = False,
    ) -> None:
        self.curvature, self.is_supplied = curvature, curvature.is_supplied_whole
        self.gate = self.objective = curvature.objective
        self.precise, self.projected, self.absolute_step = precise, projected, absolute_step
        self.form, fixed = Dense(self.gate.space.n), self.gate.space.is_fixed
        self._fixed = fixed if self.gate.space.box is not None and fixed.any() else None

    @property
    def evals_per_value(self) -> int:
        return self.objective.evals_per_gradient

    @property
    def evals_per_jacobian(self) -> int:
        curvature = self.curvature
        may_be_exact = (
            curvature.exact_works is not False and curvature.source != "finite-difference"
        )
        is_exact = self.precise and self.objective.derivative.by_autograd and may_be_exact
        return self.evals_per_value * (1 if is_exact or self.is_supplied else self.form.colours + 1)

    def at(self, x: Tensor, tags: LaneTags = NO_TAGS) -> Evaluation:
        here = self.objective.evaluate(x, tags)
        held = self.held(here.x, here.g, tags)
        return here if held is None else here._replace(g=here.g.masked_fill(held, 0.0))

    def linearise(self, x: Tensor, tags: LaneTags = NO_TAGS) -> Linearised:
        space, form, step = self.gate.space, self.form, None
        x = space.project(x, tags)
        if self.absolute_step:  # Far from the origin the fixed step would round to nothing.
            step = (x.abs() * (16 * space.eps)).clamp_min(self.curvature.step)
        here, hessian = form.hessians(self.curvature, x, tags, self.precise, step)
        held = self.held(here.x, here.g, tags)
        if held is None:
            return here, hessian
        hessian = form.scaled(hessian, ~held, ~held)
        hessian = form.shifted(hessian, held * or_one(hessian.abs().amax(1, keepdim=True)))
        return here._replace(g=here.g.masked_fill(held, 0.0)), hessian

    def operator(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Product]:
        """As `linearise`, but with a function v -> H v on (lanes, n) in place of the matrices."""
        here, product = self.curvature.operator(self.gate.space.project(x, tags), tags)
        held = self.held(here.x, here.g, tags)
        if held is None:
            return here, product
        size = or_one(product(torch.ones_like(x).masked_fill(held, 0.0)).abs().amax(1, True))
        here = here._replace(g=here.g.masked_fill(held, 0.0))
        return here, lambda v: (v * size).where(held, product(v.masked_fill(held, 0.0)))

    def held(self, x: Tensor, g: Tensor, tags: LaneTags) -> Tensor | None:
        if self.projected:
            return self.gate.space.blocked(x, g, tags)
        return None if self._fixed is None else tags.gather(self._fixed).expand_as(x)


class MatrixFreeGradient(GradientField):
    """A gradient whose Hessians are never formed, for callers that only use `solver`."""

    @property
    def solver(self) -> Form:
        space = self.gate.space
        return MatrixFree(self.operator, min(4 * space.n, _MOST_PRODUCTS), space.precision.tight)

    def linearise(self, x: Tensor, tags: LaneTags = NO_TAGS) -> Linearised:
        here = self.at(x, tags)
        return here, here.x

    def lanes_that_fit(self) -> int:
        return self.gate.rows_that_fit(3)


class ResidualField(Field):
    """The residual of a square system."""

    gate: Residual
    symmetric = False

    def __init__(self, residual: Residual) -> None:
        self.gate, self.form = residual, Dense(residual.space.n)
        self.is_supplied = residual.is_supplied
        self._central = False  # Whether differences are taken on both sides.

    def refined(self) -> "ResidualField":
        twin = copy.copy(self)
        twin._central = True
        return twin

    def use_band(self, ordering: Ordering | None) -> None:
        # Moving a whole colour at once would add up the entries of a hub's row.
        if ordering and not (self.gate.derivative.is_differenced and len(ordering.pattern.hubs)):
            super().use_band(ordering)

    @property
    def evals_per_jacobian(self) -> int:
        return 1 + self.form.colours * self.gate.derivative.is_differenced

    def at(self, x: Tensor, tags: LaneTags = NO_TAGS) -> Evaluation:
        return self.gate.evaluate(x, tags)

    def linearise(self, x: Tensor, tags: LaneTags = NO_TAGS) -> Linearised:
        gate, form = self.gate, self.form
        if not isinstance(form, Sparse) or self.is_supplied:
            here, whole = gate.linearise(x, tags, self._central)
            if isinstance(form, Sparse):
                return here, whole[:, form.row, form.column]
            return here, whole.flatten(1)
        if gate.derivative.by_autograd:
            here, sums = gate.sums_of_rows(x, tags, form.marks)
            matrix = sums[:, form.colour[form.row], form.column]
            if form.hub_count:  # A sum of rows adds up the entries of a hub's column.
                is_summed = form.is_hub[form.column] & ~form.is_hub[form.row]
                matrix = self._differenced(form, here, tags, True).where(is_summed, matrix)
        else:
            here = self.at(x, tags)
            matrix = self._differenced(form, here, tags, self._central)
        return here, matrix.nan_to_num(0.0, 0.0, 0.0)

    def _differenced(self, form: Sparse, here: Evaluation, tags: LaneTags, central: bool) -> Tensor:
        """The Jacobians, from moving the variables of each colour together."""
        space, x, g = self.gate.space, here.x.unsqueeze(1), here.g.unsqueeze(1)
        step = space.inward(here.x, space.precision.half * space.reach(here.x, tags), tags)
        sides = []
        for move in (step, -step)[: 1 + central]:
            moved = x + form.marks * move.unsqueeze(1)  # (lanes, colours, n)
            there = self.at(moved.flatten(0, 1), tags.repeat(form.colours))
            taken, change = (there.x.view(moved.shape) - x).sum(1), there.g.view(moved.shape) - g
            sides.append(change[:, form.colour[form.column], form.row] / taken[:, form.column])
        both = torch.stack(sides)
        return both.where(both.isfinite(), torch.nan).nanmean(0)
