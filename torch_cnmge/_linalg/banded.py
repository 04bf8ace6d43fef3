"""The system of a Newton descent whose Hessian is sparse."""

import torch
from torch import Tensor

from .._arrays import Array
from .._evaluate import Curvature, Evaluation
from .._problem.tags import LaneTags
from .ordering import Ordering
from .sparse import Sparse
from .systems import System


class BandedSystem(System):
    """A Hessian is packed as the diagonal and the upper triangle of a `Sparse` matrix."""

    form: Sparse

    def __init__(self, curvature: Curvature, ordering: Ordering) -> None:
        form = Sparse(ordering, curvature.objective.space)
        super().__init__(curvature, form, (0.0,) if form.is_diagonal else (0.0, 0.03, 1.0), True)
        self.ordering, self.hub_count, self.chained = ordering, form.hub_count, form.chained
        self.blocks, self.probes = form.blocks, form.colours
        # Whether f is a sum of independent pieces, one to a block.
        self.has_pieces = not (form.chained or form.hub_count or form.is_diagonal)
        per_rung = form.size * (12 * form.block + 4 * form.hub_count + 64 * form.chained)
        self.entries = self.rungs_at_once * per_rung + (8 + 6 * self.probes) * form.n

    def measure(
        self, x: Array, tags: LaneTags, precise: bool, step: Array | None
    ) -> tuple[Evaluation, Array]:
        form = self.form
        here, change, step = self.curvature.respond(x, tags, form.marks, precise=precise, step=step)
        return here, form.read_hessians(change, step, form.upper_count)

    def cut(self, vector: Tensor) -> Tensor:
        """(1, n) to (blocks, block)."""
        return self.form.to_slots(vector).view(self.blocks, -1)

    def join(self, blocks: Tensor) -> Tensor:
        """(blocks, block) to (1, n)."""
        return blocks.reshape(1, -1)[:, self.form.slot]

    def blocks_of(self, hessian: Tensor) -> Tensor:
        """One packed Hessian to (blocks, block²)."""
        return self.form.diagonal_blocks(hessian).view(self.blocks, -1)

    def laplacian(self, hessian: Tensor) -> Tensor:
        """The Laplacian of the graph whose edges weigh as much as the couplings, packed alike."""
        form, packed = self.form, torch.zeros_like(hessian)
        edges = slice(form.n, form.n + self.ordering.pattern.edges.shape[1])
        weights = hessian[:, edges].abs()
        packed[:, edges] = -weights
        packed = packed.index_add(1, form.row[edges], weights)
        return packed.index_add(1, form.column[edges], weights)
