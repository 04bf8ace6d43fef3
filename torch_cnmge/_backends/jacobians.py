"""Jacobians and their products, by backward passes alone."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor


class Pullback:
    """v -> vᵀ ∂output/∂leaf, by a backward pass.

    A hook hands v to autograd. Passing v as `grad_outputs` would make torch import SymPy, which
    takes longer than most searches.
    """

    def __init__(self, output: Tensor, leaf: Tensor) -> None:
        self.leaf = leaf
        self._vector: list[Tensor] = []
        self._total: Tensor | None = None  # Stays None if the output is constant.
        if output.requires_grad:
            vector, alias = self._vector, output.view_as(output)
            alias.register_hook(lambda _: vector.pop())
            self._total = alias.sum()

    def __call__(self, v: Tensor) -> Tensor:
        product = None
        if self._total is not None:
            self._vector[:] = [v]
            (product,) = torch.autograd.grad(
                self._total, self.leaf, retain_graph=True, allow_unused=True
            )
        # The copy turns torch's immutable zero tensor, which `abs` gives, into an ordinary one.
        return v.new_zeros(self.leaf.shape) if product is None else product.clone()

    def each(self, vectors: Tensor, check: Callable[[], None] = lambda: None) -> Tensor:
        """(c, ...) the products with c `vectors`. `check` is called before each backward pass."""
        if len(vectors) > 2:  # For fewer, vmap costs more than it saves.
            check()
            # Some backward passes have no batching rule.
            with suppress(RuntimeError, MemoryError, UserWarning):
                return torch.func.vmap(self)(vectors)
        products = []
        for vector in vectors:
            check()
            products.append(self(vector))
        return torch.stack(products)


def pushforward(output: Tensor, leaf: Tensor) -> Pullback:
    """v -> J v. Jᵀu is linear in u, so a backward pass from Jᵀu to u gives J v.

    Torch's forward mode would need a rule in every library's autograd functions.
    """
    u = torch.zeros(output.shape, dtype=output.dtype, device=output.device, requires_grad=True)
    pulled = None
    if output.requires_grad:
        (pulled,) = torch.autograd.grad(
            (output * u).sum(), leaf, create_graph=True, allow_unused=True
        )
    return Pullback(torch.zeros_like(leaf) if pulled is None else pulled, u)


def jacobian(output: Tensor, leaf: Tensor, reverse: bool = False) -> Tensor:
    """(..., n, m) the transposed Jacobian of `output` (..., m), in the fewer of n and m passes."""
    if reverse or output.shape[-1] < leaf.shape[-1]:
        return _along_axes(Pullback(output, leaf), output).movedim(0, -1)
    return _along_axes(pushforward(output, leaf), leaf).movedim(0, -2)


def gram(residuals: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """rᵀr (...), and Jᵀ[J r] (..., n, n + 1), from r (..., m) and the `rows` of Jᵀ."""
    both = torch.cat([rows, residuals.unsqueeze(-2)], dim=-2)
    return (residuals * residuals).sum(-1), rows @ both.mT


def _along_axes(product: Pullback, like: Tensor) -> Tensor:
    """(size, ...) the products with each unit vector along the last axis of `like`."""
    if (size := like.shape[-1]) == 0:
        return product(like).unsqueeze(0)[:0]
    axes = torch.eye(size, dtype=like.dtype, device=like.device)
    return product.each(axes.view(size, *[1] * (like.ndim - 1), size).expand(size, *like.shape))
