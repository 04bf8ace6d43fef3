"""One generation of the default search, for some of the problems."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._local.descent import ROUNDING, Goal
from .._local.lanes import Ends, Verdict
from .._local.systems import System
from .._objective.owners import to_device, to_host
from . import starts, sweep
from .brood import Brood
from .operators import OPERATORS, Payoff
from .population import Pool, select
from .refine import poll
from .state import State
from .toolkit import Toolkit
from .. import _knobs as K

_POLLS = 3


class Generation:
    """Breeds children, descends them, selects parents, and refines the best."""

    def __init__(
        self,
        state: State,
        toolkit: Toolkit,
        payoff: Payoff,
        generator: torch.Generator,
        gtol: float | None,
        problems: np.ndarray,
    ) -> None:
        self.state, self.toolkit, self.payoff = state, toolkit, payoff
        self.generator, self.gtol, self.problems = generator, gtol, problems
        self.plan, self.objective, self.space = toolkit.plan, toolkit.objective, toolkit.objective.space
        self.index = to_device(problems, self.space.device)
        self.owners = self.objective.owners_of(problems)

    def of(self, problems: np.ndarray) -> "Generation":
        return Generation(self.state, self.toolkit, self.payoff, self.generator, self.gtol, problems)

    def run(self, system: System | None, lanes: int) -> None:
        state, problems = self.state, self.problems
        before = to_host(state.parents.f[self.index, 0])
        if state.generation == 0:
            self._open(system, lanes)
        else:
            self._evolve(system, lanes)
        # The descent from x0 matters less than the leader's until the search stalls.
        with_anchor = state.anchor_running[problems] & ((state.stale[problems] > 0) | self.plan.is_crowded)
        unfinished = ~state.leader_converged[problems] | with_anchor
        if unfinished.any():
            self.of(problems[unfinished])._finish(with_anchor.any())
        self._take_stock(before)
        # Given a target, polishing can wait until the search stalls.
        due = (state.stale[problems] > 0) | (self.objective.target is None)
        due &= ~state.polished[problems] & (state.record[problems] < math.inf)
        due &= self.objective.ledger.running[problems]
        if due.any():
            self.of(problems[due])._polish()
        self._restart_if_stuck()

    def _brood(self) -> Brood:
        parents = self.state.parents.of(self.index)
        return Brood(self.plan, self.toolkit, self.owners, parents, self.generator)

    def _goal(self, racing: bool) -> Goal:
        parents, eps = self.state.parents, self.space.eps
        goal = Goal(xtol=eps**0.45, gtol=self.gtol)
        if racing and self.plan.is_crowded and self.objective.constraints is None:
            goal = replace(goal, chases_best=True)
        if self.state.generation == 0:
            return goal
        bar = parents.quantile(K.bar) if racing else None
        return replace(goal, ftol=self._spread(parents) * max(K.ftol, eps), bar=bar)

    @staticmethod
    def _spread(parents: Pool) -> Tensor:
        """(problems,) how far apart good minima lie in value: the unit for tolerances on f."""
        return (parents.quantile(0.25) - parents.f[:, 0]).nan_to_num(0.0, 0.0)

    def _open(self, system: System | None, lanes: int) -> None:
        """The first generation: `x0`, and as much else as costs little beside it."""
        brood = self._brood()
        children = [brood.parents.x[:, :1]]
        band = self.toolkit.band
        if band is not None and band.ordering.width == 0 and self.plan.affords(K.sweep0) and "sweep" not in K.off:
            children.append(sweep.sweep(brood, 1, K.sweep0, K.sw0, K.sw0 * 1.01))
        if lanes > len(children):
            children.append(starts.fresh(brood, lanes - len(children), 0.3, 10.0))
        rounds = K.rounds0 if system is None else K.nrounds0
        if self.space.problems > 1:
            rounds = K.rounds if system is None else K.nrounds
        ends = self._descend(system, torch.cat(children, dim=1), self._goal(True), rounds)
        self.state.anchor.index_copy_(0, self.index, ends.x[:, 0])
        self.state.anchor_running[self.problems] = ends.verdict[:, 0] != Verdict.CONVERGED
        if self.plan.is_crowded:
            lowest = ends.f.amin(1, keepdim=True)
            gap = (ends.f.nan_to_num(0.0, 0.0) - lowest).amax(1, keepdim=True).maximum(lowest.abs())
            self.state.confirmed[self.problems] = to_host((ends.f <= lowest + gap * self.space.eps**0.5).sum(1) > 1)
        self.admit(ends)

    def _evolve(self, system: System | None, lanes: int) -> None:
        state, brood = self.state, self._brood()
        counts = self.payoff.share(lanes, state.distinct_parents[self.problems].max(), self.toolkit)
        children = [op.make(brood, int(k)) for op, k in zip(OPERATORS, counts, strict=True) if k]
        rounds = K.rounds if system is None else K.nrounds
        if self.space.problems == 1:
            rounds = min(rounds, K.ramp * state.generation)
        ends = self._descend(system, torch.cat(children, dim=1), self._goal(True), rounds)
        reward = self.admit(ends)
        if state.distinct_parents[self.problems].min() > 0:
            self.payoff.record(counts, reward.mean(0))
        if (ends.verdict == Verdict.RUNNING).mean() > 0.25 and state.generation >= 4:
            state.prefers_newton = system is None

    def _descend(self, system: System | None, x: Tensor, goal: Goal, rounds: int, pairs: int = 8) -> Ends:
        """Descend `x` (problems, count, n). The ends keep the first two dimensions."""
        owners = self.owners.repeat(x.shape[1])
        ends = self.toolkit.descend(system, x.flatten(0, 1), owners, goal, rounds, pairs)
        return Ends._make(t if t is None else t.reshape(*x.shape[:2], *t.shape[1:]) for t in ends)

    def _move_anchor(self, ends: Ends, column: int) -> None:
        self.state.anchor.index_copy_(0, self.index, ends.x[:, column])
        self.state.anchor_running[self.problems] &= ends.verdict[:, column] == Verdict.RUNNING

    def admit(self, ends: Ends) -> np.ndarray:
        """Select among the parents and `ends` (problems, count, ...). Returns each one's reward."""
        state, index, problems = self.state, self.index, self.problems
        size = self.space.size[index]
        x, f, verdict, norm, first_norm = ends
        children = Pool(x, f, torch.full_like(f, math.nan) if norm is None else norm)
        old = state.parents.of(index)
        tol = self._spread(old) * max(1e3 * K.ftol, self.space.eps)
        parents, novel = select(old, children, size, tol)
        state.parents.store(index, parents)
        converged = verdict == Verdict.CONVERGED
        minima = state.minima.of(index)
        if converged.any():
            credible = to_device(converged, x.device)
            if norm is not None and first_norm is not None:
                # A lane also ends where it cannot move: at a saddle, on a plateau, against a kink.
                credible = credible & (norm < first_norm * 1e-2)
            minima, _ = select(minima, children.where(credible), size)
            state.minima.store(index, minima)
        lowest, leader = f.min(1)
        facts = [parents.filled, minima.filled, leader, lowest < old.f[:, 0] - tol]
        reward = (old.f[:, 1:2] < math.inf) * novel * (K.rnov + 0.75 * (f < old.quantile(0.25).unsqueeze(1)) + 2 * (f < old.f[:, :1]))
        host = to_host(torch.cat([torch.stack(facts, dim=1), reward], dim=1))
        parent_count, minimum_count, row, leads = host[:, :4].astype(np.int64).T
        state.distinct_parents[problems], state.distinct_minima[problems] = parent_count, minimum_count
        ended = verdict[np.arange(len(problems)), row] != Verdict.RUNNING
        state.leader_converged[problems] = np.where(leads, ended, state.leader_converged[problems])
        return host[:, 4:]

    def _finish(self, with_anchor: bool) -> None:
        """Go on with the descents that matter most: the best parent's, and that from `x0`."""
        state, toolkit, problems = self.state, self.toolkit, self.problems
        x = state.parents.x[self.index, :1]
        toolkit.look_for_band(x[:1, 0], self.generator, thorough=True)
        anchor = state.anchor[self.index].unsqueeze(1)
        if with_anchor and not to_host((anchor == x).all()):
            x = torch.cat([x, anchor], dim=1)
        system, rounds = toolkit.finisher(int(state.attempts[problems].min()))
        if state.generation == 0 and not K.fin0 and system is not None and system is toolkit.band and toolkit.looked_for_band < 2:
            return
        ends = self._descend(system, x, self._goal(False), rounds, K.fpairs)
        if with_anchor:
            self._move_anchor(ends, -1)
        state.leader_converged[problems] = ends.verdict[:, 0] != Verdict.RUNNING
        self.admit(ends)
        state.attempts[problems] = (state.attempts[problems] + 1) * (ends.verdict == Verdict.RUNNING).any(1)

    def _take_stock(self, leader_before: np.ndarray) -> None:
        """Count the generation as an improvement or not."""
        state, problems, index = self.state, self.problems, self.index
        seen, parents = self.objective.best.read(), state.parents.of(index)
        rank = seen.rank[index]
        noise = rank.abs().nan_to_num(0.0, 0.0) * (ROUNDING * self.space.eps) + state.champion_noise[index]
        owners = self.owners
        moved = ((seen.x[index] - state.champion_x[index]).abs() / self.space.reach(seen.x[index], owners)).amax(1)
        facts = [rank, parents.f[:, 0], noise, self._spread(parents), state.champion_f[index], moved]
        best, leader, noise_, spread, champion, distance = to_host(torch.stack(facts)).astype(np.float64)
        record, first = state.record[problems], state.first_record[problems]
        with np.errstate(invalid="ignore", over="ignore"):
            gained = np.nan_to_num(np.minimum(first - best, np.abs(best)), posinf=0.0)
            material = 8 * noise_ + 1e-6 * np.maximum(spread, gained)
            improved = (best < record - material) & ((distance > self.space.eps**0.4) | ~state.polished[problems])
            state.stuck[problems] = np.where(leader < leader_before - material, 0, state.stuck[problems] + 1)
            state.polished[problems] = champion <= best + noise_
        state.record[problems] = np.where(improved, best, record)
        state.first_record[problems] = np.where(first < math.inf, first, best)
        state.confirmed[problems] &= ~improved | (record == math.inf)
        state.stale[problems] = np.where(improved, 0, state.stale[problems] + 1)

    def _polish(self) -> None:
        """Take the best point seen as far as the dtype allows, and crown it if it is a minimum."""
        state, objective, index = self.state, self.objective, self.index
        seen, leaders = objective.best.read(), state.parents.of(index)
        x = leaders.x[:, 0].where(leaders.f[:, :1] <= seen.rank[index].unsqueeze(1), seen.x[index])
        goal = Goal(xtol=4 * self.space.eps, gtol=self.gtol, precise=True)
        brood = self._brood()
        for attempt in range(_POLLS):
            for system, rounds in self.toolkit.polishers(attempt):
                ends = self._descend(system, x.unsqueeze(1), goal, rounds, K.fpairs)
                x = ends.x[:, 0]
            self.admit(ends._replace(verdict=np.where(ends.verdict, int(Verdict.ABANDONED), 0)))
            ended = ends.verdict[:, 0] != Verdict.RUNNING
            found = poll(brood, x)
            if objective.constraints is not None:
                ended &= ends.verdict[:, 0] == Verdict.CONVERGED
                noise = (ends.f[:, 0].abs() + (found.grad * self.space.reach(x, self.owners)).abs().sum(1)) * 100 * objective.constraints.tol
                found = found._replace(f=ends.f[:, 0], noise=noise, lower_f=torch.full_like(found.f, math.inf))
            beaten = found.lower_f < math.inf
            crown = to_device(ended, x.device) & ~beaten & (found.f <= state.champion_f[index])
            state.champion_x[index] = x.where(crown.unsqueeze(1), state.champion_x[index])
            state.champion_grad[index] = found.grad.where(crown.unsqueeze(1), state.champion_grad[index])
            state.champion_noise[index] = found.noise.where(crown, state.champion_noise[index])
            state.champion_f[index] = found.f.where(crown, state.champion_f[index])
            norm = self.space.free_gradient(x, found.grad, self.owners).abs().amax(1, keepdim=True)
            crowned = Pool(x.unsqueeze(1), found.f.unsqueeze(1), norm).where(crown.unsqueeze(1))
            state.minima.store(index, select(state.minima.of(index), crowned, self.space.size[index])[0])
            if not (to_host(beaten) & ended).any():
                break
            x = found.lower_x.where(beaten.unsqueeze(1), x)
        state.polished[self.problems] = to_host(crown)

    def _restart_if_stuck(self) -> None:
        """Forget the parents, which have all fallen into one funnel. The best point is kept."""
        state = self.state
        stuck = self.problems[state.stuck[self.problems] >= K.restart]
        if len(stuck) and "restart" not in K.off:
            state.parents.f.index_fill_(0, to_device(stuck, self.space.device), math.inf)
            state.distinct_parents[stuck] = state.stuck[stuck] = state.attempts[stuck] = 0
