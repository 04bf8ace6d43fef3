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

_EVENTS_OF_A_SOLVER = 5000

Outputs = tuple[Tensor, ...]  # Each has one row for each lane.


class Job(Enum):
    """What a call is for."""

    OUTPUT = auto()  # What the function returns, with a graph if x has one.
    EAGER_OUTPUT = auto()  # The same, and the graph may be differentiated twice.
    VALUE = auto()  # The value, with autograd off.
    GRADIENT = auto()  # The value, detached, and its gradient.
    PAIR = auto()  # The same two, from a function that returns them side by side.
    GRAPH = auto()  # As GRADIENT, and the gradient has a graph.
    GRAM = auto()  # For a function that returns residuals: `jacobians.gram`.
    # These two take a vector v for each lane, after the data.
    PULLBACK = auto()  # What the function returns, and vᵀ times its Jacobian.
    PRODUCT = auto()  # The value, its gradient, and the Hessian times v.

    @property
    def differentiates(self) -> bool:
        """Whether its outputs are derivatives that need no graph afterwards."""
        return self in (Job.GRADIENT, Job.GRAM, Job.PULLBACK, Job.PRODUCT)

    @property
    def recorded_as(self) -> "Job":
        """The job whose tapes serve this one. The tape of a gradient gives the value too."""
        return Job.GRADIENT if self is Job.VALUE else self

    @property
    def title(self) -> str:
        """For the log, before the function's name."""
        titles = {
            Job.GRAM: "The Jacobian",
            Job.PULLBACK: "The Jacobian",
            Job.PRODUCT: "The Hessian",
        }
        return f"{titles[self]} of " if self in titles else ""

    @property
    def is_eager(self) -> bool:
        return self in (Job.EAGER_OUTPUT, Job.GRAPH)


class Caller:
    """Calls a function, works round what autograd provokes in it, and knows its domain."""

    def __init__(
        self, flat: FlatFunction, name: str, domain: Domain, takes_rows: bool, may_take_arrays: bool
    ) -> None:
        self.flat, self.name, self.domain = flat, name, domain
        self.has_graph = False  # Whether autograd has ever reached x from the value.
        self.takes_arrays = False
        self.catches = True  # Off while the starts are evaluated.
        self.first: Outputs | None = None  # Of the first call.
        self.seconds = math.inf  # Of the quickest plain call. Only `max_time` looks at it.
        self.deadline = math.inf
        self.watch: EffortLimit | None = None
        self.calls = 0  # Plain ones.
        self.skipped = 0  # Points that came after the deadline, and were given NaN.
        self.takes_rows, self._may_take_arrays = takes_rows, may_take_arrays
        self._workarounds: set[workarounds.Workaround] = set()

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def time_left(self) -> float:
        return self.deadline - time.monotonic()

    def watch_from(self, events: int, x0: Tensor, size: Tensor) -> None:
        """Limit later calls, if one near `x0` ran so much Python that it may hold a solver."""
        if events >= _EVENTS_OF_A_SOLVER and self.domain.catch != ():
            self.watch = EffortLimit(events, x0, size)

    def through(
        self, function: Callable[..., Tensor], job: Job, x: Tensor, data: Sequence[Tensor]
    ) -> Outputs:
        """One call of `function`, which is some form of `flat`."""
        while True:
            try:
                return self.attempt(function, job, x, data)
            except RuntimeError as error:
                workaround = workarounds.workaround_for(error)
                if workaround is None or workaround in self._workarounds:
                    raise
                self._workarounds.add(workaround)
                self.flat.fun = workaround(self.flat.fun)
                logger.info(
                    "`%s` is wrapped by %s: %s",
                    self.name,
                    workaround.__name__,
                    first_sentence(error),
                )

    def attempt(
        self, function: Callable[..., Tensor], job: Job, x: Tensor, data: Sequence[Tensor]
    ) -> Outputs:
        with callers_arithmetic():
            return self._with_backward(function, job, x, data)

    def _with_backward(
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
            value, slopes = self._with_backward(function, Job.GRAPH, x, data[:-1])
            return value, slopes.detach(), Pullback(slopes, x)(data[-1])
        value = function(x, *data)
        if job in (Job.OUTPUT, Job.EAGER_OUTPUT):
            return (value,)
        if job is Job.PAIR:
            return value[..., 0].detach(), value[..., 1:].detach()
        if job is Job.GRAM:
            return gram(value.detach(), jacobian(value, x))
        grad = None
        if value.requires_grad:
            # A scalar needs no `grad_outputs`, whose first use imports SymPy.
            (grad,) = torch.autograd.grad(
                value.sum() if value.ndim else value,
                x,
                create_graph=job is Job.GRAPH,
                allow_unused=True,
            )
        self.has_graph |= grad is not None
        # A branch of the function may return a constant.
        return value.detach(), torch.zeros_like(x) if grad is None else grad

    def plain(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        """The call that the user would make, at `x` (1, n). NaN outside the domain."""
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
        """`plain`, unless the time is up."""
        if self.first is None or not self.is_late:
            return self.plain(job, x, data)
        self.skipped += 1
        return self.nothing(job, x)

    def nothing(self, job: Job, x: Tensor) -> Outputs:
        """Outputs of NaN for `x` (lanes, n), with a graph where the caller expects one."""
        assert self.first is not None
        shape = self.first[0].shape[1:]
        source = x if job in (Job.OUTPUT, Job.EAGER_OUTPUT) else x.detach()
        value = (source[:, 0] * math.nan).view(-1, *[1] * len(shape)).expand(-1, *shape).clone()
        if job in (Job.GRADIENT, Job.PAIR, Job.GRAPH, Job.PULLBACK):
            return value, torch.full_like(source, math.nan)
        if job is Job.PRODUCT:
            return value, torch.full_like(source, math.nan), torch.full_like(source, math.nan)
        if job is Job.GRAM:
            return value, source.new_full((*x.shape, x.shape[1] + 1), math.nan)
        return (value,)

    def row(self, x: Tensor, *data: Tensor) -> Tensor:
        """`flat` at `x` (1, n)."""
        if self.takes_rows:
            return self.flat(x, *data)
        return self.flat(x.squeeze(0), *(t[0] for t in data), is_plain=True).unsqueeze(0)

    def one_draw(self, x: Tensor, *data: Tensor) -> Tensor:
        """`flat` at `x` (n,), with no lane axis and no mean over draws: what a tape records."""
        if self.takes_rows:
            return self.flat.once(x.unsqueeze(0), *(t.unsqueeze(0) for t in data))[0]
        return self.flat.once(x, *data)

    def _with_arrays(
        self, job: Job, x: Tensor, data: Sequence[Tensor], error: Exception
    ) -> Outputs:
        """The first call refused tensors with `error`, which stands unless arrays work."""
        self.flat.fun = workarounds.on_arrays(self.flat.fun)
        try:
            outputs = self.attempt(self.row, job, x, data)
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
    return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))
