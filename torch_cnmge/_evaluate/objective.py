"""Values and gradients of a scalar objective, on lanes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, as_tensor, namespace, on_tensors, to_device, to_host
from .._backends.batched import Batched, RecordedCall
from .._backends.caller import Job, Outputs
from .._precision import ROUNDING
from .._problem.space import Space
from .._problem.tags import LaneTags
from .._status import Status
from .._trees import Function
from .best import Candidate, Incumbent
from .budget import Budget, SearchStopped
from .derivative import AUTOGRAD, Derivative
from .differences import differenced, neighbours_error, sampled_error
from .gate import Gate
from .rounding import doubt, traced_error

_LEAP, _PAIRS_OF_A_RECORD = 1e-2, 8  # A share of the best value, and see `_sampled_error`.


class Evaluation(NamedTuple):
    """What a lane sees. With constraints, `f` and `g` include the lane's penalty."""

    x: Tensor  # (lanes, n) the points evaluated, which are inside the box
    f: Tensor  # (lanes,) infinity wherever the value is not finite, so that it ranks last
    g: Tensor  # (lanes, n) may hold NaN


def ranked(value: Tensor) -> Tensor:
    return value.nan_to_num(math.inf, math.inf, math.inf)


class Objective(Gate):
    """The gate to a function that is minimised. It ranks points, and keeps the best.

    Without constraints the rank is the value. `ConstrainedObjective` overrides what differs.
    """

    saved = (
        *("budget", "best", "footprint", "row_limit", "calls"),
        *("screens", "space", "rejections", "first_noise", "squares"),
    )
    constraint_functions: Sequence[Batched] = ()
    constraint_tol = 0.0

    def __init__(
        self,
        fun: Batched,
        space: Space,
        budget: Budget,
        memory: float,
        derivative: Derivative = AUTOGRAD,
        target: Tensor | None = None,
        is_of_module: bool = False,
    ) -> None:
        super().__init__(fun, space, budget, memory)
        self.derivative = derivative
        if derivative.function is not None:
            self.equip(derivative.function)
        self.target = target  # (problems,)
        self.is_of_module = is_of_module
        self.residuals: Function | None = None  # Of a fit: see `Fit.scaled`.
        # While values also come from residuals: "given" by a fit, or "noticed" in `fun`.
        self.squares = ""
        self.first_noise = 0.0  # How much two calls at the start differed, beyond rounding.
        self.screens: bool | None = None  # Whether it runs with autograd off, once that is known.
        unknown = torch.full_like(space.x0, math.nan)
        rank = torch.full_like(space.x0[:, 0], math.inf)
        self.start_value = unknown[:, 0]  # (problems,) set by `inspect`
        self.start_grad = unknown  # (problems, n) the same
        # (problems,) how often a best point was set aside, as it had won by its rounding error.
        self.rejections = np.zeros(space.problems, dtype=np.int64)
        self._unraised: Tensor | None = None  # The values of a careful call, until it is offered.
        self._zeros, violation = cache(rank.new_zeros(()).expand), torch.zeros_like(rank)
        self.best = Incumbent(Candidate(rank, space.x0, unknown[:, 0], unknown, violation))
        self._highest_target: float | None = None  # Set while `offer` watches the target.
        self._looked_at: object = None  # The incumbent, as long as it is known to miss the target.

    @property
    def functions(self) -> list[Batched]:
        """The user's functions that it calls."""
        given = self.fun, self.derivative.function, *self.constraint_functions
        return [item for item in given if item is not None]

    @property
    def careful(self) -> np.ndarray:
        """(problems,) whether a problem's values are raised by their rounding errors."""
        return self.rejections > 0

    @property
    def shows_fun_itself(self) -> bool:
        """Whether lanes see just what `fun` and autograd give, as rounds in machine code assume."""
        return self.derivative.by_autograd and not self.rejections.any()

    @property
    def evals_per_gradient(self) -> int:
        return 2 * self.space.n + 1 if self.derivative.is_differenced else 1

    @property
    def has_graph(self) -> bool:
        """Whether autograd has ever reached x from the value."""
        return self.fun.caller.has_graph

    @property
    def job(self) -> Job:
        """What `fun` is usually called for."""
        return self.derivative.job

    @property
    def is_looped(self) -> bool:
        jac = self.derivative.function
        return super().is_looped or (jac is not None and jac.mode == "loop")

    @property
    def is_noisy(self) -> bool:
        return self.first_noise > 0

    def evaluate(self, x: Array, tags: LaneTags, rough: bool = False) -> Evaluation:
        """Value and gradient at `x` (lanes, n), after moving it inside the box."""
        return self.evaluate_inside(self.space.view(namespace(x)).project(x, tags), tags, rough)

    def evaluate_inside(self, x: Array, tags: LaneTags, rough: bool = False) -> Evaluation:
        """The results are arrays of the kind of `x`, which must not be changed afterwards."""
        view, points = namespace(x).view, as_tensor(x)
        if self.derivative.is_differenced:
            _, f, g = self._differenced(points, tags, rough)
        else:
            f, g = self.run(self.value_and_gradient, ((), (self.space.n,)), points, tags)
        return Evaluation(x, view(f if tags.host is None else ranked(f)), view(g))

    @on_tensors
    def values(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """The points inside the box and their values, for callers that need no gradient."""
        if not self.derivative.is_differenced:
            # A gradient is cheap, and the best point seen should come with its gradient.
            return self.evaluate(x, tags)[:2]
        x = self.space.project(x, tags)
        return x, ranked(self.run(self.value_alone, ((), ()), x, tags)[0])

    def look(self, x: Tensor, tags: LaneTags) -> Evaluation:
        """`values` with NaN and -inf as `fun` gave them, and the gradient where it is cheap."""

        def kernel(x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
            if self.derivative.is_differenced:
                return self.value_alone(x, tags)[1], torch.full_like(x, math.nan)
            value, grad = self.differentiate(x, tags)
            self.record(x, value, grad, tags)
            return value, grad

        x = self.space.project(x, tags)
        return Evaluation(x, *self.run(kernel, ((), (self.space.n,)), x, tags))

    def measure(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """(lanes,) new values of `fun` itself at `x`, and their `traced_error`."""

        def kernel(x: Tensor, tags: LaneTags) -> tuple[Tensor]:
            leaf = x.detach().clone().requires_grad_(self.derivative.by_autograd)
            value, grad = self.charged(x, self.fun.true_call(self.job, leaf, tags), tags)
            # Batched kernels round differently, and the lowest value seen is the one reported.
            if self.job is not Job.OUTPUT and not self._is_careful(tags):
                self.record(x, value, grad, tags)
            return (value,)

        return self.run(kernel, ((),), x, tags)[0], self.traced_error(x, tags)

    def traced_error(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) rounding errors by the graph of the best point; NaN where that cannot serve."""
        first, call = tags.take(slice(1)), None
        if self.derivative.by_autograd:
            call = self.graph_at(first.gather(self.best.read().x), first)
        return traced_error(call, x, self.fun.data_of(tags, len(x)), self.rows_that_fit(4))

    @on_tensors
    def screen(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """`values` with no backward pass, for one problem. Only a new record gets a gradient."""
        if self.screens is None:
            self.screens = self.derivative.by_autograd and self._works_without_autograd(tags)
        if not self.screens or self._is_careful(tags):
            return self.values(x, tags)
        x = self.space.project(x, tags)
        values: list[Tensor] = []
        for part in x.split(4 * self.free_rows):
            values += self.run(self._screened, ((),), part, tags)
            seen = self.best.read()
            if to_host(seen.grad[0, 0].isnan() & (seen.x == part).all(1).any()):
                self.evaluate(seen.x, tags)
        return x, torch.cat(values)

    def _screened(self, x: Tensor, tags: LaneTags) -> tuple[Tensor]:
        value, grad = self.charged(x, self.fun.run(Job.VALUE, x, tags), tags)
        # Ranked a little too high, so that the same point with its gradient will replace it.
        rank = ranked(value + 2 * ROUNDING * self.space.eps * value.abs())
        self.best.offer(Candidate(rank, x, value, grad, self._zeros(len(x))), tags)
        return (ranked(value),)

    def _works_without_autograd(self, tags: LaneTags) -> bool:
        """It does not if `fun` takes a gradient itself."""
        if not self.budget.has_room(tags, 2):
            return False
        self.budget.check()
        x, caller = self.space.x0, self.fun.caller
        try:
            (value,) = caller.through(caller.row, Job.VALUE, x, self.fun.data_of(tags, 1))
        except Exception:
            return False
        self.budget.charge(tags, 1)
        return bool(to_host(value.isclose(self.start_value, 1e-3))[0])

    def value_and_gradient(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """The kernel behind `evaluate`."""
        return self.record(x, *self.differentiate(x, tags), tags)

    def differentiate(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """Call and charge `fun` and its gradient. The caller must `record` them."""
        outputs = self._call(self.job, x, tags)
        if self.derivative.function is not None:
            outputs += (self.derivative.function(x, tags).detach(),)
        return self.charged(x, outputs, tags)

    def _is_careful(self, tags: LaneTags) -> bool:
        return bool(self.rejections[0] if tags.host is None else self.rejections[tags.host].any())

    def _call(self, job: Job, x: Tensor, tags: LaneTags) -> Outputs:
        """`fun`, whose values in careful problems are raised by their rounding errors."""
        if not self._is_careful(tags):
            return self.fun.run(job, x, tags)
        outputs = self.fun.true_call(job, x, tags)
        value, x = outputs[0].detach(), x.detach()
        error = torch.full_like(value, math.inf)
        if self.budget.has_room(tags.repeat(2), 2 * len(x)):  # A recording counts as a call.
            error = self.traced_error(x, tags)
        if to_host((error.isnan() & value.isfinite()).any()):
            error = self._sampled_error(x, value, tags).where(error.isnan(), error)
        if tags.host is not None:
            error = error.where(to_device(self.careful[tags.host], x.device), 0.0)
        self._unraised = value
        return value + doubt(value, error, self.space.precision), *outputs[1:]

    def _sampled_error(self, x: Tensor, value: Tensor, tags: LaneTags) -> Tensor:
        """Among thousands of noisy points some seem smooth by chance, so records get more tries."""
        error = sampled_error(self, self.uncounted_values, x, value, tags)
        rank, record = value + doubt(value, error, self.space.precision), self.best.read().rank
        is_leap = rank < tags.gather(record - record.abs().nan_to_num(0.0, 0.0) * _LEAP)
        if to_host(is_leap.any()):
            more = sampled_error(self, self.uncounted_values, x, value, tags, _PAIRS_OF_A_RECORD)
            error = error.maximum(more).where(is_leap, error)
        return error

    def charged(self, x: Tensor, outputs: Outputs, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """Count a call of `fun`, and read its values and gradients, which are NaN if unknown."""
        value, grad = self._read(outputs)
        self.budget.charge(tags, rows := x.shape[0])
        if grad is None:
            return value, torch.full_like(x, math.nan)
        self.budget.njev += rows
        return value, grad

    def _read(self, outputs: Outputs) -> tuple[Tensor, Tensor | None]:
        first = outputs[0].detach() if outputs[0].requires_grad else outputs[0]
        return first, outputs[1] if len(outputs) > 1 else None

    def value_alone(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """The kernel behind `values`: the lane's value, and that of `fun` without penalty."""
        value, grad = self.charged(x, self._call(Job.OUTPUT, x, tags), tags)
        return self.record(x, value, grad, tags)[0], value

    def gradient_with_graph(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the gradient with a graph for second derivatives, and that graph's leaf."""
        leaf = x.detach().requires_grad_()
        value, grad = self.charged(x, self._call(Job.GRAPH, leaf, tags), tags)
        return (*self.record(x, value, grad, tags, leaf), leaf)

    def has_native_products(self, tags: LaneTags, rows: int) -> bool:
        """Whether machine code would serve `Job.PRODUCT` on so many rows."""
        is_plain = tags.penalty is None and not self._is_careful(tags)
        return is_plain and self.fun.native(Job.PRODUCT, rows) is not None

    def graph_at(self, x: Tensor, tags: LaneTags) -> RecordedCall | None:
        """The operations that `fun` carries out at `x` (1, n); `None` if it cannot be recorded."""
        if self.footprint.fills_device(self.space.n, self.space.device):
            return None  # A recording holds every intermediate tensor at once.
        return self.fun.graph_at(self.job, x, tags)

    def uncounted_values(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) from `fun` itself, outside the budgets and with no tape."""
        leaf = x.detach().clone().requires_grad_(self.derivative.by_autograd)
        return self.fun.true_call(
            Job.PAIR if self.derivative.is_returned else Job.EAGER_OUTPUT, leaf, tags
        )[0].detach()

    def uncounted_error(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) the rounding error of `uncounted_values`, by neighbours and by the graph."""
        values = self.uncounted_values
        error = neighbours_error(self.space, values, x, values(x, tags), tags)
        return error.fmax(self.traced_error(x, tags))

    def watch_target(self, lowest: float = -math.inf) -> None:
        """From now on, stop at the call that meets the target, where looking costs no wait.

        No rank seen so far is below `lowest`.
        """
        if self.target is not None and self.space.device.type == "cpu":
            self._highest_target = float(self.target.max())
            self._looked_at = self.best if lowest > self._highest_target else None

    @contextmanager
    def past_target(self, problems: np.ndarray) -> Iterator[None]:
        """Let `problems`, which have met the target, be evaluated within the other budgets."""
        held = self.target, self._highest_target
        self.target = self._highest_target = None
        self.budget.reopen(Status.TARGET, np.isin(np.arange(self.space.problems), problems))
        try:
            with suppress(SearchStopped):
                yield
        finally:
            self.target, self._highest_target = held
            self.budget.status[problems] = Status.TARGET

    def check_stops(self) -> None:
        # While it watches the target, `offer` has tested every point since the last look.
        if self.target is not None and (
            self._highest_target is None or self._looked_at is not self.best
        ):
            self._looked_at = self.best
            self.budget.stop(Status.TARGET, to_host(self.best.read().rank <= self.target))
        super().check_stops()

    def record(
        self, x: Tensor, value: Tensor, grad: Tensor, tags: LaneTags, leaf: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Offer the points as best, and return the value and gradient that the lane sees."""
        f, plain_grad = ranked(value), grad if leaf is None else grad.detach()
        self.offer(Candidate(f, x, value, plain_grad, self._zeros(x.shape[0])), tags)
        return f, grad

    def violation(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) the largest violation of a constraint at `x`, outside the budgets."""
        return torch.zeros_like(x[:, 0])

    def meets_constraints(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) whether each entry is within its own tolerance at `x`."""
        return torch.ones_like(x[:, 0], dtype=torch.bool)

    def rank(self, f: Tensor, violation: Tensor, feasible: Tensor) -> Tensor:
        return f

    def is_feasible(self, rank: Tensor) -> Tensor:
        return torch.ones_like(rank, dtype=torch.bool)

    def is_tie(self, polished: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
        """Whether a polished point is as good an answer as one that ranks a little lower."""
        return polished <= seen + seen.abs() * (ROUNDING * self.space.eps)

    def offer(self, seen: Candidate, tags: LaneTags) -> None:
        """Consider points that have been ranked as the best, and stop if one meets the target."""
        unraised, self._unraised = self._unraised, None
        if unraised is not None and len(unraised) == len(seen.fun):
            seen = seen._replace(fun=unraised)
        self.best.offer(seen, tags)
        if self._highest_target is None:
            return
        lowest = self.best.lowest() if tags.index is None else seen.rank.min().item()
        if lowest <= self._highest_target:
            self._looked_at = None
            self.check_stops()

    def _differenced(self, x: Tensor, tags: LaneTags, rough: bool) -> Evaluation:
        def plain_values(x: Tensor, tags: LaneTags) -> Tensor:
            return self.run(self.value_alone, ((), ()), self.space.project(x, tags), tags)[1]

        value, grad = differenced(self, plain_values, x, tags, rough)
        self.budget.njev += len(x)
        return Evaluation(x, *self.record(x, value, grad, tags))
