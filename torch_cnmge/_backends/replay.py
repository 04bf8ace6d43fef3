"""The torch back end of a recorded graph: its operators on all lanes, with none of its Python."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._arrays import is_system_fault
from .._graph.graph import Graph, Node, name_and_overload
from .._trees import Function
from .lane_axis import with_lane_axis

Result = TypeVar("Result")

# For these operators and the pointwise ones, `torch.<name>` takes the same arguments, and costs
# half as much to call.
_SAME_IN_TORCH = {
    *("mm", "bmm", "addmm", "mv", "dot", "sum", "mean", "amax", "logsumexp", "cumsum", "gather"),
    *("select", "unsqueeze", "squeeze", "permute", "transpose", "t", "stack", "cat", "unbind"),
    *("index_select", "diagonal", "all", "any", "reshape"),
}
_REPLACED: dict[str, Function] = {
    # A view may be impossible with the strides that a replay has, so these reshape.
    "view.default": torch.reshape,
    "_unsafe_view.default": torch.reshape,
    "_reshape_alias.default": lambda tensor, shape, _: tensor.reshape(shape),
    "expand.default": Tensor.expand,
    "_is_all_true.default": torch.all,
    "_is_any_true.default": torch.any,
}


def _quickest(op: Any) -> Function:
    return _quickest_for_operator(op) if hasattr(op, "overloadpacket") else op


@cache
def _quickest_for_operator(op: Any) -> Function:
    name = name_and_overload(op)[0]
    is_plain = name in _SAME_IN_TORCH or torch.Tag.pointwise in op.tags
    if is_plain and str(op).startswith("aten.") and not name.startswith("_"):
        return getattr(torch, name, op)
    return _REPLACED.get(op.__name__, op)


def _as_list(*items: Any) -> list[Any]:
    return list(items)


def _with_keywords(function: Function, names: Sequence[str], *args: Any) -> Any:
    count = len(names)
    return function(*args[:-count], **dict(zip(names, args[-count:], strict=True)))


class Replay:
    """Maps tensors with a row for each lane to the graph's outputs, with no autograd."""

    def __init__(self, graph: Graph, shared: int = 0) -> None:
        """The last `shared` inputs are the same in all lanes, and come with no lane axis."""
        self._graph, self._shared, self.maps_some = graph, shared, False

    @cached_property
    def _one_lane(self) -> "_Steps":
        return _Steps(self._graph)

    @cached_property
    def _all_lanes(self) -> "_Steps | None":
        if (found := with_lane_axis(self._graph, self._shared)) is None:
            return None
        self.maps_some = found[1] > 0
        return _Steps(found[0])

    @property
    def needs_vmap(self) -> bool:
        """Whether `with_lane_axis` lacks so many rules that the whole graph runs under vmap."""
        return self._all_lanes is None

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        # The copies are ordinary tensors, which share no memory with the inputs or each other.
        own = len(inputs) - self._shared
        if inputs[0].shape[0] == 1:  # One lane needs no lane axis.
            with torch.inference_mode():
                results = self._one_lane.run(*(t[0] for t in inputs[:own]), *inputs[own:])
            return [t.unsqueeze(0).clone() for t in results]
        if (steps := self._all_lanes) is not None:
            try:
                if self.maps_some:
                    return [t.clone() for t in quietly(lambda: steps.run(*inputs))]
                with torch.inference_mode():
                    results = steps.run(*inputs)
                return [t.clone() for t in results]
            except (RuntimeError, IndexError) as error:
                if is_system_fault(error):
                    raise
        # The graph has no lane axis, or an operator has refused that axis or some lane's values.
        mapped = torch.func.vmap(self._one_lane.run, (0,) * own + (None,) * self._shared)
        return [t.clone() for t in quietly(lambda: mapped(*inputs))]


class _Steps:
    """A graph as a list of calls, which pass their results on in numbered registers."""

    def __init__(self, graph: Graph) -> None:
        # Going backward, a value gets a register at its last use and gives it up where it is made.
        # Registers are overwritten, so a replay holds only the values that are still needed.
        self._initial: list[Any] = []
        self._steps: list[tuple[Function, Any, bool, int]] = []
        self._registers: dict[Node, int] = {}
        self._free: list[int] = []
        self._outputs = [self._register(node) for node in graph.outputs]
        for node in reversed(graph.nodes):
            if node.op is not None:
                function, args = _quickest(node.op), list(node.args)
                if any(isinstance(value, (Node, list)) for value in node.kwargs.values()):
                    function = partial(_with_keywords, function, tuple(node.kwargs))
                    args += node.kwargs.values()
                elif node.kwargs:
                    function = partial(function, **node.kwargs)
                self._add(function, args, self._registers.pop(node))
        self._steps.reverse()
        self._inputs = [self._registers.get(node) for node in graph.inputs]

    def _add(self, function: Function, args: Sequence[Any], target: int) -> None:
        self._free.append(target)
        places = [self._register(arg) for arg in args]
        self._steps.append((function, itemgetter(*places), len(places) == 1, target))
        for arg, place in zip(args, places, strict=True):
            if _holds_nodes(arg):
                self._add(_as_list, arg, place)

    def _register(self, arg: Any) -> int:
        is_node = isinstance(arg, Node)
        if is_node and arg in self._registers:
            return self._registers[arg]
        if self._free and (arg.constant is None if is_node else _holds_nodes(arg)):
            place = self._free.pop()
        else:
            place = len(self._initial)
            self._initial.append(arg.constant if is_node else arg)
        if is_node:
            self._registers[arg] = place
        return place

    def run(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        values = self._initial.copy()
        for place, value in zip(self._inputs, inputs, strict=True):
            if place is not None:
                values[place] = value
        for function, fetch, is_unary, target in self._steps:
            values[target] = function(fetch(values)) if is_unary else function(*fetch(values))
        return tuple(values[place] for place in self._outputs)


def _holds_nodes(arg: Any) -> bool:
    return isinstance(arg, list) and any(isinstance(item, Node) for item in arg)


def quietly(work: Callable[[], Result]) -> Result:
    """Run `work` with no autograd, and with torch's C++ warnings raised in Python.

    An operator with no batching rule would print at each call. Inside an autograd function its
    warning is raised instead, and filtered.
    """
    results: list[Result] = []
    _Quiet.apply(lambda: results.append(work()))
    return results[0]


class _Quiet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, work: Callable[[], None]) -> None:
        work()
