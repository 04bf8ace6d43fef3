"""True calls of a function on many lanes: under vmap, on rows, or one point at a time."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from .._arrays import is_out_of_memory
from .._graph.authorship import first_sentence, frames_of
from .._problem.tags import LaneTags
from .._status import warn
from .._trees import Function, map_tensors
from . import workarounds
from .caller import Caller, Job, Outputs, joined, rows_of
from .compiling import Compiled
from .function import FlatFunction

# "vectorized" is the user's word that the function takes rows, and "direct" is a probe's finding.
Mode = Literal["vmap", "vectorized", "direct", "tape", "loop"]

_DENSE_FAILURES = 0.15  # Beyond this share, halving a batch takes more calls than a loop.
_LOOPED = (
    "`{name}` is called one point at a time, which is slow, because {reason}. {cure}, or pass "
    "vectorized=False to accept the loop."
)
REWRITE = "Write that step in torch operations, with torch.where in place of a branch"


class TrueCalls:
    """A batch that fails is halved until the lanes at fault are alone. Those get plain calls."""

    def __init__(
        self, caller: Caller, mode: Mode, args_by_problem: bool, compile: bool, warned: set[str]
    ) -> None:
        """`compile` is for `torch.compile`. `warned` holds the topics of one run's warnings."""
        self.caller, self.mode, self.name = caller, mode, caller.name
        self.flat: FlatFunction = caller.flat
        self.is_chosen = mode != "vmap"  # Whether no probe is due.
        randomness = "error" if self.flat.draws is None else "same"
        self.mapped = torch.func.vmap(self.flat, randomness=randomness)
        self.problem_data: list[Tensor] = []  # The tensors of `args`, each (problems, ...).
        if args_by_problem:
            map_tensors(self.problem_data.append, self.flat.args)
        self._compiled = None
        if compile:
            many = self.flat if mode == "vectorized" else self.mapped
            self._compiled = Compiled(many, self.flat.fun, (mode, self.flat.layout.leaves))
        self._warned = warned
        self.plain_share = 0.0  # Of the recent lanes, those that failed or that no tape served.

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    @property
    def has_problem_data(self) -> bool:
        return bool(self.problem_data)

    @property
    def many(self) -> Function:
        """The function on rows, in the modes that have one."""
        return self.mapped if self.mode == "vmap" else self.flat

    def data_of(self, tags: LaneTags, lanes: int) -> list[Tensor]:
        return [tags.gather(t).expand(lanes, *t.shape[1:]) for t in self.problem_data]

    def fall_back(self, reason: str | None, cure: str = REWRITE) -> None:
        """Use the loop from now on, and say why if there is a `reason`."""
        self.mode, self.is_chosen = "loop", True
        if reason is not None:
            self._warn_once("loop", _LOOPED.format(name=self.name, reason=reason, cure=cure))

    def refusal(self, error: Exception) -> str:
        """Why `vmap` could not take the function."""
        where = self.caller.domain.author.line(frames_of(error))
        return f"vmap refused it{where}: {first_sentence(error)[:-1]}"

    def may_be_refusal(self, error: Exception) -> bool:
        """Whether a batch may cause `error` in a function that works for one point."""
        return not is_out_of_memory(error) and workarounds.may_be_refusal(error)

    def true_call(self, job: Job, x: Tensor, tags: LaneTags) -> Outputs:
        """The outputs at `x` (lanes, n) from the function itself, and never from a recording."""
        return self._in_halves(job, x, self.data_of(tags, len(x)))

    def _in_halves(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        caller, lanes = self.caller, len(x)
        if lanes == 1:  # Torch would compile this size anew, and vmap would only slow it.
            return caller.plain(job, x, data)
        if self.mode in ("loop", "tape"):
            return self._one_by_one(job, x, data)
        try:
            return self._together(job, x, data)
        except Exception as error:
            is_outside = caller.catches and caller.domain.excludes(error)
            if self.mode == "vectorized":
                reason, may_retry = None, is_outside
            elif self.mode == "direct":
                reason = f"a call on many points failed: {first_sentence(error)[:-1]}"
                may_retry = is_outside or self.may_be_refusal(error)
            else:
                reason, is_own = self.refusal(error), caller.domain.author.raised(error)
                may_retry = is_outside or (self.may_be_refusal(error) and not is_own)
                # A second derivative is not worth a loop, as differences can replace it.
                may_retry &= not (
                    job.is_eager and self.is_chosen and workarounds.blames_vmap(error)
                )
            if not may_retry:
                workarounds.explain(error, self.name, at_start=False)
                raise
            is_refused = self.mode == "vmap" and not self.is_chosen
        caught = caller.domain.count + caller.skipped
        if is_refused or lanes <= 4 or self.plain_share > _DENSE_FAILURES or caller.is_late:
            outputs = self._one_by_one(job, x, data)
        else:
            halves = slice(lanes // 2), slice(lanes // 2, None)
            outputs = joined([self._in_halves(job, *rows_of(x, data, half)) for half in halves])
        # Every lane works alone, so the batch was at fault.
        if reason is not None and caught == caller.domain.count + caller.skipped:
            self.fall_back(reason)
        return outputs

    def _one_by_one(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        rows = (rows_of(x, data, slice(row, row + 1)) for row in range(len(x)))
        return joined([self.caller.in_time(job, *row) for row in rows])

    def _together(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        many = self.many
        while self._compiled is not None and not job.is_eager and self.mode != "direct":
            try:
                return self.caller.through(self._compiled, job, x, data)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                if not self._compiled.start_afresh():
                    outputs = self.caller.through(many, job, x, data)  # Its error comes first.
                    self._compiled, why = None, first_sentence(error)
                    self._warn_once(
                        "compile", f"Compiling `{self.name}` failed, so it runs eagerly: {why}"
                    )
                    return outputs
        return self.caller.through(many, job, x, data)

    def _warn_once(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(text)
