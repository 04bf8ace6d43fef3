"""Fields whose Jacobians are sparse, or are never formed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_host
from ..._evaluate import Evaluation
from ..._linalg.krylov import minimum_residual
from ..._linalg.ordering import Ordering, common_band
from ..._linalg.sparse import Sparse
from ..._linalg.sparsity import CouplingProbe
from ..._problem.tags import LaneTags
from .field import Field, GradientField, ResidualField
from .spectrum import lowest_eigenpairs

_MOST_PRODUCTS = 2000  # Of one solve.


def find_ordering(field: Field, points: Sequence[tuple[Tensor, LaneTags]]) -> Ordering | None:
    """A band that holds the Jacobian's patterns beside all of `points`, each (1, n)."""
    gate: Any = field.gate
    space, probes = gate.space, []
    for x, tags in points:
        # A point of no symmetry, where no coupling vanishes by accident.
        step = space.reach(x, tags) * space.irregular() / 128
        x = x + space.inward(x, step, tags)
        cost = 2 * CouplingProbe.cost(space.n, thorough=True) * field.evals_per_value
        if not gate.budget.has_room(tags.repeat(4 * cost), 4 * cost):
            return None
        if to_host(gate.evaluate(x, tags).g.isfinite().all()):
            move = space.inward(x, step.flip(1).minimum(2 * step).maximum(step / 2), tags)
            probes.append(CouplingProbe(gate, x, move, tags, field.symmetric))
    return common_band(probes)


class SparseField(Field):
    """Another field, whose matrices are those of `sparse`."""

    def __init__(self, whole: Field, sparse: Sparse) -> None:
        self.whole, self.sparse = whole, sparse
        self.gate, self.symmetric = whole.gate, whole.symmetric

    @staticmethod
    def of(field: Field, ordering: Ordering | None) -> "Field":
        """`field` itself if there is no band, or if it cannot be measured by colours."""
        if ordering is None:
            return field
        sparse = Sparse(ordering, field.gate.space.x0)
        if isinstance(field, GradientField):
            return SparseGradient(field, sparse)
        assert isinstance(field, ResidualField)
        # Differences of whole colours would add up the entries of a hub's row.
        is_blind = field.gate.derivative.is_differenced and sparse.hub_count
        return field if is_blind else SparseResidual(field, sparse)

    @property
    def evals_per_value(self) -> int:
        return self.whole.evals_per_value

    @property
    def evals_per_jacobian(self) -> int:
        by_colours = (2 * len(self.sparse.marks) + 1) * self.evals_per_value
        return min(self.whole.evals_per_jacobian, by_colours)

    def at(self, x: Tensor, tags: LaneTags) -> Evaluation:
        return self.whole.at(x, tags)

    def closer(self) -> "SparseField":
        return self

    def held(self, x: Tensor, g: Tensor, tags: LaneTags) -> Tensor | None:
        return self.whole.held(x, g, tags)

    def factorise(self, matrix: Tensor) -> Any:
        return self.sparse.factorise(matrix)

    def solve(self, factors: Any, right: Tensor, tags: LaneTags) -> Tensor:
        return self.sparse.solve(factors, right.unsqueeze(1)).squeeze(1)

    def is_semidefinite(self, matrix: Tensor, error: float, tags: LaneTags) -> Tensor:
        shift = matrix.abs().amax(2) * error + torch.finfo(matrix.dtype).tiny
        return self.sparse.count_negative(self.sparse.shifted(matrix, shift)) == 0

    def lanes_that_fit(self) -> int:
        space = self.gate.space
        numbers = self.sparse.numbers + 3 * space.n**2 * self._is_supplied
        return int(self.gate.memory * 2 / 3 / (numbers * space.dtype.itemsize))

    def is_cheap(self, lanes: int) -> bool:
        return False

    @property
    def _is_supplied(self) -> bool:
        """Whether the user's own matrices come whole."""
        whole = self.whole
        if isinstance(whole, GradientField):
            return whole.curvature.is_supplied_whole
        return isinstance(whole, ResidualField) and whole.gate.is_supplied


class SparseGradient(SparseField):
    whole: GradientField

    def __init__(self, whole: GradientField, sparse: Sparse) -> None:
        super().__init__(whole, sparse)
        # A hub's row is read from its column.
        is_hub = sparse.ordering.position[sparse.rows] < 0
        row, column = np.where(is_hub, [sparse.columns, sparse.rows], [sparse.rows, sparse.columns])
        self._response = sparse.send(sparse.colour[column] * sparse.n + row)
        self._moved = sparse.send(column)

    def linearise(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Tensor]:
        whole, sparse, x = self.whole, self.sparse, self.gate.space.project(x, tags)
        here, change, step = whole.curvature.respond(
            x, tags, sparse.marks, precise=whole.precise, step=whole.step_at(x)
        )
        entries = change.reshape(len(x), -1)[:, self._response] / step[:, self._moved]
        matrix = entries.unsqueeze(1)
        matrix = (matrix + sparse.transposed(matrix)).nan_to_num(0.0, 0.0, 0.0) * 0.5
        if (held := self.held(here.x, here.g, tags)) is None:
            return here, matrix
        free = (~held).to(matrix.dtype)
        matrix = sparse.scaled(matrix, free, free)
        size = matrix.abs().amax(2)
        matrix = sparse.shifted(matrix, held * size.masked_fill(size == 0, 1.0))
        return here._replace(g=here.g.masked_fill(held, 0.0)), matrix


class SparseResidual(SparseField):
    whole: ResidualField

    def __init__(self, whole: ResidualField, sparse: Sparse) -> None:
        super().__init__(whole, sparse)
        rows, columns, colour = sparse.rows, sparse.columns, sparse.colour
        self._by_rows = sparse.send(colour[rows] * sparse.n + columns)
        self._by_columns = sparse.send(colour[columns] * sparse.n + rows)
        is_hub = sparse.ordering.position < 0
        self._in_hub_column = sparse.send(is_hub[columns] & ~is_hub[rows])

    def closer(self) -> SparseField:
        return SparseResidual(self.whole.closer(), self.sparse)

    def linearise(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Tensor]:
        gate, sparse = self.whole.gate, self.sparse
        if gate.is_supplied:
            here, matrix = gate.linearise(x, tags)
            return here, matrix[:, sparse.row, sparse.column].unsqueeze(1)
        if gate.derivative.by_autograd:
            here, sums = gate.sums_of_rows(x, tags, sparse.marks)
            entries = sums.flatten(1)[:, self._by_rows]
            if sparse.hub_count:  # A sum of rows adds up the entries of a hub's column.
                entries = self._differenced(here, tags, True).where(self._in_hub_column, entries)
        else:
            here = self.at(x, tags)
            entries = self._differenced(here, tags, self.whole.central)
        return here, entries.nan_to_num(0.0, 0.0, 0.0).unsqueeze(1)

    def _differenced(self, here: Evaluation, tags: LaneTags, central: bool) -> Tensor:
        """(lanes, entries) by moving the variables of each colour together."""
        space, marks, (x, _, g) = self.gate.space, self.sparse.marks, here
        step = space.inward(x, space.eps**0.5 * space.reach(x, tags), tags)
        sides = []
        for move in (step, -step)[: 1 + central]:
            moved = (x.unsqueeze(1) + marks * move.unsqueeze(1)).flatten(0, 1)
            there = self.at(moved, tags.repeat(len(marks)))
            taken = (there.x.view(len(x), *marks.shape) - x.unsqueeze(1)).sum(1)
            change = (there.g.view(len(x), *marks.shape) - g.unsqueeze(1)).flatten(1)
            sides.append(change[:, self._by_columns] / taken[:, self.sparse.column])
        both = torch.stack(sides)
        return both.where(both.isfinite(), torch.nan).nanmean(0)


class ProductField(Field):
    """A gradient whose Hessians are never formed: the point itself stands for its matrix."""

    symmetric = True

    def __init__(self, whole: GradientField) -> None:
        self.whole, self.gate = whole, whole.gate

    @property
    def evals_per_jacobian(self) -> int:
        return self.whole.evals_per_value

    def at(self, x: Tensor, tags: LaneTags) -> Evaluation:
        return self.whole.at(x, tags)

    def linearise(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Tensor]:
        here = self.at(x, tags)
        return here, here.x

    def factorise(self, matrix: Tensor) -> Any:
        return matrix

    def solve(self, factors: Any, right: Tensor, tags: LaneTags) -> Tensor:
        product, space = self.whole.operator(factors, tags)[1], self.gate.space
        return minimum_residual(product, right, min(4 * space.n, _MOST_PRODUCTS), space.eps**0.6)

    def is_semidefinite(self, matrix: Tensor, error: float, tags: LaneTags) -> Tensor:
        size, lowest = min(4, matrix.shape[1]), []
        vectors = torch.randn(
            size, matrix.shape[1], generator=torch.Generator().manual_seed(0), device="cpu"
        )
        for lane, x in enumerate(matrix):
            own = tags.take(slice(lane, lane + 1)).repeat(size)
            product = self.whole.operator(x.expand(size, -1), own)[1]
            lowest.append(lowest_eigenpairs(product, vectors.to(x))[0][0])
        return torch.stack(lowest) >= 0

    def lanes_that_fit(self) -> int:
        return self.gate.rows_that_fit(3)

    def is_cheap(self, lanes: int) -> bool:
        return False
