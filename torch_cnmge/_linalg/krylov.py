"""Matrix-free Newton steps, by MINRES or conjugate gradients that stop at negative curvature."""

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Curvature, Evaluation, Product
from .._problem.tags import LaneTags
from .dense import dot
from .systems import System

_CHECK_EVERY = 8


class KrylovSystem(System):
    """Holds only the point and a guess at the diagonal; products are made afresh for each solve."""

    takes_arrays = False

    def __init__(self, curvature: Curvature, iterations: int = 96) -> None:
        super().__init__(curvature, (0.0,), is_large=False)
        space = curvature.objective.space
        self.n, self.iterations = space.n, min(iterations, 2 * space.n)
        self.entries, self.probes = 16 * space.n, self.iterations
        generator = torch.Generator(space.device).manual_seed(0)
        self._signs = space.x0.new_empty(1, space.n).bernoulli_(0.5, generator=generator) * 2 - 1

    def measure(
        self, x: Tensor, tags: LaneTags, precise: bool, step: Tensor | None
    ) -> tuple[Evaluation, Tensor]:
        here, product = self.curvature.operator(x, tags)
        return here, torch.cat([here.x, self._row_sizes(product, here.x)], dim=1)

    def diagonal(self, hessian: Tensor) -> Tensor:
        return hessian[:, self.n :]

    def solve(
        self, hessian: Tensor, shifts: Tensor, g: Tensor, metric: Tensor, tags: LaneTags
    ) -> tuple[Tensor, Tensor]:
        _, product = self.curvature.operator(hessian[:, : self.n], tags)
        shift = shifts.squeeze(1)
        step = conjugate_gradients(
            lambda v: product(v).addcmul(shift, v), -g, metric + shift, self.iterations
        )
        return step.unsqueeze(1), (dot(step, g) < 0).unsqueeze(1)

    def _row_sizes(self, product: Product, x: Tensor) -> Tensor:
        """|H z| for random signs z, kept away from the zeros that cancellation leaves."""
        sizes = product(self._signs.expand_as(x)).nan_to_num(0.0, 0.0, 0.0).abs()
        return sizes.maximum(sizes.mean(1, keepdim=True))


def conjugate_gradients(
    product: Product, right: Tensor, diagonal: Tensor, iterations: int, rtol: float = 1e-4
) -> Tensor:
    """Solve A s = `right` (lanes, n), preconditioned by `diagonal`.

    A lane that meets negative curvature takes one step along that direction, as if the curvature
    were positive, and stops. Every iterate therefore points downhill.
    """
    solution, residual = torch.zeros_like(right), right
    direction = right / diagonal
    energy = dot(residual, direction)
    enough = energy * rtol**2
    running = energy > enough
    for iteration in range(1, iterations + 1):
        image = product(direction)
        curvature = dot(direction, image)
        length = (energy / curvature.abs()).nan_to_num(0.0, 0.0).masked_fill(~running, 0.0)
        solution = solution.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        scaled = residual / diagonal
        previous, energy = energy, dot(residual, scaled)
        running = running & (curvature > 0) & (energy > enough)
        direction = scaled.addcmul(energy / previous, direction).masked_fill(~running, 0.0)
        if iteration % _CHECK_EVERY == 0 and not to_host(running.any()):
            break
    return solution


def minimum_residual(product: Product, right: Tensor, iterations: int, rtol: float) -> Tensor:
    """Solve A s = `right` (lanes, n) for a symmetric A of any sign (Paige and Saunders 1975)."""
    first = right.norm(dim=1, keepdim=True)
    solution = old_v = w = old_w = torch.zeros_like(right)
    v, left, running = (right / first).nan_to_num(0.0), first, first > 0
    link = sine = old_sine = torch.zeros_like(first)
    cosine = old_cosine = link + 1
    for iteration in range(1, iterations + 1):
        image = product(v)
        alpha = dot(v, image)
        image = image - alpha * v - link * old_v
        beta = image.norm(dim=1, keepdim=True)
        # The last two rotations act on the new column of Lanczos's matrix, and give the next.
        pivot = cosine * alpha - old_cosine * sine * link
        near, far = sine * alpha + old_cosine * cosine * link, old_sine * link
        size = pivot.hypot(beta)
        running = running & (size > 0)
        old_cosine, old_sine, cosine, sine = cosine, sine, pivot / size, beta / size
        old_w, w = w, (v - near * w - far * old_w) / size
        solution = solution.addcmul(cosine * left, w).where(running, solution)
        left = -sine * left
        running = running & (left.abs() > rtol * first)
        old_v, v, link = v, (image / beta).where(running, 0.0), beta
        if iteration % _CHECK_EVERY == 0 and not to_host(running.any()):
            break
    return solution
