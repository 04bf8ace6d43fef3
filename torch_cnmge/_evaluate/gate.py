"""The gate: every evaluation of the user's functions is admitted, chunked and counted here."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._arrays import is_out_of_memory, to_device, to_host
from .._backends.batched import Batched
from .._backends.caller import Job, joined
from .._backends.jacobians import Pullback
from .._problem.space import Space
from .._problem.tags import NO_TAGS, LaneTags
from .._saving import Stateful
from .._status import logger
from .budget import Budget
from .memory import Footprint, keep_freed_blocks

# A kernel maps (x, tags) to tensors that each have one row for each lane.
Kernel = Callable[[Tensor, LaneTags], tuple[Tensor, ...]]

_PLAIN_CALLS = 4  # A batch in which this many lanes need a plain call still counts as one call.
_OPERATIONS_OF_A_SAVE = 4  # Operations, forward and backward, for each tensor that autograd saves.
_CACHED_ROWS = 8192  # In a batch on the CPU, more rows in one call would fall out of the caches.
_SHARE_OF_TIME = 0.125  # One call may take this share of what is left of `max_time`,
_SHORT_SECONDS = 0.02  # or this many seconds if that is more.


class Gate(Stateful):
    """Runs kernels on lanes within the bounds, the budgets and the memory cap."""

    def __init__(self, fun: Batched, space: Space, budget: Budget, memory: float) -> None:
        self.fun, self.space, self.budget, self.memory = fun, space, budget, memory
        self.equip(fun)
        fun.engine.spare_call = budget.spare_call
        keep_freed_blocks()
        self.footprint = Footprint()
        self.on_check: Callable[[], None] | None = None  # Redraws the progress bar.
        self.row_limit = math.inf  # Lowered when a batch runs out of memory.
        self.calls = 0  # The number of times that a kernel has run.
        self._timed = (1, 0.0)  # The rows and the seconds of a recent large call, under `max_time`.

    def equip(self, function: Batched) -> None:
        """Tell one of the gate's functions the bounds, the precision and its share of memory."""
        function.box, function.engine.eps = self.space.box, self.space.eps
        function.engine.memory = self.memory / (2 if function is self.fun else 8)

    def allow_native(self, function: Batched, job: Job, example: Tensor, tags: LaneTags) -> None:
        """Turn on the engine of `function`, to record at `example` (1, n), or log why not."""
        engine, space, footprint = function.engine, self.space, self.footprint
        if engine.choice == "torch":
            return  # `read_task` logs this if the user chose it. Error bars choose it too.
        if not space.x0.is_cpu:
            engine.refuse(function.name, f"`x0` is on {space.device}, and not on the CPU")
        elif function.mode == "loop":
            engine.refuse(function.name, engine.refusal or "each point gets a call of its own")
        else:
            function.example = [example, *function.data_of(tags, 1)]
            # With vectorized=True, a counter or a log in the function is sure to see every point.
            engine.is_on = function.mode != "vectorized" or engine.insists
            engine.awaits_pure_call = not engine.is_on
            engine.eps, engine.entries = space.eps, footprint.work(space.n)
            engine.operations = _OPERATIONS_OF_A_SAVE * footprint.launches
        if engine.insists and function is self.fun:
            function.native(job, 1)
            if engine.choice == "native" and function.native(job, 1) is None:
                raise ValueError(
                    f"`options` asks for engine='native', but `{function.name}` cannot run as "
                    f"machine code, as {engine.refusal}. Leave `engine` at 'auto'."
                )

    @property
    def bytes_per_point(self) -> int:
        return self.footprint.bytes_per_point(self.space.n, self.space.dtype.itemsize)

    @property
    def is_looped(self) -> bool:
        """Whether each point takes a call of its own."""
        return self.fun.mode == "loop"

    @property
    def free_rows(self) -> int:
        """How many points cost about as little as one."""
        if self.is_looped:
            return 1
        rows = self.footprint.free_rows(self.space.n, self.space.device)
        return int(max(1, min(rows, _PLAIN_CALLS / max(self.fun.plain_share, 1e-9))))

    def rows_that_fit(self, weight: int = 1) -> int:
        """The most rows of one call, if each takes `weight` times the memory of a gradient."""
        # The rest of the cap is for the solvers' own state.
        rows = self.memory / 3 / self.bytes_per_point
        return max(1, int(min(rows, self.row_limit) // weight))

    def halve(self, rows: int, weight: int = 1) -> None:
        """A call on `rows` ran out of memory, so give every later call at most half as many."""
        self.row_limit = rows // 2 * weight
        logger.info("Out of memory on %d points; going on with %d.", rows, rows // 2)

    def tags_of(self, problems: np.ndarray) -> LaneTags:
        """One lane for each of `problems`."""
        return NO_TAGS if self.space.problems == 1 else LaneTags.of(problems, self.space.device)

    def lane_of(self, problem: int) -> LaneTags:
        return self.tags_of(np.array([problem], dtype=np.int64))

    def check_stops(self) -> None:
        """Raise `SearchStopped` if nothing is left to do. Called where a wait is allowed."""
        if self.on_check is not None:
            self.on_check()
        self.budget.check()

    def run(
        self,
        kernel: Kernel,
        shapes: tuple[tuple[int, ...], ...],
        x: Tensor,
        tags: LaneTags,
        weight: int = 1,
    ) -> tuple[Tensor, ...]:
        """Apply `kernel` to `x` (lanes, n), which must have been through `Space.project`.

        `shapes` are those of the kernel's outputs for one row. Each row is one evaluation, which
        the kernel charges to the budget. The rows of a problem that has stopped are not
        evaluated, and come back as NaN. Raises `SearchStopped` once all have stopped.
        """
        rows = self.budget.admit(tags, x.shape[0])
        if rows is None:
            return self._in_chunks(kernel, shapes, x, tags, weight)
        outputs = tuple(x.new_full((len(x), *shape), math.nan) for shape in shapes)
        if len(rows):
            index = to_device(rows, x.device)
            parts = self._in_chunks(kernel, shapes, x[index], tags.take(rows), weight)
            for output, part in zip(outputs, parts, strict=True):
                output.index_copy_(0, index, part)
        self.budget.check()
        return outputs

    def pull_back(self, output: Tensor, leaf: Tensor, vectors: Tensor) -> Tensor:
        """(lanes, c, n) each of `vectors` (c, n) times the Jacobians of `output` (lanes, n)."""
        pullback, parts = Pullback(output, leaf), []
        for part in vectors.split(max(1, self.rows_that_fit(2) // len(leaf))):
            in_lanes = part.unsqueeze(1).expand(-1, *leaf.shape)
            parts.append(pullback.each(in_lanes, self.budget.check_clock))
            self.budget.nhev += len(part) * len(leaf)
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).transpose(0, 1)

    def _rows_of_a_call(self, weight: int = 1) -> int:
        """As many rows as fit in memory, and in a small share of the time that is left."""
        if self.is_looped:
            return 1
        most = self.rows_that_fit(weight)
        if self.space.problems > 1 and self.space.x0.is_cpu:  # Each row gets a copy of its data.
            most = min(most, _CACHED_ROWS)
        if self.budget.deadline == math.inf:
            return most
        rows, seconds = self._timed if self._timed[1] else (1, self.fun.caller.seconds)
        allowed = max(_SHARE_OF_TIME * (self.budget.deadline - time.monotonic()), _SHORT_SECONDS)
        # The time of a call grows at most in proportion to its rows. They shrink by half at most.
        return int(max(1, min(most, rows * max(allowed / seconds, 0.5))))

    def _in_chunks(
        self,
        kernel: Kernel,
        shapes: tuple[tuple[int, ...], ...],
        x: Tensor,
        tags: LaneTags,
        weight: int,
    ) -> tuple[Tensor, ...]:
        pieces, done, total = [], 0, x.shape[0]
        while done < total:
            if done:
                self.budget.check_clock()
                is_capped, rest = self.budget.max_evals < math.inf, slice(done, None)
                if is_capped and self.budget.would_overrun(tags.take(rest), total - done):
                    break
            size, start = min(self._rows_of_a_call(weight), total - done), time.monotonic()
            part = slice(done, done + size)
            lanes = (x, tags) if size == total else (x[part], tags.take(part))
            try:
                pieces.append(kernel(*lanes))
                done += size
                self.calls += 1
                if not x.is_cpu and self.budget.deadline < math.inf:
                    # Wait for the device, as calls that are only queued would all pass the clock.
                    to_host(pieces[-1][0].detach().flatten()[:1])
            except (RuntimeError, MemoryError) as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
                self.halve(size, weight)
                break  # Outside the `except` block, the traceback has let go of its tensors.
            if 2 * size >= self._timed[0]:
                self._timed = size, time.monotonic() - start
        if done < total:
            # The rest is admitted anew, as a kernel may have charged more than one evaluation for
            # each row, or may have charged its rows before it ran out of memory.
            pieces.append(self.run(kernel, shapes, x[done:], tags.take(slice(done, None)), weight))
        return joined(pieces)
