"""When a minimum is known to be global, so that a default run may stop at once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Objective
from .._graph.convexity import Facts, facts_of
from .._graph.kinks import is_kink_or_cusp
from .._local.subset import ProblemSubset
from .._saving import Stateful

_MOST_LAUNCHES = 300  # A longer function is a simulation or a network, and is not worth a look.
_MOST_ENTRIES = 1 << 20  # Of a tensor whose range is read, which may take a copy.


@dataclass
class Proof(Stateful):
    """What is known of `fun` in every problem of the run. The defaults claim nothing."""

    floor: float = -math.inf  # No value is lower.
    # If positive, f has a single basin, once this many starts agree. A smooth convex f takes one.
    # Any other quadratic takes two, as the first may lie on a saddle.
    starts_needed: int = 0
    has_kinks: bool = False  # One descent may stall on them, and only further ones would show it.
    saved = ("floor", "starts_needed", "has_kinks")

    def forget(self) -> None:
        self.floor, self.starts_needed = -math.inf, 0

    def is_near_floor(self, subset: ProblemSubset) -> Tensor:
        """(problems,) whether nearly all of the height of `x0` above the floor is gone."""
        objective = subset.objective
        best, start = subset.rows(objective.best.read().rank), subset.rows(objective.start_value)
        return best - self.floor < (start - self.floor) * subset.space.precision.tight

    def seek(self, objective: Objective) -> None:
        self.forget()
        if objective.is_noisy:
            return
        facts, self.has_kinks = _facts(objective)
        self.floor = max(facts.low, -math.inf if objective.residuals is None else 0.0)
        if facts.degree > 0 and not self.has_kinks:
            is_quadratic = facts.degree == 2 and objective.space.box is None
            self.starts_needed = 1 if facts.is_convex else 2 * is_quadratic


def _facts(objective: Objective) -> tuple[Facts, bool]:
    """Also whether `fun` has kinks. If it reads any value, it may take another path elsewhere."""
    fun, tags = objective.fun, objective.lane_of(0)
    is_plain = objective.derivative.by_autograd and fun.flat.draws is None
    is_short = objective.footprint.launches <= _MOST_LAUNCHES
    if not (is_plain and is_short):
        return Facts(), False
    call = fun.graph_at(objective.job, objective.space.x0[:1], tags)
    if call is None or call.recording.has_guards or call.recording.leaks_floats:
        return Facts(), False
    given = dict(zip(call.graph.inputs[1:], fun.problem_data, strict=True))
    given |= {node: node.constant for node in call.graph.nodes if node.constant is not None}
    intervals = dict.fromkeys(given, (-math.inf, math.inf))
    real = {
        node: tensor
        for node, tensor in given.items()
        if 0 < tensor.numel() <= _MOST_ENTRIES and tensor.layout == torch.strided
        if not (tensor.is_complex() or tensor.is_quantized)
    }
    if real:
        like = objective.space.x0
        ends = [torch.stack(tensor.detach().to(like).aminmax()) for tensor in real.values()]
        intervals.update(zip(real, map(tuple, to_host(torch.stack(ends)).tolist()), strict=True))
    return facts_of(call.graph, intervals), any(map(is_kink_or_cusp, call.graph.nodes))
