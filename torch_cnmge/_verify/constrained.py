"""Whether a point that was polished under constraints is a minimum, and to what precision."""

import torch

from .._evaluate import Objective
from .._local.constrained.first_order import first_order
from .._local.constrained.objective import ConstrainedObjective
from .._local.constrained.restoration import rank_leniently, restore
from .._local.solver import LocalResult
from .._problem.tags import LaneTags
from .noise import resolution
from .poll import Poll, PollSettings, poll_neighbours

_NEIGHBOURS = 4
_DISTANCE = 0.05  # How far those neighbours are from the point, as a share of `span`.


def poll(objective: Objective, ends: LocalResult, tags: LaneTags, how: PollSettings) -> Poll:
    """Test whether the end of one descent in each problem is a minimum."""
    if isinstance(objective, ConstrainedObjective):
        return poll_along_constraints(objective, ends, tags)
    return poll_neighbours(objective, ends.x, tags, how)


def poll_along_constraints(
    objective: ConstrainedObjective, ends: LocalResult, tags: LaneTags
) -> Poll:
    """Try neighbours that meet the constraints, as a descent also stops at a saddle along them."""
    here, noise, multiplier = first_order(objective, ends.x, tags)
    (lanes, n), space = here.x.shape, objective.space
    accuracy = noise * space.eps  # Allows for a variable that ends near 0, where it should be 0.
    near = objective.constraints.neighbours(here.x, tags, _NEIGHBOURS).view(lanes, -1, n)[:, 1:]
    # Variables on a bound stay there, or their slope would hide the curvature of the rest.
    near = here.x.unsqueeze(1).where(space.on_bounds(here.x, tags).unsqueeze(1), near).flatten(0, 1)
    each, side = tags.repeat(_NEIGHBOURS), multiplier.repeat_interleave(_NEIGHBOURS, 0)
    around = rank_leniently(
        objective, restore(objective, near, each, 6, space.precision.fine, side), each
    )
    rank = around.rank.view(lanes, -1).amin(1)

    span = objective.constraints.span(here.x, tags)
    rise = (around.fun.view(lanes, -1) - here.fun.unsqueeze(1)).abs().nan_to_num(0.0, 0.0).amax(1)
    # Where f is zero at the minimum, the rise around the point sets its resolution.
    noise = noise + resolution(
        rise.minimum((rank - here.rank).abs().nan_to_num(0.0, 0.0)), 0.0, space.eps
    )
    beaten = (rank < here.rank - noise) & objective.is_feasible(rank)
    usual = rise / _DISTANCE + (here.grad * span).nan_to_num(0.0, 0.0, 0.0).abs().amax(1)
    slope = ends.grad_norm * span.mean(1)
    steep = (slope > usual * space.precision.loose) & objective.is_feasible(here.rank)
    point, never = here._replace(fun=here.rank), torch.zeros_like(steep)
    return Poll(
        point, ends.grad_norm, noise, beaten, steep, never, never, accuracy, is_unconstrained=False
    )
