"""The rounding error of values of `fun`, and how it changes their rank."""

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from .._backends.batched import RecordedCall
from .._backends.replay import quietly
from .._graph.rounding import rounding_error
from .._precision import Precision
from .._status import silenced


def traced_error(call: RecordedCall | None, x: Tensor, data: list[Tensor], rows: int) -> Tensor:
    """(lanes,) the bound that a recorded `call` gives at `x` (lanes, n), or else NaN.

    `data` is each lane's tensors of `args`. At most `rows` lanes are taken at once.
    """
    if call is not None:
        draws = [t.expand(len(x), *t.shape) for t in call.inputs[1 + len(data) :]]
        parts = zip(*(t.detach().split(rows) for t in (x, *data, *draws)), strict=True)
        bound = partial(rounding_error, call.graph, is_guarded=call.recording.has_guards)
        # An operator may have no derivative, or may refuse the values of some lane.
        with suppress(RuntimeError, IndexError), silenced():
            return quietly(lambda: torch.cat([bound(inputs) for inputs in parts]))
    return torch.full_like(x[:, 0], math.nan)


def doubt(value: Tensor, error: Tensor, precision: Precision) -> Tensor:
    """What is added to a value to rank it: twice its error, unless that is as small as usual."""
    return (2 * error - value.abs() * precision.tight).nan_to_num(0.0, math.inf, 0.0).clamp_min(0)
