"""Choosing a function's mode, by trying each mode on a few points beside plain calls."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import torch
from torch import Tensor

from .._arrays import is_out_of_memory, to_host
from .._backends.audit import Agreement
from .._backends.batched import Batched
from .._backends.caller import Job, Outputs, joined
from .._backends.context import uncompiled
from .._backends.effort import Counter, EffortLimit
from .._backends.replayer import Replayer
from .._backends.true_calls import REWRITE
from .._backends.workarounds import may_be_refusal
from .._graph.aliasing import Unrecordable
from .._graph.authorship import first_sentence, is_ours
from .._graph.transcript import ADAPTIVE
from .._problem.space import Space
from .._problem.tags import LaneTags
from .._status import logger, silenced
from .budget import Budget

BUDGET_FOR_PROBES = 16  # With fewer evaluations, vmap is trusted until it refuses.
# Distances from x0 as shares of `Space.reach`. Each is tried until a point is inside the domain.
_NEAR, _FAR = (0.02, -0.02, 1e-4), (-0.4, 0.15, -0.005)
_VMAP_TOLERANCE = 0.02  # Wide enough for half precision in `fun`. A fault of vmap errs by more.
_TAKE_ROWS = "Let it take rows of points"
_CALLS_TO_REPAY_A_TAPE = 40
_MANY_OPERATIONS = 500  # More than a formula has: the work of a library, or of a solver.


def charging(budget: Budget, lane: LaneTags) -> Callable[[Tensor, Outputs], None]:
    """An `on_call` for `Probe` that charges each point to the problem of `lane`."""
    return lambda x, _: budget.charge(lane.repeat(len(x)), len(x))


class Probe:
    """Sets the mode of `function`, which has been called once, at a start."""

    def __init__(
        self,
        function: Batched,
        job: Job,
        space: Space,
        budget: Budget,
        tags: LaneTags,
        on_call: Callable[[Tensor, Outputs], None] = lambda x, outputs: None,
    ) -> None:
        """`tags` is one lane of that start's problem. `on_call` is told of each evaluation."""
        self._function, self._caller, self._job = function, function.caller, job
        self._space, self._budget, self._tags, self._on_call = space, budget, tags, on_call
        assert function.caller.first is not None
        self._points, self._plain = [tags.gather(space.x0)[:1]], [function.caller.first]
        self._has_far_point = False
        self._draws = 1 if function.flat.draws is None else len(function.flat.draws.seeds)
        self._operations = 0  # Of a plain call. The first call is not counted, as it may import.
        self._reason: str | None = None  # Why the last mode that was tried does not work.

    def choose(self, *, tape: bool = False, direct: bool = False, arithmetic: int = 0) -> None:
        """Take the first mode that agrees with plain calls: vmap, and if allowed a tape or rows.

        `arithmetic` is about how many of the function's operations compute something.
        """
        function, caller = self._function, self._caller
        if direct or not caller.takes_arrays:
            self._add_point(_NEAR)
        ways = [self._try_vmap, self._try_tape] if tape else [self._try_vmap]
        # A tape leaves out a library's checks and bookkeeping, and takes all draws at once.
        # On a device, the guards of a tape would cost a wait at each call.
        is_library = self._operations - arithmetic > _MANY_OPERATIONS and self._space.x0.is_cpu
        if (is_library or self._draws > 1) and not function.is_compiled:
            ways.reverse()
        is_batched = not caller.takes_arrays and any(way() for way in ways)
        if is_batched or (direct and self._try_direct()):
            function.is_chosen = True
            logger.info("`%s` is called in the mode %r.", function.name, function.mode)
        elif caller.takes_arrays:
            function.fall_back("it needs NumPy arrays", _TAKE_ROWS)
        elif (self._reason or "").startswith(ADAPTIVE):
            function.fall_back(self._reason, "Give any solver in it a fixed number of steps")
        else:
            is_black_box = direct and not self._job.differentiates
            function.fall_back(self._reason, _TAKE_ROWS if is_black_box else REWRITE)

    @property
    def example(self) -> Tensor:
        """(1, n) where to record. Not at x0, whose zeros often take special branches."""
        return self._points[-1]

    def _add_point(self, distances: tuple[float, ...]) -> None:
        """Call plainly at each of `distances` from the start, and keep the first finite point."""
        space, caller, tags, x0 = self._space, self._caller, self._tags, self._points[0]
        # Signs and lengths vary, so that no symmetry of x0 is kept.
        pattern = space.irregular()
        pattern = (pattern * 40).sin().sign() * pattern * space.reach(x0, tags)
        for distance in distances:
            x = space.project(x0 + distance * pattern, tags)
            x = x.where(x != x0, space.project(x0 - distance * pattern, tags))
            self._budget.check()
            lanes, counter = self._lanes(x), Counter()
            with ExitStack() as stack:
                if not self._operations:
                    stack.enter_context(uncompiled())
                    stack.enter_context(counter)
                outputs = caller.plain(self._job, *lanes)
            self._on_call(x, outputs)
            if to_host(outputs[0].isfinite().all()):
                self._operations += counter.operations
                if counter.operations > _MANY_OPERATIONS and caller.domain.catch != ():
                    caller.watch = EffortLimit(counter.operations, x0, space.size[:1])
                self._points.append(x)
                self._plain.append(outputs)
                return

    def _add_far_point(self) -> None:
        if not self._has_far_point:
            self._has_far_point = True
            self._add_point(_FAR)

    def _lanes(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        leaf = x.detach().requires_grad_(self._job not in (Job.OUTPUT, Job.PAIR))
        return leaf, self._function.data_of(self._tags, len(x))

    def _batch(self, lanes: int) -> tuple[Tensor, list[Outputs]]:
        """The points, taken in turn until there are `lanes`, and what plain calls gave there."""
        places = [lane % len(self._points) for lane in range(lanes)]
        self._budget.check()
        return torch.cat([self._points[i] for i in places]), [self._plain[i] for i in places]

    def _matches(
        self, found: Outputs, plain: list[Outputs], tolerance: float | None = None
    ) -> np.ndarray:
        """(lanes,) whether each lane of `found` agrees with its `plain` call."""
        # One wait on the device for each output, and then a tuple of outputs for each lane.
        both = [torch.from_numpy(to_host(t.detach())) for t in joined([found, *plain])]
        lanes = list(zip(*(output.split(1) for output in both), strict=True))
        fast, right = lanes[: len(plain)], lanes[len(plain) :]
        holds = Agreement.of(right, self._space.eps).holds
        return np.array([holds(*pair, tolerance) for pair in zip(fast, right, strict=True)])

    def _try_vmap(self) -> bool:
        function, (x, plain) = self._function, self._batch(2)
        try:
            found = self._caller.through(function.mapped, self._job, *self._lanes(x))
        except Exception as error:
            if is_out_of_memory(error):
                return True  # The gate will find the size that fits.
            if not (may_be_refusal(error) or self._caller.domain.excludes(error)):
                raise
            self._reason = self._reason or function.refusal(error)
            return False
        self._on_call(x, joined(plain))
        if self._matches(found, plain, _VMAP_TOLERANCE).all():
            return True
        self._reason = "vmap gave other values than plain calls"
        # If plain calls differ too, the function is noisy. That gets a warning of its own.
        self._budget.check()
        again = self._caller.plain(self._job, *self._lanes(self._points[0]))
        self._on_call(self._points[0], again)
        return not self._matches(again, self._plain[:1])[0]

    def _try_tape(self) -> bool:
        function, caller = self._function, self._caller
        if _CALLS_TO_REPAY_A_TAPE * caller.seconds / self._draws > caller.time_left:
            return False
        replayer = Replayer(caller, self._job, function.engine)
        try:
            replayer.record(*self._lanes(self.example))
        except Unrecordable as error:
            self._reason = str(error)
        self._on_call(self._points[-1], self._plain[-1])
        if not replayer.tapes:
            return False
        self._add_far_point()
        x, plain = self._batch(max(2, len(self._points)))
        try:
            found = replayer.tapes[0].replay(*self._lanes(x))
        except (RuntimeError, IndexError, TypeError) as error:
            why = first_sentence(error)
            logger.info("The tape of `%s` cannot be replayed: %s", function.name, why)
            return False
        if found.holds.sum() < 2:
            return False  # Each point takes its own path, as in an adaptive solver.
        if not self._matches(found.outputs, plain, self._space.precision.agreed)[found.holds].all():
            logger.info("The tape of `%s` disagrees with plain calls.", function.name)
            return False
        for reads in found.reads[found.holds]:
            replayer.tapes[0].widen(reads)
        replayer.agreement = Agreement.of(self._plain, self._space.eps)
        function.mode, function.replayers = "tape", {self._job: replayer}
        return True

    def _try_direct(self) -> bool:
        function = self._function
        # A number of lanes that is no size of x, so that rows cannot be mistaken for variables.
        sizes = {size for leaf in function.flat.layout.leaves for size in leaf.shape}
        lanes = next(count for count in range(3, len(sizes) + 4) if count not in sizes)
        for attempt in range(1 + (not self._has_far_point)):
            if attempt:  # Only now, as most functions fail at the first attempt.
                self._add_far_point()
            x, plain = self._batch(lanes)
            try:
                with silenced():  # Code that is meant for one point may warn of broadcasting.
                    found = self._caller.through(function.flat, self._job, *self._lanes(x))
            except Exception as error:
                if is_ours(error):  # The function itself returned, with one value for all rows.
                    self._on_call(self._points[0], self._plain[0])
                return False
            self._on_call(x, joined(plain))
            if not self._matches(found, plain).all():
                return False
        function.mode = "direct"
        return len(self._points) > 1
