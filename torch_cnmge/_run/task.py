"""A checked description of what was asked for, and the gates that are made from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from .._backends.batched import Batched
from .._backends.caller import Job
from .._backends.domain import Domain
from .._backends.engine import Choice, Engine
from .._backends.function import FlatFunction, Reader
from .._backends.true_calls import Mode
from .._evaluate import Curvature, Objective
from .._evaluate.budget import Budget
from .._evaluate.derivative import AUTOGRAD, DIFFERENCES, RETURNED, Derivative
from .._evaluate.inspection import inspect_start
from .._evaluate.memory import default_memory
from .._local.constrained.constraints import ConstraintSet
from .._local.constrained.objective import ConstrainedObjective
from .._options import Options
from .._problem.bounds import Box
from .._problem.constraints import Constraint
from .._problem.draws import Draws
from .._problem.fitting import Fit
from .._problem.layout import Layout
from .._problem.module import ModuleStandIn
from .._problem.outputs import read_gradient, read_hessian, read_pair, read_value, split_pair
from .._problem.space import Space, Units
from .._problem.starts import GivenStarts
from .._trees import Function, map_tensors


@dataclass(frozen=True)
class Task:
    """One problem or a batch of them, checked and flattened. Nothing has been evaluated yet."""

    fun: Function
    jac: Function | str | bool | None
    hess: Function | str | None
    constraints: tuple[Constraint, ...]  # Their `args` are as the field below.
    layout: Layout
    module: ModuleStandIn | None
    is_batch: bool
    x0: Tensor  # (problems, n)
    box: Box | None
    target: Tensor | None  # (problems,)
    args: tuple[Any, ...]  # In a batch, each tensor is (problems, ...).
    method: str
    mode: Mode
    engine: Choice
    compile: bool  # With `torch.compile`.
    gtol: float | None
    max_evals: float
    deadline: float
    patience: float | None
    seed: int
    options: Options
    domain: Domain
    draws: Draws | None
    starts: GivenStarts
    callback: Callable[[Any], Any] | None
    progress: bool | None
    warned: set[str] = field(default_factory=set)  # The topics of the warnings given so far.
    fit: Fit | None = None  # If `fun` is its sum of squares.
    is_fresh: bool = False  # Whether the mean of `fun` over ever new samples is minimised.
    may_be_fresh: bool = False  # Whether it is, if `fun` turns out to draw.
    batches: Any = None
    batch: tuple[Any, ...] = ()  # The first of `batches`, once it has been drawn.
    score: Function | None = None
    is_likelihood: bool = False  # Whether `fun` is a negative log-likelihood.
    is_of_parameters: bool = False  # Whether `x0` is what an optimiser would train.
    kept_for_errors: int = 0  # Evaluations beyond `max_evals`, for the covariance of the answer.
    units: Units | None = None  # Measured by an earlier search, in place of those of `x0`.
    spent: Tensor | None = None  # (problems,) on the host: the evaluations made before the search

    @property
    def memory(self) -> float:
        return self.options.max_memory or default_memory(self.layout.device)

    @property
    def has_errors(self) -> bool:
        return self.fit is not None or self.is_likelihood

    @property
    def value_function(self) -> Function:
        """`fun`, without the gradient that it returns under jac=True."""
        return _part_of(self.fun, 0) if self.jac is True else self.fun

    @property
    def gradient_function(self) -> Function | None:
        """The user's own gradient, as a function by itself."""
        if self.jac is True:
            return _part_of(self.fun, 1)
        return self.jac if callable(self.jac) else None

    def map_args(self, change: Callable[[Tensor], Tensor]) -> "Task":
        """With `change` applied to each tensor in `args`, and then in each constraint's."""
        args = map_tensors(change, self.args)
        constraints = (replace(c, args=map_tensors(change, c.args)) for c in self.constraints)
        return replace(self, args=args, constraints=tuple(constraints))

    def map_parameters(self, change: Callable[[Tensor], Tensor]) -> "Task":
        """`map_args`, and then the same for the limits of the constraints and for the box."""
        task = self.map_args(change)
        constraints = tuple(
            replace(c, lower=map_tensors(change, c.lower), upper=map_tensors(change, c.upper))
            for c in task.constraints
        )
        return replace(task, constraints=constraints, box=map_tensors(change, self.box))

    def parameters(self) -> list[Tensor]:
        """The tensors that `map_parameters` visits, in its order."""
        tensors: list[Tensor] = []

        def note(tensor: Tensor) -> Tensor:
            tensors.append(tensor)
            return tensor

        self.map_parameters(note)
        return tensors

    def detached(self) -> "Task":
        """Without graphs, as a search needs it."""
        return self.map_parameters(lambda t: t.detach() if t.requires_grad else t)

    def unconstrained(self) -> "Task":
        return replace(self, constraints=())

    def with_constants_at(self, x: Tensor) -> "Task":
        """With equal bounds that hold `ModuleStandIn.constants` as they are in `x` (problems, n).

        Some of the constants are signs. A search may flip a sign, but a derivative must not.
        """
        constants = None if self.module is None else self.module.constants(self.layout)
        if constants is None:
            return self
        ends = self.box or (-math.inf, math.inf)
        return replace(self, box=Box(*(x.where(constants, end) for end in ends)))

    def part(self, problems: slice | Tensor) -> "Task":
        """Some of the problems of a batch."""
        if not self.is_batch:
            return self
        return replace(
            self.map_args(lambda tensor: tensor[problems]),
            x0=self.x0[problems],
            box=self.box and Box(*(end.expand_as(self.x0)[problems] for end in self.box)),
            target=None if self.target is None else self.target[problems],
            starts=self.starts.part(problems),
            spent=None if self.spent is None else self.spent[problems],
        )

    def unlimited(self) -> "Task":
        """For evaluations outside the search and its budgets."""
        limits: Any = {"max_evals": math.inf, "deadline": math.inf, "target": None}
        return replace(self, **limits, spent=None, engine="torch", compile=False)

    def refuse_constraints(self, error: Exception) -> None:
        if self.constraints:
            raise error

    def batched(self, fun: Function, name: str, read: Reader, args: Any = None) -> Batched:
        """One of the user's functions, ready to be called on lanes. A constraint has own `args`."""
        is_black_box = name == "hess" or (self.jac is not None and name != "constraints")
        fun = fun if self.module is None else self.module.wrap(fun)
        given = (self.args, self.draws, self.batch) if args is None else (args, None, ())
        batched = Batched(
            FlatFunction(fun, read, self.layout, *given),
            name,
            self.domain,
            args_by_problem=self.is_batch,
            mode=self.mode,
            engine=Engine(self.engine),
            compile=self.compile and name == "fun",
            may_take_arrays=is_black_box and self.module is None,
            warned=self.warned,
        )
        batched.caller.deadline = self.deadline
        return batched

    def with_derivative(self, read: Reader, read_jac: Reader) -> tuple[Batched, Derivative]:
        """`fun`, and where its first derivative comes from."""
        if self.jac is True:
            fun = self.batched(self.fun, "fun", partial(read_pair, read, read_jac))
            fun.flat.ends_in_gradient = self.layout.has_charts
            return fun, RETURNED
        fun = self.batched(self.fun, "fun", read)
        if callable(self.jac):
            jac = self.batched(self.jac, "jac", read_jac)
            jac.flat.ends_in_gradient = self.layout.has_charts
            return fun, Derivative(Job.OUTPUT, jac)
        return fun, AUTOGRAD if self.jac is None else DIFFERENCES

    def space(self) -> Space:
        space = Space(self.x0, self.box, self.layout.eps)
        if self.units is not None:
            space.size, space.origin = self.units
        return space

    def budget(self) -> Budget:
        budget = Budget(len(self.x0), self.max_evals, self.deadline)
        budget.spent += 0 if self.spent is None else self.spent.numpy()
        return budget

    def objective(self) -> Objective:
        """A new gate, which has not called `fun` yet."""
        layout, space = self.layout, self.space()
        fun, jac = self.with_derivative(partial(read_value, layout), partial(read_gradient, layout))
        parts = fun, space, self.budget(), self.memory, jac, self.target, self.is_of_parameters
        if not self.constraints:
            objective = Objective(*parts)
            if self.fit is not None:
                scaled = self.fit.scaled
                objective.residuals = scaled if self.module is None else self.module.wrap(scaled)
            return objective
        constraints = ConstraintSet(
            self.constraints, self.batched, layout, space, self.options.constraint_tol
        )
        return ConstrainedObjective(constraints, *parts)

    def open(self, checked: bool = False, leaves_draws: bool = False) -> Curvature:
        """Build the gate, and evaluate the starts. The gate is the `objective` of the result."""
        objective, source = self.objective(), self.hess or "auto"
        inspect_start(objective, checked=checked, leaves_draws=leaves_draws)
        if callable(source):
            return Curvature(
                objective, self.batched(source, "hess", partial(read_hessian, self.layout))
            )
        return Curvature(objective, source)  # type: ignore[arg-type]


def _part_of(fun: Function, place: int) -> Function:
    return lambda *args: split_pair(fun(*args))[place]
