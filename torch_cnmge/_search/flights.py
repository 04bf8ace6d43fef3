"""Children made by Newton lanes that do not simply go downhill."""

from torch import Tensor

from .._local.descent import Goal
from .._local.lanes import run_lanes
from .._local.newton import NewtonDescent
from .brood import Brood


def coarse_newton(brood: Brood, count: int) -> Tensor:
    """Newton steps on secants so wide that they see a funnel and not its ripples."""
    x, system = brood.parent(count, bias=4), brood.toolkit.newton
    assert system is not None
    stencil = brood.log_uniform(count, 0.3, 3e3).flatten(0, 1)
    lanes = NewtonDescent(system, x.flatten(0, 1), brood.owners.repeat(count), Goal(0.0), stencil)
    return run_lanes(lanes, rounds=8, check_every=8).x.view(x.shape)
