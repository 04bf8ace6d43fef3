"""Functions whose stationary points are all known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb

import torch
from torch import Tensor

from torch_cnmge import Bounds, suite


@dataclass(frozen=True)
class Landscape:
    """`fun` maps (..., n) to (...). The box is `half_width` either side of `centre`."""

    fun: Callable[[Tensor], Tensor]
    half_width: tuple[float, ...]
    by_index: tuple[int, ...]  # How many points have index 0, 1, ...
    centre: tuple[float, ...] | float = 0.0

    @property
    def count(self) -> int:
        return sum(self.by_index)

    @property
    def bounds(self) -> Bounds:
        centre, half = (
            torch.tensor(v, dtype=torch.float64) for v in (self.centre, self.half_width)
        )
        return Bounds(centre - half, centre + half)

    @property
    def x0(self) -> Tensor:
        """An unremarkable point of the box."""
        return self.bounds.lower.lerp(self.bounds.upper, 0.61)

    def moved(self, seed: int, reach: float) -> "Landscape":
        """Shifted and rotated, in a cube that holds the points within `reach` of the origin."""
        n, generator = len(self.half_width), torch.Generator().manual_seed(seed)
        turn = torch.linalg.qr(torch.randn(n, n, generator=generator, dtype=torch.float64)).Q
        shift = 2 * torch.rand(n, generator=generator, dtype=torch.float64) - 1
        return replace(
            self,
            fun=lambda x: self.fun((x - shift.to(x)) @ turn.to(x)),
            half_width=(reach + 1,) * n,
        )


def himmelblau(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2


def camel(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def styblinski_tang(x: Tensor) -> Tensor:
    square = x * x
    return (square * (square - 16) + 5 * x).sum(-1) / 2


def coupled_quartic(x: Tensor) -> Tensor:
    return (x * x - 1).square().sum(-1) + 0.1 * x.diff().square().sum(-1)


def rastrigin(x: Tensor) -> Tensor:
    return (x * x + 10 - 10 * (2 * torch.pi * x).cos()).sum(-1)


def _double_wells(n: int) -> tuple[int, ...]:
    return tuple(comb(n, k) * 2 ** (n - k) for k in range(n + 1))


LANDSCAPES = {
    "himmelblau": Landscape(himmelblau, (6, 6), (4, 4, 1)),
    "camel": Landscape(camel, (3, 2), (6, 7, 2)),
    "muller_brown": Landscape(suite.muller_brown().fun, (1.35, 1.25), (3, 2), (-0.15, 0.75)),
    "styblinski_tang": Landscape(styblinski_tang, (5,) * 5, _double_wells(5)),
    "coupled_quartic": Landscape(coupled_quartic, (1.5,) * 6, _double_wells(6)),
    "rastrigin": Landscape(rastrigin, (5.12, 5.12), (121, 220, 100)),
}
# The polynomials, and a distance from the origin that none of their points exceeds.
REACH = {"himmelblau": 5.1, "camel": 1.9, "styblinski_tang": 6.5, "coupled_quartic": 2.5}
