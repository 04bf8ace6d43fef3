"""The errors of a fit or a likelihood, as a `Result` holds them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._backends.context import solver_modes
from .._backends.jacobians import jacobian
from .._evaluate import Objective
from .._evaluate.budget import Budget
from .._problem.layout import Layout
from .._run import Task
from .._status import silenced, warn
from .._uncertainty.fits import Residuals
from .._uncertainty.likelihoods import evaluations_for_hessian, likelihood_spread
from .._uncertainty.profiles import Curve, Profiles
from .._uncertainty.propagation import propagate
from .._uncertainty.snapshot import Snapshot
from .._uncertainty.spread import Spread, from_covariance
from .._uncertainty.statistics import quantile
from . import checks

_MOST_WORK = 4e9  # About a second. A larger covariance is computed when it is first read.
_STORED = ("residuals", "covariance", "stderr", "spread", "_intervals", "on_bounds")
_NOT_SAVED = (
    "Profiles need the function, which is not saved with a result. Call `intervals` with this "
    "`level` before saving."
)


def evaluations_for_errors(task: Task) -> int:
    """About the most that `Uncertainty.compute` takes for each problem."""
    if task.fit is None:
        return evaluations_for_hessian(task) * task.is_likelihood
    return 2 * task.layout.n + 1 if task.jac == "finite-difference" else 1


def with_room_for_errors(task: Task) -> Task:
    """Keep back part of `max_evals`. If that is small, errors are computed when they are read."""
    kept = evaluations_for_errors(task)
    if task.max_evals < 4 * kept:
        return task
    return replace(task, max_evals=task.max_evals - kept, kept_for_errors=kept)


class Uncertainty:
    """Computes the residuals and errors of an answer when they are needed, and keeps them.

    Pickled results name this class, and hold only the attributes in `_STORED`. Those of release
    0.2 hold only `residuals`, `covariance` and `stderr`.
    """

    on_bounds: Tensor | None = None  # (problems, n) -1 on a lower bound, and 1 on an upper one
    has_one_residual = False  # Whether a fit's `fun` is known to return a single number.

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, x, box = snapshot, snapshot.x, snapshot.task.box
        self._intervals: dict[float, Tensor] = {}
        if box is not None:
            self.on_bounds = (x >= box.upper).int() - (x <= box.lower).int()

    @property
    def _is_unpickled(self) -> bool:
        return "_snapshot" not in vars(self)

    def compute(self, room: float, gate: Objective | None) -> np.ndarray:
        """Call `fun` now, if `room` evaluations suffice. Returns (problems,) those made."""
        task = replace(self._snapshot.at_answers(self._snapshot.task), max_evals=room)
        is_replayed = gate is not None and gate.fun.mode == "tape" and len(task.x0) > 1
        budget = task.budget()
        # An exception here must not lose the answer. It is raised again when `stderr` is read.
        with suppress(Exception):
            self._measure(task, budget, _MOST_WORK, is_replayed)
        return budget.spent

    def _measure(self, task: Task, budget: Budget, most_work: float, is_replayed: bool) -> int:
        """Set `residuals`, and `spread` if it is small enough. Returns the bytes that it needs."""
        with solver_modes(task.x0), silenced():
            if task.fit is None:
                n = task.layout.n
                if (needed := 64 * n * n) <= task.memory and 2 * n**3 <= most_work:
                    self.spread = likelihood_spread(task, budget)
                return needed
            model = Residuals(task, budget)
            if is_replayed:
                model.replay_if_possible()
            flat, spread = model.measure(most_work)
            self.has_one_residual = flat.shape[1] == 1
            if task.fit.has_mask:
                flat = flat.masked_fill(task.args[-1] & (flat == 0), torch.nan)
            self.residuals = model.output.unflatten(flat if task.is_batch else flat[0])
            if spread is not None:
                self.spread = spread
            return model.bytes_needed

    def _measure_late(self, most_work: float) -> int:
        """`_measure` after the search has returned, once it is sure that `fun` has not changed."""
        if self._is_unpickled:
            raise AttributeError("The result was saved without its errors, which were too large.")
        snapshot = self._snapshot
        with solver_modes(snapshot.x):
            task = snapshot.at_answers(snapshot.checked(may_use_graph=snapshot.task.fit is None))
        return self._measure(task, task.budget(), most_work, is_replayed=False)

    @cached_property
    def residuals(self) -> Any:
        if self._is_unpickled or self._snapshot.task.fit is None:
            raise AttributeError("Only a result of `least_squares` has `residuals`.")
        self._measure_late(most_work=0)
        return self.residuals

    @cached_property
    def covariance(self) -> Tensor:
        return self._for_user(self._covariance())

    @cached_property
    def stderr(self) -> Any:
        # From float64, as the square of an error may be beyond float32.
        errors = self._for_user(self._covariance().diagonal(dim1=1, dim2=2).sqrt())
        return self._snapshot.task.layout.unflatten(errors, typed=False)

    def _covariance(self) -> Tensor:
        """(problems, n, n) in float64. On a manifold, of the entries and not the coordinates."""
        spread, snapshot = self.spread, self._snapshot
        if not snapshot.task.layout.has_charts:
            return spread.covariance()
        with solver_modes(snapshot.x):
            leaf = snapshot.x.clone().requires_grad_()
            slopes = jacobian(snapshot.task.layout.embed(leaf), leaf)
        return spread.covariance(slopes.mT.cpu().double())

    def _for_user(self, rows: Tensor) -> Tensor:
        rows = rows.to(self._snapshot.x.dtype).to(self._snapshot.x.device)
        return rows if self._snapshot.task.is_batch else rows[0]

    @cached_property
    def spread(self) -> Spread:
        if "covariance" in vars(self):  # A pickle of release 0.2.
            n = self.covariance.shape[-1]
            return from_covariance(self.covariance.cpu().double().view(-1, n, n))
        needed = self._measure_late(math.inf)
        if "spread" not in vars(self):
            raise ValueError(
                f"The covariance of the variables needs about {needed / 2**20:,.0f} MiB. Pass "
                f"options=Options(max_memory={needed * 1.1:.1e}) to the search."
            )
        return self.spread

    @property
    def is_computed(self) -> bool:
        """Whether `stderr` can be read with no call of `fun`."""
        return "spread" in vars(self) or "stderr" in vars(self)

    def propagate(
        self, g: Callable[[Any], Any], layout: Layout, x: Tensor, is_batch: bool
    ) -> tuple[Any, Any]:
        checks.check_callable(g, "g")
        spread = Spread(*(t.cpu() for t in self.spread))
        with solver_modes(x):
            return propagate(g, layout, x, spread, is_batch)

    def intervals(self, level: float) -> Tensor:
        """(problems, n, 2) the lower and the upper ends."""
        level = _read_level(level)
        if level not in self._intervals:
            profiles = self._profiles()
            with solver_modes(profiles.lowest_x), silenced():
                self._intervals[level] = profiles.ends(quantile(level, self.spread.freedom))
            self._report_lower_point(profiles)
        return self._intervals[level].clone()

    def curve(self, problem: int, variable: int, level: float) -> Curve:
        level, profiles = _read_level(level), self._profiles()
        with solver_modes(profiles.lowest_x), silenced():
            curve = profiles.curve(problem, variable, quantile(level, self.spread.freedom))
        self._report_lower_point(profiles)
        return curve

    def _profiles(self) -> Profiles:
        if self._is_unpickled:
            raise RuntimeError(_NOT_SAVED)
        if self._snapshot.task.layout.has_charts:
            raise ValueError(
                "A profile cannot hold one entry of a tensor on a manifold. Use `stderr` or "
                "`propagate`."
            )
        with solver_modes(self._snapshot.x):
            task = self._snapshot.checked().with_constants_at(self._snapshot.x)
            return Profiles(task, self._snapshot, self.spread)

    def _report_lower_point(self, profiles: Profiles) -> None:
        problems, task = np.flatnonzero(to_host(profiles.has_lower_point)), self._snapshot.task
        if len(problems) == 0:
            return
        first = int(problems[0])
        where = f" in {len(problems)} problems, of which {first} is the first" * task.is_batch
        point = to_host(profiles.lowest_x[first, :8]).tolist()
        shown = ", ".join(f"{task.layout.name_of(k)} = {v:.6g}" for k, v in enumerate(point))
        shown += ", ..." * (task.layout.n > len(point))
        warn(
            f"A profile found a lower minimum{where}: {float(profiles.lowest_fun[first]):.8g} "
            f"against {float(self._snapshot.fun[first]):.8g}, at {shown}. "
            "The intervals are not to be trusted. Search again from that point."
        )

    def __getstate__(self) -> dict[str, Any]:
        """The user's function may not be picklable, so the numbers are stored."""
        for name in _STORED:
            # The covariance may be too large, or `fun` may have changed since the search.
            with suppress(ValueError, AttributeError, RuntimeError):
                getattr(self, name)
        state = {name: value for name, value in vars(self).items() if name in _STORED}
        return state | {"spread": tuple(state["spread"])} if "spread" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_intervals": {}, **state})
        if "spread" in state:
            self.spread = Spread(*state["spread"])


def _read_level(level: Any) -> float:
    return checks.read_positive(level, "level", "between 0 and 1, such as 0.95", below=1)
