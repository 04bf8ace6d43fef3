"""Where the first derivative of `fun` comes from. The caller's `jac` decides that once."""

from dataclasses import dataclass

from .._backends.batched import Batched
from .._backends.caller import Job


@dataclass(frozen=True)
class Derivative:
    """One of the three constants below, or `Derivative(Job.OUTPUT, jac)` for the user's own."""

    job: Job  # What an evaluation asks of `fun`.
    function: Batched | None = None  # The user's `jac`, where that is a function.

    @property
    def by_autograd(self) -> bool:
        """Only then are there exact second derivatives, and a graph of the backward pass."""
        return self.job is Job.GRADIENT

    @property
    def is_returned(self) -> bool:
        """Whether `fun` returns the derivative beside its value."""
        return self.job is Job.PAIR

    @property
    def is_differenced(self) -> bool:
        """Whether a gradient costs many values, and is less accurate than a value."""
        return self.job is Job.OUTPUT and self.function is None


AUTOGRAD, RETURNED, DIFFERENCES = map(Derivative, (Job.GRADIENT, Job.PAIR, Job.OUTPUT))
