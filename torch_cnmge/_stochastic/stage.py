"""A race among lanes that see the same samples.

A *family* is one start. In each *stage* it runs as a few copies with different rates, and the best
copy goes on. That finds the step size. After every second stage, the worse half of the families is
dropped. One more lane stands still at the champion, the best point so far, to be compared with.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._local.averaged import Averaged
from .._problem.bounds import Box
from .._saving import Stateful
from .feed import Feed

_FIRST_STAGE = 8  # Steps. A later stage takes `_GROWTH` times the steps so far.
_GROWTH = 0.4
_FIRST_SPREAD, _SPREAD = 8.0, 2.5  # The factor between the rates of neighbouring copies.
_WIDEST = 0.1  # The longest step, as a share of the box.
_FIRST_CUT = 20  # The steps before any family is dropped.
SURE = 3.0  # A rival must beat the champion by this many standard errors.
_DOUBT = 0.5  # Another rate must be better by this many standard errors.
_NOISE = 2.0  # Standard errors of a gain that are put down to luck.
_CAUTION = 0.4  # A smaller rate must win by this share of the gain, as it cuts noise only once.
# A smaller rate must also win by this many times the scatter over the steps so far. On a plateau,
# such as the start of a factorisation, the smallest rate is the best at first, and never leaves.
_BOLDNESS = 2.0


class Standings(NamedTuple):
    """At the end of a stage. The arrays are (problems,) or (problems, families), best first."""

    lanes: Averaged  # The best copy of each family.
    gaps: np.ndarray  # Their mean values less the champion's.
    error: np.ndarray  # The standard error of the leader's gap.
    level: np.ndarray  # The champion's mean value.
    scatter: np.ndarray  # The standard deviation of the leader's values from sample to sample.


def take_lanes(lanes: Averaged, places: np.ndarray) -> Averaged:
    """The lanes `places` (problems, count) of each problem."""
    index = to_device(places, lanes.x.device).unsqueeze(2)
    return Averaged(*(t.gather(1, index.expand(-1, -1, t.shape[2])) for t in lanes))


class Stage(Stateful):
    """One stage of the race. It can be left after any step, and saved."""

    saved = ("lanes", "copies", "length", "done", "_sums")

    def __init__(self, lanes: Averaged) -> None:
        self.lanes, self.copies, self.length, self.done = lanes, 0, 0, 0
        # For each lane, over the second half: the count of finite values, their sum, the sum of
        # their squares, and that of their squared differences from the champion's.
        self._sums = np.zeros((4, *lanes.rate.shape[:2]))

    @property
    def is_over(self) -> bool:
        return self.done >= self.length

    def begin(
        self, families: Averaged, champion: Averaged, factors: list[float], feed: Feed, unit: Tensor
    ) -> None:
        """Each family gets a copy for each of the `factors`, which are powers of the spread.

        With a single factor, the families run alone, and no lane stands at the champion.
        """
        steps, self.copies = int(to_host(families.steps.max())), len(factors)
        half = feed.in_whole_passes(math.ceil(max(_FIRST_STAGE, _GROWTH * steps) / 2))
        self.length, self.done, self.lanes = 2 * half, 0, families
        if self.copies > 1:
            spread = _FIRST_SPREAD if steps < 2 * _FIRST_STAGE else _SPREAD
            rates = families.rate
            if (box := feed.objective.space.box) is not None:
                # Steps that cross the whole box all end alike, so the race could not lower them.
                widths = ((box.upper - box.lower).unsqueeze(1) / unit).nan_to_num(0.0, math.inf)
                rates = rates.minimum(_WIDEST * widths.amax(2, keepdim=True))
            rates = rates * spread ** rates.new_tensor(factors)
            copies = Averaged(*(t.repeat_interleave(self.copies, 1) for t in families))
            copies = copies._replace(rate=rates.flatten(1).unsqueeze(2))
            still = champion._replace(iterate=champion.x, rate=champion.rate * 0)
            self.lanes = Averaged(*(torch.cat(pair, 1) for pair in zip(copies, still, strict=True)))
        self._sums = np.zeros((4, *self.lanes.rate.shape[:2]))

    def advance(self, feed: Feed, unit: Tensor, most_steps: int) -> None:
        space, values = feed.objective.space, []
        box = space.box and Box(*(end.unsqueeze(1) for end in space.box))
        try:
            for _ in range(min(most_steps, self.length - self.done)):
                f, g = feed.evaluate(self.lanes.propose())
                self.lanes, self.done = self.lanes.update(g, unit, box, space.eps), self.done + 1
                if 2 * self.done > self.length:
                    values.append(f)
        finally:
            for row in to_host(torch.stack(values)).astype(float) if values else ():
                is_finite = np.isfinite(row)
                row = np.where(is_finite, row, 0.0).clip(-1e150, 1e150)
                self._sums += is_finite, row, row * row, (row - row[:, -1:]) ** 2

    @np.errstate(invalid="ignore")
    def standings(self, is_beside: np.ndarray) -> Standings:
        """A lane that `is_beside` (problems, lanes) the champion is no rival, and ranks last."""
        count = self._sums[0].clip(1)
        mean, square, squared_gap = self._sums[1:] / count
        scatter = np.sqrt((square - mean**2).clip(0))
        errors = np.sqrt((squared_gap - (mean - mean[:, -1:]) ** 2).clip(0) / count)
        # A sample on which every lane fails says nothing. Any further failure is the lane's own.
        mean[(self._sums[0] < self._sums[0].max(1, keepdims=True).clip(1))] = math.inf
        mean[~to_host(self.lanes.x.isfinite().all(2))] = math.inf
        if self.copies == 1:
            return Standings(self.lanes, 0 * count, 0 * count[:, 0], mean[:, 0], scatter[:, 0])
        places = self._best_copies(mean, errors, scatter[:, -1])
        keys = [
            np.take_along_axis(key, places, 1)
            for key in (mean, is_beside & (mean >= mean[:, -1:] - SURE * errors))
        ]
        places = np.take_along_axis(places, np.lexsort(keys), 1)
        values, error, scatter = (np.take_along_axis(t, places, 1) for t in (mean, errors, scatter))
        gaps = np.where(np.isinf(values), math.inf, values - mean[:, -1:])
        level = np.where(np.isfinite(mean[:, -1]), mean[:, -1], values[:, 0])
        error = np.where(np.isfinite(gaps[:, 0]), error[:, 0], 0.0)
        return Standings(take_lanes(self.lanes, places), gaps, error, level, scatter[:, 0])

    def _best_copies(self, mean: np.ndarray, errors: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """(problems, families) the lane that goes on in each family. Its first keeps the rate."""
        shape = len(mean), -1, self.copies
        values, errors = mean[:, :-1].reshape(shape), errors[:, :-1].reshape(shape)
        rates = to_host(self.lanes.rate)[:, :-1, 0].reshape(shape)
        # A family's distance from the champion, ahead or behind, shows how much it stands to gain.
        distance = abs(mean[:, -1:, None] - values.min(2, keepdims=True))
        error, scatter = errors.min(2, keepdims=True), scatter[:, None, None]
        # Where the gain is lost in noise, it is negative, and the handicap favours a smaller rate.
        gain = np.nan_to_num(np.minimum(distance - _NOISE * error, scatter))
        handicap = _CAUTION * gain * np.argsort(np.argsort(-rates), 2)
        steps = to_host(self.lanes.steps)[:, :1]
        handicap += _BOLDNESS * scatter / steps * (rates < rates[..., :1])
        handicap[..., 1:] += _DOUBT * error * (distance < scatter / 4)
        # Where all copies fail, the one with the smallest rate is the likeliest to recover.
        best = np.where(np.isinf(values).all(2), rates.argmin(2), (values + handicap).argmin(2))
        return np.asarray(best + self.copies * np.arange(best.shape[1]))


def survivors(families: int, before: float, after: float) -> int:
    """How many `families` go on, now that their steps have grown from `before` to `after`."""
    if after < _FIRST_CUT:
        return families
    has_doubled = before < _FIRST_CUT or int(math.log2(after / _FIRST_CUT)) > int(
        math.log2(before / _FIRST_CUT)
    )
    return math.ceil(families / 2) if has_doubled else families
