"""Second derivatives on lanes: exact, differenced or the user's own."""

import logging
import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from .._status import warn
from .batching import Batched
from .memory import is_out_of_memory
from .objective import Evaluation, Objective, ranked
from .owners import Owners

logger = logging.getLogger("torch_cnmge")

HessianSource = Batched | Literal["auto", "exact", "finite-difference", "hvp"]
Product = Callable[[Tensor], Tensor]

_PAPER_STEP = 2e-8  # In float64.


class Curvature:
    """Hessians and their products. `precise` asks for exact ones where the choice is open."""

    def __init__(self, objective: Objective, source: HessianSource = "auto") -> None:
        self.objective, self.source = objective, source
        self.exact_works: bool | None = None  # Found out at the first use.
        self._vmap_backward = True
        eps = objective.space.eps
        # Differences of a gradient that is itself differenced need a longer step.
        noisy = objective.jac == "finite-difference"
        rescaled = _PAPER_STEP * math.sqrt(eps / torch.finfo(torch.float64).eps)
        self.step = eps ** (1 / 3) if noisy else rescaled

    def dense(
        self, x: Tensor, owners: Owners, *, precise: bool = False, step: Tensor | None = None
    ) -> tuple[Evaluation, Tensor]:
        """The evaluation at `x` (lanes, n), and the symmetric Hessians (lanes, n, n)."""
        if self._is_supplied(owners):
            here = self.objective.evaluate(x, owners)
            hessian = self._supplied(here.x, owners)
        else:
            axes = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
            here, change, step = self.respond(x, owners, axes, precise=precise, step=step)
            hessian = change / step.unsqueeze(2)
        return here, (hessian + hessian.mT).nan_to_num_(0.0, 0.0, 0.0).mul_(0.5)

    def respond(
        self,
        x: Tensor,
        owners: Owners,
        probes: Tensor,
        *,
        precise: bool = False,
        step: Tensor | None = None,
    ) -> tuple[Evaluation, Tensor, Tensor]:
        """How the gradient changes when the variables marked in each of `probes` (c, n) move.

        Returns the evaluation at `x`, H (probe * h) as (lanes, c, n), and the signed steps h as
        (lanes, n). `step` sets their lengths for differencing, as a positive (lanes, n).
        """
        objective, space = self.objective, self.objective.space
        x = space.project(x, owners)
        lanes, (count, n) = len(x), probes.shape
        if self._is_supplied(owners):
            return (
                objective.evaluate(x, owners),
                probes @ self._supplied(x, owners),
                torch.ones_like(x),
            )
        if self._is_exact(x, owners, precise):
            f, g, change = objective.run(
                lambda part, tags: self._exact_products(part, tags, probes),
                ((), (n,), (count, n)),
                x,
                owners,
                weight=3,
            )
            return Evaluation(x, ranked(f), g), change, torch.ones_like(x)
        step = self.step * space.reach(x, owners) if step is None else step
        step = space.inward(x, step, owners)
        centre = x.unsqueeze(1)
        stencil = torch.cat([centre, centre.addcmul(probes, step.unsqueeze(1))], dim=1)
        _, f, g = objective.evaluate(stencil.view(-1, n), owners.repeat(count + 1))
        g = g.reshape(lanes, count + 1, n)
        return Evaluation(x, f[:: count + 1], g[:, 0]), g[:, 1:] - g[:, :1], step

    def operator(self, x: Tensor, owners: Owners) -> tuple[Evaluation, Product]:
        """The evaluation at `x`, and v -> H v on (lanes, n), with no matrix."""
        objective, space = self.objective, self.objective.space
        x = space.project(x, owners)
        if self._is_supplied(owners):
            here, hessian = self.dense(x, owners)
            return here, lambda v: torch.bmm(hessian, v.unsqueeze(2)).squeeze(2)
        fits = len(x) <= objective.rows_that_fit(3) and objective.ledger.has_room(owners, len(x))
        if fits and self._is_exact(x, owners, True) and objective.ledger.has_room(owners, len(x)):
            f, grad, leaf = objective.gradient_with_graph(x, owners)
            return Evaluation(x, f, grad.detach()), lambda v: self._product(grad, leaf, v)
        here, reach = objective.evaluate(x, owners), space.reach(x, owners)

        def differenced(v: Tensor) -> Tensor:
            length = self.step / (v / reach).abs().amax(1, keepdim=True)
            length = length.nan_to_num(1.0, 1.0)
            return (objective.evaluate(x + length * v, owners).g - here.g) / length

        return here, differenced

    def _is_supplied(self, owners: Owners) -> bool:
        # The user's Hessian knows nothing of a penalty.
        return isinstance(self.source, Batched) and owners.penalty is None

    def _supplied(self, x: Tensor, owners: Owners) -> Tensor:
        assert isinstance(self.source, Batched)
        self.objective.ledger.nhev += x.numel()
        return self.source(x, owners).detach()

    def _is_exact(self, x: Tensor, owners: Owners, precise: bool) -> bool:
        wanted = self.source in ("exact", "hvp") or (precise and self.source == "auto")
        if not wanted or self.objective.jac != "autograd":
            return False
        if self.exact_works is None:
            flaw = self._flaw_of_exact(x[:1], owners.take(slice(0, 1)))
            self.exact_works = flaw is None
            if flaw is not None:
                report = logger.info if self.source == "auto" else warn
                report(f"`fun` {flaw}, so its Hessian is taken by differencing the gradient.")
        return self.exact_works

    def _flaw_of_exact(self, x: Tensor, owners: Owners) -> str | None:
        """Why double backward cannot be used, if so. A custom backward can fail silently."""
        objective, space, n = self.objective, self.objective.space, x.shape[1]
        mix = 1.5 + torch.arange(n, dtype=x.dtype, device=x.device).square().sin()
        move = space.inward(x, 4 * self.step * mix * space.reach(x, owners), owners)
        _, _, (start, near, far) = objective.evaluate(
            torch.cat([x, x + move / 2, x + move]), owners.repeat(3)
        )
        try:
            exact = objective.run(
                lambda part, tags: self._exact_products(part, tags, move),
                ((), (n,), (1, n)),
                x,
                owners,
            )[2].flatten()
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            return "has no second derivative in torch"
        doubt = (far - 2 * near + start).norm() + 8 * space.eps * start.norm()
        if (exact - (far - start)).norm() > 20 * doubt + 1e-2 * exact.norm():
            return "has a second derivative that disagrees with its gradient"
        return None

    def _exact_products(
        self, x: Tensor, owners: Owners, probes: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        f, grad, leaf = self.objective.gradient_with_graph(x, owners)
        size = max(1, self.objective.rows_that_fit(2) // len(x))
        parts = [self._products(grad, leaf, part) for part in probes.split(size)]
        return f, grad.detach(), (parts[0] if len(parts) == 1 else torch.cat(parts)).transpose(0, 1)

    def _products(self, grad: Tensor, leaf: Tensor, probes: Tensor) -> Tensor:
        """(c, lanes, n) the products with `probes` (c, n), in one backward pass if it can be."""
        vectors = probes.unsqueeze(1).expand(-1, *leaf.shape)
        if self._vmap_backward and len(probes) > 2 and grad.requires_grad:
            self.objective.ledger.check_clock()
            try:
                products = torch.func.vmap(lambda v: _backward(grad, leaf, v))(vectors)
            except (RuntimeError, UserWarning):
                self._vmap_backward = False
            else:
                self.objective.ledger.nhev += len(probes) * len(leaf)
                return products
        return torch.stack([self._product(grad, leaf, v) for v in vectors])

    def _product(self, grad: Tensor, leaf: Tensor, v: Tensor) -> Tensor:
        self.objective.ledger.check_clock()
        self.objective.ledger.nhev += len(leaf)
        return _backward(grad, leaf, v) if grad.requires_grad else torch.zeros_like(v)


def _backward(grad: Tensor, leaf: Tensor, v: Tensor) -> Tensor:
    (product,) = torch.autograd.grad(grad, leaf, v, retain_graph=True, allow_unused=True)
    return torch.zeros_like(v) if product is None else product
