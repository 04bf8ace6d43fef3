"""The index of a zero, which is how many of its eigenvalues are negative, and its zero modes."""

import torch
from torch import Tensor

from ..._arrays import to_host
from ..._linalg.krylov import lowest_eigenpairs
from ..._linalg.sparse import Sparse
from ..._problem.tags import NO_TAGS
from ..._status import warn
from .field import Field, GradientField
from .frame import Frame
from .modes import Modes, decompose, find_zero_modes, short_step

UNKNOWN = -1  # The index of a sparse Jacobian that only a dense decomposition can give.
_DENSE_LIMIT = 1500
_FIRST_BLOCK, _LAST_BLOCK = 8, 128  # How many of the lowest eigenvalues are computed beyond that.


def count_modes(
    field: Field, matrix: Tensor, modes: Modes, zero: Tensor, x: Tensor, slack: Tensor
) -> tuple[Tensor, Tensor]:
    """(k,) the index and the number of zero modes, where `zero` (k, m) marks those of `modes`.

    `matrix` is the Jacobian at `x` (k, n), which may be off by `slack` (k, n).
    """
    count = zero.sum(1)
    if isinstance(field.form, Sparse):
        doubt = torch.zeros_like(x)
        if zero.all(1).any():
            # There may be more zero modes than were computed. They are those eigenvalues that the
            # change of the matrix within the slack could account for.
            change = field.linearise(x + field.gate.space.inward(x, slack, NO_TAGS))[1] - matrix
            doubt = 4 * field.form.effect(change, torch.ones_like(x)) * zero.all(1, keepdim=True)
        return _count_by_inertia(field, field.form, matrix, modes, zero, doubt)
    if field.symmetric:
        return ((modes.values < 0) & ~zero).sum(1), count
    return count_unsymmetric(field, matrix, count), count


def count_unsymmetric(field: Field, matrix: Tensor, zero_modes: Tensor) -> Tensor:
    """(k,) eigenvalues of dense matrices with a negative real part, but for the `zero_modes`."""
    values = torch.linalg.eigvals(matrix.unflatten(1, (field.form.n, -1)))
    is_negative = values.real < -values.abs() * field.gate.space.precision.half
    return (is_negative & ~_smallest(values, zero_modes)).sum(1)


def classify(field: GradientField, x: Tensor) -> tuple[Tensor, Tensor]:
    """`count_modes` for stationary points `x` (k, n) of which nothing else is known."""
    frame, fits = Frame.of(field.gate.space), field.lanes_that_fit()
    if x.shape[1] > _DENSE_LIMIT or fits == 0 or field.curvature.source == "hvp":
        parts = [_count_lowest(field, frame, point) for point in x.split(1)]
    else:
        parts = [_count_all(field, frame, points) for points in x.split(fits)]
    index, zero_modes = zip(*parts, strict=True)
    return torch.cat(index), torch.cat(zero_modes)


def _count_all(field: GradientField, frame: Frame, x: Tensor) -> tuple[Tensor, Tensor]:
    (x, _, g), hessian = field.linearise(x)
    modes = decompose(field.form, hessian, frame.scale, symmetric=True)
    amount = modes.amounts_within(short_step(field, frame, x))
    zero = find_zero_modes(field, x, g, modes, amount)
    return ((modes.values < 0) & ~zero).sum(1), zero.sum(1)


def _count_lowest(field: GradientField, frame: Frame, x: Tensor) -> tuple[Tensor, Tensor]:
    """For one point, with no matrix: take ever more of the lowest modes until one is positive."""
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
        values, steps = values.unsqueeze(0), (vectors * frame.scale).T.unsqueeze(0)
        modes = Modes(values, steps, steps, frame.scale.unsqueeze(2), values.abs().amax(1, True))
        amount = modes.amounts_within(short_step(field, frame, x))
        zero = find_zero_modes(field, x, here.g[:1], modes, amount) | (values == 0)
        complete = size == n or to_host(((values > 0) & ~zero).any())
        if complete or size == most:
            break
    if not (complete and sure):
        warn(
            f"Only the {size} lowest eigenvalues of the Hessian were estimated, and they do not "
            "settle the matter, so `index` and `zero_modes` may be too low."
        )
    return ((values < 0) & ~zero).sum(1), zero.sum(1)


def _count_by_inertia(
    field: Field, form: Sparse, matrix: Tensor, modes: Modes, zero: Tensor, doubt: Tensor
) -> tuple[Tensor, Tensor]:
    """Shift the matrix by a value between its zero modes and the others, and count signs."""
    space, scale = field.gate.space, modes.scale[:, :, 0]
    count, is_known = zero.sum(1), torch.ones_like(zero[:, 0])
    if field.symmetric:
        matrix, doubt = form.scaled(matrix, scale, scale), doubt * scale**2
    else:
        matrix, is_known = _symmetric_twin(form, matrix, 100 * space.precision.half)
        if count.any():  # The twin's zero modes are its softest too.
            modes = decompose(form, matrix, torch.ones_like(scale), symmetric=True)
            zero = _smallest(modes.values, count)
    size = modes.values.abs()
    above_zeros = 4 * (size * zero).amax(1) + matrix.abs().amax(1) * (16 * space.eps)
    shift = above_zeros.minimum(size.masked_fill(zero, torch.inf).amin(1) / 2)
    shift = ((shift + torch.finfo(shift.dtype).tiny) * count.bool()).unsqueeze(1) + doubt
    index = form.count_negative(form.shifted(matrix, shift))
    if (is_full := zero.all(1) & is_known).any():
        every = form.count_negative(form.shifted(matrix, -shift)) - index
        count = count.maximum(every * is_full)
    return index.where(is_known, UNKNOWN), count


def _symmetric_twin(form: Sparse, matrix: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """A symmetric matrix, and (lanes,) whether it is known to have the same eigenvalues.

    That holds for a chain whose pairs agree in sign, and for a symmetric matrix in which some rows,
    as of boundary values, have been replaced by their diagonal.
    """
    mirror, diagonal = form.transposed(matrix), form.diagonal(matrix)
    twin = (matrix.abs().sqrt() * mirror.abs().sqrt()).copysign(matrix)
    if form.width <= 1 and not form.hub_count:
        return twin, (matrix.sign() * mirror.sign() >= 0).all(1)
    is_alone = form.effect(form.shifted(matrix, -diagonal), torch.ones_like(diagonal)) == 0
    is_equal = (matrix - mirror).abs() <= matrix.abs() * tolerance
    return twin, (is_equal | is_alone[:, form.row] | is_alone[:, form.column]).all(1)


def _smallest(values: Tensor, count: Tensor) -> Tensor:
    """(k, m) marks the `count` (k,) values of least size in each row."""
    return values.abs().argsort(1).argsort(1) < count.unsqueeze(1)
