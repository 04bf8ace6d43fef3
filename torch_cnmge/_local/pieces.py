"""Newton descent of a sum of independent pieces, each piece as a lane of its own.

With one step length for all, the piece that is doing worst holds back the rest.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._evaluate import Objective, ranked
from .._linalg import DenseSystem, dot
from .._linalg.banded import BandedSystem
from .._problem.bounds import Box
from .._problem.space import Space
from .._problem.tags import NO_TAGS, LaneTags
from .newton import Newton, NewtonState, unpack
from .solver import Check, Goal, Lanes, LocalResult, Proposal, run_lanes

_LAST_ROUNDS = 8  # Ordinary Newton rounds on the whole point, which give it a true status.


@dataclass(frozen=True, kw_only=True)
class PiecewiseNewton(Newton):
    """For one problem without constraints, as the lanes of the pieces carry no tags."""

    system: BandedSystem

    def descend(self, objective: Objective, x: Tensor, tags: LaneTags, goal: Goal) -> LocalResult:
        band = self.system
        system = DenseSystem(band.curvature, band.form.block)
        pieces = _Pieces(rounds=self.rounds, system=system, band=band)
        ends = [run_lanes(pieces, objective, band.cut(row), NO_TAGS, goal) for row in x.split(1)]
        moved = torch.cat([band.join(end.x) for end in ends])
        # The values of the pieces are estimates, so the whole may have risen.
        before, after = objective.values(torch.cat([x, moved]), tags)[1].chunk(2)
        x = moved.where((after < before).unsqueeze(1), x)
        return run_lanes(replace(self, rounds=_LAST_ROUNDS), objective, x, tags, goal)


@dataclass(frozen=True, kw_only=True)
class _Pieces(Newton):
    """A piece has no value of its own, so each trial is valued relative to the lowest point."""

    band: BandedSystem
    takes_arrays = False

    def measure(self, gate: Objective, proposal: Proposal, lanes: Lanes) -> Any:
        x = gate.space.project(self.band.join(proposal.x), NO_TAGS)
        here, packed = self.band.measure(x, NO_TAGS, lanes.goal.exact, None)
        return self.band.cut(here.x), self.band.cut(here.g), self.band.blocks_of(packed)

    def start(self, first: Any, lanes: Lanes) -> NewtonState:
        (x, g, hessian), band, whole = first, self.band, lanes.space
        box = whole.box and Box(band.cut(whole.box.lower), band.cut(whole.box.upper))
        lanes = lanes._replace(space=Space(band.cut(whole.x0), box, whole.eps))
        point = torch.cat([x, g, lanes.reach(x), hessian], dim=1)
        return super().start((torch.zeros_like(x[:, 0]), point), lanes)

    def update(self, state: NewtonState, proposal: Proposal, trial: Any) -> NewtonState:
        (x, g, hessian), (old_x, old_g, _, old_hessian) = trial, unpack(state.lowest, state.lanes)
        s = x - old_x
        outer = (s.unsqueeze(1) * s.unsqueeze(2)).flatten(1)
        # Hermite's rule, which is exact for a quartic.
        rise = dot(g + old_g, s) / 2 + dot(old_hessian - hessian, outer) / 12
        point = torch.cat([x, g, state.lanes.reach(x), hessian], dim=1)
        return replace(super().update(state, proposal, (ranked(rise.squeeze(1)), point)), f=state.f)

    def judge(self, state: NewtonState, last: Check) -> Check:
        """All pieces are evaluated together, so they stop together."""
        done = ~(state.move > state.lanes.goal.xtol).any().expand_as(state.f)
        return Check.of(state, done, done)
