"""Symmetric matrices that are known only by their products with vectors."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Curvature, Evaluation, Product
from .._precision import Precision
from .._problem.tags import LaneTags
from .dense import dot
from .form import Form
from .systems import System

_CHECK_EVERY = 8  # Iterations between two waits on the device.
_EIGEN_ITERATIONS = 400


class MatrixFree(Form):
    """A matrix is packed as the point (lanes, n) at which `operator` gives its products."""

    def __init__(
        self,
        operator: Callable[[Tensor, LaneTags], tuple[Evaluation, Product]],
        iterations: int,
        rtol: float,
    ) -> None:
        self.operator, self.iterations, self.rtol = operator, iterations, rtol

    def factorise(self, matrix: Tensor) -> Tensor:
        return matrix

    def solve(self, factors: Tensor, right: Tensor, tags: LaneTags) -> Tensor:
        return minimum_residual(self.operator(factors, tags)[1], right, self.iterations, self.rtol)

    def solve_definite(
        self, hessian: Tensor, shifts: Tensor, g: Tensor, metric: Tensor, tags: LaneTags
    ) -> tuple[Tensor, Tensor]:
        _, product = self.operator(hessian[:, : g.shape[1]], tags)
        shift = shifts.squeeze(1)
        step = conjugate_gradients(
            lambda v: product(v).addcmul(shift, v), -g, metric + shift, self.iterations, self.rtol
        )
        return step.unsqueeze(1), (dot(step, g) < 0).unsqueeze(1)

    def is_semidefinite(self, hessian: Tensor, error: float, tags: LaneTags) -> Tensor:
        n, generator, lowest = hessian.shape[1], torch.Generator().manual_seed(0), []
        vectors = torch.randn(min(4, n), n, generator=generator, device="cpu").to(hessian)
        for lane, x in enumerate(hessian):
            own_tags = tags.take(slice(lane, lane + 1)).repeat(len(vectors))
            _, product = self.operator(x.expand_as(vectors), own_tags)
            lowest.append(lowest_eigenpairs(product, vectors)[0][0])
        return torch.stack(lowest) >= 0


class KrylovSystem(System):
    """A Hessian is packed as its point and a guess at its diagonal, which preconditions."""

    takes_arrays = False

    def __init__(self, curvature: Curvature) -> None:
        space = curvature.objective.space
        self.n, self.entries, self.probes = space.n, 16 * space.n, min(96, 2 * space.n)
        form = MatrixFree(curvature.operator, iterations=self.probes, rtol=1e-4)
        super().__init__(curvature, form, (0.0,), is_large=False)
        generator = torch.Generator(space.device).manual_seed(0)
        self._signs = space.x0.new_empty(1, space.n).bernoulli_(0.5, generator=generator) * 2 - 1

    def measure(
        self, x: Tensor, tags: LaneTags, precise: bool, step: Tensor | None
    ) -> tuple[Evaluation, Tensor]:
        here, product = self.curvature.operator(x, tags)
        # The guess is |H z| for random signs z, kept away from the zeros that cancellation leaves.
        sizes = product(self._signs.expand_as(x)).nan_to_num(0.0, 0.0, 0.0).abs()
        return here, torch.cat([here.x, sizes.maximum(sizes.mean(1, keepdim=True))], dim=1)

    def diagonal(self, hessian: Tensor) -> Tensor:
        return hessian[:, self.n :]


def conjugate_gradients(
    product: Product, right: Tensor, diagonal: Tensor, iterations: int, rtol: float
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


def conjugate_residuals(
    product: Product, right: Tensor, enough: Tensor, noise: float, largest: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise |right - A s| for symmetric semidefinite A. Returns s and that residual.

    It stops once the squared residual is `enough`, or lies along flat directions. The iterates of
    conjugate gradients or MINRES would grow without limit there.
    """
    step, residual, direction = torch.zeros_like(right), right, right
    image = direction_image = product(right)
    energy = dot(residual, image)
    running = torch.ones_like(enough, dtype=torch.bool)
    for iteration in range(10 * right.shape[1] + 50):
        square = dot(residual, residual)
        curvature = (energy / square).nan_to_num(0.0, 0.0, 0.0).abs()
        largest = largest.maximum(curvature)
        running = running & (square > enough) & (curvature > largest * noise)
        if iteration % _CHECK_EVERY == 0 and not to_host(running.any()):
            break
        length = (energy / dot(direction_image, direction_image)).where(running, 0.0)
        step = step.addcmul(length, direction)
        residual = residual.addcmul(length, direction_image, value=-1)
        image = product(residual)
        previous, energy = energy, dot(residual, image)
        carry = (energy / previous).where(running, 0.0)
        direction = residual.addcmul(carry, direction)
        direction_image = image.addcmul(carry, direction_image)
    return step, residual


def lowest_eigenpairs(product: Product, vectors: Tensor) -> tuple[Tensor, Tensor, bool]:
    """LOBPCG (Knyazev 2001) from `vectors` (b, n), on a symmetric `product` of b rows.

    Returns the values (b,), which are 0 where they cannot be told from 0, the vectors, and
    whether the signs are settled up to the first positive value.
    """
    size, n = vectors.shape
    resolution = Precision(torch.finfo(vectors.dtype).eps).half
    basis, norm = vectors, vectors.new_zeros(())
    for iteration in range(_EIGEN_ITERATIONS):
        basis = torch.linalg.qr(basis[:n].T).Q.T
        padded = torch.cat([basis, basis[: -len(basis) % size]])
        image = torch.cat([product(rows) for rows in padded.split(size)])[: len(basis)]
        small = (basis @ image.T).nan_to_num(0.0, 0.0, 0.0)
        values, mix = torch.linalg.eigh((small + small.T) / 2)
        norm = norm.maximum(values.abs().max())
        values, mix = values[:size], mix[:, :size].T
        vectors = mix @ basis
        residual = mix @ image - values.unsqueeze(1) * vectors
        error, floor = residual.norm(dim=1), norm * resolution
        positive = values > floor
        needed = positive.cumsum(0) <= 1
        sharp = error <= (values.abs() * 1e-2).maximum(floor)
        sure = bool(to_host((sharp | ~needed).all())) and (iteration > 4 or size == n)
        if sure:
            break
        basis = torch.cat([vectors, residual, mix[:, size:] @ basis[size:]])
    return values.masked_fill(values.abs() <= floor, 0.0), vectors, sure
