"""`starts`: the user's own points, or an initialiser that draws them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from .._arrays import to_host
from .draws import seeded
from .layout import Layout
from .module import ModuleStandIn


@dataclass(frozen=True)
class GivenStarts:
    """The starts that the user gave, or that a module can draw, flattened for each problem."""

    points: Tensor | None = None  # (problems, count, n)
    initialiser: Callable[[], Tensor] | None = None  # Draws one start, (problems, n).
    is_own: bool = False  # Whether the initialiser is the user's, and not a module's.
    unset: Tensor | None = None  # (n,) the variables that the initialiser leaves at x0

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """(problems, count, n) from the initialiser. The global generator is left as it was."""
        assert self.initialiser is not None
        seed = torch.randint(2**32, (), generator=generator, device=generator.device)
        with seeded(int(to_host(seed)), generator.device):
            return torch.stack([self.initialiser() for _ in range(count)], dim=1)

    def part(self, problems: slice | Tensor) -> "GivenStarts":
        whole = self.initialiser
        return replace(
            self,
            points=None if self.points is None else self.points[problems],
            initialiser=whole and (lambda: whole()[problems]),
        )


def read_starts(
    starts: Any, layout: Layout, module: ModuleStandIn | None, problems: int | None
) -> GivenStarts:
    """Check `starts`. `problems` is set for a batch."""

    def flatten(point: Any) -> Tensor:
        if module is not None:
            point = _trainable(point, module)
        lead = () if problems is None else (problems,)
        flat = layout.flatten_point(point, "starts", lead).detach().reshape(-1, layout.n).clone()
        if not flat.isfinite().all():
            raise ValueError("`starts` gave a point with NaN or infinity. Give finite numbers.")
        return flat

    if callable(starts) and not isinstance(starts, nn.Module):
        given = GivenStarts(initialiser=lambda: flatten(starts()), is_own=True)
        given.draw(1, torch.Generator(layout.device))  # A faulty initialiser fails here, early.
        return given
    given = GivenStarts()
    # A module draws starts by `reset_parameters`, which may cover only some of its parameters.
    if module is not None and (covered := module.resettable()):
        pairs = zip(module.start, layout.leaves, strict=True)
        unset = torch.cat([torch.full((leaf.size,), name not in covered) for name, leaf in pairs])
        given = GivenStarts(
            initialiser=lambda: layout.flatten_point(module.reset(), "x0").unsqueeze(0).clone(),
            unset=None if len(covered) == len(module.start) else unset.to(layout.device),
        )
    if starts is None:
        return given
    is_one = isinstance(starts, (Mapping, nn.Module, str)) or getattr(starts, "ndim", 1) == 0
    if is_one or not (isinstance(starts, Iterable) and hasattr(starts, "__len__")):
        raise TypeError(
            "`starts` must be a sequence of points like `x0`, or a function of no arguments that "
            f"returns one; got {type(starts).__name__}. Put a single point in a list."
        )
    points = [flatten(point) for point in starts]
    return replace(given, points=torch.stack(points, dim=1)) if points else given


def _trainable(point: Any, module: ModuleStandIn) -> dict[str, Any]:
    """The trainable parameters of `point`, which is a module like `x0` or its `state_dict`."""
    if isinstance(point, nn.Module):
        point = dict(point.named_parameters(remove_duplicate=False))
    if not isinstance(point, Mapping) or not module.start.keys() <= point.keys():
        raise ValueError(
            "`starts` must give modules like `x0`, or dicts with its trainable parameters: "
            f"{list(module.start)}."
        )
    return {name: point[name] for name in module.start}
