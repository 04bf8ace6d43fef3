"""Second derivatives on lanes: exact, differenced or the user's own."""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal

import torch
from torch import Tensor

from .._arrays import (
    Array,
    as_tensor,
    is_device_fault,
    is_out_of_memory,
    namespace,
    on_tensors,
    viewed,
)
from .._backends.batched import Batched
from .._backends.caller import Job
from .._backends.jacobians import Pullback
from .._precision import ROUNDING
from .._problem.tags import LaneTags
from .._saving import Stateful
from .._status import logger, warn
from .objective import Evaluation, Objective
from .ranking import ranked

HessianSource = Batched | Literal["auto", "exact", "finite-difference", "hvp"]
Product = Callable[[Tensor], Tensor]

_PAPER_STEP = 2e-8  # The paper's step for differencing a gradient, in float64.


class Curvature(Stateful):
    """Hessians and their products, at points that must be inside the box.

    Unless the user chose a source, Hessians are differenced, and `precise` asks for exact ones.
    """

    saved = ("exact_works",)

    def __init__(self, objective: Objective, source: HessianSource = "auto") -> None:
        self.objective, self.source = objective, source
        # Whether torch's second derivative is right; `None` until it has been tried.
        self.exact_works: bool | None = None
        self.step = _PAPER_STEP * math.sqrt(objective.space.eps / torch.finfo(torch.float64).eps)
        if objective.derivative.is_differenced:  # Differences of differences need a longer step.
            self.step = objective.space.precision.loose

    @cached_property
    def _axes(self) -> Tensor:
        space = self.objective.space
        return torch.eye(space.n, dtype=space.dtype, device=space.device)

    def on(self, objective: Objective) -> "Curvature":
        """A copy that differences the gradients of another gate."""
        twin = copy.copy(self)
        twin.objective, twin.source = objective, "finite-difference"
        return twin

    def dense(
        self, x: Array, tags: LaneTags, *, precise: bool = False, step: Array | None = None
    ) -> tuple[Evaluation, Array]:
        """The evaluation at `x` (lanes, n), and the symmetric Hessians (lanes, n, n)."""
        if self.is_supplied(tags):
            here = self.objective.evaluate(x, tags)
            hessian = self._supplied(here.x, tags)
        else:
            here, change, step = self.respond(x, tags, self._axes, precise=precise, step=step)
            hessian = change / step[:, :, None]
        return here, namespace(x).nan_to_num(hessian + hessian.swapaxes(1, 2), 0.0, 0.0, 0.0) * 0.5

    def respond(
        self,
        x: Array,
        tags: LaneTags,
        probes: Tensor,
        *,
        precise: bool = False,
        step: Array | None = None,
    ) -> tuple[Evaluation, Array, Array]:
        """How the gradient changes when the variables marked in each of `probes` (c, n) move.

        Returns the evaluation at `x`, H (probe * h) as (lanes, c, n), and the signed steps h as
        (lanes, n). `step` sets their lengths for differencing, as a positive (lanes, n).
        """
        objective, xp = self.objective, namespace(x)
        space, lanes, (count, n) = objective.space.view(xp), len(x), probes.shape
        if self.is_supplied(tags):
            here, hessian = objective.evaluate(x, tags), self._supplied(as_tensor(x), tags)
            return here, xp.view(probes @ hessian), xp.full(x, x.shape, 1.0)
        if self._is_exact(x, tags, precise):
            exact = self._exact(as_tensor(x), tags, probes)
            if exact is not None:
                f, g, change = viewed(xp, (ranked(exact[0]), *exact[1:]))
                return Evaluation(x, f, g), change, xp.full(x, x.shape, 1.0)
        step = self.step * space.reach(x, tags) if step is None else step
        centre, moved = x[:, None], space.neighbour(x, step, tags)
        stencil = xp.concat([centre, xp.where(xp.view(probes) != 0.0, moved[:, None], centre)], 1)
        _, f, g = objective.evaluate_inside(stencil.reshape(-1, n), tags.repeat(count + 1))
        g = g.reshape(lanes, count + 1, n)
        return Evaluation(x, f[:: count + 1], g[:, 0]), g[:, 1:] - g[:, :1], moved - x

    def operator(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Product]:
        """The evaluation at `x`, and v -> H v on (lanes, n), with no matrix."""
        objective = self.objective
        if self.is_supplied(tags):
            here, hessian = self.dense(x, tags)
            return here, lambda v: torch.bmm(hessian, v.unsqueeze(2)).squeeze(2)
        fits = len(x) <= objective.rows_that_fit(3) and objective.budget.has_room(tags, len(x))
        # The first `_is_exact` spends evaluations, so the budget is asked again after it.
        if fits and self._is_exact(x, tags, True) and objective.budget.has_room(tags, len(x)):
            objective.budget.check_clock()
            try:
                f, grad, leaf = objective.gradient_with_graph(x, tags)
            except (RuntimeError, MemoryError) as error:
                self._note_failure(error, len(x))
            else:
                here = Evaluation(x, f, grad.detach())
                return here, self._exact_operator(here, tags, Pullback(grad, leaf))
        here = objective.evaluate(x, tags)
        return here, self._differenced_operator(here, tags)

    def _exact_operator(self, here: Evaluation, tags: LaneTags, pullback: Pullback) -> Product:
        fallback: Product | None = None  # Differences, once an exact product has failed.

        def product(v: Tensor) -> Tensor:
            nonlocal fallback
            if fallback is None:
                try:
                    self.objective.budget.check_clock()
                    if self.objective.has_native_products(tags, len(v)):
                        image = self.objective.fun.run(Job.PRODUCT, here.x, tags, v)[2]
                    else:
                        image = pullback(v)
                    self.objective.budget.nhev += len(v)
                    return image
                except (RuntimeError, MemoryError) as error:
                    self._note_failure(error, len(v))
                fallback = self._differenced_operator(here, tags)
            return fallback(v)

        return product

    def _differenced_operator(self, here: Evaluation, tags: LaneTags) -> Product:
        objective, box = self.objective, self.objective.space.box
        x, grad = here.x, here.g
        room = self.step * objective.space.reach(x, tags)
        if box is not None:
            # Differences are taken a step inside the bounds, so that any direction fits.
            lower, upper = tags.gather(box.lower), tags.gather(box.upper)
            room = room.minimum((upper - lower) / 2)
            x = x.clamp(lower + room, upper - room)
            grad = objective.evaluate(x, tags).g

        def product(v: Tensor) -> Tensor:
            length = 1 / (v / room).nan_to_num(0.0, 0.0, 0.0).abs().amax(1, keepdim=True)
            length = length.nan_to_num(1.0, 1.0)
            return (objective.evaluate(x + length * v, tags).g - grad) / length

        return product

    @property
    def is_supplied_whole(self) -> bool:
        """Whether the user gave `hess`."""
        return isinstance(self.source, Batched)

    def is_supplied(self, tags: LaneTags) -> bool:
        """Whether `hess` serves these lanes. It cannot if they add a penalty to `fun`."""
        return self.is_supplied_whole and tags.penalty is None

    @on_tensors
    def _supplied(self, x: Tensor, tags: LaneTags) -> Tensor:
        assert isinstance(self.source, Batched)
        self.objective.budget.nhev += x.numel()
        return self.source(x, tags).detach()

    def _is_exact(self, x: Array, tags: LaneTags, precise: bool) -> bool:
        wanted = self.source in ("exact", "hvp") or (precise and self.source == "auto")
        if not wanted or not self.objective.derivative.by_autograd:
            return False
        if self.exact_works is None:
            self._try_exact(as_tensor(x[:1]), tags.take(slice(0, 1)))
        return self.exact_works is not False

    def _try_exact(self, x: Tensor, tags: LaneTags) -> None:
        """Compare double backward with differences, as a custom backward can fail silently."""
        space = self.objective.space
        move = space.inward(x, 4 * self.step * space.irregular() * space.reach(x, tags), tags)
        _, _, (start, near, far) = self.objective.evaluate(
            torch.cat([x, x + move / 2, x + move]), tags.repeat(3)
        )
        doubt = float((far - 2 * near + start).norm() + ROUNDING * space.eps * start.norm())
        if not math.isfinite(doubt):
            return  # Nothing can be told at this point, so the next call tries again.
        exact = self._exact(x, tags, move)
        if exact is None:
            return
        product = exact[2].flatten()
        error, size = float((product - (far - start)).norm()), float(product.norm())
        if error <= 20 * doubt + 1e-2 * size:
            self.exact_works = True
        elif math.isfinite(error):
            self._give_up("has a second derivative that disagrees with its gradient")
        elif exact[1].isfinite().all():
            self._give_up("has a second derivative that is not finite")

    def _exact(self, x: Tensor, tags: LaneTags, probes: Tensor) -> tuple[Tensor, ...] | None:
        """Values, gradients and products (lanes, c, n); `None` if torch cannot give them."""
        shapes = ((), x.shape[1:], probes.shape)
        try:
            return self.objective.run(
                partial(self._exact_products, probes=probes), shapes, x, tags, weight=3
            )
        except (RuntimeError, MemoryError) as error:
            # An error of `fun` itself surfaces when the differences are taken.
            self._note_failure(error, 1)
            return None

    def _note_failure(self, error: Exception, lanes: int) -> None:
        if is_device_fault(error):
            raise error
        if not is_out_of_memory(error):
            self._give_up("has no second derivative in torch")
        elif lanes > 1:
            self.objective.halve(lanes, 3)
        else:
            self._give_up("has a second derivative that does not fit in memory")

    def _give_up(self, flaw: str) -> None:
        if self.exact_works is not False:
            self.exact_works = False
            report = warn if self.source == "exact" else logger.info
            report(f"`fun` {flaw}, so its Hessian is taken by differencing the gradient.")

    def _exact_products(
        self, x: Tensor, tags: LaneTags, probes: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        objective, rows = self.objective, len(x) * len(probes)
        if rows <= objective.rows_that_fit() and objective.has_native_products(tags, rows):
            *outputs, images = objective.fun.run_along(Job.PRODUCT, x, tags, probes)
            objective.budget.nhev += rows
            value, grad = objective.charged(x, tuple(outputs), tags)
            return *objective.record(x, value, grad, tags), images
        f, grad, leaf = objective.gradient_with_graph(x, tags)
        return f, grad.detach(), objective.pull_back(grad, leaf, probes)
