"""Single calls of one of the user's functions, with or without a backward pass."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from enum import Enum, auto

import torch
from torch import Tensor

from .._arrays import callers_arithmetic
from .._graph.authorship import first_sentence
from .._status import logger
from . import workarounds
from .domain import Domain
from .effort import EffortLimit, Runaway
from .function import FlatFunction
from .jacobians import Pullback, gram, jacobian
from .shielding import shielded

Outputs = tuple[Tensor, ...]  # Each has one row for each lane.


class Job(Enum):
    """What a call computes."""

    OUTPUT = auto()  # What the function returns, with autograd's graph if x requires a gradient.
    EAGER_OUTPUT = auto()  # As OUTPUT, and the graph may be differentiated twice.
    VALUE = auto()  # The value, with autograd off.
    GRADIENT = auto()  # The value and its gradient.
    GRAPH = auto()  # As GRADIENT, and the gradient may be differentiated again.
    PAIR = auto()  # The value and the gradient of a function that returns them side by side.
    GRAM = auto()  # For a function that returns residuals: see `jacobians.gram`.
    # The next two take a vector v for each lane, after the data.
    PULLBACK = auto()  # What the function returns, and vᵀ times its Jacobian.
    PRODUCT = auto()  # The value, its gradient, and the Hessian times v.

    @property
    def differentiates(self) -> bool:
        """Whether autograd makes some of the outputs, and the caller needs no graph of them."""
        return self in (Job.GRADIENT, Job.GRAM, Job.PULLBACK, Job.PRODUCT)

    @property
    def recorded_as(self) -> "Job":
        """The job whose tapes serve this one. The tape of a gradient gives the value too."""
        return Job.GRADIENT if self is Job.VALUE else self

    @property
    def is_eager(self) -> bool:
        """Whether the caller needs autograd's graph, which only a true call has."""
        return self in (Job.EAGER_OUTPUT, Job.GRAPH)


class Caller:
    """Calls a function, works round the errors that autograd provokes, and knows its domain."""

    def __init__(
        self, flat: FlatFunction, name: str, domain: Domain, takes_rows: bool, may_take_arrays: bool
    ) -> None:
        self.flat, self.name, self.domain = flat, name, domain
        self.takes_rows = takes_rows  # As with vectorized=True.
        self.takes_arrays = False  # Whether the function refused tensors, and gets NumPy arrays.
        self.has_graph = False  # Whether autograd has ever reached x from the value.
        self.catches = True  # Whether an error may mean "outside the domain". Not at the starts.
        self.first: Outputs | None = None  # The outputs of the first call.
        self.seconds = math.inf  # The time of the quickest plain call. Only `max_time` uses it.
        self.deadline = math.inf
        self.watch: EffortLimit | None = None  # Set if the function may hold an adaptive solver.
        self.calls = 0  # The number of plain calls.
        self.skipped = 0  # The number of points that came after the deadline, and were given NaN.
        self._may_take_arrays = may_take_arrays
        self._workarounds: set[workarounds.Workaround] = set()

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def time_left(self) -> float:
        return self.deadline - time.monotonic()

    def through(
        self, function: Callable[..., Tensor], job: Job, x: Tensor, data: Sequence[Tensor]
    ) -> Outputs:
        """Do `job` by one call of `function`, which is `flat` in some form, such as under vmap."""
        if self.domain.is_shielded and job is not Job.VALUE and not self.takes_arrays:
            function = shielded(function)
        while True:
            try:
                with callers_arithmetic():
                    return self._outputs(function, job, x, data)
            except RuntimeError as error:
                workaround = workarounds.workaround_for(error)
                if workaround is None or workaround in self._workarounds:
                    raise
                self._workarounds.add(workaround)
                self.flat.fun, why = workaround(self.flat.fun), first_sentence(error)
                logger.info("`%s` is wrapped by %s: %s", self.name, workaround.__name__, why)

    def _outputs(
        self, function: Callable[..., Tensor], job: Job, x: Tensor, data: Sequence[Tensor]
    ) -> Outputs:
        if job is Job.VALUE:
            with torch.no_grad():
                return (function(x, *data).detach(),)
        if job.differentiates and not x.requires_grad:
            x = x.detach().contiguous().requires_grad_()
        if job is Job.PULLBACK:
            value = function(x, *data[:-1])
            return value.detach(), Pullback(value, x)(data[-1])
        if job is Job.PRODUCT:
            value, grad = self._outputs(function, Job.GRAPH, x, data[:-1])
            return value, grad.detach(), Pullback(grad, x)(data[-1])
        value = function(x, *data)
        if job in (Job.OUTPUT, Job.EAGER_OUTPUT):
            return (value,)
        if job is Job.PAIR:
            return value[..., 0].detach(), value[..., 1:].detach()
        if job is Job.GRAM:
            return gram(value.detach(), jacobian(value, x))
        found = None  # A branch of the function may return a constant, which has no gradient.
        if value.requires_grad:
            # A scalar needs no `grad_outputs`, whose first use imports SymPy.
            total = value.sum() if value.ndim else value
            (found,) = torch.autograd.grad(total, x, create_graph=job.is_eager, allow_unused=True)
        if found is not None and job.is_eager:
            workarounds.skip_derivatives_of_signs(found)
        self.has_graph |= found is not None
        return value.detach(), torch.zeros_like(x) if found is None else found

    def plain(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        """The call that the user would make, at `x` (1, n). Outside the domain it gives NaN."""
        start = time.monotonic()
        self.calls += 1
        watch = self.watch if self.catches else None
        try:
            with nullcontext() if watch is None else watch.over(x, self.deadline):
                outputs = self.through(self.row, job, x, data)
        except Runaway as error:
            if not self.is_late:
                self.domain.note(error, self.name)
            return self.nothing(job, x)
        except Exception as error:
            if self.first is not None and self.catches and self.domain.excludes(error):
                self.domain.note(error, self.name)
                return self.nothing(job, x)
            if self.first is None and self._may_take_arrays and workarounds.wants_arrays(error):
                outputs = self._with_arrays(job, x, data, error)
            else:
                workarounds.explain(error, self.name, at_start=self.first is None)
                raise
        if job is not Job.VALUE:
            self.seconds = min(self.seconds, time.monotonic() - start)
        if self.first is None:
            self.first = tuple(output.detach() for output in outputs)
        return outputs

    def in_time(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        """`plain`, or NaN if the time is up."""
        if self.first is None or not self.is_late:
            return self.plain(job, x, data)
        self.skipped += 1
        return self.nothing(job, x)

    def nothing(self, job: Job, x: Tensor) -> Outputs:
        """Outputs of NaN for `x` (lanes, n), with autograd's graph where the job has one."""
        assert self.first is not None
        shape = self.first[0].shape[1:]
        source = x if job in (Job.OUTPUT, Job.EAGER_OUTPUT) else x.detach()
        value = (source[:, 0] * math.nan).view(-1, *[1] * len(shape)).expand(-1, *shape).clone()
        if job is Job.GRAM:
            return value, source.new_full((*x.shape, x.shape[1] + 1), math.nan)
        vectors = {Job.OUTPUT: 0, Job.EAGER_OUTPUT: 0, Job.VALUE: 0, Job.PRODUCT: 2}.get(job, 1)
        return value, *(torch.full_like(source, math.nan) for _ in range(vectors))

    def row(self, x: Tensor, *data: Tensor) -> Tensor:
        """`flat` at `x` (1, n)."""
        if self.takes_rows:
            return self.flat(x, *data)
        return self.flat(x.squeeze(0), *(t[0] for t in data), is_plain=True).unsqueeze(0)

    def one_draw(self, x: Tensor, *data: Tensor) -> Tensor:
        """`flat` at `x` (n,), with no lane axis and no mean over draws. A tape records this."""
        if self.takes_rows:
            return self.flat.once(x.unsqueeze(0), *(t.unsqueeze(0) for t in data))[0]
        return self.flat.once(x, *data)

    def _with_arrays(
        self, job: Job, x: Tensor, data: Sequence[Tensor], error: Exception
    ) -> Outputs:
        """The first call refused tensors with `error`. Raise it if arrays fail too."""
        self.flat.fun = workarounds.on_arrays(self.flat.fun)
        try:
            outputs = self.through(self.row, job, x, data)
        except Exception as second:
            if workarounds.involves_numpy(error):
                workarounds.add_note(error, f"Given NumPy arrays instead, it raised {second!r}.")
        else:
            self.takes_arrays = True
            return outputs
        raise error


def rows_of(x: Tensor, data: Sequence[Tensor], rows: slice | Tensor) -> tuple[Tensor, list[Tensor]]:
    return x[rows], [t[rows] for t in data]


def joined(parts: Sequence[Outputs]) -> Outputs:
    """The outputs of several calls, as those of one call on all their lanes."""
    return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))
