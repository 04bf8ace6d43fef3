"""The problem as the search saw it, for whatever a result computes later.

By then a loop may have moved on to its next data set. So a result keeps copies of small data and
the recorded graph of `fun`, and calls `fun` itself only if that still gives the same values.
"""

import math
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._evaluate import Objective
from .._graph.graph import Graph
from .._graph.interpreter import interpret
from .._problem.draws import Draws
from .._problem.space import Units
from .._run import Task
from .._run.checkpoint.identity import changed_function
from .._run.summary import Summary, Values
from .._status import silenced
from .._trees import tensors_in

_MOST_COPIED = 1 << 24  # Bytes. Larger data are not copied, so a change in them is an error.
_DRAWS = 64  # This many fixed draws stand for the fresh draws of a search.
_ASIDE = 0.01  # `fun` is compared with its graph at this share of the reach from the answer.
_CHANGED = (
    "{name} has changed since the search, so this result can compute nothing more. Ask for what "
    "you need before the change, or pass the data as tensors in `args`."
)


class Snapshot:
    """Holds a task without budgets, and its answers `x` with their `reach`, each (problems, n)."""

    def __init__(self, task: Task, found: Summary) -> None:
        self.task = task.unlimited()
        self._values = Values(*(t.clone() for t in found.values))
        self.x, self.fun = task.layout.canonical(self._values.x), self._values.fun
        usual = self.x.abs() + task.space().size
        self.reach = found.reach.where(found.reach.isfinite(), usual)
        self.graph: Graph | None = None

    def freeze(self, objective: Objective | None) -> None:
        """Copy the data, and the graph of `fun` if the search's `objective` has recorded one."""
        if _are_small(self.task.parameters()):
            self.task = self.task.map_parameters(torch.clone)
        if objective is None or self.task.is_fresh:
            return
        if self.task.mode == "vmap" and objective.fun.mode != "vmap":
            self.task = replace(self.task, mode="loop")
        self.graph = _frozen_graph(objective)

    def checked(self, problems: slice = slice(None), may_use_graph: bool = True) -> Task:
        """A task for those `problems` that gives the search's values, by `fun` or by its graph."""
        live = self.task.part(problems)
        if live.is_fresh:
            if live.batches is not None:
                raise RuntimeError("A mean over `batches` has no Hessian here, and so no `index`.")
            return replace(live, draws=Draws.of(_DRAWS, live.seed))
        values = Values(*(t[problems] for t in self._values))
        recorded = None if self.graph is None else _from_graph(live, self.graph)
        with silenced():  # The search has given the warnings.
            name = _what_changed(live, values)
            if name is None and (recorded is None or self._agree(live, recorded, problems)):
                return live
            # The graph may be older than a change that a callback made to `fun`.
            if recorded is not None and _what_changed(recorded, values) is None:
                if may_use_graph:
                    return recorded
            elif name is None:
                return live
        raise RuntimeError(_CHANGED.format(name=name or "`fun`"))

    def at_answers(self, task: Task) -> Task:
        """`task` started from the answers, with the lengths that the search has measured."""
        task = task.with_constants_at(self.x)
        return replace(task, x0=self.x, units=units_around(self.x, self.reach))

    def _agree(self, live: Task, recorded: Task, problems: slice) -> bool:
        """Whether both tasks agree beside the answers, where a change of curvature would show."""
        first, second = live.objective(), recorded.objective()
        space, x, fun = first.space, self.x[problems], self.fun[problems]
        tags = first.tags_of(np.arange(len(x)))
        aside = space.neighbour(x, _ASIDE * space.irregular() * self.reach[problems], tags)
        # Only after a call that has worked is an error taken to mean "outside the domain".
        for objective in (first, second):
            objective.uncounted_values(x[:1], tags.take(slice(1)))
        now, before = (objective.uncounted_values(aside, tags) for objective in (first, second))
        allowed = 1e-3 * (before - fun).abs() + space.precision.agreed * before.abs()
        return not to_host(((now - before).abs() > allowed).any())


def units_around(x: Tensor, reach: Tensor) -> Units:
    """Units in which the points `x` (problems, n) have this `reach`."""
    is_offset = reach < x.abs()
    size = reach.where(is_offset, (reach - x.abs()).maximum(reach / 2))
    return Units(size, x * is_offset if to_host(is_offset.any()) else None)


def _what_changed(task: Task, values: Values) -> str | None:
    try:
        objective = task.open().objective
        # A callback may have changed `fun` after the starts were evaluated.
        return changed_function(objective, values, same_start=task.callback is None)
    except (RuntimeError, ValueError, IndexError, NameError):  # Its data have another shape now.
        return "`fun`, or data that it closes over"


def _are_small(tensors: list[Tensor]) -> bool:
    return sum(t.numel() * t.element_size() for t in tensors) <= _MOST_COPIED


def _frozen_graph(objective: Objective) -> Graph | None:
    """The forward pass of `fun`, if the search has recorded it, with its own constants."""
    replayer = objective.fun.replayers.get(objective.job)
    if replayer is None or not (objective.derivative.by_autograd and replayer.has_tapes):
        return None
    recording = replayer.tapes[0].recording
    if recording.drawn or recording.reads:
        return None
    graph = recording.forward_graph
    constants = {node: node.constant for node in graph.nodes if node.constant is not None}
    if _are_small(list(constants.values())):
        for node, tensor in constants.items():
            node.constant = tensor.clone()
    return graph


def _from_graph(task: Task, graph: Graph) -> Task:
    def fun(x: Any, *args: Any) -> Tensor:
        data = list(tensors_in(args)) if task.is_batch else []
        one_point = partial(_interpreted, task, graph)
        return (torch.func.vmap(one_point) if task.mode == "vectorized" else one_point)(x, *data)

    return replace(task, fun=fun, fit=None)


def _interpreted(task: Task, graph: Graph, x: Any, *data: Tensor) -> Tensor:
    """The value at one point, or NaN if `fun` would take another branch there."""
    if task.module is not None:
        x = {name: attrgetter(name)(x) for name in task.module.start}
    inputs = [task.layout.flatten_point(x, "x"), *data]
    value, *guards = interpret(graph, inputs)
    return value.where(guards[0], math.nan) if guards else value
