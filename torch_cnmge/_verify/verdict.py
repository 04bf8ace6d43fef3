"""The verdict on the points of any search, and the findings that a result reports."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Candidate, Objective, take_rows
from .._evaluate.differences import nearest_step
from .._evaluate.rounding import doubt
from .._findings import NAMED, OF_ANSWER, OF_REJECTED, Finding, Flaw, no_findings
from .._local.descent import FAR_OUT, has_diverged
from .._local.subset import ProblemSubset
from .._saving import Stateful
from .._status import Status
from .checks import first_flaw
from .examination import SUSPECT, Examination, Limits
from .noise import measure_noise, resolution, rise_by_rounding
from .poll import Poll
from .scans import falls_along_ray, has_gone_far, travel

_BLURRED = 0.01  # The error of a true runaway is far below this share of the fall from the start.
_SAMPLED_TRIES = 3  # The most careful searches where errors are sampled, as samples can miss one.


class Outcome(NamedTuple):
    """Each field has a row for each problem."""

    flaw: np.ndarray
    is_suspect: np.ndarray  # The value may be the lowest only by its rounding error.
    is_moved: np.ndarray  # A scan found a lower point, which the gate now holds, or better sizes.
    size: Tensor  # (problems, n) those sizes, or 0
    value: Tensor  # As `fun` gave it.
    noise: Tensor  # A value that is lower by no more than this belongs to the same minimum.


class Verdict(Stateful):
    """Examines points, and keeps the last findings of each problem."""

    saved = ("findings", "_at_target")

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.findings = no_findings(objective.space.problems)
        # The problems whose value has been examined since it met the target.
        self._at_target = np.zeros(objective.space.problems, dtype=bool)

    @property
    def flaws(self) -> np.ndarray:
        return self.findings[:, OF_ANSWER, 0]

    @property
    def noise(self) -> np.ndarray:
        """(problems,) how much the value was found to change from call to call."""
        found = np.where(self.flaws == Flaw.NOISE, self.findings[:, OF_ANSWER, 2], 0.0)
        return np.maximum(found, self._objective.first_noise)

    def report(self, is_minimum: np.ndarray) -> np.ndarray:
        """The findings for a result. An unexamined answer is taken to be as noisy as the start."""
        findings, objective = self.findings.copy(), self._objective
        if objective.is_sum_of_squares:
            findings[np.isin(self.flaws, (Flaw.RUNAWAY, Flaw.POLE)), OF_ANSWER, 0] = Flaw.ASYMPTOTE
        if objective.is_noisy and not (is_minimum[0] or self._at_target[0] or self.flaws[0]):
            findings[0, OF_ANSWER] = Finding(Flaw.NOISE, error=objective.first_noise).to_row()
        return findings

    def examine(
        self,
        subset: ProblemSubset,
        poll: Poll,
        has_ended: Tensor,
        limits: Limits,
        is_floor: Tensor | None = None,
    ) -> Outcome:
        """Run every check on points that were polled, whose descents ended where `has_ended`.

        `is_floor` marks the points at which a narrow valley is known to end.
        """
        seen = Examination(subset, poll, has_ended, limits)
        (flaw, blame), noise = first_flaw(seen), seen.noise
        if is_floor is not None:  # The checks would mistake such a valley for an endless one.
            flaw = flaw.masked_fill(is_floor & ((flaw == Flaw.RUNAWAY) | (flaw == Flaw.NARROW)), 0)
        # Terms that cancel far out, as lgammas do, also seem to fall until the arithmetic fails.
        # Unlike a true runaway, they leave an error that is a visible share of the whole fall.
        fall = (subset.rows(self._objective.start_value) - noise.value).abs()
        runs_away = (flaw == Flaw.RUNAWAY) & ~(noise.bound > _BLURRED * fall)
        may_improve = seen.is_feasible & (flaw != Flaw.NOISE) & (flaw != Flaw.POLE) & ~runs_away
        # Sampled values cannot tell noise from a size that is too large.
        is_suspect = (seen.doubt > seen.margin) & (noise.is_traced | ~seen.is_resized) & may_improve
        is_moved = (seen.is_resized | seen.is_beaten) & may_improve
        flaws, *masks = to_host(torch.stack([flaw, is_suspect, is_moved, noise.is_traced]))
        suspect, moved, traced = (mask > 0 for mask in masks)
        suspect &= self._has_tries_left(subset, traced)
        flaws = np.where(suspect, Flaw.ROUNDING, flaws)
        point = poll.point._replace(fun=noise.value)
        self._note(subset, OF_ANSWER, flaws, point, noise.error, blame)
        # The lowest value seen may belong to this minimum, and be lower only by its rounding error.
        usual = noise.value.abs() * subset.space.precision.tight
        lead = (poll.point.rank - _best_of(subset).rank).fmin(usual.fmax(2 * noise.bound))
        same = seen.tolerance.fmax(lead)
        return Outcome(flaws, suspect, moved, seen.scanned.size, noise.value, same)

    def examine_value(
        self, subset: ProblemSubset, may_sample: bool, target: Tensor | None = None
    ) -> np.ndarray:
        """(problems,) whether the best value may be rounding error, and needs a careful search.

        A value is trusted if its error is small beside its fall from the start. With a `target`,
        the error must be smaller than the value's distance below that target.
        """
        objective, space, point = self._objective, subset.space, _best_of(subset)
        fall = (subset.rows(objective.start_value) - point.fun).abs()
        fall = fall.where(fall < math.inf, point.fun.abs())
        margin, is_leap = SUSPECT * fall, False
        if target is not None:
            margin = (target - point.fun).clamp_min(0) + resolution(fall, 0.0, space.eps)
            # A value that is due to rounding error tends to land far below the target.
            is_leap = bool(to_host((target - point.fun > 0.1 * fall).any()))
        noise = measure_noise(subset, point, margin / 2, may_sample or is_leap)
        error = noise.error
        if is_leap:
            error = error.maximum(rise_by_rounding(objective, point, subset.tags))
        # A stencil that crosses a kink takes the bend for noise.
        margin = margin + fall * nearest_step(space) * 1e2 * ~noise.is_traced
        is_suspect = (doubt(noise.value, error, space.precision) > margin) & ~noise.is_random
        random, suspect, traced = to_host(
            torch.stack([noise.is_random, is_suspect, noise.is_traced])
        )
        flaws = np.where(random, Flaw.NOISE, suspect * Flaw.ROUNDING)
        self._note(subset, OF_ANSWER, flaws, point, error)
        return suspect & self._has_tries_left(subset, traced)

    def examine_target(self) -> np.ndarray:
        """Examine the problems that have just met the target. Returns those that are suspect."""
        objective, space, target = self._objective, self._objective.space, self._objective.target
        problems = np.flatnonzero((objective.budget.status == Status.TARGET) & ~self._at_target)
        suspect = problems[:0]
        if len(problems) == 0 or target is None:
            return suspect
        self._at_target[problems] = True
        self.findings[problems, OF_ANSWER, 0] *= self.flaws[problems] == Flaw.NOISE
        subset = ProblemSubset(objective, problems)
        if not objective.is_noisy:  # A formula that works at the start breaks down only far away.
            subset = subset.where(to_host(has_gone_far(subset, _best_of(subset).x)))
        if len(problems := subset.problems):
            may_sample = not objective.footprint.fills_device(space.n, space.device)
            with objective.past_target(problems):
                suspect = problems[self.examine_value(subset, may_sample, subset.rows(target))]
            self._at_target[suspect] = False
        return suspect

    def is_unbounded(self, subset: ProblemSubset) -> np.ndarray:
        """(problems,) whether f falls without limit beyond a best point that is far out.

        The value there must have passed `examine_value`.
        """
        best = _best_of(subset)
        overflows = has_diverged(subset.space, best.x * 0, best.rank, subset.tags)
        is_steady, goes_on = falls_along_ray(subset, best)
        # The ray may leave a narrow valley, so it also counts if x has gone beyond `FAR_OUT`².
        goes_on |= travel(subset, best.x).amax(1) > 2 * math.log(FAR_OUT)
        falls = to_host(overflows | (is_steady & goes_on))
        self._note(subset, OF_ANSWER, falls * Flaw.RUNAWAY, best, torch.zeros_like(best.fun))
        return falls

    def reject(self, subset: ProblemSubset) -> None:
        """Set the best points aside, and from now on rank these problems' values with errors."""
        objective, best = self._objective, _best_of(subset)
        # The examined point may not be the best one, so its error is used only if none is traced.
        examined = best.fun.new_tensor(self.findings[subset.problems, OF_ANSWER, 2])
        traced = objective.traced_error(best.x, subset.tags)
        error = examined.where(traced.isnan(), traced)
        self._note(subset, OF_REJECTED, np.full(len(error), Flaw.ROUNDING), best, error)
        objective.rejections[subset.problems] += 1
        objective.best.forget(subset.index)

    def _has_tries_left(self, subset: ProblemSubset, is_traced: np.ndarray) -> np.ndarray:
        """(problems,) whether another careful search could find anything new."""
        return self._objective.rejections[subset.problems] < np.where(is_traced, 1, _SAMPLED_TRIES)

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
        blame = travel(subset, point.x) if blame is None else blame
        top, columns = blame.topk(min(NAMED, blame.shape[1]), dim=1)
        is_named = (top > 0) & (top >= top[:, :1] / 4)
        facts = point.fun, error, is_named, columns, point.x.gather(1, columns)
        for problem, flaw, *row in zip(subset.problems, flaws, *map(to_host, facts), strict=True):
            value, spread, named, places, xs = row
            variables = tuple(sorted(zip(places[named], xs[named], strict=True)))
            self.findings[problem, kind] = Finding(flaw, value, spread, variables).to_row()


def _best_of(subset: ProblemSubset) -> Candidate:
    return take_rows(subset.objective.best.read(), subset.index)


def is_far_out(subset: ProblemSubset, best: Candidate) -> Tensor:
    """(problems,) whether the best point has left the range in which descents go on."""
    is_far = has_diverged(subset.space, best.x, best.rank, subset.tags)
    return is_far & (best.rank < math.inf) & subset.objective.is_feasible(best.rank)
