"""Whether a point is an answer: reproducible, resolved above its noise, and locally lowest."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._evaluate import ROUNDING, Candidate, Objective, take_rows
from .._evaluate.differences import nearest_step
from .._evaluate.rounding import doubt
from .._findings import NAMED, OF_ANSWER, OF_REJECTED, Finding, Flaw, no_findings
from .._local.descent import FAR_OUT, has_diverged
from .._local.subset import ProblemSubset
from .._saving import Stateful
from .._status import Status
from .axes import falls_along_ray, has_gone_far
from .noise import sampled_error
from .poll import Poll
from .scans import Limits, Scans, moved
from .surroundings import error_of_place, look_around

# Shares of the scale of f.
SUSPECT = 1e-3  # With more error than this, a value may have won by it.
_BLURRED = 0.01  # Of the fall from the start. The error of a true runaway is far below this.
_UNRESOLVED = 0.1  # With more, it says nothing of where the minimum lies.
_SAMPLED_TRIES = 3  # Careful searches of one problem whose errors autograd cannot show.
_REPEATS = 4  # Of a value that may be a draw. A small dropout mask can agree by chance.


class Outcome(NamedTuple):
    """Each has a row for each problem."""

    flaw: np.ndarray
    is_suspect: np.ndarray  # The value may have won by its rounding error.
    is_moved: np.ndarray  # A scan found a lower point, which the gate holds, or better sizes.
    size: Tensor  # (problems, n) those sizes, or 0
    value: Tensor  # As `fun` gave it.
    noise: Tensor  # A value that is lower by no more than this is of the same minimum.


class Verdict(Stateful):
    """Examines points for any search, and keeps the last findings of each problem."""

    saved = ("findings", "_at_target")

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.findings = no_findings(objective.space.problems)
        self._at_target = np.zeros(objective.space.problems, dtype=bool)  # Examined there.

    @property
    def flaws(self) -> np.ndarray:
        return self.findings[:, OF_ANSWER, 0]

    @property
    def noise(self) -> np.ndarray:
        """(problems,) how much the value was found to change from call to call."""
        found = np.where(self.flaws == Flaw.NOISE, self.findings[:, OF_ANSWER, 2], 0.0)
        return np.maximum(found, self._objective.first_noise)

    def report(self, is_minimum: np.ndarray) -> np.ndarray:
        """The findings. Noise at the start also speaks against an answer that was not examined."""
        findings, objective = self.findings.copy(), self._objective
        if objective.is_noisy and not (is_minimum[0] or self._at_target[0] or self.flaws[0]):
            findings[0, OF_ANSWER] = Finding(Flaw.NOISE, error=objective.first_noise).to_row()
        return findings

    def examine(
        self, subset: ProblemSubset, poll: Poll, has_ended: Tensor, limits: Limits
    ) -> Outcome:
        """The whole verdict on points that were polled, whose descents ended where `has_ended`."""
        objective, point, eps = self._objective, poll.point, subset.space.eps
        value, error = objective.measure(point.x, subset.tags)
        around = look_around(objective, point, subset.tags)
        noise, margin = poll.noise, SUSPECT * around.scale
        is_rough = around.roughness > margin
        if limits.ranks_by_value and limits.gtol is None:  # Steep walls inflate the poll's.
            is_rough |= noise > margin
            noise = noise.fmin(margin + 4 * error + value.abs() * (ROUNDING * eps))
        scans = Scans(subset, point, noise, around, limits)
        is_odd = poll.is_singular | around.is_isolated | ~has_ended | ~point.grad.isfinite().all(1)
        is_odd |= scans.falls_ahead | ~around.fall_ahead.isfinite()
        is_rough &= around.roughness + poll.noise > 8 * error + value.abs() * eps**0.6
        is_odd |= (value - point.fun).abs() + doubt(value, error, eps) > margin
        is_plain = not (objective.is_noisy or objective.careful.any())
        is_doubted = is_odd | poll.is_beaten | _has_changed(point, value, error, eps)
        doubts = is_doubted | scans.score.any(1), is_rough
        any_odd, any_rough = to_host(torch.stack(doubts).any(1))
        if is_plain and not (any_odd or any_rough):
            self.findings[subset.problems, OF_ANSWER, 0] = Flaw.NONE
            never = np.zeros(len(value), dtype=bool)
            return Outcome(never * Flaw.NONE, never, never, point.x, value, noise)

        traced = error
        if any_rough:  # A script or a custom autograd function hides its operations.
            error = traced.maximum(sampled_error(objective, point.x, subset.tags))
        error, is_noisy = self._reproduce(subset, point, value, (traced, error), margin)
        flaws, size, is_moved = _flaws(scans, poll, has_ended, (traced, error), is_odd & ~is_noisy)
        flaw, named = torch.zeros_like(value, dtype=torch.long), moved(subset, point.x)
        for kind, holds, blamed in [*flaws, (Flaw.NOISE, is_noisy, named)]:
            flaw = flaw.masked_fill(holds, kind)
            named = blamed.to(named.dtype).where(holds.unsqueeze(1), named)
        # The point that violates the constraints least need only be where its descent ended.
        is_feasible = objective.is_feasible(point.rank) & point.fun.isfinite()
        flaw = flaw.where(is_feasible, ~has_ended * Flaw.SLOPE)
        # Terms that cancel far out, as lgammas do, also seem to fall until the arithmetic fails.
        # Unlike a true runaway, they leave an error that is a visible share of the whole fall.
        is_blurred = traced > _BLURRED * (subset.rows(objective.start_value) - value).abs()
        runs_away = (flaw == Flaw.RUNAWAY) & ~is_blurred
        goes_on = is_feasible & (flaw != Flaw.NOISE) & ~runs_away & (flaw != Flaw.POLE)
        # Values alone cannot tell noise from a size that is too large.
        is_hidden = error > 8 * traced
        is_suspect = (doubt(value, error, eps) > margin) & ~(is_hidden & size.any(1)) & goes_on
        host = to_host(torch.stack([flaw, is_suspect, is_moved & goes_on, is_hidden]))
        is_first = self._are_new(subset, host[1] > 0, host[3] > 0)
        noted = np.where(is_first, Flaw.ROUNDING, host[0])
        self._note(subset, OF_ANSWER, noted, point._replace(fun=value), error, named)
        return Outcome(noted, is_first, host[2] > 0, size, value, noise)

    def examine_value(
        self, subset: ProblemSubset, limit: Tensor | None = None, is_far: bool = False
    ) -> np.ndarray:
        """(problems,) whether the search should turn careful, as the best value may be error.

        That must lie below `limit` by more than that error, or else far below the start's value.
        """
        objective, space = self._objective, subset.space
        point = take_rows(objective.best.read(), subset.index)
        value, error = objective.measure(point.x, subset.tags)
        fall = (subset.rows(objective.start_value) - point.fun).abs()
        fall = fall.where(fall < math.inf, point.fun.abs())
        margin = SUSPECT * fall
        if limit is not None:
            margin = (limit - point.fun).clamp_min(0) + fall * (ROUNDING * space.eps)
        traced, is_large = error, objective.footprint.fills_device(space.n, space.device)
        is_leap = _is_far_below(point, limit, fall)
        if is_far or not (objective.is_traced or is_large) or is_leap:
            error = traced.maximum(sampled_error(objective, point.x, subset.tags))
            if is_leap:
                error = error.maximum(error_of_place(objective, point, subset.tags))
            if not objective.is_traced:
                margin = margin + fall * nearest_step(space) * 1e2  # The bend at a kink.
        error, is_noisy = self._reproduce(subset, point, value, (traced, error), margin / 2)
        is_suspect = (doubt(value, error, space.eps) > margin) & ~is_noisy
        noisy, suspect, hidden = to_host(torch.stack([is_noisy, is_suspect, error > 8 * traced]))
        flaw = np.where(noisy, Flaw.NOISE, suspect * Flaw.ROUNDING)
        self._note(subset, OF_ANSWER, flaw, point, error)
        return self._are_new(subset, suspect, hidden)

    def examine_target(self) -> np.ndarray:
        """Examine the problems that have just met the target. Returns those that are suspect.

        A formula that works at the start breaks down only after some variable has gone far.
        """
        objective, target = self._objective, self._objective.target
        problems = np.flatnonzero((objective.budget.status == Status.TARGET) & ~self._at_target)
        suspect = problems[:0]
        if len(problems) == 0 or target is None:
            return suspect
        self._at_target[problems] = True
        self.findings[problems, OF_ANSWER, 0] *= self.flaws[problems] == Flaw.NOISE
        subset = ProblemSubset(objective, problems)
        if not objective.is_noisy:
            x = subset.rows(objective.best.read().x)
            subset = subset.where(to_host(has_gone_far(subset.space, x, subset.tags)))
        if len(problems := subset.problems):
            with objective.past_target(problems):
                suspect = problems[self.examine_value(subset, subset.rows(target))]
            self._at_target[suspect] = False
        return suspect

    def is_unbounded(self, subset: ProblemSubset) -> np.ndarray:
        """(problems,) whether f has no limit beyond a best point that is far out, and resolved."""
        best = take_rows(self._objective.best.read(), subset.index)
        overflows = has_diverged(subset.space, best.x * 0, best.rank, subset.tags)
        far = moved(subset, best.x)
        is_steady, goes_on = falls_along_ray(self._objective, best, subset.tags, far)
        # The ray may leave a narrow valley, whose fall is then followed as far again.
        goes_on |= far.amax(1) > 2 * math.log(FAR_OUT)
        falls = to_host(overflows | (is_steady & goes_on))
        self._note(subset, OF_ANSWER, falls * Flaw.RUNAWAY, best, torch.zeros_like(best.fun))
        return falls

    def reject(self, subset: ProblemSubset) -> None:
        """Set the best points aside, and from now on rank these problems' values with errors."""
        objective = self._objective
        best = take_rows(objective.best.read(), subset.index)
        error = best.fun.new_tensor(self.findings[subset.problems, OF_ANSWER, 2])
        if objective.is_traced:  # The point that was examined may be another.
            error = objective.measure(best.x, subset.tags)[1]
        self._note(subset, OF_REJECTED, np.full(len(error), Flaw.ROUNDING), best, error)
        objective.rejections[subset.problems] += 1
        objective.best.forget(subset.index)

    def _are_new(
        self, subset: ProblemSubset, suspect: np.ndarray, hidden: np.ndarray
    ) -> np.ndarray:
        """The `suspect` problems whose search does not yet allow for errors of this kind."""
        objective = self._objective
        if objective.is_traced and (suspect & hidden).any():
            objective.hides_errors = True
            return suspect
        # An error that is sampled can be missed by chance, so such a search gets more tries.
        tries = 1 if objective.is_traced else _SAMPLED_TRIES
        return suspect & (objective.rejections[subset.problems] < tries)

    def _reproduce(
        self,
        subset: ProblemSubset,
        point: Candidate,
        value: Tensor,
        errors: tuple[Tensor, Tensor],
        margin: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """(problems,) the error of a new `value`, and whether it changes from call to call.

        `errors` are what autograd showed, and the whole, which random draws inflate.
        """
        objective, eps, (traced, error) = self._objective, subset.space.eps, errors
        gap = (value - point.fun).abs().nan_to_num(math.inf)
        rounding = point.fun.abs() * eps**0.6
        differs = gap > 4 * error + rounding + margin
        has_changed, rows = to_host(torch.stack([_has_changed(point, value, error, eps), differs]))
        rows = np.flatnonzero(rows)
        if not (objective.is_noisy or has_changed.any() or len(rows)):
            return error, torch.zeros_like(differs)
        # A batch rounds differently from one point, but the same call must give the same value.
        again = torch.stack([objective.measure(point.x, subset.tags)[0] for _ in range(_REPEATS)])
        spread = (again - value).abs().nan_to_num(0.0).amax(0)
        is_noisy = spread > rounding + 4 * traced
        return spread.where(is_noisy, error.maximum(gap.where(differs, 0.0))), is_noisy

    def _note(
        self,
        subset: ProblemSubset,
        kind: int,
        flaws: np.ndarray,
        point: Candidate,
        error: Tensor,
        blame: Tensor | None = None,
    ) -> None:
        """Keep findings, which name the variables that have most of the `blame` (problems, n)."""
        self.findings[subset.problems, kind, 0] = flaws
        if not flaws.any():
            return
        blame = moved(subset, point.x) if blame is None else blame
        top, columns = blame.topk(min(NAMED, blame.shape[1]), dim=1)
        is_named = (top > 0) & (top >= top[:, :1] / 4)
        facts = point.fun, error, is_named, columns, point.x.gather(1, columns)
        for problem, flaw, *row in zip(subset.problems, flaws, *map(to_host, facts), strict=True):
            value, spread, named, places, xs = row
            variables = tuple(sorted(zip(places[named], xs[named], strict=True)))
            self.findings[problem, kind] = Finding(flaw, value, spread, variables).to_row()


def _flaws(
    scans: Scans, poll: Poll, has_ended: Tensor, errors: tuple[Tensor, Tensor], is_odd: Tensor
) -> tuple[list[tuple[Flaw, Tensor, Tensor]], Tensor, Tensor]:
    """Each flaw, the problems that have it and the variables to blame; a later one overrides.

    `errors` are what autograd showed, and the whole. Also returns better sizes, and whether there
    are any or a lower point.
    """
    subset, point, around = scans.subset, scans.point, scans.around
    objective, eps = subset.objective, subset.space.eps
    rounding = point.fun.abs() * (2 * ROUNDING * eps)
    traced, error = errors  # The second is inflated where a size is far too large.
    # A size that is far too large also inflates the accuracy that is claimed on kinks.
    accuracy = (point.fun.abs() * SUSPECT).clamp(max=poll.accuracy)
    if not scans.limits.ranks_by_value:
        accuracy = accuracy.where(poll.is_steep, poll.accuracy)
    size, is_lower = scans.for_lower(4 * traced + rounding, accuracy)
    is_resized, is_beaten = size.any(1), is_lower.any(1) | scans.falls_ahead
    far, steep = moved(subset, point.x), scans.slope.nan_to_num(math.inf)
    # On a plateau nothing was gained, and the gradient still points one way.
    is_level = subset.rows(objective.start_value) - point.fun <= rounding
    is_hidden = around.is_monotonic & (around.flat.all(1) & is_level).unsqueeze(1)
    # A descent towards infinity ends where the error grows faster than the value falls.
    is_careful = to_device(objective.careful[subset.problems], error.device)
    is_held = is_careful & (doubt(point.fun, error, eps) > 0) & scans.limits.ranks_by_value
    is_hidden |= around.is_monotonic & is_held.unsqueeze(1) & (scans.slope > 0)
    # So far out, a valley is narrower than the spacing of x, and seems to end.
    is_lost = (around.is_isolated | scans.falls_ahead) & (far.amax(1) > -0.5 * math.log(eps))
    flaws = [
        (Flaw.SLOPE, ~has_ended | poll.is_beaten | is_resized, steep),
        (Flaw.SLOPE, is_beaten, is_lower),
        (Flaw.PLATEAU, is_hidden.any(1), is_hidden),
        (Flaw.NARROW, poll.is_singular | (is_lost & around.is_isolated), steep),
        (Flaw.ROUNDING, doubt(point.fun, error, eps) > _UNRESOLVED * around.scale, far),
    ]
    is_odd = (is_odd | is_beaten) & objective.is_feasible(point.rank) & point.fun.isfinite()
    any_odd, any_lost = to_host(torch.stack([is_odd.any(), is_lost.any()]))
    if any_odd:
        is_open, is_caught, is_pole = scans.for_no_limit(is_odd, traced / 4 + rounding)
        # With its right size, a variable may yet turn out to have a minimum.
        flaws.append((Flaw.POLE, is_pole.any(1) & ~is_resized, is_pole))
        flaws.append((Flaw.RUNAWAY, is_caught.any(1) & ~is_resized, is_caught))
        flaws.append((Flaw.RUNAWAY, is_open.any(1), is_open))
    if any_lost:
        is_steady, goes_on = falls_along_ray(objective, point, subset.tags, far)
        is_steady &= goes_on | around.is_isolated
        flaws.append((Flaw.RUNAWAY, is_lost & is_steady & ~is_resized, far))
    return flaws, size, is_resized | is_beaten


def _has_changed(point: Candidate, value: Tensor, error: Tensor, eps: float) -> Tensor:
    """(problems,) whether a new call gave another value, however large the scale of f seems."""
    return (value - point.fun).abs() > 4 * error + point.fun.abs() * eps**0.4


def _is_far_below(point: Candidate, limit: Tensor | None, fall: Tensor) -> bool:
    """Whether a value has passed its `limit` by a leap, as rounding error tends to."""
    return limit is not None and bool(to_host((limit - point.fun > 0.1 * fall).any()))


def is_far_out(subset: ProblemSubset, best: Candidate) -> Tensor:
    """(problems,) whether the best point has left the range in which descents go on."""
    is_far = has_diverged(subset.space, best.x, best.rank, subset.tags)
    return is_far & (best.rank < math.inf) & subset.objective.is_feasible(best.rank)
