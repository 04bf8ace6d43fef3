"""The paper's Algorithm 4: its seeds, and generations of midpoints."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._evaluate import Objective
from .._problem.space import Space
from .._search import Pool
from .stationary import inside_box, sign_patterns


def published_seeds(space: Space, count: int) -> Tensor:
    """(problems, count, n) the origin, then the four sign patterns times 0.1, 1, 10, ..."""
    powers = torch.arange(-1, math.ceil(count / 4), dtype=space.dtype, device=space.device)
    scaled = (10**powers).nan_to_num().view(-1, 1, 1) * sign_patterns(space)[[0, 2, 3, 1]]
    return inside_box(space, torch.cat([scaled.new_zeros(1, space.n), *scaled])[:count])


def midpoints(parents: Tensor, most: int) -> Iterator[Tensor]:
    """The L (L - 1) / 2 midpoints of `parents` (problems, L, n), `most` of them at a time."""
    size = parents.shape[1]
    for first, second in torch.triu_indices(size, size, 1, device=parents.device).split(most, 1):
        yield parents[:, first] / 2 + parents[:, second] / 2


def survivors(objective: Objective, parents: Pool, children: Tensor, size: int) -> Pool:
    """The `size` lowest of `parents` and `children` (problems, k, n), evaluated in one call."""
    problems, count, n = children.shape
    tags = objective.tags_of(np.arange(problems)).repeat(count)
    x, f = objective.values(children.reshape(-1, n), tags)
    x = torch.cat([parents.x, x.view(problems, count, n)], dim=1)
    f, order = torch.cat([parents.f, f.view(problems, count)], dim=1).sort(dim=1, stable=True)
    f, order = f[:, :size], order[:, :size]
    return Pool(x.take_along_dim(order.unsqueeze(2), 1), f, torch.full_like(f, math.nan))
