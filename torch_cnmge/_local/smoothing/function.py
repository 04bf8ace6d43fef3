"""One of the user's functions in its smooth form, with the multipliers of each problem."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._backends.batched import Batched
from ..._backends.caller import Job, Outputs
from ..._backends.context import uncompiled
from ..._backends.engine import Engine
from ..._problem.tags import LaneTags
from ..._status import silenced
from .operations import Kinks
from .twins import Twins


class Smoothed(NamedTuple):
    output: Tensor  # (lanes, ...) with a graph if x has one
    arguments: Tensor  # (lanes, k) of the kinks
    slopes: Tensor  # (lanes, k) the next multipliers
    true: Tensor  # (lanes, ...) what the function itself gave, with no graph


class SmoothFunction:
    """Stands in for a `Batched`. A call that meets other kinks than the first did gives NaN."""

    def __init__(self, function: Batched, x: Tensor, tags: LaneTags) -> None:
        """It is called once, at `x` (1, n)."""
        self._function, self.caller = function, function.caller
        self.mode, self.engine = "loop", Engine("torch")  # The smooth form is never recorded.
        self.state: tuple[Tensor, ...] = ()  # The multipliers and the widths, (problems, k) each.
        first = self._one(x[0], [], [t[0] for t in function.data_of(tags, 1)])
        self._first, self.count = [t.detach() for t in first], len(first[1])
        self.last_true = x.detach()[:0, 0]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def native(self, job: Job, lanes: int) -> None:
        """The machine code of the function has its kinks, and so cannot serve."""

    def __call__(self, x: Tensor, tags: LaneTags) -> Tensor:
        found = self.survey(x, tags)
        self.last_true = found.true.detach()
        return found.output

    def run(self, job: Job, x: Tensor, tags: LaneTags) -> Outputs:
        return self.caller.through(lambda leaf: self(leaf, tags), job, x, ())

    def try_vmap(self, x: Tensor, tags: LaneTags) -> None:
        """One more call at `x` (1, n), to learn whether lanes can be evaluated together."""
        if self._together(x, [], self._function.data_of(tags, 1)) is not None:
            self.mode = "vmap"

    def _together(self, x: Tensor, state: list[Tensor], data: list[Tensor]) -> Smoothed | None:
        try:
            with silenced():
                found = Smoothed(*torch.func.vmap(self._one)(x, state, data))
        except Exception:  # The loop raises it again if the function is at fault.
            return None
        return found if found.slopes.shape[1] == self.count else None

    def survey(self, x: Tensor, tags: LaneTags) -> Smoothed:
        state = [tags.gather(t).expand(len(x), -1) for t in self.state]
        data = self._function.data_of(tags, len(x))
        if len(x) > 1 and self.mode == "vmap" and (found := self._together(x, state, data)):
            return found
        rows = (self._row(x[i], [t[i] for t in state], [t[i] for t in data]) for i in range(len(x)))
        return Smoothed(*map(torch.stack, zip(*rows, strict=True)))

    def _row(self, x: Tensor, state: list[Tensor], data: list[Tensor]) -> Smoothed:
        try:
            found = Smoothed(*self._one(x, state, data))
            if len(found.slopes) == self.count:
                return found
        except Exception as error:
            if not self.caller.domain.excludes(error):
                raise
        return Smoothed(*(t + x[0] * math.nan for t in self._first))

    def _one(self, x: Tensor, state: list[Tensor], data: list[Tensor]) -> tuple[Tensor, ...]:
        kinks, rows = Kinks(*state), [t.unsqueeze(0) for t in (x, *data)]
        with uncompiled(), Twins(kinks) as twins:
            output = self.caller.row(*rows)
        twin, none = twins.twin_of(output), x.detach()[:0]
        if twin is output:
            return output[0], none, none, output[0].detach()
        noted = (torch.cat([t.to(x) for t in ts]) for ts in (kinks.arguments, kinks.slopes))
        return twin[0], *noted, output[0].detach()
