"""`index` and `zero_modes` of the points in a result, computed when they are first read."""

import torch
from torch import Tensor

from .._backends.context import solver_modes
from .._evaluate import ROUNDING, Curvature, Evaluation, Product
from .._implicit.active import ActiveSet, Contacts, constraints_of
from .._implicit.lagrangian import Lagrangian
from .._linalg.tangent import Tangent
from .._local import GradientField
from .._local.constrained.vector import ConstraintVector
from .._local.stationary.frame import Frame
from .._local.stationary.spectrum import classify
from .._points import Classifier
from .._problem.tags import NO_TAGS, LaneTags
from .._run import Task
from .._uncertainty.snapshot import Snapshot


def classifier_of(snapshot: Snapshot, problem: int) -> Classifier:
    """The `classifier` of one problem of a result. It first checks that `fun` has not changed."""

    def run(x: Tensor) -> tuple[Tensor, Tensor]:
        with solver_modes(x):
            return classifier(snapshot.checked(slice(problem, problem + 1)))(x)

    return run


def classifier(task: Task) -> Classifier:
    """Index and zero modes in a task of one problem, along what the active limits leave free."""

    def run(x: Tensor) -> tuple[Tensor, Tensor]:
        with solver_modes(x):
            index, zero_modes = _classify_free(task.unlimited(), x.clone())
        # A chart has directions that do not move its point. They are no zero modes of `fun`.
        spare = sum(leaf.chart.spare(leaf.shape) for leaf in task.layout.leaves if leaf.chart)
        return index, (zero_modes - spare).clamp_min(0)

    return run


def _classify_free(task: Task, x: Tensor) -> tuple[Tensor, Tensor]:
    """`_classify`, one point at a time if the points have their own constants to hold."""
    tasks = [task.with_constants_at(point) for point in x.split(1)]
    if tasks[0] is task:
        return _classify(task, x)
    return _joined([_classify(*pair) for pair in zip(tasks, x.split(1), strict=True)])


def _classify(task: Task, x: Tensor) -> tuple[Tensor, Tensor]:
    curvature, entries = task.unconstrained().open(), constraints_of(task)
    if not len(entries.lower):
        return classify(GradientField(curvature, precise=True, projected=True), x)
    return _joined([classify(_TangentField(task, curvature, entries, p), p) for p in x.split(1)])


def _joined(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    index, zero_modes = zip(*parts, strict=True)
    return torch.cat(index), torch.cat(zero_modes)


class _TangentField(GradientField):
    """The Lagrangian's gradient on the tangent space at one point `x` (1, n).

    The other directions get a positive curvature, so that they count as neither kind of mode.
    """

    def __init__(
        self, task: Task, curvature: Curvature, entries: ConstraintVector, x: Tensor
    ) -> None:
        super().__init__(curvature, precise=True)
        objective, space = self.objective, self.objective.space
        self._x, self._scale = x, Frame.of(space).scale
        contacts = Contacts(objective, entries, x, NO_TAGS)
        g, active = contacts.g, ActiveSet(contacts, self._scale)
        multiplier = active.multiplier[:, space.n :]
        self._lagrangian = Lagrangian(task, curvature, entries, multiplier, x, NO_TAGS)
        self._tangent: Tangent = active.tangent
        self._residual = self._along(g * self._scale).norm()
        self._size = self._doubt = x.new_ones(())  # Set with each Hessian.

    def _along(self, v: Tensor) -> Tensor:
        """The tangent part of each row of `v`, in units of the scale."""
        metric, basis = self._tangent.metric, self._tangent.basis
        v = v.masked_fill(metric == 0, 0.0)
        return v - v @ basis[0].T @ basis[0]

    def _completed(self, step: Tensor, change: Tensor) -> Tensor:
        """The field's response to a scaled `step`, whose tangent part changes ∇L by `change`."""
        made_up = self._size * (step - self._along(step))
        return (self._along(change * self._scale) + made_up) / self._scale

    def held(self, x: Tensor, g: Tensor, tags: LaneTags) -> None:
        return None

    def at(self, x: Tensor, tags: LaneTags = NO_TAGS) -> Evaluation:
        step = (x - self._x) / self._scale
        wanted = self._x + self._along(step) * self._scale
        inside = self.gate.space.project(wanted, tags)
        g = self._completed(step, self._lagrangian.gradient(inside, tags))
        # This slope keeps an eigenvalue below `_doubt` from predicting g, so it counts as zero.
        g += self._doubt * step / self._scale
        return Evaluation(x + (inside - wanted), torch.zeros_like(x[:, 0]), g)

    def linearise(self, x: Tensor, tags: LaneTags = NO_TAGS) -> tuple[Evaluation, Tensor]:
        _, matrix, bend = self._lagrangian.hessian(x, tags, self._tangent.metric, dense=True)
        assert matrix is not None
        scale, identity = self._scale, torch.eye(x.shape[1]).to(x)
        reduced = self._along(self._along(matrix[0] * scale * scale.T).T)
        self._set_sizes(
            (matrix[0] * self._tangent.metric * self._tangent.metric.T).abs().max(), bend[0]
        )
        whole = reduced + self._size * (identity - self._along(identity))
        return self.at(x, tags), (whole / scale / scale.T).reshape(1, -1)

    def operator(self, x: Tensor, tags: LaneTags) -> tuple[Evaluation, Product]:
        product, _, bend = self._lagrangian.hessian(x, tags, self._tangent.metric, dense=False)
        scale, probe = self._scale, self._along(self.gate.space.irregular().expand_as(x))
        self._set_sizes((product(probe * scale) * self._tangent.metric).abs().max(), bend[0])

        def completed(v: Tensor) -> Tensor:
            return self._completed(v / scale, product(self._along(v / scale) * scale))

        return self.at(x, tags), completed

    def _set_sizes(self, largest: Tensor, bend: Tensor) -> None:
        """The curvature of the other directions, and the error of an eigenvalue."""
        precision, size = self.gate.space.precision, largest + bend
        self._size = size.where(size > 0, 1.0)
        # x and the multipliers have half the digits, so the constraints' curvature has no more.
        self._doubt = precision.half * bend + ROUNDING * precision.eps * self._size
        # A symmetry's eigenvalue is as large as the gradient that is left. A kink leaves more.
        self._doubt += self._residual.minimum(precision.coarse * size)
