"""The two kinds of problem, and the random draws that the families share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Box = tuple[np.ndarray, np.ndarray]  # The lower and upper bounds, each (n,).


class IllPosed(Exception):
    """This draw has no answer that its dtype can resolve, so the generator takes another."""


@dataclass(frozen=True)
class Limit:
    """The constraint `lower <= fun(x) <= upper`. `size` is each entry's typical magnitude."""

    fun: Callable[[Tensor], Tensor]
    exact: Callable[[np.ndarray], np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    size: np.ndarray

    def violation(self, x: np.ndarray) -> float:
        """The most that an entry lies beyond its limits, relative to its size."""
        values = self.exact(x)
        return float((abs(values - values.clip(self.lower, self.upper)) / self.size).max())


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What the user would pass. Arrays are float64, and hold only numbers of the dtype of `x0`."""

    fun: Callable[[Tensor], Tensor]
    x0: Tensor  # (n,)
    start: str  # How `x0` was chosen.
    form: str = ""  # Which of its family's variants this is.
    bounds: Box | None = None


@dataclass(frozen=True, kw_only=True)
class Minimization(Problem):
    """A function to minimise. Without an `answer` it has no local minimum, and needs no `exact`."""

    exact: Callable[[np.ndarray], float] | None = None  # `fun` by a stable formula.
    answer: np.ndarray | None = None  # (n,)
    unit: np.ndarray | None = None  # (n,) a change in each variable that matters.
    limits: Sequence[Limit] = ()
    kinks: bool = False
    only_global: bool = False  # Every local minimum is global, as when the problem is convex.
    collapses: bool = False  # `answer` is a local minimum, but the value is unbounded below.
    lists_answer: bool = False  # With a collapse, `minima` must hold the known value.
    idle: np.ndarray | None = None  # (n,) the variables with no effect, which must not move.

    @property
    def solvable(self) -> bool:
        return self.answer is not None and not self.collapses

    @cached_property
    def known(self) -> float:
        return float(self.exact(self.answer))

    @cached_property
    def noise(self) -> float:
        """The most that `fun` strays from the known value within four roundings of the answer."""
        step = 4 * torch.finfo(self.x0.dtype).eps * np.maximum(abs(self.answer), self.unit)
        points = self.answer + step * np.random.default_rng(0).uniform(-1, 1, (32, len(step)))
        if self.bounds is not None:
            points = points.clip(*self.bounds)
        values = [float(self.fun(x)) for x in torch.tensor(points, dtype=self.x0.dtype)]
        return float(abs(np.array(values) - self.known).max())

    def tolerance(self, value: float) -> float:
        """How far a value near `value` may be off."""
        smooth, rough = (1e-9, 1e-6) if self.x0.dtype == torch.float64 else (1e-5, 1e-4)
        return 8 * self.noise + abs(value) * (rough if self.kinks or self.limits else smooth)


@dataclass(frozen=True, kw_only=True)
class CurveFit(Minimization):
    """For `least_squares`. `fun` is the sum of the squares of those `residuals` that count."""

    residuals: Callable[[Tensor], Tensor]
    keywords: dict[str, object]
    errors: np.ndarray  # (n,) the standard errors at `answer`.


@dataclass(frozen=True, kw_only=True)
class System(Problem):
    """Equations, with all their roots inside the bounds."""

    roots: np.ndarray  # (k, n)
    unit: float  # The size that stands in for a coordinate of 0.

    @property
    def solvable(self) -> bool:
        return len(self.roots) > 0

    @property
    def radius(self) -> np.ndarray:
        """(k, n) how far from each root a point may lie."""
        size = np.where(self.roots == 0, self.unit, abs(self.roots))
        return torch.finfo(self.x0.dtype).eps ** 0.5 * size


class Draw:
    """The random choices behind one problem."""

    def __init__(self, rng: np.random.Generator, dtype: torch.dtype) -> None:
        self.rng, self.dtype = rng, dtype
        self.x_scale, self.f_scale = self.scale(), self.scale()

    def scale(self) -> float:
        """1 in a third of the draws, or else a power of ten from 1e-12 to 1e12."""
        return 1.0 if self.chance(1 / 3) else 10.0 ** int(self.rng.integers(-12, 13))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def tensor(self, values: ArrayLike) -> Tensor:
        return torch.tensor(np.asarray(values, dtype=float), dtype=self.dtype)

    def rounded(self, values: ArrayLike) -> np.ndarray:
        """`values` as the dtype holds them, so that the judge and the solver see the same data."""
        return self.tensor(values).double().numpy()

    def units(self, n: int) -> np.ndarray:
        """(n,) sizes around the scale of x, in a third of the draws up to 1e4 apart."""
        spread = self.rng.uniform(-2, 2, n) if self.chance(1 / 3) else np.zeros(n)
        return self.rounded(self.x_scale * 10**spread)

    def start(
        self, centre: np.ndarray, unit: np.ndarray, zero: ArrayLike = True, one: ArrayLike = True
    ) -> tuple[str, np.ndarray]:
        """A kind of start, and the start.

        Each variable starts within half a unit of `centre`. Those in the mask `zero` may start at 0
        instead, and those in the mask `one` at 1, or up to 100 times too large or small.
        """
        near = centre + unit * self.rng.uniform(-0.5, 0.5, len(centre))
        starts = {"near": near}
        if np.any(zero):
            starts["zero"] = np.where(zero, 0.0, near)
        if np.any(one):
            starts["ones"] = np.where(one, 1.0, near)
            starts["far"] = np.where(one, near * 10 ** self.rng.uniform(-2, 2, len(near)), near)
        kind = self.pick(*starts)
        return kind, self.rounded(starts[kind])

    def bounds(
        self, centre: np.ndarray, unit: np.ndarray, x0: np.ndarray, floor: ArrayLike = -np.inf
    ) -> Box | None:
        """No bounds but `floor`, a box around `centre` and `x0`, or one that cuts `centre` off."""
        n = len(centre)
        lower, upper = np.full(n, floor, dtype=float), np.full(n, np.inf)
        kind = self.pick("none", "none", "none", "wide", "active")
        if kind == "wide":
            margin = unit * 10 ** self.rng.uniform(0, 2, (2, n))
            lower = np.maximum(lower, np.minimum(centre, x0) - margin[0])
            upper = np.maximum(centre, x0) + margin[1]
        elif kind == "active":
            i = self.rng.integers(n)
            if x0[i] < centre[i]:
                upper[i] = centre[i] - 0.1 * unit[i]
            else:
                lower[i] = centre[i] + 0.1 * unit[i]
        return (
            (self.rounded(lower), self.rounded(upper))
            if np.isfinite([lower, upper]).any()
            else None
        )


def inside(x: np.ndarray, bounds: Box | None) -> np.ndarray:
    return x if bounds is None else x.clip(*bounds)
