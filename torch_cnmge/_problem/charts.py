"""Variables on a manifold, as geoopt marks them. geoopt itself is never imported.

A *chart* maps free coordinates, of the tensor's own shape, onto the manifold. The search moves the
coordinates, and the user's functions see only points. So nothing can leave the manifold, and every
solver, check and back end works as it does for any other variable.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_BALL_MARGINS = {torch.float32: 4e-3, torch.float64: 1e-5}  # geoopt stays this far inside the ball.


class Chart(ABC):
    """A map onto a manifold, for tensors (..., *shape). Pickled results name its subclasses."""

    @abstractmethod
    def point(self, coordinates: Tensor) -> Tensor: ...

    def coordinates(self, point: Tensor) -> Tensor:
        """Of all the coordinates that give `point`, the usual ones."""
        return point

    def canonical(self, coordinates: Tensor) -> Tensor:
        """The usual coordinates of the same point."""
        return self.point(coordinates)

    def spare(self, shape: tuple[int, ...]) -> int:
        """How many more coordinates there are than the manifold has dimensions."""
        return 0


@dataclass(frozen=True)
class Sphere(Chart):
    projector: Tensor | None = None  # Onto the subspace in which the sphere lies.

    def point(self, coordinates: Tensor) -> Tensor:
        x = coordinates if self.projector is None else coordinates @ self.projector.to(coordinates)
        return x / x.square().sum(-1, keepdim=True).sqrt()

    def spare(self, shape: tuple[int, ...]) -> int:
        rank = shape[-1] if self.projector is None else round(float(self.projector.trace()))
        return math.prod(shape[:-1]) * (shape[-1] - rank + 1)


class Stiefel(Chart):
    """Gram-Schmidt, by Cholesky's factor. A second pass restores the digits lost in the first."""

    def point(self, coordinates: Tensor) -> Tensor:
        x = coordinates
        for _ in range(2):
            factor, failed = torch.linalg.cholesky_ex(x.mT @ x)
            x = torch.linalg.solve_triangular(factor.mT, x, upper=True, left=False)
            x = x.masked_fill((failed != 0)[..., None, None], math.nan)
        return x

    def spare(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-2]) * shape[-1] * (shape[-1] + 1) // 2


class PositiveDefinite(Chart):
    """L D Lᵀ. The coordinates hold log D on their diagonal, and L beside it, on both sides."""

    def point(self, coordinates: Tensor) -> Tensor:
        identity = torch.eye(coordinates.shape[-1]).to(coordinates)
        lower = (coordinates + coordinates.mT).tril(-1) / 2 + identity
        # The limits on D and the slightly larger diagonal keep it definite after rounding.
        limits, logarithms = torch.finfo(coordinates.dtype), coordinates.diagonal(0, -2, -1)
        scales = logarithms.clamp(math.log(limits.tiny) / 2, math.log(limits.max) / 2).exp()
        whole = lower * scales.unsqueeze(-2) @ lower.mT
        return (whole + whole.mT) * (0.5 + identity * (len(identity) * limits.eps))

    def coordinates(self, point: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(point)
        root = factor.diagonal(dim1=-2, dim2=-1)
        lower = (factor / root.unsqueeze(-2)).tril(-1)
        found = lower + lower.mT + (2 * root.log()).diag_embed()
        return found.masked_fill((failed != 0)[..., None, None], math.nan)

    def canonical(self, coordinates: Tensor) -> Tensor:
        return (coordinates + coordinates.mT) / 2

    def spare(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-1]) * (shape[-1] - 1) // 2


@dataclass(frozen=True)
class Ball(Chart):
    """The Poincaré ball. The coordinates are the spatial part of a point on the hyperboloid."""

    radius: float

    def point(self, coordinates: Tensor) -> Tensor:
        height = (1 + coordinates.square().sum(-1, keepdim=True)).sqrt()
        return coordinates / (1 + height) * self.radius

    def coordinates(self, point: Tensor) -> Tensor:
        x = point / self.radius
        room = 1 - x.square().sum(-1, keepdim=True)
        return 2 * x / room.clamp_min(torch.finfo(x.dtype).eps ** 0.5)

    def canonical(self, coordinates: Tensor) -> Tensor:
        return coordinates


@dataclass(frozen=True)
class Hyperboloid(Chart):
    """The first entry follows from the others, so its coordinate has no effect."""

    square_radius: float

    def point(self, coordinates: Tensor) -> Tensor:
        rest = coordinates[..., 1:]
        return torch.cat([(self.square_radius + rest.square().sum(-1, True)).sqrt(), rest], -1)

    def canonical(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def spare(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-1])


def chart_of(value: Any) -> Chart | None:
    """The chart of a tensor in `x0`, or `None` if its entries are free. Raises if none fits."""
    manifold = getattr(value, "manifold", None)
    if not (isinstance(value, Tensor) and hasattr(manifold, "projx")):
        return None
    return _chart(manifold, value)


def _chart(manifold: Any, value: Tensor) -> Chart | None:
    kinds = {kind.__name__ for kind in type(manifold).__mro__ if _is_geoopts(kind)}
    # A subclass that projects in its own way is some other manifold.
    owner = next(kind for kind in type(manifold).__mro__ if "projx" in vars(kind))
    name = type(manifold).__name__
    if any(parameter.requires_grad for parameter in manifold.parameters()):
        raise ValueError(
            f"`x0` holds a tensor on a {name} whose own parameters are learnable. Build the "
            "manifold with learnable=False."
        )
    if "Scaled" in kinds:  # It changes distances, and no point.
        return _chart(manifold.base, value)
    if _is_geoopts(owner) and not value.is_complex():
        if "Euclidean" in kinds:
            return None
        if "Sphere" in kinds and (manifold.projector is None or manifold.projector.ndim == 2):
            return Sphere(manifold.projector)
        if "Stiefel" in kinds:
            return Stiefel()
        if "SymmetricPositiveDefinite" in kinds:
            return PositiveDefinite()
        if "Lorentz" in kinds and manifold.k.numel() == 1:
            return Hyperboloid(float(manifold.k))
        if "Stereographic" in kinds and manifold.k.numel() == 1:
            inside = 1 - _BALL_MARGINS.get(value.dtype, 0.0)
            return Ball(inside / math.sqrt(-float(manifold.k))) if manifold.k < 0 else None
    raise ValueError(
        f"`x0` holds a tensor on the manifold {name}, which the search cannot keep it on. Use "
        "Sphere, Stiefel, SymmetricPositiveDefinite, PoincareBall or Lorentz, with one tensor for "
        "each factor of a product. Or pass a plain tensor, and map it onto the manifold in `fun`."
    )


def _is_geoopts(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "geoopt"
