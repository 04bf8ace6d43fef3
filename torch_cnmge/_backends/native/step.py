"""Compiling a solver's step, whose outputs become the first inputs of its next step."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._graph.authorship import Authorship
from ..._graph.core.values import NoRule
from ..._graph.recording import record
from ..._precision import Precision
from .function import NativeFunction
from .program import Program


def compile_step(
    step: Callable[..., Sequence[Tensor]], cases: Sequence[Sequence[Tensor]]
) -> Program:
    """Compile `step`, and check it against torch on each set of inputs in `cases`.

    The step must call its objective once, through `as_one_node`, which becomes the program's only
    pause. Raises `NoRule` or `Unrecordable`.
    """
    wanted = [step(*case) for case in cases]
    recording = record(step, cases[0], Authorship(step))
    function = NativeFunction(recording.graph, math.inf, carried=len(wanted[0]))
    program = function.program
    if recording.has_guards or len(program.pauses) != 1:
        raise NoRule("the solver's steps depend on values")
    found, _ = function([torch.stack(column) for column in zip(*cases, strict=True)])
    for ours, theirs in zip(found, zip(*wanted, strict=True), strict=True):
        a, b = ours.numpy(), torch.stack(theirs).numpy()
        # The tolerance is loose, since a differenced Hessian magnifies differences in rounding.
        share = Precision(np.finfo(b.dtype).eps).coarse if ours.is_floating_point() else 0.0
        size = np.abs(b[np.isfinite(b)].astype(float)).max(initial=0.0)
        if not np.allclose(a, b, rtol=0.0, atol=share * size, equal_nan=True):
            raise NoRule("the solver's machine code took another step than torch")
    return program
