"""What g does along its zero modes: it rises, stays flat by a symmetry, or has faded away."""

import torch
from torch import Tensor

from ..._local import Field, Frame
from ..._local.stationary.frame import effect
from ..._local.stationary.modes import Modes
from ..._problem.tags import NO_TAGS

_RUNGS = (12, 6)  # Distances that are tried at once, coarsely and then finely.
_WIDEST = 0.1  # Of the frame's length: a zero that is flat beyond this is not isolated.


def flat_widths(
    field: Field, frame: Frame, x: Tensor, modes: Modes, zero: Tensor, error: Tensor, reach: Tensor
) -> Tensor:
    """(k, m) how much of each `zero` mode lifts g above its `error` (k, n); inf if none does.

    Only the components of g in the zero modes count, as the others rise along a curved valley.
    `reach` (k, n) is a step that is known to show g above its noise.
    """
    length, widths = frame.widened(x).length(x), torch.zeros_like(modes.values)
    point, mode = zero.nonzero().unbind(1)
    if len(point) == 0:
        return widths
    least = torch.finfo(x.dtype).eps * (x.abs() + modes.scale[:, :, 0].minimum(frame.negligible()))
    widest = reach.maximum(_WIDEST * length)
    low, high = (modes.amounts_within(step)[zero].log() for step in (least, widest))
    direction = modes.right[point, :, mode]  # (p, n)
    limit = (16 * modes.bound(error)).where(zero, torch.inf)
    isolated = torch.zeros_like(low, dtype=torch.bool)
    for count in _RUNGS:
        rungs = low.lerp(high, torch.linspace(0, 1, count + 1).to(x).unsqueeze(1))  # (count + 1, p)
        moves = rungs[1:].exp().unsqueeze(2) * direction
        probes = x[point] + torch.stack([moves, -moves])
        there = field.at(probes.view(-1, x.shape[1]), NO_TAGS)
        parts = torch.einsum("srpn,pnm->srpm", there.g.reshape(probes.shape), modes.left[point])
        blocked = (there.x.view(probes.shape) != probes).any(3)
        risen = ~(parts.abs() <= limit[point]).all(3)  # Or it has left the domain.
        risen = (risen | blocked).all(0) & risen.any(0)
        isolated |= risen.any(0)
        first = (risen.cumsum(0) == 0).sum(0, keepdim=True).clamp_max(count - 1)
        low, high = rungs.gather(0, first)[0], rungs.gather(0, first + 1)[0]
    return widths.masked_scatter(zero, high.exp().where(isolated, torch.inf))


def probe_flat_line(
    field: Field, x: Tensor, matrix: Tensor, modes: Modes, flat: Tensor, error: Tensor
) -> tuple[Tensor, Tensor]:
    """(k,) whether g stays near its `error` (k, n) in both directions, and whether in only one.

    Move along the `flat` modes (k, m), towards the origin and away from it. A symmetry stays flat
    both ways and a degenerate point neither way. An asymptote stays flat one way only, as when a
    cluster has flown apart.
    """
    eps = field.gate.space.eps
    shares = x.new_tensor([0.01, 0.1, 0.5, 0.75, 0.9, 0.99, 0.999][: 7 if eps < 1e-10 else 5])
    moves = shares.view(-1, 1, 1) * modes.project(x, flat)
    probes = torch.stack([x + moves, x - moves])
    there = field.at(probes.view(-1, x.shape[1]), NO_TAGS)
    g, units = there.g.reshape(probes.shape), modes.left.abs().amax(2)
    # A probe that a bound has bent, or outside the domain, says nothing of the line.
    on_line = ((there.x.view(probes.shape) == probes) & ~g.isnan()).all(3)
    quieter, louder = (g * units).abs().amax(3).where(on_line, 0.0).amax(1).aminmax(dim=0)
    leak = effect(matrix, eps**0.5 * (x.abs() + modes.scale[:, :, 0]))
    level = (leak.maximum(error) * units).amax(1)
    one_sided = (quieter <= level) & (louder > level.maximum(1e3 * quieter))
    return louder <= level, one_sided & on_line.any(1).all(0)


def fades_along_an_axis(field: Field, x: Tensor, error: Tensor) -> Tensor:
    """(k,) whether g stays near its `error` (k, n) as some variable grows, but not as it shrinks.

    This needs no modes, which depend on the frame's scale being about right.
    """
    growth = 1.3713  # No simple ratio, which could land on another zero.
    probes = x.unsqueeze(1) + torch.stack([growth * x, -0.9 * x]).diag_embed()  # (2, k, n, n)
    there = field.at(probes.view(-1, x.shape[1]), NO_TAGS)
    grown, shrunk = (there.g.reshape(probes.shape).abs() / error.unsqueeze(1)).amax(3)
    on_line = (there.x.view(probes.shape) == probes).all(3).all(0)
    return (on_line & (grown < 16) & (shrunk > 1e4)).any(1)
