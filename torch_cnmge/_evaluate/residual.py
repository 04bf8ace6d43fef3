"""Values and Jacobians of a square system of equations, on lanes."""

from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from .._backends.batched import Batched
from .._backends.caller import Job, Outputs
from .._backends.jacobians import Pullback
from .._problem.space import Space
from .._problem.tags import NO_TAGS, LaneTags
from .budget import Budget, SearchStopped
from .derivative import Derivative
from .gate import Gate
from .memory import Tracing
from .objective import Evaluation, ranked
from .probing import BUDGET_FOR_PROBES, Probe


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
        """Call `fun` plainly at the start, so that a bug surfaces as itself, and note its cost."""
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

            def charge(x: Tensor, _: Outputs) -> None:
                self.budget.charge(NO_TAGS, len(x))

            job = Job.EAGER_OUTPUT if leaf.requires_grad else Job.OUTPUT
            probe = Probe(self.fun, job, self.space, self.budget, NO_TAGS, charge)
            with suppress(SearchStopped):
                probe.choose()
            example = probe.example
        self.allow_native(self.fun, Job.OUTPUT, example, NO_TAGS)

    def evaluate(self, x: Tensor, tags: LaneTags) -> Evaluation:
        """The residual at `x` (lanes, n), after moving it inside the box."""
        x, n = self.space.project(x, tags), self.space.n
        (value,) = self.run(
            lambda part, tags: (self._call(part, tags).detach()[:, :n],), ((n,),), x, tags
        )
        return _evaluation(x, value)

    def linearise(
        self, x: Tensor, tags: LaneTags, central: bool = False
    ) -> tuple[Evaluation, Tensor]:
        """The same, and the Jacobians (lanes, n, n). Differences are forward unless `central`."""
        space, n = self.space, self.space.n
        x = space.project(x, tags)
        if self.derivative.function is not None:
            value, matrix = self.evaluate(x, tags).g, self.derivative.function(x, tags).detach()
        elif self.derivative.is_returned:
            (both,) = self.run(
                lambda *lanes: (self._call(*lanes).detach(),), ((n + n * n,),), x, tags
            )
            value, matrix = both[:, :n], both[:, n:].reshape(-1, n, n)
        elif self.derivative.by_autograd:
            return self.sums_of_rows(x, tags, torch.eye(n, dtype=x.dtype, device=x.device))
        else:
            step = space.inward(x, space.eps**0.5 * space.reach(x, tags), tags)
            value = self.evaluate(x, tags).g
            matrix = self._differences(x, tags, value, step)
            if central:  # Where one side is outside the box or the domain, the other serves.
                both = torch.stack([matrix, self._differences(x, tags, value, -step)])
                matrix = both.where(both.isfinite(), torch.nan).nanmean(0)
        return _evaluation(x, value), matrix.nan_to_num(0.0, 0.0, 0.0)

    def sums_of_rows(self, x: Tensor, tags: LaneTags, marks: Tensor) -> tuple[Evaluation, Tensor]:
        """The evaluation, and `marks` (c, n) times the Jacobians, (lanes, c, n), by autograd."""
        x, kernel = self.space.project(x, tags), partial(self._differentiate, axes=marks)
        value, sums = self.run(kernel, (x.shape[1:], marks.shape), x, tags, weight=3)
        return _evaluation(x, value), sums.nan_to_num(0.0, 0.0, 0.0)

    def _differences(self, x: Tensor, tags: LaneTags, value: Tensor, step: Tensor) -> Tensor:
        n = x.shape[1]
        there = self.evaluate((x.unsqueeze(1) + step.diag_embed()).view(-1, n), tags.repeat(n))
        taken = there.x.view(-1, n, n).diagonal(dim1=1, dim2=2) - x
        return ((there.g.view(-1, n, n) - value.unsqueeze(1)) / taken.unsqueeze(2)).mT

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
        if not value.requires_grad:  # A branch of `fun` that returns a constant.
            return value, x.new_zeros(len(x), *axes.shape)
        size = max(1, self.rows_that_fit(2) // len(x))
        pullback = Pullback(value, leaf)
        parts = [self.pull_back(pullback, part, leaf) for part in axes.split(size)]
        self.budget.nhev += rows
        return value.detach(), torch.cat(parts).transpose(0, 1)


def _evaluation(x: Tensor, value: Tensor) -> Evaluation:
    # The squares in a plain norm overflow from 2e19 in float32.
    size = value.abs().amax(1, keepdim=True).clamp_min_(torch.finfo(value.dtype).tiny)
    return Evaluation(x, ranked((value / size).norm(dim=1) * size[:, 0]), value)
