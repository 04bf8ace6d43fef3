"""Values and Jacobians of a square system of equations, on lanes."""

from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from .._backends.batched import Batched
from .._backends.caller import Job
from .._problem.space import Space
from .._problem.tags import NO_TAGS, LaneTags
from .budget import Budget, SearchStopped
from .derivative import Derivative
from .differences import forward_jacobian
from .gate import Gate
from .memory import Tracing
from .objective import Evaluation
from .probing import BUDGET_FOR_PROBES, Probe, charging
from .ranking import ranked


class Residual(Gate):
    """The gate to a system. In an `Evaluation`, `g` is the residual and `f` its norm."""

    def __init__(
        self, fun: Batched, space: Space, budget: Budget, memory: float, derivative: Derivative
    ) -> None:
        super().__init__(fun, space, budget, memory)
        self.derivative = derivative

    @property
    def is_supplied(self) -> bool:
        """Whether the Jacobians are the user's own."""
        return self.derivative.function is not None or self.derivative.is_returned

    def inspect(self) -> None:
        """Call `fun` plainly at the start, so that a bug has a plain traceback. Note the cost."""
        leaf = self.space.x0.clone().requires_grad_(self.derivative.by_autograd)
        with Tracing(self.footprint, leaf):
            value = self._call(leaf, NO_TAGS)
        if self.derivative.by_autograd and not value.requires_grad:
            raise ValueError(
                "`fun` returned a residual with no gradient. Build it from torch operations on "
                "its argument, or pass jac='finite-difference' or your own `jac`."
            )
        example = self.space.x0
        if not self.fun.is_chosen and self.budget.max_evals >= BUDGET_FOR_PROBES:
            job = Job.EAGER_OUTPUT if leaf.requires_grad else Job.OUTPUT
            charge = charging(self.budget, NO_TAGS)
            probe = Probe(self.fun, job, self.space, self.budget, NO_TAGS, charge)
            with suppress(SearchStopped):
                probe.choose()
            example = probe.example
        self.allow_native(self.fun, Job.OUTPUT, example, NO_TAGS)

    def evaluate(self, x: Tensor, tags: LaneTags) -> Evaluation:
        """The residual at `x` (lanes, n), after moving it inside the box."""
        x = self.space.project(x, tags)
        return _evaluation(x, self._residuals(x, tags))

    def linearise(
        self, x: Tensor, tags: LaneTags, central: bool = False
    ) -> tuple[Evaluation, Tensor]:
        """The evaluation and the Jacobians (lanes, n, n). Differences are forward or `central`."""
        space, n = self.space, self.space.n
        x = space.project(x, tags)
        if self.derivative.function is not None:
            value, matrix = self.evaluate(x, tags).g, self.derivative.function(x, tags).detach()
        elif self.derivative.is_returned:
            both = self._outputs(x, tags)
            value, matrix = both[:, :n], both[:, n:].reshape(-1, n, n)
        elif self.derivative.by_autograd:
            return self.sums_of_rows(x, tags, torch.eye(n, dtype=x.dtype, device=x.device))
        else:
            step = space.inward(x, space.precision.half * space.reach(x, tags), tags)
            ends = (space.project(x + side * step, tags) for side in (1, -1)[: 1 + central])
            sides = [forward_jacobian(self._residuals, x, moved, tags) for moved in ends]
            # Where one side is outside the box or the domain, the other side serves alone.
            both = torch.stack([rows.mT for _, rows in sides])
            value, matrix = sides[0][0], both.where(both.isfinite(), torch.nan).nanmean(0)
        return _evaluation(x, value), matrix.nan_to_num(0.0, 0.0, 0.0)

    def sums_of_rows(self, x: Tensor, tags: LaneTags, marks: Tensor) -> tuple[Evaluation, Tensor]:
        """The evaluation, and `marks` (c, n) times the Jacobians, (lanes, c, n), by autograd."""
        x, kernel = self.space.project(x, tags), partial(self._differentiate, axes=marks)
        value, sums = self.run(kernel, (x.shape[1:], marks.shape), x, tags, weight=3)
        return _evaluation(x, value), sums.nan_to_num(0.0, 0.0, 0.0)

    def _residuals(self, x: Tensor, tags: LaneTags) -> Tensor:
        return self._outputs(x, tags)[:, : self.space.n]

    def _outputs(self, x: Tensor, tags: LaneTags) -> Tensor:
        """(lanes, n) residuals, followed by the flat Jacobians if `fun` returns those too."""
        size = self.space.n * (1 + self.space.n * self.derivative.is_returned)
        return self.run(lambda *lanes: (self._call(*lanes).detach(),), ((size,),), x, tags)[0]

    def _call(self, x: Tensor, tags: LaneTags) -> Tensor:
        value = self.fun(x, tags, eager=x.requires_grad)
        self.budget.charge(tags, len(x))
        return value

    def _differentiate(self, x: Tensor, tags: LaneTags, axes: Tensor) -> tuple[Tensor, Tensor]:
        rows = len(x) * len(axes)
        if rows <= self.rows_that_fit() and self.fun.native(Job.PULLBACK, rows):
            values, sums = self.fun.run_along(Job.PULLBACK, x, tags, axes)
            self.budget.charge(tags, len(x))
            self.budget.nhev += rows
            return values, sums
        leaf = x.detach().requires_grad_()
        value = self._call(leaf, tags)
        return value.detach(), self.pull_back(value, leaf, axes)


def _evaluation(x: Tensor, value: Tensor) -> Evaluation:
    # The squares in a plain norm overflow from 2e19 in float32.
    size = value.abs().amax(1, keepdim=True).clamp_min_(torch.finfo(value.dtype).tiny)
    return Evaluation(x, ranked((value / size).norm(dim=1) * size[:, 0]), value)
