"""What the stochastic search runs next, and when it stops.

The *champion* is the best lane so far. Between the heats, which race new starts against it, the
champion goes on alone, one stage at a time.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from .._arrays import to_device, to_host
from .._backends.threads import in_one_thread
from .._evaluate import RUNNING, Curvature, choose_rows, ranked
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
from .assessment import MOST_SAMPLES
from .entrants import Entrants
from .feed import Feed
from .heats import Heats
from .report import Report
from .stage import SURE, Stage, Standings, survivors, take_lanes

Score = Callable[[Tensor], Tensor]  # From points (problems, count, n) to (problems, count).

_FIRST_RATE = 0.04
# A gain over one stage that counts as none, as a share of the scatter of single values: for the
# leader of a heat, and for the champion.
_COARSE, _FINE = 0.02, 1e-3
_SETBACK = 0.3  # A stage that loses more than this share of the scatter is undone.
_BESIDE = 0.5  # In units of the variables: a rival this near is in the champion's basin.
_SHORT_STAGE = 32  # Steps. In a stage of this length, a rival must win by twice the usual margin.
_LEAST_HEAT = 64  # A heat takes at least this many steps.
_LEAST_STEPS = 500  # A champion takes at least this many steps before the search settles.
_STALE_SCORE = 4  # The search settles after this many of the champion's stages with no lower score.
_MOST_LANES = 128
_DEFAULT_TIME = 60e6  # Microseconds of estimated work, after which a default call stops.


class StochasticSearch(Search):
    """A generation is a stage, or a part of a long one. The problems of a batch keep in step."""

    saved = (
        *("_stream", "entrants", "stage", "families", "champion", "heats", "report", "verdict"),
        *("_schedule", "_value", "_scatter", "_has_slowed", "_quiet", "_stale", "_has_raced"),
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
        self._stream, self._feed = stream, Feed(objective, stream)
        self.entrants = Entrants(plan, curvature, self._feed, seed)
        self.verdict, self._schedule = Verdict(objective), Schedule(plan)
        # No single value says which point is best, or that the target is met.
        self._target = None if target is None else to_host(target)
        objective.stop_ranking()
        verdict_cost = MOST_SAMPLES // 2 * objective.evals_per_gradient
        objective.budget.reserved = int(min(objective.budget.max_evals / 8, verdict_cost))
        self._begin(x0, to_host(ranked(objective.start_value)).astype(float))
        self.report.replace(x0, self._value, np.ones(len(x0), dtype=bool))

    def _begin(self, x: Tensor, value: np.ndarray) -> None:
        self.champion = self.families = Averaged.at(x.unsqueeze(1), _FIRST_RATE)
        self.stage, self.heats = Stage(self.champion), Heats(self._plan)
        self.report = Report(self._feed, self.verdict)
        if self._score_of is not None:
            self.report.score = to_host(self._score_of(x.unsqueeze(1)))[:, 0].astype(float)
        self._has_raced = False  # Whether the last stage compared rates, where lanes are costly.
        # The rest describe each problem's champion.
        self._value = value  # Its mean value.
        self._scatter = np.zeros(len(x))  # The standard deviation of its single values.
        self._has_slowed = np.zeros(len(x), dtype=bool)  # Whether any stage has gained little.
        self._quiet = np.zeros(len(x), dtype=np.int64)  # Its stages in a row that gained nothing.
        self._stale = np.zeros(len(x), dtype=np.int64)  # Its stages since the lowest score.

    def answer(self) -> Answer:
        return Answer(self.objective.best.read(), self.report.is_minimum.copy())

    def pools(self) -> tuple[Pool, Pool]:
        best, is_minimum = self.answer()
        pool = Pool(*(t.unsqueeze(1) for t in (best.x, best.rank, best.grad.abs().amax(1))))
        return pool.where(to_device(is_minimum, best.x.device).unsqueeze(1)), pool

    def counts(self) -> np.ndarray:
        return np.stack([self.heats.found, self.heats.count])

    def restart_from(self, answer: Answer, minima: Pool, parents: Pool) -> None:
        self._begin(answer.best.x, to_host(answer.best.rank).astype(float))

    def accept_starts(self, subset: ProblemSubset) -> None:
        """Nothing is due here, as `finish` judges these points like any other answer."""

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
                self.heats.note_steps(self.stage.done - before, self.stage.lanes.x.shape[1])
            if self.stage.is_over:
                self._end_stage(self.stage.standings(self._are_beside(self.stage.lanes.x)))
                self._stop_finished()
            elif not self.heats.is_on and self._score_of is None:
                # The first lane continues the champion at its own rate, so it should be no worse.
                is_new = np.isfinite(self._value) & self._is_steady & self.objective.budget.running
                self.report.replace(self.stage.lanes.x[:, 0], self._value, is_new)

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
        return to_host(away.abs().amax(2) < _BESIDE) & ~self.heats.is_own[:, None]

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
        width, heats = self._width, self.heats
        if not heats.is_on:
            self.families = self.champion
            if heats.is_due(width, self._has_slowed, self._quiet >= 2):
                heats.begin()
                count = max(1, (width - 1) // 3)
                x = self.entrants.draw(count, self.champion.x, self._value, int(heats.count.max()))
                self.families = Averaged.at(x, _FIRST_RATE)
        steps = float(to_host(self.families.steps.max()))
        factors = [0.0, 1.0, -1.0]
        if width < 3 and steps >= 16:
            # Extra lanes are expensive here, so rates are compared only in every second stage.
            is_own = not heats.has_rivals and self.families.x.shape[1] == 1
            self._has_raced = not (self._has_raced and is_own)
            factors = factors if self._has_raced else [0.0]
        self.stage.begin(self.families, self.champion, factors, self._feed, self._unit())

    def _tolerance(self, share: float) -> np.ndarray:
        """(problems,) that share of the scatter, or what rounding leaves if the noise vanishes."""
        start, precision = to_host(self.objective.start_value), self._plan.space.precision
        fall = np.nan_to_num(abs(start - self._value), posinf=0.0)
        least = np.nan_to_num(abs(self._value), posinf=0.0) * precision.tight + fall * 1e-10
        return np.asarray(share * self._scatter + least)

    @np.errstate(invalid="ignore")
    def _end_stage(self, found: Standings) -> None:
        """Choose the champion and the families that go on, and note what the stage has gained."""
        lanes, gap, running = found.lanes, found.gaps[:, 0], self.objective.budget.running
        is_own = self.heats.is_own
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
            self.report.replace(self.champion.x[:, 0], self._value, running)
        else:
            lanes = self._rank_by_score(lanes)
        if lanes.x.shape[1] == 1 and (is_astray := is_own & ~is_better).any():
            slower = self.champion._replace(iterate=self.champion.x, rate=lanes.rate / 2)
            mask = to_device(is_astray, lanes.x.device)
            lanes, self.champion = (choose_rows(mask, slower, t) for t in (lanes, self.champion))

        before, after = (float(to_host(t.steps.max())) for t in (self.families, lanes))
        kept = survivors(lanes.x.shape[1], before, after)
        self.families = Averaged(*(t[:, :kept] for t in lanes))
        if self.stage.copies == 1:  # No lane stood at the champion, so the gain is unknown.
            return
        tolerance = np.maximum(self._tolerance(_COARSE), found.error)
        if self.heats.is_on:
            is_beside = self._are_beside(leader.x)[:, 0]
            may_end = kept == 1 and after >= _LEAST_HEAT
            has_won = self.heats.follow(gap, tolerance, is_better, is_beside, may_end)
            if has_won is not None:
                self._quiet *= ~has_won
                self.entrants.note(self.families.x, self._value + gap.clip(0))
        else:
            self._has_slowed |= gap > -tolerance
            is_quiet = gap > -np.maximum(self._tolerance(_FINE), 2 * found.error)
            is_quiet &= 2 * found.error <= self._tolerance(_COARSE)  # Or a gain could be hidden.
            self._quiet = (self._quiet + 1) * is_quiet

    def _rank_by_score(self, lanes: Averaged) -> Averaged:
        """Order the families by their scores, and keep the lowest as the answer."""
        assert self._score_of is not None
        scores = to_host(self._score_of(lanes.x)).astype(float)
        lanes, lowest = take_lanes(lanes, scores.argsort(1, kind="stable")), scores.min(1)
        is_lower = (lowest < self.report.score) & self.objective.budget.running
        self.report.score = np.where(is_lower, lowest, self.report.score)
        self.report.replace(lanes.x[:, 0], self._value, is_lower)
        is_stale = self._is_steady & (not self.heats.has_rivals)
        self._stale = (self._stale + is_stale) * ~is_lower
        return lanes

    def _stop_finished(self) -> None:
        plan, budget, heats, report = self._plan, self.objective.budget, self.heats, self.report
        steps = to_host(self.champion.steps[:, 0, 0])
        budget.stop(Status.NONFINITE, ~np.isfinite(self._value) & (heats.count >= 3))
        best = self.objective.best.read()
        has_run_away = to_host(has_diverged(plan.space, best.x, best.rank, NO_TAGS))
        report.has_verdict |= has_run_away
        budget.stop(Status.UNBOUNDED, has_run_away)
        is_quiet = (self._quiet >= 2) & (steps >= _LEAST_STEPS) & ~heats.needs_more(self._width)
        is_stale = (self._stale >= _STALE_SCORE) & (plan.patience != math.inf)
        is_low = np.zeros_like(is_quiet) if self._target is None else self._value <= self._target
        is_due = (is_quiet & (not heats.is_on)) | is_low
        if (is_due & budget.running & ~report.has_verdict).any():
            errors = report.judge(float(steps.max()))
            if self._target is not None:
                mean = to_host(self.objective.best.read().fun)
                budget.stop(Status.TARGET, mean + errors <= self._target)
        budget.stop(Status.SETTLED, (is_quiet & report.is_minimum) | is_stale)
        if min(budget.max_evals, budget.deadline) == math.inf and plan.patience is None:
            share = self._schedule.work * tuning.CALL_TIME / _DEFAULT_TIME
            if max(share / plan.space.problems**0.5, plan.spent_share(0) / 4) >= 1:
                budget.stop(Status.MAX_WORK)

    def finish(self) -> None:
        """Judge the answers that have no verdict yet, with what was kept back of the budgets."""
        budget = self.objective.budget
        if self.report.has_verdict.all():
            return
        status, reserved = budget.status.copy(), budget.reserved
        budget.status[~self.report.has_verdict], budget.reserved = RUNNING, 0
        try:
            self.report.judge(float(to_host(self.champion.steps.max())))
        finally:
            budget.status, budget.reserved = status, reserved
