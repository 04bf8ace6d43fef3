"""Children made by Newton lanes that do not simply go downhill."""

from torch import Tensor

from .._local.descent import Goal
from .._local.lanes import run_lanes
from .._local.newton import NewtonDescent
from .._local.stationary.continuation import find_stationary
from .brood import Brood
from .starts import fresh


def coarse_newton(brood: Brood, count: int) -> Tensor:
    """Newton steps on secants so wide that they see a funnel and not its ripples."""
    x, system = brood.parent(count, bias=4), brood.toolkit.newton
    assert system is not None
    # At the bottom of a ripple the gradient is zero, and says nothing of the funnel.
    x = x.addcmul(brood.normal(count), brood.extent(x), value=0.03)
    stencil = brood.log_uniform(count, 0.3, 3e3).flatten(0, 1)
    lanes = NewtonDescent(system, x.flatten(0, 1), brood.owners.repeat(count), Goal(0.0), stencil)
    return run_lanes(lanes, rounds=8, check_every=8).x.view(x.shape)


def deflated_newton(brood: Brood, count: int) -> Tensor:
    """Stationary points of any index other than the parents, for one problem.

    Descents keep returning to the basins that are wide. The Newton flow is repelled by them, and
    a saddle that it finds lies on the rim of another.
    """
    x = fresh(brood, count, 0.3, 4.0)
    parents = brood.parents
    known = parents.x[0].where(parents.f[0].isfinite().unsqueeze(1), parents.x[0, :1])
    ends = find_stationary(brood.toolkit.curvature, x[0], brood.owners.repeat(count), known[:8], 8)
    return ends.x.addcmul(brood.normal(count), brood.extent(x), value=1e-3)
