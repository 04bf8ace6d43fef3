"""A Jacobian as independent modes: all those of a dense one, or the softest of a sparse one."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import Dense, Stored
from ..._linalg.sparse import Sparse
from ..._problem.tags import NO_TAGS
from .field import Field
from .frame import Frame

SOFT_MODES = 16  # How many modes of a sparse matrix are computed.
_TINY = 1e-3  # A variable is tiny if its local scale is below this share of the frame's.


class Modes(NamedTuple):
    """Directions in which x can move, each of which changes one component of g by its value."""

    values: Tensor  # (lanes, m) ascending eigenvalues, or singular values if J is not symmetric
    left: Tensor  # (lanes, n, m) weights on g, which give its component in each mode
    right: Tensor  # (lanes, n, m) the step in x for a unit of each mode
    scale: Tensor  # (lanes, n, 1) the units of x in which those steps are orthonormal
    largest: Tensor  # (lanes, 1) about the size of the stiffest mode's value

    @property
    def are_all(self) -> bool:
        return self.right.shape[1] == self.right.shape[2]

    def components(self, g: Tensor) -> Tensor:
        """(lanes, n) to (lanes, m)."""
        return (g.unsqueeze(1) @ self.left).squeeze(1)

    def step(self, amounts: Tensor) -> Tensor:
        """(lanes, m) to (lanes, n)."""
        return (self.right @ amounts.unsqueeze(2)).squeeze(2)

    def spread(self, error: Tensor) -> Tensor:
        """(lanes, m) the error of each component, for independent errors (lanes, n) in g."""
        terms = self.left * error.unsqueeze(2)
        # The squares of the terms themselves could underflow.
        size = terms.abs().amax(1, keepdim=True).clamp_min(torch.finfo(terms.dtype).tiny)
        return (terms / size).norm(dim=1) * size.squeeze(1)

    def amounts_within(self, step: Tensor) -> Tensor:
        """(lanes, m) the most of each mode that moves no variable beyond `step` (lanes, n)."""
        return 1 / (self.right.abs() / step.unsqueeze(2)).amax(1)

    def project(self, x: Tensor, which: Tensor) -> Tensor:
        """(lanes, n) the part of `x` that lies along the modes `which` (lanes, m)."""
        return self.step(((x.unsqueeze(2) / self.scale) * (self.right / self.scale)).sum(1) * which)

    def softer_than(self, share: float) -> Tensor:
        """(lanes, m) the modes whose value is at most this share of the largest."""
        return self.values.abs() <= self.largest * share

    def softest(self, zero: Tensor) -> Tensor:
        """(lanes, at most 16, n) the steps of the softest modes, with the `zero` ones last."""
        order = self.values.abs().masked_fill(zero, torch.inf).argsort(1)[:, :SOFT_MODES]
        return self.right.mT.take_along_dim(order.unsqueeze(2), 1)

    def take(self, rows: Tensor) -> "Modes":
        return Modes._make(tensor[rows] for tensor in self)


def decompose(form: Stored, matrix: Tensor, scale: Tensor, symmetric: bool) -> Modes:
    """The modes with the variables in units of `scale`, which keeps a Hessian's index."""
    rows = scale = scale.expand(len(matrix), -1)
    if not symmetric:  # Each equation has its own units.
        rows = 1 / _largest(form.effect(matrix, scale).unsqueeze(2), 2).squeeze(2)
    scaled = form.scaled(matrix, rows, scale).nan_to_num(0.0, 0.0, 0.0)
    size = _largest(scaled, 1)  # LAPACK can fail to converge on extreme entries.
    if isinstance(form, Sparse):
        left, small, right = _softest_subspace(form, scaled / size, symmetric)
    else:
        assert isinstance(form, Dense)
        left, small, right = None, form.unpack(scaled / size), None
    if symmetric:
        values, u = torch.linalg.eigh(small)
        v = u
    else:
        u, values, v_transposed = torch.linalg.svd(small)
        v = v_transposed.mT
    if left is not None and right is not None:
        u, v = left.mT @ u, right.mT @ v
    largest = values.abs().amax(1, keepdim=True).clamp_min(1.0) * size
    scale = scale.unsqueeze(2)
    return Modes(values * size, u * rows.unsqueeze(2), v * scale, scale, largest)


def decompose_locally(field: Field, frame: Frame, matrix: Tensor, local: Tensor) -> Modes:
    """The modes where the variables have the scales `local` (lanes, n), which may be far apart."""
    if not field.symmetric:
        return decompose(field.form, matrix, local, symmetric=False)
    # A Hessian's rows cannot be scaled alone. So a tiny variable that is stiff gets a scale at
    # which its curvature is like that of the ordinary variables. If all variables are tiny, the
    # softest one sets that curvature.
    tiny = local < frame.scale * _TINY
    roots = field.form.diagonal(matrix).abs().sqrt() * frame.scale
    usual = roots.masked_fill(tiny, 0.0).amax(1, keepdim=True)
    usual = usual.where(usual > 0, roots.masked_fill(roots == 0, torch.inf).amin(1, keepdim=True))
    share = (0.6 * usual / roots).nan_to_num(1.0)  # Not 1: equal eigenvalues mix their modes.
    share = share.clamp(torch.finfo(matrix.dtype).eps ** 2, 1.0).masked_fill(~tiny, 1.0)
    return decompose(field.form, matrix, frame.scale * share, symmetric=True)


def find_zero_modes(field: Field, x: Tensor, g: Tensor, modes: Modes, amount: Tensor) -> Tensor:
    """(lanes, m) the modes along which g is not linear, even over the short `amount` (lanes, m).

    No threshold on the eigenvalues can tell a soft mode in a stiff problem from the leftover
    curvature at x⁴. The slope of g over a short step can: only a true eigenvalue predicts it.
    """
    errors = slope_errors(field, x, g, modes, amount)
    # Where a bound is in the way on both sides, only the eigenvalue is left to go by.
    is_soft = modes.softer_than(field.gate.space.precision.half)
    return is_soft.where(errors.isnan().all(0), (errors >= 0.5).any(0))


def short_step(field: Field, frame: Frame, x: Tensor) -> Tensor:
    """(lanes, n) a step over which a g with the frame's scale is linear, and above its noise."""
    return field.gate.space.precision.loose * frame.length(x) + 64 * frame.rounding(x)


def slope_errors(field: Field, x: Tensor, g: Tensor, modes: Modes, amount: Tensor) -> Tensor:
    """(2, lanes, m) the relative error of each mode's value, as the slope of g on either side.

    It is NaN where a step of `amount` (lanes, m) leaves the box or the domain.
    """
    move = (modes.right * amount.unsqueeze(1)).mT
    held, assumed = field.held(x, g, NO_TAGS), torch.zeros_like(amount)
    if held is not None:  # The curvature of held variables is made up, so it is not checked.
        move = move * ~held.unsqueeze(1)
        assumed = modes.values * ((modes.right / modes.scale).square() * held.unsqueeze(2)).sum(1)
    there, inside = field.sample(x.unsqueeze(1) + torch.stack([move, -move]))
    changes = ((there - g.unsqueeze(1)) * modes.left.mT).sum(3)
    slopes = changes / torch.stack([amount, -amount]) + assumed
    errors = (slopes / modes.values - 1).abs().nan_to_num(torch.inf)
    return errors.where(inside & slopes.isfinite(), torch.nan)


def _softest_subspace(form: Sparse, matrix: Tensor, symmetric: bool) -> tuple[Tensor, ...]:
    """By inverse iteration: bases `left` and `right` (lanes, m, n), and left J rightᵀ between."""
    # The shift keeps a zero mode from swamping the others.
    shifted = form.shifted(matrix, torch.full_like(matrix[:, :1], torch.finfo(matrix.dtype).eps))
    factors = form.factorise(shifted)
    transposed = factors if symmetric else form.factorise(form.transposed(shifted))
    generator = torch.Generator(matrix.device).manual_seed(0)
    right = matrix.new_empty(1, SOFT_MODES, form.n).normal_(generator=generator)
    for _ in range(2):
        left = _orthonormal(form.solve_many(transposed, right.expand(len(matrix), -1, -1)))
        right = _orthonormal(form.solve_many(factors, left))
    left = right if symmetric else left
    return left, left @ form.times(matrix, right).mT, right


def _orthonormal(rows: Tensor) -> Tensor:
    rows = rows.nan_to_num(0.0)
    return torch.linalg.qr((rows / _largest(rows, 2)).mT).Q.mT


def _largest(values: Tensor, dim: int) -> Tensor:
    """The largest size along `dim`, to divide by: it is 1 where all have underflowed."""
    size = values.abs().amax(dim, keepdim=True)
    return size.masked_fill(size < torch.finfo(values.dtype).tiny, 1.0)
