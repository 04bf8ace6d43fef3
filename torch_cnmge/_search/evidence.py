"""What the descents from independent starts have shown: which basins, and how often each."""

import math

import numpy as np
import torch

from .._arrays import to_host
from .._local import LaneStatus, LocalResult
from .._local.subset import ProblemSubset
from .._problem.space import distances
from .._saving import Stateful
from . import tuning
from .plan import Plan
from .pool import Pool


class Evidence(Stateful):
    """The lowest basins of each problem. Equal values are one basin, as symmetric copies are."""

    saved = ("tried", "_table")

    def __init__(self, plan: Plan) -> None:
        self._eps, problems = plan.space.eps, plan.space.problems
        self.tried = np.zeros(problems, dtype=np.int64)
        places = tuning.BASINS if problems == 1 else tuning.BASINS_OF_BATCH
        # Each basin's value, how far above its minimum that may lie, and its count of starts.
        self._table = np.zeros((3, problems, places))
        self._table[0] = math.inf

    def note(
        self, subset: ProblemSubset, ends: LocalResult, is_start: np.ndarray, parents: Pool
    ) -> None:
        """Count the `ends` (problems, lanes) that `is_start` marks, after their selection."""
        is_start = np.broadcast_to(is_start, ends.status.shape)
        size = subset.rows(subset.space.size).unsqueeze(1)
        # A descent that is nearly there, or that stopped in a narrow valley, shows by its place.
        is_beside = distances(ends.x, parents.x[:, :1], size)[..., 0] <= tuning.SAME_BASIN
        f = parents.f[:, :1].where(is_beside, ends.f)
        # Where f is zero at the minimum, values are resolved against the slopes at the starts.
        least = ends.first_grad_norm.nan_to_num(math.inf).amin(1, keepdim=True) * self._eps**0.6
        slack = (ends.grad_norm * tuning.FLAT + least) * (ends.x.abs() + size).amin(2)
        slack = slack.nan_to_num(0.0, 0.0) + parents.spread.unsqueeze(1) * tuning.EQUAL_VALUES
        f, slack, beside = to_host(torch.stack([f, slack, is_beside])).astype(float)
        has_ended = ends.status == int(LaneStatus.CONVERGED)
        is_known = is_start & (has_ended | (beside > 0)) & (f < math.inf)
        new = np.where(is_known, f, math.inf), slack * has_ended * is_known, is_known
        is_over = is_start & (ends.status != int(LaneStatus.RUNNING))
        self.tried[subset.problems] += (is_known | is_over).sum(1)
        table = np.concatenate([self._table[:, subset.problems], np.stack(new)], 2)
        self._table[:, subset.problems] = self._merged(table)[..., : self._table.shape[2]]

    def times_found(
        self, best: np.ndarray, problems: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """(problems,) the starts that ended at the values `best`."""
        value, slack, count = self._table[:, problems]
        with np.errstate(invalid="ignore"):
            is_best = abs(value - best[:, None]) <= slack + abs(best[:, None]) * self._eps**0.6
        return (count * is_best).sum(1).astype(np.int64)

    def patience(self, best: np.ndarray, problems: np.ndarray, is_batch: bool) -> np.ndarray:
        """(problems,) the generations to wait for a lower value; infinite if the counts are few.

        If k starts found the best basin, one as wide is missed with a chance of exp(-k). If s of N
        starts were alone in their basins, about s/N of further ones will be (Good 1953).
        """
        found, tried = self.times_found(best, problems), self.tried[problems]
        is_open = (self._table[2, problems] == 1).sum(1) > tuning.NEW_BASINS * tried
        if is_batch:
            return np.where(found >= tuning.TIMES_FOUND_IN_BATCH, 1 * is_open, math.inf)
        some, many = tuning.TIMES_FOUND
        is_enough = (found >= some) & (tried >= tuning.LEAST_STARTS)
        return np.where(is_enough, 1 + (found < many) + is_open, math.inf)

    def forget(self, problems: np.ndarray) -> None:
        self.tried[problems], self._table[0, problems], self._table[1:, problems] = 0, math.inf, 0

    def restore(self, best: np.ndarray, found: np.ndarray, tried: np.ndarray) -> None:
        """Take over another search's counts."""
        self.tried[:] = tried
        self._table[0, :, 0], self._table[2, :, 0] = np.where(found > 0, best, math.inf), found

    def _merged(self, table: np.ndarray) -> np.ndarray:
        value, slack, count = np.take_along_axis(table, table[:1].argsort(2), 2)
        is_first = np.ones(value.shape, dtype=bool)
        with np.errstate(invalid="ignore"):
            is_first[:, 1:] = ~(np.diff(value) <= (slack + abs(value) * self._eps**0.6)[:, 1:])
        is_first |= value == math.inf
        place = is_first.cumsum(1) - 1 + value.shape[1] * np.arange(len(value))[:, None]
        merged = np.zeros((3, value.size))
        merged[0] = math.inf
        merged[:2, place[is_first]] = value[is_first], slack[is_first]
        merged[2] = np.bincount(place.ravel(), count.ravel(), value.size)
        return merged.reshape(table.shape)
