"""What g does along its zero modes: it rises, stays flat by a symmetry, or has faded away."""

import torch
from torch import Tensor

from ..._local import Field, Frame
from ..._local.stationary.modes import SOFT_MODES, Modes

_RUNGS = (12, 6)  # How many distances are tried at once, in a coarse pass and then in a fine one.
_WIDEST = 0.1  # A zero that is flat beyond this share of the frame's length is not isolated.
_QUIET = 16  # g has not risen while it is within this multiple of its error.


def flat_widths(
    field: Field, frame: Frame, x: Tensor, modes: Modes, zero: Tensor, error: Tensor, reach: Tensor
) -> Tensor:
    """(k, m) the step along each `zero` mode that lifts g above its `error` (k, n), or else inf.

    Only the components of g in the zero modes count, as the others rise along a curved valley.
    `reach` (k, n) is a step that is known to show g above its noise.
    """
    widths, (point, mode) = torch.zeros_like(modes.values), zero.nonzero().unbind(1)
    if len(point) == 0:
        return widths
    least = torch.finfo(x.dtype).eps * (x.abs() + modes.scale[:, :, 0].minimum(frame.negligible()))
    widest = reach.maximum(_WIDEST * frame.widened(x).length(x))
    low, high = (modes.amounts_within(step)[zero].log() for step in (least, widest))
    direction = modes.right[point, :, mode]  # (p, n)
    limit = (_QUIET * modes.spread(error)).where(zero, torch.inf)
    isolated = torch.zeros_like(low, dtype=torch.bool)
    for count in _RUNGS:
        rungs = low.lerp(high, torch.linspace(0, 1, count + 1).to(x).unsqueeze(1))  # (count + 1, p)
        moves = rungs[1:].exp().unsqueeze(2) * direction
        g, inside = field.sample(x[point] + torch.stack([moves, -moves]))
        parts = torch.einsum("srpn,pnm->srpm", g, modes.left[point])
        risen = ~(parts.abs() <= limit[point]).all(3)  # Leaving the domain counts too.
        risen = (risen | ~inside).all(0) & risen.any(0)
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
    precision = field.gate.space.precision
    shares = [s for s in (0.01, 0.1, 0.5, 0.75, 0.9, 0.99, 0.999) if 1 - s > precision.coarse]
    moves = x.new_tensor(shares).view(-1, 1, 1) * modes.project(x, flat)
    (g, inside), units = field.sample(torch.stack([x + moves, x - moves])), modes.left.abs().amax(2)
    # A probe that a bound has moved, or that lies outside the domain, says nothing of the line.
    on_line = inside & ~g.isnan().any(3)
    quieter, louder = (g * units).abs().amax(3).where(on_line, 0.0).amax(1).aminmax(dim=0)
    # The modes are inexact, so a little of the stiff ones leaks into every move.
    leak = field.form.effect(matrix, precision.half * (x.abs() + modes.scale[:, :, 0]))
    level = (leak.maximum(error) * units).amax(1)
    one_sided = (quieter <= level) & (louder > level.maximum(1e3 * quieter))
    return louder <= level, one_sided & on_line.any(1).all(0)


def fades_along_an_axis(field: Field, x: Tensor, matrix: Tensor, error: Tensor) -> Tensor:
    """(k,) whether g stays near its `error` (k, n) as some variable grows, but not as it shrinks.

    This needs no modes, which depend on the frame's scale being about right. The variables that
    have the least effect are tried.
    """
    effect = field.form.column_maxima(field.form.scaled(matrix, 1 / error, x))
    tried = effect.masked_fill(x == 0, torch.inf).argsort(1)[:, :SOFT_MODES]
    axes = x.unsqueeze(1) * (tried.unsqueeze(2) == torch.arange(x.shape[1], device=x.device))
    growth = 1.3713  # A simple ratio could land on another zero.
    g, inside = field.sample(x.unsqueeze(1) + torch.stack([growth * axes, -0.9 * axes]))
    grown, shrunk = (g.abs() / error.unsqueeze(1)).amax(3)
    return (inside.all(0) & (grown < _QUIET) & (shrunk > 1e4)).any(1)
