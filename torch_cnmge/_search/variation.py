"""Children made from parents alone, with no evaluation."""

import torch
from torch import Tensor

from .brood import Brood


def midpoints(brood: Brood, count: int) -> Tensor:
    """The paper's crossover, which walks down a funnel."""
    a, b = brood.parent(count), brood.parent(count, bias=1)
    # The exact midpoint of mirror images is a saddle, on which a descent would stay.
    return a.lerp(b, 0.5).addcmul_(a - b, brood.normal(count), value=0.01)


def segments(brood: Brood, count: int) -> Tensor:
    """One parent with a run of neighbouring variables from another."""
    return brood.parent(count, bias=1).where(run_mask(brood, count, brood.n), brood.parent(count))


def differences(brood: Brood, count: int) -> Tensor:
    """a + F (b - c), which steps by the spacing of the minima that are known."""
    factor = brood.uniform(count).add_(0.4).clamp_max_(1.0)
    step = brood.parent(count, bias=1) - brood.parent(count, bias=1)
    return brood.fold(brood.parent(count).addcmul_(factor, step))


def hop_all(brood: Brood, count: int, low: float, high: float) -> Tensor:
    """A Gaussian hop in every variable, of `low` to `high` times the extent."""
    x = brood.parent(count)
    return brood.fold(x.addcmul(brood.normal(count), brood.extent(x) * brood.log_uniform(count, low, high)))


def hop_few(brood: Brood, count: int, low: float, high: float) -> Tensor:
    """A Gaussian hop in a few variables: neighbours, as the coordinates of an atom are, or not."""
    x = brood.parent(count)
    run = run_mask(brood, count, min(brood.n, 8))
    scattered = brood.uniform(count, brood.n) < brood.log_uniform(count, 1, 8) / brood.n
    moved = run | (scattered & (brood.uniform(count) < 0.3))
    step = brood.normal(count) * brood.extent(x) * brood.log_uniform(count, low, high)
    return brood.fold(x.addcmul(step, moved))


def run_mask(brood: Brood, count: int, longest: int) -> Tensor:
    """(problems, count, n) marks a run of neighbouring variables, of log-uniform length."""
    index = torch.arange(brood.n, device=brood.parents.x.device)
    start = (brood.uniform(count) * brood.n).long()
    return (index - start).remainder(brood.n) < brood.log_uniform(count, 1, longest + 1).long()
