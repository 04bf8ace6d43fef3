"""What the stochastic search runs next, and when it stops.

The *champion* is the best lane so far. A *heat* races new starts against it, until the last of them
has settled or cannot catch up. Between heats the champion goes on alone, one stage at a time.
"""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._backends.threads import in_one_thread
from .._evaluate import RUNNING, Candidate, Curvature, Incumbent, choose_rows, ranked
from .._findings import OF_ANSWER, Finding, Flaw
from .._local.averaged import AVERAGED_COST, Averaged
from .._local.descent import has_diverged
from .._local.subset import ProblemSubset
from .._problem.stream import Stream
from .._problem.tags import NO_TAGS
from .._search import Answer, Pool, Search, tuning
from .._search.plan import Plan
from .._search.schedule import Schedule
from .._status import Status
from .._verify.verdict import Verdict
from .assessment import LEAST_SAMPLES, assess
from .entrants import Entrants
from .feed import Feed
from .heat import SURE, Stage, Standings, survivors, take_lanes

Score = Callable[[Tensor], Tensor]  # From points (problems, count, n) to (problems, count).

_FIRST_RATE = 0.04
# A gain over one stage that counts as none, as a share of the scatter of single values: for the
# leader of a heat, and for the champion.
_COARSE, _FINE = 0.02, 1e-3
_SETBACK = 0.3  # Of the scatter: a stage that loses more is undone.
_CATCH_UP = 3  # A heat ends if its leader would not reach the champion in this many more stages.
_BESIDE = 0.5  # In units of the variables: a rival this near is in the champion's basin.
_SHORT_STAGE = 32  # Steps. In a stage of this length, a rival must win by twice the usual margin.
_LEAST_HEAT = 64  # Steps.
_LEAST_STEPS = 500  # Of a champion that may settle.
_HEATS_IF_RUGGED = 8  # That must fail in a row, once a heat has ended at another level.
_STALE_SCORE = 4  # The search settles after this many of the champion's stages with no lower score.
_MOST_SAMPLES = 512  # Of an assessment, before it is rounded up to passes over the batches.
_MOST_LANES = 128
_DEFAULT_TIME = 60e6  # Microseconds of estimated work, after which a default call stops.


class _Count(IntEnum):
    """What is counted for each problem."""

    HEATS = 0
    MISSES = 1  # Heats since the last that found a new champion.
    FOUND = 2  # Heats that ended at the champion's level.
    WON = 3  # 1 if the present heat has found a new champion.
    QUIET = 4  # The champion's stages in a row that gained nothing.
    STALE = 5  # The champion's stages since the lowest score.
    SLOW = 6  # The champion's stages that gained little. Until one has, any child of it would win.


class StochasticSearch(Search):
    """A generation is a stage, or a part of a long one. The problems of a batch keep in step."""

    saved = (
        *("feed_stream", "entrants", "stage", "families", "champion", "answer_x", "verdict"),
        *("_schedule", "_value", "_scatter", "_gap", "_score", "_has_verdict", "_is_minimum"),
        *("_counts", "_is_heat", "_is_rugged", "_has_raced", "_steps_by_kind"),
    )

    def __init__(
        self,
        curvature: Curvature,
        plan: Plan,
        stream: Stream,
        seed: int,
        target: Tensor | None,
        score: Score | None,
    ) -> None:
        self.objective = objective = plan.objective
        self._plan, self._score_of, x0 = plan, score, plan.space.x0
        self.feed_stream, self._feed = stream, Feed(objective, stream)
        self.entrants = Entrants(plan, curvature, self._feed, seed)
        self.verdict, self._schedule = Verdict(objective), Schedule(plan)
        # No single value says which point is best, or that the target is met.
        self._target = None if target is None else to_host(target)
        objective.stop_ranking()
        verdict_cost = _MOST_SAMPLES // 2 * objective.evals_per_gradient
        objective.budget.reserved = int(min(objective.budget.max_evals / 8, verdict_cost))
        self._begin(x0, to_host(ranked(objective.start_value)).astype(float))
        self._report(x0, np.ones(len(x0), dtype=bool))
        if score is not None:
            self._score = to_host(score(x0.unsqueeze(1)))[:, 0].astype(float)

    def _begin(self, x: Tensor, value: np.ndarray) -> None:
        self.champion = self.families = Averaged.at(x.unsqueeze(1), _FIRST_RATE)
        self.stage, self.answer_x = Stage(self.champion), x
        zeros = np.zeros(len(x))
        # Of the champion: its mean, and the scatter of single values. Of a heat: its leader's gap.
        self._value, self._scatter, self._gap = value, zeros, zeros + math.inf
        self._score = zeros + math.inf  # At `answer_x`.
        self._has_verdict, self._is_minimum, self._is_rugged = np.zeros((3, len(x)), dtype=bool)
        self._counts = np.zeros((len(_Count), len(x)), dtype=np.int64)
        self._is_heat, self._has_raced = False, False
        self._steps_by_kind = np.zeros(2)  # Of the champion alone, and in heats after the first.

    def answer(self) -> Answer:
        return Answer(self.objective.best.read(), self._is_minimum.copy())

    @property
    def scores(self) -> np.ndarray:
        return self._score

    def pools(self) -> tuple[Pool, Pool]:
        best = self.objective.best.read()
        pool = Pool(*(t.unsqueeze(1) for t in (best.x, best.rank, best.grad.abs().amax(1))))
        return pool.where(to_device(self._is_minimum, best.x.device).unsqueeze(1)), pool

    def counts(self) -> np.ndarray:
        return self._counts[[_Count.FOUND, _Count.HEATS]]

    def restart_from(self, answer: Answer, minima: Pool, parents: Pool) -> None:
        self._begin(answer.best.x, to_host(answer.best.rank).astype(float))

    def accept_starts(self, subset: ProblemSubset) -> None:
        """`finish` assesses them, as it does any answer."""

    def advance(self) -> None:
        plan, engine = self._plan, self.objective.fun.engine
        plan.profile, engine.is_long = plan.choose_profile(), True
        with in_one_thread(plan.space.x0.is_cpu and plan.free_lanes(AVERAGED_COST) >= 4):
            if self.stage.is_over:
                self._begin_stage()
            before = self.stage.done
            try:
                self.stage.advance(self._feed, self._unit(), max(32, self.stage.length // 4))
            finally:
                # Under `max_evals`, a step costs as much as it has lanes.
                is_counted = self.objective.budget.max_evals < math.inf
                cost = self.stage.lanes.x.shape[1] if is_counted else 1
                self._steps_by_kind[int(self._has_rivals)] += cost * (self.stage.done - before)
            if self.stage.is_over:
                self._end_stage(self.stage.standings(self._are_beside(self.stage.lanes.x)))
                self._stop_finished()
            elif not self._is_heat and self._score_of is None:
                # The first lane continues the champion at its own rate, so it should be no worse.
                self._report(self.stage.lanes.x[:, 0], np.isfinite(self._value) & self._is_steady)

    @property
    def _has_rivals(self) -> bool:
        """Whether a heat after the first is running, whose lanes are not the champion's own."""
        return bool(self._is_heat and self._counts[_Count.HEATS].any())

    @property
    def _is_steady(self) -> np.ndarray:
        """(problems,) whether the champion has come so far that its rate is surely stable."""
        return to_host(self.champion.steps[:, 0, 0]) >= _LEAST_STEPS / 4

    def _unit(self) -> Tensor:
        """(problems, 1, n) the length of each variable that a rate is a share of."""
        return self.entrants.unit(self.champion.x[:, 0]).unsqueeze(1)

    def _are_beside(self, x: Tensor) -> np.ndarray:
        """(problems, count) whether rivals at `x` lie in the basin of the stage's champion."""
        away = (x - self.stage.lanes.x[:, -1:]) / self._unit()
        return to_host(away.abs().amax(2) < _BESIDE) & (self._is_heat & (self._gap != 0))[:, None]

    @property
    def _width(self) -> int:
        """How many lanes of each problem cost about as little as one."""
        plan, space = self._plan, self._plan.space
        free = plan.free_lanes(AVERAGED_COST)
        if (time := plan.native_round(AVERAGED_COST)) is not None:
            free = max(free, tuning.CALL_TIME / 2 / time / space.problems)
        fits = plan.vectors * 0.5 / AVERAGED_COST.vectors / space.problems
        affordable = self.objective.budget.max_evals / self.objective.evals_per_gradient / 600
        return int(plan.options.lanes or min(free, fits, affordable, _MOST_LANES))

    def _begin_stage(self) -> None:
        width, heats = self._width, self._counts[_Count.HEATS]
        if not self._is_heat:
            is_first = not heats.any()
            self._is_heat, self.families = is_first or self._wants_heat, self.champion
            if self._is_heat:
                count = max(1, (width - 1) // 3)
                x = self.entrants.draw(count, self.champion.x, self._value, int(heats.max()))
                self.families = Averaged.at(x, _FIRST_RATE)
                self._gap = np.full(len(x), 0.0 if is_first else math.inf)
        steps = float(to_host(self.families.steps.max()))
        factors = [0.0, 1.0, -1.0]
        if width < 3 and steps >= 16:
            # Extra lanes are expensive here, so rates are compared only in every second stage.
            is_own = not self._has_rivals and self.families.x.shape[1] == 1
            self._has_raced = not (self._has_raced and is_own)
            factors = factors if self._has_raced else [0.0]
        self.stage.begin(self.families, self.champion, factors, self._feed, self._unit())

    @property
    def _open(self) -> np.ndarray:
        """(problems,) those that are running, and have not had all the heats that they should."""
        patience = self._plan.patience
        if patience is None:
            patience = np.where(self._is_rugged, _HEATS_IF_RUGGED, int(self._width >= 3))  # type: ignore[assignment]
        return self.objective.budget.running & (self._counts[_Count.MISSES] < patience)

    @property
    def _wants_heat(self) -> bool:
        """Heats get three quarters of the steps if there are several minima, and else a fifth."""
        alone, in_heats = self._steps_by_kind
        is_due = in_heats <= alone * (3.0 if self._is_rugged.any() else 0.25)
        is_due &= self._counts[_Count.SLOW] > 0
        has_settled = (self._counts[_Count.QUIET] >= 2) & (self._plan.patience != math.inf)
        if in_heats > self.objective.budget.max_evals / 4:  # The champion needs steps of its own.
            return bool(self._open.any() and 2 * in_heats <= alone)
        return bool((self._open & (is_due | has_settled)).any())

    def _tolerance(self, share: float) -> np.ndarray:
        """(problems,) that share of the scatter, or what rounding leaves if the noise vanishes."""
        start, precision = to_host(self.objective.start_value), self._plan.space.precision
        fall = np.nan_to_num(abs(start - self._value), posinf=0.0)
        least = np.nan_to_num(abs(self._value), posinf=0.0) * precision.tight + fall * 1e-10
        return np.asarray(share * self._scatter + least)

    def _end_stage(self, found: Standings) -> None:
        lanes, gap, running = found.lanes, found.gaps[:, 0], self.objective.budget.running
        is_own = (self._gap == 0) | (not self._is_heat)  # The champion came from these lanes.
        # In the champion's own line, a later average is better unless it is clearly worse. The
        # comparison flatters the champion, which has been trained on the batches that judge it.
        # A rival is the luckiest of many, and a short stage gives only a rough standard error.
        margin = SURE * (1 + _SHORT_STAGE / self.stage.length) * found.error
        allowed = np.where(is_own, _SETBACK * found.scatter + found.error, -margin)
        is_better = running & (gap <= allowed) & np.isfinite(found.level)
        self._scatter = np.where(is_better, found.scatter, self._scatter)
        value = found.level + np.where(is_better & (gap > -math.inf), gap, 0.0)
        self._value = np.where(running, value, self._value)
        leader = Averaged(*(t[:, :1] for t in lanes))
        self.champion = choose_rows(to_device(is_better, lanes.x.device), leader, self.champion)
        if self._score_of is None:
            self._report(self.champion.x[:, 0], running)
        else:
            lanes = self._rank_by_score(lanes)
        if lanes.x.shape[1] == 1 and (is_astray := is_own & ~is_better).any():
            slower = self.champion._replace(iterate=self.champion.x, rate=lanes.rate / 2)
            mask = to_device(is_astray, lanes.x.device)
            lanes, self.champion = (choose_rows(mask, slower, t) for t in (lanes, self.champion))

        before, after = (float(to_host(t.steps.max())) for t in (self.families, lanes))
        kept = survivors(lanes.x.shape[1], before, after)
        self.families = Averaged(*(t[:, :kept] for t in lanes))
        if self.stage.copies > 1 and self._is_heat:
            self._follow_heat(found, is_own, is_better, may_end=kept == 1 and after >= _LEAST_HEAT)
        elif self.stage.copies > 1:
            self._counts[_Count.SLOW] += gap > -np.maximum(self._tolerance(_COARSE), found.error)
            is_quiet = gap > -np.maximum(self._tolerance(_FINE), 2 * found.error)
            is_quiet &= 2 * found.error <= self._tolerance(_COARSE)  # Or a gain could be hidden.
            self._counts[_Count.QUIET] = (self._counts[_Count.QUIET] + 1) * is_quiet

    @np.errstate(invalid="ignore")
    def _follow_heat(
        self, found: Standings, is_own: np.ndarray, is_better: np.ndarray, may_end: bool
    ) -> None:
        """Note a new champion, and end the heat once its leader has nothing more to show."""
        counts, gap, running = self._counts, found.gaps[:, 0], self.objective.budget.running
        tolerance = np.maximum(self._tolerance(_COARSE), found.error)
        is_beside = self._are_beside(found.lanes.x[:, :1])[:, 0] & ~is_own
        counts[_Count.WON] |= is_better & ~is_own & ~is_beside & (gap < -tolerance)
        pace = np.nan_to_num(self._gap - gap, nan=0.0, posinf=math.inf)
        is_spent = (gap > -tolerance) & ~(_CATCH_UP * pace > gap + tolerance)
        is_first = counts[_Count.HEATS] == 0  # The champion then comes from the heat's own lanes.
        self._gap = np.where(is_better | is_first, 0.0, gap)
        if not (may_end and (is_spent | is_beside | ~running).all()):
            return
        has_won = counts[_Count.WON] > 0
        is_level = is_beside | (gap <= 3 * tolerance)
        self._is_rugged |= running & ~is_first & (has_won | (~is_level & (10 * pace < gap)))
        has_won |= is_first
        counts[_Count.MISSES] = (counts[_Count.MISSES] + running) * ~has_won
        counts[_Count.FOUND] = np.where(has_won, 1, counts[_Count.FOUND] + (is_level & running))
        counts[_Count.QUIET] *= ~has_won
        counts[_Count.HEATS] += running
        counts[_Count.WON], self._is_heat = 0, False
        self.entrants.note(self.families.x, self._value + gap.clip(0))

    def _rank_by_score(self, lanes: Averaged) -> Averaged:
        """Order the families by their scores, and keep the lowest as the answer."""
        assert self._score_of is not None
        scores = to_host(self._score_of(lanes.x)).astype(float)
        lanes, lowest = take_lanes(lanes, scores.argsort(1, kind="stable")), scores.min(1)
        is_lower = (lowest < self._score) & self.objective.budget.running
        self._score = np.where(is_lower, lowest, self._score)
        is_stale = self._is_steady & (not self._has_rivals)
        self._counts[_Count.STALE] = (self._counts[_Count.STALE] + is_stale) * ~is_lower
        self._report(lanes.x[:, 0], is_lower)
        return lanes

    def _report(self, x: Tensor, is_new: np.ndarray) -> None:
        """Make `x` (problems, n) the answer where it `is_new`, with the value from its race."""
        is_new = is_new & self.objective.budget.running
        mask, held = to_device(is_new, x.device), self.objective.best.read()
        self.answer_x = x.where(mask.unsqueeze(1), self.answer_x)
        self._has_verdict, self._is_minimum = (
            self._has_verdict & ~is_new,
            self._is_minimum & ~is_new,
        )
        self.verdict.findings[is_new, OF_ANSWER] = Finding(error=math.nan).to_row()
        fun = to_device(self._value, x.device, x.dtype)
        new = Candidate(ranked(fun), x, fun, torch.full_like(x, math.nan), held.violation)
        self.objective.best = Incumbent(choose_rows(mask, new, held))

    def _stop_finished(self) -> None:
        budget, counts = self.objective.budget, self._counts
        steps = to_host(self.champion.steps[:, 0, 0])
        has_no_value = ~np.isfinite(self._value) & (counts[_Count.HEATS] >= 3)
        budget.stop(Status.NONFINITE, has_no_value)
        best = self.objective.best.read()
        has_run_away = to_host(has_diverged(self._plan.space, best.x, best.rank, NO_TAGS))
        self._has_verdict |= has_run_away
        budget.stop(Status.UNBOUNDED, has_run_away)
        is_quiet = (counts[_Count.QUIET] >= 2) & (steps >= _LEAST_STEPS) & ~self._open
        is_stale = (counts[_Count.STALE] >= _STALE_SCORE) & (self._plan.patience != math.inf)
        is_low = np.zeros_like(is_quiet) if self._target is None else self._value <= self._target
        if ((is_quiet & (not self._is_heat) | is_low) & budget.running & ~self._has_verdict).any():
            errors = self._assess()
            if self._target is not None:
                mean = to_host(self.objective.best.read().fun)
                budget.stop(Status.TARGET, mean + errors <= self._target)
        budget.stop(Status.SETTLED, (is_quiet & self._is_minimum) | is_stale)
        has_no_budget = min(budget.max_evals, budget.deadline) == math.inf
        if has_no_budget and self._plan.patience is None:
            spent = (
                self._schedule.work
                * tuning.CALL_TIME
                / _DEFAULT_TIME
                / self._plan.space.problems**0.5
            )
            if max(spent, self._plan.spent_share(0) / 4) >= 1:
                budget.stop(Status.MAX_WORK)

    def finish(self) -> None:
        """Assess the answers that have no verdict yet, with what was kept back of the budgets."""
        budget = self.objective.budget
        if self._has_verdict.all():
            return
        status, reserved = budget.status.copy(), budget.reserved
        budget.status[~self._has_verdict], budget.reserved = RUNNING, 0
        try:
            self._assess()
        finally:
            budget.status, budget.reserved = status, reserved

    def _assess(self) -> np.ndarray:
        """Give the running problems' answers their verdict. Returns (problems,) standard errors."""
        objective, budget, x = self.objective, self.objective.budget, self.answer_x
        due = budget.running
        steps = float(to_host(self.champion.steps.max()))
        # With more samples than went into the answer, its own small error would show as a slope.
        samples = self._feed.in_whole_passes(
            int(np.clip(steps / 12, 2 * LEAST_SAMPLES, _MOST_SAMPLES))
        )
        if self.feed_stream.is_in_order:
            samples = max(samples, self.feed_stream.period)
        objective.fun.audit.begin_anew()
        if (found := assess(self._feed, x, samples)) is None:
            return np.full(len(x), math.inf)
        held = objective.best.read()
        new = Candidate(ranked(found.fun), x, found.fun, found.grad, held.violation)
        objective.best = Incumbent(choose_rows(to_device(due, x.device), new, held))
        is_level, errors = to_host(found.is_level), to_host(found.error).astype(float)
        self._has_verdict, self._is_minimum = (
            self._has_verdict | due,
            np.where(due, is_level, self._is_minimum),
        )
        steepest = found.blame.topk(1).indices
        facts = map(to_host, (found.fun, steepest[:, 0], x.gather(1, steepest)[:, 0]))
        for problem, (value, place, entry) in enumerate(zip(*facts, strict=True)):
            if due[problem]:
                flaw = Flaw.NONE if is_level[problem] else Flaw.GRADIENT
                finding = Finding(flaw, value, errors[problem], ((place, entry),))
                self.verdict.findings[problem, OF_ANSWER] = finding.to_row()
        return errors
