"""True calls of a function on many lanes: under vmap, on rows, or one point at a time."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from .._arrays import is_system_fault
from .._graph.authorship import first_sentence, frames_of
from .._problem.tags import LaneTags
from .._status import warn
from .._trees import tensors_in
from . import workarounds
from .caller import Caller, Job, Outputs, joined, rows_of
from .compiling import Compiled
from .function import FlatFunction

# How a function is given many lanes.
# "vmap": under `torch.func.vmap`.
# "vectorized": as rows, because the user says that the function takes rows.
# "direct": as rows, because a probe found that the function seems to take rows.
# "tape": by replaying a recording. True calls take one point at a time.
# "loop": one point at a time.
Mode = Literal["vmap", "vectorized", "direct", "tape", "loop"]
REWRITE = "Write that step in torch operations, with torch.where in place of a branch"
_DENSE_FAILURES = 0.15  # If a larger share of lanes fails, halving takes more calls than a loop.


class TrueCalls:
    """A batch that fails is halved until the lanes at fault are alone. Those get plain calls."""

    def __init__(
        self, caller: Caller, mode: Mode, args_by_problem: bool, compile: bool, warned: set[str]
    ) -> None:
        """`compile` asks for `torch.compile`. `warned` holds the topics of a run's warnings."""
        self.caller, self.mode, self.name = caller, mode, caller.name
        self.flat: FlatFunction = caller.flat
        self.is_chosen = mode != "vmap"  # Whether the mode is settled, so that no probe is due.
        randomness = "error" if self.flat.draws is None else "same"
        self.mapped = torch.func.vmap(self.flat, randomness=randomness)
        # The tensors of `args`, each (problems, ...).
        self.problem_data = list(tensors_in(self.flat.args)) if args_by_problem else []
        self.plain_share = 0.0  # The share of recent lanes that failed, or that no tape served.
        self._compiled, self._warned = None, warned
        if compile:
            self._compiled = Compiled(self._on_rows, self.flat.fun, (mode, self.flat.layout.leaves))

    @property
    def is_compiled(self) -> bool:
        """Whether `torch.compile` is in use."""
        return self._compiled is not None

    @property
    def is_unproven(self) -> bool:
        """Whether the mode rests on spot checks alone, as `fun` may use x in a hidden way."""
        return self.mode in ("tape", "direct")

    @property
    def calls_singly(self) -> bool:
        """Whether `true_call` takes one point at a time."""
        return self.is_unproven or self.mode == "loop"

    def data_of(self, tags: LaneTags, lanes: int) -> list[Tensor]:
        """Each lane's rows of the tensors of `args`, as (lanes, ...)."""
        return [tags.gather(t).expand(lanes, *t.shape[1:]) for t in self.problem_data]

    def fall_back(self, reason: str | None, cure: str = REWRITE) -> None:
        """Use the loop from now on, and warn if there is a `reason`."""
        self.mode, self.is_chosen = "loop", True
        if reason is not None:
            self._warn_once(
                "loop",
                f"`{self.name}` is called one point at a time, which is slow, because {reason}. "
                f"{cure}, or pass vectorized=False to accept the loop.",
            )

    def refusal(self, error: Exception) -> str:
        """Why `vmap` could not take the function."""
        where = self.caller.domain.author.line(frames_of(error))
        return f"vmap refused it{where}: {first_sentence(error)[:-1]}"

    def true_call(self, job: Job, x: Tensor, tags: LaneTags) -> Outputs:
        """The outputs at `x` (lanes, n), in a way that is right for every function."""
        data = self.data_of(tags, len(x))
        if self.calls_singly and len(x) > 1:
            return self._one_by_one(job, x, data)
        return self._call(job, x, data)

    def _call(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        caller, lanes = self.caller, len(x)
        if lanes == 1:  # `torch.compile` would compile this size anew, and vmap would only slow it.
            return caller.plain(job, x, data)
        if self.mode in ("loop", "tape"):
            return self._one_by_one(job, x, data)
        try:
            if self._compiled is None or job.is_eager or self.mode == "direct":
                return caller.through(self._on_rows, job, x, data)
            return self._call_compiled(job, x, data)
        except Exception as error:
            if not self._may_work_alone(job, error):
                workarounds.explain(error, self.name, at_start=False)
                raise
            reason = f"a call on many points failed: {first_sentence(error)[:-1]}"
            reason = self.refusal(error) if self.mode == "vmap" else reason
        # Outside the `except` block, so that the traceback has let go of its tensors.
        excused = caller.domain.count + caller.skipped
        if not self.is_chosen or lanes <= 4 or self.plain_share > _DENSE_FAILURES or caller.is_late:
            outputs = self._one_by_one(job, x, data)
        else:
            halves = slice(lanes // 2), slice(lanes // 2, None)
            outputs = joined([self._call(job, *rows_of(x, data, half)) for half in halves])
        if self.mode != "vectorized" and excused == caller.domain.count + caller.skipped:
            self.fall_back(reason)  # Every lane works alone, so the batch was at fault.
        return outputs

    def _may_work_alone(self, job: Job, error: Exception) -> bool:
        """Whether some lanes may work by themselves, though their batch raised `error`."""
        domain = self.caller.domain
        is_outside = self.caller.catches and domain.excludes(error)
        if self.mode != "vmap":
            return is_outside or (self.mode == "direct" and workarounds.may_be_refusal(error))
        if job.is_eager and self.is_chosen and workarounds.blames_vmap(error):
            return False  # A second derivative is not worth a loop, as differences can replace it.
        return is_outside or (workarounds.may_be_refusal(error) and not domain.author.raised(error))

    def _one_by_one(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        rows = (rows_of(x, data, slice(row, row + 1)) for row in range(len(x)))
        return joined([self.caller.in_time(job, *row) for row in rows])

    def _call_compiled(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        assert self._compiled is not None
        while True:
            try:
                return self.caller.through(self._compiled, job, x, data)
            except Exception as error:
                if is_system_fault(error):
                    raise
                if not self._compiled.start_afresh():
                    why = first_sentence(error)
                    break
        # If the error was the function's own, this call raises it, and compiling goes on.
        outputs = self.caller.through(self._on_rows, job, x, data)
        self._compiled = None
        self._warn_once("compile", f"Compiling `{self.name}` failed, so it runs eagerly: {why}")
        return outputs

    @property
    def _on_rows(self) -> Callable[..., Tensor]:
        return self.mapped if self.mode == "vmap" else self.flat

    def _warn_once(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(text)
