"""Rewriting the graph of one lane as a graph of all lanes, whose tensors have a new first axis.

`vmap` does the same for any operator, but does it again at every call, which takes longer than the
arithmetic of a small function. This pass does it once, for the common operators. A rule takes the
arguments of its operator and returns the node of the result.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from .._graph.graph import Graph, Node, substituted

# Pointwise operators that torch does not tag as such in every release.
_POINTWISE = {
    *("_to_copy", "isfinite", "masked_fill", "softplus", "elu", "celu", "mish", "leaky_relu"),
    *("hardtanh", "hardsigmoid", "hardswish", "softshrink", "threshold", "softplus_backward"),
    *("elu_backward", "gelu_backward", "silu_backward", "leaky_relu_backward", "hardtanh_backward"),
}
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div"}
_RESHAPES = {"view", "_unsafe_view", "_reshape_alias", "reshape", "squeeze", "unsqueeze"}
# Operators that work along one axis, with the place of that axis among the arguments.
_ALONG_ONE_AXIS = {
    **dict.fromkeys(("select", "slice", "unbind", "cumsum", "cumprod", "index_select"), 1),
    **dict.fromkeys(("_softmax", "_log_softmax"), 1),
    **dict.fromkeys(("split", "split_with_sizes"), 2),
}
# The same for a list of axes, where an empty list stands for all of them.
_ALONG_AXES = {
    **dict.fromkeys(("sum", "mean", "amax", "amin", "logsumexp", "all", "any"), 1),
    "linalg_vector_norm": 2,
}
_NO_REDUCTION, _MEAN = 0, 1  # As the operators of losses number them.
_MOST_MAPPED = 2  # Operations that may go through vmap one by one, however short the graph is.
_NODES_OF_A_MAP = 8  # A call of vmap takes about as long as this many plain operations.


class _NoLaneRule(Exception):
    """An operator, or this use of it, is left to `vmap`."""


def with_lane_axis(graph: Graph, shared: int = 0) -> tuple[Graph, int] | None:
    """The graph for inputs (lanes, ...), of which the last `shared` have no lane axis.

    Also returns how many operators have no rule here, and go through vmap one by one. If they are
    many, one vmap around the whole graph is quicker, and the result is `None`.
    """
    rewriter = _Rewriter(graph, shared)
    is_quick = rewriter.mapped <= _MOST_MAPPED + len(graph.nodes) // _NODES_OF_A_MAP
    return (rewriter.graph, rewriter.mapped) if is_quick else None


class _Rewriter:
    """A new node keeps the `meta` of one lane. Nodes that all lanes share get no lane axis."""

    def __init__(self, graph: Graph, shared: int) -> None:
        self._nodes: list[Node] = []
        self._x, self.mapped = graph.inputs[0], 0
        self._varying = set(graph.inputs[: len(graph.inputs) - shared])
        new = {node: node for node in graph.inputs}
        for node in graph.nodes:
            if self._varying.isdisjoint([new[source] for source in node.sources]):
                new[node] = node
                self._nodes.append(node)
                continue
            args, count = [substituted(arg, new) for arg in node.args], len(self._nodes)
            try:
                new[node] = self._rewritten(node, args)
            except (_NoLaneRule, TypeError, AttributeError):  # The rule may not fit the arguments.
                del self._nodes[count:]
                new[node] = self._by_vmap(node, [new[source] for source in node.sources])
            new[node].meta = node.meta
        outputs = [self._on_lanes(new[node]) for node in graph.outputs]
        self.graph = Graph(graph.inputs, self._nodes, outputs)

    def _by_vmap(self, node: Node, sources: list[Node]) -> Node:
        self.mapped += 1
        if node.name.endswith("_backward"):  # Some of vmap's rules warn of a constant gradient.
            sources = [self._on_lanes(sources[0]), *sources[1:]]
        axes = tuple(0 if source in self._varying else None for source in sources)
        return self._add(partial(_mapped, node, axes), *sources)

    def _add(self, function: Any, *args: Any, meta: Any = None, **kwargs: Any) -> Node:
        node = Node(function, args, kwargs, meta)
        self._nodes.append(node)
        self._varying.add(node)
        return node

    def _on_lanes(self, node: Node) -> Node:
        """`node` with a lane axis, even if it is a constant."""
        if node in self._varying:
            return node
        return self._add(_for_each_lane, node, self._x, meta=node.meta)

    def _of_rank(self, arg: Any, rank: int) -> Any:
        """An operand that broadcasts with tensors of that rank in each lane."""
        if type(arg) is not Node or arg not in self._varying or len(arg.meta.shape) >= rank:
            return arg
        ones = [1] * (rank - len(arg.meta.shape))
        return self._add(torch.reshape, arg, (-1, *ones, *arg.meta.shape))

    def _rewritten(self, node: Node, args: list[Any]) -> Node:
        if node.op is getitem:
            return self._add(getitem, *args)
        name, kwargs = node.name, node.kwargs
        tensors = [node, *node.sources] if type(node.meta) is not list else node.sources
        is_plain = str(node.op).startswith("aten.") and str(node.op) != "aten.view.dtype"
        if not is_plain or any(type(value) in (Node, list) for value in kwargs.values()):
            raise _NoLaneRule
        if kwargs.get("memory_format") in (torch.channels_last, torch.channels_last_3d):
            raise _NoLaneRule  # These formats are for one rank.
        if any(0 in tensor.meta.shape or _is_sparse(tensor) for tensor in tensors):
            raise _NoLaneRule  # The number of lanes could not be told from an empty tensor.
        if name in _POINTWISE or torch.Tag.pointwise in getattr(node.op, "tags", ()):
            return self._pointwise(node, args)
        if name in _RESHAPES:
            return self._add(torch.reshape, args[0], (-1, *node.meta.shape))
        if name in _ALONG_ONE_AXIS or name in _ALONG_AXES:
            return self._along_axes(node, args)
        if (rule := getattr(self, f"_rule_{name}", None)) is None or kwargs:
            raise _NoLaneRule
        return rule(node, *args)

    def _pointwise(self, node: Node, args: list[Any]) -> Node:
        has_scalar = any(type(a) is Node and a in self._varying and not a.meta.shape for a in args)
        # Type promotion ignores the precision of a 0-d tensor, but not once it has a lane axis.
        if has_scalar and _mixes_precisions(node.sources):
            raise _NoLaneRule
        if node.name == "masked_fill":  # Its value must stay 0-d.
            self._only_first_varies(args[1:])
        rank, dtype = len(node.meta.shape), node.meta.dtype
        args = [self._of_rank(arg, rank) for arg in args]
        keeps_type = node.sources[0].meta.dtype is dtype and dtype in (torch.float32, torch.float64)
        if keeps_type and len(args) == 2 and type(args[1]) in (int, float):
            if node.name == "pow" and args[1] in (1, 2):  # The backward pass of a square has both.
                return args[0] if args[1] == 1 else self._add(torch.mul, args[0], args[0])
            if node.name in _ARITHMETIC and not node.kwargs:
                # Torch would turn the number into a tensor at every call, which doubles its time.
                number = torch.full((), args[1], dtype=torch.float64, device="cpu").to(dtype)
                return self._add(getattr(torch, node.name), args[0], number)
        return self._add(node.op, *args, **node.kwargs)

    def _along_axes(self, node: Node, args: list[Any]) -> Node:
        name, rank = node.name, len(args[0].meta.shape)
        self._only_first_varies(args)
        if rank == 0:
            raise _NoLaneRule
        if name in _ALONG_ONE_AXIS:
            place = _ALONG_ONE_AXIS[name]
            axis = (args[place:] or [0])[0] % rank + 1
            return self._add(node.op, *args[:place], axis, *args[place + 1 :], **node.kwargs)
        place = _ALONG_AXES[name]
        args = [*args, 2] if len(args) < place else args  # The default order of a norm.
        given = (args[place:] or [None])[0]
        if given == [] and name in ("all", "any"):  # For these two, it means no axes.
            raise _NoLaneRule
        axes = [given] if isinstance(given, int) else given or range(rank)
        function = torch.linalg.vector_norm if place == 2 else getattr(torch, name)
        shifted = tuple([axis % rank + 1 for axis in axes])
        return self._add(function, *args[:place], shifted, *args[place + 1 :], **node.kwargs)

    def _only_first_varies(self, args: Sequence[Any]) -> None:
        if any(type(arg) is Node and arg in self._varying for arg in args[1:]):
            raise _NoLaneRule

    def _rule_prod(self, node: Node, a: Node, axis: int | None = None, keep: bool = False) -> Node:
        if axis is None or not a.meta.shape:
            return self._add(torch.prod, self._add(torch.reshape, a, (-1, _size(a))), 1)
        return self._add(torch.prod, a, _shifted(axis, a), keep)

    def _rule__softmax_backward_data(
        self, node: Node, grad: Node, output: Node, axis: int, dtype: torch.dtype
    ) -> Node:
        pair = self._on_lanes(grad), self._on_lanes(output)
        return self._add(node.op, *pair, _shifted(axis, node), dtype)

    _rule__log_softmax_backward_data = _rule__softmax_backward_data

    def _rule_expand(self, node: Node, a: Node, *_: Any) -> Node:
        shape = node.meta.shape
        return self._add(Tensor.expand, self._of_rank(a, len(shape)), (-1, *shape))

    def _rule_t(self, node: Node, a: Node) -> Node:
        return self._rule_transpose(node, a, 0, -1)

    def _rule_transpose(self, node: Node, a: Node, first: int, second: int) -> Node:
        return self._add(torch.transpose, a, _shifted(first, a), _shifted(second, a))

    def _rule_permute(self, node: Node, a: Node, order: list[int]) -> Node:
        return self._add(torch.permute, a, (0, *[_shifted(axis, a) for axis in order]))

    def _rule_flip(self, node: Node, a: Node, axes: list[int]) -> Node:
        return self._add(torch.flip, a, [_shifted(axis, a) for axis in axes])

    def _rule_roll(self, node: Node, a: Node, shifts: list[int], axes: Sequence[int] = ()) -> Node:
        if not axes and len(a.meta.shape) != 1:
            raise _NoLaneRule
        return self._add(torch.roll, a, shifts, [_shifted(axis, a) for axis in axes or [0]])

    def _rule_constant_pad_nd(self, node: Node, *args: Any) -> Node:
        return self._add(node.op, *args)  # Its pads count the axes from the last.

    def _rule_cat(self, node: Node, parts: list[Node], axis: int = 0) -> Node:
        return self._add(node.op, [*map(self._on_lanes, parts)], _shifted(axis, node))

    _rule_stack = _rule_cat

    def _rule_select_backward(self, node: Node, grad: Node, _: Any, axis: int, *at: int) -> Node:
        function = partial(_scattered, node.op, node.meta.shape, (_shifted(axis, node), *at))
        return self._add(function, grad)

    _rule_slice_backward = _rule_select_backward

    def _rule_mm(self, node: Node, a: Node, b: Node) -> Node:
        return self._add(torch.matmul, a, b)

    _rule_bmm = _rule_mm

    def _rule_addmm(self, node: Node, start: Node, a: Node, b: Node) -> Node:
        product = self._add(torch.matmul, a, b)  # If both are constant, it broadcasts.
        return self._add(torch.add, product, self._of_rank(start, 2))

    def _rule_mv(self, node: Node, a: Node, b: Node) -> Node:
        if b not in self._varying:
            return self._add(torch.matmul, a, b)
        return self._add(_times_vectors if a in self._varying else torch.nn.functional.linear, b, a)

    def _rule_dot(self, node: Node, a: Node, b: Node) -> Node:
        return self._add(torch.sum, self._add(torch.mul, a, b), 1)

    def _rule_index(self, node: Node, a: Node, indices: list[Node | None]) -> Node:
        return self._add(node.op, a, self._lane_indices(indices))

    def _rule_index_put(
        self, node: Node, a: Node, indices: list[Node | None], value: Node, *adds: bool
    ) -> Node:
        places = [index for index in indices if index is not None]
        rank = len(a.meta.shape) - len(places) + max(len(index.meta.shape) for index in places)
        if len(value.meta.shape) > rank:
            raise _NoLaneRule
        lanes, values = self._on_lanes(a), self._of_rank(value, rank)
        return self._add(node.op, lanes, self._lane_indices(indices), values, *adds)

    def _rule_index_add(self, node: Node, a: Node, axis: int, places: Node, terms: Node) -> Node:
        self._only_first_varies([a, places])
        axis = _shifted(axis, a)
        return self._add(node.op, self._on_lanes(a), axis, places, self._on_lanes(terms))

    def _rule_nll_loss_forward(self, node: Node, a: Node, *rest: Any) -> Node:
        self._only_first_varies([a, *rest])
        if len(a.meta.shape) != 2:
            raise _NoLaneRule
        return self._add(_nll_loss, a, *rest)

    def _rule_nll_loss_backward(self, node: Node, grad: Node, a: Node, *rest: Any) -> Node:
        *settings, total = rest
        self._only_first_varies([a, *settings])
        if len(a.meta.shape) != 2:
            raise _NoLaneRule
        grad, a, total = map(self._on_lanes, (grad, a, total))
        return self._add(_nll_loss_backward, grad, a, *settings, total)

    def _lane_indices(self, indices: list[Node | None]) -> list[Node | None]:
        """Indices on axes that are not adjacent are refused: torch would put their axes first."""
        axes = [axis for axis, index in enumerate(indices) if index is not None]
        if axes[-1] - axes[0] >= len(axes):
            raise _NoLaneRule
        self._only_first_varies([None, *indices])
        return [None, *indices]


def _shifted(axis: int, node: Node) -> int:
    """An axis of one lane's tensor, as an axis of the tensor of all lanes."""
    if not node.meta.shape:
        raise _NoLaneRule
    return axis % len(node.meta.shape) + 1


def _mixes_precisions(nodes: Sequence[Node]) -> bool:
    types = {node.meta.dtype.to_real() for node in nodes} - {torch.bool}
    return len(types) > len({dtype.is_floating_point for dtype in types})


def _size(node: Node) -> int:
    return math.prod(node.meta.shape)


def _is_sparse(node: Node) -> bool:
    return node.constant is not None and node.constant.layout is not torch.strided


def _mapped(node: Node, axes: tuple[int | None, ...], *tensors: Tensor) -> Any:
    """One operation on all lanes. `tensors` stand for its sources, with lanes along `axes`."""
    is_tensor: list[bool] = []

    def one_lane(*values: Tensor) -> Any:
        args, named = node.arguments(dict(zip(node.sources, values, strict=True)))
        result = node.op(*args, **named)
        if not isinstance(result, (list, tuple)):
            return result
        is_tensor[:] = [item is not None for item in result]  # A backward pass may leave gaps.
        return [item for item in result if item is not None]

    found = torch.func.vmap(one_lane, axes)(*tensors)
    rest = iter(found) if is_tensor else None
    return found if rest is None else [next(rest) if is_there else None for is_there in is_tensor]


def _nll_loss(
    a: Tensor, labels: Tensor, weight: Tensor | None, reduction: int, ignored: int
) -> tuple[Tensor, Tensor]:
    """Of `a` (lanes, rows, classes), with labels (rows,) that all lanes share."""
    forward, lanes = torch.ops.aten.nll_loss_forward.default, len(a)
    terms = forward(a.flatten(0, 1), labels.repeat(lanes), weight, _NO_REDUCTION, ignored)[0]
    total = forward(a[0], labels, weight, reduction, ignored)[1].expand(lanes)
    if reduction == _NO_REDUCTION:
        return terms.view(lanes, -1), total
    sums = terms.view(lanes, -1).sum(1)
    return sums / total if reduction == _MEAN else sums, total


def _nll_loss_backward(
    grad: Tensor,
    a: Tensor,
    labels: Tensor,
    weight: Tensor | None,
    reduction: int,
    ignored: int,
    total: Tensor,
) -> Tensor:
    by_row = (grad / total if reduction == _MEAN else grad).reshape(len(a), -1).expand(a.shape[:2])
    rows = by_row.flatten(), a.flatten(0, 1), labels.repeat(len(a))
    found: Tensor = torch.ops.aten.nll_loss_backward.default(
        *rows, weight, _NO_REDUCTION, ignored, total[0]
    )
    return found.view(a.shape)


def _for_each_lane(constant: Tensor, x: Tensor) -> Tensor:
    return constant.expand(x.shape[0], *constant.shape)


def _scattered(
    backward: Callable[..., Tensor], shape: Sequence[int], place: Sequence[int], grad: Tensor
) -> Tensor:
    """The backward pass of a slice, whose result has `shape` in each lane."""
    return backward(grad, (grad.shape[0], *shape), *place)


def _times_vectors(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(lanes, m) from `vectors` (lanes, k) and `matrices` (lanes, m, k)."""
    return (matrices @ vectors.unsqueeze(2)).squeeze(2)
