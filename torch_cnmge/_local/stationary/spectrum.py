"""The index and the zero modes of stationary points: densely, or from the lowest eigenvalues."""

import torch
from torch import Tensor

from ..._arrays import to_host
from ..._evaluate import Product
from ..._problem.tags import NO_TAGS
from ..._status import warn
from .field import GradientField
from .frame import Frame
from .modes import Modes, decompose, find_zero_modes

DENSE_LIMIT = 1500
_FIRST_BLOCK, _LAST_BLOCK = 8, 128
_ITERATIONS = 400


def classify(field: GradientField, x: Tensor) -> tuple[Tensor, Tensor]:
    """How many eigenvalues at `x` (k, n) are negative, and how many are zero: (k,) each."""
    frame, fits = Frame.of(field.gate.space), field.lanes_that_fit()
    if x.shape[1] > DENSE_LIMIT or fits == 0 or field.curvature.source == "hvp":
        parts = [_count_lowest(field, frame, point) for point in x.split(1)]
    else:
        parts = [_count_all(field, frame, points) for points in x.split(fits)]
    index, zero_modes = zip(*parts, strict=True)
    return torch.cat(index), torch.cat(zero_modes)


def count_modes(modes: Modes, zero: Tensor) -> tuple[Tensor, Tensor]:
    return ((modes.values < 0) & ~zero).sum(1), zero.sum(1)


def _count_all(field: GradientField, frame: Frame, x: Tensor) -> tuple[Tensor, Tensor]:
    here, hessian = field.linearise(x, NO_TAGS)
    modes = decompose(hessian, frame.scale, symmetric=True)
    return count_modes(modes, find_zero_modes(field, frame, here.x, here.g, modes))


def _count_lowest(field: GradientField, frame: Frame, x: Tensor) -> tuple[Tensor, Tensor]:
    """For one point: take ever more of the lowest modes, until one of them is positive."""
    space, n = field.gate.space, x.shape[1]
    generator = torch.Generator(space.device).manual_seed(0)
    room = int(field.gate.memory / (24 * n * space.dtype.itemsize))
    most = max(1, min(n, _LAST_BLOCK, room))
    vectors = x[:0]
    while True:
        size = min(max(_FIRST_BLOCK, 2 * len(vectors)), most)
        more = x.new_empty(size - len(vectors), n).normal_(generator=generator)
        here, product = field.operator(x.expand(size, n), NO_TAGS)
        values, vectors, sure = lowest_eigenpairs(
            lambda v, product=product: product(v * frame.scale) * frame.scale,  # type: ignore[misc]
            torch.cat([vectors, more]),
        )
        columns = (vectors * frame.scale).T.unsqueeze(0)
        modes = Modes(values.unsqueeze(0), columns, columns, frame.scale.unsqueeze(2))
        zero = find_zero_modes(field, frame, x, here.g[:1], modes) | (modes.values == 0)
        complete = size == n or to_host(((modes.values > 0) & ~zero).any())
        if complete or size == most:
            break
    if not (complete and sure):
        warn(
            f"Only the {size} lowest eigenvalues of the Hessian were estimated, and they do not "
            "settle the matter, so `index` and `zero_modes` may be too low."
        )
    return count_modes(modes, zero)


def lowest_eigenpairs(product: Product, vectors: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Locally optimal block iteration from `vectors` (b, n), on a symmetric `product` of b rows.

    Returns the values (b,), with those that cannot be told from zero set to it, the vectors, and
    whether the signs are settled up to the first positive value.
    """
    size, n = vectors.shape
    eps = torch.finfo(vectors.dtype).eps
    basis, norm = vectors, vectors.new_zeros(())
    for iteration in range(_ITERATIONS):
        basis = torch.linalg.qr(basis[:n].T).Q.T
        padded = torch.cat([basis, basis[: -len(basis) % size]])
        image = torch.cat([product(rows) for rows in padded.split(size)])[: len(basis)]
        small = (basis @ image.T).nan_to_num(0.0, 0.0, 0.0)
        values, mix = torch.linalg.eigh((small + small.T) / 2)
        norm = norm.maximum(values.abs().max())
        values, mix = values[:size], mix[:, :size].T
        vectors = mix @ basis
        residual = mix @ image - values.unsqueeze(1) * vectors
        error, floor = residual.norm(dim=1), norm * eps**0.5
        positive = values > floor
        needed = positive.cumsum(0) <= 1
        sharp = error <= (values.abs() * 1e-2).maximum(floor)
        sure = bool(to_host((sharp | ~needed).all())) and (iteration > 4 or size == n)
        if sure:
            break
        basis = torch.cat([vectors, residual, mix[:, size:] @ basis[size:]])
    return values.masked_fill(values.abs() <= floor, 0.0), vectors, sure
