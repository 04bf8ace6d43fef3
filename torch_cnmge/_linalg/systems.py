"""A form of matrix with a source of Hessians: what a Newton descent measures and solves with."""

import copy

import torch

from .._arrays import Array, NumPy, namespace, to_device
from .._evaluate import Curvature, Evaluation, Objective
from .._problem.tags import LaneTags
from .dense import Dense
from .form import Form, Stored


class System:
    """Measures Hessians, and finds the least damping that gives a step downhill."""

    entries: int  # Numbers that one lane holds during a solve.
    probes: int  # Gradients that one Hessian costs.
    takes_arrays = True  # Whether its methods work on NumPy arrays too.
    has_fixed_steps = False  # Whether a solve can be recorded, as no value decides its operations.

    def __init__(
        self, curvature: Curvature, form: Form, ladder: tuple[float, ...], is_large: bool
    ) -> None:
        """`ladder` holds the extra dampings to try, which are called rungs.

        A large system tries them in turn. A small one tries all at once, which costs less than
        reading which have failed. On an accelerator that reading is a wait, so all count as small.
        """
        self.curvature, self.form = curvature, form
        space = curvature.objective.space
        self.ladder = to_device(
            torch.tensor(ladder, dtype=space.dtype, device="cpu").numpy()[:, None], space.device
        )
        self.is_large = is_large and space.device.type == "cpu"
        # Whether a step may be longer than Newton's. Small systems run many lanes instead.
        self.stretches = is_large
        self.rungs_at_once = 1 if self.is_large else len(ladder)

    def on(self, objective: Objective) -> "System":
        """The same system, with its derivatives from another gate."""
        twin = copy.copy(self)
        twin.curvature = self.curvature.on(objective)
        return twin

    def measure(
        self, x: Array, tags: LaneTags, precise: bool, step: Array | None
    ) -> tuple[Evaluation, Array]:
        """The evaluation at `x` (lanes, n), and the packed Hessians; see `Curvature.respond`."""
        assert isinstance(self.form, Stored)
        return self.form.hessians(self.curvature, x, tags, precise, step)

    def diagonal(self, hessian: Array) -> Array:
        """(lanes, n)"""
        assert isinstance(self.form, Stored)
        return self.form.diagonal(hessian)

    def definite_step(
        self, hessian: Array, shift: Array, metric: Array, g: Array, tags: LaneTags
    ) -> Array:
        """(lanes, n) the step for the least shift + rung * metric that makes H definite.

        Failing every rung, it is the step for the diagonal alone.
        """
        xp, solve = namespace(g), self.form.solve_definite
        ladder, first = xp.view(self.ladder), None
        if self.is_large or (xp is NumPy and g.shape[1] > 2):  # On the CPU, a test costs no wait.
            first, definite = solve(hessian, shift[:, None], g, metric, tags)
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
            steps, definite = solve(hessian, shifts, g, metric, tags)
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
        super().__init__(curvature, Dense(n), (0.0, 1e-6, 1e-3, 0.05, 1.0), is_large=n > 40)
        self.entries, self.probes = (8 + 2 * self.rungs_at_once) * n * n, n
        self.has_fixed_steps = not self.is_large
