"""The operators of the default search. To add one, write its function and list it below."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from .. import tuning
from ..hessians import Hessians
from ..plan import Plan
from . import dynamics, smooth, starts, sweep, variation
from .context import OperatorContext
from .newton import coarse_newton


@dataclass(frozen=True)
class Operator:
    name: str  # Operators of one kind and different sizes share a name.
    make: Callable[[OperatorContext, int], Tensor]  # Gives (problems, count, n) children.
    prior: float | Callable[[Plan], float] = 1.0  # Its share before anything is known.
    parents: int = 1  # Distinct parents that it needs.
    gradients: int = 0  # Evaluations that making one child takes.
    usable: Callable[[Hessians], bool] = lambda hessians: True
    head_start: float = 0.0  # Children that it gets first.
    points: int = 1  # That it holds at once for one child.

    def weight(self, parents: int, hessians: Hessians) -> float:
        plan = hessians.plan
        suits = self.parents <= parents and self.usable(hessians)
        suits = suits and self.points <= max(1, 2 * plan.points)
        if not (suits and plan.affords_now(self.gradients)):
            return 0.0
        if callable(self.prior):
            return self.prior(plan)
        return self.prior * (tuning.VECTOR_MOVES_FOR_MODELS if plan.is_model else 1)


def _reads_values(hessians: Hessians) -> bool:
    return hessians.plan.ranks_by_value


def _has_cheap_newton(hessians: Hessians) -> bool:
    system = hessians.cheap
    return system is not None and system.probes <= 32 and _reads_values(hessians)


def _has_rows(width: int, hessians: Hessians) -> bool:
    has_rows = hessians.n % width == 0 and hessians.n >= 4 * width
    return has_rows and hessians.band is None and _reads_values(hessians)


def _has_basis(hessians: Hessians) -> bool:
    is_dense = hessians.dense is not None and hessians.band is None
    return 1 < hessians.n <= 256 and is_dense and _reads_values(hessians)


def _has_chain(hessians: Hessians) -> bool:
    return hessians.band is not None and hessians.band.chained and _has_cheap_newton(hessians)


def _has_units(hessians: Hessians) -> bool:
    return hessians.plan.has_typical_starts and bool(hessians.plan.structure.units)


def _typical_prior(plan: Plan) -> float:
    if plan.starts.is_own:
        return 6.0
    return 0.0 if not plan.has_typical_starts else 0.5 if plan.structure.is_vector else 4.0


def _fresh(low: float, high: float, for_vectors: float, for_models: float) -> Operator:
    """A model's start is of about the right size, where a bare vector's may be far from it."""

    def prior(plan: Plan) -> float:
        if plan.is_costly and plan.is_small_box:
            return 3 * for_vectors
        return for_vectors if plan.structure.is_vector and not plan.starts.is_own else for_models

    return Operator("fresh", partial(starts.fresh, low=low, high=high), prior, parents=0)


def _redraws(tries: int) -> Operator:
    make, gradients = partial(variation.redraws, tries=tries), tries // 2
    return Operator(
        "redraws", make, lambda _: 2.0, gradients=gradients, usable=_has_units, points=tries
    )


def _sweep(
    name: str, make: Callable[..., Tensor], points: int, low: float, high: float, **fields: Any
) -> Operator:
    fields = {"gradients": points, "usable": _reads_values, **fields}
    return Operator(name, partial(make, points=points, low=low, high=high), **fields)


def _dynamics(low: float, high: float) -> Operator:
    make = partial(dynamics.trajectories, low=low, high=high)
    return Operator(
        "dynamics", make, gradients=dynamics.STEPS + dynamics.SOFTENINGS, usable=_has_gradients
    )


def _has_gradients(hessians: Hessians) -> bool:
    is_cheap = hessians.plan.objective.evals_per_gradient == 1 and hessians.n > 6
    return is_cheap and hessians.band is None and _reads_values(hessians)


def _relocations(width: int) -> Operator:
    make, usable = partial(variation.relocations, width=width), partial(_has_rows, width)
    tries = variation.RELOCATION_TRIES
    return Operator("relocations", make, gradients=tries, usable=usable, points=tries)


OPERATORS = (
    Operator("typical", starts.typical, _typical_prior, parents=0),
    _fresh(0.03, 0.5, 0.5, 0.5),
    _fresh(0.5, 4.0, 1.5, 1.5),
    _fresh(4.0, 20.0, 0.5, 0.1),
    _fresh(20.0, 100.0, 0.5, 0.03),
    _redraws(1),
    _redraws(16),
    Operator("midpoints", variation.midpoints, parents=2),
    Operator("differences", variation.differences, parents=3),
    Operator("hop_all", partial(variation.hop_all, low=0.003, high=0.1), prior=0.5),
    Operator("hop_all", partial(variation.hop_all, low=0.1, high=0.5)),
    Operator("hop_all", partial(variation.hop_all, low=0.5, high=3.0), prior=0.5),
    Operator("hop_few", partial(variation.hop_few, low=0.03, high=0.7), prior=0.5),
    Operator("hop_few", partial(variation.hop_few, low=0.7, high=5.0)),
    Operator("drift", variation.drifts, usable=lambda hessians: hessians.n > 8),
    Operator(
        "redraw_few",
        partial(variation.redraw_few, tries=8),
        gradients=8,
        usable=_reads_values,
        points=8,
    ),
    _dynamics(0.02, 0.07),
    _dynamics(0.07, 0.25),
    _relocations(2),
    _relocations(3),
    _sweep("sweep", sweep.sweep, 64, 0.01, 1.0, prior=0.5),
    _sweep("sweep", sweep.sweep, 128, 1.5, 10.0, head_start=2.0),
    _sweep("eigenbasis", sweep.sweep_eigenbasis, 128, 0.5, 8.0, gradients=256, usable=_has_basis),
    Operator(
        "smooth", smooth.smooth_hops, 4.0, gradients=smooth.PROBES, usable=_has_chain, head_start=1
    ),
    Operator("coarse", coarse_newton, 0.7, gradients=64, usable=_has_cheap_newton, head_start=0.5),
)
