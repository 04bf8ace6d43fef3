"""Carrying out a graph under autograd, for the passes that change what some of its nodes give."""

from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from .graph import Graph, Meta, Node

# Operators that only copy, arrange or pick entries, besides the views.
_MOVES = {
    *("_to_copy", "clone", "_unsafe_view", "reshape", "cat", "stack", "repeat", "flip", "roll"),
    *("index", "index_select", "index_put", "gather", "scatter", "take", "where", "masked_fill"),
    *("constant_pad_nd", "tril", "triu", "diag_embed", "select_backward", "slice_backward"),
}


def interpret(
    graph: Graph,
    inputs: Sequence[Tensor],
    change: Callable[[Node, list[Any], Any], Any] | None = None,
) -> list[Tensor]:
    """The graph's outputs. `change(node, arguments, result)` replaces each operation's result."""
    values: dict[Node, Any] = dict(zip(graph.inputs, inputs, strict=True))
    for node in graph.nodes:
        if node.op is None:
            values[node] = node.constant
            continue
        args, kwargs = node.arguments(values)
        if node.name in ("view", "_unsafe_view") and type(args[1]) is list:
            result = args[0].reshape(args[1])  # The strides may differ from the recorded ones.
        else:
            result = node.op(*args, **kwargs)
        values[node] = result if change is None else change(node, args, result)
    return [values[node] for node in graph.outputs]


def on_lanes(function: Callable[..., list[Tensor]], *inputs: Tensor) -> list[Tensor]:
    """`function` on each row of the `inputs`. A single lane is spared the cost of vmap."""
    if len(inputs[0]) > 1:
        return torch.func.vmap(function)(*inputs)
    return [output.unsqueeze(0) for output in function(*(tensor[0] for tensor in inputs))]


def is_real(node: Node) -> bool:
    """Whether the node gives one tensor of real floating-point numbers."""
    return type(node.meta) is Meta and node.meta.dtype.is_floating_point


def only_moves(node: Node) -> bool:
    """Whether each entry of an operation's result is an entry of one of its arguments."""
    if node.op is getitem:
        return only_moves(node.args[0])
    return getattr(node.op, "is_view", False) or node.name in _MOVES
