"""A bound on the rounding error of a graph's value.

Each operation rounds its result v by up to eps |v| / 2, which changes f by that times df/dv. One
backward pass gives the sum of these terms (Linnainmaa 1976). Neighbouring values are a poorer
guide, as a term that has cancelled is often equally wrong at all of them.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._trees import map_tensors
from .graph import Graph, Meta, Node
from .interpreter import interpret, is_real, on_lanes, only_moves
from .kinks import is_kink_or_cusp

_EXACT = {"neg", "abs", "relu", "clamp", "maximum", "minimum", "max", "min", "amax", "amin"}
# Terms can cancel inside these, so their arguments count as rounded too.
_SUMS = {"sum", "mean", "cumsum", "mm", "mv", "bmm", "dot", "addmm", "addmv"}


@torch.enable_grad()
def rounding_error(
    graph: Graph, inputs: Sequence[Tensor], is_guarded: bool, after_kinks: bool = False
) -> Tensor:
    """(lanes,) the bound for `inputs`, which have a row for each lane.

    If the graph `is_guarded`, its second output says which lanes take its path. Others get NaN.
    With `after_kinks`, errors in the arguments of kinks and cusps are left out.
    """
    x, nodes = inputs[0], _rounded_nodes(graph)
    # A zero is added to each result v, so that the derivative by that zero is df/dv.
    zeros = [
        x.new_zeros((), dtype=node.meta.dtype).expand(len(x), *node.meta.shape).requires_grad_()
        for node in nodes
    ]
    with_results = graph._replace(outputs=[*graph.outputs[: 1 + is_guarded], *nodes])

    def one_lane(*row: Tensor) -> list[Tensor]:
        added = dict(zip(nodes, row[len(inputs) :], strict=True))

        def change(node: Node, args: list[Any], result: Any) -> Any:
            if after_kinks and is_kink_or_cusp(node):
                result = map_tensors(Tensor.detach, result)
            return result + added[node] * _roundings(node, args) if node in added else result

        return interpret(with_results, row[: len(inputs)], change)

    value, *results = on_lanes(one_lane, *inputs, *zeros)
    error = torch.zeros_like(x[:, 0]).masked_fill(_has_overflowed(x, results), math.inf)
    if is_guarded:
        error = error.where(results.pop(0), math.nan)
    if not value.requires_grad:
        return error
    # The backward pass is scaled by this power of two, so that 1/v cannot overflow at a tiny v.
    unit = torch.finfo(x.dtype).eps / 2
    slopes = torch.autograd.grad(value.sum() * unit, zeros, materialize_grads=True)
    for dtype in dict.fromkeys(node.meta.dtype for node in nodes):
        terms = _sizes(results, dtype) * _sizes(slopes, dtype) * (torch.finfo(dtype).eps / 2 / unit)
        error = error + terms.sum(1).to(error.dtype)
    return error


def _has_overflowed(x: Tensor, results: Sequence[Tensor]) -> Tensor:
    """(lanes,) whether x is too large to square, and one of the `results` is infinite."""
    is_huge = x.square().sum(1).isinf()
    infinite = [t.detach().reshape(len(t), -1).isinf().any(1) for t in results if t.numel()]
    return is_huge & torch.stack([is_huge & False, *infinite]).any(0)


def _roundings(node: Node, args: list[Any]) -> Tensor | int:
    """How many times an operation's result is rounded, in effect."""
    if node.name == "linalg_matrix_exp":  # Measured: up to 14 roundings for each unit of norm.
        return 1 + 16 * args[0].detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    return 1


def _is_inexact(node: Node) -> bool:
    return is_real(node) or (type(node.meta) is Meta and node.meta.dtype.is_complex)


def _rounded_nodes(graph: Graph) -> list[Node]:
    operations = [node for node in graph.nodes if node.op is not None]
    summed = {source for node in operations if node.name in _SUMS for source in node.sources}
    return [
        node
        for node in filter(_is_inexact, operations)
        if node in summed or not (only_moves(node) or node.name in _EXACT)
    ]


def _sizes(tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """(lanes, entries) the absolute values of those `tensors` that have this `dtype`.

    An entry that is not finite, as at the edge of a domain, counts as 0.
    """
    rows = [t.detach().reshape(len(t), -1) for t in tensors if t.dtype == dtype and t.numel()]
    return torch.cat(rows, dim=1).abs().nan_to_num_(0.0, 0.0)
