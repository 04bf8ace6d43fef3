"""Continuation Newton with the trust-region time step: the paper's Algorithms 1 and 2."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_device, to_host
from ..._evaluate import Gate
from ..._options import Options
from ..._problem.tags import LaneTags
from ..solver import Check, Lanes, LaneState, LocalResult, Proposal
from .deflation import Deflation, deflate_step
from .field import Field, Linearised
from .zeros import FieldSolver


class Rules(NamedTuple):
    """How the time step changes, and when a lane has converged."""

    options: Options  # The constants of the time step.
    gtol: float = 0.0  # A lane has converged once no entry of g exceeds this.
    xtol: float = 0.0  # It has also converged once Newton's step is below this share of the reach.


@dataclass
class _State(LaneState):
    factors: Any  # The factors of the matrix in use, which may be from an earlier point.
    p: Tensor  # (lanes, n) the gradient of log m, where m is the deflation's factor
    log_m: Tensor  # (lanes, 1), as are the rest
    dt: Tensor
    fresh: Tensor  # Whether `factors` belong to x.
    due: Tensor  # Whether `factors` must be renewed before the next step.
    deflated: Tensor  # Whether the lane still solves m g = 0, and not yet g = 0.
    converged: Tensor
    stuck: Tensor
    used: Any = None  # The matrix in use, which only `EagerContinuation` keeps.
    here: Any = None  # The matrix at x, likewise.


def next_time_step(dt: Tensor, rho: Tensor, options: Options) -> Tensor:
    """Grow `dt` after a good prediction, shrink it after a poor one, else keep it."""
    error = (1 - rho).abs().nan_to_num(math.inf)
    poor = (error >= options.eta_poor) & (dt >= options.dt_min)
    grown = (dt * options.dt_grow).clamp_max(1 / torch.finfo(dt.dtype).eps)
    return grown.where(error <= options.eta_good, (dt * options.dt_shrink).where(poor, dt))


def _replaced(old: Any, index: Tensor, new: Any) -> Any:
    """The factors `old`, with those of the lanes `index` replaced by `new`."""
    if isinstance(old, tuple):
        return type(old)(*(_replaced(a, index, b) for a, b in zip(old, new, strict=True)))
    return old if old is None else old.index_copy(0, index, new)


def follow_flow(
    field: Field, x: Tensor, tags: LaneTags, rules: Rules, deflation: Deflation | None = None
) -> LocalResult:
    """Run continuation Newton from `x` (lanes, n)."""
    # In a small problem, a matrix for every lane costs less than finding out which need one.
    n = field.gate.space.n
    is_cheap = field.solver is field.form and n <= 16 and len(x) * (n + 1) <= field.gate.free_rows
    kind = EagerContinuation if is_cheap else Continuation
    solver = kind(field=field, rules=rules, deflation=deflation, rounds=rules.options.max_steps)
    return solver.solve_in_parts(x, tags)


@dataclass(frozen=True, kw_only=True)
class Continuation(FieldSolver[_State]):
    """Follows Newton's flow by steps of Δt / (1 + Δt) times Newton's, to a zero of any index.

    After each round, the lanes that need a new matrix get one. A finished lane stands still.
    """

    rules: Rules
    deflation: Deflation | None = None
    check_every: int = 1

    def measure(self, gate: Gate, proposal: Proposal, lanes: Lanes) -> Any:
        if proposal.memo is None:  # The starts.
            return super().measure(gate, proposal, lanes)
        return self.field.at(proposal.x, lanes.tags)

    def start(self, first: Linearised, lanes: Lanes) -> _State:
        (x, f, g), matrix = first
        log_m, p = self._factor(x, lanes)
        dt = torch.full_like(log_m, self.rules.options.dt_initial)
        yes, stuck = torch.ones_like(dt, dtype=torch.bool), ~(g.sum(1, True) + log_m).isfinite()
        factors = self.field.solver.factorise(matrix)
        masks = yes, ~yes, ~yes if self.deflation is None else yes, ~yes, stuck
        return self._tested(_State(lanes, x, f, g, factors, p, log_m, dt, *masks))

    def refresh(self, state: _State) -> _State:
        rows = np.flatnonzero(to_host(state.due.squeeze(1)))
        if len(rows) == 0:
            return state
        index = to_device(rows, state.x.device)
        matrix = self.field.linearise(state.x[index], state.lanes.tags.take(rows))[1]
        new = self.field.solver.factorise(matrix)
        if len(rows) < len(state.x):
            new = _replaced(state.factors, index, new)
        return replace(state, factors=new, fresh=state.fresh | state.due)

    def propose(self, state: _State) -> Proposal:
        s = self.field.solver.solve(state.factors, -state.g, state.lanes.tags)
        size = (s / state.lanes.reach(state.x)).abs().amax(1, keepdim=True)
        if self.deflation is not None:
            s = deflate_step(s, state.p).where(state.deflated, s)
        share = state.dt / (1 + state.dt)
        return Proposal(state.x + (s * share).nan_to_num(0.0, 0.0, 0.0), (size, share))

    def update(self, state: _State, proposal: Proposal, trial: Any) -> _State:
        (x, f, g), (size, share), options = trial, proposal.memo, self.rules.options
        converged = state.converged | ((size <= self.rules.xtol) & state.fresh & ~state.stuck)
        ratio = g.norm(dim=1, keepdim=True) / state.g.norm(dim=1, keepdim=True)
        log_m, p = self._factor(x, state.lanes)
        if self.deflation is not None:
            ratio = (ratio.log() + log_m - state.log_m).exp().where(state.deflated, ratio)
        rho = ((1 - ratio) / share).masked_fill(f.unsqueeze(1) == math.inf, math.nan)
        accept = (rho >= options.eta_accept) & ~(converged | state.stuck)
        fresh = state.fresh & ~accept
        state = replace(
            state,
            x=x.where(accept, state.x),
            f=f.where(accept.squeeze(1), state.f),
            g=g.where(accept, state.g),
            p=p.where(accept, state.p),
            log_m=log_m.where(accept, state.log_m),
            dt=next_time_step(state.dt, rho, options),
            fresh=fresh,
            due=~fresh & (state.deflated | ~((1 - rho).abs() <= options.eta_good)),
            converged=converged,
            # With a true matrix and the least time step, every later trial would repeat this one.
            stuck=state.stuck | (fresh & (state.dt < options.dt_min)),
        )
        return self._tested(state)

    def judge(self, state: _State, last: Check) -> Check:
        return Check.of(state, state.converged.squeeze(1), state.stuck.squeeze(1))

    def _factor(self, x: Tensor, lanes: Lanes) -> tuple[Tensor, Tensor]:
        if self.deflation is None:
            return torch.zeros_like(x[:, :1]), torch.zeros_like(x)
        return self.deflation(x, lanes.tags)

    def _tested(self, state: _State) -> _State:
        """Test for convergence. m g also vanishes far from any zero, so a lane must finish on g."""
        residual, deflated = state.g.abs().amax(1, keepdim=True), state.deflated
        if self.deflation is not None:
            deflated = deflated & ~((residual.log() + state.log_m).exp() <= self.rules.gtol)
        met = (residual <= self.rules.gtol) & (state.f < math.inf).unsqueeze(1)
        return replace(state, deflated=deflated, converged=state.converged | (met & ~deflated))


@dataclass(frozen=True, kw_only=True)
class EagerContinuation(Continuation):
    """The same iterates in half the calls and fewer waits: each trial point brings its matrix."""

    check_every: int = 4

    def measure(self, gate: Gate, proposal: Proposal, lanes: Lanes) -> Any:
        return self.field.linearise(proposal.x, lanes.tags)

    def start(self, first: Linearised, lanes: Lanes) -> _State:
        return replace(super().start(first, lanes), used=first[1], here=first[1])

    def refresh(self, state: _State) -> _State:
        return state

    def update(self, state: _State, proposal: Proposal, trial: Linearised) -> _State:
        new = super().update(state, proposal, trial[0])
        here = trial[1].where((new.x == trial[0].x).all(1, keepdim=True), state.here)
        used = here.where(new.due, state.used)
        factors = self.field.form.factorise(used)
        return replace(new, factors=factors, used=used, here=here, fresh=new.fresh | new.due)
