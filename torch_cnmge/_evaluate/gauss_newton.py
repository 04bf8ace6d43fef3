"""The Gauss-Newton matrix 2 JᵀJ of a sum of squares, in the place of its Hessian."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, as_tensor, namespace, to_host, viewed
from .._backends.batched import Batched
from .._backends.caller import Job, Outputs
from .._backends.function import FlatFunction
from .._backends.jacobians import Pullback, gram, jacobian, pushforward
from .._problem.outputs import flatten_output
from .._problem.tags import LaneTags
from .._status import logger
from .._trees import Function
from .budget import SearchStopped
from .curvature import Curvature, Product
from .differences import forward_jacobian
from .noticing import OtherBranch, notice
from .objective import Evaluation, Objective
from .probing import Probe, charging
from .ranking import ranked

# Where the Jacobian comes from. With "products", only its products with vectors are formed.
Source = Literal["autograd", "returned", "differences", "products"]

_DISTANCES = (0.03, -0.1)  # From x0 to the points where `fun` is examined, in `Space.reach`.
_MOST_NOTICED, _LARGEST_DENSE = 256, 2000  # Numbers of variables.
_ROWS_OF_A_PASS = 1.5  # This many rows of J cost as much as one gradient.


class GaussNewton(Curvature):
    """Calls the residuals r in place of `fun` = rᵀr + `constant`, and tells the gate each value."""

    fun: Batched  # Gives the residuals. `_first_call` makes it.

    def __init__(self, objective: Objective, points: Tensor, problem: int) -> None:
        """`fun` is examined at `points` (any, n) of one problem. The first point is the start."""
        super().__init__(objective)
        self._points, self._problem = points, problem
        self._tags = objective.lane_of(problem)
        self._residuals: Function | None = objective.residuals  # Or else `_read` looks for them.
        self.constant, self.m = 0.0, 0  # m is the number of residuals.
        self.holds = True  # False once a call has taken a branch with other squares.
        self.jacobians: Source = "autograd"

    @staticmethod
    def of(objective: Objective) -> "GaussNewton | None":
        """For a fit, or an objective that is noticed to be a sum of squares; otherwise `None`."""
        space, is_given = objective.space, objective.residuals is not None
        is_plain = objective.derivative.by_autograd and not objective.fun.is_compiled
        if not is_given and not (is_plain and space.n <= _MOST_NOTICED):
            return None
        usable = np.flatnonzero(to_host(objective.start_value.isfinite()))
        if len(usable) == 0:
            return None
        problem = int(usable[0])
        tags, x0 = objective.lane_of(problem), space.x0[problem, None]
        pattern = space.either_side(x0, _DISTANCES, tags)[0, :, 0]
        points = torch.cat([x0, objective.best.read().x[problem, None], pattern])
        found = GaussNewton(objective, space.project(points, tags.repeat(len(points))), problem)
        if not (found._read(counted=True) and found._prepare()):
            return None
        objective.squares = "given" if is_given else "noticed"
        objective.budget.reserved = 1  # For `Confirmed`, which compares the best value with `fun`.
        logger.info("`fun` is a sum of %d squares, with Jacobians by %s.", found.m, found.jacobians)
        return found

    @property
    def gradients(self) -> int:
        """About how many gradients cost as much as one matrix."""
        n = self.objective.space.n
        if self.jacobians == "differences":
            return -(-(n + 1) // self.objective.evals_per_gradient)
        return 1 + int(min(n, self.m) / _ROWS_OF_A_PASS)

    @property
    def entries(self) -> int:
        """The numbers that a lane holds, apart from those that the gate's chunks account for."""
        return 4 * (self.objective.space.n + 1) * self.m * (self.jacobians == "differences")

    def on(self, objective: Objective) -> "GaussNewton":
        """A copy on another gate, whose `fun` stands for the residuals."""
        twin = copy.copy(self)
        twin.objective, twin.fun = objective, objective.fun
        return twin

    def dense(
        self, x: Array, tags: LaneTags, *, precise: bool = False, step: Array | None = None
    ) -> tuple[Evaluation, Array]:
        objective, n = self.objective, self.objective.space.n
        if objective.fun.mode == "loop" and self.fun.mode != "loop":
            self.fun.fall_back(None)  # What broke batches of `fun` breaks those of its residuals.
        if self.holds:
            try:
                f, g, matrix = self._matrices(as_tensor(x), tags)
                f, g, matrix = viewed(namespace(x), (ranked(f), g, matrix))
                return Evaluation(x, f, g), matrix
            except OtherBranch:
                self.holds = False
        return objective.evaluate(x, tags), namespace(x).full(x, (len(x), n, n), 0.0)

    def _matrices(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, ...]:
        if self.jacobians == "differences":
            space = self.objective.space
            moved = space.neighbour(x, space.precision.half * space.reach(x, tags), tags)
            residuals, rows = forward_jacobian(self._residuals_at, x, moved, tags)
            return self._recorded(x, tags, gram(residuals, rows.nan_to_num(0.0, 0.0, 0.0)))
        shapes = (), x.shape[1:], x.shape[1:] * 2
        return self.objective.run(self._kernel, shapes, x, tags, weight=self._weight)

    @property
    def is_exact(self) -> bool:
        """Whether J itself can be formed, to the precision of the dtype."""
        return self.jacobians in ("autograd", "returned")

    def factorised(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Tensor]:
        """The evaluation at `x`, and (lanes, n, n + 1) the first rows of R, where [J r] = Q R."""
        n, objective = x.shape[1], self.objective

        def kernel(x: Tensor, tags: LaneTags) -> tuple[Tensor, ...]:
            if self.jacobians == "returned":
                both = self.fun(x, tags).detach().unflatten(1, (-1, self.m))
            else:
                residuals = self.fun(leaf := x.detach().requires_grad_(), tags, eager=True)
                both = torch.cat([jacobian(residuals, leaf), residuals.detach().unsqueeze(1)], 1)
            f, g, _ = self._recorded(x, tags, gram(both[:, -1], both[:, :-1]))
            tall = torch.cat([both.mT, both.new_zeros(len(x), max(n - self.m, 0), n + 1)], dim=1)
            return f, g, torch.linalg.qr(tall, mode="r").R[:, :n]

        f, g, triangle = objective.run(kernel, ((), (n,), (n, n + 1)), x, tags, self._weight)
        return Evaluation(x, ranked(f), g), triangle

    def operator(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Product]:
        objective, leaf = self.objective, x.detach().requires_grad_()
        if not objective.budget.has_room(tags, len(x)):
            return objective.evaluate(x, tags), torch.clone
        objective.budget.check()
        residuals = self.fun(leaf, tags, eager=True)
        back, forth = Pullback(residuals, leaf), pushforward(residuals, leaf)
        residuals = residuals.detach()
        outputs = residuals.square().sum(1) + self.constant, 2 * back(residuals)
        f, g = objective.record(x, *objective.charged(x, outputs, tags), tags)

        def product(v: Tensor) -> Tensor:
            objective.budget.check_clock()
            objective.budget.nhev += len(v)
            return 2 * back(forth(v))

        return Evaluation(x, f, g), product

    @property
    def _weight(self) -> int:
        """The memory of one Jacobian, in that of gradients."""
        return 2 + min(self.objective.space.n, self.m)

    @property
    def job(self) -> Job:
        return Job.GRAM if self.jacobians == "autograd" else Job.OUTPUT

    def _kernel(self, x: Tensor, tags: LaneTags) -> tuple[Tensor, ...]:
        outputs = self.fun.run(self.job, x, tags)
        if self.jacobians == "returned":
            both = outputs[0].detach().unflatten(1, (-1, self.m))
            outputs = gram(both[:, -1], both[:, :-1])
        return self._recorded(x, tags, outputs)

    def _recorded(self, x: Tensor, tags: LaneTags, outputs: Outputs) -> tuple[Tensor, ...]:
        """Count the `outputs` of `gram`, and tell the gate. Returns f, 2 Jᵀr and 2 JᵀJ."""
        budget = self.objective.budget
        budget.njev += len(x)
        if self.jacobians != "differences":  # Differences are charged point by point.
            budget.charge(tags, len(x))
            budget.nhev += len(x) * (self.gradients - 1)
        block = 2 * outputs[1]
        f, g = self.objective.record(x, outputs[0] + self.constant, block[:, :, -1].clone(), tags)
        return f, g, block[:, :, :-1].contiguous()

    def _residuals_at(self, x: Tensor, tags: LaneTags) -> Tensor:
        def kernel(x: Tensor, tags: LaneTags) -> tuple[Tensor]:
            residuals = self.fun(x, tags).detach()
            self.objective.budget.charge(tags, len(x))
            return (residuals,)

        return self.objective.run(kernel, ((self.m,),), x, tags)[0]

    def _read(self, counted: bool) -> bool:
        """Find the function that gives the residuals. Returns whether there is one."""
        if self._residuals is not None:
            return True
        own = self.objective.fun
        points, data = list(self._points.split(1)), own.data_of(self._tags, 1)
        if own.mode != "vectorized":
            points, data = list(self._points), [t[0] for t in data]
        if to_host((points[1] == points[0]).all()):  # The best point is still the start.
            del points[1]
        with suppress(Exception):  # The search's own calls will show any fault in `fun`.
            form = notice(own.flat, self._counted(points) if counted else points, data)
            if form is not None:
                self._residuals, self.constant = form.residuals, form.constant
        return self._residuals is not None

    def _counted(self, points: list[Tensor]) -> Iterator[Tensor]:
        """Charges each point as it is taken, since `notice` may stop early."""
        for x in points:
            self.objective.budget.check()
            self._charge_one()
            yield x

    def _first_call(self) -> Outputs:
        """Make `self.fun` anew from the residuals, and call it at the start."""
        own, mode = self.objective.fun, self.objective.fun.mode
        assert self._residuals is not None
        layout = own.flat.layout

        def read(output: Any, lead: tuple[int, ...]) -> Tensor:
            return flatten_output(output, "fun", layout, lead)

        self.fun = Batched(
            FlatFunction(self._residuals, read, layout, own.flat.args),
            own.name,
            own.caller.domain,
            args_by_problem=bool(own.problem_data),
            mode=mode if mode in ("loop", "vectorized") else "vmap",
            engine=own.engine,
            may_take_arrays=own.caller.takes_arrays,
            warned={"loop"},  # `fun` itself has given any warning.
        )
        caller, self.fun.box = self.fun.caller, own.box
        caller.deadline = own.caller.deadline
        outputs = caller.plain(self.job, self._points[:1], self.fun.data_of(self._tags, 1))
        caller.watch = own.caller.watch
        return outputs

    def _prepare(self) -> bool:
        """Choose the source of Jacobians and the mode of calls, and check both against `fun`."""
        objective, space, own = self.objective, self.objective.space, self.objective.fun
        is_given = objective.residuals is not None
        self.jacobians = "returned" if objective.derivative.is_returned else "differences"
        try:
            entries = self._first_call()[0].shape[1]
            self._charge_one()
            self.m = entries // (space.n + 1) if objective.derivative.is_returned else entries
            fits = objective.memory / 3 > objective.bytes_per_point * self._weight
            if space.n > _LARGEST_DENSE or not fits:
                self.jacobians = "products"
                return is_given and objective.derivative.by_autograd and self._has_products()
            # A tape of the Jacobian would take several times as long to record as that of r.
            wants_autograd = objective.derivative.by_autograd and not own.is_unproven
            if wants_autograd and not self._has_autograd():
                self.jacobians = "differences"
                self._first_call()
                self._charge_one()
            self._choose_mode()
            return (is_given or self._matches_starts()) and self._is_in_range()
        except SearchStopped:
            raise
        except Exception:
            if is_given:
                raise
            return False

    def _has_autograd(self) -> bool:
        """Whether autograd's 2 Jᵀr is the gradient. A custom backward may not allow that."""
        self.jacobians = "autograd"
        self._charge_one()
        try:
            block = self._first_call()[1][0]
        except RuntimeError:
            return False
        wanted, f = self.objective.start_grad[self._problem], self.fun.caller.first
        assert f is not None
        size = (block.diagonal() * f[0]).sqrt() + wanted.abs()  # By Cauchy and Schwarz.
        is_wrong = (2 * block[:, -1] - wanted).abs() > size * self.objective.space.precision.loose
        return not to_host(is_wrong.any())

    def _is_in_range(self) -> bool:
        """Whether JᵀJ neither overflows nor vanishes, as it can in float32."""
        space = self.objective.space
        if space.dtype == torch.float64:
            return True
        _, g, matrix = self._matrices(self._points[:1], self._tags)
        diagonal, limits = matrix[0].diagonal(), torch.finfo(space.dtype)
        is_fine = (diagonal < limits.max * space.eps) & (diagonal > limits.tiny / space.eps)
        return bool(to_host((is_fine | (g[0] == 0)).all()))

    def _has_products(self) -> bool:
        with suppress(RuntimeError):
            here, product = self.operator(self._points[:1], self._tags)
            return bool(to_host((product(here.g) * here.g).sum() > 0))
        return False

    def _choose_mode(self) -> None:
        own, fun, budget, tags = self.objective.fun, self.fun, self.objective.budget, self._tags
        if not fun.is_chosen:
            probe = Probe(fun, self.job, self.objective.space, budget, tags, charging(budget, tags))
            probe.choose(tape=own.mode == "tape", direct=own.mode == "direct")
        if own.example and self.jacobians != "returned":
            fun.example = own.example

    def _matches_starts(self) -> bool:
        """Whether the residuals give `fun`'s values in every problem, and on several rows.

        The weights were read in one problem, and on one row.
        """
        objective, space = self.objective, self.objective.space
        if space.problems == 1 and self.fun.mode != "vectorized":
            return True
        x, wanted = space.x0, objective.start_value
        tags = objective.tags_of(np.arange(space.problems))
        if space.problems == 1:
            x = self._points[[0, -1]]
            wanted = objective.evaluate(x, tags).f

        def kernel(x: Tensor, tags: LaneTags) -> tuple[Tensor]:
            objective.budget.charge(tags, len(x))
            leaf = x.detach().requires_grad_()
            return (self.fun(leaf, tags, eager=True).detach().square().sum(1) + self.constant,)

        (found,) = objective.run(kernel, ((),), x, tags, weight=2)
        size = wanted.abs() + abs(self.constant)
        return not to_host(((found - wanted).abs() > size * space.precision.tight).any())

    def _charge_one(self) -> None:
        self.objective.budget.charge(self._tags, 1)

    def state_dict(self) -> dict[str, Any]:
        sizes = [self._problem, self.m, self.jacobians, self.holds]
        return {"points": self._points.cpu(), "sizes": sizes, "mode": self.fun.state_dict()}

    @staticmethod
    def from_state(objective: Objective, state: dict[str, Any]) -> "GaussNewton | None":
        (problem, *sizes), space = state["sizes"], objective.space
        found = GaussNewton(objective, state["points"].to(space.device), problem)
        found.m, found.jacobians, found.holds = sizes
        if not found._read(counted=False):
            return None
        found._first_call()
        found.fun.load_state_dict(state["mode"], space.size[:1])
        return found
