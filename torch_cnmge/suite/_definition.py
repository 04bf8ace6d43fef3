"""How a numbered problem is declared, and how it is built at a given size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ._objective import Formula, Objective, as_tensor
from ._problem import Problem

CLOSED_FORM = "closed form"
REDUCED = "reduces to one or two variables, solved numerically"
LITERATURE = "literature, confirmed by grid search"
SEARCH = "numerical search, not proven global"
SEARCH_GLOBAL = "numerical search, known to be global"
UNBOUNDED = "unbounded below"
UNKNOWN = "not known at this size"


@dataclass(frozen=True)
class Sizes:
    """The values of n at which a problem is defined."""

    least: int = 2
    most: float = math.inf
    step: int = 1

    def __contains__(self, n: int) -> bool:
        return self.least <= n <= self.most and n % self.step == 0

    def __str__(self) -> str:
        if self.least == self.most:
            return str(self.least)
        span = f"at least {self.least}"
        if self.most < math.inf:
            span = f"from {self.least} to {self.most}"
        return span if self.step == 1 else f"a multiple of {self.step} and {span}"


ANY = Sizes()
EVEN = Sizes(step=2)
FOURS = Sizes(4, step=4)

DEFINITIONS: dict[int, "Definition"] = {}


@dataclass
class Definition:
    """A decorator that enters a formula in `DEFINITIONS`; the problem takes the formula's name.

    `sizes` is None when n is fixed. `x0`, `f_best` and `constants` may each be a function of n.
    A short `x0` or end of `box` is repeated to length n. `constants` follow x as the formula's
    arguments.
    """

    number: int
    n: int
    sizes: Sizes | None = None
    x0: ArrayLike | Callable[[int], ArrayLike] = 1.0
    box: tuple[ArrayLike, ArrayLike] | None = None
    f_best: float | Callable[[int], float] = 0.0
    source: str = CLOSED_FORM
    constants: Sequence[ArrayLike] | Callable[[int], Sequence[ArrayLike]] = ()

    def __call__(self, formula: Formula) -> Formula:
        self.formula = formula
        self.name = formula.__name__
        DEFINITIONS[self.number] = self
        return formula

    def build(self, n: int) -> Problem:
        sizes = self.sizes or Sizes(self.n, self.n)
        if n not in sizes:
            raise ValueError(f"n must be {sizes} for {self.name}, got {n}")
        f_best = float(_at_size(self.f_best, n))
        return Problem(
            name=self.name,
            number=self.number,
            fun=Objective(self.formula, n, _at_size(self.constants, n)),
            x0=_repeated(_at_size(self.x0, n), n),
            bounds=self.box and (_repeated(self.box[0], n), _repeated(self.box[1], n)),
            f_best=f_best,
            source=UNKNOWN if math.isnan(f_best) else self.source,
        )


def only_at(size: int, f_best: float) -> Callable[[int], float]:
    """Declare a best value that is known at one size only."""
    return lambda n: f_best if n == size else math.nan


def _at_size(entry: Any, n: int) -> Any:
    return entry(n) if callable(entry) else entry


def _repeated(values: ArrayLike, n: int) -> Tensor:
    pattern = np.asarray(values, dtype=np.float64).ravel()
    return as_tensor(np.tile(pattern, -(-n // pattern.size))[:n])
