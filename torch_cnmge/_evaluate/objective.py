"""Values and gradients of a scalar objective, on lanes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, as_tensor, namespace, on_tensors, to_device, to_host
from .._backends.batched import Batched, RecordedCall
from .._backends.caller import Job, Outputs
from .._problem.space import Space
from .._problem.tags import LaneTags
from .._trees import Function
from .best import Candidate
from .budget import Budget
from .derivative import AUTOGRAD, Derivative
from .differences import differenced
from .ranking import RankingGate, ranked
from .rounding import doubt, neighbours_error, traced_error

# A careful point that beats the best value by this share is compared with more neighbours.
_LEAP, _PAIRS_OF_A_LEAP = 1e-2, 8


class Evaluation(NamedTuple):
    """What a lane sees. With constraints, `f` and `g` include the lane's penalty."""

    x: Tensor  # (lanes, n) the points evaluated, which are inside the box
    f: Tensor  # (lanes,) infinity wherever the value is not finite, so that it ranks last
    g: Tensor  # (lanes, n) may hold NaN


class Objective(RankingGate):
    """The gate to a function that is minimised. Solvers call `evaluate` or `values`.

    A problem becomes *careful* once a best point has won by its rounding error. From then on its
    values are raised by their errors, so that the search no longer seeks such points.
    """

    saved = (
        *("budget", "best", "footprint", "row_limit", "calls"),
        *("screens", "space", "rejections", "first_noise", "squares"),
    )

    def __init__(
        self,
        fun: Batched,
        space: Space,
        budget: Budget,
        memory: float,
        derivative: Derivative = AUTOGRAD,
        target: Tensor | None = None,
        is_of_parameters: bool = False,
    ) -> None:
        super().__init__(fun, space, budget, memory, target)
        self.derivative, self.is_of_parameters = derivative, is_of_parameters
        if derivative.function is not None:
            self.equip(derivative.function)
        self.residuals: Function | None = None  # Those of a fit: see `Fit.scaled`.
        # While values also come from residuals: "given" by a fit, or "noticed" in `fun`.
        self.squares = ""
        self.first_noise = 0.0  # How much two calls at the start differed, beyond rounding.
        self.screens: bool | None = None  # Whether `fun` runs with autograd off, once tried.
        self.start_grad = torch.full_like(space.x0, math.nan)  # (problems, n) by `inspect_start`
        self.start_value = self.start_grad[:, 0]  # (problems,) likewise
        # (problems,) how often a best point was set aside, as it had won by its rounding error.
        self.rejections = np.zeros(space.problems, dtype=np.int64)
        self._unraised: Tensor | None = None  # The values of a careful call, until it is offered.

    @property
    def functions(self) -> list[Batched]:
        """The user's functions that this gate calls, with `fun` first."""
        given = self.fun, self.derivative.function, *self.constraint_functions
        return [item for item in given if item is not None]

    @property
    def is_sum_of_squares(self) -> bool:
        """Whether that is known, so that the value cannot fall without limit."""
        return self.residuals is not None or bool(self.squares)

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
        """`evaluate` for points inside the box, which must not be changed in place afterwards.

        The results are tensors or NumPy arrays, as `x` is. `rough` allows forward differences.
        """
        view, points = namespace(x).view, as_tensor(x)
        if self.derivative.is_differenced:
            f, g = self._differenced(points, tags, rough)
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
        x = self.space.project(x, tags)
        return Evaluation(x, *self.run(self.unranked, ((), (self.space.n,)), x, tags))

    def measure(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """(lanes,) new values of `fun` itself at `x`, and their `traced_error`."""

        def kernel(x: Tensor, tags: LaneTags) -> tuple[Tensor]:
            leaf = x.detach().clone().requires_grad_(self.derivative.by_autograd)
            value, grad = self.charged(x, self.fun.true_call(self.job, leaf, tags), tags)
            # A true call may round lower than a batch did, and the result reports the lowest value.
            if self.job is not Job.OUTPUT and not self._is_careful(tags):
                self.record(x, value, grad, tags)
            return (value,)

        return self.run(kernel, ((),), x, tags)[0], self.traced_error(x, tags)

    def traced_error(self, x: Tensor, tags: LaneTags, after_kinks: bool = False) -> Tensor:
        """(lanes,) rounding errors by the graph of the best point; NaN where that cannot serve."""
        first, call = tags.take(slice(1)), None
        if self.derivative.by_autograd:
            call = self.graph_at(first.gather(self.best.read().x), first)
        data = self.fun.data_of(tags, len(x))
        return traced_error(call, x, data, self.rows_that_fit(4), after_kinks)

    def value_and_gradient(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """The kernel behind `evaluate`."""
        return self.record(x, *self.differentiate(x, tags), tags)

    def unranked(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """The kernel behind `look`. It adds no penalty, and takes no differences."""
        value, grad = self.differentiate(x, tags)
        self.record(x, value, grad, tags)
        return value, grad

    def differentiate(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """Call and charge `fun` and any gradient, or else give NaN. The caller must `record`."""
        outputs = self._caller_for(tags)(self.job, x, tags)
        if self.derivative.function is not None:
            outputs += (self.derivative.function(x, tags).detach(),)
        return self.charged(x, outputs, tags)

    def _is_careful(self, tags: LaneTags) -> bool:
        return bool(self.rejections[0] if tags.host is None else self.rejections[tags.host].any())

    def _caller_for(self, tags: LaneTags) -> Callable[[Job, Tensor, LaneTags], Outputs]:
        return self._call_carefully if self._is_careful(tags) else self.fun.run

    def _call_carefully(self, job: Job, x: Tensor, tags: LaneTags) -> Outputs:
        """True calls of `fun`, whose values in careful problems are raised by their errors."""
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
        """(lanes,) errors by `neighbours_error`, charged; infinite if the budget is too short."""

        def sampled(pairs: int) -> Tensor:
            count = 2 * pairs
            if not self.budget.has_room(tags.repeat(count + 1), (count + 1) * len(x)):
                return torch.full_like(value, math.inf)
            self.budget.charge(tags.repeat(count), count * len(x))
            return neighbours_error(self.space, self.uncounted_values, x, value, tags, pairs)

        error = sampled(2)
        # Among thousands of noisy points some seem smooth by chance, so a new best gets more pairs.
        rank, best = value + doubt(value, error, self.space.precision), self.best.read().rank
        is_leap = rank < tags.gather(best - best.abs().nan_to_num(0.0, 0.0) * _LEAP)
        if to_host(is_leap.any()):
            error = error.maximum(sampled(_PAIRS_OF_A_LEAP)).where(is_leap, error)
        return error

    def charged(self, x: Tensor, outputs: Outputs, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """Count a call of `fun`, and read its values and gradients, which are NaN if unknown."""
        value = outputs[0].detach() if outputs[0].requires_grad else outputs[0]
        self.budget.charge(tags, rows := x.shape[0])
        if len(outputs) == 1:
            return value, torch.full_like(x, math.nan)
        self.budget.njev += rows
        return value, outputs[1]

    def value_alone(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor]:
        """The kernel behind `values`: the lane's value, and that of `fun` without penalty."""
        value, grad = self.charged(x, self._caller_for(tags)(Job.OUTPUT, x, tags), tags)
        return self.record(x, value, grad, tags)[0], value

    def gradient_with_graph(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the gradient with a graph for second derivatives, and that graph's leaf."""
        leaf = x.detach().requires_grad_()
        value, grad = self.charged(x, self._caller_for(tags)(Job.GRAPH, leaf, tags), tags)
        return (*self.record(x, value, grad, tags, leaf), leaf)

    def has_native_products(self, tags: LaneTags, rows: int) -> bool:
        """Whether machine code would serve `Job.PRODUCT` on that many rows."""
        is_plain = tags.penalty is None and not self._is_careful(tags)
        return is_plain and self.fun.native(Job.PRODUCT, rows) is not None

    def graph_at(self, x: Tensor, tags: LaneTags) -> RecordedCall | None:
        """The operations that `fun` carries out at `x` (1, n); `None` if it cannot be recorded."""
        if self.footprint.fills_device(self.space.n, self.space.device):
            return None  # A recording holds every intermediate tensor at once.
        return self.fun.graph_at(self.job, x, tags)

    def is_misled_at(self, x: Tensor, tags: LaneTags) -> bool:
        """Audit at `x` (lanes, n) any back end that stands in for `fun`. True if it erred."""
        if self.fun.engine.replaced_calls:
            self.fun.audit.begin_anew()
            self.fun.run(self.job, x, tags)
        return self.fun.engine.is_doubted

    def uncounted_values(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) values from true calls of `fun`, outside the budgets."""
        leaf = x.detach().clone().requires_grad_(self.derivative.by_autograd)
        job = Job.PAIR if self.derivative.is_returned else Job.EAGER_OUTPUT
        return self.fun.true_call(job, leaf, tags)[0].detach()

    def uncounted_gradients(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n) gradients from true calls, outside the budgets."""
        if self.derivative.is_differenced:
            return differenced(self, self.uncounted_values, x, tags)[1]
        if self.derivative.function is not None:
            return self.derivative.function.true_call(Job.OUTPUT, x, tags)[0].detach()
        leaf = x.detach().requires_grad_(self.derivative.by_autograd)
        return self.fun.true_call(self.job, leaf, tags)[1].detach()

    def uncounted_error(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes,) the rounding error of `uncounted_values`, by neighbours and by the graph."""
        values = self.uncounted_values
        error = neighbours_error(self.space, values, x, values(x, tags), tags)
        return error.fmax(self.traced_error(x, tags))

    def offer(self, seen: Candidate, tags: LaneTags) -> None:
        """A careful point is ranked by its raised value, and reported with its own."""
        unraised, self._unraised = self._unraised, None
        if unraised is not None and len(unraised) == len(seen.fun):
            seen = seen._replace(fun=unraised)
        super().offer(seen, tags)

    def _differenced(self, x: Tensor, tags: LaneTags, rough: bool) -> tuple[Tensor, Tensor]:
        def plain_values(x: Tensor, tags: LaneTags) -> Tensor:
            return self.run(self.value_alone, ((), ()), self.space.project(x, tags), tags)[1]

        value, grad = differenced(self, plain_values, x, tags, rough)
        self.budget.njev += len(x)
        return self.record(x, value, grad, tags)
