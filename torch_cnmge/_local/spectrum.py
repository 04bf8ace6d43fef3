"""The index and the zero modes of stationary points, from the Hessian's spectrum."""

import torch
from torch import Tensor

from .._objective.owners import SOLE
from .continuation import lanes_that_fit
from .field import GradientField


def classify(field: GradientField, x: Tensor) -> tuple[Tensor, Tensor]:
    """How many eigenvalues at `x` (k, n) are negative, and how many are zero: (k,) each."""
    values = torch.cat(
        [torch.linalg.eigvalsh(field.linearise(p, SOLE)[1]) for p in x.split(lanes_that_fit(field))]
    )
    zero = values.abs().amax(1, keepdim=True) * (8 * field.gate.space.eps**0.5)
    return (values < -zero).sum(1), (values.abs() <= zero).sum(1)
