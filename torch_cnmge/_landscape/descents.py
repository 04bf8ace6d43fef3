"""Which minima each saddle joins, by following the gradient flow down both of its sides."""

import torch
from torch import Tensor

from .._local import Field, Frame
from .._local.stationary.following import GradientFlow
from .._local.stationary.modes import decompose
from .._verify.stationary.verification import Verifier
from .._verify.stationary.verified import Verified, irregular_patterns
from .catalogue import Catalogue
from .key import Key

_ROUNDS = 600
_LEGS = 4  # A path on a line of symmetry can end at another saddle, and then goes on from it.


def join_minima(
    field: Field, key: Key | None, gtol: float | None, minima: Tensor, saddles: Tensor
) -> tuple[Verified, Tensor]:
    """All minima, `minima` (k, n) and new ones, by value; and (saddles, 2) the two of each saddle.

    A side that leaves the box or never comes to rest has -1.
    """
    frame = Frame.of(field.gate.space)
    catalogue, verify = Catalogue(frame, key), Verifier(field, frame, gtol)
    catalogue.add(verify(minima)[0])
    sides = saddles.repeat_interleave(2, dim=0)
    signs = saddles.new_tensor([1.0, -1.0]).repeat(len(saddles))
    size = field.lanes_that_fit()
    parts = zip(sides.split(size), signs.split(size), strict=True)
    places = torch.cat([_descend(verify, catalogue, *part) for part in parts])
    order = catalogue.points.f.argsort(stable=True)
    ranks = torch.cat([order.argsort(), order.new_tensor([-1])])
    return catalogue.points.take(order), ranks[places].view(-1, 2).sort(1).values


def _descend(verify: Verifier, catalogue: Catalogue, x: Tensor, sign: Tensor) -> Tensor:
    """(lanes,) the place of the minimum below each saddle in `x`, on the side that `sign` picks."""
    field, frame = verify.field, verify.frame
    place = torch.full_like(sign, -1, dtype=torch.int64)
    rows = torch.arange(len(x), device=x.device)
    for _ in range(_LEGS):
        if len(rows) == 0:
            break
        hessian = field.linearise(x)[1]
        down = decompose(field.form, hessian, torch.ones_like(x), symmetric=True).right[:, :, 0]
        # An eigenvector's sign is arbitrary, and both sides of a saddle must agree on it.
        down = down * (down @ irregular_patterns(x).T).sign()
        down = down / (down / frame.scale).abs().amax(1, keepdim=True)
        start = x + down * (sign[rows] * max(1e-3, 30 * verify.space.precision.half)).unsqueeze(1)
        ends, kept = verify(GradientFlow(field=field, frame=frame, rounds=_ROUNDS).solve(start).x)
        rows, at_rest = rows[kept], ends.index == 0
        place[rows[at_rest]] = catalogue.add(ends.take(at_rest))
        rows, x = rows[~at_rest], ends.x[~at_rest]
    return place
