"""Choosing how to call a function, by trying each way on a few points beside plain calls."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from .._arrays import is_out_of_memory, to_host
from .._backends.agreement import Agreement
from .._backends.batched import Batched
from .._backends.caller import Job, Outputs, joined, rows_of
from .._backends.effort import Count, counting
from .._backends.replayer import Replayer
from .._backends.true_calls import REWRITE
from .._graph.aliasing import Unrecordable
from .._graph.authorship import first_sentence, is_ours
from .._graph.transcript import ADAPTIVE
from .._problem.space import Space
from .._problem.tags import LaneTags
from .._status import logger, silenced
from .budget import Budget

BUDGET_FOR_PROBES = 16  # With fewer evaluations, vmap is trusted until it refuses.
# Distances from x0 as shares of `Space.reach`, each tried until a point is inside the domain.
_NEAR, _FAR = (0.02, -0.02, 1e-4), (-0.4, 0.15, -0.005)
_VMAP_TOLERANCE = 0.02  # A fault under vmap is gross, and half precision inside `fun` is not.
_TAKE_ROWS = "Let it take rows of points"
_CALLS_TO_REPAY_A_TAPE = 40
_EVENTS_FOR_A_TAPE = 1500  # Python enough to take a third of a millisecond.


class Probe:
    """Sets the mode of `function`, which has been called once, at a start."""

    def __init__(
        self,
        function: Batched,
        job: Job,
        space: Space,
        budget: Budget,
        tags: LaneTags,
        on_call: Callable[[Tensor, Outputs], None] | None = None,
    ) -> None:
        """`tags` is one lane of that problem. `on_call` is told of each evaluation."""
        self._function, self._caller, self._job = function, function.caller, job
        self._space, self._budget, self._owners = space, budget, tags
        self._on_call = on_call or (lambda x, outputs: None)
        assert function.caller.first is not None
        self._points, self._plain = [tags.gather(space.x0)[:1]], [function.caller.first]
        self._has_far_point = False
        self.events = 0  # Of Python, in a plain call. The first is not counted, as it may import.
        self._reason: str | None = None  # Why the last way that was tried does not work.

    def choose(self, *, tape_memory: float = 0, direct: bool = False) -> None:
        """Take the first way that agrees with plain calls. With no `tape_memory`, try no tape."""
        function, caller = self._function, self._caller
        ways: list[Callable[[], bool]] = []
        if direct or not caller.takes_arrays:
            self._add_point(_NEAR)
        if not caller.takes_arrays:
            ways.append(self._try_vmap)
            if tape_memory:
                # A tape leaves out the Python, and takes all the draws in each operation.
                # On a device its guards would cost a wait at each call.
                is_python = self.events > _EVENTS_FOR_A_TAPE and self._space.device.type == "cpu"
                is_better = is_python or function.flat.draws is not None
                ways.insert(
                    not (is_better and not function.is_compiled),
                    lambda: self._try_tape(tape_memory),
                )
        if direct:
            ways.append(self._try_direct)
        if any(way() for way in ways):
            function.is_chosen = True
            logger.info("`%s` is called in the mode %r.", function.name, function.mode)
        elif caller.takes_arrays:
            function.fall_back("it needs NumPy arrays", _TAKE_ROWS)
        elif (self._reason or "").startswith(ADAPTIVE):
            function.fall_back(self._reason, "Give any solver in it a fixed number of steps")
        else:
            is_black_box = direct and self._job in (Job.OUTPUT, Job.PAIR)
            function.fall_back(self._reason, _TAKE_ROWS if is_black_box else REWRITE)

    @property
    def example(self) -> Tensor:
        """(1, n) where to record. Not at x0, whose zeros often take special branches."""
        return self._points[-1]

    def _add_point(self, distances: tuple[float, ...]) -> None:
        space, x0 = self._space, self._points[0]
        # Signs and lengths that vary, so that no symmetry of x0 is kept.
        pattern = space.irregular()
        pattern = (pattern * 40).sin().sign() * pattern * space.reach(x0, self._owners)
        for distance in distances:
            x = space.project(x0 + distance * pattern, self._owners)
            x = x.where(x != x0, space.project(x0 - distance * pattern, self._owners))
            self._budget.check()
            with nullcontext(Count()) if self.events else counting() as count:
                outputs = self._caller.plain(self._job, *self._lanes(x))
            self._on_call(x, outputs)
            if to_host(outputs[0].isfinite().all()):
                if not self.events:
                    self.events = count.events
                    self._caller.watch_from(self.events, x0, space.size[:1])
                self._points.append(x)
                self._plain.append(outputs)
                return

    def _add_far_point(self) -> None:
        if not self._has_far_point:
            self._has_far_point = True
            self._add_point(_FAR)

    def _lanes(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        leaf = x.detach().requires_grad_(self._job not in (Job.OUTPUT, Job.PAIR))
        return leaf, self._function.data_of(self._owners, len(x))

    def _batch(self, lanes: int) -> tuple[Tensor, list[Outputs]]:
        """The points, taken in turn until there are `lanes`, and what plain calls gave there."""
        places = [lane % len(self._points) for lane in range(lanes)]
        self._budget.check()
        return torch.cat([self._points[i] for i in places]), [self._plain[i] for i in places]

    def _agreement(self) -> Agreement:
        return Agreement.of(self._plain, self._space.eps)

    def _matches(self, found: Outputs, plain: list[Outputs], tolerance: float | None) -> bool:
        agreement = self._agreement()
        lanes = zip(*(output.split(1) for output in found), strict=True)
        return all(agreement.holds(*pair, tolerance) for pair in zip(lanes, plain, strict=True))

    def _are_same(self, found: Outputs, wanted: Outputs) -> bool:
        """Whether the largest difference in each lane of each output is rounding."""
        for pair in zip(found, wanted, strict=True):
            a, b = to_host(torch.stack(pair).detach()).reshape(2, len(pair[0]), -1)
            with np.errstate(all="ignore"):
                if (
                    b.size
                    and not (abs(a - b).max(1) <= abs(b).max(1) * (64 * self._space.eps)).all()
                ):
                    return False
        return True

    def _try_vmap(self) -> bool:
        function, (x, plain) = self._function, self._batch(2)
        try:
            found = self._caller.through(function.mapped, self._job, *self._lanes(x))
        except Exception as error:
            if is_out_of_memory(error):
                return True  # The gate will find the size that fits.
            if not (function.may_be_refusal(error) or self._caller.domain.excludes(error)):
                raise
            self._reason = self._reason or function.refusal(error)
            return False
        self._on_call(x, wanted := joined(plain))
        if self._are_same(found, wanted):  # The usual case, and quick to tell.
            return True
        self._reason = "vmap gave other values than plain calls"
        # Noise is no fault of vmap's, and gets a warning of its own.
        return self._matches(found, plain, _VMAP_TOLERANCE) or not self._repeats()

    def _repeats(self) -> bool:
        """Whether a second plain call at the start gives what the first did."""
        self._budget.check()
        again = self._caller.plain(self._job, *self._lanes(self._points[0]))
        self._on_call(self._points[0], again)
        return self._agreement().holds(again, self._plain[0])

    def _try_tape(self, memory: float) -> bool:
        function, caller = self._function, self._caller
        draws = 1 if function.flat.draws is None else len(function.flat.draws.seeds)
        if _CALLS_TO_REPAY_A_TAPE * caller.seconds / draws > caller.time_left:
            return False
        replayer = Replayer(caller, self._job, function.engine, memory)
        try:
            replayer.record(*self._lanes(self.example))
        except Unrecordable as error:
            self._reason = str(error)
        self._on_call(self._points[-1], self._plain[-1])
        if not replayer.paths:
            return False
        path = replayer.paths[0]
        self._add_far_point()
        x, plain = self._batch(max(2, len(self._points)))
        x, data = self._lanes(x)
        try:
            found = path.tape.replay(x, data)
        except (RuntimeError, IndexError, TypeError) as error:
            logger.info(
                "The tape of `%s` cannot be replayed: %s", function.name, first_sentence(error)
            )
            return False
        agreement, held = self._agreement(), np.flatnonzero(found.holds)
        for row in held:
            lane = slice(row, row + 1)
            if not agreement.holds(tuple(output[lane] for output in found.outputs), plain[row]):
                alone = replayer.alone(self._job, *rows_of(x, data, lane))
                if alone is not None and not agreement.holds(alone, plain[row]):
                    logger.info("The tape of `%s` disagrees with plain calls.", function.name)
                    return False
            path.widen(found.reads[row])
        if len(held) < 2:
            return False  # Each point takes its own path, as in an adaptive solver.
        function.mode, function.tapes, replayer.agreement = "tape", replayer, agreement
        return True

    def _try_direct(self) -> bool:
        function = self._function
        # A count that is no size of x, so that rows cannot be mistaken for variables.
        sizes = {size for leaf in function.flat.layout.leaves for size in leaf.shape}
        lanes = next(count for count in range(3, len(sizes) + 4) if count not in sizes)
        for attempt in range(1 + (not self._has_far_point)):
            if attempt:  # Only now, as most functions fail the first.
                self._add_far_point()
            x, plain = self._batch(lanes)
            try:
                with silenced():  # Such as of broadcasting, in code that is for one point.
                    found = self._caller.attempt(function.flat, self._job, *self._lanes(x))
            except Exception as error:
                if is_ours(error):  # The function itself returned, with one value for all rows.
                    self._on_call(self._points[0], self._plain[0])
                return False
            self._on_call(x, joined(plain))
            if not self._matches(found, plain, None):
                return False
        function.mode, function.agreement = "direct", self._agreement()
        return len(self._points) > 1
