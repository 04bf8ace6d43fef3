"""Adam, or geoopt's RiemannianAdam, restarted without end on a `Training`."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from benchmarks.problems.training import Training

RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
STEPS = (300, 1000, 3000)


def adam(training: Training, rate: float, steps: int) -> Iterator[Any]:
    """Yields x after each step. In each run of `steps`, the rate falls to 0 in the second half."""
    passes = itertools.chain.from_iterable(itertools.repeat(training.batches or [None]))
    kind = torch.optim.Adam
    if training.is_on_manifold:
        from geoopt.optim import RiemannianAdam as kind
    while True:
        x = training.start()
        optimiser = kind([leaf.requires_grad_() for leaf in _leaves(x)], lr=rate)
        for step, batch in zip(range(steps), passes, strict=False):
            optimiser.param_groups[0]["lr"] = rate * min(1, 2 * (1 - step / steps))
            optimiser.zero_grad()
            (training.fun(x) if batch is None else training.fun(x, batch)).backward()
            optimiser.step()
            yield x


def _leaves(x: Any) -> list[torch.Tensor]:
    if isinstance(x, nn.Module):
        return list(x.parameters())
    return list(x.values()) if isinstance(x, Mapping) else [x]
