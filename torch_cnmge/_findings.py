"""What the verdict found wrong with a point, as numbers that checkpoints and ranks can carry."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

NAMED = 4  # The most variables that a finding names.


class Flaw(IntEnum):
    """Why a point is no answer. Checkpoints hold these numbers."""

    NONE = 0
    NOISE = 1  # Its value changes from call to call.
    ROUNDING = 2  # Its value is not resolved above its rounding error.
    RUNAWAY = 3  # The value falls without limit as some variables go on.
    POLE = 4  # The value falls without limit towards it.
    PLATEAU = 5  # It lies on a slope that the values are too coarse to show.
    NARROW = 6  # Its variables are too coarse for the well that it lies in.
    SLOPE = 7  # A lower point lies beside it, or its descent did not end.
    ASYMPTOTE = 8  # A result reports this in place of RUNAWAY or POLE for a sum of squares.
    GRADIENT = 9  # Its mean gradient on fresh samples is more than their noise explains.
    OVERFIT = 10  # Fresh draws contradict its mean over the fixed ones.


class Finding(NamedTuple):
    flaw: Flaw = Flaw.NONE
    value: float = 0.0
    error: float = 0.0  # Of the value.
    variables: tuple[tuple[int, float], ...] = ()  # Places in the flat x, and what stands there.

    def to_row(self) -> np.ndarray:
        pairs = (*self.variables, *[(-1, 0.0)] * NAMED)[:NAMED]
        return np.array([*self[:3], *(item for pair in pairs for item in pair)], dtype=float)

    @staticmethod
    def from_row(row: np.ndarray) -> "Finding":
        pairs = tuple((int(i), float(x)) for i, x in row[3:].reshape(-1, 2) if i >= 0)
        return Finding(Flaw(int(row[0])), float(row[1]), float(row[2]), pairs)


OF_ANSWER, OF_REJECTED = 0, 1  # A problem has a finding on its answer, and one on a lower point.


def no_findings(problems: int) -> np.ndarray:
    """(problems, 2, width) rows of `Finding`."""
    return np.tile(Finding().to_row(), (problems, 2, 1))
