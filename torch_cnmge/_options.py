"""Settings that few callers need."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings beyond the keywords of `minimize`. The defaults need no tuning.

    A setting that the chosen method does not read gives a warning.

    Parameters
    ----------
    population
        How many distinct minima the search keeps as parents (the paper's L).
    lanes
        How many descents of each problem run at once. `None` chooses from the objective's
        size, the device, the budget and `max_memory`.
    max_memory
        Bytes that the search may hold. `None` is 1 GiB on the CPU, and a quarter of the card's
        memory on CUDA.
    constraint_tol
        The violation up to which a point is feasible. `None` is 1e-8 in float64 and 1e-4 in
        float32: less for a constraint in small units, and more where one rounding of `x`
        explains it.
    engine
        `"auto"`: run `fun` as machine code once that pays. `"native"`: from the first round, or
        raise a `ValueError` that says why not. `"torch"`: never.
    generations
        Generations of midpoints in the published evolution (N).
    max_steps
        Trial steps of one published Newton solve (maxit).
    dt_initial, dt_min
        The first time step of continuation Newton, and the one below which it is not reduced.
    dt_shrink, dt_grow
        Factors on the time step after a poor and a good step (c1 and c2).
    eta_accept, eta_good, eta_poor
        Thresholds on the ratio of actual to predicted progress (η_a, η1 and η2).
    """

    population: int = 21
    lanes: int | None = None
    max_memory: float | None = None
    constraint_tol: float | None = None
    engine: Literal["auto", "native", "torch"] = "auto"
    generations: int = 20
    max_steps: int = 200
    dt_initial: float = 1e-2
    dt_min: float = 1e-7
    dt_shrink: float = 0.5
    dt_grow: float = 2.0
    eta_accept: float = 1e-6
    eta_good: float = 0.25
    eta_poor: float = 0.75

    def __post_init__(self) -> None:
        if not isinstance(self.engine, str) or self.engine not in ("auto", "native", "torch"):
            raise ValueError(
                f"Options.engine must be 'auto', 'native' or 'torch', not {self.engine!r}."
            )
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "engine" or (value is None and field.default is None):
                continue
            whole = field.name in ("population", "lanes", "generations", "max_steps")
            if isinstance(value, bool) or not isinstance(value, Integral if whole else Real):
                kind = "an integer" if whole else "a number"
                raise TypeError(f"Options.{field.name} must be {kind}, not {value!r}.")
            if not 0 < float(value) < math.inf:
                raise ValueError(f"Options.{field.name} must be positive and finite, not {value}.")
        if self.population < 2:
            raise ValueError("Options.population must be at least 2, so that parents can mix.")
        if not self.dt_shrink < 1 <= self.dt_grow:
            raise ValueError("Options needs dt_shrink < 1 <= dt_grow.")
        if not self.eta_good < self.eta_poor < 1:
            raise ValueError("Options needs eta_good < eta_poor < 1.")
