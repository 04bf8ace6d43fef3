"""How a Newton lane holds its Hessian and solves with it: the interface, and the dense form."""

import copy
from abc import ABC, abstractmethod

import torch

from .._arrays import Array, NumPy, namespace, to_device
from .._evaluate import Curvature, Evaluation, Objective
from .._problem.tags import LaneTags
from .dense import solve_definite


class System(ABC):
    """A representation of Hessians, each packed into one row of a (lanes, entries) tensor."""

    entries: int  # Numbers that one lane holds during a solve.
    probes: int  # Gradients that one Hessian costs.
    takes_arrays = True  # Whether its methods work on NumPy arrays too.

    def __init__(self, curvature: Curvature, ladder: tuple[float, ...], is_large: bool) -> None:
        """`ladder` holds extra dampings to try. A small system tries them all side by side, which
        costs less than looking which have failed. A large one takes them in turn."""
        self.curvature = curvature
        space = curvature.objective.space
        self.ladder = to_device(
            torch.tensor(ladder, dtype=space.dtype, device="cpu").numpy()[:, None], space.device
        )
        self.is_large = is_large and space.device.type == "cpu"  # Elsewhere, looking is a wait.
        self.stretches = is_large  # Small systems run many lanes, so they need no longer steps.
        self.rungs_at_once = 1 if self.is_large else len(ladder)

    @property
    def has_fixed_steps(self) -> bool:
        """Whether a solve takes the same operations for any values, so that it can be recorded."""
        return False

    def on(self, objective: Objective) -> "System":
        """The same system, with its derivatives from another gate."""
        twin = copy.copy(self)
        twin.curvature = self.curvature.on(objective)
        return twin

    @abstractmethod
    def measure(
        self, x: Array, tags: LaneTags, precise: bool, step: Array | None
    ) -> tuple[Evaluation, Array]:
        """The evaluation at `x` (lanes, n), and the packed Hessians; see `Curvature.respond`."""

    @abstractmethod
    def diagonal(self, hessian: Array) -> Array:
        """(lanes, n)"""

    @abstractmethod
    def solve(
        self, hessian: Array, shifts: Array, g: Array, metric: Array, tags: LaneTags
    ) -> tuple[Array, Array]:
        """Solve (H + diag(shift)) s = -g for each of `shifts` (lanes, rungs, n).

        Returns the steps, and whether the matrix was positive definite: (lanes, rungs, 1), or
        (lanes, rungs, n) if it falls into independent blocks. `metric` may precondition.
        """

    def definite_step(
        self, hessian: Array, shift: Array, metric: Array, g: Array, tags: LaneTags
    ) -> Array:
        """(lanes, n) the step for the least shift + rung * metric that makes H definite.

        Failing every rung, it is the step for the diagonal alone.
        """
        xp = namespace(g)
        ladder, first = xp.view(self.ladder), None
        if self.is_large or (xp is NumPy and g.shape[1] > 2):  # Looking costs no wait.
            first, definite = self.solve(hessian, shift[:, None], g, metric, tags)
            if definite.all():
                return first[:, 0]
            # Only the lanes that failed try the other rungs.
            rows, found = ~definite[:, 0].all(1), definite[:, 0]
            hessian, shift, metric, g = hessian[rows], shift[rows], metric[rows], g[rows]
            step, found, ladder = first[rows, 0], found[rows], ladder[1:]
        else:
            step, found = g, xp.full(g, (1, 1), 0.0) > 0.0
        for start in range(0, len(ladder), self.rungs_at_once):
            rungs = ladder[start : start + self.rungs_at_once]
            shifts = xp.addcmul(shift[:, None], rungs, metric[:, None])
            steps, definite = self.solve(hessian, shifts, g, metric, tags)
            for rung in range(len(rungs)):
                step, found = xp.where(found, step, steps[:, rung]), found | definite[:, rung]
                if xp.surely_all(found):
                    break
            if self.is_large and found.all():
                break
        if not xp.surely_all(found):
            step = xp.where(found, step, -g / (shift + self.diagonal(hessian)))
        if first is None:
            return step
        first[rows, 0] = step
        return first[:, 0]


class DenseSystem(System):
    def __init__(self, curvature: Curvature, n: int) -> None:
        self.n = n
        super().__init__(curvature, (0.0, 1e-6, 1e-3, 0.05, 1.0), is_large=n > 40)
        self.entries, self.probes = (8 + 2 * self.rungs_at_once) * n * n, n

    @property
    def has_fixed_steps(self) -> bool:
        return not self.is_large

    def measure(
        self, x: Array, tags: LaneTags, precise: bool, step: Array | None
    ) -> tuple[Evaluation, Array]:
        here, hessian = self.curvature.dense(x, tags, precise=precise, step=step)
        return here, hessian.reshape(len(x), -1)

    def diagonal(self, hessian: Array) -> Array:
        return hessian[:, :: self.n + 1]

    def solve(
        self, hessian: Array, shifts: Array, g: Array, metric: Array, tags: LaneTags
    ) -> tuple[Array, Array]:
        n, (lanes, rungs, _) = self.n, shifts.shape
        matrices = namespace(g).repeat(hessian[:, None], rungs, 1)
        matrices[:, :, :: n + 1] += shifts
        steps, definite = solve_definite(matrices.reshape(lanes, rungs, n, n), -g[:, None, :, None])
        return steps[..., 0], definite[..., None]
