"""In which form the published method holds its Hessians: dense, sparse, or as products."""

from typing import Any

import torch

from .._evaluate import Curvature
from .._linalg.ordering import Ordering, order_variables
from .._linalg.sparsity import Pattern
from .._local import Field, GradientField
from .._local.stationary.field import MatrixFreeGradient
from .._saving import Stateful, to_plain
from .._search import tuning

_MATRICES = 8  # How many matrices one dense solve holds at a time.


class Forms(Stateful):
    """Every form gives the same steps, to rounding. The pattern is sought at the first use."""

    def __init__(self, curvature: Curvature) -> None:
        self._curvature, self._has_looked = curvature, False
        self._ordering: Ordering | None = None
        self._fields: dict[bool, Field] = {}

    def field(self, projected: bool = False) -> Field:
        if projected not in self._fields:
            curvature, space = self._curvature, self._curvature.objective.space
            field = GradientField(curvature, projected=projected, absolute_step=True)
            if not self._has_looked:
                self._ordering, self._has_looked = _look(field), True
            field.use_band(self._ordering)
            fits = _MATRICES * space.n**2 * space.dtype.itemsize <= field.gate.memory
            if not (self._ordering or field.is_supplied or (fits and curvature.source != "hvp")):
                field = MatrixFreeGradient(curvature, projected=projected, absolute_step=True)
            self._fields[projected] = field
        return self._fields[projected]

    def state_dict(self) -> dict[str, Any]:
        pattern = self._ordering and self._ordering.pattern
        return {"looked": self._has_looked, "band": to_plain(pattern and pattern.to_list())}

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        self._has_looked, self._fields, n = state["looked"], {}, self._curvature.objective.space.n
        self._ordering = state["band"] and order_variables(Pattern.from_list(n, state["band"]))


def _look(field: GradientField) -> Ordering | None:
    """Seek a band near `x0` and near one published start, in the first and the last problem."""
    objective, space = field.objective, field.objective.space
    if space.n <= tuning.SMALL or objective.derivative.is_differenced:
        return None
    first, last = objective.lane_of(0), objective.lane_of(space.problems - 1)
    other = space.project(-torch.ones_like(space.x0[:1]), last)
    return field.find_band([(space.x0[:1], first), (other, last)])
