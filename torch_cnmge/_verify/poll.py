"""The poll: values at neighbours of a point, which tell a minimum from a saddle or a kink."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._evaluate import Candidate, Objective
from .._local.descent import has_diverged
from .._local.sampler import Sampler
from .._precision import ROUNDING
from .._problem.tags import LaneTags
from .noise import resolution
from .surroundings import FAR

PLUNGING = 1e3  # Beside a pole, the slope over the reach is more than this many times the value.
_NEAREST = 4  # How many neighbours are only a few roundings away.


class Poll(NamedTuple):
    """What the neighbours of one point in each problem showed. Tensors have a row for each."""

    point: Candidate
    grad_norm: Tensor  # The largest entry of the projected gradient, of the Lagrangian if any.
    noise: Tensor  # A rank that is lower by no more than this is no better.
    is_beaten: Tensor  # Whether a neighbour is lower by more than that. The gate then holds it.
    is_steep: Tensor  # Whether the gradient is large, as it is on a kink.
    is_singular: Tensor  # Whether it is so large that f seems to have no floor.
    has_plunged: Tensor  # Whether f is also so low that its terms at the start would round away.
    accuracy: Tensor | float = 0.0  # How far above the minimum the solver may have left the value.
    is_unconstrained: bool = True  # If so, any slope or lower value of f counts against the point.


class PollSettings(NamedTuple):
    sampler: Sampler
    tries: int  # How many neighbours are at random distances.
    at_once: int  # How many neighbours of each point fit in memory.
    gtol: float | None


def poll_neighbours(objective: Objective, x: Tensor, tags: LaneTags, how: PollSettings) -> Poll:
    """Try neighbours of `x` (problems, n) at many distances."""
    space, (draw, tries, at_once, gtol) = objective.space, how
    _, f, grad = objective.evaluate(x, tags)
    # Each neighbour moves a share of the variables by a length. The first few move them all.
    fixed = draw.uniform(_NEAREST + 2).fill_(FAR)
    fixed[:, :_NEAREST] = ROUNDING * space.eps
    lengths = torch.cat([fixed, draw.log_uniform(tries, space.precision.half, FAR)], dim=1)
    shares = torch.cat([fixed + 1, draw.log_uniform(tries, 1, 2 * space.n) / space.n], dim=1)
    reach, parts = space.reach(x, tags), []
    for length, share in zip(lengths.split(at_once, 1), shares.split(at_once, 1), strict=True):
        count = length.shape[1]
        # The other variables move a little too. Otherwise a point that leaves a saddle would stay
        # on its planes of symmetry, and end at another saddle.
        moves = draw.normal(count).mul_((draw.uniform(count, space.n) < share) + 1e-3)
        steps = space.resolved(length * reach.unsqueeze(1), x.unsqueeze(1))
        around = moves.mul_(steps).add_(x.unsqueeze(1))
        parts.append(objective.values(around.flatten(0, 1), tags.repeat(count))[1].view(-1, count))
    values = torch.cat(parts, dim=1)

    changes = (values - f.unsqueeze(1)).nan_to_num(0.0, 0.0)
    near, far_rise = changes[:, :_NEAREST], changes[:, _NEAREST : _NEAREST + 2].abs().amin(1)
    # The point may lie at the edge of a jump or of the domain, so the largest rises are left out.
    noise = 4 * near.abs().sort(1).values[:, 1].maximum(-near.amin(1))
    noise += resolution(f, far_rise, space.eps)

    free = space.free_gradient(x, grad, tags).abs()
    slope = free.nan_to_num(0.0)
    scaled_norm = (slope * reach).norm(dim=1)
    by_rounding = (slope * space.resolved(reach * space.eps, x)).norm(dim=1)
    log_slope = (slope * x).abs().amax(1)  # It vanishes at a cusp, but not at a pole or logarithm.
    singular = by_rounding.minimum(log_slope * 10) > 1e-3 * (f.abs() + far_rise)
    start_slope = tags.gather(objective.start_grad) * space.reach(tags.gather(space.x0), tags)
    start = tags.gather(objective.start_value).abs() + start_slope.abs().nan_to_num(0.0).sum(1)
    overflows = has_diverged(space, x * 0, f, tags) & ~grad.isfinite().all(1)
    plunged = (f * space.eps < -start) & ((log_slope > PLUNGING * f.abs()) | overflows)
    steep = scaled_norm * FAR > far_rise * space.precision.loose
    if gtol is not None:  # The gradient that was tolerated accounts for some fall.
        noise += 4 * FAR * (slope.clamp_max(gtol) * reach).sum(1)
        steep &= slope.amax(1) > gtol
    point, beaten = Candidate(f, x, f, grad, torch.zeros_like(f)), values.amin(1) < f - noise
    return Poll(point, free.amax(1), noise, beaten, steep, singular | plunged, plunged)
